"""What depends on the gain and not on the data: the candidates' fields, and how they move.

A coregistration error moves all sources at once. That changes all lead fields by nearly one
linear map of the channels, so the true gain is exp(Σ_j θ_j A_j) times the given one. The
A_j are called motions, and the shift θ is standard normal.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ... import calibration
from ..._utils.typing import Array, Indices, Mask
from ..core.model_error import ModelError
from .dictionary import Candidates, Disks

SCREEN_DIMS = 64  # in which all coarse candidates are scanned
# Prior deviations along each axis: metres, radians, and a share of the head's size.
# Ordinary for a coregistration, and not fitted.
_MOTION_STD = np.repeat([0.0025, 0.025, 0.025], [3, 3, 1])
# A skull that conducts twice as well as assumed dilates the brain by about this much.
_SKULL_DILATION = 0.1
NO_LIKELIHOOD: tuple[Array, Array] = np.zeros((0, 0)), np.zeros(0)
_N_ANCHORS, _N_NEIGHBOURS = 600, 40
_MAX_NEIGHBOURHOOD = 0.03  # metres: beyond it, the gain is far from linear in position


@dataclass(frozen=True)
class Fields:
    """The few gain columns H of each candidate: weighted sums over its sources.

    The first of four columns is the current along the normals, and the last three are free.
    """

    candidates: Candidates
    columns: Array  # (n_candidates, n_columns, n_dims)
    energies: Array  # their squared norms, (n_columns, n_candidates)

    @classmethod
    def of(cls, candidates: Candidates, gain: Array) -> Self:
        """Sum a gain, (n_sources, n_columns, n_dims), in its floating-point type."""
        weights = candidates.weights.astype(gain.dtype, copy=False)
        columns = (weights @ gain.reshape(len(gain), -1)).reshape(-1, *gain.shape[1:])
        return cls(candidates, columns, np.vecdot(columns, columns).T.astype(float))

    def __getitem__(self, rows: Indices) -> Self:
        return type(self)(
            self.candidates[rows], self.columns[rows], self.energies[:, rows]
        )

    def truncated(self, n_dims: int) -> Self:
        """Return the fields in their first dimensions."""
        return replace(self, columns=np.ascontiguousarray(self.columns[..., :n_dims]))

    def unit_variances(self, looseness: float | Array) -> Array:
        """Return prior variances, (n_columns, n_candidates), for a field of unit power.

        ``looseness`` is the deviation of the other columns relative to the first, for
        all candidates or for each.
        """
        shares = np.full(self.energies.shape, np.square(looseness), float)
        shares[0] = 1
        power = np.sum(shares * self.energies, axis=0)
        return shares / np.maximum(power, 1e-12 * power.max())

    def covariance(self, variances: Array, rows: Indices) -> Array:
        """Return Σ H diag(variances) Hᵀ over ``rows``, for (n_columns, n_rows) variances."""
        scaled = self.columns[rows] * np.sqrt(variances.T)[..., np.newaxis]
        scaled = scaled.reshape(-1, scaled.shape[2])
        return scaled.T @ scaled

    def dipoles(self, rows: Indices) -> Array:
        """Return the free columns, of unit norm together, (*rows.shape, 3 or 1, n_dims)."""
        columns = self.columns[rows][..., -3:, :]
        return columns / (np.linalg.norm(columns, axis=(-2, -1), keepdims=True) + 1e-30)


@dataclass(frozen=True)
class Sensors:
    """One whitened gain, prepared for a dictionary. It can be shared between calls."""

    gain: Array  # (n_sources, n_columns, n_dims)
    motions: Array  # (n_motions, n_dims, n_dims)
    model_error: ModelError
    coarse: Fields  # of the dictionary's coarse candidates, whatever their prior
    screen: Fields  # the same in fewer dimensions
    pairs: Fields  # in those dimensions, the free columns of both disks of each pair
    # What the noise says of the first entries of θ: a precision, and that times the mean.
    shift_likelihood: tuple[Array, Array] = NO_LIKELIHOOD

    @classmethod
    def of(
        cls,
        disks: Disks,
        gain: Array,
        moves: Array,
        whitener: Array,
        fields: Array,
        is_eeg: Mask | bool = False,
    ) -> Self:
        """Prepare a gain and its motions. The last three are as for ``ModelError.of``."""
        coarse = Fields.of(disks.coarse, gain)
        # Diffuse activity is smooth over millimetres or a centimetre, in equal parts.
        by_radius = np.split(coarse.columns, disks.parents.max(axis=1)[:-1] + 1)[:2]
        scales = np.ones((gain.shape[1], 1), gain.dtype)
        if len(scales) == 4:
            scales[1:] = calibration.PATCH_LOOSENESS_LEVELS[1]
        parts = [scales * columns for columns in by_radius]
        diffuse = np.concatenate([x / (np.linalg.norm(x) or 1) for x in parts])
        screen = coarse.truncated(SCREEN_DIMS)
        both = np.concatenate([screen.dipoles(side) for side in disks.pairs.T], axis=1)
        pairs = Fields(disks.coarse[disks.pairs[:, 0]], both, np.vecdot(both, both).T)
        model_error = ModelError.of(whitener, fields, diffuse, is_eeg)
        return cls(gain, moves, model_error, coarse, screen, pairs)


def motions(gain: Array, axes: Array, positions: Array) -> Array:
    """Return the A_j of three translations, three rotations and a dilation.

    ``gain`` is (n_sources, n_orient, n_channels), for dipoles along ``axes``,
    (n_sources, n_orient, 3), at ``positions`` from the head's centre. Local regressions on
    position give its derivatives, and those are regressed on the gain. Sources too sparse
    for that give zeros.
    """
    n_channels = gain.shape[2]
    zeros = np.zeros((len(_MOTION_STD), n_channels, n_channels))
    if len(gain) < 2 * _N_NEIGHBOURS:
        return zeros
    anchors = positions[:: len(gain) // _N_ANCHORS + 1]
    distances, near = KDTree(positions).query(anchors, _N_NEIGHBOURS)
    scale = np.median(distances[:, -1])
    if scale > _MAX_NEIGHBOURHOOD:
        return zeros
    offsets = (positions[near] - anchors[:, np.newaxis]) / scale
    terms = np.insert(offsets, 0, 1, axis=2)
    design = np.einsum("ant,anod->anotd", terms, axes[near]).reshape(len(near), -1, 12)
    # Flat cortex or fixed orientations make the design singular, hence the ridge.
    inverse = np.linalg.inv(design.mT @ design + 0.01 * np.eye(12)) @ design.mT
    local = inverse.astype(gain.dtype) @ gain[near].reshape(len(near), -1, n_channels)
    local = local.reshape(len(near), 4, 3, n_channels).astype(float)
    local /= np.linalg.norm(local[:, :1], axis=(2, 3), keepdims=True) + 1e-300
    fields, slopes = local[:, 0], local[:, 1:] / scale
    changes = [slopes[:, axis] for axis in range(3)]
    for axis in np.eye(3):
        moved = np.einsum("ad,adon->aon", np.cross(axis, anchors), slopes)
        changes.append(moved + np.cross(axis, np.eye(3)) @ fields)
    changes.append(np.einsum("ad,adon->aon", anchors, slopes))
    rows = fields.reshape(-1, n_channels)
    gram = rows.T @ rows
    gram += 1e-4 * np.trace(gram) / n_channels * np.eye(n_channels)
    maps = [np.linalg.solve(gram, rows.T @ c.reshape(rows.shape)).T for c in changes]
    return _MOTION_STD[:, np.newaxis, np.newaxis] * maps


def skull_motion(moves: Array, whitener: Array, fields: Array, is_eeg: Mask) -> Array:
    """Return the A of a wrong skull conductivity: a dilation that only EEG sees.

    ``moves`` comes from :func:`motions`. ``whitener`` is (n_dims, n_channels), and
    ``fields`` holds lead fields before whitening, (n_fields, n_channels).
    """
    dilation = _SKULL_DILATION / _MOTION_STD[-1] * moves[-1]
    if is_eeg.all() or not is_eeg.any():
        return is_eeg[0] * dilation
    to_eeg = np.linalg.lstsq(fields @ whitener.T, fields @ (is_eeg * whitener).T)[0].T
    return to_eeg @ dilation


def correction_motion(correction: Array, basis: Array, fields: Array) -> Array:
    """Return the A that scales the result of ``gain_correction``, (n_dims, n_dims).

    At θ = −2 it undoes the correction, as data need whose noise came from other sensors.
    ``basis`` is (rank, n_dims), and ``fields`` holds whitened lead fields, (n_fields, rank).
    """
    errors = fields @ (correction.T @ basis)
    return np.linalg.lstsq(fields @ basis + errors, errors)[0].T / 2
