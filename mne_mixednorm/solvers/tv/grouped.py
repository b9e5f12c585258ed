"""The fast solver for grouped norms: preconditioned ADMM on a working set."""

import numpy as np

from ..._typing import Array
from .admm import certified
from .kernels import spread
from .penalty import TvPenalty, row_norms
from .point import Point
from .splitting import Splitting

_ITERATIONS = 16  # between two choices of ρ
_RELAXATION = 1.9
_MIN_ENTERING = 300
_PRUNING_ROUNDS = 4  # after these the working set only grows, which rules out cycles
_MARGIN = 0.05


class GroupedAdmm:
    """Solve on a working set of sources, and prove the rest zero by local flows.

    Each split's ρ follows the curvature of its norm, limit/‖Z‖: large where the map is
    flat, small across its steps. Outside the working set the sources pass their share of
    GᵀR to their neighbours; those that cannot get rid of it join the set.
    """

    def __init__(self, fields: Array, data: Array, penalty: TvPenalty) -> None:
        self.fields, self.data, self.penalty = fields, data, penalty
        width = fields.shape[1] * data.shape[1]
        self.rows = np.zeros((len(fields), width))
        self.flow = np.zeros((len(penalty.edges), width))
        self.inside = np.zeros(len(fields), dtype=bool)
        self.residual, self.objective = data, float(np.vdot(data, data)) / 2
        self.overflow = np.zeros(len(fields))
        self.splitting: Splitting | None = None
        self.lam, self.n_rounds, self.n_factorings = np.nan, 0, 0

    def advance(self, lam: float, target: float, count: int = 1) -> Point:
        """Renew the working set, iterate on it, and certify the whole."""
        if lam != self.lam:
            self.flow *= np.nan_to_num(lam / self.lam, nan=1.0)
            self.lam, self.n_rounds, self.n_factorings = lam, 0, 0
            self._look_outside()
        self.n_rounds += 1
        self._renew_working_set()
        if self.splitting is not None:
            # Precision is wasted while the working set still lacks sources.
            self._iterate(self.splitting, target, 2 if self.overflow.max() > 1 else 5)
        return self._look_outside()

    def change_data(self, data: Array) -> None:
        """Go on with other data."""
        self.residual, self.data = self.residual + data - self.data, data
        self.splitting, self.objective = None, float(np.vdot(data, data)) / 2

    def change_penalty(self, penalty: TvPenalty) -> None:
        """Go on with other weights."""
        self.flow *= (penalty.edge_weights / self.penalty.edge_weights)[:, np.newaxis]
        self.penalty, self.lam, self.splitting = penalty, np.nan, None

    def _look_outside(self) -> Point:
        """Spread GᵀR outside the working set, and find what overflows."""
        penalty, lam = self.penalty, self.lam
        flat = self.fields.reshape(-1, len(self.data))
        correlation = (flat @ self.residual).reshape(self.rows.shape)
        self.left = correlation - penalty.differences.T @ self.flow
        if penalty.sparsity:
            outside, touched = ~self.inside, ~self.inside
            graph = *penalty.arcs, penalty.edges.ravel()
            limits = lam * penalty.edge_weights, lam * penalty.node_weights
            nodes, state = np.flatnonzero(outside), (self.left, self.flow, touched)
            model = *graph, *limits, *penalty.loose_arrays(), _MARGIN
            budget = len(self.rows) + 30 * self.inside.sum()
            for _ in range(300):
                budget -= (count := spread(nodes, outside, *model, *state))
                if not count or budget < 0:
                    break
            self.overflow = outside * penalty.amplitudes(self.left, -1) / limits[1]
        level, flow = penalty.certify(correlation, self.flow)
        scale = lam / max(level, lam)
        dual = scale * self.residual
        gap = self.objective - np.vdot(dual, self.data - dual / 2)
        return Point(self.rows, dual, scale * flow, gap)

    def _renew_working_set(self) -> None:
        penalty, sizes = self.penalty, row_norms(self.rows)
        support = sizes > 1e-5 * sizes.max()
        if penalty.sparsity:
            worst = np.argsort(-self.overflow)[: max(_MIN_ENTERING, support.sum() // 2)]
            wanted = support.copy()
            wanted[worst[self.overflow[worst] > 1]] = True
            wanted[penalty.edges[wanted[penalty.edges].any(axis=1)]] = True
            # Near the end, sources that leave tend to come straight back.
            if (
                self.n_rounds > _PRUNING_ROUNDS
                or np.sum(self.overflow > 1) < _MIN_ENTERING / 3
            ):
                wanted |= self.inside
        else:
            wanted = np.ones_like(support)
        if wanted.any() and (self.splitting is None or np.any(wanted != self.inside)):
            self.inside, members = wanted, np.flatnonzero(wanted)
            # An edge that leaves the set must not keep a flow above its limit.
            used = row_norms(self.flow) / (self.lam * penalty.edge_weights)
            self.flow[used > 1] /= used[used > 1, np.newaxis]
            self.splitting = Splitting(self.fields, self.data, penalty, members)
            self.splitting.start_from(self.rows[members], self.left[members], self.flow)

    def _iterate(self, splitting: Splitting, target: float, n_steps: int) -> None:
        lam, size = self.lam, len(splitting.members)
        for _ in range(n_steps):
            splitting.set_pattern(self._stiffness(splitting))
            splitting.iterate(
                lam, _ITERATIONS * (1 if n_steps < 3 else 2) - 3, _RELAXATION, 1.0
            )
            splitting.iterate(
                lam, 3, 1.0, 1.0
            )  # calms the multipliers before the check
            multipliers = splitting.balanced_multipliers()
            rows, self.objective = splitting.objective(lam)
            if self.penalty.sparsity:
                level = np.max(splitting.sizes(multipliers, -1) / splitting.weights)
                gap = splitting.gap(lam, self.objective, level, splitting.residual)[0]
            else:
                gap = certified(splitting, lam).gap
            if gap <= 0.9 * target:
                break
        self.rows = np.zeros_like(self.rows)
        self.rows[splitting.members], self.residual = rows, splitting.residual
        self.flow[splitting.edges] = multipliers[size:]

    def _stiffness(self, splitting: Splitting) -> Array:
        """Return each ρ, from the size of its split and the room its multiplier has."""
        sizes, count = row_norms(splitting.splits), len(splitting.members)
        guess = np.linalg.norm(self.data) / (np.linalg.norm(splitting.gain) or 1.0)
        peak = (
            max(sizes[:count].max(), 1e-3 * guess)
            if sizes[:count].any()
            else guess or 1.0
        )
        limits = self.lam * splitting.weights
        least = 1e-4 * self.lam * self.penalty.weights[splitting.members]
        limits[:count] = np.maximum(limits[:count], least)
        room = np.maximum(1 - splitting.sizes(splitting.multipliers, -1) / limits, 0)
        # Contrast pays only once it is roughly known which splits are zero.
        floor = max(0.3**self.n_factorings, 0.004)
        factor = 0.2 + 40 * room * (self.n_factorings >= 2)
        self.n_factorings += 1
        return factor * limits / (sizes + floor * peak)
