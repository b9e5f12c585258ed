import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import dual_objective, group_scores, minimum, misfit, random_system
from scipy.optimize import nnls
from sklearn.linear_model import MultiTaskElasticNet, lars_path

from mne_mixednorm.solvers import l1_path, l21_path, solve_l1, solve_l21
from mne_mixednorm.solvers.core.linalg import nonnegative_minimum
from mne_mixednorm.solvers.l21 import solver as l21_solver
from mne_mixednorm.solvers.l21.coordinate_descent import DualPoint, correlation_bounds

RULES = ("static", "dynamic", "sphere", "dome")
seeds = st.integers(0, 2**16)


def l21_gap(gain, data, lam, fit):
    """Recompute the relative gap from the returned points alone."""
    assert group_scores(gain, fit.dual, fit.n_orient).max() <= lam * (1 + 1e-10)
    sizes = np.linalg.norm(fit.coef.reshape(fit.n_sources, -1), axis=1)
    primal = np.sum((data - gain @ fit.coef) ** 2) / 2 + lam * sizes.sum()
    return (primal - dual_objective(data, fit.dual)) / (np.sum(data**2) / 2)


@pytest.mark.parametrize("solver", ["auto", "cd", "fista", "ista"])
@pytest.mark.parametrize("l2_ratio", [0, 0.5])
@pytest.mark.parametrize(
    ("solve", "n_orient"), [(solve_l21, 1), (solve_l21, 3), (solve_l1, 1)]
)
def test_matches_cvxpy(solve, n_orient, l2_ratio, solver):
    gain, data = random_system(2, 6, 10, n_orient, 8)
    x = cp.Variable((10 * n_orient, 8))
    rows = cp.reshape(x, (10, 8 * n_orient) if solve is solve_l21 else (80, 1), "C")
    penalty = 2 * cp.sum(cp.norm(rows, 2, axis=1)) + l2_ratio / 2 * cp.sum_squares(x)
    best = minimum(misfit(gain, data, x) + penalty)
    shape = {"n_orient": n_orient} if solve is solve_l21 else {}
    fit = solve(gain, data, 2.0, l2_ratio=l2_ratio, solver=solver, tol=1e-8, **shape)
    x.value = fit.coef
    assert (misfit(gain, data, x) + penalty).value == pytest.approx(best, rel=1e-7)


@settings(max_examples=60)
@given(
    seeds,
    st.sampled_from([1, 3]),
    st.sampled_from([1, 2, 15]),
    st.floats(-3, 0.1),
    st.floats(-10, 10),
)
def test_certificate_with_twin_and_silent_sources(
    seed, n_orient, n_samples, log_alpha, log_scale
):
    gain, data = random_system(seed, 10, 400, n_orient, n_samples)
    gain[:, :30], gain[:, 30:33] = gain[:, 60:90], 0
    gain *= 10**log_scale
    lam = 10**log_alpha * group_scores(gain, data, n_orient).max()
    fit = solve_l21(gain, data, lam, n_orient=n_orient, tol=1e-8)
    assert l21_gap(gain, data, lam, fit) == pytest.approx(fit.gap, abs=1e-11)
    assert fit.gap <= 1e-8


@pytest.mark.parametrize("l2_ratio", [0, 3.0])
def test_large_supports_reach_the_same_optimum(l2_ratio, monkeypatch):
    gain, data = random_system(3, 20, 300, 1, 12)
    lam = 0.1 * group_scores(gain, data).max()
    monkeypatch.setattr(l21_solver, "_MAX_EXACT_COLUMNS", 0)
    fit = solve_l21(gain, data, lam, l2_ratio=l2_ratio, tol=1e-11)
    strength = (lam + l2_ratio) / 20
    peer = MultiTaskElasticNet(
        strength,
        l1_ratio=lam / (lam + l2_ratio),
        fit_intercept=False,
        tol=1e-13,
        max_iter=10**5,
    )
    assert_allclose(fit.coef, peer.fit(gain, data).coef_.T, atol=1e-5)


@pytest.mark.parametrize("n_sources", [30, 3000])
def test_lasso_path_matches_lars(n_sources, rng):
    gain, data = random_system(4, 20, n_sources, n_samples=1)
    kinks, _, coefs = lars_path(gain, data[:, 0], method="lasso", alpha_min=0.002)
    lams = rng.permutation(20 * kinks[0] * np.geomspace(1.1, 0.02, 30))
    for lam, fit in zip(lams, l1_path(gain, data, lams, tol=1e-10), strict=True):
        expected = np.zeros(n_sources)
        for j in np.flatnonzero(coefs.any(axis=1)):
            expected[j] = np.interp(-lam, -20 * kinks, coefs[j])
        assert_allclose(fit.coef[:, 0], expected, atol=1e-7)
        assert l21_gap(gain, data, lam, fit) <= 1e-10


def test_l21_path_equals_cold_solves():
    gain, data = random_system(5, 10, 60, 3)
    lams = group_scores(gain, data, 3).max() * np.array([0.2, 1.0, 0.6])
    for lam, fit in zip(
        lams, l21_path(gain, data, lams, n_orient=3, tol=1e-12), strict=True
    ):
        assert_allclose(
            fit.coef, solve_l21(gain, data, lam, n_orient=3, tol=1e-12).coef, atol=1e-6
        )


@settings(max_examples=80)
@given(
    seeds,
    st.sampled_from(RULES),
    st.sampled_from([(1, 1), (1, 3), (3, 2)]),
    st.floats(0.05, 1),
)
def test_no_rule_discards_an_active_source(seed, rule, shape, share):
    n_orient, n_samples = shape
    gain, data = random_system(seed, 8, 40, n_orient, n_samples)
    lam = share * group_scores(gain, data, n_orient).max()
    optimum = solve_l21(gain, data, lam, n_orient=n_orient, tol=1e-12)
    fit = solve_l21(gain, data, lam, n_orient=n_orient, screening=rule, tol=1e-9)
    assert not fit.discarded[optimum.active].any()
    assert l21_gap(gain, data, lam, fit) <= 1e-9


def test_rules_rank_as_in_the_paper():
    gain, data = random_system(6, 30, 500, n_samples=1)
    gain /= np.linalg.norm(gain, axis=0)
    lam = 0.7 * np.abs(gain.T @ data).max()
    fits = {
        rule: solve_l1(gain, data, lam, screening=rule, tol=1e-10)
        for rule in ("none", *RULES)
    }
    counts = [fit.n_discarded[-1] for fit in fits.values()]
    assert counts == sorted(counts)
    assert counts[0] == 0 < counts[1]
    assert counts[-1] == 500 - len(fits["dome"].active)
    assert len(fits["dome"].n_discarded) == len(fits["dome"].history)


@pytest.mark.parametrize("gap", [0.02, 1.0, 100.0])
def test_dome_bound_is_the_maximum_over_the_dome(gap, rng):
    centre = rng.standard_normal(4)
    theta = rng.standard_normal(4)
    columns = rng.standard_normal((5, 4))
    point = DualPoint(
        centre, theta, columns @ centre[:, None], columns @ theta[:, None], gap
    )
    bounds = correlation_bounds("dome", point, np.linalg.norm(columns, axis=1), 0.5)
    z, axis = cp.Variable(4), theta - centre
    dome = [
        cp.norm(z - (centre + theta) / 2) <= np.linalg.norm(axis) / 2,
        (z - centre) @ axis >= max(axis @ axis - 2 * gap, 0),
    ]
    for column, bound in zip(columns, bounds, strict=True):
        extremes = [
            cp.Problem(cp.Maximize(sign * column @ z), dome).solve() for sign in (1, -1)
        ]
        assert bound == pytest.approx(max(extremes), rel=1e-6)


@given(seeds)
def test_nonnegative_minimum_matches_nnls(seed):
    matrix, target = random_system(seed, 25, 20, n_samples=1)
    guess = np.random.default_rng(seed).random(20) < 0.5
    ours = nonnegative_minimum(matrix.T @ matrix, matrix.T @ target[:, 0], guess)
    assert_allclose(ours, nnls(matrix, target[:, 0])[0], atol=1e-8)
