"""The noise model against noise whose covariance is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

from mne_mixednorm.noise.estimation import (
    Baseline,
    NoSamples,
    StatedNoise,
    Trials,
    estimate_noise,
)
from mne_mixednorm.noise.model import (
    ConditionNoise,
    GainSubset,
    autocovariance,
    detect,
    response_subspace,
)

N = 120
STATED = StatedNoise(1.0, 0.0, np.ones(N, dtype=bool))


@pytest.fixture(scope="module")
def gain_subset():
    fields = np.random.default_rng(1).standard_normal((200, 3, N))
    return GainSubset(fields / np.sqrt(np.arange(1, N + 1)))


def one_over_f(rng, shape):
    spectrum = np.fft.rfft(rng.standard_normal((*shape[:-1], 1024)))
    return np.fft.irfft(spectrum / np.sqrt(np.arange(1, 514)))[..., : shape[-1]]


def test_autocovariance_and_draws_are_those_of_an_ar_process(rng):
    rows = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((3000, 160)))[:, 60:]
    quiet = np.abs(np.arange(100) - 50) > 5
    rows[:, ~quiet] = 100
    lags = autocovariance(rows, 12, quiet) / len(rows)
    assert_allclose(lags, 0.8 ** np.arange(12), atol=0.02)
    noise = ConditionNoise(12, lags)
    assert_allclose(np.cov(noise.draw(20000, rng).T), noise.covariance(12), atol=0.05)


@pytest.mark.parametrize("start", [30, 130])
@pytest.mark.parametrize("size", [0, 30])
def test_drift_that_a_corrected_baseline_hides_is_found(gain_subset, start, size, rng):
    noise = one_over_f(rng, (12, N, 200))
    noise -= noise[..., :30].mean(axis=2, keepdims=True)
    windows, spectra = noise[..., start : start + 40], []
    response = size * noise.std() * np.outer(gain_subset.bases[7, 2], np.hanning(40))
    for epoch, window in zip(noise, windows, strict=True):
        source = Baseline(epoch[np.newaxis, :, :30], start + 25)
        measured, [diagnostics] = estimate_noise(
            [window + response], [source], gain_subset, STATED
        )
        scale = np.sum(measured.whiten(np.eye(N)) ** 2) / N  # of whitening in space
        spectra.append(measured.conditions[0].eigenvalues / scale)
        assert diagnostics.detection.found == bool(size)
    expected = np.linalg.eigvalsh(np.cov(np.vstack(windows).T))
    assert expected.mean() > 1.7 * noise[..., :30].var()
    assert np.mean(spectra) == pytest.approx(expected.mean(), rel=0.2)
    assert np.mean(spectra, axis=0)[0] == pytest.approx(expected[-1], rel=0.3)


def test_the_background_leaves_out_a_fast_residual(gain_subset, rng):
    epoch = one_over_f(rng, (N, 200))
    epoch -= epoch[:, :60].mean(axis=1, keepdims=True)
    noise = epoch[:, 160:190]
    # A burst in so many directions that no dipole explains it.
    burst = 2 * noise.std() * np.outer(rng.standard_normal(N), np.sin(np.arange(30)))
    source = Baseline(epoch[np.newaxis, :, :60], 160)
    variograms = []
    for window in (noise, noise + burst):
        _, [diagnostics] = estimate_noise([window], [source], gain_subset, STATED)
        lags = diagnostics.background.autocovariance
        variograms.append(lags[0] - lags[1:6])
    assert np.all(variograms[1] < 1.5 * variograms[0])


@pytest.mark.parametrize("n_contrasts", [1, 40])
def test_background_that_whitening_has_left_is_found(gain_subset, n_contrasts, rng):
    brain = gain_subset.eigenvectors * np.sqrt(0.05 + gain_subset.eigenvalues)
    samples = brain @ rng.standard_normal((n_contrasts + 1, N, 30))
    source = Trials(samples[1:], slice(0, 30))
    noise, [diagnostics] = estimate_noise([samples[0]], [source], gain_subset, STATED)
    left = np.linalg.svd(noise.whiten(brain), compute_uv=False) ** 2
    assert np.ptp(gain_subset.eigenvalues) > 15
    assert left.max() / np.median(left) < 1.6
    assert noise.energy == pytest.approx(30 * np.sum(brain**2), rel=0.25)
    assert not diagnostics.detection.found


def test_fewer_samples_leave_the_model_less_sure(gain_subset, rng):
    def dof(size):
        samples = one_over_f(rng, (1, N, size))
        source = Baseline(samples * np.linspace(0.3, 3, N)[:, None], size)
        return (
            estimate_noise([samples[0, :, :1]], [source], gain_subset, STATED)[0]
            .conditions[0]
            .dof
        )

    assert dof(12) < 0.8 * dof(1000)


def test_a_trusted_covariance_sets_the_level(gain_subset, rng):
    window = 3 * rng.standard_normal((N, 50))
    trusted, measured = (
        estimate_noise([window], [NoSamples(0.5, trust)], gain_subset, STATED)[0].energy
        for trust in (True, False)
    )
    assert (trusted, measured) == (50 * N, pytest.approx(9 * 50 * N, rel=0.05))


@given(st.integers(0, 2**16))
def test_one_sample_and_one_dipole_is_a_chi_squared_test(seed):
    rng = np.random.default_rng(seed)
    fields, window = rng.standard_normal((1, 3, 9)), rng.standard_normal((9, 1))
    fitted = fields[0].T @ np.linalg.lstsq(fields[0].T, window)[0]
    found = detect(2 * window, ConditionNoise(1, np.array([4.0])), GainSubset(fields))
    assert found.p_value == pytest.approx(stats.chi2.sf(np.sum(fitted**2), 3), rel=1e-3)


def test_a_brief_response_is_not_diluted_and_a_lasting_one_adds_up(gain_subset, rng):
    white = ConditionNoise(2000, np.ones(1), dof=300)
    brief, lasting = rng.standard_normal((2, N, 2000))
    assert not detect(brief, white, gain_subset).found
    brief[:, 700] += 10 * gain_subset.bases[3, 2]
    lasting += 1.5 * gain_subset.bases[3, 2][:, None]
    assert detect(brief, white, gain_subset)[1:] == (700, 701)
    assert detect(brief, white, gain_subset).found
    assert detect(lasting, white, gain_subset).found


def test_responses_that_mask_each_other_are_all_removed(gain_subset, rng):
    fields = gain_subset.bases[[5, 50, 150], 2].T
    noise = rng.standard_normal((N, 1))
    span = response_subspace(
        100 * fields.sum(axis=1, keepdims=True) + noise, gain_subset
    )
    assert_allclose(span @ (span.T @ fields), fields, atol=1e-4)
    assert span.shape[1] == 9
