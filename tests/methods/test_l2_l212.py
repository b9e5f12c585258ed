"""l2 and l212, against MNE and closed forms."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recordings import SOURCES, WINDOW, assert_same, normal_gain, record, with_wall
from scipy.spatial import KDTree

import mne_mixednorm as mxn
from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window


@pytest.mark.parametrize(
    ("loose", "pick_ori"), [(0, None), (0.2, "normal"), (0.2, "vector"), (1, None)]
)
def test_l2_equals_apply_inverse(clean, loose, pick_ori):
    evokeds, forward, noise_cov = clean
    solution = mxn.localize_l2(
        evokeds,
        with_wall(forward),
        noise_cov,
        1 / 9,
        loose=loose,
        depth=None,
        pick_ori=pick_ori,
    )
    for evoked, ours in zip(evokeds, solution, strict=True):
        evoked.set_eeg_reference(projection=True)
        inverse = mne.minimum_norm.make_inverse_operator(
            evoked.info, forward, noise_cov, loose, None
        )
        theirs = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "MNE", pick_ori)
        assert type(ours) is type(theirs)
        assert_allclose(ours.data, theirs.data, atol=1e-6 * np.abs(theirs.data).max())


def test_patch_normals_are_mnes(eeg):
    forward = eeg.forward.copy()
    for part in forward["src"]:
        nearest = KDTree(part["rr"][part["vertno"]]).query(part["rr"])[1]
        part["pinfo"] = [
            np.flatnonzero(nearest == index) for index in range(part["nuse"])
        ]
        part["patch_inds"] = np.arange(part["nuse"])
    fixed = mne.convert_forward_solution(forward, force_fixed=True, use_cps=True)
    evoked = mne.EvokedArray(1e-6 * np.eye(32)[:, :1], eeg.info)
    ours = prepare(
        evoked,
        Models(with_wall(forward), mne.make_ad_hoc_cov(eeg.info)),
        Window(),
        Priors(0, minimum_norm_depth=True),
    )
    assert_allclose(ours.sources.axes[:, 0], fixed["source_nn"], atol=1e-7)


def test_special_cases_coincide(clean):
    evokeds, *models = clean
    l2 = mxn.localize_l2(evokeds[0], *models, 0.3, **WINDOW)
    assert_same(
        mxn.localize_l212(evokeds[0], *models, 0.3, **WINDOW), l2, tolerance=1e-9
    )
    options = {**WINDOW, "loose": 0, "tol": 1e-9}
    for norm, named, extra in [
        ((2, 2, 2), mxn.localize_l2, {}),
        ((2, 1, 2), mxn.localize_l212, {}),
        ((2, 2, 1), mxn.localize_l21, {"debias": False}),
        ((1, 1, 1), mxn.localize_l1, {"debias": False}),
    ]:
        assert_same(
            mxn.localize_mixed_norm(*clean, norm=norm, **options),
            named(*clean, **options, **extra),
        )
    fista = mxn.localize_l212(*clean, 3.0, solver="fista", **options)
    assert_same(fista, mxn.localize_l212(*clean, 3.0, **options), tolerance=1e-3)


def test_conditions_compete_in_ampere_metres(clean):
    """The estimate minimises Σ nave·misfit + λ·mean(nave)·(Σ‖X_k‖)², X in A·m."""
    [problem] = prepare(
        clean[0],
        Models(*clean[1:]),
        Window(0.01, 0.04),
        Priors(0, minimum_norm_depth=True),
    ).runs
    solution = mxn.localize_l212(*clean, 0.5, loose=0, tol=1e-12, **WINDOW)
    currents = np.array([stc.data[problem.sources.indices] for stc in solution])
    currents /= problem.sources.scale
    sizes = np.linalg.norm(currents, axis=2, keepdims=True)
    for k, nave in enumerate((20, 30)):
        data = problem.data[:, 4 * k : 4 * k + 4] / np.sqrt(nave)
        correlation = nave * problem.gain.T @ (data - problem.gain @ currents[k])
        on = sizes[k, :, 0] > 0
        expected = 0.5 * 25 * sizes.sum(axis=0)[on] * currents[k, on] / sizes[k, on]
        assert_allclose(correlation[on], expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    "norm", [(2, 2, 2), (2, 1, 2), (1, 1, 2), (1, 2, 2), (2, 2, 1), (1, 2, 1)]
)
def test_discrepancy_leaves_the_baselines_energy(clean, norm):
    evokeds, _, noise_cov = clean
    solution = mxn.localize_mixed_norm(
        *clean, "discrepancy", norm=norm, loose=0, **WINDOW
    )

    def power(parts):
        whitened = [
            mne.whiten_evoked(e.copy().set_eeg_reference(projection=True), noise_cov)
            for e in parts
        ]
        return np.mean([np.mean(e.data**2) for e in whitened])

    baselines = [evoked.copy().crop(None, -0.01) for evoked in evokeds]
    assert power(solution.residuals) == pytest.approx(power(baselines), rel=0.01)
    assert solution.selection.chosen == solution.regularization


def test_a_rule_without_an_optimum_warns(clean):
    with pytest.warns(RuntimeWarning, match="'lcurve' has no optimum"):
        mxn.localize_l2(*clean, "lcurve", loose=0)


def test_gcv_and_the_l_curve_follow_their_definitions(fine):
    evokeds, noise_cov = record(fine.info, normal_gain(fine.forward)[:, SOURCES])
    clean = evokeds, fine.forward, noise_cov
    [problem] = prepare(
        clean[0], Models(*clean[1:]), Window(), Priors(0, minimum_norm_depth=True)
    ).runs
    gain, data, lams = problem.gain, problem.data, np.geomspace(1e-6, 100, 600)
    gram, curves = gain @ gain.T, []
    for lam in lams:
        inverse = np.linalg.inv(gram + lam * np.eye(len(gram)))
        residual = lam * np.linalg.norm(inverse @ data)
        curves.append(
            [
                residual / np.trace(lam * inverse),
                residual,
                np.linalg.norm(gain.T @ inverse @ data),
            ]
        )
    gcv, x, y = np.log(curves).T
    dx, dy = np.gradient(x), np.gradient(y)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    for rule, expected in (
        ("gcv", lams[gcv.argmin()]),
        ("lcurve", lams[curvature.argmax()]),
    ):
        chosen = mxn.localize_l2(*clean, rule, loose=0).regularization
        assert chosen == pytest.approx(expected, rel=0.04)


def test_l212_labels_fingers_better_than_l2(fine):
    # In white noise, 64 electrodes leave both methods near chance.
    errors = []
    for seed in range(3):
        truth = mxn.simulation.simulate_somatotopy(
            fine.info, fine.forward, radius=0.012, noise="cortical", rng=seed
        )
        inputs = truth.evokeds, fine.forward, truth.noise_cov
        solutions = [
            f(*inputs, tmin=0.04, tmax=0.05, loose=0)
            for f in (mxn.localize_l212, mxn.localize_l2)
        ]
        errors.append(
            [mxn.labeling_error(truth.labels, solution) for solution in solutions]
        )
    l212, l2 = np.mean(errors, axis=0)
    assert l212 < l2
