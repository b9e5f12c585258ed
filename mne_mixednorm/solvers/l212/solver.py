"""The l212 solver: Newton's method on each condition's share of each source's variance.

(Σ_k a_k)² is the minimum of Σ_k a_k²/θ_k over shares θ ≥ 0 that sum to one. For given
shares, l212 is thus one ridge problem a condition: X_k = D_k GᵀA_k, where D_k is
diag(θ_k / w_k) and the dual A_k is (G D_k Gᵀ + λI)⁻¹ M_k. The best shares minimise
⟨M, A⟩, whose gradient is minus the scores ‖G_iᵀA_k‖² / w_ik. At the optimum a source is
shared only among the conditions with its highest score.

Shares, scores and weights have shape (n_sources, n_conditions).
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ..._utils.typing import Array, Indices, Mask
from ..core.linalg import (
    Matrices,
    RidgeSpectrum,
    as_list,
    chunks,
    compress_time,
    correlation_energy,
    count_leading,
    fields_of,
    one_thread,
    pack_factors,
    project,
    restore_time,
    slices_of,
    solve_positive,
    truncate,
    weighted_gram,
)
from ..core.outer_loop import Monitor, joined_fits
from ..core.penalties import MixedNormPenalty
from ..fit import Fit

# Tuned for speed. None of these changes the solution.
_N_GRADIENT_STEPS = 4  # before the first Newton step
_HESSIAN_TRUNCATION = 0.05
_HESSIAN_TRUNCATION_IF_SIMILAR = 0.001
_TIME_TRUNCATION = 0.005
_MIN_TIME_COMPONENTS = 48
_MAX_SWEEP_FLOPS = 4e9  # beyond, a new Newton model is worth more than another sweep
_MAX_MOMENTUM = 0.8
_FULL_SWEEP_EVERY = 4


class CompetitionSolver:
    """Solve any norm (p, q, 2) as one or several l212 problems.

    If p is 1, every sample competes like a condition. If q is 2, the conditions do not
    compete, and each is a separate problem.
    """

    def __init__(self, gain: Matrices, data: Array, penalty: MixedNormPenalty) -> None:
        """Take one gain, or for l212 itself one a condition."""
        p, q, _ = penalty.norm
        lengths, weights = np.array(penalty.lengths), penalty.weights
        n_competitors = np.ones_like(lengths)
        if p == 1:
            n_competitors = lengths
            weights = np.repeat(weights**2, lengths, axis=1)
            lengths = np.ones(data.shape[1], dtype=int)
        groups = slices_of(list(n_competitors)) if q == 2 else [slice(None)]
        self.data = [data[:, c] for c in slices_of([lengths[g].sum() for g in groups])]
        self.parts = [
            ShareSolver(gain, block, list(lengths[g]), penalty.n_orient, weights[:, g])
            for block, g in zip(self.data, groups, strict=True)
        ]

    def spectrum(self) -> RidgeSpectrum:
        """Return the ridge problem that the current shares define."""
        return RidgeSpectrum(*np.hstack([astuple(s.spectrum()) for s in self.parts]))

    def spectrum_after(self, lam: float, accuracy: float) -> RidgeSpectrum:
        """Improve the shares until the gap is the fraction ``accuracy`` of the objective."""
        for solver, block in zip(self.parts, self.data, strict=True):
            solver.improve(lam, Monitor(block, 1e-14, 30), accuracy)
        return self.spectrum()

    def variances(self) -> tuple[Array, list[Array]]:
        """Return the V of X = V GᵀR, shape (n_sources, n_blocks), and each G V Gᵀ."""
        variances, grams = zip(*(s.variances() for s in self.parts), strict=True)
        return np.hstack(variances), [gram for group in grams for gram in group]

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Solve each problem to the tolerance, which their sum then meets too."""
        if len(self.parts) == 1:
            return self.parts[0].solve(lam, monitor)
        fits = [
            solver.solve(lam, Monitor(block, monitor.tol, monitor.max_iter))
            for solver, block in zip(self.parts, self.data, strict=True)
        ]
        return joined_fits(fits, self.data, monitor)


class ShareSolver:
    """Solve l212 on one gain and data, each λ from the last solution.

    Early iterations use single precision and only the leading temporal components of the
    data. The returned gap is that of the whole problem, in double precision.
    """

    def __init__(
        self,
        gain: Matrices,
        data: Array,
        lengths: Sequence[int],
        n_orient: int,
        weights: Array,
    ) -> None:
        """Take one gain, or one a condition with ``data`` from ``side_by_side``."""
        # Sort the conditions by energy, so that the random choices ignore their order.
        columns = slices_of(lengths)
        order = np.argsort([np.linalg.norm(data[:, c]) for c in columns], kind="stable")
        self.columns, self.unsort = [columns[k] for k in order], np.argsort(order)
        gains = as_list(gain)
        if len(gains) > 1:
            gains = [gains[k] for k in order]
        self.gain = _NormalisedGain(gains, n_orient, len(order))
        compressed = [
            compress_time(data[: fields.shape[2], c])
            for fields, c in zip(self.gain.exact, self.columns, strict=True)
        ]
        self.data = [block for block, _ in compressed]
        self.bases = [basis for _, basis in compressed]
        self.fitted = self.data  # truncated in time while in single precision
        self.weight_unit = float(weights.mean())
        self.weights = weights[:, order] / self.weight_unit
        self.rng = np.random.default_rng(0)
        winners = self.rng.integers(len(order), size=len(weights))
        self.shares = np.eye(len(order))[winners]
        self.grams = self.gain.grams(self.shares / self.weights)
        if self.gain.shared:
            self.eigenpairs = [np.linalg.eigh(np.mean(self.grams, axis=0))] * len(order)
        else:
            self.eigenpairs = [np.linalg.eigh(gram) for gram in self.grams]
        self.top_eigenvalue = max(values[-1] for values, _ in self.eigenpairs)
        many_sources = len(weights) > 4 * len(data)
        self.n_gradient_steps = _N_GRADIENT_STEPS if many_sources else 0
        self.lam = np.nan
        self.truncation = _HESSIAN_TRUNCATION
        self._spectrum: tuple[list[Array], RidgeSpectrum] | None = None

    def spectrum(self) -> RidgeSpectrum:
        """Return the ridge problem that the current shares define."""
        if self._spectrum is None or self._spectrum[0] is not self.grams:
            unit = self.gain.norm**2 / self.weight_unit
            grams = [unit * gram for gram in self.grams]
            self._spectrum = self.grams, RidgeSpectrum.of(grams, self.data)
        return self._spectrum[1]

    def improve(self, lam: float, monitor: Monitor, reduction: float = 0.0) -> None:
        """Iterate until the monitor stops, or the gap is ``reduction`` × objective."""
        monitor.default_to(200)
        self._set_penalty(lam * self.weight_unit / self.gain.norm**2)
        truncated_energy = sum(
            np.sum(data**2) - np.sum(fitted**2)
            for data, fitted in zip(self.data, self.fitted, strict=True)
        )
        last_gap = np.inf
        while True:
            gap = self._gap()
            objective = self.lam / 2 * sum(map(np.vdot, self.fitted, self.duals))
            if self.gain.single:
                objective += truncated_energy / 2
            if reduction and gap <= reduction * objective:
                return
            ending = gap <= monitor.target or monitor.exhausted
            if self.gain.single and (ending or gap < 2e-7 * objective):
                self._use_double_precision()
                continue
            if monitor.done(gap):
                return
            monitor.n_iter += 1
            if self.n_gradient_steps:
                self.n_gradient_steps -= 1
                self._line_search(self._stochastic_gradient_step())
                continue
            if gap >= last_gap / 3:  # slow progress calls for a better Hessian
                self.truncation /= 4
            last_gap = gap
            margin = np.sqrt(gap / objective)
            free = self._free_shares(margin)
            if margin < 0.1 and free.any(axis=1).mean() > 0.9:
                # Similar conditions differ only in weak components, so keep those.
                self.truncation = min(self.truncation, _HESSIAN_TRUNCATION_IF_SIMILAR)
            target = max(gap / 10, monitor.target / 2) * 2 / self.lam
            self._line_search(self._newton_step(free, target))

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Solve to the monitor's tolerance, and form the estimate."""
        fit = self.certify(lam, monitor)
        coef = np.zeros((fit.n_sources, fit.n_orient, fit.dual.shape[1]))
        for k, (sources, rows) in zip(self.unsort, self.blocks(), strict=True):
            coef[sources, :, self.columns[k]] = rows
        values = coef.reshape(-1, coef.shape[2])
        return replace(fit, active=np.arange(fit.n_sources), values=values)

    def certify(self, lam: float, monitor: Monitor) -> Fit:
        """Solve, but return no coefficients: ``blocks`` gives them without the zeros."""
        self.improve(lam, monitor)
        n_sources, n_orient, _ = self.gain.exact[0].shape
        n_samples = max(columns.stop for columns in self.columns)
        residual = np.zeros((max(map(len, self.data)), n_samples))
        for dual, basis, columns in zip(
            self.duals, self.bases, self.columns, strict=True
        ):
            residual[: len(dual), columns] = self.lam * restore_time(dual, basis)
        active, values = np.empty(0, np.intp), np.empty((0, n_samples))
        return monitor.fit(active, values, n_sources, n_orient, residual)

    def blocks(self) -> Iterator[tuple[Indices, Array]]:
        """Yield each condition's sources and their X, (n_active, n_orient, n_samples)."""
        for k in self.unsort:
            fields = self.gain.exact[k]
            dual = restore_time(self.duals[k], self.bases[k])
            variances = self.shares[:, k] / self.weights[:, k] / self.gain.norm**2
            active = np.flatnonzero(variances)
            coef = np.empty((len(active), fields.shape[1], dual.shape[1]))
            for chunk in chunks(len(active), 512):
                scaled = variances[active[chunk], None, None] * fields[active[chunk]]
                out = coef[chunk].reshape(-1, dual.shape[1])
                np.matmul(scaled.reshape(-1, len(dual)), dual, out=out)
            yield active, coef

    def correlation_energies(self) -> Array:
        """Return ‖G_iᵀR_k‖² after a solve, shape (n_sources, n_conditions)."""
        energy = self.scores * self.weights * (self.lam * self.gain.norm) ** 2
        return energy[:, self.unsort]

    def variances(self) -> tuple[Array, list[Array]]:
        """Return the V of X = V GᵀR, shape (n_sources, n_conditions), and each G V Gᵀ."""
        variances = self.shares / self.weights / self.gain.norm**2 / self.lam
        grams = [self.grams[k] / self.lam for k in self.unsort]
        return variances[:, self.unsort], grams

    @cached_property
    def scores(self) -> Array:
        """Minus the gradient in the shares, at the current duals."""
        return self.gain.energies(self.duals) / self.weights

    def _set_penalty(self, lam: float) -> None:
        previous, self.lam = self.lam, lam
        if self.gain.single and lam < 1e-5 * self.top_eigenvalue:  # ill-conditioned
            self._use_double_precision()
        elif lam != previous:
            if np.isnan(previous):
                self.fitted = list(map(self._truncate_time, self.grams, self.data))
            self._set_duals(self._solve_duals(self.grams))

    def _truncate_time(self, gram: Array, data: Array) -> Array:
        """Project the data on the temporal components that dominate the scores."""
        if data.shape[1] <= _MIN_TIME_COMPONENTS:
            return data
        with one_thread():
            dual = solve_positive(gram + self.lam * np.eye(len(gram)), data)
            eigenvalues, axes = np.linalg.eigh(dual.T @ (data - self.lam * dual))
        count = count_leading(np.abs(eigenvalues[::-1]), _TIME_TRUNCATION)
        return data @ axes[:, -max(count, _MIN_TIME_COMPONENTS) :]

    def _use_double_precision(self) -> None:
        self.gain.use_double_precision()
        self.fitted = self.data
        self.grams = self.gain.grams(self.shares / self.weights)
        self._set_duals(self._solve_duals(self.grams))

    def _set_duals(self, duals: list[Array]) -> None:
        self.duals = duals
        vars(self).pop("scores", None)

    def _solve_duals(self, grams: list[Array]) -> list[Array]:
        with one_thread():
            return [
                solve_positive(gram + self.lam * np.eye(len(gram)), data)
                for gram, data in zip(grams, self.fitted, strict=True)
            ]

    def _gap(self) -> float:
        """Return the duality gap of X(θ), at Y = R = λA."""
        mean_score = np.einsum("ik,ik->i", self.shares, self.scores)
        penalty = np.einsum("ik,ik->i", self.shares, np.sqrt(self.scores)) ** 2
        by_source = self.scores.max(axis=1) - 2 * mean_score + penalty
        return self.lam / 2 * float(np.sum(by_source))

    def _stochastic_gradient_step(self) -> Array:
        """Give random sources whole to their best condition, likelier the more that gains.

        On average this is a gradient step, but it changes few terms of the Gram matrices.
        """
        highest = self.scores.max(axis=1)
        improvement = highest - np.einsum("ik,ik->i", self.shares, self.scores)
        switching = self.rng.random(len(highest)) * highest < 0.75 * improvement
        winners = self.scores[switching].argmax(axis=1)
        shares = self.shares.copy()
        shares[switching] = np.eye(shares.shape[1])[winners]
        return shares

    def _free_shares(self, margin: float) -> Mask:
        """Mark the shares in use and those of nearly top score, if a source has several."""
        scores = self.scores
        close = scores >= (1 - min(margin, 0.5)) * scores.max(axis=1, keepdims=True)
        if scores.shape[1] > 4:
            close &= scores >= np.partition(scores, -4, axis=1)[:, [-4]]
        free = (self.shares > 0) | (close & (scores > 0))
        return free & (free.sum(axis=1, keepdims=True) > 1)

    def _hessian_factors(self, free: Mask, unit: float) -> tuple[Array, Array, Array]:
        """Return ``pack_factors`` of the Hessian over 2·unit, condition by condition."""
        spatial, temporal = [], []
        for k, (eigenvalues, axes) in enumerate(self.eigenpairs):
            # FFᵀ is the inverse of G D Gᵀ + λI within its leading subspace.
            descending = np.abs(eigenvalues[::-1])
            rank = count_leading(descending / (descending + self.lam), self.truncation)
            basis = axes[:, -rank:]
            with one_thread():
                reduced = basis.T @ self.grams[k] @ basis + self.lam * np.eye(rank)
                root = solve_triangular(
                    np.linalg.cholesky(reduced), basis.T, lower=True
                )
            dual = self.duals[k] / self.gain.unit / np.sqrt(unit)
            both = np.hstack([root.T / self.gain.unit, dual])
            sources = np.flatnonzero(free[:, k])
            scale = self.weights[sources, k] ** -0.5
            product = project(self.gain.fields[k], sources, scale, both)
            spatial.append(product[..., :rank])
            temporal.append(truncate(product[..., rank:], self.truncation))
        return pack_factors(spatial, temporal)

    def _newton_step(self, free: Mask, target: float) -> Array:
        """Minimise the quadratic model of ⟨M, A⟩ over the free shares, to a gap of target."""
        from ..core.hessian_sweeps import share_sweep  # here, since it loads Numba

        unit = self.scores.max()  # brings the factors near one, for single precision
        spatial, temporal, diagonal = self._hessian_factors(free, unit)
        condition, source = map(np.ascontiguousarray, np.nonzero(free.T))
        entries = np.argsort(source, kind="stable")
        starts = np.r_[0, free.sum(axis=1).cumsum()]
        free_sources = np.flatnonzero(np.diff(starts))
        scores = self.scores[source, condition] / unit
        model = entries, starts, condition, spatial, temporal, scores, diagonal
        shares = last_shares = start = self.shares[source, condition]
        shape = free.shape[1], temporal.shape[2], spatial.shape[2]
        change = last_change = np.zeros(shape, np.float32)
        decrease, n_successes = 0.0, 0
        nearly_solved = True
        flops = spatial.size * temporal.shape[2] + 1
        for sweep in range(int(np.clip(_MAX_SWEEP_FLOPS / flops, 60, 2000))):
            # Similar conditions make flat valleys, along which momentum helps.
            momentum = min(max(n_successes - 1, 0) / (n_successes + 2), _MAX_MOMENTUM)
            shares, last_shares = shares + momentum * (shares - last_shares), shares
            change, last_change = change + momentum * (change - last_change), change
            full = nearly_solved or sweep % _FULL_SWEEP_EVERY == 0
            # Neighbouring sources are nearly collinear, so a fixed order would be slow.
            order = self.rng.permutation(free_sources)
            gap = share_sweep(order, *model, full, shares, change)
            nearly_solved = unit * gap < target
            if nearly_solved and full:
                break
            last_decrease = decrease
            decrease = scores @ (shares - start) - np.vdot(change, change)
            n_successes = n_successes + 1 if decrease >= last_decrease else 0
        all_shares = self.shares.copy()
        all_shares[source, condition] = shares
        return all_shares

    def _line_search(self, shares: Array) -> None:
        """Move towards these shares by the longest of 1, ½, ¼, ... that lowers ⟨M, A⟩."""
        change = self.gain.grams((shares - self.shares) / self.weights)
        for step in 0.5 ** np.arange(8):
            grams = [g + step * c for g, c in zip(self.grams, change, strict=True)]
            duals = self._solve_duals(grams)
            # The exact decrease, free of the cancellation in a difference of values.
            if sum(map(np.vdot, self.duals, map(np.matmul, change, duals))) >= 0:
                break
        self.shares = shares if step == 1 else (1 - step) * self.shares + step * shares
        self.grams = grams
        self._set_duals(duals)


class _NormalisedGain:
    """Products with each condition's gain over ``norm``, at first in single precision.

    ``fields[k]`` is ``unit`` times that normalised gain, so that in double precision the
    caller's arrays serve without a copy.
    """

    def __init__(self, gains: list[Array], n_orient: int, n_conditions: int) -> None:
        self.shared = len(gains) == 1
        self.norm = max(float(np.linalg.norm(gain)) for gain in gains) or 1.0
        exact = [fields_of(gain, n_orient) for gain in gains]
        copies = [np.empty(fields.shape, np.float32) for fields in exact]
        for fields, copy in zip(exact, copies, strict=True):
            np.divide(fields, self.norm, out=copy, casting="unsafe")
        self.exact: list[Array] = exact * (n_conditions // len(gains))
        self.fields: list[Array] = copies * (n_conditions // len(gains))
        self.unit, self.single = 1.0, True

    def use_double_precision(self) -> None:
        """Switch to the caller's arrays."""
        self.fields, self.unit, self.single = self.exact, self.norm, False

    def grams(self, variances: Array) -> list[Array]:
        """Return G diag(d) Gᵀ for each condition's column d."""
        return list(map(weighted_gram, self.fields, variances.T / self.unit**2))

    def energies(self, duals: list[Array]) -> Array:
        """Return ‖G_iᵀA_k‖², shape (n_sources, n_conditions)."""
        if self.shared:  # one wide product is quicker than several thin ones
            return self._energies(self.fields[0], duals)
        pairs = zip(self.fields, duals, strict=True)
        return np.hstack([self._energies(fields, [dual]) for fields, dual in pairs])

    def _energies(self, fields: Array, duals: list[Array]) -> Array:
        stacked = np.hstack(duals)
        peak = float(np.abs(stacked).max()) or 1.0
        gain = fields.reshape(-1, len(stacked)).T
        lengths = [dual.shape[1] for dual in duals]
        scaled = (stacked / peak).astype(gain.dtype)
        energy = correlation_energy(gain, scaled, fields.shape[1], lengths)
        return energy.astype(float) * (peak / self.unit) ** 2
