"""The tensor method on simulated spikes."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import normal_gain
from scipy import signal

import mne_mixednorm as mxn
from mne_mixednorm.methods.cpd.decomposition import degeneracy
from mne_mixednorm.methods.cpd.n_components import count_components
from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window
from mne_mixednorm.observation.recording import read_spikes
from mne_mixednorm.observation.responses import Spikes
from mne_mixednorm.solvers.cpd.factors import Factors, decompose


@pytest.fixture(scope="module")
def spikes(fine):
    patches = mxn.simulation.random_patches(fine.forward, [30, 30], rng=1)
    return mxn.simulation.simulate_spikes(fine.info, fine.forward, patches, n_spikes=30)


@pytest.fixture(scope="module")
def small(eeg):
    patches = mxn.simulation.random_patches(eeg.forward, [6, 6], rng=0)
    truth = mxn.simulation.simulate_spikes(
        eeg.info, eeg.forward, patches, n_spikes=12, snr=3
    )
    return truth.epochs, eeg.forward, truth.noise_cov


def millimetres(truth, solution, src):
    regions = [mxn.active_region(stc, src) for stc in solution]
    return 1e3 * mxn.dipole_localization_error(truth.labels, regions, src)


def test_the_automatic_alpha_allows_for_wrong_sensor_gains(spikes, fine, rng):
    wrong = fine.forward.copy()
    wrong["sol"]["data"] *= rng.normal(1, 0.1, (wrong["nchan"], 1))
    inputs = spikes.epochs, wrong, spikes.noise_cov
    inferred = mxn.localize_cpd(*inputs, tmin=0, tmax=0.2)
    plain = mxn.localize_cpd(*inputs, max(inferred.regularization), tmin=0, tmax=0.2)
    errors = [millimetres(spikes, x, fine.forward["src"]) for x in (inferred, plain)]
    assert errors[0] < 0.7 * errors[1]


def test_alpha_100_is_empty(small):
    with pytest.warns(RuntimeWarning, match="empty"):
        assert not mxn.localize_cpd(*small, 100, strategy="coupled")[0].data.size


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_noise_free_factors_are_recovered(rank, rng):
    true = [rng.standard_normal((size, rank)) + 1 for size in (15, 20, 8)]
    norms = [np.linalg.norm(factor, axis=0) for factor in true]
    expected = Factors(
        true[0] * norms[1] * norms[2], true[1] / norms[1], true[2] / norms[2]
    )
    tensor = np.einsum("np,tp,rp->ntr", *true)
    found, converged = decompose(tensor, rank, rng)
    assert converged
    for ours, theirs in zip(found, expected.canonical()[0], strict=True):
        assert_allclose(ours, theirs, atol=1e-7)
    assert count_components(tensor, None)[0] == rank


@pytest.mark.parametrize("n_spikes", [5, 40])
@pytest.mark.parametrize("memory", [0, 0.95])
def test_the_count_with_few_spikes_and_slow_background(n_spikes, memory, rng):
    counts = []
    for rank in (0, 1, 2) * 4:
        noise = signal.lfilter(
            [1], [1, -memory], rng.standard_normal((40, 200, n_spikes)), axis=1
        )[:, 100:]
        factors = (
            rng.standard_normal((40, rank)),
            rng.standard_normal((100, rank)),
            rng.normal(1, 0.4, (n_spikes, rank)),
        )
        counts.append(
            count_components(
                np.einsum("np,tp,rp->ntr", *factors) + noise / noise.std(), None
            )[0]
            - rank
        )
    assert max(counts) == 0
    assert counts.count(0) >= 10  # five spikes in slow noise can hide a weak one


@pytest.mark.filterwarnings("ignore:noise_cov comes from too few")
@pytest.mark.parametrize("n_spikes", [5, 12])
def test_a_covariance_of_the_same_baseline_does_not_inflate_the_count(
    eeg, n_spikes, rng
):
    patches = mxn.simulation.random_patches(eeg.forward, [6])
    truth = mxn.simulation.simulate_spikes(
        eeg.info, eeg.forward, patches, n_spikes=n_spikes, snr=1e6
    )
    data = truth.epochs.get_data()
    slow = signal.lfilter([1], [1, -0.98], rng.standard_normal(data.shape))
    data += data.std() * slow / slow.std()
    epochs = mne.EpochsArray(data, truth.epochs.info, tmin=-0.25, baseline=(None, 0))
    noise_cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
    solution = mxn.localize_cpd(epochs, eeg.forward, noise_cov, coding="disk")
    assert len(solution) == 1


def test_degenerate_components_are_named():
    close = np.array([[1.0, 1.0], [0.0, 0.1]])
    close /= np.linalg.norm(close, axis=0)
    apart = np.eye(2)
    assert "cancel" in degeneracy(Factors(close * [1, -1], close, close), 0)
    assert degeneracy(Factors(apart, close, apart), 1e-4) is None
    assert "share a waveform" in degeneracy(Factors(apart, close, apart), 1e-2)


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 1.5),
        ({"strategy": "coupled"}, 1.5),
        ({"coding": "disk"}, 4),
        ({"coding": "smooth"}, 15),
    ],
    ids=str,
)
def test_cpd_separates_and_locates(spikes, fine, options, limit):
    solution = mxn.localize_cpd(
        spikes.epochs, fine.forward, spikes.noise_cov, **options
    )
    assert solution.names == ["component 1", "component 2"]
    assert solution.gap is None
    assert millimetres(spikes, solution, fine.forward["src"]) < limit
    assert_allclose(
        [solution.time_courses.max(axis=1), np.mean(solution.amplitudes**2, axis=1)], 1
    )
    topographies = np.hstack([evoked.data for evoked in solution.topographies])
    average = topographies * solution.amplitudes.mean(axis=1) @ solution.time_courses
    assert np.linalg.norm(average - spikes.evokeds[0].data) < 0.25 * np.linalg.norm(
        average
    )


@pytest.mark.parametrize("loose", [0, 1])
def test_the_coupled_objective_never_rises(small, loose, monkeypatch):
    seen, misfit = [], Factors.misfit

    def watched(factors, tensor, *rest):
        value = misfit(factors, tensor, *rest)
        model = np.einsum("np,tp,rp->ntr", *factors)
        assert value == pytest.approx(np.sum((tensor - model) ** 2) / 2)
        seen.append([np.linalg.norm(factor, axis=0) for factor in factors[1:]])
        return value

    monkeypatch.setattr(Factors, "misfit", watched)
    values = mxn.localize_cpd(*small, 1, strategy="coupled", loose=loose).objective
    assert len(values) > 3
    assert np.all(np.diff(values) <= 1e-12 * values[0])
    assert_allclose(seen, 1)


def test_palm_reaches_the_same_estimates(small):
    fast, slow = (
        mxn.localize_cpd(*small, 1, solver=solver) for solver in ("auto", "palm")
    )
    assert_allclose(
        slow.expand()[0].data, fast.expand()[0].data, atol=0.01 * fast[0].data.max()
    )
    fast, slow = (
        mxn.localize_cpd(*small, 1, strategy="coupled", solver=s)
        for s in ("auto", "palm")
    )
    assert slow.objective[-1] == pytest.approx(fast.objective[-1], rel=1e-4)


def test_epochs_and_evokeds_give_the_same(small):
    epochs, *models = small
    from_list = mxn.localize_cpd(list(epochs.iter_evoked(copy=True)), *models)
    assert_allclose(from_list[0].data, mxn.localize_cpd(*small)[0].data)
    assert (
        prepare(
            Spikes(read_spikes(small[0])), Models(*small[1:]), Window(), Priors()
        ).lengths
        == [200] * 12
    )


def test_cpd_refuses_what_it_cannot_do(small):
    epochs, *models = small
    for one in (epochs[0], epochs.average()):
        with pytest.raises(ValueError, match=r"two spikes, got 1.*localize_patches"):
            mxn.localize_cpd(one, *models)
    with pytest.raises(
        ValueError, match="n_components=13 is more than the data can carry: 12"
    ):
        mxn.localize_cpd(*small, n_components=13)
    with pytest.raises(ValueError, match="takes no other strategy"):
        mxn.localize_cpd(*small, strategy="coupled", coding="disk")


@pytest.mark.parametrize("n_components", ["auto", 2])
def test_cpd_of_noise_is_empty_with_one_warning(small, n_components, rng):
    epochs, forward, noise_cov = small
    noise = np.linalg.cholesky(noise_cov.data) @ rng.standard_normal((12, 32, 200))
    with pytest.warns(RuntimeWarning, match="empty") as caught:
        solution = mxn.localize_cpd(
            mne.EpochsArray(noise, epochs.info, tmin=-0.25),
            forward,
            noise_cov,
            n_components=n_components,
        )
    assert (len(caught), len(solution), solution.spike_estimate(3).data.shape) == (
        1,
        0,
        (0, 200),
    )
    assert "none" in repr(solution)


def test_components_are_coded_by_patches(fine):
    patches = mxn.simulation.random_patches(fine.forward, [15, 15], rng=1)
    truth = mxn.simulation.simulate_spikes(
        fine.info, fine.forward, patches, n_spikes=20
    )
    solution = mxn.localize_cpd(
        truth.epochs, fine.forward, truth.noise_cov, coding="patches"
    )
    labels = mxn.label_conditions(solution, fine.forward["src"])
    assert len(labels) == 2
    assert (
        mxn.dipole_localization_error(truth.labels, labels, fine.forward["src"]) < 0.005
    )


# --- Spikes as they are marked ---

TIMES = np.arange(-40, 40) / 200
FOCI = (40, 230)


def waveform(delay, width=0.012):
    times = TIMES - delay
    return np.exp(-0.5 * (times / width) ** 2) - 0.4 * np.exp(
        -0.5 * ((times - 0.04) / 0.02) ** 2
    )


def marked(eeg, amplitudes, delays, widths=(0.012, 0.012), noise=0.2):
    """Return spikes of two dipoles with amplitudes (2, n_spikes), and their models."""
    fields = normal_gain(eeg.forward)[:, FOCI]
    fields /= fields.std(axis=0)
    waves = [[waveform(delay, width) for delay in delays] for width in widths]
    data = np.einsum("np,pr,prt->rnt", fields, amplitudes, waves)
    data += noise * np.random.default_rng(1).standard_normal(data.shape)
    info = mne.create_info(eeg.info.ch_names, 200.0, "eeg")
    info.set_montage(eeg.info.get_montage())
    epochs = mne.EpochsArray(1e-5 * data, info, tmin=TIMES[0])
    epochs.set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(epochs.info, std={"eeg": 1e-5 * np.min(noise)})
    return epochs, eeg.forward, cov


def localize_marked(inputs, **options):
    return mxn.localize_cpd(*inputs, tmin=-0.06, tmax=0.1, **options)


@pytest.fixture(scope="module")
def two_foci(eeg):
    rng = np.random.default_rng(0)
    focus = rng.permutation(np.repeat([0, 1], [14, 6]))
    delays = 0.008 * rng.standard_normal(20)
    inputs = marked(eeg, np.eye(2)[:, focus] * rng.uniform(0.7, 1.3, 20), delays)
    return inputs, localize_marked(inputs), focus, delays - delays.mean()


def test_foci_with_one_waveform_are_told_apart(two_foci, eeg):
    _, solution, focus, _ = two_foci
    assert_array_equal(solution.assignments, focus)
    assert_array_equal(solution.amplitudes > 0, np.eye(2)[:, focus])
    peaks = [np.abs(stc.data).max(axis=1).argmax() for stc in solution.expand()]
    assert tuple(peaks) == FOCI


def test_shifts_are_the_delays_to_a_fraction_of_a_sample(two_foci):
    _, solution, _, delays = two_foci
    assert_allclose(solution.shifts, delays, atol=0.001)


def test_each_spike_is_fitted_at_its_recorded_times(two_foci):
    (epochs, *_), solution, _, delays = two_foci
    latest = delays.argmax()
    stc = solution.spike_estimate(latest)
    assert stc.get_peak()[1] == pytest.approx(delays[latest], abs=0.004)
    residual = solution.residuals[latest]
    assert_allclose(residual.times, epochs.copy().crop(-0.06, 0.1).times)
    assert residual.data.std() == pytest.approx(0.2e-5, rel=0.1)


def test_shifts_and_assignments_are_stored(two_foci, tmp_path):
    _, solution, focus, _ = two_foci
    solution.save(tmp_path / "spikes-solution.h5")
    stored = mxn.read_solution(tmp_path / "spikes-solution.h5")
    assert_array_equal(stored.shifts, solution.shifts)
    stored.reverse()
    assert_array_equal(stored.assignments, 1 - focus)


@pytest.mark.parametrize("max_shift", [0, 0.004])
def test_no_spike_moves_further_than_max_shift(two_foci, max_shift):
    solution = localize_marked(two_foci[0], max_shift=max_shift, coding="disk")
    assert np.abs(solution.shifts).max() == pytest.approx(max_shift)


@pytest.mark.parametrize(
    ("max_shift", "message"),
    [(-0.01, "max_shift"), ("much", "max_shift"), (20, "seconds")],
)
def test_a_bad_max_shift_is_refused(two_foci, max_shift, message):
    with pytest.raises((ValueError, TypeError), match=message):
        localize_marked(two_foci[0], max_shift=max_shift)


@pytest.mark.parametrize("jitter", [0, 0.006])
def test_foci_that_fire_together_keep_all_their_amplitudes(eeg, jitter, rng):
    amplitudes = rng.uniform(0.4, 1.6, (2, 20))
    delays = jitter * rng.standard_normal(20)
    inputs = marked(eeg, amplitudes, delays, widths=(0.007, 0.025))
    solution = localize_marked(inputs, coding="disk")
    assert len(solution) == 2
    assert np.std(solution.shifts - delays) <= jitter / 6
    correlations = np.corrcoef(solution.amplitudes, amplitudes)[:2, 2:]
    assert correlations.max(axis=0).min() > 0.97


def test_foci_that_cannot_be_told_apart_are_not_blamed_on_the_count(eeg, rng):
    inputs = marked(eeg, rng.normal(1, 0.3, (2, 20)), np.zeros(20), noise=0.1)
    with pytest.warns(RuntimeWarning, match="degenerate.*mixture.*localize_patches"):
        localize_marked(inputs, coding="disk")


def test_a_spike_may_hold_both_foci(eeg):
    amplitudes = np.repeat([[1.0, 0, 1], [0, 1, 1]], [9, 7, 4], axis=1)
    solution = localize_marked(marked(eeg, amplitudes, np.zeros(20)), coding="disk")
    assert_array_equal(solution.amplitudes > 0, amplitudes)


def test_a_noisy_spike_is_no_component(eeg):
    noise = np.r_[2.0, np.full(11, 0.2)][:, None, None]
    amplitudes = np.repeat([[1.0], [0.0]], 12, axis=1)
    epochs, forward, _ = marked(eeg, amplitudes, np.zeros(12), noise=noise)
    cov = mne.make_ad_hoc_cov(epochs.info, std={"eeg": 0.4e-5})
    assert len(localize_marked((epochs, forward, cov), coding="disk")) == 1
