import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import SOURCES, WINDOW, assert_same, finds, normal_gain, record

import mne_mixednorm as mxn
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.model.model import as_model, whiten_model
from mne_mixednorm.observation.observation import Window
from mne_mixednorm.observation.replicates import null_covariance, read_replicates

COUNTS = {"face/left": 12, "face/right": 6, "car": 30}


def make_epochs(head, counts=COUNTS, car_noise=1.0):
    """All trials respond at the first source, and faces at the second too."""
    fields = normal_gain(head.forward)[:, SOURCES]
    (shared, extra), noise_cov = record(
        head.info, fields, naves=(1e9, 1e9), strength=4e5
    )
    codes = np.repeat(np.arange(len(counts)) + 1, list(counts.values()))
    is_face = (codes < len(counts))[:, None, None]
    noise = np.random.default_rng(0).normal(0, 2e-6, (len(codes), *shared.data.shape))
    data = shared.data + is_face * extra.data + np.where(is_face, 1, car_noise) * noise
    events = np.c_[100 * np.arange(len(codes)), 0 * codes, codes]
    event_id = {name: code for code, name in enumerate(counts, 1)}
    return mne.EpochsArray(data, shared.info, events, shared.tmin, event_id), noise_cov


@pytest.fixture(scope="module")
def epochs(eeg):
    return make_epochs(eeg)[0]


@pytest.mark.parametrize(
    "weights",
    [
        {"face": 1, "car": -1},
        {"face/left": 0.5, "face/right": 0.5, "car": -1},
        {"left": 2},
    ],
)
def test_it_is_mnes_weighted_sum(epochs, weights):
    averages = [epochs[key].average() for key in weights]
    expected = mne.combine_evoked(averages, list(weights.values()))
    for source in (epochs, dict(zip(weights, averages, strict=True))):
        [ours] = mxn.contrast(source, weights)._recordings
        assert_allclose(ours.data, expected.data, atol=1e-18)
        assert ours.nave == pytest.approx(
            1 / sum(w**2 / len(epochs[k]) for k, w in weights.items())
        )


def test_overlapping_keys_count_each_trial_once(epochs):
    [ours] = mxn.contrast(epochs, {"left": 1, "face": -1})._recordings
    expected = epochs["left"].average().data - epochs["face"].average().data
    assert_allclose(ours.data, expected, atol=1e-18)
    assert ours.nave == pytest.approx(9 / (1 / 12 + 1 / 6))


def test_its_trials_give_welchs_variance(eeg):
    epochs, _ = make_epochs(eeg, car_noise=3)
    [ours] = mxn.contrast(epochs, {"face": 1, "car": -1})._recordings
    sides = [epochs[key].get_data() for key in ("face", "car")]
    expected = sum(side.var(axis=0, ddof=1) / len(side) for side in sides)
    assert_allclose(ours.trials.mean(axis=0), ours.data, atol=1e-18)
    assert_allclose(ours.trials.var(axis=0, ddof=1) / ours.nave, expected)


def test_methods_find_the_difference_alone(eeg):
    epochs, noise_cov = make_epochs(eeg)
    difference = mxn.contrast(epochs, {"car": -1, "face": 1})
    solution = mxn.localize_l21(difference, eeg.forward, loose=0, **WINDOW)
    assert solution.names == ["face - car"]
    assert finds(solution, eeg.forward, SOURCES[1:])
    assert SOURCES[0] not in solution[0].vertices[0]
    combined = mne.combine_evoked(
        [epochs[k].average() for k in ("face", "car")], [1, -1]
    )
    assert_same(
        *(
            mxn.localize_l2(data, eeg.forward, noise_cov, 0.1, **WINDOW)
            for data in (difference, combined)
        )
    )


def test_it_does_not_follow_later_changes(epochs):
    epochs = epochs.copy()
    [ours] = mxn.contrast(epochs, {"car": 1}, name="cars")._recordings
    before = ours.trials.copy()
    epochs.apply_function(np.abs).drop_channels(epochs.ch_names[:2])
    assert_array_equal(ours.trials, before)
    assert (ours.name, ours.info["nchan"]) == ("cars", 32)


def test_averages_pool_their_bad_channels_and_projectors(epochs):
    face, car = (epochs[key].average() for key in ("face", "car"))
    car.set_eeg_reference(projection=True).info["bads"] = [car.ch_names[3]]
    observation = mxn.contrast([face, car], {face.comment: 1, "car": -1})
    [info] = observation._infos().values()
    assert (info["bads"], len(info["projs"])) == (car.info["bads"], 1)
    assert not face.info["bads"] + face.info["projs"]
    assert "averages alone" in repr(observation)


def test_plot(epochs):
    figure = mxn.contrast(epochs, {"face": 1, "car": -1}).plot(show=False)
    difference, noise = (line.get_ydata() for line in figure.axes[0].lines)
    assert difference.max() > 3 * noise.max()
    assert np.median(difference) == pytest.approx(np.median(noise), rel=0.2)


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ([1, -1], TypeError, "weights must be a dict"),
        ({"face": 1, "house": -1}, ValueError, "'house', but the conditions are"),
        ({"face": np.nan}, ValueError, r"weights\['face'\] must be finite"),
        ({"face": 0}, ValueError, "not zero"),
        ({"left": 1, "face/left": -1}, ValueError, "cancel"),
    ],
)
def test_bad_weights(epochs, weights, error, message):
    with pytest.raises(error, match=message):
        mxn.contrast(epochs, weights)


def test_bad_conditions(epochs):
    car = epochs["car"].average()
    weights = {"a": 1, "b": -1}
    with pytest.raises(ValueError, match="differ in their times"):
        mxn.contrast({"a": car, "b": car.copy().crop(0)}, weights)
    with pytest.raises(ValueError, match="differ in channels"):
        mxn.contrast({"a": car, "b": car.copy().pick(range(9))}, weights)
    with pytest.raises(ValueError, match="no good epoch of 'right'"):
        mxn.contrast(epochs.copy().drop(range(12, 18)), {"right": 1})
    with pytest.raises(TypeError, match="epochs must be Epochs"):
        mxn.contrast("sample-epo.fif", weights)


def replicates_of(epochs, weights, forward):
    observation = mxn.contrast(epochs, weights)
    window = Window(**WINDOW)
    noise_cov = null_covariance(observation, window)
    model = as_model(forward, None, None, None)
    whitened = whiten_model(model, observation._infos(), noise_cov, Priors())
    replicates = read_replicates(observation, whitened, window)
    whitener = replicates.whitener @ whitened.whitener
    return np.linalg.pinv(whitener) @ replicates.values, whitener.T @ whitener


def test_swapping_a_pair_of_trials_flips_one_replicate_and_leaves_the_whitener(eeg):
    epochs, _ = make_epochs(eeg, {"a": 20, "b": 20, "car": 2})
    swapped = epochs.copy()
    swapped._data[[3, 23]] = epochs._data[[23, 3]]
    weights = {"a": 1, "b": -1}
    (values, precision), (flipped, other) = (
        replicates_of(x, weights, eeg.forward) for x in (epochs, swapped)
    )
    flipped[3] *= -1
    assert_allclose(flipped, values, atol=1e-9 * np.abs(values).max())
    assert np.linalg.norm(precision - other) < 0.002 * np.linalg.norm(precision)


def test_a_shared_response_cancels_in_unequal_blocks(eeg):
    epochs, _ = make_epochs(eeg, {"a": 7, "b": 25, "car": 2})
    values, _ = replicates_of(epochs, {"a": 1, "b": -1}, eeg.forward)
    epochs._data += 10 * epochs.average().data
    assert len(values) == 7
    louder, _ = replicates_of(epochs, {"a": 1, "b": -1}, eeg.forward)
    assert_allclose(louder, values, atol=1e-9 * np.abs(values).max())


def test_mistakes_with_a_contrast_name_their_remedy(eeg, epochs):
    difference = mxn.contrast(epochs, {"face": 1, "car": -1})
    with pytest.raises(TypeError, match="one for each person to localize_group"):
        mxn.localize_l2([difference] * 2, eeg.forward)
    with pytest.raises(ValueError, match="tmin and tmax in seconds"):
        mxn.localize_l2(difference, eeg.forward, tmin=80, tmax=120)
    solution = mxn.localize_l21(difference, eeg.forward, **WINDOW)
    with pytest.raises(TypeError, match="the data that it was made from"):
        solution.extract_time_courses(difference)
