"""The Solutions of the methods that return more than estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._utils.typing import Array, Indices, Mask
from .records import Dipoles, ListedRegion
from .solution import Solution, vertex_mask


class SparseSolution(Solution):
    """The :class:`Solution` of l21, l1 and the other norms with few active sources.

    Attributes
    ----------
    n_discarded : array of int, shape (n_checks,) | None
        How many sources a screening rule had discarded at each check in ``history``.
        l1 counts a source once for each sample.
    """

    n_discarded: Indices | None = None

    def to_dipoles(self) -> dict[str, list[mne.Dipole]]:
        """Return each active source as a dipole in the head frame.

        Returns
        -------
        dipoles : dict of list of mne.Dipole
            By condition, strongest first. A dipole of fixed orientation has a signed
            amplitude. The ``gof`` of the dipoles add up to the percentage of the
            whitened data that they explain together at that time.
        """
        return _dipoles_by_name(self)


def _dipoles_by_name(solution: Solution) -> dict[str, list[mne.Dipole]]:
    return {
        name: _mne_dipoles(record.dipoles, name) if record.dipoles else []
        for name, record in zip(solution.names, solution._records, strict=True)
    }


def _mne_dipoles(sources: Dipoles, name: str) -> list[mne.Dipole]:
    """Return the sources that have a current as MNE's dipoles, strongest first."""
    n_times = len(sources.times)
    energy = np.sum(sources.currents**2, axis=(1, 2))
    dipoles = []
    for k in np.argsort(-energy, kind="stable")[: np.count_nonzero(energy)]:
        currents, axes = sources.currents[k], sources.axes[k]
        amplitude = currents[0] if len(axes) == 1 else np.linalg.norm(currents, axis=0)
        orientation = np.tile(axes[-1], (n_times, 1))
        nonzero = amplitude != 0
        orientation[nonzero] = (currents.T @ axes)[nonzero] / amplitude[nonzero, None]
        position = np.tile(sources.positions[k], (n_times, 1))
        arrays = sources.times, position, amplitude, orientation, sources.goodness[k]
        dipoles.append(mne.Dipole(*map(np.copy, arrays), name))
    return dipoles


class TfSolution(SparseSolution):
    """The :class:`Solution` of :func:`localize_tf`, with each source's atoms.

    The attributes below go by the name of the condition, and hold one item a dictionary.

    Attributes
    ----------
    coefficients : dict of list of array
        Complex, in A·m, shape (n_active, n_orient, n_frequencies, n_steps). The sources
        are those of the estimates before ``expand``. There is one orientation if it is
        fixed, and otherwise x, y and z of the head.
        :func:`mne.time_frequency.istft` of each array, summed over
        the dictionaries, gives the time courses.
    frequencies : dict of list of array, shape (n_frequencies,)
        In Hz.
    step_times : dict of list of array, shape (n_steps,)
        The centre of each window, in seconds.

    See Also
    --------
    mne_mixednorm.viz.plot_time_frequency : A picture of the coefficients.
    """

    coefficients: dict[str, list[np.ndarray]]
    frequencies: dict[str, list[Array]]
    step_times: dict[str, list[Array]]
    _vertices: list[Indices] | None = None  # of the active sources


class GammaMapSolution(SparseSolution):
    """The :class:`Solution` of :func:`localize_gamma_map`.

    ``regularization`` is the ``noise_var`` used. The problem is not convex, so ``gap`` and
    ``history`` are None.

    Attributes
    ----------
    evidence : float
        The logarithm of the probability density of the whitened data, with each condition
        multiplied by √nave, under the learned variances. Higher is better. It compares
        fits of the same data, channels and covariance.
    """

    evidence: float = np.nan

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), "log evidence": f"{self.evidence:.1f}"}


class GibbsSolution(Solution):
    """The :class:`Solution` of :func:`localize_gibbs`: posterior means, and how sure.

    Attributes
    ----------
    probability : mne.SourceEstimate
        The probability that each source is active, on the whole source space.
    traces : dict of array, shape (n_chains, n_draws)
        ``"n_active"``, ``"activity"``, ``"noise_var"``, ``"source_var"`` and
        ``"misfit"``, the whitened residual energy.
    rhat, ess : float
        The largest split R-hat and the smallest effective sample size, over the traces
        and the states of the ten most probable sources. ``converged`` is R-hat ≤ 1.1.
    """

    probability: Any
    traces: dict[str, Array]
    rhat: float
    ess: float
    _supports: sparse.csr_array  # draws × all sources

    def label_probability(self, label: Any) -> float:
        """Return the probability that a region holds at least one active source.

        Draws alternate between neighbouring sources, so this can be near one while
        each source's probability is small.

        Parameters
        ----------
        label : mne.Label | mne.BiHemiLabel | array of bool, shape (n_sources,)
            The region. A mask serves on any kind of source space.

        Returns
        -------
        probability : float
            The share of the draws with an active source in the region.
        """
        return float(np.mean(self._supports @ self._mask_of_label(label) > 0))

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        facts["active sources"] = f"{self.traces['n_active'].mean():.1f} a draw"
        return {**facts, "R-hat": f"{self.rhat:.2f}", "ESS": f"{self.ess:.0f}"}


@dataclass(frozen=True, eq=False)
class Patch:
    """One patch of one condition, averaged over its posterior.

    Attributes
    ----------
    centre : array, shape (3,)
        The position of the source in its middle, in metres in the head frame.
    radius : float
        In metres, along the cortex.
    area : float
        In m². NaN in a volume.
    evidence : float
        The natural logarithm of its Bayes factor: how much more probable the data are
        with it than with the other patches and diffuse activity alone. A lone patch with
        less than about 3 marks only where a widespread response is strongest.
    times : array, shape (n_samples,)
        In seconds.
    time_course : array, shape (n_samples,)
        Its net current along ``orientation`` in A·m, like the moment of a dipole.
        Currents on facing banks cancel in it, so it is less than their total.
    orientation : array, shape (3,)
        The main direction of that current in the head frame. It points out of the cortex.
    vertices : list of array of int
        Its region, as an estimate lists vertices: the sources whose probability of
        belonging to it is at least about a third of the largest.
    area_interval : tuple of float
        The 95 % credible interval of its area, in m². NaN in a volume.
    centre_radius : float
        In metres: the ball of this radius around ``centre`` is a 95 % credible region for
        the true centre.
    """

    centre: Array
    radius: float
    area: float
    evidence: float
    times: Array
    time_course: Array
    orientation: Array
    vertices: list[Indices]
    # Earlier releases stored neither.
    area_interval: tuple[float, float] = (np.nan, np.nan)
    centre_radius: float = np.nan

    def __repr__(self) -> str:
        centre = ", ".join(f"{1e3 * x:.0f}" for x in self.centre)
        size = f"{1e4 * self.area:.1f} cm²"
        if np.isnan(self.area):
            size = f"radius {1e3 * self.radius:.0f} mm"
        peak = np.abs(self.time_course).argmax()
        return (
            f"<Patch | at ({centre}) mm in the head frame, {size}, net current "
            f"{1e9 * self.time_course[peak]:.3g} nA·m at {1e3 * self.times[peak]:.0f} ms, "
            f"evidence {self.evidence:.0f}>"
        )


class PatchSolution(Solution):
    """The :class:`Solution` of :func:`localize_patches`: posterior means, and patches.

    Its ``scores`` are the probability that each source is active.

    Attributes
    ----------
    patches : dict of list of Patch
        By condition, those with the most evidence first.
    diffuse_share : dict of float
        By condition, the part of the response's whitened power that is put down to diffuse
        activity and not to the patches, from 0 to 1. The estimates leave it out.
    """

    patches: dict[str, list[Patch]]
    diffuse_share: dict[str, float]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_overlap" not in state:  # earlier releases stored no regions
            regions = {
                name: union_of_patches(patches, state["_all_vertices"])
                for name, patches in state["patches"].items()
            }
            keys = state.get("_keys") or state["names"]
            state = state | {"_overlap": True, "_regions": list(map(regions.get, keys))}
        super().__setstate__({"diffuse_share": {}} | state)
        self._records = [
            record
            if record.dipoles or record.name not in self.patches
            else replace(record, dipoles=patch_dipoles(self.patches[record.name]))
            for record in self._records
        ]

    def to_dipoles(self) -> dict[str, list[mne.Dipole]]:
        """Return each patch as a dipole at its centre, in the head frame.

        Returns
        -------
        dipoles : dict of list of mne.Dipole
            By condition, strongest first. The amplitude is the patch's signed net
            current. The ``gof`` add up to the percentage of the whitened data that the
            whole patches explain together at that time.
        """
        return _dipoles_by_name(self)

    def _listed_regions(self, index: int) -> list[ListedRegion]:
        return [
            ListedRegion(patch.vertices, _columns(patch), patch.time_course)
            for patch in self.patches[self._records[index].name]
        ]

    def _facts(self) -> dict[str, str]:
        counts = [len(self.patches.get(record.name, ())) for record in self._records]
        facts = {"patches": "/".join(map(str, counts))}
        if self.diffuse_share:
            shares = (self.diffuse_share.get(r.name, 0) for r in self._records)
            facts["diffuse"] = "/".join(f"{share:.0%}" for share in shares)
        return facts | super()._facts()


def _columns(patch: Patch) -> dict[str, float]:
    """Return what region_table takes from a patch."""
    columns = {
        "net_moment_nAm": 1e9 * np.abs(patch.time_course).max(),
        "evidence": patch.evidence,
        "centre_radius_mm": 1e3 * patch.centre_radius,
    }
    if np.isfinite(patch.area):
        columns["area_mm2"] = 1e6 * patch.area
        columns["area_low_mm2"] = 1e6 * patch.area_interval[0]
        columns["area_high_mm2"] = 1e6 * patch.area_interval[1]
    return columns


def patch_dipoles(
    patches: list[Patch], goodness: Array | None = None
) -> Dipoles | None:
    """Return patches as dipoles. ``goodness`` is in percent, (n_patches, n_times)."""
    if not patches:
        return None
    courses = np.array([patch.time_course for patch in patches])
    return Dipoles(
        positions=np.array([patch.centre for patch in patches]),
        axes=np.array([[patch.orientation] for patch in patches]),
        currents=courses[:, np.newaxis],
        times=patches[0].times,
        goodness=np.full_like(courses, np.nan) if goodness is None else goodness,
    )


def union_of_patches(patches: list[Patch], vertices: list[Indices]) -> Mask:
    """Return which of the sources lie in any of the patches, shape (n_sources,)."""
    region = np.zeros(sum(map(len, vertices)), dtype=bool)
    for patch in patches:
        region |= vertex_mask(vertices, patch.vertices)
    return region


class CpdSolution(Solution):
    """The :class:`Solution` of :func:`localize_cpd`: one estimate a component.

    ``regularization`` and ``selection`` are lists with one item a component: an
    ``alpha`` for sparse coding and a ``lambda2`` for smooth coding. Disks have None.
    ``residuals`` has one item a spike. ``converged`` covers the decomposition and the
    coding, and ``n_iter`` the coding alone.

    Attributes
    ----------
    times : array, shape (n_samples,)
        In seconds.
    time_courses : array, shape (n_components, n_samples)
        Each with a peak of +1.
    amplitudes : array, shape (n_components, n_spikes)
        The factor on each estimate in each spike, with a root mean square of one. For
        foci that fire in different spikes, it is zero in the spikes of the others.
    shifts : array, shape (n_spikes,)
        How long after its mark each spike came, in seconds. It was moved back by that much.
    assignments : array of int, shape (n_spikes,)
        The component with the largest amplitude in each spike, or −1 if none is positive.
    topographies : list of mne.Evoked
        What the sensors record of each component at its peak, for an amplitude of one.
    objective : array | None
        The coupled strategy's objective at each check.
    """

    times: Array
    time_courses: Array
    amplitudes: Array
    topographies: list[mne.Evoked]
    objective: Array | None
    # A zero estimate, then the components: signed or vectors, so that they add up.
    _terms: Sequence[Any] = ()
    _magnitudes: bool  # whether the estimates are the magnitudes of those terms
    _spikes: list[tuple[str, float, float]]  # name, nave and first time
    _blank: mne.Evoked  # holds the residuals' info
    _left: Array  # the residuals, (n_channels, n_times, n_spikes)
    _mean_spike: Array | None = None  # as measured, (n_channels, n_times)

    _PER_ITEM = (
        "names",
        "regularization",
        "selection",
        "time_courses",
        "amplitudes",
        "topographies",
        "_records",
    )

    def _select(self, order: Sequence[int]) -> None:
        if self._terms:
            terms = [*self._terms[1:], *[None] * len(self)]
            self._terms = [self._terms[0], *(terms[k] for k in order)]
        super()._select(order)

    def _info(self, index: int) -> mne.Info:
        return self._blank.info

    def _sensor_fits(self) -> dict[str, tuple[Array | None, mne.Evoked]]:
        residual = self._blank.copy()
        residual.data = self._left.mean(axis=2)
        return {"Mean spike": (self._mean_spike, residual)}

    @cached_property
    def shifts(self) -> Array:
        """How long after its mark each spike came, in seconds."""
        return np.zeros(len(self._spikes))  # for a solution stored without them

    @property
    def assignments(self) -> Indices:
        """The component with the largest amplitude in each spike, or −1."""
        nothing = np.zeros((1, len(self._spikes)))
        return np.vstack([nothing, self.amplitudes]).argmax(axis=0) - 1

    def spike_estimate(self, index: int) -> Any:
        """Return the sum of the components in one spike.

        Parameters
        ----------
        index : int
            The spike's place in the input.

        Returns
        -------
        stc : mne.SourceEstimate
            In A·m, of the same class as the components, at the times of the recording.
        """
        total = self._terms[0].copy()
        total.tmin = self._spikes[index][2]
        for amplitude, term in zip(
            self.amplitudes[:, index], self._terms[1:], strict=True
        ):
            if term is not None:  # None for an estimate that the user added
                total.data += amplitude * term.data
        if self.shifts[index] and total.data.size:
            from ..solvers.cpd.alignment import shifted

            rows = total.data.reshape(-1, len(total.times), 1)
            shift = np.array([-self.shifts[index] / total.tstep])
            rows = shifted(rows, shift, slice(0, len(total.times)))
            total.data = rows.reshape(total.data.shape)
        return total.magnitude() if self._magnitudes else total

    @cached_property
    def residuals(self) -> list[mne.Evoked]:
        """Each spike less the field of its estimate."""
        residuals = [self._blank.copy() for _ in self._spikes]
        for index, (evoked, spike) in enumerate(
            zip(residuals, self._spikes, strict=True)
        ):
            evoked.data = self._left[..., index].copy()
            evoked.comment, evoked.nave, tmin = spike
            evoked.shift_time(tmin, relative=False)
        return residuals
