"""Objectives written from their definitions, for CVXPY and for plain arrays."""

import warnings

import cvxpy as cp
import numpy as np


def random_system(seed, n_channels=8, n_sources=12, n_orient=1, n_samples=5):
    """Return a gain whose neighbouring columns are alike, as lead fields are, and data."""
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((n_channels, n_sources * n_orient))
    gain += 0.9 * np.roll(gain, n_orient, axis=1)
    return gain, rng.standard_normal((n_channels, n_samples))


def minimum(objective):
    problem = cp.Problem(cp.Minimize(objective))
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status.startswith("optimal")
    return problem.value


def mixed_penalty(coef, norm, lengths, n_orient, weights):
    """Return ‖X‖ʳ / r as a CVXPY expression."""
    p, q, r = norm
    starts = np.r_[0, np.cumsum(lengths)]
    sources = []
    for i in range(coef.shape[0] // n_orient):
        sizes = cp.norm(coef[i * n_orient : (i + 1) * n_orient], 2, axis=0)
        conditions = [
            weights[i, k] ** (1 / p) * cp.norm(sizes[starts[k] : starts[k + 1]], p)
            for k in range(len(lengths))
        ]
        sources.append(cp.norm(cp.hstack(conditions), q))
    return cp.sum(cp.power(cp.hstack(sources), r)) / r


def misfit(gain, data, coef):
    return cp.sum_squares(data - gain @ coef) / 2


def group_scores(gain, residual, n_orient=1):
    return np.linalg.norm(
        (gain.T @ residual).reshape(gain.shape[1] // n_orient, -1), axis=1
    )


def dual_objective(data, dual):
    return np.vdot(dual, data) - np.vdot(dual, dual) / 2
