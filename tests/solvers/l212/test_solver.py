"""The shortcuts for long windows and for alike conditions leave the certificate true."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from mne_mixednorm.solvers import solve_l212
from mne_mixednorm.solvers.core.hessian_sweeps import _onto_simplex
from mne_mixednorm.solvers.core.outer_loop import Monitor
from mne_mixednorm.solvers.l212.solver import ShareSolver


def system(rng, length, difference):
    """A gain with a decaying spectrum, and three conditions that differ by that much."""
    gain = 0.9 ** np.arange(70)[:, None] * rng.standard_normal((70, 600))
    common = rng.standard_normal((70, length))
    parts = [common + difference * rng.standard_normal(common.shape) for _ in range(3)]
    return gain / np.sqrt(600), np.hstack(parts)


def gap_of(gain, data, lam, coef):
    def norms(matrix):
        return np.linalg.norm(matrix.reshape(len(matrix), 3, -1), axis=2)

    residual = data - gain @ coef
    primal = np.sum(residual**2) / 2 + lam / 2 * np.sum(norms(coef).sum(axis=1) ** 2)
    conjugate = np.sum(norms(gain.T @ residual).max(axis=1) ** 2) / (2 * lam)
    dual = np.vdot(residual, data - residual / 2) - conjugate
    return 2 * (primal - dual) / np.sum(data**2)


@pytest.mark.parametrize("length", [5, 60, 150])
@pytest.mark.parametrize("difference", [0, 0.03, 3])
def test_the_gap_is_that_of_the_whole_problem(length, difference, rng):
    gain, data = system(rng, length, difference)
    fit = solve_l212(gain, data, 0.05, lengths=[length] * 3, tol=1e-7)
    assert fit.converged
    assert_allclose(gap_of(gain, data, 0.05, fit.coef), fit.gap, atol=1e-12)


def test_a_long_window_starts_on_fewer_samples_and_ends_on_all(rng):
    gain, data = system(rng, 150, 3)
    solver = ShareSolver(gain, data, [150] * 3, 1, np.ones((600, 3)))
    solver.improve(0.05, Monitor(data, 1e-7, None), reduction=0.01)
    assert all(block.shape[1] < 70 for block in solver.fitted)
    fit = solver.solve(0.05, Monitor(data, 1e-7, None))
    energies = (gain.T @ (data - gain @ fit.coef)).reshape(600, 3, -1) ** 2
    assert_allclose(solver.correlation_energies(), energies.sum(axis=2))


@given(st.integers(0, 2**16), st.integers(2, 9))
def test_projection_on_the_simplex(seed, count):
    rng = np.random.default_rng(seed)
    values, give = rng.normal(0, 2, count), 10 ** rng.uniform(-2, 2, count)
    level = brentq(lambda x: np.maximum(values - x * give, 0).sum() - 1, -1e4, 1e4)
    expected = np.maximum(values - level * give, 0)
    _onto_simplex(values, give, count)
    assert_allclose(values, expected, atol=1e-8)
