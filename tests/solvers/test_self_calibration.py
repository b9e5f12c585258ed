"""Errors of the sensors and of the coregistration, predicted from the noise covariance."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recordings import normal_gain

from mne_mixednorm import calibration
from mne_mixednorm.datasets.sensors import template_info
from mne_mixednorm.solvers.core.model_error import spatial_basis
from mne_mixednorm.solvers.core.self_calibration import (
    gain_correction,
    shift_likelihood,
)
from mne_mixednorm.solvers.patches.sensors import correction_motion, motions


@pytest.fixture(scope="module")
def fields(fine):
    gain = normal_gain(fine.forward)
    return gain.T / gain.std()


def whitener_of(fields, rng, artefact=0.0):
    """Whiten 5,000 samples of cortical background and sensor noise."""
    n_channels = fields.shape[1]
    cov = fields.T @ fields / len(fields) + 0.01 * np.eye(n_channels)
    cov += np.outer(artefact, artefact)
    samples = np.linalg.cholesky(cov) @ rng.standard_normal((n_channels, 5000))
    return np.linalg.inv(np.linalg.cholesky(np.cov(samples)))


def corrected(fields, whitener):
    n_channels = fields.shape[1]
    is_eeg = np.ones(n_channels, bool)
    correction = gain_correction(whitener, is_eeg, np.ones(n_channels), fields)
    return fields + fields @ np.linalg.solve(whitener, correction @ whitener).T


def test_wrong_gains_are_mostly_corrected(fields, rng):
    true = fields * rng.normal(1, 0.03, fields.shape[1])
    whitener = whitener_of(true, rng)
    before = np.linalg.norm((fields - true) @ whitener.T)
    after = np.linalg.norm((corrected(fields, whitener) - true) @ whitener.T)
    assert after < 0.5 * before


def test_right_sensors_are_left_alone(fields, rng):
    change = corrected(fields, whitener_of(fields, rng)) - fields
    assert np.linalg.norm(change) < 0.002 * np.linalg.norm(fields)


def test_an_artefact_changes_no_more_than_sensors_could(fields, rng):
    blink = np.zeros(fields.shape[1])
    blink[:3] = 20
    change = corrected(fields, whitener_of(fields, rng, blink)) - fields
    assert np.linalg.norm(change) < calibration.SENSOR_ERROR * np.linalg.norm(fields)


def test_the_motion_undoes_the_correction(rng):
    correction = np.tril(0.1 * rng.standard_normal((6, 6)), -1)
    fields = rng.standard_normal((50, 6))
    motion = correction_motion(correction, np.eye(6), fields)
    assert_allclose(
        (np.eye(6) - 2 * motion) @ (np.eye(6) + correction), np.eye(6), atol=1e-12
    )


SHIFT = np.array([0.003, -0.002, 0.0])  # metres
TRANSLATION_STD = 0.0025


@pytest.fixture(scope="module")
def helmet(fine):
    """Sources and their normals, with their gain before and after the head has moved."""
    info = template_info("neuromag", None)
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    centre = np.array([0, 0.01, 0.04])
    points = fine.forward["source_rr"]
    normals = np.vstack([part["nn"][part["vertno"]] for part in fine.forward["src"]])

    def gain(shift):
        src = mne.setup_volume_source_space(pos={"rr": points + shift, "nn": normals})
        sphere = mne.make_sphere_model(centre + shift, None)
        data = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"]
        return 1e6 * data.T.reshape(len(points), 3, -1)

    return points - centre, normals, gain(np.zeros(3)), gain(SHIFT)


def translation(helmet, cov):
    """Return the posterior mean and deviation of the head's translation, in metres."""
    points, normals, gain, _ = helmet
    whitener = np.linalg.inv(np.linalg.cholesky(cov))
    whitener = spatial_basis(gain[::5], whitener).T
    white = gain @ whitener.T
    moves = motions(white, np.tile(np.eye(3), (len(points), 1, 1)), points)
    precision, information = shift_likelihood(
        np.einsum("so,sod->sd", normals, white),
        white.reshape(-1, len(whitener)),
        points,
        whitener,
        moves,
    )
    posterior = np.linalg.inv(precision + np.eye(len(moves)))
    mean, std = posterior @ information, np.sqrt(posterior.diagonal())
    return TRANSLATION_STD * mean[:3], TRANSLATION_STD * std[:3]


@pytest.mark.parametrize("moved", [False, True])
def test_an_uneven_background_shows_where_the_head_is(helmet, moved, rng):
    points, normals, *gains = helmet
    fields = np.einsum("so,sod->sd", normals, gains[moved])
    # Three times the power at the right as at the left, and more still at the back.
    fields *= np.exp(4 * points[:, :1] - 6 * points[:, 1:2])
    cov = fields.T @ fields / np.vdot(fields, fields) * fields.shape[1]
    cov += np.diag(rng.uniform(0.03, 0.1, len(cov)))
    samples = np.linalg.cholesky(cov) @ rng.standard_normal((len(cov), 4000))
    mean, std = translation(helmet, np.cov(samples))
    assert np.linalg.norm(mean - moved * SHIFT) < 0.0015
    assert std.max() < 0.0015


def test_noise_without_a_background_says_nothing_of_the_head(helmet, rng):
    mean, std = translation(helmet, np.diag(rng.uniform(0.5, 2, 102)))
    assert np.linalg.norm(mean) < 0.0003
    assert std.min() > 0.9 * TRANSLATION_STD
