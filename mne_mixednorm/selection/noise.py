"""Whitened noise: independent between channels, but not between samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from .._typing import Array


@dataclass(frozen=True)
class ConditionNoise:
    """A stationary process plus a constant, which baseline correction leaves."""

    n_samples: int
    autocovariance: Array  # of the stationary part, from lag 0; zero beyond its end
    offset: float = 0.0  # the variance of the constant

    @classmethod
    def nominal(cls, n_samples: int, cutoff: float) -> Self:
        """Assume unit variance, low-pass filtered at ``cutoff`` cycles a sample."""
        return cls(n_samples, np.sinc(2 * min(cutoff, 0.5) * np.arange(n_samples)))

    @classmethod
    def from_baseline(cls, n_samples: int, baseline: Array) -> Self:
        """Measure the noise on a whitened baseline, channels × samples."""
        # Far smaller than the mean of so many independent samples would be.
        mean_power = baseline.shape[1] * np.mean(baseline.mean(axis=1) ** 2)
        corrected = mean_power < 0.25 * np.mean(baseline**2)
        # A spike whose peak is time zero starts within the baseline.
        power = np.mean(baseline**2, axis=0)
        quiet = np.flatnonzero(power <= 2 * np.median(power))
        baseline = baseline[:, : quiet[-1] + 1]
        size = baseline.shape[1]
        n_lags = (size + 1) // 2
        spectrum = np.mean(np.abs(fft.rfft(baseline, 2 * size)) ** 2, axis=0)
        lags = np.arange(n_lags)
        autocovariance = fft.irfft(spectrum)[:n_lags] / (size - lags)
        if not corrected:
            return cls(n_samples, autocovariance)
        # Subtracting the mean lowers every lag by the mean's variance, which shows
        # at the long lags, and adds as much to the samples after the baseline.
        offset = max(-autocovariance[n_lags // 2 :].mean(), autocovariance[0] / size)
        return cls(n_samples, autocovariance + offset, offset)

    @property
    def variance(self) -> float:
        """The expected square of one entry."""
        return float(self.autocovariance[0] + self.offset)


@dataclass(frozen=True)
class Noise:
    """The noise in data whose conditions stand side by side."""

    n_channels: int
    conditions: list[ConditionNoise]

    @property
    def energy(self) -> float:
        """The expected squared norm of all the noise."""
        return self.n_channels * sum(c.n_samples * c.variance for c in self.conditions)
