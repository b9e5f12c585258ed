"""l21 and l1, against MNE and known sources."""

import mne
import numpy as np
import pytest
from mne.inverse_sparse import mixed_norm
from numpy.testing import assert_allclose, assert_array_equal
from recordings import SOURCES, WINDOW, assert_same, normal_gain, record, with_wall

import mne_mixednorm as mxn
from mne_mixednorm.methods.alpha_rules import sure
from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window


def support(solution):
    return np.flatnonzero(np.any([stc.data for stc in solution.expand()], axis=(0, 2)))


@pytest.mark.parametrize("loose", [0, 0.2])
def test_weights_and_debiasing_are_mnes(clean, loose):
    evokeds, forward, noise_cov = clean
    evoked = (
        mne.combine_evoked(evokeds, [1, 1])
        .crop(**WINDOW)
        .set_eeg_reference(projection=True)
    )
    options = {"loose": loose, "weights": np.linspace(1, 2, 324), "tol": 1e-13}
    theirs, left = mixed_norm(
        evoked, forward, noise_cov, 25, return_residual=True, **options
    )
    solution = mxn.localize_l21(evoked, with_wall(forward), noise_cov, 25, **options)
    ours, residuals = solution[0], (solution.residuals[0], left)
    # MNE's debiasing is iterative; ours is exact, so it must fit at least as well.
    misfits = [np.linalg.norm(mne.whiten_evoked(r, noise_cov).data) for r in residuals]
    assert misfits[0] <= misfits[1] * (1 + 1e-7)
    assert_array_equal(np.concatenate(ours.vertices), np.concatenate(theirs.vertices))
    assert_allclose(ours.data, theirs.data, atol=1e-2 * np.abs(theirs.data).max())


@pytest.mark.parametrize("localize", [mxn.localize_l21, mxn.localize_l1])
def test_every_solver_and_the_path_agree(clean, localize):
    options = {**WINDOW, "tol": 1e-9, "l2_ratio": 0.01}
    expected = localize(*clean, 50, **options)
    for solver in ("cd", "fista"):
        assert_same(
            localize(*clean, 50, solver=solver, **options), expected, tolerance=2e-3
        )
    name = localize.__name__.removeprefix("localize_")
    path = mxn.localize_path(*clean, [50, 100, 70], method=name, **options)
    assert [solution.regularization for solution in path] == [50, 100, 70]
    assert not len(support(path[1]))
    assert_same(path[0], expected, tolerance=2e-3)


def test_screening_is_recorded(clean):
    solution = mxn.localize_l21(*clean, 50, screening="sphere", **WINDOW)
    assert (
        solution.n_discarded[0]
        < solution.n_discarded[-1]
        <= 324 - len(support(solution))
    )


@pytest.mark.parametrize("rule", ["auto", "discrepancy", "sure"])
def test_rules_and_reweighting_find_the_two_dipoles(clean, rule):
    solution = mxn.localize_l21(*clean, rule, n_reweight=5, loose=0, **WINDOW)
    assert_array_equal(support(solution), SOURCES)


def test_reweighting_prunes_and_the_ridge_spreads(clean):
    plain, pruned, spread = (
        len(support(mxn.localize_l21(*clean, 3, **WINDOW, **options)))
        for options in ({}, {"n_reweight": 3}, {"l2_ratio": 1.0})
    )
    assert pruned < plain < spread
    with pytest.raises(ValueError, match="use one"):
        mxn.localize_l21(*clean, n_reweight=1, l2_ratio=1)


def test_auto_is_empty_on_most_noise(meeg):
    fields, empty = normal_gain(meeg.forward)[:, SOURCES], 0
    for seed in range(10):
        evokeds, noise_cov = record(meeg.info, fields, strength=0, seed=seed)
        with pytest.warns(RuntimeWarning) as caught:  # noqa: PT031
            mxn.localize_l21(evokeds, meeg.forward, noise_cov, **WINDOW)
            mne.utils.warn("so that there is one")
        empty += "empty" in str(caught[0].message)
    assert empty >= 9


def test_sure_is_the_risk_of_a_linear_shrinkage(clean):
    problem = prepare(clean[0], Models(*clean[1:]), Window(), Priors())

    def shrink(data):
        return lambda alpha: (1 - alpha / 100) * data

    selection = sure(
        shrink(problem.data),
        shrink,
        problem.data,
        problem.draw_noise(np.random.default_rng(0)),
        problem.noise_energy,
    )
    kept = 1 - selection.tried / 100
    ratio = np.sum(problem.data**2) / problem.noise_energy
    assert_allclose(selection.scores, (1 - kept) ** 2 * ratio + 2 * kept - 1, atol=0.06)
    assert selection.chosen == pytest.approx(100 / ratio, rel=0.15)


@pytest.mark.parametrize("loose", [0, 0.2])
def test_dipoles_are_mnes(clean, loose):
    evokeds, forward, noise_cov = clean
    evoked = (
        mne.combine_evoked(evokeds, [1, 1])
        .crop(**WINDOW)
        .set_eeg_reference(projection=True)
    )
    options = {"loose": loose, "debias": False, "tol": 1e-13}
    theirs = mixed_norm(
        evoked, forward, noise_cov, 40, return_as_dipoles=True, **options
    )
    theirs.sort(key=lambda dipole: -np.linalg.norm(dipole.amplitude))
    solution = mxn.localize_l21({"both": evoked}, forward, noise_cov, 40, **options)
    solution[0].crop(0.02, 0.03)
    ours = solution.to_dipoles()["both"]
    for first, second in zip(ours, theirs, strict=True):
        assert_allclose(first.times, second.times, atol=1e-9)
        assert_allclose(first.pos, second.pos)
        assert_allclose(first.ori, second.ori, atol=1e-4)
        assert_allclose(first.amplitude, second.amplitude, rtol=1e-3)
    total, left = (
        np.sum(mne.whiten_evoked(e, noise_cov).data ** 2, 0)
        for e in (evoked, solution.residuals[0])
    )
    assert_allclose(
        sum(dipole.gof for dipole in ours), 100 * (1 - left / total), rtol=1e-6
    )


def test_a_copy_is_a_solution_of_its_own(clean):
    solution = mxn.localize_l21(*clean, 50, **WINDOW)
    copy, name = solution.copy(), solution.names[1]
    copy[0].data *= 2
    copy[name] = 3 * solution[name]
    assert (copy.names, copy.gap) == (solution.names, solution.gap)
    for ours, original, factor in zip(copy, solution, (2, 3), strict=True):
        assert_allclose(ours.data, factor * original.data)
