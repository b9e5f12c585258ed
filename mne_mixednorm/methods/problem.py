"""The whitened problem that every method solves, and the way back to a Solution in A·m."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import mne
import numpy as np

from .._utils.log import inside_mne
from .._utils.typing import Array, Indices, Mask
from ..model.gain import Sources
from ..model.model import WhitenedModel
from ..model.source_space import all_vertices, make_estimate, oriented, split_vertices
from ..noise.estimation import NoiseDiagnostics
from ..noise.model import Noise
from ..observation.observation import Condition, Rhythm
from ..results.filter import Filter
from ..results.records import ConditionRecord, RegionRule, Selection
from ..results.regions import SolvedCurrents, add_region_filters
from ..results.solution import Solution
from ..solvers.core.linalg import (
    block_energy,
    columns_of,
    correlation_energy,
    one_thread,
    side_by_side,
    slices_of,
    solve_positive,
)
from ..solvers.core.outer_loop import warn_unless_converged
from ..solvers.core.penalties import MixedNormPenalty
from ..solvers.fit import Fit

S = TypeVar("S", bound=Solution)
# For each condition, its sources and their sources × orientations × samples coefficients.
Blocks: TypeAlias = Iterable[tuple[Indices, Array]]


@dataclass(frozen=True)
class Run:
    """Conditions that share a model: M = GX + noise, with noise of about unit variance.

    Condition k's columns of M and X carry the factor √nave_k.
    """

    model: WhitenedModel
    conditions: list[Condition]
    data: Array  # M, rank × samples, the conditions side by side
    noise: Noise
    diagnostics: list[NoiseDiagnostics]  # one a condition; spikes share one
    pick_ori: str | None
    head: int = 0  # equal for runs of one person under one coregistration

    @property
    def gain(self) -> Array:
        """G, rank × (sources · orientations)."""
        return self.model.gain

    @property
    def sources(self) -> Sources:
        """The sources whose columns are in G."""
        return self.model.sources

    @property
    def n_orient(self) -> int:
        """The number of gain columns to a source."""
        return self.sources.n_orient

    @property
    def lengths(self) -> list[int]:
        """The number of samples in each condition."""
        return [condition.samples.shape[1] for condition in self.conditions]

    def field(self, active: Indices, values: Array) -> Array:
        """Return GX, for the coefficients of the active sources."""
        if len(values) == self.gain.shape[1]:
            return self.gain @ values
        return self.gain[:, columns_of(active, self.n_orient)] @ values

    def currents(self, block: Array, active: Indices, condition: Condition) -> Array:
        """Turn a condition's coefficients, sources × orientations × samples, into A·m."""
        factor = self.sources.scale[active] / np.sqrt(condition.nave)
        return block * factor[..., np.newaxis]

    def reported(self, currents: Array, active: Indices, condition: Condition) -> Array:
        """Return currents as a Solution holds them: for a rhythm, their root mean square."""
        if condition.rhythm is None:
            return currents
        normals = np.einsum(
            "sax,sx->sa", self.sources.axes[active], self.sources.normals[active]
        )
        return condition.rhythm.root_mean_square(currents, normals)

    def estimate(
        self, currents: Array, active: Indices, condition: Condition, *, dense: bool
    ) -> Any:
        """Wrap currents as an MNE estimate, on every source if ``dense``."""
        sources = self.sources
        data = oriented(
            currents, sources.axes[active], sources.normals[active], self.pick_ori
        )
        vertices = all_vertices(sources.src)
        indices = sources.indices[active]
        n_sources = sum(map(len, vertices))
        if dense and len(indices) < n_sources:
            whole = np.zeros((n_sources, *data.shape[1:]))
            whole[indices] = data
            data = whole
            indices = np.arange(n_sources)
        tstep = 1 / condition.info["sfreq"]
        vertices = split_vertices(vertices, indices)
        return make_estimate(sources.src, data, vertices, condition.tmin, tstep)

    def solved(
        self,
        currents: Array,
        active: Indices,
        region: Mask | None = None,
        rhythm: Rhythm | None = None,
    ) -> SolvedCurrents:
        """Return what ``add_region_filters`` needs: the currents, cut to ``region`` if given."""
        if region is not None:
            inside = region[self.sources.indices[active]]
            currents = currents[inside]
            active = active[inside]
        whitener = self.model.whitener
        # The measured covariance also holds the sources' variation between trials, which a
        # filter must pass. So it is used only where noise_cov lacks the brain's background.
        is_measured = self.noise.spatial_cov_sqrt is not None
        if is_measured and self.model.sensors.lacks_background:
            whitener = self.noise.whiten(whitener)
        grade = self.conditions[0].info.compensation_grade or 0
        return SolvedCurrents(self.model, whitener, grade, active, currents, rhythm)

    def as_recorded(self, samples: Array, condition: Condition) -> Array:
        """Project sensor data, and put their channels in a condition's order."""
        return (self.model.sensors.projector @ samples)[np.argsort(condition.rows)]

    @cached_property
    def _used_infos(self) -> dict[int, mne.Info]:
        """Each distinct Info on the channels in use, by its id. Picking is slow."""
        infos = {}
        for key, condition in {id(c.info): c for c in self.conditions}.items():
            infos[key] = condition.info
            if len(condition.rows) < condition.info["nchan"]:
                rows = np.sort(condition.rows)
                infos[key] = mne.pick_info(condition.info, rows, verbose="error")
        return infos

    def evoked(self, samples: Array, condition: Condition) -> mne.Evoked:
        """Project channels × samples, and return them as an Evoked like the condition's."""
        projected = self.as_recorded(samples, condition)
        with inside_mne():
            info = self._used_infos[id(condition.info)]
            evoked = mne.EvokedArray(
                projected, info, comment=condition.name, verbose="error"
            )
            evoked.nave = condition.nave
            return evoked.shift_time(condition.tmin, relative=False)

    def linear_filter(
        self, active: Indices, fields: Array, variances: Array, gram: Array
    ) -> Filter:
        """Return V Gᵀ(G V Gᵀ + I)⁻¹, given the active sources' fields, V and G V Gᵀ."""
        sources = self.sources
        with one_thread():
            inverse = solve_positive(gram + np.eye(len(gram)), self.model.whitener)
        return Filter(
            channels=self.model.channels.names,
            compensation_grade=self.conditions[0].info.compensation_grade or 0,
            inverse=inverse,
            fields=fields,
            scale=variances[:, np.newaxis] * sources.scale[active],
            sources=sources.indices[active],
            axes=sources.axes[active],
            normals=sources.normals[active],
            pick_ori=self.pick_ori,
            dense=False,
        )


class Problem:
    """One or more runs on the same sources. Coefficients hold all conditions side by side."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs
        self.conditions = [condition for run in runs for condition in run.conditions]
        self.diagnostics = [item for run in runs for item in run.diagnostics]
        self.lengths = [length for run in runs for length in run.lengths]
        self.gains = [run.gain for run in runs]
        self.sources = runs[0].sources
        self.n_orient = runs[0].n_orient
        # A run of lower rank than another is padded with zeros.
        self.data = side_by_side([run.data for run in runs])

    @property
    def noise_energy(self) -> float:
        """The expected squared norm of the noise in ``data``."""
        return sum(run.noise.energy for run in self.runs)

    def penalty(
        self, norm: tuple[int, int, int], *, by_nave: bool = False
    ) -> MixedNormPenalty:
        """Return a mixed norm on this problem's blocks, with λ = 1.

        ``by_nave`` undoes each condition's √nave, so that they compete in A·m.
        """
        naves = np.array([condition.nave for condition in self.conditions], dtype=float)
        weights = (naves.mean() / naves) ** (norm[0] / 2 if by_nave else 0)
        weights = np.broadcast_to(weights, (len(self.sources.indices), len(naves)))
        return MixedNormPenalty(1.0, norm, self.lengths, self.n_orient, weights)

    def split(self, values: Array) -> list[tuple[Run, Array]]:
        """Pair each run with its columns of a matrix that has the conditions side by side."""
        spans = slices_of([run.data.shape[1] for run in self.runs])
        return [(run, values[:, s]) for run, s in zip(self.runs, spans, strict=True)]

    def by_run(self, data: Array) -> list[Array]:
        """Cut a matrix of the shape of ``data`` into those of the runs."""
        return [columns[: len(run.data)] for run, columns in self.split(data)]

    def by_variances(
        self, variances: Array
    ) -> Iterator[tuple[Run, list[Condition], Array]]:
        """Yield the conditions that share a run and a column of source variances.

        ``variances`` is sources × conditions, or has one column for all.
        """
        columns = iter(variances.T)
        for run in self.runs:
            if variances.shape[1] == 1:
                yield run, run.conditions, variances[:, 0]
            else:
                yield from ((run, [c], next(columns)) for c in run.conditions)

    def source_variances(self, fit: Fit, *, shared: bool) -> Array:
        """Return the V of X = V GᵀR, active sources × conditions; one column if shared."""
        if not len(fit.active):
            return np.zeros((0, 1 if shared else len(self.conditions)))
        energies = []
        for run, values in self.split(fit.values):
            gain = run.gain[:, columns_of(fit.active, fit.n_orient)]
            residual = run.data - gain @ values
            energies.append(
                correlation_energy(gain, residual, fit.n_orient, run.lengths)
            )
        denominator = np.hstack(energies)  # ‖G_iᵀR_k‖²
        numerator = block_energy(fit.values, fit.n_orient, self.lengths)  # ‖X_ik‖²
        if shared:
            denominator = denominator.sum(axis=1, keepdims=True)
            numerator = numerator.sum(axis=1, keepdims=True)
        return np.sqrt(numerator / np.where(denominator > 0, denominator, np.inf))

    def predicted(self, active: Indices, values: Array) -> Array:
        """Return the field of some sources' coefficients, in the shape of ``data``."""
        return side_by_side([run.field(active, x) for run, x in self.split(values)])

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """Draw noise in the shape of ``data``."""
        return side_by_side([run.noise.draw(rng) for run in self.runs])

    def blocks(self, active: Indices, values: Array) -> Blocks:
        """Cut the coefficients of some sources into the conditions."""
        rows = values.reshape(len(active), self.n_orient, values.shape[1])
        return ((active, rows[..., span]) for span in slices_of(self.lengths))

    def records(self) -> list[ConditionRecord]:
        """Return each condition's name, and whether it stands out from the noise."""
        return [
            ConditionRecord(condition.name, item.detection.found)
            for condition, item in zip(self.conditions, self.diagnostics, strict=True)
        ]

    def dense_rule(self) -> RegionRule:
        """Return the rule for the regions of a minimum norm."""
        norms = [r.sources.on_whole_space(r.sources.sensitivity) for r in self.runs]
        return RegionRule(np.mean(norms, axis=0), score_name="Standardised strength")


def make_solution(
    cls: Callable[..., S],
    method: str,
    problem: Problem,
    blocks: Blocks,
    records: Sequence[ConditionRecord],
    rule: RegionRule,
    *,
    regularization: float | Selection | None = None,
    converged: bool,
    n_iter: int,
) -> S:
    """Turn each condition's coefficients into an estimate and a residual."""
    estimates = []
    completed = []
    solved = []
    misfit = 0.0
    dense = rule.sensitivity is not None
    pairs = [(run, condition) for run in problem.runs for condition in run.conditions]
    noises = [noise for run in problem.runs for noise in run.noise.conditions]
    for (run, condition), noise, (active, block), record in zip(
        pairs, noises, blocks, records, strict=True
    ):
        currents = run.currents(block, active, condition)
        field = run.sources.lead_field.field(run.sources.in_forward[active], currents)
        residual = condition.samples - field
        misfit += condition.nave * np.sum((run.model.whitener @ residual) ** 2)
        measured = condition.samples
        if condition.rhythm:  # one sample, as the estimate has
            main = condition.rhythm.main_component(run.data[:, condition.columns])
            measured = measured @ main
            residual = residual @ main
        measured = run.as_recorded(measured, condition)
        completed.append(
            replace(record, residual=run.evoked(residual, condition), measured=measured)
        )
        item = run.solved(currents, active, record.region, condition.rhythm)
        if condition.rhythm is None:
            # Of the noise on all whitened channels, along one smooth time course.
            energy = len(run.data) * noise.variance * noise.tail_autocorr_time
            item = item._replace(
                residual=residual, noise_energy=energy / condition.nave
            )
        solved.append(item)
        currents = run.reported(currents, active, condition)
        estimates.append(run.estimate(currents, active, condition, dense=dense))
    total = np.vdot(problem.data, problem.data)
    solution = cls(
        estimates,
        _records=completed,
        _rule=rule,
        _all_vertices=all_vertices(problem.sources.src),
        _to_mri=problem.sources.to_mri,
        method=method,
        regularization=None if regularization is None else value_of(regularization),
        selection=regularization if isinstance(regularization, Selection) else None,
        converged=converged,
        n_iter=n_iter,
        explained_variance=float(1 - misfit / total) if total else 0.0,
    )
    add_region_filters(solution, solved)
    return solution


def convex_solution(
    cls: type[S],
    method: str,
    problem: Problem,
    fit: Fit,
    regularization: float | Selection,
    tol: float,
    *,
    records: Sequence[ConditionRecord] | None = None,
    rule: RegionRule | None = None,
    blocks: Blocks | None = None,
) -> S:
    """Return a convex solver's fit in A·m, and warn if it missed the tolerance.

    ``blocks``, if given, stand for the fit's coefficients.
    """
    warn_unless_converged(fit, tol)
    solution = make_solution(
        cls,
        method,
        problem,
        blocks or problem.blocks(fit.active, fit.values),
        records or problem.records(),
        rule or RegionRule(),
        regularization=regularization,
        converged=fit.converged,
        n_iter=fit.n_iter,
    )
    solution.gap = fit.gap
    solution.history = fit.history
    return solution


def value_of(regularization: float | Selection) -> float:
    """Return the number, whether it was given or chosen."""
    if isinstance(regularization, Selection):
        return regularization.chosen
    return float(regularization)
