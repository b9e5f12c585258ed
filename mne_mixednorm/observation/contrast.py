"""A weighted sum of averages that keeps their trials."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import mne
import numpy as np

from .._utils.checks import check_number, check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne, list_names
from .._utils.typing import Indices
from .observation import Observation
from .overview import Overview
from .recording import Evokeds, Recording, average_trials, load_epochs, read_conditions
from .responses import Responses


class Term(NamedTuple):
    """Trials that all have the same weight in a contrast."""

    members: Indices  # among the trials of the contrast
    weight: float  # of their mean
    scale: float  # from their deviations to those that the contrast holds


@dataclass(frozen=True)
class ContrastRecording(Recording):
    """Each of its trials is the contrast plus the scaled deviation of a recorded trial.

    They therefore average to the contrast, and their variance over ``nave`` is that of the
    contrast, also where the event types are unequally noisy.
    """

    terms: tuple[Term, ...] = ()


class Contrast(Responses):
    """One condition: a weighted sum of averages."""

    def __repr__(self) -> str:
        [recording] = self._recordings
        n_trials = 0 if recording.members is None else len(recording.members)
        trials = f"{n_trials} trials" if n_trials else "averages alone"
        return (
            f"<Observation | contrast {recording.name[:60]!r}, {trials}, "
            f"{recording.times[0]:g} to {recording.times[-1]:g} s>"
        )

    def _overviews(self) -> list[Overview]:
        [recording] = self._recordings
        picks = mne.pick_types(recording.info, meg=True, eeg=True, ref_meg=False)
        with inside_mne():
            info = mne.pick_info(recording.info, picks, verbose="error")
        data = recording.data[picks]
        curves = {"contrast": (recording.times, data**2)}
        if recording.trials is not None:
            variance = recording.trials.var(axis=0, ddof=1)[picks] / recording.nave
            curves["its noise"] = recording.times, variance
        std = data.std(axis=1, keepdims=True)
        peak = np.sum((data / np.where(std > 0, std, 1)) ** 2, axis=0).argmax()
        time = float(recording.times[peak])
        patterns = {f"at {1e3 * time:.0f} ms": data[:, peak]}
        marked = time, time
        return [Overview(recording.name, info, curves, marked, patterns, "time course")]


@fill_doc
def contrast(
    epochs: Evokeds, weights: Mapping[str, float], *, name: str | None = None
) -> Observation:
    """Combine conditions into one, and keep their trials to measure its noise.

    The result is the weighted sum of the averages, as from :func:`mne.combine_evoked`.
    Pass it to any ``localize_*`` function, or one for each person to
    :func:`localize_group`. Subtract before you localise: the difference of two
    sparse estimates is not the estimate of the difference.

    Parameters
    ----------
    epochs : mne.Epochs | list of mne.Evoked | dict of mne.Evoked | dict of mne.Epochs
        One person's conditions. Averages are named by their comments or their keys.
    weights : dict of float
        The factor on each condition's average. For Epochs, a key selects trials as
        ``epochs[key]`` does, so ``"face"`` pools ``"face/left"`` and ``"face/right"``.
    name : str | None
        The name of the result. By default it is the formula, such as ``"face - car"``.

    Returns
    -------
    observation : Observation
        With one condition. It holds a copy of the trials that it uses.

    See Also
    --------
    localize_group

    Examples
    --------
    >>> import mne_mixednorm as mxn
    >>> template = mxn.datasets.template_head(meg="ctf151", spacing="ico2", verbose=False)
    >>> head = mxn.simulation.make_true_head(*template, spacing="ico3", verbose=False)
    >>> conditions = {"face": head.random_patches([0.015]), "car": []}
    >>> epochs = mxn.simulation.simulate_trials(head, conditions, n_trials=20).epochs
    >>> mxn.contrast(epochs, {"face": 1, "car": -1})
    <Observation | contrast 'face - car', 40 trials, -0.3 to 0.2 s>
    """
    check_type("weights", weights, Mapping, 'a dict such as {"face": 1, "car": -1}')
    check_type("name", name, (str, type(None)), "a string or None")
    factors = {
        str(key): check_number(f"weights[{key!r}]", weight)
        for key, weight in weights.items()
    }
    factors = {key: weight for key, weight in factors.items() if weight}
    if not factors:
        raise ValueError(f"weights must hold a weight that is not zero, got {weights}.")
    if isinstance(epochs, mne.BaseEpochs):
        weighted = _weighted_trials(epochs, factors)
    else:
        weighted = _weighted_conditions(epochs, factors)
    return Contrast([_combine(weighted, name or _formula(factors))])


def _formula(weights: dict[str, float]) -> str:
    """Write the sum out, in an order that does not depend on that of the keys."""
    words = []
    for key in sorted(weights, key=lambda key: (weights[key] < 0, key)):
        size = abs(weights[key])
        words.append("-" if weights[key] < 0 else "+")
        words.append(key if size == 1 else f"{size:.3g} × {key}")
    return " ".join(words).removeprefix("+ ")


def _unknown(key: str, available: Any) -> ValueError:
    return ValueError(
        f"weights names {key!r}, but the conditions are {list_names(list(available))}."
    )


def _weighted_trials(
    epochs: mne.BaseEpochs, weights: dict[str, float]
) -> list[tuple[Recording, float]]:
    """Split the trials into sets that the same keys select, each with its mean's weight."""
    codes = []
    for key in weights:
        matches = mne.event.match_event_names(
            epochs.event_id, [key], on_missing="ignore"
        )
        if not matches:
            raise _unknown(key, epochs.event_id)
        codes.append([epochs.event_id[match] for match in matches])
    epochs, data = load_epochs("epochs", epochs)
    selected = np.array([np.isin(epochs.events[:, 2], wanted) for wanted in codes])
    for key, row in zip(weights, selected, strict=True):
        if not row.any():
            raise ValueError(f"epochs has no good epoch of {key!r}: see its drop_log.")
    by_trial = np.array(list(weights.values())) / selected.sum(axis=1) @ selected
    sets = np.unique(selected, axis=1, return_inverse=True)[1].ravel()
    weighted = []
    for number in np.unique(sets[np.abs(by_trial) > 1e-12 * np.abs(by_trial).max()]):
        members = np.flatnonzero(sets == number)
        recording = average_trials("", epochs, data, members)
        weighted.append((recording, float(by_trial[members].sum())))
    if not weighted:
        raise ValueError(f"The weights {weights} cancel on every trial.")
    return weighted


def _weighted_conditions(
    conditions: Evokeds, weights: dict[str, float]
) -> list[tuple[Recording, float]]:
    kinds = list, tuple, Mapping, mne.Evoked
    check_type("epochs", conditions, kinds, "Epochs, or a list or dict of conditions")
    by_name = {recording.name: recording for recording in read_conditions(conditions)}
    for key in weights:
        if key not in by_name:
            raise _unknown(key, by_name)
    first, *others = (by_name[key] for key in weights)
    for other in others:
        pair = f"Conditions {first.name!r} and {other.name!r}"
        if other.info["ch_names"] != first.info["ch_names"]:
            raise ValueError(f"{pair} differ in channels. Use mne.equalize_channels.")
        same_length = len(other.times) == len(first.times)
        if not (same_length and np.allclose(other.times, first.times, 0, 1e-6)):
            raise ValueError(f"{pair} differ in their times. Crop or resample them.")
        if other.info.compensation_grade != first.info.compensation_grade:
            raise ValueError(
                f"{pair} differ in compensation grade. Use apply_gradient_compensation."
            )
    return [(by_name[key], weight) for key, weight in weights.items()]


def _combine(weighted: list[tuple[Recording, float]], name: str) -> ContrastRecording:
    """Add the averages. The trials stay if every term has at least two."""
    first = weighted[0][0]
    data = np.asarray(sum(weight * r.data for r, weight in weighted), dtype=float)
    nave = 1 / sum(weight**2 / r.nave for r, weight in weighted)
    info = _merged_info([recording.info for recording, _ in weighted])
    result = ContrastRecording(
        name, data, first.times.copy(), info, nave, first.baseline
    )
    if not all(recording.has_trials for recording, _ in weighted):
        return result

    counts = [len(r.members) for r, _ in weighted if r.members is not None]
    n_trials = sum(counts)
    trials = np.empty((n_trials, *data.shape))
    terms = []
    start = 0
    for (recording, weight), count in zip(weighted, counts, strict=True):
        assert recording.trials is not None
        share = nave * weight**2 / recording.nave  # of the contrast's variance
        scale = np.sqrt(share * (n_trials - 1) / (count - 1))
        deviations = recording.trials[recording.members] - recording.data
        trials[start : start + count] = data + scale * deviations
        terms.append(Term(np.arange(start, start + count), weight, scale))
        start += count
    return replace(
        result, trials=trials, members=np.arange(n_trials), terms=tuple(terms)
    )


def _merged_info(infos: list[mne.Info]) -> mne.Info:
    """Copy the first, with the bad channels and the projectors of them all."""
    with inside_mne():
        info = infos[0].copy()
    info["bads"] = list(dict.fromkeys(name for x in infos for name in x["bads"]))
    for other in infos[1:]:
        info["projs"].extend(
            deepcopy(p) for p in other["projs"] if p not in info["projs"]
        )
    return info
