"""Evoked responses and spikes, whose columns are samples in time.

This module cuts and whitens each condition's window, and chooses its noise source: contrasts
between its trials, else its baseline, else noise_cov alone. ``noise/estimation.py`` turns those
into the noise level. An average is multiplied by √nave, so that it is as noisy as one trial.
"""

from dataclasses import dataclass, replace
from typing import Self

import mne
import numpy as np
from scipy.spatial import KDTree

from .. import calibration
from .._utils.log import inside_mne, list_names, logger, warn
from .._utils.typing import Array, Indices, Mask
from ..model.channels import Channels, is_placed, sensor_types
from ..model.model import WhitenedModel
from ..noise.estimation import Baseline, NoiseSource, NoSamples, Trials, estimate_noise
from ..noise.model import autocorr_time, autocovariance
from ..solvers.core.linalg import one_thread
from .observation import Condition, Observation, WhitenedData, Window
from .recording import Recording

_MAX_NOISE_SAMPLES = 4000  # in a noise source; more would only cost time
_MIN_CONTRASTS = 8  # however long the window, if there are trials enough
_MAX_COV_SAMPLES = 200  # of one trial; neighbours in a longer epoch add little
# A baseline's mean is an offset if it has this many times the noise's power. Noise alone gives
# it at most that power, however slow the noise is.
_MAX_OFFSET = 4.0
_MAX_RANK_SAMPLES = 60  # enough to tell noise from a few sources
_ARTEFACT_POWER = 100.0  # times the median power of the trials' differences
_NO_NOISE = "The trials do not differ, so they show no noise: pass a noise_cov."


@dataclass(frozen=True, eq=False, repr=False)
class Responses(Observation):
    """Phase-locked responses, one recording a condition."""

    _recordings: list[Recording]

    def _infos(self) -> dict[str, mne.Info]:
        return {recording.name: recording.info for recording in self._recordings}

    def _lengths(self, window: Window) -> list[int]:
        for recording in self._recordings:
            recording.baseline_samples(window)  # for its errors
        return [len(r.times[r.window_samples(window)]) for r in self._recordings]

    def _select(self, name: str) -> Self:
        return replace(self, _recordings=[self._recordings[self.names.index(name)]])

    def _noise_cov(self, window: Window) -> mne.Covariance:
        return _covariance_of_trials(self._recordings, window)

    def _whiten(self, model: WhitenedModel, window: Window) -> WhitenedData:
        conditions = []
        column = 0
        for recording in self._recordings:
            rows = model.channels.condition_rows[recording.name]
            span = recording.window_samples(window)
            samples = recording.finite(recording.data[rows, span], rows, span)
            conditions.append(
                Condition(
                    name=recording.name,
                    nave=recording.nave,
                    tmin=float(recording.times[span.start]),
                    info=recording.info,
                    rows=rows,
                    samples=samples,
                    columns=slice(column, column + samples.shape[1]),
                )
            )
            column += samples.shape[1]
        _check_flat_channels(self._recordings, model.channels)
        blocks = [np.sqrt(c.nave) * (model.whitener @ c.samples) for c in conditions]
        windows, noise_sources = self._noise_inputs(blocks, model, window)
        with one_thread():
            noise, diagnostics = estimate_noise(
                windows, noise_sources, model.sensors.gain_subset, model.stated_noise
            )
        return WhitenedData(conditions, np.hstack(blocks), noise, diagnostics)

    def _noise_inputs(
        self, blocks: list[Array], model: WhitenedModel, window: Window
    ) -> tuple[list[Array], list[NoiseSource]]:
        """Return the windows whose noise is measured, and a noise source for each.

        ``blocks`` holds each condition's whitened window, rank × samples.
        """
        return blocks, [_noise_source(r, model, window) for r in self._recordings]


class Spikes(Responses):
    """Repeats of one event. They differ by more than noise, so their baselines measure it."""

    def _lengths(self, window: Window) -> list[int]:
        lengths = super()._lengths(window)
        if min(lengths) < max(lengths):
            raise ValueError(
                f"The spikes must have the same length, but have from {min(lengths)} to "
                f"{max(lengths)} samples. Crop them, or pass tmin and tmax."
            )
        if len(rates := {spike.info["sfreq"] for spike in self._recordings}) > 1:
            raise ValueError(
                f"The spikes must have one sampling rate, got {sorted(rates)} Hz."
            )
        return lengths

    def _noise_cov(self, window: Window) -> mne.Covariance:
        first = self._recordings[0]
        span = first.baseline_samples(window)
        if span is None or any(s.info is not first.info for s in self._recordings):
            raise TypeError(
                "noise_cov must be a Covariance, got None. That needs Epochs with a baseline. "
                "Otherwise estimate one with mne.compute_covariance, or use "
                "mne.make_ad_hoc_cov."
            )
        trials = np.array([spike.data[:, span] for spike in self._recordings])
        baselines = replace(
            first,
            data=trials.mean(axis=0),
            times=first.times[span],
            nave=len(trials),
            trials=trials,
            members=np.arange(len(trials)),
        )
        return _covariance_of_trials([baselines], Window())

    def _noise_inputs(
        self, blocks: list[Array], model: WhitenedModel, window: Window
    ) -> tuple[list[Array], list[NoiseSource]]:
        # The scaled sum of the spikes is as noisy as one of them, and shows what they share.
        total = np.asarray(sum(blocks)) / np.sqrt(len(blocks))
        return [total], [_baseline(self._recordings, model, window)]


# --- Samples of the noise ---


def _noise_source(
    recording: Recording, model: WhitenedModel, window: Window
) -> NoiseSource:
    """Take the trials unless the caller chose a baseline, else the baseline, else noise_cov."""
    if recording.has_trials and isinstance(window.baseline, str):
        trials = _trial_contrasts(recording, model, window)
        if _holds_noise(trials.samples):
            _check_offset(recording, model, window, trials)
            return trials
    return _baseline([recording], model, window)


def _trial_contrasts(
    recording: Recording, model: WhitenedModel, window: Window
) -> Trials:
    """Return whitened random contrasts between the trials, in and around the window."""
    assert recording.trials is not None
    assert recording.members is not None
    rows = model.channels.condition_rows[recording.name]
    span = recording.window_samples(window)
    n_trials = len(recording.members)
    power = _trial_power(recording, rows)
    _check_artefact(recording, span, power)

    # Few trials give few samples, so the window is extended within the unbroken stretch of
    # clean samples around it: first to later times, then to earlier ones.
    clean = _clean_given_power(recording, rows, span, power)
    clean_start = 1 + np.flatnonzero(~clean[: span.start]).max(initial=-1)
    clean_stop = span.stop + np.flatnonzero(np.r_[~clean[span.stop :], True])[0]
    size = max(span.stop - span.start, _MAX_NOISE_SAMPLES // 2 // n_trials)
    size = min(size, clean_stop - clean_start)
    start = min(span.start, clean_stop - size)
    used = slice(start, start + size)

    # Weights that sum to zero cancel the response. Orthonormal ones give independent
    # contrasts, each with the noise of one trial.
    n_contrasts = min(n_trials - 1, max(_MAX_NOISE_SAMPLES // size, _MIN_CONTRASTS))
    weights = np.random.default_rng(0).standard_normal((n_trials, n_contrasts))
    weights = np.linalg.qr(weights - weights.mean(axis=0))[0]
    trials = recording.trials[recording.members, :, used][:, rows]
    contrasts = np.tensordot(weights, recording.finite(trials, rows, used), (0, 0))
    window_in_used = slice(span.start - start, span.stop - start)
    return Trials(model.whitener @ contrasts, window_in_used)


def _baseline(
    repeats: list[Recording], model: WhitenedModel, window: Window
) -> Baseline | NoSamples:
    """Cut and whiten the baseline of one recording, or of several repeats."""
    first = repeats[0]
    cutoff = first.info["lowpass"] / first.info["sfreq"]
    no_samples = NoSamples(cutoff, trusted=window.baseline is None)
    if window.baseline is None:
        return no_samples
    epoch = np.nan_to_num(first.data[model.channels.condition_rows[first.name]])
    epoch = model.whitener @ epoch[:, :: epoch.shape[1] // _MAX_RANK_SAMPLES + 1]
    if epoch.any() and not _holds_noise(epoch[np.newaxis]):
        return replace(no_samples, noiseless=True)

    spans = [span for r in repeats if (span := r.baseline_samples(window))]
    if len(spans) < len(repeats):
        return no_samples
    # All repeats give the end of their baseline, at the length of the shortest.
    size = min(span.stop - span.start for span in spans)
    n_used = _MAX_NOISE_SAMPLES // size + 1
    samples = []
    for repeat, span in zip(repeats[:n_used], spans, strict=False):
        rows = model.channels.condition_rows[repeat.name]
        span = slice(span.stop - size, span.stop)
        values = repeat.finite(repeat.data[rows, span], rows, span)
        samples.append(np.sqrt(repeat.nave) * (model.whitener @ values))
    middle = spans[0].stop - size // 2
    solved = first.window_samples(window)
    start, stop = first.times[[spans[0].stop - size, spans[0].stop - 1]]
    baseline = Baseline(
        np.array(samples),
        distance=max(solved.stop - middle, middle - solved.start),
        name=f"the baseline ({start:.3g} to {stop:.3g} s)",
    )
    return baseline if _holds_noise(baseline.samples) else no_samples


def _holds_noise(samples: Array) -> bool:
    """Whether repeats × channels × samples hold noise, judged by their rank.

    A simulation without noise has the rank of its few sources. Noise spans over a third of
    the dimensions.
    """
    if np.median(np.abs(samples).max(axis=(0, 1))) <= 1e-10:
        return False
    columns = np.hstack(list(samples))
    columns = columns[:, :: columns.shape[1] // _MAX_RANK_SAMPLES + 1]
    singular = np.linalg.svd(columns, compute_uv=False)
    if len(singular) < 9:  # too few to tell
        return True
    return singular[len(singular) // 3] > 1e-6 * singular[0]


def _trial_power(recording: Recording, rows: Indices) -> Array:
    """Return the variance over trials at each time, (n_times,), where one is typical.

    Each channel's is divided by its median over time, and the channels are then averaged.
    Times with NaN get infinity.
    """
    assert recording.trials is not None
    assert recording.members is not None
    rows = rows[:: len(rows) // 32 + 1]  # so many channels show any artefact
    with np.errstate(invalid="ignore"):
        variances = recording.trials[np.ix_(recording.members, rows)].var(axis=0)
    finite = np.isfinite(recording.data[rows]).all(axis=0)
    power = np.full(len(recording.times), np.inf)
    if finite.any():
        typical = np.median(variances[:, finite], axis=1, keepdims=True)
        power[finite] = np.mean(
            variances[:, finite] / np.maximum(typical, 1e-60), axis=0
        )
    return power


def clean_samples(recording: Recording, rows: Indices, window: Window) -> Mask:
    """Mark the window, and the other times without an artefact or NaN, (n_times,)."""
    span = recording.window_samples(window)
    return _clean_given_power(recording, rows, span, _trial_power(recording, rows))


def _clean_given_power(
    recording: Recording, rows: Indices, span: slice, power: Array
) -> Mask:
    """Return ``clean_samples`` for the window ``span``, given the ``_trial_power``."""
    clean = power <= calibration.EVENT_POWER_RATIO * np.median(power[span])
    clean &= np.isfinite(recording.data[rows]).all(axis=0)
    clean[span] = True
    return clean


# --- A covariance, for a caller who passes Epochs and none ---


def _covariance_of_trials(
    recordings: list[Recording], window: Window
) -> mne.Covariance:
    """Pool each trial's deviation from the mean, over the epoch's clean samples."""
    repeated = [recording for recording in recordings if recording.has_trials]
    if not repeated and any(r.members is not None and r.nave > 1 for r in recordings):
        raise ValueError(_NO_NOISE)
    if not repeated:
        raise TypeError(
            "noise_cov must be a Covariance, got None. That needs Epochs with at least two "
            "trials of a condition. For averages, estimate one with "
            "mne.compute_covariance(epochs, tmax=0), or use mne.make_ad_hoc_cov(info) if "
            "you have no epochs."
        )
    bads = {name for recording in recordings for name in recording.info["bads"]}
    shared = set.intersection(*(set(r.info["ch_names"]) for r in repeated)) - bads
    names = [name for name in sensor_types(repeated[0].info) if name in shared]
    if not names:
        raise ValueError("evokeds has no good MEG or EEG channel.")
    scatter = np.zeros((len(names), len(names)))
    n_samples = 0
    n_independent = 0.0
    for recording in repeated:
        assert recording.trials is not None
        assert recording.members is not None
        rows = np.array([recording.info["ch_names"].index(n) for n in names], np.intp)
        span = recording.window_samples(window)
        recording.finite(recording.data[rows, span], rows, span)
        clean = np.flatnonzero(clean_samples(recording, rows, window))
        kept = np.ix_(rows, clean[:: len(clean) // _MAX_COV_SAMPLES + 1])
        trials = recording.trials
        if recording.noise_centre is None:
            total = sum(trials[member][kept] for member in recording.members)
            mean = np.asarray(total) / len(recording.members)
        else:
            mean = recording.noise_centre[kept]
        for member in recording.members:
            deviation = trials[member][kept] - mean
            scatter += deviation @ deviation.T
        dof = (len(recording.members) - 1) * mean.shape[1]
        # The last trial, with its channels at equal norms, gives the autocorrelation.
        deviation /= np.linalg.norm(deviation, axis=1, keepdims=True) + 1e-300
        n_samples += dof
        n_independent += dof / autocorr_time(autocovariance(deviation, mean.shape[1]))
    logger.info(
        f"Noise covariance from the trials: {n_independent:.0f} independent samples"
    )
    if not scatter.any():
        raise ValueError(_NO_NOISE)
    cov = shrunk_covariance(scatter / n_samples, n_independent, n_samples)
    with inside_mne():
        return mne.Covariance(cov, names, [], [], n_samples, method="shrunk")


def shrunk_covariance(
    cov: Array, n_independent: float, n_samples: int, min_weight: float = 0.0
) -> Array:
    """Shrink a sample covariance towards its diagonal (Ledoit & Wolf, 2004).

    Shrinkage stays within the directions that the data span, so the rank that ICA or
    Maxwell filtering has left still shows.
    """
    std = np.sqrt(np.diag(cov))
    std[std == 0] = 1
    values, vectors = np.linalg.eigh(cov / np.outer(std, std))
    spanned = values > 1e-9 * values[-1]
    if spanned.sum() >= n_samples / 2:  # the rank may be low for lack of samples alone
        spanned[:] = True
    values = values[spanned]
    vectors = std[:, np.newaxis] * vectors[:, spanned]
    sampling_error = (values @ values + values.sum() ** 2) / n_independent
    weight = min(sampling_error / (np.sum((values - values.mean()) ** 2) or 1), 1)
    weight = max(weight, min_weight)
    return (vectors * ((1 - weight) * values + weight * values.mean())) @ vectors.T


# --- Faults that would be localised as if they were sources ---


def _check_flat_channels(recordings: list[Recording], channels: Channels) -> None:
    """Warn of the first condition with good channels that recorded nothing."""
    for recording in recordings:
        if names := _flat_channels(recording, channels):
            warn(
                f"These channels are flat in condition {recording.name[:40]!r}: "
                f"{list_names(names)}. Unless that is the EEG reference, mark them as bad, "
                "or sources will be misplaced."
            )
            return


def _flat_channels(recording: Recording, channels: Channels) -> list[str]:
    """Return the names of the flat channels, except one that looks like the EEG reference."""
    rows: Indices = channels.condition_rows[recording.name]
    data = np.nan_to_num(recording.data[rows, :: len(recording.times) // 500 + 1])
    flat = np.ptp(data, axis=1) == 0
    if flat.all() or not flat.any():
        return []
    eeg = channels.is_eeg
    if flat[eeg].sum() == 1:
        places = np.array([recording.info["chs"][row]["loc"][:3] for row in rows[eeg]])
        # One flat electrode is more likely the reference if the data were re-referenced.
        limit = 8.0 if recording.info["custom_ref_applied"] else 1.5
        if _difference_from_neighbours(data[eeg], places)[flat[eeg]] < limit:
            flat &= ~eeg
    return np.array(channels.names)[flat].tolist()


def _difference_from_neighbours(data: Array, places: Array) -> Array:
    """Return the variance of each electrode less its neighbours, over the median of those.

    ``data`` is electrodes × samples and ``places`` electrodes × 3. The reference is flat and its
    neighbours nearly so, which gives a low value. A dead electrode gives a high one.
    """
    if len(data) < 8 or not is_placed(places).all():
        return np.ones(len(data))
    neighbours = KDTree(places).query(places, 5)[1][:, 1:]
    variances = np.var(data - np.median(data[neighbours], axis=1), axis=1)
    return variances / (np.median(variances) or np.inf)


def _check_artefact(recording: Recording, span: slice, power: Array) -> None:
    """Warn of samples in the window at which the trials differ far more than elsewhere."""
    # The median is about one, and near zero only in trials without noise.
    loud = power[span] > _ARTEFACT_POWER * max(np.median(power), 0.1)
    if loud.any() and np.median(power) > 0.1:
        start, stop = recording.times[span][loud][[0, -1]]
        warn(
            f"The trials of condition {recording.name[:40]!r} differ {power[span].max():.0f} "
            f"times more than usual between {start:.3g} and {stop:.3g} s, as at a stimulus "
            "artefact. Keep the window (tmin, tmax) clear of it, or drop those trials."
        )


def _check_offset(
    recording: Recording, model: WhitenedModel, window: Window, trials: Trials
) -> None:
    """Warn of an offset that all trials share, and that their differences cannot show."""
    if not (span := recording.baseline_samples(window)):
        return
    rows = model.channels.condition_rows[recording.name]
    offset = model.whitener @ recording.data[rows, span].mean(axis=1)
    if recording.nave * np.mean(offset**2) > _MAX_OFFSET * np.mean(trials.samples**2):
        warn(
            f"The average of condition {recording.name[:40]!r} is far from zero before the event. "
            "An offset that all trials share is localised as if it were a response: call "
            "apply_baseline on the epochs, or high-pass the recording."
        )
