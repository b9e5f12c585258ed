"""TV-L1 on arrays: the choice of algorithm, blocks of samples, and λ_max."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._utils.checks import check_option, check_positive
from ..._utils.docs import fill_doc
from ..._utils.typing import Array
from ..core.inputs import (
    check_edges,
    check_penalty_weights,
    check_sparsity,
    check_system,
)
from ..core.linalg import one_thread
from ..core.outer_loop import Monitor, warn_unless_converged
from ..core.penalties import absolute_penalty
from ..fit import Fit, TvFit
from .admm import ITERATIONS_A_STEP, PALM_INERTIA, Admm, correlate
from .cut_pursuit import CutPursuit, scalar_lam_max, steepest_moves
from .penalty import Algorithm, Point, TvPenalty, row_norms
from .working_set import WorkingSetAdmm, temporal_basis


@fill_doc
def solve_tv_l1(
    gain: Any,
    data: Any,
    lam: float,
    *,
    edges: Any,
    sparsity: float,
    n_orient: int = 1,
    temporal: str = "joint",
    penalty_weights: Any = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> TvFit:
    """Minimise ½‖M − GX‖² + λ (Σ_e w_e ‖X_u − X_v‖ + sparsity · Σ_i w_i ‖X_i‖).

    The first sum runs over the edges e = (u, v). The norms always span a source's
    orientations, which should be in one frame for all sources.

    Parameters
    ----------
    $system
    $lam
    edges : array of int, shape (n_edges, 2)
        Pairs of source indices.
    sparsity : float
        The weight of the amplitudes against the differences, from 0 up.
    $n_orient
    $temporal
    penalty_weights : array, shape (n_sources,) | None
        The positive weights w_i. An edge takes the mean weight of its ends.
    $tv_solver
    $tol
    $max_iter

    Returns
    -------
    fit : TvFit
        The coefficients X and their certificate.

    See Also
    --------
    mne_mixednorm.localize_tv_l1 : The same on MNE objects.

    References
    ----------
    $becker2017

    $landrieu2016

    Examples
    --------
    >>> gain, data = np.eye(3), [[4.0], [5.0], [0.0]]
    >>> solve_tv_l1(gain, data, 1.0, edges=[[0, 1], [1, 2]], sparsity=1.0).coef.round(6)
    array([[3.],
           [3.],
           [0.]])
    """
    gain, data = check_system(gain, data, n_orient)
    lam = check_positive("lam", lam)
    n_sources = gain.shape[1] // n_orient
    check_option("temporal", temporal, ("joint", "independent"))
    check_option("solver", solver, ("auto", "admm", "palm"))
    penalty = TvPenalty(
        check_edges(edges, n_sources),
        np.array(check_penalty_weights(penalty_weights, n_sources, 1)[:, 0]),
        check_sparsity(sparsity),
    )
    monitor = Monitor(data, tol, max_iter)
    tv = TvSolver(gain, data, penalty, temporal, solver, negligible=tol / 10)
    return warn_unless_converged(tv.with_flow(tv.solve(lam, monitor)), tol)


class TvSolver:
    """Solve TV-L1 at several λ, each from the last solution.

    ``gain`` is (n_channels, n_sources * n_orient) and ``data`` (n_channels, n_samples).
    The samples form one block if ``temporal`` is "joint", and otherwise a block each.
    ``negligible`` is the share of the data's energy that a truncated SVD may drop.
    """

    def __init__(
        self,
        gain: Array,
        data: Array,
        penalty: TvPenalty,
        temporal: str = "joint",
        solver: str = "auto",
        negligible: float = 0.0,
    ) -> None:
        self.gain, self.data, self.penalty = gain, data, penalty
        self.temporal, self.solver = temporal, solver
        self.negligible = negligible
        shape = len(penalty.weights), -1, len(gain)
        self.fields = np.require(gain.T, requirements=["C", "W"]).reshape(shape)
        self.n_orient = self.fields.shape[1]
        if not penalty.sparsity:
            data = self._project_out_constants()
        self.basis, self.neglected = None, 0.0
        if temporal == "joint" and data.shape[1] > 1:
            left, strengths, right = np.linalg.svd(data, full_matrices=False)
            tails = np.cumsum(strengths[::-1] ** 2)[::-1]
            kept = max(int(np.sum(tails > negligible * tails[0])), 1)
            self.basis = right[:kept]
            self.neglected = np.sum(strengths[kept:] ** 2) / 2
            data = left[:, :kept] * strengths[:kept]
        self.blocks = [data] if temporal == "joint" else np.hsplit(data, data.shape[1])
        self.scalar = self.n_orient == self.blocks[0].shape[1] == 1
        self.algorithms: dict[int, Algorithm] = {}
        # For each block, a λ from which it is empty, and the flow that proves it.
        self.empty_from: dict[int, tuple[float, Array]] = {}
        self.points: dict[int, Point] = {}

    @cached_property
    def lam_max(self) -> float:
        """The least λ with an empty estimate; for grouped norms, up to 1 % above it."""
        lam = 0.0
        for k in np.argsort([-np.linalg.norm(block) for block in self.blocks]).tolist():
            rows = correlate(self.fields, self.blocks[k])
            with one_thread():
                if self.scalar:
                    lam = scalar_lam_max(self.penalty, rows[:, 0], lam)
                else:
                    self.empty_from[k] = grouped_lam_max(self.penalty, rows, 0.01)
                    lam = max(lam, self.empty_from[k][0])
        return lam

    def lam_of(self, alpha: float) -> float:
        """Return the λ at a percentage of λ_max."""
        return absolute_penalty(alpha, self.lam_max)

    def on_strongest_column(self) -> "TvSolver":
        """Return a solver for the strongest sample, or principal component if joint."""
        if self.data.shape[1] == 1 and self.solver == "auto":
            return self
        column = max((block[:, :1] for block in self.blocks), key=np.linalg.norm)
        return TvSolver(self.gain, column, self.penalty)

    def transformed(self, matrix: Array, penalty: TvPenalty) -> "TvSolver":
        """Return a solver for another penalty, and a matrix times the gain and data."""
        options = self.temporal, self.solver, self.negligible
        return TvSolver(matrix @ self.gain, matrix @ self.data, penalty, *options)

    def with_sparsity(self, sparsity: float) -> "TvSolver":
        """Return a solver for another sparsity, or this one if it is the same."""
        if sparsity == self.penalty.sparsity:
            return self
        penalty = replace(self.penalty, sparsity=sparsity)
        options = self.temporal, self.solver, self.negligible
        return TvSolver(self.gain, self.data, penalty, *options)

    def coarse_tol(self, lam: float) -> float:
        """Return the tolerance at which the gap is about a twentieth of the penalty."""
        return 0.1 * lam / (self.lam_max or lam)

    def coef_at(self, lam: float, tol: float) -> Array:
        """Return the coefficients alone, (n_sources * n_orient, n_samples)."""
        return self.solve(lam, Monitor(self.data, tol, None)).coef

    def step(self, column: Array, lam: float, target: float) -> tuple[Array, float]:
        """Take one step on a new column, and return the map and its absolute gap."""
        self.data = column[:, np.newaxis]
        self.empty_from = {}
        self.blocks = [
            self.data if self.penalty.sparsity else self.projector @ self.data
        ]
        for algorithm in self.algorithms.values():
            algorithm.change_data(self.blocks[0])
        monitor = Monitor(self.data, 2 * target / float(column @ column or 1), 1)
        fit = self.solve(lam, monitor)
        return fit.coef[:, 0], fit.gap * monitor.unit

    def reweight(self, fit: Fit) -> None:
        """Lower the weights of the steps and amplitudes that are large in a fit."""
        self.penalty = self.penalty.reweighted(fit.coef.reshape(fit.n_sources, -1))
        self.empty_from = {}
        for algorithm in self.algorithms.values():
            algorithm.change_penalty(self.penalty)

    def solve(self, lam: float, monitor: Monitor) -> Fit:
        """Advance the blocks until their gaps add up to the tolerance."""
        monitor.default_to(300 if self.solver == "auto" else 100_000)
        share = (monitor.target - self.neglected) / len(self.blocks)
        stride = 1 if self.solver == "auto" else ITERATIONS_A_STEP
        points = self.points = {}
        while True:
            count = min(stride, monitor.remaining)
            for k in range(len(self.blocks)):
                if k not in points or points[k].gap > share:
                    with one_thread():
                        points[k] = self._advance(k, lam, share, count)
                    monitor.report()
            monitor.n_iter += count
            if monitor.done(self.neglected + sum(p.gap for p in points.values())):
                return self._fit(list(points.values()), monitor)

    def with_flow(self, fit: Fit) -> TvFit:
        """Add its dual flow, which is large, to the latest fit."""
        flow = self._joined([point.flow for point in self.points.values()])
        return TvFit(**vars(fit), edge_dual=flow)

    def _advance(self, k: int, lam: float, target: float, count: int) -> Point:
        block = self.blocks[k]
        if k in self.empty_from and lam >= self.empty_from[k][0]:
            flow = self.empty_from[k][1]
            return Point(np.zeros((len(self.fields), flow.shape[1])), block, flow, 0.0)
        if k not in self.algorithms:
            problem = self.fields, block, self.penalty
            if self.solver != "auto":
                inertia = PALM_INERTIA if self.solver == "palm" else 1.0
                self.algorithms[k] = Admm(*problem, inertia)
            elif self.scalar:
                self.algorithms[k] = CutPursuit(*problem)
            else:
                self.algorithms[k] = grouped = WorkingSetAdmm(*problem)
                basis = temporal_basis(self.fields, block)
                if self.penalty.sparsity and basis is not None:
                    grouped.start_on_basis(lam, basis)
        return self.algorithms[k].advance(lam, target, count)

    def _project_out_constants(self) -> Array:
        """Remove from gain and data what a constant on each component explains."""
        size, _, n_channels = self.fields.shape
        constants = self.penalty.components @ self.fields.reshape(size, -1)
        constants = constants.reshape(-1, n_channels)
        left, strengths, right = np.linalg.svd(constants, full_matrices=False)
        rounding = 1e-10 * np.linalg.norm(self.fields)
        rank = np.sum(strengths > rounding)
        span = right[:rank]
        self.constants_pinv = left[:, :rank] / strengths[:rank] @ span
        self.projector = (np.eye(n_channels) - span.T @ span) * (rank < n_channels)
        self.fields = self.fields @ self.projector
        if np.linalg.norm(self.fields) <= rounding:  # the constants span the whole gain
            self.fields[:] = 0
        return self.projector @ self.data

    def _joined(self, blocks: list[Array]) -> Array:
        """Put the blocks' results back on the samples of the data."""
        blocks = [block.reshape(-1, self.blocks[0].shape[1]) for block in blocks]
        return np.hstack(blocks) if self.basis is None else blocks[0] @ self.basis

    def _fit(self, points: list[Point], monitor: Monitor) -> Fit:
        coef = self._joined([point.rows for point in points])
        dual = self._joined([point.dual for point in points])
        size, n_samples = len(self.fields), self.data.shape[1]
        if not self.penalty.sparsity:
            dual = self.projector @ dual
            levels = self.constants_pinv @ (self.data - self.gain @ coef)
            levels = levels.reshape(-1, self.n_orient * n_samples)
            coef += (self.penalty.components.T @ levels).reshape(coef.shape)
        coef = coef.reshape(size, -1)
        active = np.flatnonzero(coef.any(axis=1))
        return monitor.fit(
            active, coef[active].reshape(-1, n_samples), size, self.n_orient, dual
        )


def grouped_lam_max(
    penalty: TvPenalty, correlation: Array, accuracy: float
) -> tuple[float, Array]:
    """Bound λ_max from above, to a relative accuracy; also return the flow that proves it.

    λ_max is the largest ⟨GᵀM, X⟩ / penalty(X), for ``correlation`` = GᵀM (n_sources, width).
    The problem with one channel, whose gain is GᵀM and whose datum is 1, has the same
    λ_max. At a smaller λ its primal points bound it from below, its dual ones from above.
    """
    no_flow = np.zeros((len(penalty.edges), correlation.shape[1]))
    upper, flow = penalty.certify(correlation, no_flow)
    if not upper:
        return 0.0, flow
    algorithm, direction, guess = _one_channel(penalty, correlation)
    lam, lower = guess / 2 or upper / 10, 0.0
    if guess:
        start = _scalar_optimum(penalty, correlation, guess, direction)
        algorithm.start_from(lam, *start)
    for _ in range(60):
        point = algorithm.advance(lam, accuracy / 20)
        lower = max(lower, _ratio(penalty, correlation, point.rows))
        if point.dual.item() > lam / upper:
            upper, flow = lam / point.dual.item(), point.flow / point.dual.item()
        if upper <= (1 + accuracy) * lower:
            break
        likely = min(max(lower, guess) or lam, upper)
        if not likely / 4 < lam < 0.8 * likely:  # a new λ costs several rounds
            lam = likely / 2
    return float(upper), flow


def estimate_lam_max(penalty: TvPenalty, correlation: Array) -> float:
    """Estimate λ_max to a few per cent from its lower bound, which converges first."""
    algorithm, _, guess = _one_channel(penalty, correlation)
    if not guess:
        return grouped_lam_max(penalty, correlation, 0.05)[0]
    lam, bounds = guess / 4, [0.0, 0.0]
    for count in range(30):
        point = algorithm.advance(lam, 2e-3)
        bounds.append(max(bounds[-1], _ratio(penalty, correlation, point.rows)))
        # The bound also stalls in the first rounds, while the working set is small.
        if point.gap <= 2e-3 or (count > 4 and bounds[-1] < 1.05 * bounds[-3]):
            break
    return 1.02 * bounds[-1]


def _one_channel(
    penalty: TvPenalty, correlation: Array
) -> tuple[WorkingSetAdmm, Array, float]:
    """Return the one-channel problem, the strongest row's direction, and λ_max along it."""
    strongest = correlation[np.argmax(row_norms(correlation) / penalty.weights)]
    direction = strongest / np.linalg.norm(strongest)
    algorithm = WorkingSetAdmm(correlation[:, :, np.newaxis], np.ones((1, 1)), penalty)
    return algorithm, direction, scalar_lam_max(penalty, correlation @ direction)


def _scalar_optimum(
    penalty: TvPenalty, correlation: Array, lam_max: float, direction: Array
) -> tuple[Array, Array, Array]:
    """Solve the one-channel problem along a direction at λ_max / 2: X, R and the flow."""
    scalar = correlation @ direction
    flow = np.zeros(len(penalty.edges))
    best = steepest_moves(penalty, scalar, 0.99 * lam_max, np.zeros_like(scalar), flow)
    rows = np.outer(best / (2 * best @ scalar), direction)
    return rows, np.full((1, 1), 0.5), np.outer(flow / 2, direction)


def _ratio(penalty: TvPenalty, correlation: Array, rows: Array) -> float:
    size = penalty.value(rows)
    return float(np.vdot(correlation, rows)) / size if size else 0.0
