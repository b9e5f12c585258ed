"""Block coordinate descent with safe screening, for l21 and the Lasso.

The rules are those of Fercoq, Gramfort & Salmon. Each bounds ‖G_iᵀθ*‖ over a region that
holds the dual optimum θ* = R*/λ. A source whose bound is below one is zero at the optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._utils.typing import Array, Indices, Mask
from ..core.compiled import compiled
from ..core.linalg import correlation_energy, energies, slices_of
from ..core.outer_loop import Monitor
from ..core.penalties import group_gap
from ..fit import Fit, ScreenedFit


@dataclass(frozen=True)
class DualPoint:
    """A feasible θ, and what the rules need to know of it."""

    centre: Array  # M/λ, the unconstrained optimum
    theta: Array
    centre_correlation: Array  # GᵀM/λ, shape (n_sources, n_orient * n_samples)
    theta_correlation: Array  # Gᵀθ, likewise
    gap: float  # the duality gap over λ²


def correlation_bounds(
    rule: str, point: DualPoint, norms: Array, lam_ratio: float
) -> Array:
    """Bound each ‖G_iᵀθ*‖. ``norms`` holds the ‖G_i‖₂ and ``lam_ratio`` is λ/λ_max."""
    energy = np.vdot(point.centre, point.centre)
    # Rounding can hide a gap of this size, and a radius is its square root.
    gap = max(point.gap, 0) + 1e-14 * energy
    if rule == "sphere":
        return (
            np.linalg.norm(point.theta_correlation, axis=1) + np.sqrt(2 * gap) * norms
        )
    diameter = float(np.linalg.norm(point.theta - point.centre))
    if rule == "dome":
        return _dome(point, norms, diameter, gap)
    radius = np.sqrt(energy) * max(1 - lam_ratio, 0) if rule == "static" else diameter
    return np.linalg.norm(point.centre_correlation, axis=1) + radius * norms


def _dome(point: DualPoint, norms: Array, diameter: float, gap: float) -> Array:
    """Bound over the ball with diameter [θ, M/λ], cut by what the primal value proves.

    The cap that is left has its pole at θ and a height of 2·gap/diameter.
    """
    at_theta, at_centre = point.theta_correlation, point.centre_correlation
    if diameter == 0:
        return np.linalg.norm(at_theta, axis=1)
    radius, height = diameter / 2, min(2 * gap / diameter, diameter)
    rim = np.sqrt(height * (diameter - height))
    middle, along = (at_theta + at_centre) / 2, (at_theta - at_centre) / diameter
    if at_theta.shape[1] > 1:
        # Groups have no closed form, so use the smallest ball around the cap.
        depth = min(height, radius)
        reach = rim if height < radius else radius
        return np.linalg.norm(at_theta - depth * along, axis=1) + reach * norms
    bounds = []
    for centre, axial in ((middle[:, 0], along[:, 0]), (-middle[:, 0], -along[:, 0])):
        across = np.sqrt(np.maximum(norms**2 - axial**2, 0))
        on_rim = (radius - height) * axial + rim * across
        inside_cap = radius * axial >= (radius - height) * norms
        bounds.append(centre + np.where(inside_cap, radius * norms, on_rim))
    return np.maximum(*bounds)


@compiled
def descend(
    fields: Array,
    sources: Indices,
    lipschitz: Array,
    lam: float,
    ridge: float,
    coef: Array,
    residual: Array,
) -> None:
    """Take a proximal step on each source in turn.

    ``coef``, shape (n_sources, n_orient, n_samples), and ``residual``, shape
    (n_samples, n_channels), are updated in place.
    """
    n_orient, n_channels = fields.shape[1:]
    trial = np.empty(coef.shape[1:])
    for i in sources:
        energy = 0.0
        for axis in range(n_orient):
            for t in range(len(residual)):
                value = lipschitz[i] * coef[i, axis, t]
                for n in range(n_channels):
                    value += fields[i, axis, n] * residual[t, n]
                trial[axis, t] = value
                energy += value * value
        factor = max(1 - lam / np.sqrt(energy), 0.0) / (lipschitz[i] + ridge)
        for axis in range(n_orient):
            for t in range(len(residual)):
                change = factor * trial[axis, t] - coef[i, axis, t]
                if change != 0:
                    coef[i, axis, t] = factor * trial[axis, t]
                    for n in range(n_channels):
                        residual[t, n] -= change * fields[i, axis, n]


_EPOCHS_BETWEEN_CHECKS = 10


class DescentSolver:
    """Solve the problem of ``SparseSolver`` by coordinate descent.

    Every ten passes over the sources, the gap is checked and the rule discards what it
    can. Each λ starts from the last solution, with no source discarded.
    """

    def __init__(
        self,
        gain: Array,
        data: Array,
        lengths: Sequence[int],
        n_orient: int,
        ridge: float,
        rule: str,
    ) -> None:
        self.data, self.ridge, self.rule = data, ridge, rule
        self.columns = slices_of(lengths)
        self.fields = np.ascontiguousarray(gain.T).reshape(-1, n_orient, len(gain))
        self.lipschitz = np.linalg.eigvalsh(self.fields @ self.fields.mT)[:, -1]
        self.lam_max = np.sqrt(correlation_energy(gain, data, n_orient, lengths).max())
        self.coefs = [np.zeros((*self.fields.shape[:2], length)) for length in lengths]

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Descend until the gap of the whole problem is small enough."""
        monitor.default_to(100_000)
        blocks = [
            _Block(self, self.data[:, columns], coef, lam)
            for columns, coef in zip(self.columns, self.coefs, strict=True)
        ]
        target = monitor.target / len(blocks)
        discarded = []
        while True:
            unfinished = [block for block in blocks if block.gap > target]
            for block in unfinished:
                block.check(target, last=monitor.exhausted)
            discarded.append(sum(int(np.sum(~block.kept)) for block in blocks))
            monitor.done(sum(block.gap for block in blocks))
            if monitor.exhausted or all(block.gap <= target for block in blocks):
                break
            n_epochs = min(_EPOCHS_BETWEEN_CHECKS, monitor.remaining)
            for block in unfinished:
                if block.gap > target:
                    block.descend(n_epochs)
            monitor.n_iter += n_epochs
        coef = np.concatenate(self.coefs, axis=2)
        active = np.flatnonzero(coef.any(axis=(1, 2)))
        values = coef[active].reshape(-1, coef.shape[2])
        dual = np.hstack([block.dual for block in blocks])
        fit = monitor.fit(active, values, len(coef), coef.shape[1], dual)
        screened = np.column_stack([~block.kept for block in blocks])
        return ScreenedFit(
            **vars(fit), n_discarded=np.array(discarded), discarded=screened
        )


class _Block:
    """One independent block of samples, at one λ."""

    def __init__(
        self, solver: DescentSolver, data: Array, coef: Array, lam: float
    ) -> None:
        self.solver, self.data, self.coef, self.lam = solver, data, coef, lam
        self.kept: Mask = np.ones(len(coef), dtype=bool)
        self.gap = np.inf
        self.centre_correlation = self._correlate(solver.fields, data / lam)
        self.lam_ratio = lam / max(
            np.linalg.norm(self.centre_correlation, axis=1).max() * lam, lam
        )

    def check(self, target: float, last: bool) -> None:
        """Compute the gap, then screen."""
        fields = self.solver.fields
        if self.kept.mean() < 0.5:  # otherwise gathering costs more than it saves
            correlation = self._measure(fields[self.kept])
        # That gap covers only the kept sources, and the final one must cover all.
        if self.kept.mean() >= 0.5 or self.gap <= target or last:
            correlation = self._measure(fields)[self.kept]
        if self.solver.rule == "none":
            return
        point = DualPoint(
            self.data / self.lam,
            self.dual / self.lam,
            self.centre_correlation,
            correlation / self.lam,
            self.gap / self.lam**2,
        )
        norms = np.sqrt(self.solver.lipschitz[self.kept])
        keep = (
            correlation_bounds(self.solver.rule, point, norms, self.lam_ratio)
            >= 1 - 1e-10
        )
        # Discard only sources that are zero already, so that the gap stays valid.
        keep |= self.coef[self.kept].any(axis=(1, 2))
        if not keep.all():
            self.kept[self.kept] = keep
            self.centre_correlation = self.centre_correlation[keep]

    def descend(self, n_epochs: int) -> None:
        """Pass over the kept sources."""
        solver = self.solver
        sources = np.flatnonzero(self.kept & (solver.lipschitz > 0))
        residual = np.array(self.residual.T, order="C")
        # Short calls, since compiled code does not see Ctrl-C.
        n_calls = len(sources) * residual.size * solver.fields.shape[1] // 10**8 + 1
        for chunk in n_epochs * np.array_split(sources, n_calls):
            descend(
                solver.fields,
                chunk,
                solver.lipschitz,
                self.lam,
                solver.ridge,
                self.coef,
                residual,
            )

    def _measure(self, fields: Array) -> Array:
        """Set the residual, the gap and the dual point Y; return GᵀY."""
        norms = np.sqrt(energies(self.coef))
        active = np.flatnonzero(norms)
        axes = (0, 1), (0, 1)
        fitted = np.tensordot(self.solver.fields[active], self.coef[active], axes)
        self.residual = self.data - fitted
        correlation = self._correlate(fields, self.residual)
        scores = np.linalg.norm(correlation, axis=1)
        self.gap, scale = group_gap(
            self.data, self.residual, norms, scores, self.lam, self.solver.ridge
        )
        self.dual = scale * self.residual
        return scale * correlation

    @staticmethod
    def _correlate(fields: Array, matrix: Array) -> Array:
        product = fields.reshape(-1, len(matrix)) @ matrix
        return product.reshape(len(fields), fields.shape[1] * matrix.shape[1])
