"""The noise model, and the tests of whether a dipole stands out from that noise.

The covariance of the noise is a Kronecker product: one between channels, which all conditions
share, times a stationary one between samples for each condition. Everything is in the units of
the whitened data, where a correct ``noise_cov`` and ``nave`` would give unit variance in every
direction. A window is the channels × samples of one condition that are to be localised.

The noise has two levels, which are equal if it is white:

- ``variance`` is along the lead fields, where noise can be taken for a source. It sets the
  p-values and the penalties of the sparse methods.
- ``power`` is the mean over all channels. It sets the energy expected of a residual.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, special
from scipy.linalg import toeplitz

from .. import calibration
from .._utils.typing import Array, Mask

_MAX_EXACT_SPECTRUM = 512  # samples: a longer window repeats the spectrum of this one
_MAX_EXACT_WHITENER = 400  # samples: a longer window is whitened by a cosine transform

# The p-values have Bonferroni's correction for all dipoles and intervals. Neighbouring
# tests are much alike, so the true rate of false alarms is far lower.
SIGNIFICANCE = 0.05
_MAX_DIPOLES = 10  # in the fit that separates the response from the noise
# That fit ends after so many dipoles in a row that are not significant.
_MAX_FAILURES = 3
# The temporal whitener drops components below this share of the variance.
_MIN_COMPONENT_VARIANCE = 0.3


# --- The model ---


@dataclass(frozen=True)
class ConditionNoise:
    """The noise in one window over time, along the lead fields, after ``Noise.whiten``."""

    n_samples: int
    autocovariance: Array  # (n_lags,), from lag 0; zero beyond its end
    # The mean variance of the channels; None for ``variance``.
    power: float | None = None
    dof: float = np.inf  # of the estimated variance, whose relative variance is 2 / dof

    @property
    def variance(self) -> float:
        """The expected square of one sample."""
        return float(self.autocovariance[0])

    @cached_property
    def eigenvalues(self) -> Array:
        """Those of the covariance between samples, (n_samples,), largest first."""
        size = min(self.n_samples, _MAX_EXACT_SPECTRUM)
        values = np.linalg.eigvalsh(self.covariance(size))
        values = np.resize(np.maximum(values, 0), self.n_samples)
        return np.sort(values)[::-1] * (self.variance / (values.mean() or 1))

    @property
    def tail_autocorr_time(self) -> float:
        """The autocorrelation time, in samples, for p-values of the window's energy.

        That energy is a sum of χ² variables, weighted by the eigenvalues e of the correlation
        matrix of the samples, taken here as circulant. A χ² variable with n_samples / τ degrees
        of freedom and the same mean has no lighter an upper tail, where τ = Σe³/Σe².
        """
        correlations = self.autocovariance[: self.n_samples] / self.variance
        taper = 1 - np.arange(len(correlations)) / self.n_samples
        one_sided = np.abs(2 * fft.rfft(correlations * taper, self.n_samples).real - 1)
        values = np.r_[one_sided, one_sided[1 : (self.n_samples + 1) // 2]]
        return float(np.sum(values**3) / np.sum(values**2))

    def with_length(self, n_samples: int) -> Self:
        """Return the same noise in a window of another length."""
        if n_samples == self.n_samples:
            return self
        return replace(self, n_samples=n_samples)

    def covariance(self, size: int) -> Array:
        """Return the covariance between consecutive samples, size × size."""
        return toeplitz(self._lags(size))

    def _lags(self, size: int) -> Array:
        lags = self.autocovariance[:size]
        return np.pad(lags, (0, size - len(lags)))

    def whiten(self, data: Array) -> Array:
        """Make the noise of rows × samples white in time, and keep its variance.

        The result is rows × components, in order of rising noise variance, so usually from high
        frequencies to low ones. Components that a filter has all but removed are dropped:
        their noise is too poorly known.
        """
        if self.n_samples <= _MAX_EXACT_WHITENER:
            values, vectors = np.linalg.eigh(self.covariance(self.n_samples))
            rotated = data @ vectors
        else:  # cosines diagonalise a long Toeplitz matrix, in nearly linear time
            taper = np.linspace(1, 0, self.n_samples + 1)
            spectrum = fft.dct(taper * self._lags(self.n_samples + 1), type=1)[:-1]
            order = np.argsort(spectrum[::-1], kind="stable")
            values = spectrum[::-1][order]
            rotated = fft.dct(data, norm="ortho")[..., ::-1][..., order]
        kept = values > _MIN_COMPONENT_VARIANCE * self.variance
        return rotated[..., kept] * np.sqrt(self.variance / values[kept])

    def draw(self, n_channels: int, rng: np.random.Generator) -> Array:
        """Draw channels × samples of it, independent between channels, by circulant embedding."""
        spectrum = np.maximum(fft.dct(self._lags(self.n_samples + 1), type=1), 0)
        white = fft.rfft(rng.standard_normal((n_channels, 2 * self.n_samples)))
        return fft.irfft(np.sqrt(spectrum) * white)[:, : self.n_samples]


@dataclass(frozen=True)
class Noise:
    """The noise in data whose conditions stand side by side."""

    n_channels: int
    conditions: list[ConditionNoise]
    # Channels × channels. After whitening by noise_cov, the noise is this matrix times
    # spatially white noise. None stands for the identity.
    spatial_cov_sqrt: Array | None = None

    @property
    def energy(self) -> float:
        """The expected squared norm of all the noise."""
        return self.n_channels * sum(
            c.n_samples * (c.power or c.variance) for c in self.conditions
        )

    @cached_property
    def _whitener(self) -> Array | None:
        root = self.spatial_cov_sqrt
        return None if root is None else np.linalg.inv(root)

    def whiten(self, matrix: Array) -> Array:
        """Remove the spatial covariance that noise_cov missed, from channels × columns."""
        if self._whitener is None:
            return matrix
        return (matrix.T @ self._whitener.T).T

    def equivalent_gain(self, gain: Array) -> Array:
        """Return H, of the shape of G, for which Hᵀ(white noise) has the law of Gᵀ(this noise)."""
        root = self.spatial_cov_sqrt
        return gain if root is None else (gain.T @ root).T

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw noise of the shape of the data."""
        white = np.hstack([c.draw(self.n_channels, rng) for c in self.conditions])
        return white if self.spatial_cov_sqrt is None else self.spatial_cov_sqrt @ white


def autocovariance(rows: Array, n_lags: int, used: Mask | None = None) -> Array:
    """Return the sum of the rows' autocovariances, (n_lags,), from lag 0.

    ``rows`` is rows × samples, and ``used`` marks the samples that count. Lags beyond half
    the rows' length have few pairs of samples, so they all get one pooled value.
    """
    size = rows.shape[1]
    mask = np.ones(size) if used is None else used.astype(float)
    sums = _lagged_products(rows * mask)
    n_pairs = _lagged_products(mask[np.newaxis])
    half = (size + 1) // 2
    short_lags = sums[:half] / np.maximum(n_pairs[:half], 1)
    long_lag = max(sums[half:].sum(), 0) / max(n_pairs[half:].sum(), 1)
    lags = np.r_[short_lags, np.full(n_lags, long_lag)]
    return np.clip(lags[:n_lags], -lags[0], lags[0])


def _lagged_products(rows: Array) -> Array:
    """Return Σ x(t) x(t + h) over rows and times, for each lag h, (n_samples,)."""
    size = rows.shape[1]
    length = fft.next_fast_len(2 * size, real=True)
    periodogram = np.sum(np.abs(fft.rfft(rows, length)) ** 2, axis=0)
    return fft.irfft(periodogram, length)[:size]


def autocorr_time(lags: Array) -> float:
    """Return the number of samples that count as one independent sample of a variance.

    ``lags`` is the autocovariance of n samples, (n,). With the autocorrelation ρ, the
    result is 1 + 2 Σ (1 − h/n) ρ(h)² over the lags h from 1.
    """
    if not lags[0]:
        return 1.0
    taper = 1 - np.arange(len(lags)) / len(lags)
    return float(2 * taper @ (lags / lags[0]) ** 2 - 1)


# --- Tests for a response ---


class GainSubset:
    """The lead fields of evenly spread sources, sources × orientations × channels."""

    def __init__(self, fields: Array) -> None:
        self.fields = fields

    def transformed(self, matrix: Array) -> "GainSubset":
        """Return the fields after multiplying them by a matrix, rows × channels."""
        rows = self.fields.reshape(-1, matrix.shape[1]) @ matrix.T
        return GainSubset(rows.reshape(*self.fields.shape[:2], -1))

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        rows = self.fields.reshape(-1, self.fields.shape[2])
        values, vectors = np.linalg.eigh(rows.T @ rows)
        return np.maximum(values / (values.mean() or 1), 0), vectors

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of GGᵀ, (n_channels,), rising and scaled to a mean of one."""
        return self._spectrum[0]

    @property
    def eigenvectors(self) -> Array:
        """The eigenvectors of GGᵀ, as the columns of channels × channels."""
        return self._spectrum[1]

    @cached_property
    def signal_filter(self) -> Array:
        """The matrix, directions × channels, that measures noise along the lead fields.

        Only that noise can be taken for a source. The rows are the leading eigenvectors of GGᵀ,
        with squared weights that sum to one. So the squared norm of ``signal_filter @ sample``
        estimates a weighted mean of the variances along them: ``ConditionNoise.variance``.
        """
        # Wiener gains at an SNR of one.
        weights = self.eigenvalues / (self.eigenvalues + 1)
        kept = weights >= 0.01 * weights.max()
        weights = weights[kept] + 1e-12
        scale = np.sqrt(weights / weights.sum())
        return scale[:, np.newaxis] * self.eigenvectors[:, kept].T

    @cached_property
    def n_directions(self) -> float:
        """The effective number of independent rows in ``signal_filter``."""
        return float(1 / np.sum(np.sum(self.signal_filter**2, axis=1) ** 2))

    @cached_property
    def bases(self) -> Array:
        """Each source's fields made orthonormal, in the shape of ``fields``; zero if silent."""
        energies, rotation = np.linalg.eigh(self.fields @ self.fields.mT)
        visible = energies > 1e-4 * energies[:, -1:] + 1e-12 * energies.max()
        scale = visible / np.sqrt(np.where(visible, energies, 1))
        return ((scale[..., np.newaxis] * rotation.mT) @ self.fields).astype(np.float32)


class Detection(NamedTuple):
    """The interval of samples in which one dipole stands out most."""

    p_value: float  # an upper bound, which may exceed one
    start: int  # in samples of the window
    stop: int  # exclusive

    @property
    def found(self) -> bool:
        """Whether the p-value is significant."""
        return self.p_value < SIGNIFICANCE

    def corrected(self, n_tests: int) -> "Detection":
        """Apply Bonferroni's correction for ``n_tests`` such searches."""
        return self._replace(p_value=n_tests * self.p_value)


def detect(window: Array, noise: ConditionNoise, gain_subset: GainSubset) -> Detection:
    """Test each dipole's energy in a window, over intervals of several lengths.

    ``window`` and ``gain_subset`` have been through ``Noise.whiten``. Short intervals keep a
    brief response from being diluted, and long ones let a weak, lasting one add up.
    """
    if not (window.any() and noise.variance):
        return Detection(1.0, 0, window.shape[1])
    cumulative = _cumulative_energy(window, gain_subset)
    lengths = list(_interval_lengths(noise.n_samples))
    # Intervals that start closer together than this count as one test.
    min_spacing = noise.tail_autocorr_time / 2
    detections = []
    for length in lengths:
        energies = (cumulative[:, length:] - cumulative[:, :-length]).max(axis=0)
        start = int(energies.argmax())
        p_value = _p_value(energies[start], noise.with_length(length), gain_subset)
        n_intervals = len(lengths) * noise.n_samples / max(length, min_spacing)
        detections.append(Detection(p_value * n_intervals, start, start + length))
    return min(detections)


def detect_sustained(
    window: Array, noise: ConditionNoise, drift_variance: float, gain_subset: GainSubset
) -> Detection:
    """Test the window's mean over time, by the median of its energy over the dipoles.

    A slow, widespread response such as the P3 stands out at no single dipole, since the noise
    estimate takes much of it for drift. But it reaches most dipoles, whereas a blink reaches
    few, and the median needs no correction for their number. ``drift_variance`` bounds the
    variance of a constant offset that may add to ``noise``.
    """
    n_samples = window.shape[1]
    if not (window.any() and noise.variance):
        return Detection(1.0, 0, n_samples)
    lags = noise.autocovariance[:n_samples]
    n_pairs = n_samples - np.arange(len(lags))
    # The variance of the mean over time, and no less than white noise would give.
    variance = (2 * n_pairs @ lags - n_samples * lags[0]) / n_samples**2
    variance = max(variance, noise.variance / n_samples) + drift_variance
    energies = np.sum((gain_subset.bases @ window.mean(axis=1)) ** 2, axis=1) / variance
    n_axes = np.count_nonzero(gain_subset.bases.any(axis=2), axis=1)
    visible = n_axes > 0
    # Each energy over its median in pure noise, which is that of a χ² variable.
    ratio = np.median(energies[visible] / special.chdtri(n_axes[visible], 0.5))
    dof = min(noise.dof, calibration.MAX_NOISE_DOF)
    p_value = float(special.fdtrc(gain_subset.n_directions, dof, ratio))
    return Detection(calibration.SUSTAINED_CORRECTION * p_value, 0, n_samples)


def response_subspace(window: Array, gain_subset: GainSubset) -> Array:
    """Return an orthonormal basis, channels × dimensions, of the window's significant dipoles.

    This is orthogonal matching pursuit. Each dipole is tested against the residual that it
    leaves. All up to the last significant one are kept, since responses that are still in the
    residual can hide the significance of the first.
    """
    n_sources, n_orient, n_channels = gain_subset.bases.shape
    rows = gain_subset.bases.reshape(-1, n_channels)
    residual = window / (np.linalg.norm(window) or 1)
    moments = rows @ residual.astype(np.float32)
    span = np.empty((n_channels, 0))
    n_kept = n_failures = 0
    for _ in range(min(_MAX_DIPOLES, n_channels // (2 * n_orient))):
        by_source = moments.reshape(n_sources, -1)
        strongest = np.einsum("ij,ij->i", by_source, by_source).argmax()
        fields = gain_subset.bases[strongest].T
        fields = fields - span @ (span.T @ fields)
        directions, singular, _ = np.linalg.svd(fields, full_matrices=False)
        directions = directions[:, singular > 1e-3]
        fitted = directions.T @ residual
        residual = residual - directions @ fitted
        span = np.hstack([span, directions])
        moments -= (rows @ directions.astype(np.float32)) @ fitted.astype(np.float32)

        noise = residual_noise(residual, span, gain_subset)
        if noise.variance < 1e-20:  # a simulation without noise
            return span
        energy = np.sum(fitted**2) / calibration.DIPOLE_ENERGY_MARGIN
        # Significant here means that noise would give less than one such dipole.
        if _p_value(energy, noise, gain_subset) < 1:
            n_kept = span.shape[1]
            n_failures = 0
        else:
            n_failures += 1
        if n_failures == _MAX_FAILURES:
            break
    return span[:, :n_kept]


def residual_noise(
    residual: Array, span: Array, gain_subset: GainSubset
) -> ConditionNoise:
    """Estimate the noise from a window's residual, channels × samples.

    The orthonormal columns of ``span``, channels × dimensions, were projected out of it.
    """
    n_samples = residual.shape[1]
    # The projection also removed the noise along span, which is made up for.
    share_left = max(1 - np.sum((gain_subset.signal_filter @ span) ** 2), 0.05)
    lags = autocovariance(gain_subset.signal_filter @ residual, n_samples) / share_left
    dof = share_left * gain_subset.n_directions * n_samples / autocorr_time(lags)
    return ConditionNoise(n_samples, lags, dof=dof)


def _interval_lengths(n_samples: int) -> Iterator[int]:
    """Yield 1, 4, 16, ... up to half the window, and then its whole length."""
    length = 1
    while 2 * length <= n_samples:
        yield length
        length *= 4
    yield n_samples


def _cumulative_energy(window: Array, gain_subset: GainSubset) -> Array:
    """Return the running sum of each dipole's energy, sources × (1 + samples)."""
    n_sources, n_orient, n_channels = gain_subset.bases.shape
    unit = np.abs(window).max()  # keeps the data in the range of single precision
    rows = gain_subset.bases.reshape(-1, n_channels)
    moments = (rows @ (window / unit).astype(np.float32)).reshape(
        n_sources, n_orient, -1
    )
    energy = np.sum(moments**2, axis=1, dtype=float)
    return np.pad(unit**2 * energy.cumsum(axis=1), ((0, 0), (1, 0)))


def _p_value(energy: float, noise: ConditionNoise, gain_subset: GainSubset) -> float:
    """Bound the probability that noise gives any dipole this energy in ``noise.n_samples``.

    The energy is taken as a scaled χ² variable: see ``tail_autocorr_time``. The variance is
    itself estimated, which makes this an F test. It is corrected for the number of dipoles.
    """
    n_sources, n_orient, _ = gain_subset.bases.shape
    dof = n_orient * noise.n_samples / noise.tail_autocorr_time
    ratio = energy / (n_orient * noise.n_samples * noise.variance)
    return n_sources * float(special.fdtrc(dof, min(noise.dof, 1e6), ratio))
