import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import dual_objective, minimum, misfit, mixed_penalty, random_system

from mne_mixednorm.solvers import MixedNorm, solve_l2, solve_l212, solve_mixed_norm
from mne_mixednorm.solvers.core.outer_loop import Monitor
from mne_mixednorm.solvers.core.proximal import proximal_gradient

NORMS = list(itertools.product((1, 2), repeat=3))
seeds = st.integers(0, 2**16)
exponents = st.lists(st.sampled_from([1, 1.5, 2, 3, np.inf]), min_size=1, max_size=4)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("lam", [0.1, 1.5])
def test_prox_matches_cvxpy(norm, lam, rng):
    y, weights = rng.standard_normal((3, 3, 4)), rng.uniform(0.3, 3, (3, 3))
    x = cp.Variable((3, 12))
    penalty = mixed_penalty(x, norm, [4, 4, 4], 1, weights)
    minimum(cp.sum_squares(x - y.reshape(3, 12)) / 2 + lam * penalty)
    ours = MixedNorm(norm, weights[..., None]).prox(y, lam)
    assert_allclose(ours.reshape(3, 12), x.value, atol=1e-4)


def test_elitist_prox_with_a_weight_for_each_entry(rng):
    y, weights = rng.standard_normal((3, 5)), rng.uniform(0.3, 3, (3, 5))
    x = cp.Variable((3, 5))
    sums = cp.sum(cp.multiply(weights, cp.abs(x)), axis=1)
    minimum(cp.sum_squares(x - y) / 2 + 0.2 * cp.sum(cp.square(sums)))
    assert_allclose(MixedNorm((1, 2), weights).prox(y, 0.4), x.value, atol=1e-5)


def test_value_follows_the_definition(rng):
    x, w = rng.standard_normal((2, 3, 4)), rng.uniform(0.5, 2, (2, 3, 4))
    expected = (
        np.sum(np.sum(np.sum(w * abs(x) ** 3, 2) ** (1.5 / 3), 1) ** (4 / 1.5)) ** 0.25
    )
    assert MixedNorm((3, 1.5, 4), w).value(x) == pytest.approx(expected)


@given(seeds, exponents)
def test_dual_norm_is_the_support_function(seed, levels):
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((2,) * len(levels))
    weights = rng.uniform(0.5, 2, y.shape)
    x = cp.Variable(y.size)
    scale = weights if levels[0] == np.inf else weights ** (1 / levels[0])
    terms = list(cp.multiply(scale.ravel(), x))
    for p in levels:
        terms = [
            cp.norm(cp.hstack(terms[i : i + 2]), p) for i in range(0, len(terms), 2)
        ]
    norm = MixedNorm(levels, weights)
    conjugate = -minimum(cp.square(terms[0]) / 2 - x @ y.ravel())
    assert norm.conjugate(y, 2) == pytest.approx(conjugate, rel=1e-5)
    assert norm.dual_norm(y) == pytest.approx(np.sqrt(2 * conjugate), rel=1e-5)
    assert norm.conjugate(0.999 * y / norm.dual_norm(y)) == 0
    assert norm.conjugate(1.001 * y / norm.dual_norm(y)) == np.inf


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(("n_orient", "weighted"), [(1, False), (3, False), (3, True)])
def test_solvers_match_cvxpy(norm, n_orient, weighted, rng):
    lengths, lam = [3, 1, 6], 1.3  # the last is longer than the channels are many
    gain, data = random_system(1, 5, 6, n_orient, 10)
    weights = rng.uniform(0.4, 2.5, (6, 3)) if weighted else np.ones((6, 3))
    x = cp.Variable((6 * n_orient, 10))
    objective = misfit(gain, data, x) + lam * mixed_penalty(
        x, norm, lengths, n_orient, weights
    )
    best, unit = minimum(objective), np.sum(data**2) / 2
    options = {"lengths": lengths, "n_orient": n_orient, "penalty_weights": weights}
    for solver, tol in (("auto", 1e-8), ("fista", 1e-4), ("ista", 1e-2)):
        fit = solve_mixed_norm(
            gain, data, lam, norm=norm, solver=solver, tol=tol, **options
        )
        x.value = fit.coef
        assert fit.gap <= tol
        assert -1e-7 <= (objective.value - best) / unit <= fit.gap + 1e-7


@given(seeds, st.sampled_from([1, 3]), st.floats(-4, 2), st.floats(-12, 12))
def test_l212_certificate_holds_at_any_scale(seed, n_orient, log_lam, log_scale):
    gain, data = random_system(seed, 12, 150, n_orient, 9)
    gain[:, :n_orient] = 0
    gain, lam = gain * 10**log_scale, 10 ** (log_lam + 2 * log_scale + 1)
    weights = np.random.default_rng(seed).uniform(0.3, 3, (150, 3))
    fit = solve_l212(
        gain, data, lam, lengths=[3] * 3, n_orient=n_orient, penalty_weights=weights
    )

    def blocks(matrix):
        return np.sqrt(np.sum(matrix.reshape(150, n_orient, 3, 3) ** 2, axis=(1, 3)))

    residual = data - gain @ fit.coef
    penalty = np.sum(np.sum(np.sqrt(weights) * blocks(fit.coef), axis=1) ** 2)
    conjugate = np.sum(np.max(blocks(gain.T @ residual) ** 2 / weights, axis=1)) / (
        2 * lam
    )
    gap = (
        np.sum(residual**2) / 2
        + lam / 2 * penalty
        - dual_objective(data, residual)
        + conjugate
    )
    assert gap / (np.sum(data**2) / 2) == pytest.approx(fit.gap, abs=1e-9)
    assert fit.gap <= 1e-6
    assert_allclose(fit.dual, residual, atol=1e-8)
    assert not fit.coef[:n_orient].any()


def test_l212_of_one_condition_is_ridge_regression():
    gain, data = random_system(0, 6, 40)
    expected = np.linalg.solve(gain.T @ gain + 0.7 * np.eye(40), gain.T @ data)
    assert_allclose(solve_l2(gain, data, 0.7).coef, expected, atol=1e-12)
    assert_allclose(solve_l212(gain, data, 0.7, lengths=[5]).coef, expected, atol=1e-12)


def test_fista_is_faster_than_ista():
    gain, data = random_system(0, 10, 30, n_samples=4)
    ista, fista = (
        solve_l212(gain, data, 1.0, lengths=[2, 2], solver=solver).n_iter
        for solver in ("ista", "fista")
    )
    assert fista < ista / 2


def test_fista_takes_a_penalty_that_it_does_not_know():
    class NonNegativeRidge:
        def value(self, coef):
            return np.sum(coef**2) / 2

        def prox(self, coef, step):
            return np.maximum(coef, 0) / (1 + step)

        def dual(self, correlation):
            return 1.0, np.sum(np.maximum(correlation, 0) ** 2) / 2

    data = np.array([[2.0], [-2.0]])
    fit = proximal_gradient(
        np.eye(2), data, NonNegativeRidge(), Monitor(data, 1e-12, None)
    )
    assert_allclose(fit.coef, [[1], [0]], atol=1e-6)
