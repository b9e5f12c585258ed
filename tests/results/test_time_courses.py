"""The net currents of regions, in other data."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recordings import SOURCES, at_250_hz, background, bump, normal_gain, record, run

import mne_mixednorm as mxn
from mne_mixednorm.results.regions import corrected_fields, null_constrained_weights


@pytest.fixture(scope="module")
def recording(meeg):
    """One condition with two dipoles, and their fields for 1 A·m."""
    fields = normal_gain(meeg.forward)[:, SOURCES]
    (first, second), noise_cov = record(meeg.info, fields, naves=(30, 30))
    first.data -= second.data
    return first, meeg.forward, noise_cov, fields


def test_each_row_of_the_table_has_a_course(method, clean):
    evokeds, forward, _ = clean
    solution = run(method, *clean)
    table = mxn.region_table(solution, forward["src"])
    courses = solution.extract_time_courses(evokeds[0])
    assert courses.shape == (len(table), len(evokeds[0].times))
    assert np.abs(courses).max() > 0
    solution.reverse()
    for name in solution.names:
        alone = solution.extract_time_courses(evokeds[0], condition=name)
        assert_allclose(alone, courses[table["condition"] == name])


@pytest.mark.parametrize("name", ["l21", "patches"])
def test_a_region_gives_its_signed_current_and_not_its_neighbours(name, recording):
    evoked, forward, noise_cov, fields = recording
    solution = run(name, evoked, forward, noise_cov, loose=0)
    sides = mxn.region_table(solution, forward["src"])["hemisphere"]
    gains = solution.extract_time_courses(mne.EvokedArray(fields, evoked.info))
    assert_allclose(gains[np.argsort(sides)], np.eye(2), atol=0.03)


def test_weights_are_those_of_least_squares_but_spare_a_shared_source(rng):
    fields = rng.standard_normal((3, 40))
    weights = null_constrained_weights(fields, np.array([0, 0, 1]))
    assert_allclose(weights, np.linalg.pinv(fields).T, atol=3e-4)
    fields[2] = fields[0] + 0.1 * fields[2]
    gains = null_constrained_weights(fields, np.array([0, 0, 1])) @ fields.T
    assert_allclose(gains[0], [1, 0, 1], atol=0.05)


def test_the_residual_corrects_a_field_only_above_the_noise():
    field, error = np.array([[2.0, 0, 0]]), np.array([[0, 0.5, 0]])
    course = np.array([[1.0, -3, 2]])
    residual = (error + 0.2 * field).T @ course  # the estimate was also shrunk
    assert_allclose(corrected_fields(field, course, residual, 1e-9), field + error)
    assert_allclose(corrected_fields(field, course, residual, 1e9), field, atol=1e-6)


def test_epochs_raw_and_complex_data_meet_one_filter(recording, tmp_path):
    evoked, *models, _ = recording
    run("l21", evoked, *models).save(tmp_path / "a-solution.h5")
    solution = mxn.read_solution(tmp_path / "a-solution.h5")
    expected = solution.extract_time_courses(evoked)
    raw = mne.io.RawArray(np.tile(evoked.data, 2), evoked.info)
    assert_allclose(solution.extract_time_courses(raw), np.tile(expected, 2))
    epochs = mne.EpochsArray([evoked.data, (1 + 2j) * evoked.data], evoked.info)
    assert_allclose(
        solution.extract_time_courses(epochs), [expected, (1 + 2j) * expected]
    )


def test_independent_sources_come_apart_in_single_trials(eeg, rng):
    info, times = at_250_hz(eeg.info), np.arange(-100, 51) / 250
    amplitudes = rng.normal(1, 0.5, (60, 2))
    signals = np.array(
        [bump(eeg.forward, source, times, 0.1, 3e-6) for source in SOURCES]
    )
    data = background(info, rng, 60)[0] + np.tensordot(amplitudes, signals, 1)
    epochs = mne.EpochsArray(data, info, tmin=times[0])
    solution = mxn.localize_patches(epochs, eeg.forward, None, tmin=0.07, tmax=0.13)
    order = np.argsort(mxn.region_table(solution, eeg.forward["src"])["hemisphere"])
    found = solution.extract_time_courses(epochs)[:, order, 121:130].mean(axis=2)
    assert np.diag(np.corrcoef(found.T, amplitudes.T)[:2, 2:]).min() > 0.9


def test_a_changed_estimate_is_refused_and_an_undetected_one_has_no_rows(clean):
    solution, evoked = run("l21", *clean), clean[0][0]
    solution.detected["a"] = False
    assert not len(solution.extract_time_courses(evoked, condition="a"))
    solution["b"].crop(0.02)
    with pytest.raises(
        ValueError, match="'b' has no filter for its regions: it was cropped"
    ):
        solution.extract_time_courses(evoked)
