import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import normal_gain
from scipy import signal

from mne_mixednorm.datasets.anatomy import head_model
from mne_mixednorm.model.source_space import components
from mne_mixednorm.results.labels import region_sources
from mne_mixednorm.simulation import make_true_head, simulate_trials


@pytest.fixture(scope="module")
def meg(meeg):
    info = mne.pick_info(meeg.info, mne.pick_types(meeg.info, meg=True))
    return info, meeg.forward, meeg.subjects_dir


@pytest.fixture(scope="module")
def head(meg):
    return make_true_head(*meg)


def relative(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def test_without_errors_the_head_is_the_forward(eeg):
    exact = {"spacing": "ico2", "shift": 0, "turn": 0}
    head = make_true_head(*eeg, conductivity=(0.3, 0.006, 0.3), **exact)
    seen = head.gain.any(axis=0)
    expected = normal_gain(eeg.forward)[:, seen]
    assert seen.mean() > 0.95
    assert relative(head.gain[:, seen], expected - expected.mean(axis=0)) < 1e-4


def test_errors_that_no_movement_undoes(meg):
    def gain(**errors):
        return make_true_head(*meg, spacing="ico2", shift=0, turn=0, **errors).gain

    exact = gain()
    factors = np.sum(gain(gain_error=0.05) * exact, axis=1) / np.sum(exact**2, axis=1)
    assert factors.std() == pytest.approx(0.05, rel=0.3)
    assert relative(gain(gain_error=0.05), factors[:, None] * exact) < 1e-5
    small, large = (relative(gain(sensor_shift=s), exact) for s in (0.001, 0.002))
    assert 0.005 < small < 0.1
    assert large == pytest.approx(2 * small, rel=0.1)

    raised = make_true_head(*meg, spacing="ico2", shift=0, turn=0, source_offset=0.002)
    left = raised.src[0]
    source = np.linalg.norm(exact[:, : left["nuse"]], axis=0).argmax()
    normal = left["nn"][[source]]
    position = left["rr"][[source]] + 0.002 * normal
    point = mne.setup_volume_source_space(pos={"rr": position, "nn": normal})
    bem = head_model(meg[2], (0.3,))
    expected = normal_gain(mne.make_forward_solution(meg[0], "fsaverage", point, bem))
    assert relative(raised.gain[:, [source]], expected) < 1e-4


def test_the_diffuse_response_has_its_size_and_spares_silence(head):
    conditions = {"silent": [], "touch": head.random_patches([0.01])}
    plain, hazy = (
        simulate_trials(head, conditions, snr=1e8, n_trials=2, diffuse=size)
        for size in (0, 0.4)
    )
    assert_array_equal(hazy.evokeds[0].data, plain.evokeds[0].data)
    patch = plain.evokeds[1].data / head._scales[:, None]
    diffuse = hazy.evokeds[1].data / head._scales[:, None] - patch
    peaks = [np.linalg.norm(field, axis=0).max() for field in (diffuse, patch)]
    assert peaks[0] / peaks[1] == pytest.approx(0.4, rel=0.02)
    assert np.linalg.matrix_rank(diffuse, rtol=1e-6) == 3


def test_smooth_fields_have_their_width(head):
    cortex, width = head._cortex, 0.008
    fields = cortex.smooth_fields(20, width, np.random.default_rng(0))
    first, second = fields[cortex.edges.T]
    squared_length = np.mean(np.sum(cortex._edge_vectors(cortex.edges) ** 2, axis=1))
    # White noise under a Gaussian kernel has the correlation exp(−d² / 4σ²).
    expected = 1 - np.exp(-squared_length / (4 * width**2))
    measured = 1 - np.corrcoef(first.ravel(), second.ravel())[0, 1]
    assert measured == pytest.approx(expected, rel=0.2)


def test_a_shift_moves_a_fitted_dipole_as_far(meg):
    info = meg[0]
    heads = [make_true_head(*meg, spacing="ico2", shift=s, turn=0) for s in (0, 0.004)]
    source = np.linalg.norm(heads[0].gain, axis=0).argmax()
    fields = np.stack([head.gain[:, source] for head in heads], axis=1)
    evoked = mne.EvokedArray(1e-8 * fields, heads[0].info)
    sphere = mne.make_sphere_model((0, 0.013, 0.042), None)
    fitted = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(info), sphere)[0].pos
    assert np.linalg.norm(fitted[0] - fitted[1]) == pytest.approx(0.004, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_patches_have_their_area_and_are_no_disks(head, seed):
    cortex, spreads = head._cortex, []
    for irregularity in (0, 1):
        patches = head.random_patches([0.015] * 4, irregularity=irregularity, rng=seed)
        members = [region_sources("", patch, head.src) for patch in patches]
        areas = [cortex.areas[sources].sum() for sources in members]
        assert_allclose(areas, np.pi * 0.015**2, rtol=0.02)
        spreads.append(
            sum(np.isin(cortex.edges, s).sum(axis=1).tolist().count(1) for s in members)
        )
    assert spreads[1] > 1.05 * spreads[0]  # a longer outline around the same area


def test_adjacent_patches_touch_and_do_not_overlap(head):
    patches = head.random_patches([0.01] * 3, adjacent=True)
    sources = region_sources("", patches, head.src)
    assert len(sources) == sum(map(len, patches))
    inside = np.isin(np.arange(head.gain.shape[1]), sources)
    assert components(head._cortex.edges, inside).max() == 0


def test_trials_hold_their_truth_at_the_snr_in_coloured_noise(head):
    (patch,) = head.random_patches([0.01])
    conditions = {"a": [], "a/b": patch}
    truth = simulate_trials(head, conditions, snr=400, n_trials=100)
    assert_array_equal(truth.labels["a/b"].vertices, patch.vertices)
    assert (len(truth.labels["a"]), truth.evokeds[0].nave) == (0, 100)
    field = head.gain[:, region_sources("", patch, head.src)] @ truth.sources[1].data
    scales = head._scales[:, None]
    left = (truth.evokeds[1].data - field) / scales
    assert np.mean((field / scales) ** 2, axis=0).max() / np.mean(left**2) == (
        pytest.approx(400, rel=0.3)
    )
    noise = truth.epochs.get_data("mag")[:100]
    assert 1e-13 < noise.std() < 1e-12
    power = signal.periodogram(noise, 250, "hann", nfft=250)[1].mean(axis=(0, 1))
    assert power[3] > 4 * power[30] > 100 * power[110]
    assert power[10] > 1.3 * power[6]
    again = simulate_trials(
        pickle.loads(pickle.dumps(head)), conditions, snr=400, n_trials=100
    )
    assert_array_equal(again.epochs.get_data(), truth.epochs.get_data())


def test_what_is_refused(head, meg, tmp_path):
    with pytest.raises(ValueError, match="shift is 3 m"):
        make_true_head(*meg, shift=3)
    with pytest.raises(FileNotFoundError, match="no BEM surfaces"):
        make_true_head(*meg[:2], tmp_path)
    with pytest.raises(ValueError, match="holds no source"):
        simulate_trials(head, {"a": mne.Label([], hemi="lh")})
    with pytest.raises(TypeError, match="must be a TrueHead"):
        simulate_trials(meg[1], {"a": []})
    with pytest.raises(TypeError, match="a list of radii"):
        head.random_patches(0.01)
