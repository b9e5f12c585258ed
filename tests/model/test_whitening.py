"""Directions with almost no noise."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recordings import METHODS, at_250_hz, background, bump, finds, normal_gain

import mne_mixednorm as mxn
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.model.model import Model, whiten_model

TIMES = np.arange(-100, 51) / 250
WINDOW = {"tmin": 0.09, "tmax": 0.11}


def mixing_of(fault, info):
    if fault is None:
        return np.eye(info["nchan"])
    if fault == "interpolated":
        identity = mne.EvokedArray(np.eye(info["nchan"]), info)
        identity.info["bads"] = info.ch_names[3::10]
        return identity.interpolate_bads(origin=(0, 0, 0.04)).data
    places, matrix = (
        np.array([ch["loc"][:3] for ch in info["chs"]]),
        np.eye(info["nchan"]),
    )
    for first in (4, 11):
        pair = np.argsort(np.linalg.norm(places - places[first], axis=1))[:2]
        matrix[np.ix_(pair, pair)] = 0.5
    return matrix


def faulty(eeg, fault, source, rng):
    info = at_250_hz(eeg.info)
    matrix = mixing_of(fault, info)
    data, noise_cov = background(
        info, rng, 12, mixing=np.hstack([matrix, 0.003 * np.eye(32)])
    )
    data += rng.uniform(0.7, 1.3, (12, 1, 1)) * (
        matrix @ bump(eeg.forward, source, TIMES, 0.1)
    )
    return mne.EpochsArray(data, info, tmin=TIMES[0]), eeg.forward, noise_cov


@pytest.mark.parametrize("fault", ["interpolated", "bridged"])
def test_mixed_electrodes_leave_sources_in_place(method, eeg, fault, rng):
    for source in (40, 230):
        ours, clean = (
            METHODS[method](*faulty(eeg, own, source, rng), **WINDOW)
            for own in (fault, None)
        )
        assert finds(ours, eeg.forward, [source, *np.flatnonzero(top_half(clean))])


def top_half(solution):
    strengths = np.linalg.norm(solution.expand()[0].data, axis=1)
    return strengths > strengths.max() / 2


def test_interpolated_electrodes_are_all_but_ignored(eeg, rng):
    epochs, *models = faulty(eeg, "interpolated", 40, rng)
    weights = np.linalg.norm(
        whiten_model(
            Model(models[0]), {"a": epochs.info}, models[1], Priors()
        ).whitener,
        axis=0,
    )
    assert weights[3::10].max() < 0.2 * np.median(weights)


def test_a_clean_covariance_keeps_mnes_whitener(sample):
    evokeds, forward, noise_cov, _ = sample
    ours = whiten_model(Model(forward), {"a": evokeds[0].info}, noise_cov, Priors(0))
    info = evokeds[0].copy().pick(ours.channels.names).info
    theirs = mne.cov.compute_whitener(noise_cov, info, pca=True)[0]
    assert_allclose(
        np.linalg.svd(theirs @ np.linalg.pinv(ours.whitener, 1e-15))[1], 1, atol=1e-3
    )


def test_a_covariance_of_too_few_samples_is_warned_of(eeg, rng):
    info = at_250_hz(eeg.info)
    data = background(info, rng, slope=3)[0][0] + bump(eeg.forward, 40, TIMES, 0.1)
    evoked = mne.EvokedArray(data, info, TIMES[0]).apply_baseline()
    noise_cov = mne.Covariance(np.cov(data[:, :100]), info.ch_names, [], [], 99)
    with pytest.warns(RuntimeWarning, match="too few independent samples"):
        mxn.localize_l21(evoked, eeg.forward, noise_cov, 50, **WINDOW)


@pytest.mark.parametrize("localize", [mxn.localize_l2, mxn.localize_l212])
def test_activity_outside_a_restricted_forward_does_not_inflate_currents(
    fine, localize, rng
):
    info, positions = at_250_hz(fine.info), fine.forward["source_rr"]
    near = np.flatnonzero(
        np.linalg.norm(positions[:2562] - positions[40], axis=1) < 0.02
    )
    region = mne.forward.restrict_forward_to_label(
        fine.forward, mne.Label(near, hemi="lh")
    )
    noise, noise_cov = background(info, rng, slope=0)
    data = noise[0] + sum(
        bump(fine.forward, source, TIMES, 0.1, 2e-5) for source in (40, 2800)
    )
    with pytest.warns(RuntimeWarning, match="cannot explain condition"):
        solution = localize(
            mne.EvokedArray(data, info, TIMES[0]), region, noise_cov, **WINDOW
        )
    assert solution[0].data.max() < 2e-5 / normal_gain(fine.forward)[:, 40].std()
