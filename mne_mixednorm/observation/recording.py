"""The caller's Evoked and Epochs as named arrays, and the samples that a window means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import mne
import numpy as np

from .._utils.checks import check_number, check_option, check_positive, check_type
from .._utils.log import inside_mne, list_names, logger, warn
from .._utils.names import unique_names
from .._utils.typing import Array, Indices
from .observation import Observation, Window

Response: TypeAlias = mne.Evoked | mne.BaseEpochs
Evokeds: TypeAlias = Response | Sequence[Response] | Mapping[str, Response]

_MIN_BASELINE = 10  # samples
# The squared mean of n samples of noise is at least their variance over n. Below this
# share of that, the mean has been subtracted.
_ZERO_MEAN = 0.05


@dataclass(frozen=True)
class Recording:
    """One condition or one spike. Its arrays and info are the caller's: never change them."""

    name: str
    data: Array  # channels × samples
    times: Array
    info: mne.Info
    nave: float = 1
    baseline: tuple[float, float] | None = None  # the one that MNE has stored
    trials: Array | None = None  # epochs × channels × samples
    members: Indices | None = None  # the distinct epochs that make up the average
    # What the trials' covariance is taken around, if not their mean.
    noise_centre: Array | None = None

    @property
    def has_trials(self) -> bool:
        """Whether there are trials whose differences show the noise."""
        return self.members is not None and len(self.members) > 1

    def finite(self, samples: Array, rows: Indices, span: slice) -> Array:
        """Return these samples of these channels in double precision, refusing NaN."""
        broken = ~np.isfinite(samples).reshape(-1, *samples.shape[-2:])
        on_all_channels = broken.all(axis=1).any(axis=0)
        if on_all_channels.any() and len(rows) > 1:
            times = self.times[span][on_all_channels]
            raise ValueError(
                f"Condition {self.name!r} holds NaN or infinite values on all channels "
                f"between {times[0]:.3g} s and {times[-1]:.3g} s, as padded trials do. Keep "
                "the window (tmin, tmax) and the baseline clear of those times, or drop "
                "those trials."
            )
        if broken.any():
            channel = self.info["ch_names"][rows[broken.any(axis=(0, 2)).argmax()]]
            raise ValueError(
                f"Channel {channel!r} of condition {self.name!r} holds NaN or infinite "
                "values. Mark it as bad to leave it out."
            )
        return np.asarray(samples, dtype=float)

    def window_samples(self, window: Window) -> slice:
        """Return the samples nearest to tmin and tmax and between, as ``Evoked.crop``."""
        times = self.times
        start = times[0] if window.tmin is None else check_number("tmin", window.tmin)
        stop = times[-1] if window.tmax is None else check_number("tmax", window.tmax)
        if None not in (window.tmin, window.tmax) and start > stop:
            raise ValueError(f"tmin ({start:g} s) must not be after tmax ({stop:g} s).")
        first, last = (
            round((t - times[0]) * self.info["sfreq"]) for t in (start, stop)
        )
        # One sample of tolerance: tmin=-0.2 is meant for data that start at -0.1998 s.
        outside = first < -1 or last > len(times)
        first = max(first, 0)
        last = min(last, len(times) - 1)
        if outside or first > last:
            raise ValueError(
                f"The window from tmin={start:g} to tmax={stop:g} s reaches outside "
                f"condition {self.name!r}, which spans {times[0]:g} to {times[-1]:g} s. "
                "Give tmin and tmax in seconds, within that span."
            )
        return slice(first, last + 1)

    def baseline_samples(self, window: Window) -> slice | None:
        """Return the samples of the baseline, or None if there is none."""
        if window.baseline is None:
            return None
        if not isinstance(window.baseline, str):
            return self._given_baseline(window.baseline)
        check_option("baseline", window.baseline, ("auto",))
        solved = self.window_samples(window)
        n_before_zero = int(np.sum(self.times < -0.5 / self.info["sfreq"]))
        for span in filter(None, (self._corrected_span, slice(0, n_before_zero))):
            # What the caller asks to solve is no noise, as on response-locked data.
            if solved.start < span.stop and span.start < solved.stop:
                for start in (span.start, 0):
                    if start + _MIN_BASELINE <= solved.start:
                        return self._unpadded(slice(start, solved.start))
            if span.stop - span.start >= _MIN_BASELINE:
                return self._unpadded(span)
        return None

    @cached_property
    def _corrected_span(self) -> slice | None:
        """The samples whose mean ``apply_baseline`` subtracted, unless they are nearly all.

        MNE does not update ``baseline`` in ``shift_time`` or ``resample``. So if the data
        are not zero on average there, look for as many samples over which they are.
        """
        if self.baseline is None:
            return None
        n_times = len(self.times)
        stored = self._between(*self.baseline)
        good = mne.pick_types(self.info, meg=True, eeg=True, ref_meg=False)
        data = np.nan_to_num(
            self.data[good[:: len(good) // 64 + 1]], posinf=0, neginf=0
        )
        data = data / np.maximum(data.std(axis=1, keepdims=True), 1e-30)
        sums = np.pad(data.cumsum(axis=1), ((0, 0), (1, 0)))

        def offsets(size: int) -> Array:
            """Return n times the squared mean of the n samples from each start."""
            return np.mean((sums[:, size:] - sums[:, :-size]) ** 2, axis=0) / size

        duration = np.ptp([self.times[0], self.times[-1]])
        if None not in self.baseline:
            duration = min(duration, self.baseline[1] - self.baseline[0])
        size = round(duration * self.info["sfreq"]) + 1
        n_stored = stored.stop - stored.start
        if not len(good) or n_stored > 0.9 * n_times:
            return None
        if size > 0.9 * n_times and offsets(n_times)[0] < _ZERO_MEAN:
            return None
        if n_stored and offsets(n_stored)[stored.start] < _ZERO_MEAN:
            return stored
        start = int(offsets(size).argmin())
        return (
            slice(start, start + size) if offsets(size)[start] < _ZERO_MEAN else stored
        )

    def _unpadded(self, span: slice) -> slice | None:
        """Drop the ends of a span at which all channels are NaN."""
        finite = np.isfinite(self.data[:, span])
        if finite.all():
            return span
        rows = mne.pick_types(self.info, meg=True, eeg=True, ref_meg=False)
        recorded = span.start + np.flatnonzero(finite[rows].any(axis=0))
        if len(recorded) < _MIN_BASELINE:
            return None
        return slice(int(recorded[0]), int(recorded[-1]) + 1)

    def _given_baseline(self, baseline: Any) -> slice:
        expected = '"auto", None or (start, stop) in seconds'
        check_type("baseline", baseline, (tuple, list, np.ndarray), expected)
        ends = np.array(baseline, dtype=object)
        if ends.shape != (2,):
            raise ValueError(f"baseline must be {expected}, got {baseline!r}.")
        start, stop = (None if t is None else check_number("baseline", t) for t in ends)
        span = self._between(start, stop)
        first, last = self.times[[0, -1]]
        time_tol = 1.001 / self.info["sfreq"]
        given = [time for time in (start, stop) if time is not None]
        inside = all(first - time_tol <= time <= last + time_tol for time in given)
        if not inside or span.stop - span.start < _MIN_BASELINE:
            raise ValueError(
                f"baseline={baseline} must lie inside condition {self.name!r}, which "
                f"spans {first:g} to {last:g} s, and hold at least {_MIN_BASELINE} "
                "samples. Pass baseline=None to trust noise_cov instead."
            )
        return span

    def _between(self, start: float | None, stop: float | None) -> slice:
        """Return the samples from start to stop, both included; None is the epoch's end."""
        times = self.times
        time_tol = 1e-3 / self.info["sfreq"]
        first = 0 if start is None else np.searchsorted(times, start - time_tol)
        last = len(times) if stop is None else np.searchsorted(times, stop + time_tol)
        return slice(int(first), int(max(first, last)))


def read_conditions(evokeds: Evokeds) -> list[Recording]:
    """Return the conditions under unique names: keys, comments or event types.

    Epochs alone give one condition an event type. In a list or a dict, each Epochs object
    is one condition, as each Evoked is.
    """
    if isinstance(evokeds, mne.BaseEpochs):
        return _by_event_type(evokeds)
    if isinstance(evokeds, mne.Evoked):
        evokeds = [evokeds]
    expected = "an Evoked, Epochs, or a list, tuple or dict of them"
    # These three are dicts too.
    swapped = isinstance(evokeds, mne.Forward | mne.Covariance | mne.Info)
    check_type("evokeds", evokeds, () if swapped else (list, tuple, Mapping), expected)
    if not evokeds:
        raise ValueError(f"evokeds must hold at least one Evoked, got {evokeds!r}.")
    items: dict[Any, Response] = dict(
        evokeds if isinstance(evokeds, Mapping) else enumerate(evokeds)
    )
    recordings = [_read_one(f"evokeds[{key!r}]", item) for key, item in items.items()]
    if isinstance(evokeds, Mapping):
        names = unique_names(map(str, items))
    else:
        names = unique_names(recording.name for recording in recordings)
    return [replace(r, name=name) for r, name in zip(recordings, names, strict=True)]


def read_spikes(spikes: Evokeds) -> list[Recording]:
    """Return two or more spikes, from Epochs or from Evoked."""
    if isinstance(spikes, mne.BaseEpochs):
        epochs, data = load_epochs("evokeds", spikes)
        recordings = [
            Recording(f"spike {k}", x, epochs.times, epochs.info, 1, epochs.baseline)
            for k, x in enumerate(data, 1)
        ]
    else:
        kinds = mne.Evoked, list, tuple, Mapping
        check_type("evokeds", spikes, kinds, "Epochs or a list of Evoked")
        recordings = read_conditions(spikes)
    if len(recordings) < 2:
        raise ValueError(
            f"evokeds must hold at least two spikes, got {len(recordings)}. For one spike "
            "or an average, use localize_patches."
        )
    return recordings


def load_epochs(name: str, epochs: mne.BaseEpochs) -> tuple[mne.BaseEpochs, Array]:
    """Return the good epochs and their data."""
    with inside_mne():
        # Reading from disk drops bad epochs, which would change the caller's object.
        epochs = epochs if epochs.preload else epochs.copy()
        data = (
            epochs.get_data(copy=False, verbose="error") if len(epochs.events) else []
        )
    if np.iscomplexobj(data):
        raise ValueError(f"{name} must hold real signals, got complex data.")
    return epochs, np.asarray(data)


def _read_one(name: str, item: Response) -> Recording:
    if isinstance(item, mne.BaseEpochs):
        epochs, data = load_epochs(name, item)
        return average_trials(
            " + ".join(epochs.event_id), epochs, data, np.arange(len(data))
        )
    if isinstance(item, Observation):
        raise TypeError(
            f"{name} must be an Evoked or Epochs. Pass a contrast or a rhythm alone, or "
            "one for each person to localize_group."
        )
    check_type(name, item, mne.Evoked, "an Evoked or Epochs")
    check_positive(f"{name}.nave", item.nave)
    if item.kind != "average" or np.iscomplexobj(item.data):
        raise ValueError(
            f"{name} must be an average of real signals, got kind {item.kind!r} with "
            f"{item.data.dtype} data."
        )
    return Recording(
        item.comment, item.data, item.times, item.info, item.nave, item.baseline
    )


def epochs_by_event_type(epochs: mne.BaseEpochs) -> dict[str, Indices]:
    """Return the epochs of each event type, less the types without any, unless all are so."""
    members = {
        name: np.flatnonzero(epochs.events[:, 2] == code)
        for name, code in epochs.event_id.items()
    }
    empty = [name for name in members if not len(members[name])]
    if empty and len(epochs.events):
        warn(
            f"Leaving out the event types that have no good epoch: {list_names(empty)}."
        )
        members = {name: members[name] for name in members if name not in empty}
    return members


def _by_event_type(epochs: mne.BaseEpochs) -> list[Recording]:
    epochs, data = load_epochs("evokeds", epochs)
    members = epochs_by_event_type(epochs)
    return [average_trials(name, epochs, data, members[name]) for name in members]


def average_trials(
    name: str, epochs: mne.BaseEpochs, data: Array, members: Indices
) -> Recording:
    """Return the average of these members of ``data``, the trials of ``epochs``."""
    if not len(members):
        raise ValueError(f"evokeds has no good epoch of {name!r}: see its drop_log.")
    total = sum(data[member] for member in members)  # data[members] would copy them all
    distinct, counts = _distinct_trials(data, members, epochs.info)
    nave: float = len(members)
    if 1 < len(distinct) < len(members):
        # Repeats, as in a bootstrap, weight the trials unequally and add no information.
        nave = len(members) ** 2 / np.sum(counts**2)
        logger.info(f"{name!r} repeats trials: its {len(members)} are worth {nave:.1f}")
    return Recording(
        name=name,
        data=np.asarray(total) / len(members),
        times=epochs.times,
        info=epochs.info,
        nave=nave,
        baseline=epochs.baseline,
        trials=data,
        members=distinct,
    )


def _distinct_trials(
    data: Array, members: Indices, info: mne.Info
) -> tuple[Indices, Indices]:
    """Return the first of each set of identical trials, and the size of that set."""
    rows = mne.pick_types(info, meg=True, eeg=True, ref_meg=False)
    if not len(rows):
        return members, np.ones(len(members), np.intp)
    step = data.shape[2] // 16 + 1
    digests = [hash(data[member, rows, ::step].tobytes()) for member in members]
    _, first, counts = np.unique(digests, return_index=True, return_counts=True)
    return members[np.sort(first)], counts
