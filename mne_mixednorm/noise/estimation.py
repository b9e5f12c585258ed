"""Estimate the noise of conditions that share their channels.

``noise_cov`` is rarely exact, so the noise is measured again on the data that it has whitened.
Each condition has a noise source: the differences between its trials, or a baseline.

1. The noise sources of all conditions give the covariance between channels that whitening
   has left (``_pooled_spatial_cov``).
2. A condition's noise source gives a lower bound on the variance in its window. The upper
   bound adds what the source cannot show, such as slow drift after a baseline (``_bounds``).
3. The window itself gives an estimate: the variance of the residual, once the significant
   dipoles are projected out (``_dipole_residual``).
4. The noise level is that estimate, clipped to the bounds (``_clip``). Without trials or a
   baseline, it is that of ``noise_cov`` unless the residual contradicts it (``_from_noise_cov``).
5. The uncertainty of the level gives the degrees of freedom of the tests for a response
   (``_total_dof``, ``_detect_response``).

That level may include weak responses. A method that models those takes the ``background`` of
the diagnostics instead (``_background``).

``model.py`` defines the two levels, ``variance`` and ``power``.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import calibration
from .._utils.typing import Array, Mask
from .model import (
    ConditionNoise,
    Detection,
    GainSubset,
    Noise,
    autocorr_time,
    autocovariance,
    detect,
    detect_sustained,
    residual_noise,
    response_subspace,
)

MAX_MISMATCH = 4.0  # a factor in power, beyond which noise_cov is plainly wrong

# A residual whose variance along the lead fields is this many times its mean over the
# channels comes from the brain rather than from the sensors.
_CORTICAL_VARIANCE_RATIO = 1.5

# The grid on which the parametric spatial covariance is fitted.
_BACKGROUND_RATIOS = np.geomspace(0.03, 100, 22)  # of cortical to sensor noise
_BACKGROUND_EXPONENTS = (0.25, 0.5, 0.75, 1.0, 1.25)
# Twice the log likelihood ratio by which that fit must beat white noise (p < 0.001).
_MIN_DEVIANCE = 12.0
# The sample covariance is ignored if the eigenvalues of what it would add to the identity
# have a mean square below this.
_NEGLIGIBLE_EXCESS = 0.01


@dataclass(frozen=True)
class Trials:
    """Contrasts between trials, which cancel the response, in and around the window."""

    samples: Array  # contrasts × channels × samples
    window: slice  # the samples that are localised
    name: str = "the trials"


@dataclass(frozen=True)
class Baseline:
    """Samples with no response, elsewhere in the epoch."""

    samples: Array  # repeats × channels × samples; one repeat, except for spikes
    distance: int  # in samples, from their middle to the far end of the window
    name: str = "the baseline"


@dataclass(frozen=True)
class NoSamples:
    """Neither trials nor a baseline: only noise_cov describes the noise."""

    cutoff: float  # of the low-pass filter, in cycles a sample
    trusted: bool  # whether the caller asked to rely on noise_cov
    noiseless: bool = False  # whether the data are a simulation without noise
    name: str = "noise_cov alone"


NoiseSource: TypeAlias = Trials | Baseline | NoSamples


class StatedNoise(NamedTuple):
    """What noise_cov says of the whitened noise."""

    power: float  # one, or less if the whitener is regularised
    # Its dimensions over the samples that it was estimated from; zero if it is diagonal.
    dim_to_sample_ratio: float
    is_eeg: Mask  # (n_channels,), of the whitened data


class NoiseDiagnostics(NamedTuple):
    """What was learned about one condition, besides its noise."""

    noise_source: str  # its name, for messages
    detection: Detection
    mismatch: float = 1.0  # the measured power over the stated one
    dim_to_sample_ratio: float = 0.0  # of noise_cov, counting independent samples
    variance_growth: float = 1.0  # the window's variance over the noise source's
    # There are no trials and no baseline, and the residual looks like brain activity.
    unmeasured_background: bool = False
    # The part of the noise that the noise source and drift explain, if there is a source.
    background: ConditionNoise | None = None


class _SpatialCov(NamedTuple):
    """Square roots of the covariance between channels, whose mean variance is one."""

    root: Array | None  # channels × channels; None for white noise
    parametric_root: Array | None  # of the parametric part alone; None if that is all
    dof: float  # of the variance along any one direction
    sample_weight: float = 1.0  # of the sample covariance against the parametric part


class _Bounds(NamedTuple):
    """What a noise source says of the noise in the window."""

    lower: ConditionNoise
    max_variance: float
    autocorr_time: float  # in samples
    max_fast_ratio: float = 1.0  # of the noise without drift, over the lower bound
    n_lags: int = 1  # that the noise source is long enough to show


def estimate_noise(
    windows: list[Array],
    noise_sources: list[NoiseSource],
    gain_subset: GainSubset,
    stated: StatedNoise,
) -> tuple[Noise, list[NoiseDiagnostics]]:
    """Return the noise model, and for each condition whether it holds a response.

    Each condition has one window, channels × samples, and one noise source. These and
    ``gain_subset`` are whitened by noise_cov.
    """
    spatial = _pooled_spatial_cov(noise_sources, gain_subset, stated.is_eeg)
    noise = Noise(len(windows[0]), [], spatial.root)
    white_subset, signal_filter = _rewhiten(gain_subset, spatial.root)
    parametric_filter = None
    if spatial.parametric_root is not None:
        _, parametric_filter = _rewhiten(gain_subset, spatial.parametric_root)

    diagnostics = []
    for window, source in zip(windows, noise_sources, strict=True):
        white = noise.whiten(window)
        residual = _dipole_residual(white, white_subset, spatial.root)
        unmeasured_background = False
        background = None
        if isinstance(source, NoSamples):
            estimate, mismatch = _from_noise_cov(source, window, residual, stated)
            nyquist_interval = max(0.5 / source.cutoff, 1)
            bounds = _Bounds(estimate, np.inf, autocorr_time=nyquist_interval)
            sensor_limit = _CORTICAL_VARIANCE_RATIO * (residual.power or 0)
            unmeasured_background = (
                not source.noiseless and residual.variance > sensor_limit
            )
        else:
            bounds = _bounds(
                source,
                n_samples=window.shape[1],
                signal_filter=signal_filter,
                parametric_filter=parametric_filter,
                sample_weight=spatial.sample_weight,
                n_directions=white_subset.n_directions,
                stated=stated,
            )
            estimate = _clip(residual, bounds.lower, bounds.max_variance)
            background = _background(estimate, bounds)
            mismatch = (bounds.lower.power or 0) / stated.power

        dim_to_sample_ratio = float(stated.dim_to_sample_ratio * bounds.autocorr_time)
        dof = _total_dof(estimate.dof, spatial.dof, dim_to_sample_ratio)
        estimate = replace(estimate, dof=dof)
        noise.conditions.append(estimate)
        diagnostics.append(
            NoiseDiagnostics(
                noise_source=source.name,
                detection=_detect_response(white, estimate, bounds, white_subset),
                mismatch=mismatch,
                dim_to_sample_ratio=dim_to_sample_ratio,
                variance_growth=estimate.variance / bounds.lower.variance,
                unmeasured_background=unmeasured_background,
                background=background,
            )
        )
    return noise, diagnostics


def _total_dof(
    level_dof: float, spatial_dof: float, dim_to_sample_ratio: float
) -> float:
    """Combine the errors of the level, of the spatial covariance and of noise_cov.

    Each adds to the relative variance of the estimate, which is 2 / dof.
    """
    inv_dof = 1 / level_dof + 1 / spatial_dof + 1 / calibration.MAX_NOISE_DOF
    inv_dof += min(dim_to_sample_ratio, 1) ** 3 / calibration.UNDERSAMPLED_COV_DOF
    return 1 / inv_dof


def _detect_response(
    white: Array, noise: ConditionNoise, bounds: _Bounds, gain_subset: GainSubset
) -> Detection:
    """Test for a dipole, and then for a sustained response if the drift has a bound."""
    detection = detect(white, noise, gain_subset)
    if detection.found or np.isinf(bounds.max_variance):
        return detection
    drift_variance = bounds.max_variance - bounds.lower.variance
    sustained = detect_sustained(white, bounds.lower, drift_variance, gain_subset)
    return sustained if sustained.found else detection


def _rewhiten(gain_subset: GainSubset, root: Array | None) -> tuple[GainSubset, Array]:
    """Whiten the fields a second time, by the inverse of ``root``, channels × channels.

    Also returns their signal filter times that inverse, directions × channels, so that it
    applies to samples which only noise_cov has whitened.
    """
    if root is None:
        return gain_subset, gain_subset.signal_filter
    whitener = np.linalg.inv(root)
    gain_subset = gain_subset.transformed(whitener)
    return gain_subset, gain_subset.signal_filter @ whitener


def _quiet_samples(source: Trials | Baseline) -> Mask:
    """Mark the samples without an event, such as a cue in a baseline, (n_samples,)."""
    if isinstance(source, Trials):
        return np.ones(source.samples.shape[2], dtype=bool)
    power = np.mean(source.samples**2, axis=(0, 1))
    return power <= calibration.EVENT_POWER_RATIO * np.median(power)


# --- The variance, and the autocovariance over time ---


def _dipole_residual(
    white: Array, gain_subset: GainSubset, spatial_root: Array | None
) -> ConditionNoise:
    """Estimate the noise of a window, channels × samples, without its significant dipoles."""
    span = response_subspace(white, gain_subset)
    residual = white - span @ (span.T @ white)
    noise = residual_noise(residual, span, gain_subset)
    if spatial_root is not None:  # power is measured before the second whitening
        residual = spatial_root @ residual
        span = spatial_root @ span
    n_dimensions = len(residual) - np.sum(span**2)
    power = np.sum(residual**2) / residual.shape[1] / n_dimensions
    return replace(noise, power=float(power))


def _bounds(
    source: Trials | Baseline,
    *,
    n_samples: int,
    signal_filter: Array,
    parametric_filter: Array | None,
    sample_weight: float,
    n_directions: float,
    stated: StatedNoise,
) -> _Bounds:
    """Bound the noise in a window of ``n_samples`` by that of its noise source.

    The filters come from ``_rewhiten``, for the spatial covariance and for its parametric
    part. The second is None if they are the same.
    """
    quiet = _quiet_samples(source)
    n_repeats, _, size = source.samples.shape

    def measure(matrix: Array) -> tuple[Array, Array]:
        """Return the filtered (repeats · directions) × samples, and their autocovariance."""
        rows = (matrix @ source.samples).reshape(-1, size) / np.sqrt(n_repeats)
        return rows, autocovariance(rows, max(n_samples, size), quiet)

    rows, lags = measure(signal_filter)
    max_variance = lags[0]
    if parametric_filter is not None:
        # The sample covariance is overfitted to these samples, and makes them look quieter
        # than the window will be. The parametric part is not, so it gives the upper bound.
        rows, parametric_lags = measure(parametric_filter)
        max_variance = parametric_lags[0]
        lags = sample_weight * lags + (1 - sample_weight) * parametric_lags
    correlation_time = autocorr_time(lags[:size])
    power = float(np.mean(source.samples[..., quiet] ** 2))

    # noise_cov, too, may be overfitted to these samples. With q dimensions to an independent
    # sample, new samples then have about 1 / (1 − q)² times their whitened variance. Samples
    # with more than the stated power show that much of the increase already.
    overfit = 1 / max(1 - stated.dim_to_sample_ratio * correlation_time, 0.01) ** 2
    overfit = max(overfit / max(power / stated.power, 1), 1)
    max_fast_ratio = max(overfit * max_variance / lags[0], 1)

    drift = 0.0
    if isinstance(source, Trials):
        # The contrasts reach beyond the window. If they are larger inside it, use that level.
        growth = max(np.mean(rows[:, source.window] ** 2) / np.mean(rows**2), 1)
        lags = growth * lags
        power *= growth
        max_variance *= growth
    else:
        drift = _drift_variance(rows[:, quiet], source.distance)
    dof = n_repeats * n_directions * quiet.sum() / correlation_time
    return _Bounds(
        lower=ConditionNoise(n_samples, lags[:n_samples], power, dof),
        max_variance=max(overfit * (max_variance + drift), lags[0]),
        autocorr_time=correlation_time,
        max_fast_ratio=max_fast_ratio,
        n_lags=(size + 1) // 2,
    )


def _drift_variance(rows: Array, distance: int) -> float:
    """Return the variance that drift may add between a baseline, rows × samples, and a window.

    Subtracting a baseline's mean takes the slow noise out of the baseline and adds it to
    what follows. The variogram γ(h) = ½E(x(t + h) − x(t))² does not depend on that mean. If it
    still rises at the longest lags, it is extrapolated linearly in log h, as for 1/f noise, to
    the ``distance`` in samples between the baseline's middle and the window's far end. A
    sample there has the variance 2γ − v, where v is the baseline's, so drift adds 2(γ − v).
    """
    size = rows.shape[1]
    lags = np.unique(np.geomspace(max(size / 6, 1), 0.8 * size, 8).astype(int))
    if len(lags) < 2:
        return 0.0
    variogram = [
        np.sum((rows[:, lag:] - rows[:, :-lag]) ** 2) / (size - lag) / 2 for lag in lags
    ]
    slope = max(np.polyfit(np.log(lags), variogram, 1)[0], 0)
    at_distance = max(variogram) + slope * np.log(max(distance / lags[-1], 1))
    return 2 * max(float(at_distance - np.sum(rows.var(axis=1))), 0.0)


def _clip(
    residual: ConditionNoise, lower: ConditionNoise, max_variance: float
) -> ConditionNoise:
    """Return the noise whose variance is the residual's, clipped to the bounds.

    Its autocovariance and power lie between those of ``lower`` and of ``residual``, with the
    weight that gives that variance. Its degrees of freedom are Satterthwaite's.
    """
    if residual.variance <= lower.variance:
        return lower
    weight = min(
        (max_variance - lower.variance) / (residual.variance - lower.variance), 1
    )
    lags = (1 - weight) * lower.autocovariance + weight * residual.autocovariance
    assert lower.power is not None
    assert residual.power is not None
    power = lower.power + weight * max(residual.power - lower.power, 0)
    dof = 1 / ((1 - weight) ** 2 / lower.dof + weight**2 / residual.dof)
    return ConditionNoise(lower.n_samples, lags, power, dof)


def _background(noise: ConditionNoise, bounds: _Bounds) -> ConditionNoise:
    """Remove from the noise what changes faster than the noise source allows.

    Drift adds little to the difference between near samples. So where the variogram exceeds
    the noise source's, the residual holds responses that were too weak to be projected out.
    """
    lags = noise.autocovariance
    lower = bounds.lower.autocovariance
    excess = (lags[0] - lags) - bounds.max_fast_ratio * (lower[0] - lower)
    excess = np.maximum(excess[: bounds.n_lags], 0)
    # The lags beyond those of the noise source are drift, and stay.
    removed = min(excess[-1], lags[0] - lower[0]) - excess
    removed = np.pad(removed, (0, len(lags) - len(excess)), mode="edge")
    return replace(noise, autocovariance=lags - removed)


def _from_noise_cov(
    source: NoSamples, window: Array, residual: ConditionNoise, stated: StatedNoise
) -> tuple[ConditionNoise, float]:
    """Take the level from noise_cov, unless the window's residual contradicts it.

    Also returns the measured power over the stated one, or one if nothing was measured.
    """
    n_samples = window.shape[1]
    window_power = np.mean(window**2)
    dof = calibration.UNCONFIRMED_COV_DOF
    if source.noiseless:
        # Model error stands in for the noise, up to the unit variance that noise_cov states.
        level = min(1.0, calibration.MODEL_ERROR**2 * window_power) or 1.0
        return ConditionNoise(n_samples, np.array([level]), level, dof), 1.0

    power = residual.power or 0
    mismatch = power / stated.power
    # A residual that is small beside the window may be response that the dipoles missed.
    is_noise = power > calibration.MIN_NOISE_SHARE * window_power
    agrees = 1 / MAX_MISMATCH < mismatch < MAX_MISMATCH
    if is_noise and not agrees and not source.trusted:
        return residual, mismatch

    # Unit variance, with the residual's autocorrelation. If the residual has less variance,
    # the rest is taken to be white noise after the low-pass filter.
    lowpass_lags = np.sinc(2 * min(source.cutoff, 0.5) * np.arange(n_samples))
    lags = residual.autocovariance + max(1 - residual.variance, 0) * lowpass_lags
    estimate = ConditionNoise(n_samples, lags / lags[0], stated.power, dof)
    if not source.trusted:
        estimate = _clip(residual, estimate, max_variance=MAX_MISMATCH)
    if not is_noise:
        mismatch = 1.0
    return estimate, mismatch


# --- What a diagonal, shrunk or empty-room covariance leaves between the channels ---


def _pooled_spatial_cov(
    noise_sources: list[NoiseSource], gain_subset: GainSubset, is_eeg: Mask
) -> _SpatialCov:
    """Estimate one covariance from all the noise sources, each scaled to unit power."""
    first_halves = []
    second_halves = []
    n_independent = 0.0
    for source in noise_sources:
        if isinstance(source, NoSamples):
            continue
        samples = source.samples[..., _quiet_samples(source)]
        rows = (gain_subset.signal_filter @ samples).reshape(-1, samples.shape[2])
        correlation_time = autocorr_time(autocovariance(rows, rows.shape[1]))
        columns = np.hstack(list(samples))
        n_independent += columns.shape[1] / correlation_time
        first, second = np.array_split(
            columns / np.sqrt(np.mean(columns**2)), 2, axis=1
        )
        first_halves.append(first)
        second_halves.append(second)
    if not first_halves:
        return _SpatialCov(None, None, np.inf)
    # _spatial_cov compares the two halves of the samples, so each needs every condition.
    samples = np.hstack(first_halves + second_halves)
    return _spatial_cov(samples, n_independent, gain_subset, is_eeg)


def _spatial_cov(
    samples: Array, n_independent: float, gain_subset: GainSubset, is_eeg: Mask
) -> _SpatialCov:
    """Shrink the covariance of channels × samples towards a parametric one.

    There are usually too few samples for a sample covariance. But what noise_cov lacks is
    mostly the brain's background activity. So the parametric covariance is white noise plus
    a power of GGᵀ, with one factor between EEG and MEG.
    """
    n_channels = len(samples)
    scale = _type_scale(samples, is_eeg)
    is_rescaled = np.ptp(scale) > 0
    if is_rescaled:
        gain_subset = gain_subset.transformed(np.diag(1 / scale))
    rotated = gain_subset.eigenvectors.T @ (samples / scale[:, np.newaxis])
    variances = np.mean(rotated**2, axis=1)
    spectrum = _background_spectrum(variances, n_independent, gain_subset.eigenvalues)
    parametric_root = (
        scale[:, np.newaxis] * gain_subset.eigenvectors * np.sqrt(spectrum)
    )

    # Whitened by the parametric covariance, the samples have the covariance I + excess.
    white = rotated / np.sqrt(spectrum)[:, np.newaxis]
    white /= np.sqrt(np.mean(white**2))
    first, second = (
        half @ half.T / (np.mean(half**2) * half.shape[1] or 1) - np.eye(n_channels)
        for half in np.array_split(white, 2, axis=1)
    )
    excess = (first + second) / 2
    # The sampling errors of the two halves are independent, so their inner product estimates
    # the squared norm of the true excess. The best shrinkage weight is its share of the total.
    true_excess_energy = np.vdot(first, second)
    weight = max(float(true_excess_energy / (np.vdot(excess, excess) or 1)), 0)
    # With an inverse-Wishart prior worth ν samples, the weight of n samples is n / (n + ν).
    n_prior = calibration.MIN_SPATIAL_PRIOR_SAMPLES
    weight = min(weight, n_independent / (n_independent + n_prior))

    # The sampling error, and the error of the parametric form for the brain's share.
    background_share = 1 - 1 / spectrum.mean()
    inv_dof = weight / n_independent + background_share**2 / calibration.BACKGROUND_DOF
    dof = 1 / (inv_dof + 1e-9)

    if weight * true_excess_energy < _NEGLIGIBLE_EXCESS * n_channels:
        if not (np.ptp(spectrum) or is_rescaled):
            return _SpatialCov(None, None, dof)
        to_unit_power = np.sqrt(n_channels) / np.linalg.norm(parametric_root)
        return _SpatialCov(to_unit_power * parametric_root, None, dof)
    values, vectors = np.linalg.eigh(excess)
    # Only the positive excess is added: a direction may be quiet by chance.
    stretch = vectors * np.sqrt(1 + weight * np.maximum(values, 0))
    root = parametric_root @ stretch @ vectors.T
    to_unit_power = np.sqrt(n_channels) / np.linalg.norm(root)
    return _SpatialCov(
        to_unit_power * root, to_unit_power * parametric_root, dof, weight
    )


def _type_scale(samples: Array, is_eeg: Mask) -> Array:
    """Return each channel's noise amplitude relative to the MEG's, (n_channels,).

    It is one throughout, unless the powers of EEG and MEG differ by a factor of two or more.
    """
    if 0 < is_eeg.sum() < len(is_eeg):
        eeg, meg = (np.mean(samples[rows] ** 2) for rows in (is_eeg, ~is_eeg))
        if min(eeg, meg) > 0 and not 0.5 < eeg / meg < 2:
            return np.where(is_eeg, np.sqrt(eeg / meg), 1.0)
    return np.ones(len(samples))


def _background_spectrum(
    variances: Array, n_independent: float, eigenvalues: Array
) -> Array:
    """Fit the variances by level · (1 + ratio · eigenvalues^exponent), by maximum likelihood.

    ``variances`` are along the eigenvectors of GGᵀ. Returns the term in brackets, or ones if it
    fits no better than white noise. All three arrays have shape (n_channels,).
    """
    size = len(eigenvalues)
    shapes = np.array([eigenvalues**exponent for exponent in _BACKGROUND_EXPONENTS])
    shapes /= shapes.mean(axis=1, keepdims=True) + 1e-300
    spectra = 1 + np.multiply.outer(_BACKGROUND_RATIOS, shapes).reshape(-1, size)
    levels = np.mean(variances / spectra, axis=1) / variances.mean()
    # Twice the log likelihood ratio against white noise, each at its best level.
    deviances = -n_independent * (size * np.log(levels) + np.log(spectra).sum(axis=1))
    best = deviances.argmax()
    return spectra[best] if deviances[best] > _MIN_DEVIANCE else np.ones(size)
