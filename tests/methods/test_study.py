"""A forward and a covariance for each condition."""

import cvxpy as cp
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import (
    AUTOMATIC,
    METHODS,
    SOURCES,
    WINDOW,
    assert_same,
    normal_gain,
    record,
    run,
    strongest,
    with_wall,
)

import mne_mixednorm as mxn
from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window

SEVERAL = [
    n
    for n in METHODS
    if n in ("l2", "l212", "l21", "l1", "l211", "gamma_map", "patches")
]


def without(forward, sources):
    kept = np.delete(np.arange(forward["nsource"]), sources)
    vertices = [kept[kept < 162], kept[kept >= 162] - 162]
    stc = mne.SourceEstimate(np.ones(len(kept)), vertices, 0, 1)
    return mne.forward.restrict_forward_to_stc(forward, stc)


@pytest.mark.parametrize("name", SEVERAL)
def test_identical_models_are_one_model(name, clean):
    evokeds, forward, noise_cov = clean
    lists = evokeds, [forward, forward.copy()], {"b": noise_cov, "a": noise_cov.copy()}
    assert_same(*(AUTOMATIC[name](*inputs, **WINDOW) for inputs in (lists, clean)))


@pytest.mark.parametrize("name", SEVERAL)
def test_equivalent_models_agree_with_one_model(name, clean):
    evokeds, forward, noise_cov = clean
    shuffled = noise_cov.copy().pick_channels(noise_cov.ch_names[::-1])
    lists = evokeds, forward, [noise_cov, shuffled]
    ours, theirs = run(name, *lists), run(name, *clean)
    assert_same(ours, theirs, tolerance=tolerance_of(name))
    assert_allclose(
        ours.residuals[1].data, theirs.residuals[1].data, rtol=0.02, atol=1e-7
    )
    assert_same(
        *(AUTOMATIC[name](*x, **WINDOW) for x in (lists, clean)), tolerance=0.03
    )


def tolerance_of(name):
    """Patches use the measured noise, which separate models do not pool."""
    return 0.03 if name == "patches" else None


@pytest.mark.parametrize("name", [name for name in METHODS if name not in SEVERAL])
def test_other_methods_refuse_them_by_name(name, clean):
    evokeds, forward, noise_cov = clean
    with pytest.raises(
        TypeError, match=f"{METHODS[name].func.__name__} takes one forward"
    ):
        run(name, evokeds, [forward] * 2, noise_cov)


@pytest.fixture
def different(clean):
    """MEG in one condition and EEG in the other, each lacking some sources."""
    evokeds, forward, noise_cov = clean
    dropped = [k for k in range(324) if k % 10]
    forwards = [without(forward, [*dropped, 0]), without(forward, [*dropped, 10, 20])]
    return [evokeds[0].pick("meg"), evokeds[1].pick("eeg")], forwards, noise_cov


@pytest.mark.parametrize("name", ["l2", "l212", "l21", "l1"])
def test_different_models_against_cvxpy(name, different):
    dense = name in ("l2", "l212")
    different = different[0], list(map(with_wall, different[1])), different[2]
    solution = run(name, *different, loose=0, **({} if dense else {"debias": False}))
    priors = Priors(0, minimum_norm_depth=dense)
    runs = prepare(different[0], Models(*different[1:]), Window(**WINDOW), priors).runs
    unknowns = [cp.Variable((33, 4)) for _ in runs]
    misfit = (
        sum(
            cp.sum_squares(p.data - p.gain @ x)
            for p, x in zip(runs, unknowns, strict=True)
        )
        / 2
    )
    both, pulls = cp.hstack(unknowns), np.hstack([p.gain.T @ p.data for p in runs])
    sizes = sum(
        np.sqrt(25 / n) * cp.norm(x, axis=1)
        for n, x in zip((20, 30), unknowns, strict=True)
    )
    penalty = {
        "l2": 0.05 * cp.sum_squares(both),
        "l212": 0.05 * cp.sum(cp.square(sizes)),
        "l21": 0.3
        * np.linalg.norm(pulls, axis=1).max()
        * cp.sum(cp.norm(both, axis=1)),
        "l1": 0.3 * np.abs(pulls).max() * cp.sum(cp.abs(both)),
    }[name]
    cp.Problem(cp.Minimize(misfit + penalty)).solve(cp.CLARABEL)
    assert solution.gap < 1e-6
    for stc, part, unknown in zip(solution.expand(), runs, unknowns, strict=True):
        expected = unknown.value * part.sources.scale / np.sqrt(part.conditions[0].nave)
        assert_allclose(stc.data, expected, atol=2e-3 * np.abs(expected).max())
    assert [residual.info["nchan"] for residual in solution.residuals] == [51, 32]
    assert not solution.expand()[0].data[0].any()
    assert not solution.expand()[1].data[1:3].any()


def test_each_condition_has_its_own_filter(different):
    solution = run("l21", *different, debias=False)
    for evoked in different[0]:
        stc = solution.apply(evoked.copy().crop(**WINDOW), condition=evoked.comment)
        assert_allclose(
            stc.data, solution[evoked.comment].data, atol=1e-6 * stc.data.max()
        )


def test_mismatches_name_the_condition(clean, fine):
    evokeds, forward, noise_cov = clean
    moved = forward.copy()
    moved["src"][0]["rr"] += 0.003
    moved["source_rr"][:162] += 0.003
    for forwards, message in [
        ([forward], "no item for condition 'b'"),
        ([forward] * 3, r"3 items for the conditions \['a', 'b'\]"),
        ({"a": forward, "b": forward, "c": forward}, r"names \['c'\]"),
        ([forward, noise_cov], "forward of condition 'b' must be a Forward"),
        ([forward, fine.forward], "condition 'b' do not correspond .* only 324"),
        ([forward, moved], "condition 'b' do not correspond .* 5.2 mm apart"),
        (
            [forward, mne.convert_forward_solution(forward, force_fixed=True)],
            "'b' has fixed",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            run("l21", evokeds, forwards, noise_cov)


@pytest.mark.parametrize("name", [name for name in SEVERAL if name != "l211"])
def test_people_are_matched_through_the_morph(name, twins, eeg):
    (own, twin), common = twins
    evokeds, noise_cov = record(eeg.info, normal_gain(own)[:, SOURCES[::-1]])
    own = with_wall(own)  # nothing shows the twin's
    ours = run(name, evokeds, [twin, own], noise_cov, **common)
    theirs = run(name, evokeds, own, noise_cov)
    for first, second in zip(ours.scores, theirs.scores, strict=True):
        assert first.data.argmax() == second.data.argmax()
    assert ours[0].subject == "fsaverage5"
    if name == "patches":  # each person is solved alone, under another coregistration
        del ours[0]
        theirs = run(name, evokeds[1], own, noise_cov)
    assert_same(ours, theirs, tolerance=2e-3)


def test_the_match_survives_a_restricted_forward(twins, eeg):
    (own, twin), common = twins
    evokeds, noise_cov = record(eeg.info, normal_gain(own)[:, SOURCES])
    left = mne.forward.restrict_forward_to_label(
        twin, mne.Label(np.arange(10242), hemi="lh")
    )
    solution = run("l21", evokeds[:1], [left], noise_cov, **common)
    assert strongest(solution) == SOURCES[0]
    assert_array_equal(solution.expand()[0].vertices[1], np.arange(162))


def test_people_need_a_morphed_source_space(twins, eeg):
    (own, twin), common = twins
    evokeds, noise_cov = record(eeg.info, normal_gain(own)[:, SOURCES])
    with pytest.raises(
        ValueError, match=r"condition 'b' .* subjects .* pass common_src"
    ):
        run("l21", evokeds, [own, twin], noise_cov)
    stranger = own.copy()
    for part in stranger["src"]:
        part["subject_his_id"] = "twin"
    with pytest.raises(
        ValueError, match="condition 'b' do not correspond to common_src"
    ):
        run("l21", evokeds, [own, stranger], noise_cov, **common)


@pytest.mark.filterwarnings("ignore:The estimate is empty")
def test_a_group_shows_a_source_that_its_members_miss(eeg):
    fields = normal_gain(eeg.forward)[:, SOURCES]
    records = [record(eeg.info, fields, strength=3.5, seed=seed) for seed in range(10)]
    evokeds, covariances = [r[0][0] for r in records], [r[1] for r in records]
    alone = [
        mxn.localize_l21(e, eeg.forward, c, **WINDOW)
        for e, c in zip(evokeds, covariances, strict=True)
    ]
    assert sum(solution[0].data.any() for solution in alone) <= 3
    together = mxn.localize_l21(evokeds, eeg.forward, covariances, **WINDOW)
    assert SOURCES[0] in together[0].vertices[0]
