"""The outer loop of the convex solvers: when it stops, and which sources it works on.

Every solver stops on its duality gap. A sparse one has few active sources, so it alternates
between two steps: it minimises over a working set of sources, and then scores all sources to
find those that should enter.
"""

import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._utils.checks import check_count, check_positive
from ..._utils.log import logger, warn
from ..._utils.typing import Array, Indices
from ..fit import Fit
from .linalg import one_thread, side_by_side

F = TypeVar("F", bound=Fit)

_SECONDS_BETWEEN_REPORTS = 2.0

# While the working set lacks sources, an inner solve only cuts the gap to this fraction.
INCOMPLETE_GAP_RATIO = 0.02


# --- The stopping rule ---


def check_stopping(tol: float, max_iter: int | None) -> tuple[float, int | None]:
    """Return the tolerance, and the limit on iterations if there is one."""
    limit = None if max_iter is None else check_count("max_iter", max_iter)
    return check_positive("tol", tol), limit


class Monitor:
    """Record duality gaps, report progress, and say when to stop."""

    def __init__(self, data: Array, tol: float, max_iter: int | None) -> None:
        self.tol, self.max_iter = check_stopping(tol, max_iter)
        self.unit = 0.5 * float(np.vdot(data, data)) or 1.0
        self.n_iter = 0
        self.gap = np.inf
        self.history: list[tuple[int, float]] = []
        self._last_report = time.monotonic()

    def default_to(self, max_iter: int) -> None:
        """Set the solver's default limit, unless the caller gave one."""
        self.max_iter = self.max_iter or max_iter

    @property
    def target(self) -> float:
        """The absolute gap to reach."""
        return self.tol * self.unit

    @property
    def exhausted(self) -> bool:
        """Whether the iterations are used up."""
        return self.remaining <= 0

    @property
    def remaining(self) -> int:
        """The number of iterations that are left."""
        return (self.max_iter or sys.maxsize) - self.n_iter

    def done(self, absolute_gap: float) -> bool:
        """Record a gap of the whole problem, and say whether to stop."""
        self.gap = max(float(absolute_gap), 0.0) / self.unit
        self.history.append((self.n_iter, self.gap))
        self.report()
        return self.gap <= self.tol or self.exhausted

    def report(self, status: str | None = None) -> None:
        """Log a status, by default the gap, at most once every few seconds."""
        if time.monotonic() - self._last_report > _SECONDS_BETWEEN_REPORTS:
            status = status or f"duality gap {self.gap:.1e}"
            logger.info(f"    Iteration {self.n_iter}: {status}")
            self._last_report = time.monotonic()

    def fit(
        self, active: Indices, values: Array, n_sources: int, n_orient: int, dual: Array
    ) -> Fit:
        """Return the Fit of the point whose gap was recorded last."""
        return Fit(
            active,
            values,
            n_sources,
            n_orient,
            dual,
            gap=self.gap,
            converged=self.gap <= self.tol,
            n_iter=self.n_iter,
            history=np.array(self.history),
        )


def warn_unless_converged(fit: F, tol: float) -> F:
    """Pass a fit on, with a warning if it missed the tolerance."""
    if not fit.converged:
        warn(
            f"The solver did not converge: it stopped after {fit.n_iter} iterations "
            f"at a duality gap of {fit.gap:.2g}, above tol={tol:g}. Raise max_iter, "
            "tol or the penalty."
        )
    return fit


def joined_fits(fits: list[Fit], data: list[Array], monitor: Monitor) -> Fit:
    """Join the fits of independent problems on the same sources, whose gaps add up."""
    first = fits[0]
    if len(fits) == 1:
        return first
    monitor.n_iter = max(fit.n_iter for fit in fits)
    gaps = [fit.gap * np.vdot(m, m) / 2 for fit, m in zip(fits, data, strict=True)]
    monitor.done(sum(gaps))
    values = np.hstack([fit.values for fit in fits])
    dual = side_by_side([fit.dual for fit in fits])
    return monitor.fit(first.active, values, first.n_sources, first.n_orient, dual)


# --- Working sets ---


class WorkingSetProblem(ABC):
    """A sparse problem and its current iterate."""

    active: Indices  # the sources that are not zero, in increasing order
    scores: Array  # shape (n_sources,)
    min_size: int  # the least number of candidates to ask for
    threshold = np.inf  # a higher score violates the optimality conditions
    floor = -np.inf  # a lower score is no candidate

    @abstractmethod
    def minimize(self, working_set: Indices, complete: bool) -> None:
        """Improve the iterate on these sources; ``complete`` if they hold all violators."""

    @property
    def n_candidates(self) -> int:
        """The number of candidates for the next working set."""
        return max(self.min_size, 2 * len(self.active))


P = TypeVar("P", bound=WorkingSetProblem)


def solve_on_working_sets(problems: list[P], check: Callable[[], list[P]]) -> None:
    """Iterate on independent problems until ``check`` returns none.

    ``check`` updates the scores and returns the problems that are not yet solved. It
    treats them all at once, so that they can share one product with the whole gain.
    """
    while problems:
        for problem in problems:
            candidates, complete = select_candidates(
                problem.scores, problem.threshold, problem.floor, problem.n_candidates
            )
            with one_thread():  # the matrices are too small to gain from more
                problem.minimize(np.union1d(problem.active, candidates), complete)
        problems = check()


def select_candidates(
    scores: Array, threshold: float, floor: float, count: int
) -> tuple[Indices, bool]:
    """Return up to ``count`` sources above ``floor``, and if none above ``threshold`` is left."""
    ranked = np.flatnonzero(scores > floor)
    ranked = ranked[np.argsort(-scores[ranked], kind="stable")]
    n_violators = np.count_nonzero(scores > threshold)
    if n_violators <= count:
        return ranked[:count], True
    # The top scores are neighbours of a few peaks. Sampling all ranks finds other peaks.
    ranks = np.linspace(0, 1, count) ** 2 * (n_violators - 1)
    return ranked[ranks.astype(int)], False
