"""l21 and the Lasso with a gain for each condition."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references import dual_objective, minimum, misfit, random_system
from scipy.optimize import lsq_linear

from mne_mixednorm.solvers import l21_path, solve_l1, solve_l21
from mne_mixednorm.solvers.l21 import solver
from mne_mixednorm.solvers.l21.solver import debias, reweight

SHAPES = [(8, 3), (4, 6), (6, 1)]  # channels and samples
COLUMNS = [slice(0, 3), slice(3, 9), slice(9, 10)]


def models(seed, n_orient=1):
    systems = [
        random_system([seed, k], n_channels, 9, n_orient, n_samples)
        for k, (n_channels, n_samples) in enumerate(SHAPES)
    ]
    return [system[0] for system in systems], [system[1] for system in systems]


def scores(gains, duals, n_orient):
    products = np.hstack(
        [gain.T @ dual for gain, dual in zip(gains, duals, strict=True)]
    )
    return np.linalg.norm(products.reshape(9, -1), axis=1)


def objective(gains, data, coef, lam, ridge=0.0):
    terms = zip(gains, data, COLUMNS, strict=True)
    groups = cp.reshape(coef, (9, -1), order="C")
    return (
        sum(misfit(gain, own, coef[:, columns]) for gain, own, columns in terms)
        + lam * cp.sum(cp.norm(groups, 2, axis=1))
        + ridge / 2 * cp.sum_squares(coef)
    )


@pytest.mark.parametrize("exact_columns", [0, 900])
@pytest.mark.parametrize(("n_orient", "ridge"), [(1, 0.0), (3, 0.0), (3, 0.5)])
def test_agrees_with_cvxpy(n_orient, ridge, exact_columns, monkeypatch):
    monkeypatch.setattr(solver, "_MAX_EXACT_COLUMNS", exact_columns)
    gains, data = models(0, n_orient)
    lam = 0.2 * scores(gains, data, n_orient).max()
    fit = solve_l21(gains, data, lam, n_orient=n_orient, l2_ratio=ridge, tol=1e-9)
    best = minimum(objective(gains, data, cp.Variable(fit.coef.shape), lam, ridge))
    ours = objective(gains, data, cp.Constant(fit.coef), lam, ridge).value
    assert ours == pytest.approx(best, rel=1e-7)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1, 3]), st.floats(0.02, 0.9))
def test_gap_is_that_of_a_feasible_dual_point(seed, n_orient, share):
    gains, data = models(seed, n_orient)
    lam = share * scores(gains, data, n_orient).max()
    fit = solve_l21(gains, data, lam, n_orient=n_orient, tol=1e-3)
    duals = [fit.dual[:n, c] for (n, _), c in zip(SHAPES, COLUMNS, strict=True)]
    assert scores(gains, duals, n_orient).max() <= lam * (1 + 1e-12)
    primal = objective(gains, data, cp.Constant(fit.coef), lam).value
    gap = primal - sum(map(dual_objective, data, duals))
    unit = sum(np.vdot(own, own) for own in data) / 2
    assert gap / unit == pytest.approx(fit.gap, abs=1e-12)


def test_identical_models_are_one_model():
    gain, data = random_system(1, n_orient=3, n_samples=14)
    parts, lams = [data[:, :4], data[:, 4:]], [12.0, 4.0]
    several = l21_path([gain, gain], parts, lams, n_orient=3, tol=1e-12)
    single = l21_path(gain, data, lams, n_orient=3, tol=1e-12)
    for ours, theirs in zip(several, single, strict=True):
        assert_allclose(ours.coef, theirs.coef, atol=1e-7)
    ours = reweight(
        [gain, gain],
        several[1],
        4.0,
        2,
        lambda g: solve_l21(g, parts, 4.0, n_orient=3, tol=1e-12),
    )
    theirs = reweight(
        gain,
        single[1],
        4.0,
        2,
        lambda g: solve_l21(g, data, 4.0, n_orient=3, tol=1e-12),
    )
    assert 0 < len(ours.active) < len(several[1].active)
    assert_array_equal(ours.active, theirs.active)
    assert_allclose(ours.coef, theirs.coef, atol=1e-6)


def test_lasso_falls_apart_by_model():
    gains, data = models(2)
    alone = [
        solve_l1(*pair, 1.0, tol=1e-12).coef for pair in zip(gains, data, strict=True)
    ]
    assert_allclose(
        solve_l1(gains, data, 1.0, tol=1e-12).coef, np.hstack(alone), atol=1e-6
    )


@pytest.mark.parametrize("exact_sources", [0, 500])
def test_debiasing_is_bounded_least_squares(exact_sources, monkeypatch):
    monkeypatch.setattr(solver, "_MAX_EXACT_SOURCES", exact_sources)
    gains, data = models(3)
    fit = solve_l21(gains, data, 4.0)
    fields = [
        np.hstack(
            [
                np.outer(g[:, i], fit.coef[i, c]).ravel()
                for g, c in zip(gains, COLUMNS, strict=True)
            ]
        )
        for i in fit.active
    ]
    target = np.hstack([own.ravel() for own in data])
    factors = lsq_linear(np.transpose(fields), target, (1, np.inf), "bvls").x
    assert_allclose(
        debias(gains, data, fit).values, factors[:, None] * fit.values, rtol=2e-3
    )


def test_gains_are_not_copied(rng):
    gains = [rng.standard_normal((12_000, 30)).T for _ in range(4)]
    data = [gain[:, :2] @ rng.standard_normal((2, 3)) for gain in gains]
    tracemalloc.start()
    fit = solve_l21(gains, data, 60.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(fit.active, [0, 1])
    assert peak < 0.3 * sum(gain.nbytes for gain in gains)


def test_refusals():
    gains, data = models(0)
    with pytest.raises(
        ValueError, match="With 3 gains, data must be a list of as many"
    ):
        solve_l21(gains, data[:2], 1.0)
    with pytest.raises(ValueError, match="same columns"):
        solve_l21([gains[0], gains[1][:, :5]], data[:2], 1.0)
    with pytest.raises(ValueError, match=r"Several forward models need.*'fista'"):
        solve_l21(gains, data, 1.0, solver="fista")
