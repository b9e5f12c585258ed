"""What the pipeline needs of any kind of data: named conditions, as columns with a noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import mne
import numpy as np

from .._utils.typing import Array, Indices
from ..model.model import WhitenedModel
from ..noise.estimation import NoiseDiagnostics
from ..noise.model import Noise
from .overview import Overview

BaselineChoice: TypeAlias = tuple[float | None, float | None] | str | None


class Window(NamedTuple):
    """The caller's choice of the times to solve and of those that show the noise."""

    tmin: float | None = None
    tmax: float | None = None
    baseline: BaselineChoice = "auto"


class Rhythm(NamedTuple):
    """What becomes of columns that are parts of a rhythm, and no samples in time."""

    weights: Array  # of each column's squared current in the mean square
    # For a change of power, the covariances of the columns' beamformers in the window and
    # in the reference, 2 × columns × columns.
    powers: Array | None = None

    def root_mean_square(self, currents: Array, normals: Array) -> Array:
        """Reduce sources × axes × columns to one sample, along each source's main axis.

        ``normals`` is sources × axes. Of the axis's two directions, it picks the outward one.
        """
        weighted = currents * np.sqrt(self.weights)
        main = np.linalg.eigh(weighted @ weighted.mT)[1][..., -1]
        sizes = np.linalg.norm(weighted, axis=(1, 2))
        sizes = np.copysign(sizes, np.sum(main * normals, axis=1))
        return (sizes[:, np.newaxis] * main)[..., np.newaxis]

    def main_component(self, whitened: Array) -> Array:
        """Return columns × 1 weights that give the strongest root mean square field."""
        scale = np.sqrt(self.weights)
        main = np.linalg.svd(whitened * scale, full_matrices=False)[2][0]
        return (scale * main)[:, np.newaxis]

    def change_db(self, currents: Array) -> float:
        """Return the change of power in a region, from its sources × axes × columns.

        Its beamformer mixes those of the columns as its currents do.
        """
        assert self.powers is not None
        window, reference = np.einsum("sak,pkl,sal->p", currents, self.powers, currents)
        return float(10 * np.log10(window / reference)) if reference else np.nan


@dataclass(frozen=True)
class Condition:
    """One condition's columns, on the channels in use."""

    name: str
    nave: float  # its noise is that of noise_cov over this number
    tmin: float
    info: mne.Info  # the caller's: never to be changed
    rows: Indices  # the channels of info that are in use
    samples: Array  # channels × columns, in the units of the recording
    columns: slice  # its place in the whitened data
    rhythm: Rhythm | None = None

    @property
    def times(self) -> Array:
        """Of the estimate, in seconds. A rhythm has one sample."""
        count = 1 if self.rhythm else self.samples.shape[1]
        return self.tmin + np.arange(count) / self.info["sfreq"]


class WhitenedData(NamedTuple):
    """Conditions that share a whitener, with their measured noise."""

    conditions: list[Condition]
    data: Array  # rank × columns, the conditions side by side, each times √nave
    noise: Noise
    diagnostics: list[NoiseDiagnostics]  # one a condition; spikes share one


class Observation(ABC):
    """Named conditions that carry their noise, to pass to a ``localize_*`` function.

    Attributes
    ----------
    names : list of str
        The name of each condition.
    """

    # For a rhythm, the function that makes it. It brings its window and its covariance.
    _rhythm_maker: ClassVar[str | None] = None
    _zero_warning: ClassVar[str] = (
        "The data are all zero in the window, and so is the estimate."
    )

    @property
    def names(self) -> list[str]:
        """The name of each condition."""
        return list(self._infos())

    def plot(self, *, show: bool = True) -> Any:
        """Plot what was observed at the sensors, before anything is localised.

        A change of power shows the spectra of the window and of the reference, and the
        strongest pattern of each sign, whether or not it is significant. A steady state
        shows the spectrum around its frequency, and its field at two phases.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            It has a row for each event type or frequency, and each type of sensor.
        """
        from ..viz.observation import plot_overviews

        return plot_overviews(self._overviews(), show=show)

    def _overviews(self) -> list[Overview]:
        """Return what :meth:`plot` shows."""
        raise NotImplementedError

    # The pipeline calls the methods below, in this order.

    @abstractmethod
    def _infos(self) -> dict[str, mne.Info]:
        """Return each condition's sensors, by name."""

    @abstractmethod
    def _lengths(self, window: Window) -> list[int]:
        """Refuse a bad window, and return the number of columns of each condition."""

    @abstractmethod
    def _select(self, name: str) -> Self:
        """Return one condition alone, to be given its own model."""

    @abstractmethod
    def _noise_cov(self, window: Window) -> mne.Covariance:
        """Estimate the noise covariance, for a caller who gives none."""

    @abstractmethod
    def _whiten(self, model: WhitenedModel, window: Window) -> WhitenedData:
        """Cut and whiten the columns, measure their noise, and test for a response."""
