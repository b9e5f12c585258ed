"""The solver of l21 and the other sparse norms, and the refinements that follow it.

λ‖x‖ is the minimum over d ≥ 0 of (λ/2)(‖x‖²/d + d). So the l21 estimate is the ridge
estimate X = V GᵀC⁻¹M, with C = G V Gᵀ + λI, at the variances d that minimise the smooth
function (λ/2)(⟨M, C⁻¹M⟩ + Σd). V is diag(d), or d / (1 + ρd/λ) with a ridge term ρ.
The default solver finds d by Newton's method on working sets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy.optimize import minimize

from ..._utils.checks import check_number, check_option
from ..._utils.typing import Array, Indices
from ..core.linalg import (
    Matrices,
    RidgeEstimate,
    as_list,
    block_energy,
    columns_of,
    compress_time,
    correlation_energy,
    energies,
    fields_of,
    nonnegative_minimum,
    one_thread,
    pack_factors,
    project,
    restore_time,
    sample_slices,
    side_by_side,
    slices_of,
    sum_orientations,
    truncate,
)
from ..core.outer_loop import (
    INCOMPLETE_GAP_RATIO,
    Monitor,
    WorkingSetProblem,
    solve_on_working_sets,
)
from ..core.penalties import L1, L21, MixedNormPenalty, Norm, group_gap
from ..core.proximal import ProximalSolver, WorkingSetFista
from ..fit import Fit

_MAX_STEPS = 30
_MAX_EXACT_COLUMNS = 900  # beyond, forming the Hessian costs more than sweeping it
_MAX_SWEEPS = 40

_SCREENING_RULES = ("none", "static", "dynamic", "sphere", "dome")
_MIN_CANDIDATES = 900  # gain columns
_MAX_EXACT_SOURCES = 500  # beyond, debiasing does not form its Hessian


class PathSolver(Protocol):
    """A solver bound to one gain and data, which starts each λ from the last solution."""

    lam_max: float

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Iterate until the monitor stops."""


def check_sparse_options(solver: str, screening: str | None, l2_ratio: float) -> None:
    """Refuse a solver, a screening rule and a ridge that do not go together."""
    check_option("solver", solver, ("auto", "cd", "ista", "fista"))
    check_option("screening", screening, (None, *_SCREENING_RULES))
    if screening and solver not in ("auto", "cd"):
        raise ValueError(f'screening needs solver="cd", got solver={solver!r}.')
    if check_number("l2_ratio", l2_ratio, 0) and screening in ("dynamic", "dome"):
        raise ValueError(
            f"screening={screening!r} is not safe with an l2_ratio above 0."
        )


def sparse_solver(
    gain: Matrices,
    data: Matrices,
    penalty: MixedNormPenalty,
    ridge: float = 0.0,
    solver: str = "auto",
    screening: str | None = None,
) -> PathSolver:
    """Return a solver for a norm whose r is 1. ``penalty.lam`` is ignored."""
    gains, data = as_list(gain), as_list(data)
    lengths = None
    if np.all(penalty.weights == 1):
        lengths = _independent_blocks(penalty.norm, penalty.lengths)
    if lengths is not None and solver == "auto" and not screening:
        return SparseSolver(gains, data, lengths, penalty.n_orient, ridge)
    if len(gains) > 1:
        raise ValueError(
            'Several forward models need solver="auto" without screening, and the l21 '
            f"or the l1 norm; got solver={solver!r}, screening={screening!r} and the "
            f"norm {penalty.norm}."
        )
    if solver in ("ista", "fista"):
        return ProximalSolver(gains[0], data[0], penalty, ridge, solver)
    if lengths is None:
        return WorkingSetFista(gains[0], data[0], penalty)
    from .coordinate_descent import DescentSolver  # here, since it loads Numba

    rule = screening or "sphere"
    return DescentSolver(gains[0], data[0], lengths, penalty.n_orient, ridge, rule)


def _independent_blocks(norm: Norm, lengths: Sequence[int]) -> Sequence[int] | None:
    """Return the lengths of the l21 problems into which a norm separates, if it does."""
    if norm[:2] == (1, 2) and len(lengths) == 1:
        norm = L1
    total = sum(lengths)
    return {L21: [total], (2, 1, 1): lengths, L1: [1] * total}.get(norm)


# --- Newton's method on the variances of one working set ---


@dataclass(eq=False)
class Iterate:
    """Variances on a working set. Several forward models share them, each with its C."""

    fields: list[Array]  # each (n_sources, n_orient, n_channels)
    data: list[Array]  # each (n_channels, n_samples)
    lam: float
    ridge: float
    variances: Array  # d, shape (n_sources,)

    def __post_init__(self) -> None:
        self.active = np.flatnonzero(self.variances)
        self.ridge_factor = 1 / (1 + self.ridge * self.variances / self.lam)
        self.estimates = [
            RidgeEstimate(fields, data, self.lam, self.variances * self.ridge_factor)
            for fields, data in zip(self.fields, self.data, strict=True)
        ]
        self.residuals = [estimate.residual for estimate in self.estimates]
        cost = sum(estimate.cost for estimate in self.estimates)
        self.objective = (cost + self.lam * self.variances.sum()) / 2

    def at(self, variances: Array) -> Self:
        """Return the same problem at other variances."""
        return replace(self, variances=variances)

    @cached_property
    def scores(self) -> Array:
        """‖G_iᵀR‖ for each source of the working set."""
        return np.sqrt(sum(energies(e.correlation) for e in self.estimates))

    def gap(self, scores: Array) -> tuple[float, float]:
        """Return the duality gap and the dual scale, given every ‖G_iᵀR‖."""
        norms = np.sqrt(sum(energies(e.values) for e in self.estimates))
        data, residual = side_by_side(self.data), side_by_side(self.residuals)
        return group_gap(data, residual, norms, scores, self.lam, self.ridge)


def minimize_variances(
    point: Iterate, target: float, rng: np.random.Generator
) -> Iterate:
    """Take damped Newton steps with a line search until the gap is below the target."""
    damping = 1e-9
    for _ in range(_MAX_STEPS):
        if point.gap(point.scores)[0] <= target:
            break
        # The gradient in d_i is (λ/2)(1 − ratio²), so a ratio above one should enter.
        ratios = point.ridge_factor * point.scores / point.lam
        violators = np.flatnonzero((point.variances == 0) & (ratios > 1))
        ranked = violators[np.argsort(-ratios[violators])]
        free = np.union1d(point.active, ranked[: max(len(point.active) // 2, 20)])
        if not len(free):
            break
        step = np.zeros_like(point.variances)
        step[free] = _newton_step(point, free, ratios[free], damping, rng)
        for length in 0.5 ** np.arange(6):
            trial = point.at(np.maximum(point.variances + length * step, 0))
            if trial.objective <= point.objective * (1 + 1e-14):
                point = trial
                break
        damping = max(damping / 10, 1e-9) if length == 1 else max(10 * damping, 1e-4)
    return point


def _newton_step(
    point: Iterate,
    free: Indices,
    ratios: Array,
    damping: float,
    rng: np.random.Generator,
) -> Array:
    """Minimise the quadratic model over the free variances. All terms are divided by λ.

    ``ratios`` and the returned step have shape (n_free,).
    """
    variances, ridge_factor = point.variances[free], point.ridge_factor[free]
    scale = (ridge_factor**2 / point.lam)[:, np.newaxis, np.newaxis]
    temporal = [estimate.correlation[free] * scale for estimate in point.estimates]
    ridge_curvature = point.ridge / point.lam * ridge_factor * ratios**2
    descent = (ratios**2 - 1) / 2  # minus the gradient
    if damping < 1e-3:
        # While steps succeed, solve 1/ratio = 1 instead, which is nearly linear in d.
        descent = np.where(ratios < 0.5, descent, ratios**2 * (ratios - 1))
    n_free, n_orient, _ = temporal[0].shape
    if n_free * n_orient > _MAX_EXACT_COLUMNS and len(point.active):
        return _low_rank_step(
            point, free, temporal, descent, ridge_curvature, damping, rng
        )
    hessian = np.zeros((n_free, n_free))
    for estimate, factor in zip(point.estimates, temporal, strict=True):
        rows = factor.reshape(n_free * n_orient, -1)
        by_column = estimate.inverse_form(free) * (rows @ rows.T)
        hessian += sum_orientations(by_column, n_orient)
    diagonal = np.maximum(hessian.diagonal(), 1e-12 * hessian.max() + 1e-300)
    np.fill_diagonal(hessian, (1 + damping) * diagonal + ridge_curvature)
    linear = hessian @ variances + descent
    return nonnegative_minimum(hessian, linear, guess=variances > 0) - variances


def _low_rank_step(
    point: Iterate,
    free: Indices,
    temporal_factors: list[Array],
    descent: Array,
    ridge_curvature: Array,
    damping: float,
    rng: np.random.Generator,
) -> Array:
    """Do as ``_newton_step``, by coordinate descent on truncated Hessian factors.

    Each model's temporal factor has shape (n_free, n_orient, n_samples).
    """
    from ..core.hessian_sweeps import variance_sweep  # here, since it loads Numba

    truncation = 0.02 if damping < 1e-4 else 0.0
    unit = point.variances.max()  # brings the factors near one, for single precision
    spatial_factors = []
    for estimate in point.estimates:
        eigenvalues, axes = np.linalg.eigh(estimate.rows.T @ estimate.rows)
        whitener = axes * np.sqrt(unit / (np.abs(eigenvalues) + point.lam))
        whitened = project(estimate.fields, free, np.ones(len(free)), whitener)
        spatial_factors.append(truncate(whitened, truncation))
    packed = pack_factors(
        spatial_factors,
        [truncate(f.astype(np.float32), truncation) for f in temporal_factors],
    )
    n_models = len(point.estimates)
    spatial, temporal, diagonal = (
        array.reshape(n_models, len(free), *array.shape[1:]) for array in packed
    )
    diagonal = diagonal.sum(axis=0)
    shift = unit * ridge_curvature + (damping + truncation) * diagonal
    shift += 1e-12 * diagonal.max()
    start = point.variances[free] / unit
    variances = start.copy()
    change = np.zeros((n_models, temporal.shape[3], spatial.shape[3]), np.float32)
    target = 0.05 * np.abs(descent).sum()
    for _ in range(_MAX_SWEEPS):
        order = rng.permutation(len(free))
        violation = variance_sweep(
            order, spatial, temporal, descent, diagonal, shift, start, variances, change
        )
        if violation < target:
            break
    return np.where(variances > 0, unit * (variances - start), -point.variances[free])


# --- Working sets, on all sources ---


class _Block(WorkingSetProblem):
    """One l21 problem, on a range of samples that may span several forward models."""

    point: Iterate

    def __init__(
        self, fields: list[Array], data: list[Array], samples: slice, ridge: float
    ) -> None:
        # Each of these lists has one item for each model that the block spans.
        self.models: list[int] = []
        self.columns: list[slice] = []
        segments = []
        for model, extent in enumerate(sample_slices(data)):
            start = max(extent.start, samples.start)
            stop = min(extent.stop, samples.stop)
            if start < stop:
                self.models.append(model)
                self.columns.append(slice(start, stop))
                segment = data[model][:, start - extent.start : stop - extent.start]
                segments.append(compress_time(segment))
        self.data = [compressed for compressed, _ in segments]
        self.bases = [basis for _, basis in segments]
        self.fields = [fields[model] for model in self.models]
        self.residuals, self.ridge = self.data, ridge
        self.active, self.variances = np.empty(0, np.intp), np.empty(0)
        self.min_size = _MIN_CANDIDATES // fields[0].shape[1]

    def start(
        self, lam: float, target: float, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        """Begin a solve at a new λ, from the current variances."""
        self.threshold, self.floor = lam, 0.9 * lam
        self.target, self.monitor, self.rng = target, monitor, rng
        self.gap, self.dual_scale = np.inf, 1.0

    def minimize(self, working_set: Indices, complete: bool) -> None:
        """Run Newton's method on the variances of the working set."""
        target = self.target
        if not complete:
            energy = sum(np.vdot(data, data) for data in self.data)
            target = max(target, INCOMPLETE_GAP_RATIO * min(self.gap, energy / 10))
        variances = np.zeros(len(working_set))
        variances[np.searchsorted(working_set, self.active)] = self.variances
        fields = [all_fields[working_set] for all_fields in self.fields]
        start = Iterate(fields, self.data, self.threshold, self.ridge, variances)
        self.point = minimize_variances(start, target, self.rng)
        self.active = working_set[self.point.active]
        self.variances = self.point.variances[self.point.active]
        self.residuals = self.point.residuals
        self.monitor.report()


class SparseSolver:
    """Minimise ½‖M − GX‖² + λ Σ_ik ‖X_ik‖ + (ρ/2)‖X‖², by Newton's method on working sets.

    The blocks of samples k, of the given ``lengths``, are independent problems: one block
    is l21, and one block a sample is the Lasso. With several forward models, the blocks
    run over their samples side by side.
    """

    def __init__(
        self,
        gains: list[Array],
        data: list[Array],
        lengths: Sequence[int],
        n_orient: int,
        ridge: float,
    ) -> None:
        self.gains, self.n_orient, self.ridge = gains, n_orient, ridge
        fields = [fields_of(gain, n_orient) for gain in gains]
        self.n_sources, self.n_samples = len(fields[0]), sum(lengths)
        self.blocks = [_Block(fields, data, s, ridge) for s in slices_of(lengths)]
        # Several gains take much memory already, so they get no second copy.
        self.fast_gain = _FastGain(gains[0], n_orient) if len(gains) == 1 else None
        self._update_scores(self.blocks, np.inf)
        self.lam_max = float(max(block.scores.max() for block in self.blocks))
        self.rng = np.random.default_rng(0)

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Iterate until the gaps of the blocks add up to less than the tolerance."""
        monitor.default_to(100)
        n_blocks = len(self.blocks)
        for block in self.blocks:
            block.start(lam, 0.3 * monitor.target / n_blocks, monitor, self.rng)

        def unsolved() -> list[_Block]:
            return [b for b in self.blocks if b.gap > monitor.target / n_blocks]

        def check() -> list[_Block]:
            updated = unsolved()
            self._update_scores(updated, lam)
            for block in updated:
                block.gap, block.dual_scale = block.point.gap(block.scores)
            monitor.n_iter += 1
            gap = np.sum([block.gap for block in self.blocks])
            return [] if monitor.done(gap) else unsolved()

        solve_on_working_sets(self.blocks, check)
        return self._fit(monitor)

    def _update_scores(self, blocks: list[_Block], lam: float) -> None:
        """Set each block's scores to ‖G_iᵀR‖, with one product for each gain."""
        if self.fast_gain:
            # The gap needs only the largest score, but with a ridge all those above λ.
            exact_above = lam if self.ridge else np.inf
            residuals = [block.residuals[0] for block in blocks]
            scores = self.fast_gain.scores(residuals, exact_above)
        else:
            by_model: dict[int, dict[int, Array]] = {}
            for row, block in enumerate(blocks):
                for model, residual in zip(block.models, block.residuals, strict=True):
                    by_model.setdefault(model, {})[row] = residual
            energy = np.zeros((len(blocks), self.n_sources))
            for model, by_row in by_model.items():
                lengths = [residual.shape[1] for residual in by_row.values()]
                stacked = np.hstack(list(by_row.values()))
                energy[list(by_row)] += correlation_energy(
                    self.gains[model], stacked, self.n_orient, lengths
                ).T
            scores = np.sqrt(energy)
        for block, block_scores in zip(blocks, scores, strict=True):
            block.scores = block_scores

    def _fit(self, monitor: Monitor) -> Fit:
        active = np.unique(np.concatenate([block.active for block in self.blocks]))
        values = np.zeros((len(active), self.n_orient, self.n_samples))
        dual = np.zeros((max(map(len, self.gains)), self.n_samples))
        for block in self.blocks:
            rows = np.searchsorted(active, block.active)
            for estimate, columns, basis in zip(
                block.point.estimates, block.columns, block.bases, strict=True
            ):
                values[rows, :, columns] = restore_time(estimate.values, basis)
                residual = restore_time(estimate.residual, basis)
                dual[: len(residual), columns] = block.dual_scale * residual
        coef = values.reshape(-1, self.n_samples)
        return monitor.fit(active, coef, self.n_sources, self.n_orient, dual)


class _FastGain:
    """A normalised copy of a gain in single precision, whose products are twice as fast."""

    def __init__(self, gain: Array, n_orient: int) -> None:
        self.n_orient, self.fields = n_orient, fields_of(gain, n_orient)
        self.unit = float(np.sqrt(energies(self.fields).max())) or 1.0
        self.gain32 = np.empty_like(gain, np.float32)
        np.divide(gain, self.unit, out=self.gain32, casting="unsafe")

    def scores(self, residuals: list[Array], exact_above: float) -> Array:
        """Return ‖G_iᵀR‖, shape (n_residuals, n_sources).

        Scores within rounding error of the largest, or of exceeding ``exact_above``, are
        computed again in double precision.
        """
        lengths = [residual.shape[1] for residual in residuals]
        norms = np.array([np.linalg.norm(residual) or 1.0 for residual in residuals])
        stacked = (np.hstack(residuals) / norms.repeat(lengths)).astype(np.float32)
        energy = correlation_energy(self.gain32, stacked, self.n_orient, lengths)
        scores = np.sqrt(energy.T, order="C") * (self.unit * norms[:, np.newaxis])
        errors = 2.0**-23 * (len(stacked) + self.n_orient * np.array(lengths)) * norms
        for row, residual, error in zip(scores, residuals, errors, strict=True):
            cutoff = min(exact_above, row.max()) - 2 * error * self.unit
            if len(close := np.flatnonzero(row > cutoff)):
                gain = self.fields[close].reshape(-1, len(residual)).T
                exact = correlation_energy(
                    gain, residual, self.n_orient, [residual.shape[1]]
                )
                row[close] = np.sqrt(exact[:, 0])
        return scores


# --- Refinements of a fit ---


def reweight(
    gain: Matrices, fit: Fit, lam: float, n_rounds: int, solve: Callable[[Any], Fit]
) -> Fit:
    """Descend on the penalty λ Σ √(c‖X_i‖), by solves on the remaining sources.

    Each round divides source i's penalty by 2√(‖X_i‖/c) (Strohmeier et al., 2014).
    The amplitude c is the amount by which λ shrinks a source, or the largest amplitude
    if that is less, so the result does not depend on units. ``solve`` takes a gain, or a
    list of them if ``gain`` is a list.
    """
    n_orient, unit = fit.n_orient, 0.0
    for _ in range(n_rounds):
        if not len(fit.active):
            break
        gains = [g[:, columns_of(fit.active, n_orient)] for g in as_list(gain)]
        norms = np.sqrt(block_energy(fit.values, n_orient, [fit.values.shape[1]])[:, 0])
        energy = float(np.mean([np.vdot(g, g) for g in gains]))
        unit = unit or min(lam * len(norms) / energy, norms.max())
        factors = np.repeat(2 * np.sqrt(norms / unit), n_orient)
        gains = [g * factors for g in gains]
        last = solve(gains[0] if isinstance(gain, np.ndarray) else gains)
        values = last.values * factors[columns_of(last.active, n_orient), np.newaxis]
        fit = replace(
            fit,
            active=fit.active[last.active],
            values=values,
            dual=last.dual,
            gap=last.gap if fit.converged else max(fit.gap, last.gap),
            converged=fit.converged and last.converged,
        )
    return fit


def debias(gain: Matrices, data: Matrices, fit: Fit) -> Fit:
    """Scale each source by the factor of at least one that fits best (Gramfort, 2013)."""
    gains = [g[:, columns_of(fit.active, fit.n_orient)] for g in as_list(gain)]
    factors = debiasing_factors(gains, as_list(data), fit.values, fit.n_orient)
    return replace(fit, values=factors.repeat(fit.n_orient)[:, np.newaxis] * fit.values)


def debiasing_factors(
    gains: list[Array], data: list[Array], values: Array, n_orient: int
) -> Array:
    """Return the factors of ``debias``, shape (n_active,).

    Each gain has shape (n_channels, n_active * n_orient), and ``values`` has one row for
    each of its columns, with the models' samples side by side.
    """
    n_active = len(values) // n_orient
    if not n_active:
        return np.empty(0)
    coefs = [values[:, columns] for columns in sample_slices(data)]
    unit = sum(np.vdot(samples, samples) for samples in data)

    def misfit(excess: Array) -> tuple[float, Array]:
        """Return ½‖R‖² over ‖M‖² at the factors 1 + excess, and its gradient."""
        factors = (1 + excess).repeat(n_orient)[:, np.newaxis]
        energy, overlaps = 0.0, np.zeros(len(values))
        for gain, samples, coef in zip(gains, data, coefs, strict=True):
            residual = samples - gain @ (factors * coef)
            energy += np.vdot(residual, residual)
            overlaps += np.vecdot(gain.T @ residual, coef)
        return energy / (2 * unit), -overlaps.reshape(n_active, -1).sum(axis=1) / unit

    start = np.zeros(n_active)
    with one_thread():
        if n_active > _MAX_EXACT_SOURCES:
            bounds = [(0, None)] * n_active
            options = {"maxiter": 100, "gtol": 0}
            result = minimize(misfit, start, jac=True, bounds=bounds, options=options)
            return 1 + result.x
        hessian = np.zeros((n_active, n_active))
        for gain, coef in zip(gains, coefs, strict=True):
            by_column = (gain.T @ gain) * (coef @ coef.T)
            hessian += sum_orientations(by_column, n_orient) / unit
        hessian.flat[:: n_active + 1] *= 1 + 1e-10
        return 1 + nonnegative_minimum(hessian, -misfit(start)[1], guess=start == 0)
