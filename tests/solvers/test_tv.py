import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import dual_objective, minimum, misfit, random_system

from mne_mixednorm.solvers import solve_l21, solve_tv_l1
from mne_mixednorm.solvers.core.outer_loop import Monitor
from mne_mixednorm.solvers.tv.graph import Cholesky, Network, elimination_order
from mne_mixednorm.solvers.tv.penalty import TvPenalty
from mne_mixednorm.solvers.tv.solver import TvSolver, estimate_lam_max, grouped_lam_max

seeds = st.integers(0, 2**16)
# A 4 × 4 mesh of triangles, a pair, and a source on its own.
GRID = np.arange(16).reshape(4, 4)
PAIRS = (
    (GRID[:, :-1], GRID[:, 1:]),
    (GRID[:-1], GRID[1:]),
    (GRID[:-1, :-1], GRID[1:, 1:]),
)
EDGES = np.vstack([*(np.c_[a.ravel(), b.ravel()] for a, b in PAIRS), [[17, 16]]])
SIZE = 19


def incidence(edges, size):
    return np.eye(size)[edges[:, 0]] - np.eye(size)[edges[:, 1]]


def tv_l1(x, n_orient, temporal, weights, sparsity):
    """Return the penalty as a CVXPY expression."""
    blocks = [x] if temporal == "joint" else [x[:, [t]] for t in range(x.shape[1])]
    total = 0
    for block in blocks:
        rows = cp.reshape(block, (SIZE, n_orient * block.shape[1]), "C")
        total += weights[EDGES].mean(axis=1) @ cp.norm(
            incidence(EDGES, SIZE) @ rows, 2, axis=1
        )
        total += sparsity * weights @ cp.norm(rows, 2, axis=1)
    return total


def recomputed_gap(gain, data, lam, fit, edges, weights, sparsity, temporal):
    """Check that the dual point is feasible, and return the relative gap."""
    size, steps = len(weights), incidence(edges, len(weights))

    def norms(matrix, count):
        blocks = matrix.reshape(count, fit.n_orient, data.shape[1])
        return (
            np.linalg.norm(blocks, axis=(1, 2))[:, None]
            if temporal == "joint"
            else np.linalg.norm(blocks, axis=1)
        )

    flow = fit.edge_dual.reshape(len(edges), fit.n_orient * data.shape[1])
    left = (gain.T @ fit.dual).reshape(size, -1) - steps.T @ flow
    on_edges = weights[edges].mean(axis=1)
    assert np.all(lam * on_edges * (1 + 1e-9) >= norms(flow, len(edges)).T)
    assert np.all(lam * (sparsity * weights + 1e-9) >= norms(left, size).T)
    variation = on_edges @ norms(steps @ fit.coef.reshape(size, -1), len(edges))
    penalty = np.sum(variation + sparsity * weights @ norms(fit.coef, size))
    primal = np.sum((data - gain @ fit.coef) ** 2) / 2 + lam * penalty
    return (primal - dual_objective(data, fit.dual)) / (np.sum(data**2) / 2)


@pytest.mark.parametrize("sparsity", [0, 0.3])
@pytest.mark.parametrize("n_orient", [1, 3])
@pytest.mark.parametrize("temporal", ["joint", "independent"])
def test_every_solver_matches_cvxpy(temporal, n_orient, sparsity, rng):
    gain, data = random_system(0, 14, SIZE, n_orient, 3)
    weights, x = rng.uniform(0.5, 2, SIZE), cp.Variable((SIZE * n_orient, 3))
    objective = misfit(gain, data, x) + 0.3 * tv_l1(
        x, n_orient, temporal, weights, sparsity
    )
    best = minimum(objective)
    options = {
        "edges": EDGES,
        "sparsity": sparsity,
        "n_orient": n_orient,
        "temporal": temporal,
    }
    for solver in ("auto", "admm", "palm"):
        fit = solve_tv_l1(
            gain, data, 0.3, penalty_weights=weights, solver=solver, tol=1e-7, **options
        )
        x.value = fit.coef
        assert objective.value == pytest.approx(best, abs=2e-7 * np.sum(data**2))
        gap = recomputed_gap(gain, data, 0.3, fit, EDGES, weights, sparsity, temporal)
        assert gap == pytest.approx(fit.gap, abs=1e-10)
        assert gap <= 1e-7


@settings(max_examples=60)
@given(
    seeds,
    st.sampled_from([(1, 1), (1, 1), (1, 9), (3, 2)]),
    st.sampled_from([0, 0.01, 0.5, 5]),
    st.floats(-2, 1.5),
    st.floats(-8, 8),
)
def test_certificate_on_random_graphs(seed, shape, sparsity, log_lam, log_scale):
    rng = np.random.default_rng(seed)
    gain, data = random_system(seed, 7, 40, *shape)
    edges = rng.integers(40, size=(rng.integers(100), 2))
    edges, weights = edges[edges[:, 0] != edges[:, 1]], rng.uniform(0.3, 3, 40)
    gain, lam = gain * 10**log_scale, 10 ** (log_lam + log_scale)
    options = {"edges": edges, "sparsity": sparsity, "penalty_weights": weights}
    fit = solve_tv_l1(gain, data, lam, n_orient=shape[0], **options)
    assert (
        recomputed_gap(gain, data, lam, fit, edges, weights, sparsity, "joint")
        <= 1.001e-6
    )


def test_cut_pursuit_is_exact():
    gain, data = random_system(1, 10, SIZE, n_samples=1)
    fit = solve_tv_l1(gain, data, 0.4, edges=EDGES, sparsity=0.2, tol=1e-11)
    assert fit.gap < 1e-11
    assert len(np.unique(fit.values)) <= 10  # no more levels than channels


def test_without_edges_it_is_l21():
    gain, data = random_system(2)
    fit = solve_tv_l1(gain, data, 4.0, edges=[], sparsity=0.5, tol=1e-11)
    assert_allclose(fit.coef, solve_l21(gain, data, 2.0, tol=1e-12).coef, atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "admm", "palm"])
def test_without_edges_or_sparsity_it_is_least_squares(solver):
    gain, data = random_system(5, 10, 3, n_samples=2)
    fit = solve_tv_l1(gain, data, 1.0, edges=[], sparsity=0, solver=solver)
    assert_allclose(fit.coef, np.linalg.lstsq(gain, data)[0])


def test_loose_orientation_matches_cvxpy(rng):
    gain, data = random_system(3, 10, SIZE, 3, 2)
    normals = rng.standard_normal((SIZE, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    x = cp.Variable((3 * SIZE, 2))
    along = [np.outer(normal, normal) for normal in normals]
    stretched = [
        (p + 2 * (np.eye(3) - p)) @ x[3 * i : 3 * i + 3] for i, p in enumerate(along)
    ]
    penalty = tv_l1(x, 3, "joint", np.ones(SIZE), 0) + 0.4 * sum(
        cp.norm(s, "fro") for s in stretched
    )
    objective = misfit(gain, data, x) + 0.5 * penalty
    best = minimum(objective)
    for solver in ("auto", "admm"):
        loose = TvPenalty(EDGES, np.ones(SIZE), 0.4, normals, np.full(SIZE, 2.0))
        x.value = (
            TvSolver(gain, data, loose, solver=solver)
            .solve(0.5, Monitor(data, 1e-8, None))
            .coef
        )
        assert objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("sparsity", [0, 0.3])
@pytest.mark.parametrize(
    ("n_orient", "temporal"), [(1, "independent"), (1, "joint"), (3, "joint")]
)
def test_lam_max_is_the_dual_norm(n_orient, temporal, sparsity, rng):
    gain, data = random_system(4, 14, SIZE, n_orient, 3)
    weights = rng.uniform(0.5, 2, SIZE)
    solver = TvSolver(gain, data, TvPenalty(EDGES, weights, sparsity), temporal)
    empty = solver.solve(solver.lam_of(100), Monitor(data, 1e-10, None)).coef
    rows = empty.reshape(SIZE, -1)
    assert_allclose(
        incidence(EDGES, SIZE) @ rows if sparsity == 0 else rows, 0, atol=1e-12
    )
    x = cp.Variable(empty.shape)
    correlation = gain.T @ (data - gain @ empty)
    ball = [tv_l1(x, n_orient, temporal, weights, sparsity or 1e-9) <= 1]
    expected = cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(correlation, x))), ball
    ).solve()
    assert (
        expected * (1 - 1e-5)
        <= solver.lam_max
        <= expected * (1 + (1e-5 if solver.scalar else 0.01))
    )


@settings(max_examples=15)
@given(seeds, st.sampled_from([0.1, 0.6, 5]))
def test_the_estimate_of_lam_max_is_near_its_bound(seed, sparsity):
    correlation = np.random.default_rng(seed).standard_normal((SIZE, 4))
    penalty = TvPenalty(EDGES, np.ones(SIZE), sparsity)
    bound = grouped_lam_max(penalty, correlation, 0.01)[0]
    assert estimate_lam_max(penalty, correlation) == pytest.approx(bound, rel=0.05)


@given(seeds, st.sampled_from([0, 0.01, 0.5, 5]), st.floats(-8, 8))
def test_lam_max_of_parallel_rows_is_that_of_one_column(seed, sparsity, log_scale):
    rng = np.random.default_rng(seed)
    gain, column = random_system(seed, 14, SIZE, n_samples=1)
    penalty = TvPenalty(EDGES, rng.uniform(0.3, 3, SIZE), sparsity)
    scalar = TvSolver(10**log_scale * gain, column, penalty)
    rows = scalar.fields[:, 0] @ scalar.blocks[0] * [0.6, -0.8]
    ratio = grouped_lam_max(penalty, rows, 0.01)[0] / scalar.lam_max
    assert 1 - 1e-9 <= ratio <= 1.01


@given(seeds)
def test_minimum_cut_matches_networkx(seed):
    rng = np.random.default_rng(seed)
    capacity, supply = rng.uniform(0, 1, len(EDGES)), rng.normal(0, 2, SIZE)
    graph = nx.Graph()
    for (u, v), room in zip(EDGES.tolist(), capacity, strict=True):
        graph.add_edge(u, v, capacity=room)
    graph.add_nodes_from(["in", "out"])
    for node, amount in enumerate(supply):
        graph.add_edge("in" if amount > 0 else "out", node, capacity=abs(amount))
    flow, room = np.zeros(len(EDGES)), np.zeros(SIZE)
    side, _ = Network(EDGES, SIZE).balance(flow, capacity, supply, room, 1e-14)
    cut = capacity[side[EDGES[:, 0]] != side[EDGES[:, 1]]].sum()
    cut += np.abs(supply[side != (supply > 0)]).sum()
    assert cut == pytest.approx(nx.maximum_flow_value(graph, "in", "out"))


@given(seeds, st.sampled_from([1, 5]))
def test_triangular_solves_match_a_dense_factor(seed, width):
    rng = np.random.default_rng(seed)
    steps = incidence(EDGES, SIZE) * rng.uniform(0.1, 10, (len(EDGES), 1))
    matrix = steps.T @ steps + np.diag(rng.uniform(0.01, 1, SIZE))
    order = elimination_order(matrix)
    matrix, rows = matrix[np.ix_(order, order)], rng.standard_normal((SIZE, width))
    factor, lower = Cholesky(matrix), np.linalg.cholesky(matrix)
    assert_allclose(lower @ factor.forward(rows.copy()), rows, atol=1e-9)
    assert_allclose(lower.T @ factor.backward(rows.copy()), rows, atol=1e-9)
