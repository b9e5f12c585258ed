"""Model error and diffuse activity, inferred from what a first fit of TV-L1 leaves.

The model is that of ``solvers.core.model_error``, whose sources are here the regions of the
first fit. A region must add enough to the evidence.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ... import calibration
from ..._utils.log import logger
from ..._utils.typing import Array, Mask
from ...model.source_space import components, edge_matrix, source_positions
from ...noise.model import Noise
from ...solvers.core.linalg import fields_of, row_norms, slices_of
from ...solvers.core.model_error import ModelError, fit_variances
from ...solvers.tv.penalty import TvPenalty
from ...solvers.tv.solver import TvSolver
from ..problem import Run

_N_AXES = 64  # of sensor space, on which variances are fitted; lead fields fill fewer
_MAX_COLUMNS = 4  # principal components of the data
_MAX_REGIONS = 10  # in each of them


class Region(NamedTuple):
    """A connected part of the first fit."""

    members: Mask  # (n_sources,)
    cov: Array  # of its field, (n_channels, n_channels), up to a factor


def with_model_error(
    solver: TvSolver, noise: Noise, run: Run, noise_lam: float
) -> TvSolver | None:
    """Return the problem as the inferred error changes it, or None for clean, strong data.

    Gain and data are whitened for noise plus error, and sources far from the regions that
    stand out from both cost more. ``noise_lam`` is the λ_max of one sample of unit noise.
    """
    white = noise.whiten(np.eye(len(solver.data)))
    fields = fields_of(noise.whiten(solver.gain), solver.n_orient)
    columns, variances = _strong_columns(solver.data, noise)
    # A source that lacks neighbours has few edges to pay for, and would attract the error.
    n_terms = np.diff(solver.penalty.arcs[0]) + max(solver.penalty.sparsity, 1e-3)
    isolation = np.clip(np.median(n_terms) / n_terms, 1, 10)
    penalty = replace(solver.penalty, weights=solver.penalty.weights * isolation)
    singles = [TvSolver(solver.gain, y[:, np.newaxis], penalty) for y in columns]
    is_faint = noise_lam > singles[0].lam_of(calibration.MAX_TV_CANDIDATE_ALPHA)
    regions = []
    for single in singles:
        lam = min(noise_lam, single.lam_of(calibration.MAX_TV_CANDIDATE_ALPHA))
        lam = max(lam, single.lam_of(calibration.MIN_TV_ALPHA))
        coef = single.coef_at(lam, single.coarse_tol(lam))
        regions += _regions(fields, solver.penalty, coef)
    if not regions:
        return None

    unwhitened = run.model.sensors.fields
    errors = ModelError.of(
        white @ run.model.whitener,
        unwhitened.reshape(-1, unwhitened.shape[2]),
        _smoothed(fields, solver.penalty),
        run.model.channels.is_eeg,
    )
    covs, kept = _select(columns @ white.T, errors, regions)
    # Noise and error are summed over the window, as the penalty sums over it.
    error = np.tensordot(variances / _total_variance(noise), covs, 1)
    share = np.vdot(error, errors.diffuse_cov)

    positions = source_positions(run.sources.src)[run.sources.indices]
    tree = KDTree(positions[np.any([region.members for region in kept], axis=0)])
    reach = calibration.TV_REGION_REACH
    far = tree.query(positions, distance_upper_bound=reach)[0] > reach
    has_strays = any(far[region.members].any() for region in regions)
    has_isolated = np.any(isolation[~far] > 2)
    has_error = share > calibration.TV_MIN_ERROR_SHARE
    if not (is_faint or has_strays or has_isolated or has_error):
        return None
    logger.info(f"Model error and diffuse activity are {share:.2g} times the noise")
    values, axes = np.linalg.eigh(error)
    whitener = axes / np.sqrt(1 + np.maximum(values, 0)) @ axes.T @ white
    weights = penalty.weights * np.where(far, calibration.TV_FAR_WEIGHT, 1)
    return solver.transformed(whitener, replace(penalty, weights=weights))


def _total_variance(noise: Noise) -> float:
    return sum(c.n_samples * c.variance for c in noise.conditions)


def _strong_columns(data: Array, noise: Noise) -> tuple[Array, Array]:
    """Return the principal components that stand out, and the variance of their noise.

    They are (n_columns, n_channels), scaled to noise of unit variance, and at least one.
    """
    _, sizes, courses = np.linalg.svd(noise.whiten(data), full_matrices=False)
    sizes, courses = sizes[:_MAX_COLUMNS], courses[:_MAX_COLUMNS]
    spans = slices_of([condition.n_samples for condition in noise.conditions])
    variances = np.full(len(sizes), 1e-12 * sizes[0] ** 2)
    for condition, span in zip(noise.conditions, spans, strict=True):
        filtered = courses[:, span] @ condition.covariance(condition.n_samples)
        variances += np.maximum(np.sum(filtered * courses[:, span], axis=1), 0)
    # The largest singular value that noise reaches, by Chevet's inequality.
    strong = sizes > np.sqrt(len(data) * variances) + np.sqrt(_total_variance(noise))
    strong[0] = True
    variances = variances[strong]
    return courses[strong] @ data.T / np.sqrt(variances)[:, np.newaxis], variances


def _smoothed(fields: Array, penalty: TvPenalty) -> Array:
    """Sum fields, (n_sources, n_orient, n_channels), over two rings of neighbours."""
    links = edge_matrix(penalty.edges, len(fields))
    step = links + links.T + sparse.eye_array(len(fields))
    smooth = step @ (step @ fields.reshape(len(fields), -1))
    return smooth.reshape(fields.shape)


def _regions(fields: Array, penalty: TvPenalty, coef: Array) -> list[Region]:
    """Cut the fit of one column into regions, each with a little freedom in its shape."""
    rows = coef.reshape(len(fields), -1)
    strengths = row_norms(rows)
    active = strengths > calibration.TV_CANDIDATE_LEVEL * strengths.max()
    labels = components(penalty.edges, active)
    sums = np.bincount(labels[active], strengths[active])
    regions = []
    for label in np.argsort(-sums)[: min(np.count_nonzero(sums), _MAX_REGIONS)]:
        members = active & (labels == label)
        gain = fields[members].reshape(-1, fields.shape[2])
        field = rows[members].ravel() @ gain
        if field.any():
            even = np.outer(field, field) / (field @ field)
            uneven = gain.T @ gain / np.vdot(gain, gain)
            cov = even + calibration.TV_REGION_UNEVENNESS * uneven
            regions.append(Region(members, cov))
    return regions


def _select(
    columns: Array, errors: ModelError, regions: list[Region]
) -> tuple[Array, list[Region]]:
    """Return the error's covariance in each column, and the regions that are needed.

    ``columns`` (n_columns, n_channels) have white noise of unit variance.
    """
    sensor_covs = errors.sensor_cov(columns)
    axes = np.linalg.eigh(errors.diffuse_cov)[1][:, -_N_AXES:]
    fit_shapes = partial(
        fit_variances,
        columns @ axes,
        np.eye(axes.shape[1]),
        axes.T @ sensor_covs @ axes,
    )
    covs = errors.diffuse_cov, *(region.cov for region in regions)
    shapes = [axes.T @ cov @ axes for cov in covs]
    fits = []
    while regions:  # backward elimination
        # A prior on the sensors' error would blur strong data from a right forward.
        fit = fit_shapes(shapes, prior_dof=0)
        score = fit.log_likelihood - calibration.TV_REGION_EVIDENCE * len(regions)
        fits.append((score, fit.variances, regions))
        weakest = int(fit.variances[:, 2:].sum(axis=0).argmin())
        del shapes[1 + weakest]
        regions = regions[:weakest] + regions[weakest + 1 :]
    _, variances, regions = max(fits, key=lambda fit: fit[0])
    sensor, diffuse = variances.T[:2, :, np.newaxis, np.newaxis]
    return sensor * sensor_covs + diffuse * errors.diffuse_cov, regions
