"""ADMM for TV-L1 on a set of sources, all the others being held at zero."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._typing import Array, Indices
from ..penalties import duality_gap
from .kernels import solve_factored, update_splits
from .penalty import TvPenalty, factorize, row_norms


class Splitting:
    """Every amplitude and every difference gets a copy Z, a multiplier U and its own ρ.

    With B the map from X to the copies, X solves (GᵀG + BᵀρB) X = GᵀM + Bᵀ(ρZ − U). The
    sparse part is factored, and GᵀG is added by Woodbury's identity.
    """

    def __init__(
        self, fields: Array, data: Array, penalty: TvPenalty, members: Indices
    ) -> None:
        size, (_, n_orient, n_channels) = len(members), fields.shape
        self.data, self.penalty, self.members = data, penalty, members
        self.fields = fields if size == len(fields) else fields[members]
        self.gain = self.fields.reshape(-1, n_channels).T
        place = np.full(len(fields), size)  # everything outside is one source, at zero
        place[members] = np.arange(size)
        self.edges = np.flatnonzero((place[penalty.edges] < size).any(axis=1))
        ends = place[penalty.edges[self.edges]]
        self.first = np.r_[np.arange(size), ends[:, 0]]
        self.second = np.r_[np.full(size, size), ends[:, 1]]
        self.weights = np.r_[
            penalty.node_weights[members], penalty.edge_weights[self.edges]
        ]
        count = len(self.first)
        signs, columns = (
            np.tile([1.0, -1.0], count),
            np.c_[self.first, self.second].ravel(),
        )
        parts = signs, columns, 2 * np.arange(count + 1)
        self.operator = sparse.csr_array(parts, shape=(count, size + 1))[:, :size]
        self.loose = penalty.loose_arrays(members)
        self.rows = np.zeros((size + 1, n_orient * data.shape[1]))
        self.splits = np.zeros((count, self.rows.shape[1]))
        self.multipliers, self.pull = (
            np.zeros_like(self.splits),
            np.zeros_like(self.rows),
        )

    def start_from(self, rows: Array, left: Array, flow: Array) -> None:
        """Take the members' rows, their GᵀY − VᵀU, and the flow on all edges."""
        self.splits = self.operator @ rows
        self.multipliers = np.concatenate([left, flow[self.edges]])

    def set_pattern(self, pattern: Array) -> None:
        """Factor for ρ = pattern. ``set_scale`` can then multiply it for free."""
        self.pattern = pattern
        factor = factorize(self.operator.T @ (self.operator * pattern[:, np.newaxis]))
        lower = sparse.tril(factor.L, -1, format="csc")
        self.order, self.inverse = np.argsort(factor.perm_c), factor.perm_c
        indices = lower.indptr.astype(np.intp), lower.indices.astype(np.intp)
        self.factor = *indices, lower.data, factor.U.diagonal()
        spread = self._solve(self.fields.reshape(len(self.fields), -1))
        self.spread = spread.reshape(-1, len(self.data))
        self.coupling = self.gain @ self.spread
        self.set_scale(1.0)

    def set_scale(self, scale: float) -> None:
        """Use ρ = scale · pattern."""
        self.scale, self.rho = scale, scale * self.pattern
        core = np.eye(len(self.data)) + self.coupling / scale
        self.core = lapack.dgetrf(core)[:2]
        pull = self.rho[:, np.newaxis] * self.splits - self.multipliers
        self.pull[:-1] = self.operator.T @ pull
        self.fit_rows()

    def iterate(
        self, lam: float, count: int, relaxation: float, inertia: float
    ) -> None:
        """Run some iterations, and leave X fitted to the last splits."""
        ends, limits = (self.first, self.second), lam * self.weights
        steps, state = (relaxation, inertia), (self.splits, self.multipliers, self.pull)
        for _ in range(count):
            update_splits(
                self.rows, *ends, limits, self.rho, *self.loose, *steps, *state
            )
            self.fit_rows()

    def mismatch(self) -> Array:
        """Return BX − Z."""
        return self.operator @ self.rows[:-1] - self.splits

    def balanced_multipliers(self) -> Array:
        """Return the U for which BᵀU = GᵀR exactly. It may exceed its limits a little."""
        return self.multipliers + self.rho[:, np.newaxis] * self.mismatch()

    def objective(self, lam: float) -> tuple[Array, float]:
        """Return the amplitudes' copies, which have exact zeros, and their objective."""
        rows = self.splits[: len(self.members)]
        residual = self.data - self.gain @ rows.reshape(self.gain.shape[1], -1)
        penalty = self.weights @ self.sizes(self.operator @ rows, 1)
        return rows, 0.5 * np.vdot(residual, residual) + lam * penalty

    def gap(
        self, lam: float, objective: float, level: float, dual: Array
    ) -> tuple[float, float]:
        """Return the gap and the scale of a dual point that is feasible at ``level``."""
        scale = lam / max(level, lam)
        return duality_gap(
            self.data, dual, objective - np.vdot(dual, dual) / 2, scale
        ), scale

    def sizes(self, splits: Array, power: int) -> Array:
        """Return the norm of each split, or with power −1 the dual norm."""
        count = len(self.members)
        amplitudes = self.penalty.amplitudes(splits[:count], power, self.members)
        return np.r_[amplitudes, row_norms(splits[count:])]

    def fit_rows(self) -> None:
        """Solve for X, given the splits."""
        rows = self._solve(self.pull[:-1]).reshape(self.gain.shape[1], -1)
        unexplained = self.data - self.gain @ rows / self.scale
        self.residual = lapack.dgetrs(*self.core, unexplained)[0]
        rows += self.spread @ self.residual
        np.divide(rows.reshape(len(self.members), -1), self.scale, out=self.rows[:-1])

    def _solve(self, rows: Array) -> Array:
        ordered = rows.take(self.order, axis=0)
        solve_factored(*self.factor, ordered)
        return ordered.take(self.inverse, axis=0)
