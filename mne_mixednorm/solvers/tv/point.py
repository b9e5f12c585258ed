"""What each TV-L1 algorithm hands back after a step."""

from typing import NamedTuple, Protocol

from ..._typing import Array
from .penalty import TvPenalty


class Point(NamedTuple):
    """A primal point, a feasible dual point, and the absolute gap between them."""

    rows: Array  # sources × (orientations · samples)
    dual: Array  # channels × samples
    flow: Array  # edges × (orientations · samples)
    gap: float


class Algorithm(Protocol):
    """Solves one block of samples, and keeps its state from one λ to the next."""

    def advance(self, lam: float, target: float, count: int = 1) -> Point:
        """Run ``count`` of its own iterations, towards a gap of ``target``."""

    def change_data(self, data: Array) -> None:
        """Go on from the present point, with other data of the same shape."""

    def change_penalty(self, penalty: TvPenalty) -> None:
        """Go on from the present point, with other weights on the same graph."""
