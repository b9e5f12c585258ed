"""Whether the power in a band changes, and the patterns of that change.

The data are band-limited coefficients of equally long segments, as arrays of trials ×
segments × columns × channels. The mean square of a segment's columns is its power.

1. A beamformer for each of some hundred dipoles gives the power of every segment.
2. The largest relative change over the dipoles is tested by permuting window and
   reference (Nichols & Holmes, 2002), which needs no count of independent samples.
3. With D the covariance of the window less that of the reference, a significant filter w
   gives the pattern Dw: a mixture of the fields of the sources that change, plus noise
   that has the shape of the pooled covariance. That is what the methods localise.
4. The filter's signal is regressed out, and the rest is tested again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import linalg, special

from .. import calibration
from .._utils.typing import Array, Mask

Design: TypeAlias = Literal["paired", "independent", "flanks"]

MAX_PATTERNS = 6  # of each sign
MIN_ARRANGEMENTS = 200  # with fewer, a permutation test can hardly be significant
_N_PERMUTATIONS = 999
_CHUNK = 4000  # columns that pass through the filters at a time
_POWER_CAP = 6.0  # times the median: a few strong segments must not decide the test
_OUTLIER_Z = 4.0  # robust standard deviations of log power
_BURST_Z = 3.0  # the same, along one filter
_MAD_TO_STD = 1.4826
_OUTLIER_RATIO = 2.0  # times the median power
_FLAT = 1e-12  # of the median power
CURVATURE = 0.1  # of the power: how far a spectrum without a peak may leave a power law


@dataclass(frozen=True)
class Comparison:
    """The coefficients of a window and of its reference, each segment at the same level.

    In the paired design they come from the same trials, and in the independent design from
    different ones. Flanks are paired, and the reference's two segments are the bands
    below and above.
    """

    window: Array  # trials × segments × columns × channels
    reference: Array
    design: Design
    reference_weights: Array  # of its segments; they sum to one
    # Of window to reference, before the levels were equalised.
    log_level_ratio: float = 0.0
    # Of a mean, once the trials' own mean is subtracted.
    variance_inflation: float = 1.0

    def transformed(self, matrix: Array) -> Self:
        """Return it after a matrix on its channels, in single precision."""
        window, reference = (
            _times(side, matrix.T.astype(np.float32))
            for side in (self.window, self.reference)
        )
        return replace(self, window=window, reference=reference)

    def half(self, first: int) -> Self:
        """Return the even trials for 0, and the odd ones for 1."""
        return replace(
            self, window=self.window[first::2], reference=self.reference[first::2]
        )

    def covariances(self) -> tuple[Array, Array]:
        """Return those of the window and of the reference, channels × channels."""
        by_segment = [covariance(x) for x in self.reference.swapaxes(0, 1)]
        reference = np.tensordot(self.reference_weights, by_segment, 1)
        return covariance(self.window), reference


class Change(NamedTuple):
    """The increase or the decrease of power."""

    p_value: float  # corrected for all dipoles and both signs
    filters: Array  # channels × filters w of unit power; none if it is not significant
    sizes: Array  # |wᵀDw| of each, so that Dw / √size is a root mean square field
    # Of the filters in the window and the reference, 2 × filters × filters.
    powers: Array
    noise_variance: float  # of a pattern Dw, over the pooled covariance


def n_arrangements(design: Design, window: tuple, reference: tuple) -> float:
    """Return how many permutations there are, given the shapes of the two sides."""
    if design == "independent":
        return float(special.comb(window[0] + reference[0], window[0]))
    return float(window[1] + reference[1]) ** min(window[0], 30)


def covariance(coefs: Array) -> Array:
    """Return the mean outer product along the last axis, in double precision."""
    total = np.zeros((coefs.shape[-1],) * 2)
    for chunk in _chunks(coefs):
        rows = chunk.reshape(-1, coefs.shape[-1]).astype(float)
        total += rows.T @ rows
    return total * coefs.shape[-1] / coefs.size


# --- Artefacts and levels ---


def outlying_segments(sides: list[Array], *, by_position: bool) -> list[Mask]:
    """Mark each side's trials × segments that are flat, or far stronger than the others.

    All sides get the bound of the strongest, so that a rejection favours none. With
    ``by_position`` it is higher at a time of the trial at which all are strong.
    """
    powers = [_channel_powers(side) for side in sides]
    pooled = np.vstack([x.reshape(-1, x.shape[2]) for x in powers])
    typical = np.median(pooled, axis=0)
    scale = np.divide(1, typical, out=np.zeros_like(typical), where=typical > 0)
    logs = [np.log(np.mean(x * scale, axis=2) + 1e-300) for x in powers]
    centres = [np.median(x, axis=0 if by_position else None) for x in logs]
    deviations = [np.abs(x - c).ravel() for x, c in zip(logs, centres, strict=True)]
    std = _MAD_TO_STD * np.median(np.concatenate(deviations))
    limit = max(_OUTLIER_Z * std, np.log(_OUTLIER_RATIO))
    strongest = max(np.median(x) for x in logs)
    return [
        (x < np.log(_FLAT)) | (x > np.maximum(centre, strongest) + limit)
        for x, centre in zip(logs, centres, strict=True)
    ]


def segment_levels(sides: list[Array]) -> list[Array]:
    """Return the overall level of each side's trials × segments, with a median of one.

    It is the geometric mean of the power along the principal axes of all the data. A
    source, however strong, lies along few axes and hardly moves it.
    """
    channel_powers = [_channel_powers(side) for side in sides]
    typical = np.median(
        np.vstack([p.reshape(-1, p.shape[2]) for p in channel_powers]), 0
    )
    std = np.sqrt(np.where(typical > 0, typical, np.inf))
    levels = [np.median((p / std**2)[..., typical > 0], axis=2) for p in channel_powers]
    pooled = sum(
        side.size * covariance(side / np.sqrt(level, dtype=np.float32)[..., None, None])
        for side, level in zip(sides, levels, strict=True)
    )
    values, vectors = np.linalg.eigh(pooled / np.outer(std, std))
    axes = (vectors[:, values > 1e-9 * values[-1]] / std[:, np.newaxis]).T
    logs = [np.log(_powers(side, axes) + 1e-30).mean(axis=2) for side in sides]
    middle = np.median(np.concatenate([log.ravel() for log in logs]))
    return [np.exp(log - middle) for log in logs]


def pool_trials(coefs: Array, size: int) -> Array:
    """Join so many consecutive trials into one, with no more columns than channels."""
    n_trials, n_segments, n_columns, n_channels = coefs.shape
    n_blocks = n_trials // size
    n_kept = min(size * n_columns, n_channels)
    pooled = np.empty((n_blocks, n_segments, n_kept, n_channels), np.float32)
    for block, segment in np.ndindex(n_blocks, n_segments):
        rows = coefs[block * size : (block + 1) * size, segment].reshape(-1, n_channels)
        if len(rows) > n_kept:  # the triangular factor has the same outer product
            rows = np.linalg.qr(rows.astype(float), "r") * np.sqrt(n_kept / len(rows))
        pooled[block, segment] = rows
    return pooled


# --- The test ---


def beamformers(bases: Array, sensor_noise: Array) -> Array:
    """Return filters × channels with unit rows, for whitened data.

    ``bases`` holds orthonormal lead fields, dipoles × axes × channels, which after whitening
    are their own beamformers. Those cancel a strong source whose field they do not match
    exactly, so a few broad ones are added, as if there were much more ``sensor_noise``.
    """
    n_channels = len(sensor_noise)
    loaded = np.eye(n_channels) + calibration.POWER_BROAD_LOADING * sensor_noise
    broad = np.linalg.solve(loaded, bases[::3].reshape(-1, n_channels).T).T
    filters = np.vstack([bases.reshape(-1, n_channels), broad])
    lengths = np.linalg.norm(filters, axis=1)
    return filters[lengths > 0] / lengths[lengths > 0, np.newaxis]


def find_changes(comparison: Comparison, filters: Array) -> tuple[Change, Change]:
    """Return the increase and the decrease.

    The data are whitened by a regularised pooled covariance, as :func:`beamformers` assumes.
    """
    window_cov, reference_cov = comparison.covariances()
    difference = window_cov - reference_cov
    pooled = (window_cov + reference_cov) / 2
    halves = [np.subtract(*comparison.half(k).covariances()) for k in (0, 1)]
    rest = np.eye(len(pooled))  # makes a filter blind to the signals found so far
    level = calibration.PAIRED_POWER_SIGNIFICANCE
    if comparison.design == "independent":
        level = calibration.POWER_SIGNIFICANCE
    p_values = np.ones(2)
    found: list[list[Array]] = [[], []]
    while len(filters):
        # Coherent sources have the field of no dipole, but show in the eigenvectors of the
        # difference. Each half of the trials is measured with those of the other half.
        extremes = [_extreme_filters(half, pooled, rest) for half in halves]
        powers = _relative_powers(comparison, filters, extremes[::-1])
        changes = _observed_changes(comparison, powers)
        # The two halves tend to agree, which can double the variance of their sum.
        changes[:, len(filters) :] /= np.sqrt(2)
        null = np.abs(_permuted_changes(comparison, powers.values)).max(axis=1)
        # The tolerance lets a permutation that changes nothing count as a tie.
        n_reached = np.sum(null[:, np.newaxis] >= changes.max(axis=1) - 1e-5, axis=0)
        p_now = (1 + n_reached) / (1 + len(null))
        p_values = np.minimum(p_values, p_now)
        has_room = np.array([len(rows) < MAX_PATTERNS for rows in found])
        is_open = has_room & (p_now < level)
        if not is_open.any():
            break
        side = int(np.where(is_open, changes.max(axis=1), -np.inf).argmax())
        start = np.vstack([filters, extremes[0]])[changes[side].argmax()]
        signed = rest.T @ (-difference if side else difference) @ rest
        best = rest @ _refined(start, signed)
        best /= np.sqrt(best @ pooled @ best)
        found[side].append(best)
        rest -= np.outer(best, pooled @ best)
        filters = filters - np.outer(filters @ (pooled @ best), best)
        filters = filters[np.linalg.norm(filters, axis=1) > 1e-3]

    results = []
    covariances = np.array(
        [np.exp(comparison.log_level_ratio) * window_cov, reference_cov]
    )
    for p_value, rows in zip(p_values, found, strict=True):
        chosen = np.reshape(rows, (-1, len(pooled))).T
        results.append(
            Change(
                p_value=float(p_value),
                filters=chosen,
                sizes=np.abs(np.sum(chosen * (difference @ chosen), axis=0)),
                powers=chosen.T @ covariances @ chosen,
                noise_variance=_pattern_variance(comparison, chosen, pooled)
                if rows
                else 1,
            )
        )
    return results[0], results[1]


def _extreme_filters(difference: Array, pooled: Array, rest: Array) -> Array:
    """Return as rows of unit power the filters that rise and fall most, among the rest."""
    vectors = np.linalg.eigh(rest.T @ difference @ rest)[1]
    rows = (rest @ vectors[:, [-1, 0]]).T
    powers = np.sum(rows @ pooled * rows, axis=1, keepdims=True)
    return rows / np.sqrt(np.maximum(powers, 1e-12))


class _Powers(NamedTuple):
    """Each segment's power along each filter, over that filter's mean."""

    values: tuple[Array, Array]  # window and reference, trials × segments × filters
    allowed: Array  # the rise and the fall that are no change, 2 × filters


def _relative_powers(
    comparison: Comparison, filters: Array, by_half: list[Array]
) -> _Powers:
    """Measure ``filters``, and after them those that differ for the even and the odd trials."""
    sides = []
    for coefs in (comparison.window, comparison.reference):
        held_out = _powers(coefs, by_half[0])
        held_out[1::2] = _powers(coefs[1::2], by_half[1])
        sides.append(np.dstack([_powers(coefs, filters), held_out]) + 1e-20)
    window, reference = _without_bursts(sides)
    n_filters = window.shape[2]
    # A change must show both with and without the overall level. A gain that differs
    # is no source, and a widespread rise is no fall elsewhere.
    ratio = comparison.log_level_ratio
    allowed = np.zeros((2, n_filters)) + np.maximum([[-ratio], [ratio]], 0)
    if comparison.design == "flanks":
        flanks = reference.mean(axis=0)
        power_law = np.exp(comparison.reference_weights @ np.log(flanks))
        window = window / power_law
        reference = reference / flanks
        # A peak in one flank is no dip in the band: that must lie below both.
        lowest = flanks.min(axis=0) / power_law
        allowed[1] += 2 * (1 - lowest) / (1 + lowest)
        allowed += CURVATURE
    pooled = np.vstack([side.reshape(-1, n_filters) for side in (window, reference)])
    cap = _POWER_CAP * np.median(pooled, axis=0)
    mean = np.minimum(pooled, cap).mean(axis=0)
    values = np.minimum(window, cap) / mean, np.minimum(reference, cap) / mean
    return _Powers(values, allowed)


def _without_bursts(sides: list[Array]) -> list[Array]:
    """Replace outlying powers, in trials × segments × filters, by a typical one.

    An artefact that is faint on the sensors can be plain in one filter. A few that happen
    to lie on one side would bring that filter close to significance.
    """
    medians = [np.median(side, axis=0) for side in sides]
    excess = [
        np.log(side / median) for side, median in zip(sides, medians, strict=True)
    ]
    deviations = np.vstack([np.abs(x).reshape(-1, x.shape[2]) for x in excess])
    limit = np.maximum(
        _BURST_Z * _MAD_TO_STD * np.median(deviations, axis=0), np.log(_OUTLIER_RATIO)
    )
    # Both sides get one bound and one value, or their medians would count twice.
    of_sides = [median.mean(axis=0) for median in medians]
    typical = np.mean(of_sides, axis=0)
    bounds = [np.exp(limit) * np.maximum(x, np.max(of_sides, axis=0)) for x in medians]
    return [np.where(x > b, typical, x) for x, b in zip(sides, bounds, strict=True)]


def _observed_changes(comparison: Comparison, powers: _Powers) -> Array:
    """Return each filter's rise and fall beyond what is allowed, 2 × filters."""
    window, reference = powers.values
    baseline = comparison.reference_weights @ reference.mean(axis=0)
    change = window.mean(axis=(0, 1)) - baseline
    return np.array([change, -change]) - powers.allowed


def _permuted_changes(comparison: Comparison, powers: tuple[Array, Array]) -> Array:
    """Return the changes under the null hypothesis, permutations × filters.

    Permutations give the shape of their distribution. Unequal windows, or segments that
    depend on their neighbours, can make it too narrow: it is then widened to the spread
    that the trials show.
    """
    rng = np.random.default_rng(0)
    window, reference = powers
    n_trials, n_segments, n_filters = window.shape
    if comparison.design == "independent":
        sides = window.mean(axis=1), reference.mean(axis=1)
        values = np.vstack(sides)
        weights = np.repeat([1 / n_trials, -1 / len(reference)], list(map(len, sides)))
        permuted = rng.permuted(np.tile(weights, (_N_PERMUTATIONS, 1)), axis=1)
        variance = values.var(axis=0, ddof=1) * np.sum(weights**2)
        spread = sum(x.var(axis=0) / max(len(x) - 1, 1) for x in sides)
    else:
        segments = np.concatenate([window, reference], axis=1)
        weights = np.r_[
            np.full(n_segments, 1 / n_segments), -comparison.reference_weights
        ]
        # Each trial's segments are shifted in a circle, which keeps neighbours together.
        shifts = np.array([np.roll(weights, k) for k in range(len(weights))]) / n_trials
        draws = rng.integers(len(shifts), size=(_N_PERMUTATIONS, n_trials))
        permuted = shifts[draws].reshape(_N_PERMUTATIONS, -1)
        values = segments.reshape(-1, n_filters)
        by_shift = shifts @ segments  # trials × shifts × filters
        variance = np.mean(by_shift**2, axis=1).sum(axis=0)
        spread = n_trials * by_shift[:, 0].var(axis=0)
    widening = (
        np.maximum(spread / (variance + 1e-30), 1) * comparison.variance_inflation
    )
    scaled = (values * np.sqrt(widening)).astype(np.float32)
    return permuted.astype(np.float32) @ scaled


def _refined(start: Array, difference: Array) -> Array:
    """Move a filter towards the largest eigenvector of the difference, by Lanczos's method.

    A source lies between the dipoles, and its field is not quite theirs. A few steps
    find a strong one. The eigenvector itself would be lost in the noise of a weak one.
    """
    span = start[:, np.newaxis].astype(float)
    for _ in range(calibration.POWER_FILTER_STEPS):
        span = linalg.orth(np.c_[span, difference @ span], rcond=1e-6)
    return span @ np.linalg.eigh(span.T @ difference @ span)[1][:, -1]


def _pattern_variance(comparison: Comparison, chosen: Array, pooled: Array) -> float:
    """Return the variance of the patterns between trials, over the pooled covariance.

    ``chosen`` is channels × filters. Their own signals are regressed out first, since a
    source whose size varies between trials keeps its pattern.
    """
    rest = np.eye(len(pooled)) - chosen @ (pooled @ chosen).T
    by_trial = []
    for side in (comparison.window, comparison.reference):
        signals = _times(side, chosen.astype(np.float32))
        by_trial.append(signals.mT @ side / side.shape[2] @ rest)
    window = by_trial[0].mean(axis=1)
    reference = np.tensordot(comparison.reference_weights, by_trial[1], (0, 1))
    paired = comparison.design != "independent"
    samples = [window - reference] if paired else [window, reference]
    variance = sum(x.var(axis=0).sum() / max(len(x) - 1, 1) for x in samples)
    expected = chosen.shape[1] * np.trace(rest.T @ pooled @ rest)
    return max(float(variance / max(expected, 1e-12)), 1e-12)


def _chunks(coefs: Array) -> Iterator[Array]:
    """Yield a few trials at a time."""
    size = max(_CHUNK * coefs.shape[-1] // coefs[0].size, 1)
    return (coefs[start : start + size] for start in range(0, len(coefs), size))


def _times(coefs: Array, matrix: Array) -> Array:
    """Return ``coefs @ matrix`` by one product, which is faster than one a segment."""
    return (coefs.reshape(-1, len(matrix)) @ matrix).reshape(*coefs.shape[:-1], -1)


def _powers(coefs: Array, filters: Array) -> Array:
    """Return the power along filters × channels, as trials × segments × filters."""
    matrix = filters.T.astype(np.float32)
    signals = (_times(chunk, matrix) for chunk in _chunks(coefs))
    sums = [np.einsum("tscf,tscf->tsf", x, x) for x in signals]
    return np.concatenate(sums) / coefs.shape[2]


def _channel_powers(coefs: Array) -> Array:
    """Return trials × segments × channels, in double precision: teslas squared are tiny."""
    sums = [np.sum(chunk.astype(float) ** 2, axis=2) for chunk in _chunks(coefs)]
    return np.concatenate(sums) / coefs.shape[2]
