"""ISTA and FISTA for any penalty, on all sources or on working sets."""

from dataclasses import replace

import numpy as np

from ..._utils.typing import Array, Indices
from ..fit import Fit
from .linalg import columns_of
from .outer_loop import Monitor, WorkingSetProblem, solve_on_working_sets
from .penalties import MixedNormPenalty, Penalty, WithRidge, duality_gap

_CHECK_EVERY = 10


def proximal_gradient(
    gain: Array,
    data: Array,
    penalty: Penalty,
    monitor: Monitor,
    solver: str = "fista",
    n_orient: int = 1,
    start: Array | None = None,
) -> Fit:
    """Minimise ½‖M − GX‖² + Ω(X) by X ← prox(X + GᵀR / L), with L = ‖G‖₂².

    FISTA starts each step from an extrapolated point (Beck & Teboulle, 2009).
    ``"restart"`` is FISTA that drops its momentum when it points uphill.
    """
    monitor.default_to(100_000)
    gram = gain @ gain.T if len(gain) < gain.shape[1] else gain.T @ gain
    step = 1 / (np.linalg.eigvalsh(gram)[-1] or 1.0)
    shape = gain.shape[1], data.shape[1]
    coef = np.zeros(shape) if start is None else start.copy()
    ahead = coef.copy()  # the extrapolated point
    scratch = np.empty(shape)  # after a step, the previous X
    tau = 1.0
    while True:
        if monitor.n_iter % _CHECK_EVERY == 0 or monitor.exhausted:
            residual = data - gain @ coef
            scale, conjugate = penalty.dual(np.matmul(gain.T, residual, out=scratch))
            gap = duality_gap(data, residual, penalty.value(coef), scale, conjugate)
            if monitor.done(gap):
                break
        monitor.n_iter += 1
        np.matmul(gain.T, step * (data - gain @ ahead), out=scratch)
        scratch += ahead
        coef, scratch = penalty.prox(scratch, step), coef
        if solver == "restart" and np.vdot(ahead - coef, coef - scratch) > 0:
            tau = 1.0
        next_tau = 1.0 if solver == "ista" else (1 + np.sqrt(1 + 4 * tau**2)) / 2
        np.subtract(coef, scratch, out=ahead)
        ahead *= (tau - 1) / next_tau
        ahead += coef
        tau = next_tau

    n_sources = shape[0] // n_orient
    active = np.flatnonzero(coef.reshape(n_sources, -1).any(axis=1))
    values = coef[columns_of(active, n_orient)]
    return monitor.fit(active, values, n_sources, n_orient, scale * residual)


class ProximalSolver:
    """ISTA or FISTA on all the sources. ``penalty.lam`` is ignored."""

    def __init__(
        self,
        gain: Array,
        data: Array,
        penalty: MixedNormPenalty,
        ridge: float,
        solver: str,
    ) -> None:
        self.gain, self.data, self.penalty = gain, data, penalty
        self.ridge, self.solver = ridge, solver
        self.lam_max = float(penalty.source_scores(gain.T @ data).max())
        self.start: Array | None = None

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Iterate until the monitor stops."""
        norm = replace(self.penalty, lam=lam)
        penalty = WithRidge(norm, self.ridge) if self.ridge else norm
        fit = proximal_gradient(
            self.gain,
            self.data,
            penalty,
            monitor,
            self.solver,
            norm.n_orient,
            self.start,
        )
        self.start = fit.coef
        return fit


class WorkingSetFista(WorkingSetProblem):
    """Restarted FISTA on working sets, for any norm whose r is 1."""

    min_size = 50

    def __init__(self, gain: Array, data: Array, penalty: MixedNormPenalty) -> None:
        self.gain, self.data, self.penalty = gain, data, penalty
        self.scores = penalty.source_scores(gain.T @ data)
        self.lam_max = float(self.scores.max())
        self.active, self.values = np.empty(0, np.intp), np.empty((0, data.shape[1]))

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Iterate until the monitor stops."""
        monitor.default_to(100)
        self.lam, self.monitor = lam, monitor
        solve_on_working_sets([self], self._check)
        n_sources, n_orient = len(self.scores), self.penalty.n_orient
        return monitor.fit(self.active, self.values, n_sources, n_orient, self.dual)

    def minimize(self, working_set: Indices, complete: bool) -> None:
        """Run FISTA on the working set, to a hundredth of the current gap."""
        n_orient = self.penalty.n_orient
        start = np.zeros((len(working_set) * n_orient, self.data.shape[1]))
        start[columns_of(np.searchsorted(working_set, self.active), n_orient)] = (
            self.values
        )
        gain = self.gain[:, columns_of(working_set, n_orient)]
        weights = self.penalty.weights[working_set]
        penalty = replace(self.penalty, lam=self.lam, weights=weights)
        tol = max(min(self.monitor.gap, 1) / 100, self.monitor.tol / 2)
        inner = Monitor(self.data, tol, max_iter=5000)
        fit = proximal_gradient(
            gain, self.data, penalty, inner, "restart", n_orient, start
        )
        self.active, self.values = working_set[fit.active], fit.values
        self.residual = self.data - gain @ fit.coef
        self.penalty_value = penalty.value(fit.coef)

    def _check(self) -> list["WorkingSetFista"]:
        self.scores = self.penalty.source_scores(self.gain.T @ self.residual)
        scale = self.lam / max(self.scores.max(), self.lam)
        self.dual = scale * self.residual
        self.monitor.n_iter += 1
        gap = duality_gap(self.data, self.residual, self.penalty_value, scale)
        return [] if self.monitor.done(gap) else [self]
