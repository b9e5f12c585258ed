"""What a few sources leave unexplained: errors of the sensors, and diffuse activity.

Each temporal component y of the whitened data is Gaussian, with the covariance

    noise + δ² E(y) + ν D + Σ_k γ_k Q_k.

E is the covariance of independent errors in each sensor's gain and position. They arise
before whitening, so they dominate the directions in which the noise is quiet. D is that of
independent activity all over the brain, and Q_k that of source k. The variance components
δ², ν and γ_k maximise the evidence, as in multiple sparse priors (Friston et al., 2008).
δ² belongs to the sensors, so all components share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ... import calibration
from ..._utils.typing import Array, Mask

_DISCARDED_ENERGY = 1e-3  # of the lead fields; far less than any model's error
_MAX_DIMS = 120  # further directions hold model error rather than signal
_PRIOR_DOF = 4  # the prior on δ² counts as this many observations
_N_ITER, _N_ITER_WARM = 6, 3
_MIN_SHARE = 0.01  # of a component's energy, with which a variance starts at the least
_MAX_NORM = 1e4  # of a component; beyond it, its covariance cannot be factorised
_EDGE_MARGIN = 1.1  # on the largest singular value that noise reaches


@dataclass(frozen=True)
class ModelError:
    """The shapes E and D for one whitened gain."""

    whitener: Array  # (n_dims, n_channels), from channels scaled to equal error
    to_channels: Array  # (n_channels, n_dims), from a whitened field back to those
    diffuse_cov: Array  # D, (n_dims, n_dims), of unit trace

    @classmethod
    def of(
        cls, whitener: Array, fields: Array, diffuse: Array, is_eeg: Mask | bool = False
    ) -> Self:
        """Prepare a whitener, (n_dims, n_channels).

        ``fields`` holds lead fields before whitening, (n_fields, n_channels), and
        ``diffuse`` whitened fields that are independent in diffuse activity, (n, n_dims).
        """
        scale = np.linalg.norm(fields, axis=0)
        white = fields @ whitener.T
        gram = white.T @ white
        gram += 1e-6 * np.trace(gram) / len(gram) * np.eye(len(gram))
        to_channels = np.linalg.solve(gram, white.T @ fields / (scale + 1e-300)).T
        scale *= np.where(is_eeg, calibration.ELECTRODE_ERROR_RATIO, 1)
        return cls(whitener * scale, to_channels, unit_trace_cov(diffuse))

    def sensor_cov(self, data: Array, gradients: Array | None = None) -> Array:
        """Return E for each row of data, (n_components, n_dims, n_dims).

        A sensor's error grows with the field that it measures, and with that field's
        ``gradients``, (3, n_components, n_dims). Without them they are taken as uniform.
        """
        power = (data @ self.to_channels.T) ** 2
        mean = power.mean(axis=1, keepdims=True)
        slopes = np.ones_like(power)
        if gradients is not None and gradients.any():
            slopes = np.sum((gradients @ self.to_channels.T) ** 2, axis=0)
            slopes /= slopes.mean(axis=1, keepdims=True) + 1e-300
        variances = (power + mean * slopes) / 2
        return (self.whitener * variances[:, np.newaxis]) @ self.whitener.T


class VarianceFit(NamedTuple):
    """The fitted covariance of each temporal component."""

    variances: Array  # (n_components, 2 + n_sources): δ², ν and each γ_k
    covariances: Array  # (n_components, n_dims, n_dims)
    precisions: Array  # their inverses
    log_likelihood: float  # of all components, up to a constant
    sensor_sums: Array  # the sum of squares and the degrees of freedom behind δ²
    error_share: float  # of the first component's dimensions, that δ² and ν take up

    @property
    def diffuse_share(self) -> float:
        """The part of the brain's whitened power that is diffuse."""
        brain = self.variances[:, 1:]
        return float(brain[:, 0].sum() / (brain.sum() + 1e-300))


def fit_variances(
    data: Array,
    noise_cov: Array,
    sensor_covs: Array,
    shapes: Sequence[Array],
    start: Array | None = None,
    other_sums: Array | float = 0.0,
    prior_dof: float = _PRIOR_DOF,
) -> VarianceFit:
    """Maximise the evidence of the rows of data by MacKay's fixed-point updates.

    data : (n_components, n_dims)
    sensor_covs : (n_components, n_dims, n_dims), E for each component
    shapes : D and then each Q_k, all (n_dims, n_dims) and of about unit trace
    start : earlier variances, (n_components, 1 + n_shapes)
    other_sums : the ``sensor_sums`` of other data from the same sensors
    prior_dof : the weight of the prior on δ², in observations
    """
    n_components, n_dims = data.shape
    prior = calibration.SENSOR_ERROR**2
    energies = np.sum(data**2, axis=1, keepdims=True)
    if start is None:
        variances = np.tile(energies / len(shapes), 1 + len(shapes))
        variances[:, 0] = prior
        if len(shapes) > 1:  # D can explain anything, and would be slow to yield
            variances[:, 1] /= 10
    else:  # zero is a fixed point
        variances = np.maximum(start, _MIN_SHARE * energies)
        variances[:, 0] = start[:, 0]
    flat = np.reshape(shapes, (len(shapes), -1))
    errors = sensor_covs.reshape(n_components, -1)
    n_iter = _N_ITER if start is None else _N_ITER_WARM
    for iteration in range(n_iter + 1):
        total = noise_cov.ravel() + variances[:, :1] * errors + variances[:, 1:] @ flat
        covariances = total.reshape(n_components, n_dims, n_dims)
        roots = np.array([inverse_cholesky(cov) for cov in covariances])
        precisions = roots.mT @ roots
        weighted = precisions @ data[..., np.newaxis]
        if iteration == n_iter:
            break
        outer = (weighted * weighted.mT).reshape(n_components, -1)
        inverse = precisions.reshape(n_components, -1)
        power = variances**2 * np.c_[np.vecdot(outer, errors), outer @ flat.T]
        dof = variances * np.c_[np.vecdot(inverse, errors), inverse @ flat.T]
        share = float(dof[0, :2].sum() / n_dims)
        sums = np.array([power[:, 0].sum(), dof[:, 0].sum()])
        power[:, 0], dof[:, 0] = sums + other_sums + prior_dof * np.array([prior, 1])
        variances = np.maximum(power, 1e-20) / np.maximum(dof, 1e-10)
    log_det = -2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()
    log_likelihood = -(np.vdot(data, weighted) + log_det) / 2
    return VarianceFit(
        variances, covariances, precisions, float(log_likelihood), sums, share
    )


def spatial_basis(subset: Array, whitener: Array) -> Array:
    """Return a map, (n_channels, n_dims), that whitens and keeps nearly all of a gain.

    ``subset`` is (n_sources, n_orient, n_channels), for evenly spread sources. The
    strongest direction comes first.
    """
    subset = (subset.reshape(-1, len(whitener)) @ whitener.T).reshape(subset.shape)
    subset /= np.linalg.norm(subset, axis=(1, 2), keepdims=True) + 1e-300
    rows = subset.reshape(-1, len(whitener))
    energies, axes = np.linalg.eigh(rows.T @ rows)
    n_kept = np.sum(np.cumsum(energies) > _DISCARDED_ENERGY * energies.sum())
    return whitener.T @ axes[:, ::-1][:, : min(n_kept, _MAX_DIMS)]


def strong_components(data: Array, max_count: int) -> tuple[Array, Array]:
    """Return the temporal principal components that stand above unit white noise.

    ``data`` is (n_dims, n_samples). Return it, scaled down if it is all but noiseless, and
    the orthonormal time courses, (n_samples, n_components).
    """
    _, sizes, axes = np.linalg.svd(data, full_matrices=False)
    factor = _MAX_NORM / sizes.max(initial=_MAX_NORM)
    noise_edge = _EDGE_MARGIN * np.sqrt(data.shape).sum()
    return factor * data, axes[factor * sizes > noise_edge][:max_count].T


def inverse_cholesky(covariance: Array) -> Array:
    """Return the lower triangular matrix that whitens a covariance."""
    lower, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


def unit_trace_cov(fields: Array) -> Array:
    """Return the covariance of independent fields, (..., n_dims), scaled to unit trace."""
    rows = fields.reshape(-1, fields.shape[-1]).astype(float)
    covariance = rows.T @ rows
    return covariance / (np.trace(covariance) or 1)
