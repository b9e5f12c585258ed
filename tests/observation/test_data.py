"""Conditions, noise and sizes as users bring them, for every method."""

import tracemalloc

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recordings import (
    AUTOMATIC,
    METHODS,
    SOURCES,
    SPARSE,
    WINDOW,
    assert_same,
    finds,
    normal_gain,
    record,
    run,
    strongest,
)
from scipy import signal

import mne_mixednorm as mxn


def test_a_noisy_condition_takes_no_source_from_a_clean_one(method, meeg):
    fields = normal_gain(meeg.forward)[:, SOURCES]
    (good, _), noise_cov = record(meeg.info, fields, (200, 2))
    (_, noise), _ = record(meeg.info, fields, (200, 2.5), strength=0)
    noise.nave = 2.5
    solution = AUTOMATIC[method]([good, noise], meeg.forward, noise_cov, **WINDOW)
    assert solution.scores[0].data.argmax() == SOURCES[0] or finds(
        solution, meeg.forward, SOURCES[:1]
    )
    assert mxn.condition_map(solution, meeg.forward["src"]).data[SOURCES[0], 0] == 1


@pytest.mark.parametrize(
    ("factor", "cause"),
    [(25, "describes the average"), (0.04, "nave is too low")],
)
def test_a_wrong_noise_level_is_measured_and_reported(method, clean, factor, cause):
    evokeds, forward, noise_cov = clean
    # Part of an excess would be put down to overfitting, if there were few samples.
    noise_cov["nfree"] = 10**6
    expected = AUTOMATIC[method](*clean, **WINDOW)
    noise_cov["data"] /= factor
    with pytest.warns(RuntimeWarning, match=cause):
        solution = AUTOMATIC[method](evokeds, forward, noise_cov, **WINDOW)
    assert_same(solution, expected, tolerance=0.01)


@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize("decimate", [1, 4])
def test_filtered_meg(name, meeg, decimate):
    forward = mne.pick_types_forward(meeg.forward, meg=True, eeg=False)
    lowpass = signal.butter(4, 30, fs=400, output="sos")
    for strength in (25, 0):
        evokeds, noise_cov = record(
            meeg.info,
            normal_gain(meeg.forward)[:, SOURCES],
            strength=strength,
            sfreq=400.0,
        )
        for evoked in evokeds:
            evoked.data = signal.sosfiltfilt(lowpass, evoked.data, padtype="even")
            evoked.pick("meg").apply_baseline((None, 0)).decimate(
                decimate, verbose="error"
            )
        noise_cov["data"] *= 0.14  # what the filter leaves
        inputs = evokeds, forward, noise_cov
        if strength:
            assert finds(AUTOMATIC[name](*inputs, **WINDOW), forward, SOURCES)
        elif name == "gibbs":
            assert AUTOMATIC[name](*inputs, **WINDOW).probability.data.max() < 0.3
        else:
            with pytest.warns(RuntimeWarning, match="stands out from the noise"):
                solution = AUTOMATIC[name](*inputs, **WINDOW)
            assert not any(stc.data.size for stc in solution)


def test_each_condition_keeps_its_times(method, clean):
    evokeds, *models = clean
    evokeds = [
        evokeds[0].crop(0.01, 0.04).shift_time(0.0123),
        evokeds[1].crop(0.03, 0.03),
    ]
    if method == "cpd":
        with pytest.raises(ValueError, match=r"same length.* 1 to 4 samples"):
            METHODS[method](evokeds, *models)
        return
    solution = METHODS[method](evokeds, *models)
    for evoked, stc, residual in zip(
        evokeds, solution, solution.residuals, strict=True
    ):
        assert_allclose([stc.times, residual.times], [evoked.times] * 2)
        assert residual.nave == evoked.nave


@pytest.mark.filterwarnings("ignore:.* are degenerate")
def test_names_are_unique_and_whole(method, clean):
    evokeds, *models = clean
    comments = ["", "a", "a", "a (2)", "x" * 400, None]
    evokeds = [evokeds[0].copy() for _ in comments]
    for number, (evoked, comment) in enumerate(zip(evokeds, comments, strict=True)):
        evoked.comment, evoked.data = comment, np.roll(evoked.data, number, axis=1)
    solution = run(method, evokeds, *models)
    expected = ["condition 1", "a", "a (3)", "a (2)", "x" * 400, "condition 6"]
    assert [residual.comment for residual in solution.residuals] == expected
    assert method == "cpd" or solution.names == expected
    assert len(repr(solution)) < 250


def test_wrong_arguments_are_named(method, clean):
    evokeds, forward, noise_cov = clean
    raw = mne.io.RawArray(evokeds[0].data, evokeds[0].info)
    cases = [
        ((raw, forward, noise_cov), "evokeds must be .* got RawArray"),
        (([], forward, noise_cov), "evokeds must hold at least one"),
        (("a-ave.fif", forward, noise_cov), "evokeds must be .* got str"),
        (
            ([evokeds[0], raw], forward, noise_cov),
            r"evokeds\[1\] must be an Evoked or Epochs, got RawArray",
        ),
        ((evokeds, noise_cov, forward), "forward must be a Forward, got Covariance"),
        ((forward, evokeds, noise_cov), "evokeds must be .* got Forward"),
    ]
    for arguments, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            run(method, *arguments)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_names_the_channel_and_the_condition(method, clean, value):
    evokeds, *models = clean
    evokeds[1].data[evokeds[1].ch_names.index("Cz"), -4] = value
    with pytest.raises(ValueError, match="Channel 'Cz' of condition 'b'"):
        run(method, evokeds, *models)


@pytest.mark.parametrize("table", [METHODS, AUTOMATIC], ids=["given", "automatic"])
def test_zero_data_give_zero_and_one_warning(method, clean, table):
    evokeds, *models = clean
    for evoked in evokeds:
        evoked.data[:] = 0
    with pytest.warns(RuntimeWarning, match="all zero") as caught:
        solution = table[method](evokeds, *models, **WINDOW)
    assert len([w for w in caught if "chains disagree" not in str(w.message)]) == 1
    assert not any(stc.data.any() for stc in solution)


def test_single_precision_gain(method, clean):
    evokeds, forward, noise_cov = clean
    double = forward.copy()
    double["sol"]["data"] = forward["sol"]["data"].astype(np.float64)
    assert forward["sol"]["data"].dtype.itemsize == 4
    assert_same(run(method, *clean), run(method, evokeds, double, noise_cov))


@pytest.mark.parametrize("name", ["l21", "l1"])
def test_alpha_99_gives_one_source(name, clean):
    assert len(run(name, *clean, alpha=99)[0].data) == 1


@pytest.mark.parametrize("name", ["l21", "l1", "tv_l1", "cpd"])
def test_extreme_alphas(name, clean):
    with pytest.warns(RuntimeWarning, match="alpha=100 is too large") as caught:
        empty = run(name, *clean, alpha=100)
    assert (len(caught), empty[0].data.shape, empty.explained_variance) == (
        1,
        (0, 4),
        pytest.approx(0),
    )
    weak = run(name, *clean, alpha=0.4, tol=1e-6)
    assert weak.converged
    assert weak.explained_variance > run(name, *clean).explained_variance
    assert strongest(weak) in SOURCES
    for alpha in (0, 101, "gcv"):
        with pytest.raises(ValueError, match="alpha must be"):
            run(name, *clean, alpha=alpha)


@pytest.mark.parametrize(
    "window", [(1, 2), (10, 40), (0.01, 5), (0.04, 0.01), (-3, None)]
)
def test_a_window_outside_the_data_is_refused(method, clean, window):
    with pytest.raises(ValueError, match="tmin"):
        run(method, *clean, tmin=window[0], tmax=window[1])


def test_too_much_data_is_refused_before_allocating(method, clean, monkeypatch):
    evokeds, *models = clean
    long = mne.EvokedArray(
        np.broadcast_to(0.0, (evokeds[0].info["nchan"], 10**6)), evokeds[0].info
    )
    tracemalloc.start()
    with pytest.raises(
        ValueError, match=r"about [\d.]+ GB .* tmin and tmax.*MNE_MIXEDNORM_MEMORY_GB"
    ):
        METHODS[method]([long, long], *models)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
    monkeypatch.setenv("MNE_MIXEDNORM_MEMORY_GB", "1e-6")
    with pytest.raises(ValueError, match="the limit is 1e-06 GB"):
        run(method, *clean)


@pytest.mark.parametrize("name", ["l21", "tv_l1"])
def test_background_that_a_diagonal_covariance_leaves_is_no_source(name, meeg):
    truth = mxn.simulation.simulate_responses(
        meeg.info,
        meeg.forward,
        {"a": mne.Label([3], hemi="lh")},
        noise="cortical",
        snr=1e-6,
    )
    noise_cov = truth.noise_cov.copy().as_diag()
    with pytest.warns(RuntimeWarning, match="stands out from the noise"):
        AUTOMATIC[name](truth.evokeds, meeg.forward, noise_cov, tmin=0.0, tmax=0.02)
