"""The conditions of a call: their names, and the samples to solve."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import mne
import numpy as np

from .._checks import check_number, check_positive, check_type

Evokeds: TypeAlias = mne.Evoked | Sequence[mne.Evoked] | Mapping[str, mne.Evoked]


def named_conditions(evokeds: Evokeds) -> dict[str, mne.Evoked]:
    """Return the conditions under unique names: their keys, or their comments."""
    if isinstance(evokeds, mne.Evoked):
        evokeds = [evokeds]
    expected = "an Evoked, or a list, tuple or dict of Evoked"
    if isinstance(evokeds, mne.BaseEpochs):
        expected += " (see Epochs.average)"
    # These three are dicts too.
    swapped = isinstance(evokeds, mne.Forward | mne.Covariance | mne.Info)
    check_type("evokeds", evokeds, () if swapped else (list, tuple, Mapping), expected)
    if not evokeds:
        raise ValueError(f"evokeds must hold at least one Evoked, got {evokeds!r}.")
    items = list(
        evokeds.items() if isinstance(evokeds, Mapping) else enumerate(evokeds)
    )
    for key, evoked in items:
        check_type(f"evokeds[{key!r}]", evoked, mne.Evoked, "an Evoked")
        check_positive(f"evokeds[{key!r}].nave", evoked.nave)
        if evoked.kind != "average" or np.iscomplexobj(evoked.data):
            raise ValueError(
                f"evokeds[{key!r}] must be an average of real signals, got kind "
                f"{evoked.kind!r} with {evoked.data.dtype} data."
            )
    names = unique_names(
        str(key) if isinstance(evokeds, Mapping) else evoked.comment
        for key, evoked in items
    )
    return {name: evoked for name, (_, evoked) in zip(names, items, strict=True)}


class Epoch(NamedTuple):
    """What preparation needs of an Evoked, without a copy of the info for each epoch."""

    data: np.ndarray
    times: np.ndarray
    info: mne.Info
    nave: int = 1


def named_spikes(spikes: mne.BaseEpochs | Evokeds) -> dict[str, Any]:
    """Return two or more spikes by name, from Epochs or from Evoked."""
    if isinstance(spikes, mne.BaseEpochs):
        # Reading from disk drops bad epochs, which would change the caller's object.
        epochs = spikes if spikes.preload else spikes.copy()
        named = {
            f"spike {number}": Epoch(data, epochs.times, epochs.info)
            for number, data in enumerate(
                epochs.get_data(copy=False) if len(epochs.events) else [], 1
            )
        }
    else:
        check_type(
            "evokeds",
            spikes,
            (mne.Evoked, list, tuple, Mapping),
            "Epochs or a list of Evoked",
        )
        named = named_conditions(spikes)
    if len(named) < 2:
        raise ValueError(
            f"evokeds must hold at least two spikes, got {len(named)}. For one spike or an "
            "average, use localize_tv_l1."
        )
    return named


def check_alike(spikes: Mapping[str, Any], windows: list[slice]) -> None:
    """Refuse spikes that do not stack into a tensor."""
    lengths = {window.stop - window.start for window in windows}
    if len(lengths) > 1:
        raise ValueError(
            f"The spikes must have the same length, but have from {min(lengths)} to "
            f"{max(lengths)} samples. Crop them, or pass tmin and tmax."
        )
    if len(rates := {spike.info["sfreq"] for spike in spikes.values()}) > 1:
        raise ValueError(
            f"The spikes must have one sampling rate, got {sorted(rates)} Hz."
        )


def unique_names(wanted: Iterable[str | None]) -> list[str]:
    """Fill in the empty names and number the repeated ones."""
    stems = [
        name if name and name.strip() else f"condition {position}"
        for position, name in enumerate(wanted, 1)
    ]
    names, reserved, counts = [], set(stems), dict.fromkeys(stems, 0)
    for stem in stems:
        counts[stem] += 1
        while counts[stem] > 1 and f"{stem} ({counts[stem]})" in reserved:
            counts[stem] += 1
        names.append(stem if counts[stem] == 1 else f"{stem} ({counts[stem]})")
    return names


def time_window(
    name: str, evoked: mne.Evoked, tmin: float | None, tmax: float | None
) -> slice:
    """Return the samples nearest to tmin and tmax and between, as ``Evoked.crop``."""
    times, sfreq = evoked.times, evoked.info["sfreq"]
    start = times[0] if tmin is None else check_number("tmin", tmin)
    stop = times[-1] if tmax is None else check_number("tmax", tmax)
    if tmin is not None and tmax is not None and start > stop:
        raise ValueError(f"tmin ({start:g} s) must not be after tmax ({stop:g} s).")
    first, last = (round((time - times[0]) * sfreq) for time in (start, stop))
    # One sample of slack: tmin=-0.2 is meant for data that start at -0.1998 s.
    outside = first < -1 or last > len(times)
    first, last = max(first, 0), min(last, len(times) - 1)
    if outside or first > last:
        raise ValueError(
            f"The window from tmin={start:g} to tmax={stop:g} s reaches outside "
            f"condition {name!r}, which spans {times[0]:g} to {times[-1]:g} s."
        )
    return slice(first, last + 1)
