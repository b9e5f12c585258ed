"""The solver of l21 and the other sparse norms, and the refinements that follow it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.optimize import minimize

from ..._utils.checks import check_number, check_option
from ..._utils.typing import Array, Indices
from ..core.linalg import (
    Matrices,
    as_list,
    block_energy,
    columns_of,
    compress_time,
    correlation_energy,
    energies,
    fields_of,
    nonnegative_minimum,
    one_thread,
    restore_time,
    sample_slices,
    slices_of,
    sum_orientations,
)
from ..core.outer_loop import (
    INCOMPLETE_GAP_RATIO,
    Monitor,
    WorkingSetProblem,
    solve_on_working_sets,
)
from ..core.penalties import L1, L21, MixedNormPenalty, Norm
from ..core.proximal import ProximalSolver, WorkingSetFista
from ..fit import Fit
from .newton import Iterate, minimize_variances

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
