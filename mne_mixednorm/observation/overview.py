"""What an Observation hands to its plot. Both import this, so that they form no cycle."""

from typing import Literal, NamedTuple

import mne

from .._utils.typing import Array


class Overview(NamedTuple):
    """What :meth:`Observation.plot` shows of one event type or condition."""

    title: str
    info: mne.Info
    curves: dict[str, tuple[Array, Array]]  # by label: x, and the power as channels × x
    marked: tuple[float, float]  # the range of x that is localised
    patterns: dict[str, Array]  # by label: a value for each channel
    kind: Literal["density", "amplitude", "time course"]
