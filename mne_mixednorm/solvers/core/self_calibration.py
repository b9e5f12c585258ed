"""Errors of the forward model, as the brain's background in the noise covariance shows them.

The background comes from all over the cortex, so it samples the true lead fields.

Sensors. If the forward were right, the background would be nearly uncorrelated along the
eigenvectors of GGᵀ. Errors in the sensors' gains and places mix the strong directions
into the weak ones, in the background and in a response alike. So regressing the weak
directions of the noise on the strong ones predicts much of the error of every lead field.

The head. The nearer the cortex is to the sensors, the finer is the background's pattern,
however strong it is there. So the covariance also bears on the shift θ.
"""

import numpy as np
from scipy.linalg import expm
from scipy.spatial import KDTree

from ... import calibration
from ..._utils.typing import Array, Mask

_N_ITER = 20
_N_REGIONS = 48  # of the cortex, each with its own strength of background
_N_GAUSS_NEWTON = 3


def gain_correction(
    whitener: Array, is_eeg: Mask, channel_std: Array, fields: Array
) -> Array:
    """Return the matrix L, (rank, rank), that predicts the error Lg of a whitened field g.

    whitener : (rank, n_channels), which whitens MEG and EEG apart
    is_eeg : (rank,), for its rows
    channel_std : (n_channels,), which puts the types of sensors on one scale
    fields : (n_fields, n_channels), lead fields before whitening
    """
    correction = np.zeros((len(whitener), len(whitener)))
    for rows in (~is_eeg, is_eeg):
        if rows.sum() > 1:
            block = _correction(whitener[rows] * channel_std, fields / channel_std)
            correction[np.ix_(rows, rows)] = block
    return correction


def _correction(whitener: Array, fields: Array) -> Array:
    """Return L for MEG or for EEG, whose channels are on one scale."""
    # From whitened coordinates to orthonormal ones of the sensors, and on to GGᵀ's axes.
    unwhiten = np.linalg.inv(np.linalg.cholesky(whitener @ whitener.T))
    rows = fields @ (unwhiten @ whitener).T
    energies, axes = np.linalg.eigh(rows.T @ rows)
    unwhiten = axes[:, ::-1].T @ unwhiten
    # A Cholesky factor regresses each direction of the noise on all the stronger ones.
    lower = np.transpose(np.linalg.qr(unwhiten.T, mode="r"))
    slopes = lower / np.diag(lower)
    slopes *= _sensor_shares(slopes, np.diag(lower) ** 2, np.maximum(energies[::-1], 0))
    # A direction that mixes more than sensors could holds an artefact or interference.
    excess = np.linalg.norm(slopes, axis=0) / (2 * calibration.SENSOR_ERROR)
    slopes /= np.maximum(excess, 1) ** 2
    return np.linalg.solve(unwhiten, slopes @ unwhiten)


def _sensor_shares(slopes: Array, variances: Array, energies: Array) -> Array:
    """Return the share of each slope below the diagonal that is due to the sensors.

    A slope has three variance components, fitted by maximum likelihood: errors of the
    sensors, a background that is uneven over the cortex, and sampling error. ``variances``
    are those of the noise given the stronger directions, and ``energies`` those of the gain.
    """
    weak, strong = np.tril_indices(len(slopes), -1)
    squares = slopes[weak, strong] ** 2 + 1e-30
    shapes = np.array([np.ones(len(weak)), energies[weak], variances[weak]])
    shapes[1:] /= variances[strong]
    components = shapes / (shapes.mean(axis=1, keepdims=True) + 1e-300) * squares.mean()
    for _ in range(_N_ITER):
        total = components.sum(axis=0)
        weights = components / total
        factors = weights @ (squares / total) / (weights.sum(axis=1) + 1e-300)
        components *= factors[:, np.newaxis]
    shares = np.zeros_like(slopes)
    shares[weak, strong] = components[0] / components.sum(axis=0)
    return shares


def shift_likelihood(
    normal: Array, free: Array, positions: Array, channels: Array, motions: Array
) -> tuple[Array, Array]:
    """Return the precision and the information of a Gaussian likelihood of the shift θ.

    The noise covariance, which is the identity here, is regressed on the background of each
    region, on each channel's own noise, and on the change of the background with θ. The
    worse that fits, the wider is the likelihood. Without a background it is flat.

    normal : (n_sources, n_dims), whitened fields of the currents along the normals
    free : (n_fields, n_dims), those of currents in all directions
    positions : (n_sources, 3)
    channels : (n_dims, n_channels), whitened noise of each channel alone
    motions : (n_motions, n_dims, n_dims)
    """
    regions = KDTree(positions[:: len(positions) // _N_REGIONS + 1]).query(positions)[1]
    parts = [normal[regions == region] for region in range(regions.max() + 1)]
    by_region = np.array([part.T @ part for part in parts], float)
    by_region *= _scale_to_identity(by_region.sum(axis=0))
    free_cov = (free.T @ free).astype(float)
    free_cov *= _scale_to_identity(free_cov)
    brain = np.array([by_region.sum(axis=0), free_cov, *by_region])
    channels = channels * np.sqrt(_scale_to_identity(channels @ channels.T))
    by_channel = _entries(np.einsum("ic,jc->cij", channels, channels))
    # Every weight is standard normal. Regions and channels deviate from their common level.
    shapes = np.vstack([_entries(brain), by_channel.sum(axis=0), by_channel])
    gram = shapes @ shapes.T

    identity = np.eye(len(channels))
    least_variance = (calibration.SENSOR_ERROR / 2) ** 2
    variance = 4 * least_variance
    shift = np.zeros(len(motions))
    background = brain[0]
    for _ in range(_N_GAUSS_NEWTON):
        move = expm(np.tensordot(shift, motions, 1))
        moved = move @ background @ move.T
        slopes = _entries(motions @ moved + moved @ motions.mT)
        target = _entries(identity + background - moved) + shift @ slopes
        cross = shapes @ slopes.T
        ridged = gram + variance * np.eye(len(gram))
        solved = np.linalg.solve(ridged, np.c_[cross, shapes @ target])
        # The Schur complement integrates out the weights.
        products = slopes @ slopes.T - cross.T @ solved[:, :-1]
        correlations = slopes @ target - cross.T @ solved[:, -1]
        shift = np.linalg.solve(products + variance * np.eye(len(shift)), correlations)
        weights = solved[:, -1] - solved[:, :-1] @ shift
        background = np.tensordot(weights[: len(brain)], brain, 1)
        residual = target - shift @ slopes - weights @ shapes
        variance = max(np.mean(residual**2), least_variance)
    # What the model misses, such as muscles, is shared by many entries. The more there is,
    # the fewer of them are independent.
    variance *= calibration.BACKGROUND_TEMPERATURE * variance / least_variance
    return products / variance, correlations / variance


def _scale_to_identity(covariance: Array) -> float:
    """Return the factor that brings a covariance nearest to the identity."""
    return float(np.trace(covariance) / (np.vdot(covariance, covariance) or 1))


def _entries(matrices: Array) -> Array:
    """Return the upper triangles, weighted so that a sample covariance's errors are alike."""
    size = matrices.shape[-1]
    rows, columns = np.triu_indices(size)
    upper = matrices.reshape(*matrices.shape[:-2], -1).take(size * rows + columns, -1)
    return upper * np.where(rows == columns, np.sqrt(0.5), 1)
