"""TF-MxNE on arrays, against MNE's transform and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mne.time_frequency import istft, stft
from numpy.testing import assert_allclose, assert_array_equal
from references import dual_objective, minimum, misfit, random_system
from scipy.linalg import block_diag
from scipy.optimize import brentq

from mne_mixednorm.solvers import lambda_max, solve_l21, solve_tf
from mne_mixednorm.solvers.core.outer_loop import Monitor
from mne_mixednorm.solvers.tf import descent, working_set
from mne_mixednorm.solvers.tf.frame import Frame, Subframe
from mne_mixednorm.solvers.tf.solver import tf_solver


def mne_frame(lengths, wsize, tstep):
    """Return MNE's atoms, samples × atoms, and how often each one counts."""
    blocks, counts = [], []
    for length in lengths:
        grids = [stft(np.eye(length), *pair) for pair in zip(wsize, tstep, strict=True)]
        blocks.append(np.hstack([g.reshape(length, -1) for g in grids]))
        counts += [
            np.r_[1, [2] * (g.shape[1] - 2), 1].repeat(g.shape[2]) for g in grids
        ]
    return block_diag(*blocks) / np.sqrt(len(wsize)), np.concatenate(counts)


def objective(gain, data, real, imag, frame, lam, l1_ratio, n_orient):
    atoms, counts = frame
    courses = real @ (atoms.real * counts).T + imag @ (atoms.imag * counts).T
    total = misfit(gain, data, courses)
    for start in range(0, gain.shape[1], n_orient):
        rows = slice(start, start + n_orient)
        parts = cp.vstack([real[rows], imag[rows]])
        group = cp.norm(parts @ np.diag(np.sqrt(counts)), "fro")
        total += lam * (
            (1 - l1_ratio) * group + l1_ratio * cp.norm(parts, axis=0) @ counts
        )
    return total


def value_at(fit, gain, data, frame, lam, l1_ratio):
    columns = (fit.n_orient * fit.active[:, None] + np.arange(fit.n_orient)).ravel()
    z = np.hstack([g.reshape(len(g), -1) for own in fit.coefficients for g in own])
    real, imag = cp.Constant(z.real), cp.Constant(z.imag)
    return objective(
        gain[:, columns], data, real, imag, frame, lam, l1_ratio, fit.n_orient
    ).value


def dual_norm(gain, residual, frame, l1_ratio, n_orient):
    """Find by bisection the level at which the prox leaves nothing."""
    atoms, counts = frame
    sizes = np.linalg.norm(
        (gain.T @ residual @ atoms).reshape(-1, n_orient, len(counts)), axis=1
    )

    def left(level):
        excess = np.maximum(sizes - level * l1_ratio, 0)
        return np.sqrt(excess**2 @ counts).max() - level * (1 - l1_ratio)

    return sizes.max() if l1_ratio == 1 else brentq(left, 0, 1e6, xtol=1e-14)


@settings(max_examples=10)
@given(st.integers(1, 40), st.sampled_from([(4, 2), (8, 2), (12, 6), (64, 4)]))
def test_frame_is_mnes_and_tight(n_samples, dictionary):
    signals = np.random.default_rng(n_samples).standard_normal((3, n_samples))
    frame = Frame([n_samples], [dictionary])
    atoms = frame.analyze(signals)
    assert_allclose(frame.split(atoms)[0][0], stft(signals, *dictionary), atol=1e-12)
    whole = Subframe(frame, *np.indices(atoms.shape).reshape(2, -1))
    restored = whole.synthesize(atoms.reshape(-1, 1).view(float))
    assert_allclose(restored[:, 0], signals, atol=1e-12)
    assert np.linalg.norm(atoms) == pytest.approx(np.linalg.norm(signals))


@pytest.mark.parametrize(
    ("l1_ratio", "n_orient", "lengths", "wsize", "tstep"),
    [
        (0.1, 1, [9], [4], [2]),
        (0.5, 3, [6], [8], [4]),
        (1.0, 1, [7], [4], [2]),
        (0.3, 1, [5, 3], [4, 8], [2, 4]),
    ],
)
def test_agrees_with_cvxpy(l1_ratio, n_orient, lengths, wsize, tstep):
    gain, data = random_system(0, 6, 7, n_orient, sum(lengths))
    options = {"l1_ratio": l1_ratio, "wsize": wsize, "tstep": tstep, "lengths": lengths}
    lam = 0.3 * lambda_max(gain, data, "tf", n_orient=n_orient, **options)
    fit = solve_tf(gain, data, lam, n_orient=n_orient, tol=1e-9, **options)
    frame = mne_frame(lengths, wsize, tstep)
    parts = [cp.Variable((gain.shape[1], len(frame[1]))) for _ in "ri"]
    best = minimum(objective(gain, data, *parts, frame, lam, l1_ratio, n_orient))
    assert value_at(fit, gain, data, frame, lam, l1_ratio) == pytest.approx(best, 1e-7)
    first = [
        istft(z, step, lengths[0])
        for z, step in zip(fit.coefficients[0], tstep, strict=True)
    ]
    assert_allclose(
        fit.values[:, : lengths[0]], sum(first) / np.sqrt(len(wsize)), atol=1e-12
    )


@settings(max_examples=12)
@given(
    st.integers(0, 1000),
    st.sampled_from([1, 3]),
    st.sampled_from([0.0, 0.03, 0.4, 0.9, 1.0]),
    st.floats(0.2, 0.9),
)
def test_gap_is_that_of_a_feasible_dual_point(seed, n_orient, l1_ratio, share):
    # More sources than one working set holds, and more samples than are bounded exactly.
    gain, data = random_system(seed, 20, 200, n_orient, 22)
    gain[:, :n_orient], gain[:, -n_orient:] = 0, gain[:, n_orient : 2 * n_orient]
    options = {"l1_ratio": l1_ratio, "wsize": 8, "tstep": 4, "n_orient": n_orient}
    frame, top = mne_frame([22], [8], [4]), lambda_max(gain, data, "tf", **options)
    assert top == pytest.approx(dual_norm(gain, data, frame, l1_ratio, n_orient), 1e-10)
    lam = share * top
    fit = solve_tf(gain, data, lam, tol=1e-3, **options)
    assert dual_norm(gain, fit.dual, frame, l1_ratio, n_orient) <= lam * (1 + 1e-10)
    gap = value_at(fit, gain, data, frame, lam, l1_ratio) - dual_objective(
        data, fit.dual
    )
    assert gap / (np.vdot(data, data) / 2) == pytest.approx(fit.gap, abs=1e-11)


@given(
    st.lists(st.sampled_from([3, 9, 20]), min_size=1, max_size=5), st.integers(0, 99)
)
def test_subframe_is_the_frame_with_other_atoms_at_zero(lengths, seed):
    rng = np.random.default_rng(seed)
    frame = Frame(lengths, [(8, 2), (4, 2)])
    used = rng.random((4, len(frame.weights))) < rng.choice([0.02, 0.5])
    used[-1, -1] = True
    subframe = Subframe(frame, *np.nonzero(used))
    signals = rng.standard_normal((4, 3, sum(lengths)))
    atoms = frame.analyze(signals)
    assert_allclose(frame.magnitudes(signals), np.linalg.norm(atoms, axis=1))
    values = subframe.analyze(subframe.gather(signals))
    assert_allclose(values.view(complex), atoms.mT[used], atol=1e-12)
    adjoint = frame.analyze(np.eye(sum(lengths))).conj().T
    expected = ((atoms * used[:, np.newaxis]) @ adjoint).real
    assert_allclose(subframe.scatter(subframe.synthesize(values)), expected, atol=1e-12)


def test_conditions_with_sources_of_their_own_reach_the_optimum():
    rng = np.random.default_rng(0)
    gain, lengths = rng.standard_normal((12, 8)), [4, 4, 6]
    data = gain[:, :3] @ block_diag(*(rng.standard_normal((1, n)) for n in lengths))
    options = {"l1_ratio": 0.5, "wsize": [4], "tstep": [2], "lengths": lengths}
    lam = 0.1 * tf_solver(gain, data, 1, **options).lam_max
    fit = solve_tf(gain, data, lam, tol=1e-9, **options)
    assert not all(row.any() for (grid,) in fit.coefficients for row in grid)
    frame = mne_frame(lengths, [4], [2])
    real, imag = (cp.Variable((8, len(frame[1]))) for _ in range(2))
    best = minimum(objective(gain, data, real, imag, frame, lam, 0.5, 1))
    assert value_at(fit, gain, data, frame, lam, 0.5) == pytest.approx(best, rel=1e-6)


def test_without_the_l1_norm_it_is_l21(monkeypatch):
    monkeypatch.setattr(working_set, "_MIN_CANDIDATES", 2)
    gain, data = random_system(1, 8, 30, 3, 12)
    expected = solve_l21(gain, data, 12.0, n_orient=3, tol=1e-13).coef
    for rows in 1500, 0:  # with the step on the amplitudes, and without
        monkeypatch.setattr(descent, "_MAX_RESCALED_ROWS", rows)
        fit = solve_tf(gain, data, 12.0, l1_ratio=0, wsize=8, n_orient=3, tol=1e-12)
        assert_allclose(fit.coef, expected, atol=1e-6)


@pytest.mark.parametrize(("gain_unit", "data_unit"), [(1e-25, 1e20), (1e25, 1e-30)])
def test_units_do_not_matter_even_when_reweighted(gain_unit, data_unit):
    def fit(gain, data, n_reweight):
        solver = tf_solver(gain, data, 1, 0.3, 8, 2)
        return solver.solve(
            0.4 * solver.lam_max, Monitor(data, 1e-10, None), n_reweight, True
        )

    gain, data = random_system(2, n_samples=16)
    plain, pruned = fit(gain, data, 0), fit(gain, data, 3)
    scaled = fit(gain_unit * gain, data_unit * data, 3)
    assert pruned.converged
    assert (
        0
        < np.count_nonzero(pruned.coefficients[0][0])
        < np.count_nonzero(plain.coefficients[0][0]) / 2
    )
    assert_array_equal(scaled.active, pruned.active)
    assert_allclose(scaled.values * gain_unit / data_unit, pruned.values, atol=1e-5)


def test_many_more_active_rows_than_channels():
    gain, data = random_system(5, 3, 12, 3, 16)
    options = {"l1_ratio": 0.9, "wsize": [4], "tstep": [2], "n_orient": 3}
    lam = 0.1 * lambda_max(gain, data, "tf", **options)
    fit = solve_tf(gain, data, lam, tol=1e-9, **options)
    assert len(fit.values) > 2 * len(data)  # so GᵀG is applied as two factors
    frame = mne_frame([16], [4], [2])
    assert dual_norm(gain, fit.dual, frame, 0.9, 3) <= lam * (1 + 1e-10)
    value = value_at(fit, gain, data, frame, lam, 0.9)
    assert value == pytest.approx(dual_objective(data, fit.dual), rel=1e-7)


def test_empty_estimates():
    gain, data = random_system(3)
    top = lambda_max(gain, data, "tf")
    assert len(solve_tf(gain, data, 0.99 * top).active) == 1
    for fit in (
        solve_tf(gain, data, 1.001 * top),
        solve_tf(gain, 0 * data, 1.0),
        solve_tf(0 * gain, data, 1.0),
    ):
        assert (fit.converged, fit.coef.shape, fit.coef.any()) == (True, (12, 5), False)
        assert fit.coefficients[0][0].shape == (0, 33, 2)


def test_missing_the_tolerance_warns():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = solve_tf(*random_system(4), 0.1, l1_ratio=0.9, max_iter=3)
    assert (fit.converged, fit.n_iter) == (False, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wsize": 10}, "multiple of 4"),
        ({"wsize": 12, "tstep": 3}, "tstep must be even"),
        ({"wsize": 4, "tstep": 4}, "at most half"),
        ({"wsize": [8, 16]}, "one entry a dictionary"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"lengths": [2, 2]}, "lengths sum to 4"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        solve_tf(*random_system(0), 1.0, **options)
