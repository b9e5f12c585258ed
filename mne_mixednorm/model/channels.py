"""The sensors that data, forward and covariance share, and whether their places agree."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.log import list_names, logger, warn
from .._utils.typing import Array, Indices, Mask

# An electrode uses six of the twelve numbers in its ``loc``. In a template head's
# forward the next three hold its position before the fit, and are saved with it.
UNFITTED = slice(6, 9)

_MAX_MEAN_SHIFT = 0.005  # metres
_MAX_SINGLE_SHIFT = 0.01  # metres
_MAX_ROTATION = 10.0  # degrees


@dataclass(frozen=True)
class Channels:
    """The channels in use, in the forward's order, and their rows in each input."""

    names: list[str]
    types: list[str]
    forward_rows: Indices
    cov_rows: Indices
    condition_rows: dict[str, Indices]

    @property
    def is_eeg(self) -> Mask:
        """Which channels are electrodes."""
        return np.equal(self.types, "eeg")


class SpatialFilter(NamedTuple):
    """What the channels in use record of the forward's gain: ``matrix @ gain[rows]``."""

    rows: Indices
    matrix: Array | None = None  # channels in use × rows; None for the identity


def match_channels(
    infos: Mapping[str, mne.Info], forward: mne.Forward, noise_cov: mne.Covariance
) -> Channels:
    """Keep the good channels found in every input, and report those left out.

    ``infos`` holds the Info of each condition. Those that are one object are read once.
    """
    distinct = _distinct(infos)
    modelled = sensor_types(forward["info"])
    forward_names = list(forward["sol"]["row_names"])
    bads = set(forward["info"]["bads"])
    spellings = []  # for each Info, from the forward's channel names to its names
    for name, info in distinct.items():
        check_channel_kinds(name, info, forward)
        to_forward = _match_condition(name, info, modelled, forward["info"]["bads"])
        bads.update(to_forward[bad] for bad in info["bads"] if bad in to_forward)
        spellings.append({new: old for old, new in to_forward.items()})

    recorded = [n for n in forward_names if any(n in s for s in spellings)]
    in_cov = _match(recorded, noise_cov.ch_names, "the data", "noise_cov")
    bads.update(n for n in in_cov if in_cov[n] in noise_cov["bads"])
    good = [n for n in recorded if n not in bads]
    incomplete = [n for n in good if not all(n in s for s in spellings)]
    if incomplete:
        warn(
            f"Leaving out channels that some conditions lack: {list_names(incomplete)}."
        )
    good = [n for n in good if n not in incomplete]
    known = {*in_cov.values(), *forward_names, *noise_cov["bads"]}
    known.update(*(info["ch_names"] for info in distinct.values()))
    unknown = [n for n in noise_cov.ch_names if n not in known]
    _report_missing([n for n in good if n not in in_cov], unknown, "noise_cov")
    names = [n for n in good if n in in_cov]
    if not names:
        first = next(iter(infos.values()))
        raise ValueError(
            "No good MEG or EEG channel is common to the data "
            f"({list_names(first.ch_names)}), forward ({list_names(forward_names)}) and "
            f"noise_cov ({list_names(noise_cov.ch_names)})."
        )
    n_bad = len(bads.intersection(recorded))
    logger.info(f"Using {len(names)} channels; {n_bad} are marked bad")
    rows_by_info = {
        id(info): _rows(info["ch_names"], [spelling[n] for n in names])
        for info, spelling in zip(distinct.values(), spellings, strict=True)
    }
    channels = Channels(
        names=names,
        types=[modelled[n] for n in names],
        forward_rows=_rows(forward_names, names),
        cov_rows=_rows(noise_cov.ch_names, [in_cov[n] for n in names]),
        condition_rows={name: rows_by_info[id(info)] for name, info in infos.items()},
    )
    _check_positions(distinct, forward, channels)
    return channels


def rows_in(info: mne.Info, names: list[str], grade: int) -> Indices:
    """Find in a new recording the channels that a solve used, all of which it must have."""
    matched = _match(names, info["ch_names"], "the solution", "data")
    lacking = [n for n in names if n not in matched or matched[n] in info["bads"]]
    if lacking:
        raise ValueError(
            "data lacks channels that the solution uses, or marks them bad: "
            f"{list_names(lacking)}. Solve again with them marked bad."
        )
    rows = _rows(info["ch_names"], [matched[name] for name in names])
    kinds = {info["chs"][row]["kind"] for row in rows}
    if FIFF.FIFFV_EEG_CH in kinds:
        _refuse_derived_eeg("data", info)
    if FIFF.FIFFV_MEG_CH in kinds and (info.compensation_grade or 0) != grade:
        raise ValueError(
            f"data has compensation grade {info.compensation_grade or 0}, but the solution "
            f"was fitted at grade {grade}."
        )
    return rows


def sensor_types(info: mne.Info) -> dict[str, str]:
    """Map the name of each MEG sensor and scalp electrode to its type."""
    types = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return {name: kind for name, kind in types if kind in ("mag", "grad", "eeg")}


def _distinct(infos: Mapping[str, mne.Info]) -> dict[str, mne.Info]:
    """Keep the first of the conditions that share an Info, as those of Epochs do."""
    first_names: dict[int, str] = {}
    for name, info in infos.items():
        first_names.setdefault(id(info), name)
    return {name: infos[name] for name in first_names.values()}


def _rows(available: list[str], wanted: list[str]) -> Indices:
    row = {name: index for index, name in enumerate(available)}
    return np.array([row[name] for name in wanted], dtype=np.intp)


# --- Names ---


def match_names(names: Sequence[str], targets: Sequence[str]) -> dict[str, str]:
    """Map each name to the one target that it can only mean, if there is one.

    Exact matches come first; then case and spaces are ignored, then a CTF suffix.
    """
    known = set(targets)
    matched = {name: name for name in names if name in known}
    for normalise in (_fold, _fold_without_ctf_suffix):
        if len(matched) in (len(names), len(targets)):
            break
        taken = set(matched.values())
        open_names = defaultdict(list)
        open_targets = defaultdict(list)
        for name in names:
            if name not in matched:
                open_names[normalise(name)].append(name)
        for target in targets:
            if target not in taken:
                open_targets[normalise(target)].append(target)
        for key, group in open_names.items():
            if len(group) == len(open_targets[key]) == 1:
                matched[group[0]] = open_targets[key][0]
    return matched


def _fold(name: str) -> str:
    return "".join(name.split()).casefold()


def _fold_without_ctf_suffix(name: str) -> str:
    return re.sub(r"(?<=\d)-\d+$", "", _fold(name))


def _match(
    names: list[str], targets: list[str], names_of: str, targets_of: str
) -> dict[str, str]:
    matched = match_names(names, targets)
    respelled = [pair for pair in matched.items() if pair[0] != pair[1]]
    if respelled:
        logger.info(
            f"Matched {len(respelled)} channel names of {names_of} to {targets_of} by "
            f"spelling, such as {respelled[0][0]!r} to {respelled[0][1]!r}"
        )
    return matched


def _match_condition(
    name: str, info: mne.Info, modelled: dict[str, str], forward_bads: list[str]
) -> dict[str, str]:
    """Map a condition's sensors to the forward's names for them."""
    sensors = sensor_types(info)
    matched = _match(list(sensors), list(modelled), f"condition {name!r}", "forward")
    known = {*matched.values(), *info["ch_names"], *forward_bads}
    unmatched = [n for n in sensors if n not in matched and n not in info["bads"]]
    for kind in sorted({sensors[n] for n in unmatched}):
        missing = [n for n in unmatched if sensors[n] == kind]
        of_kind = [n for n in modelled if modelled[n] == kind]
        if of_kind:
            _report_missing(missing, [n for n in of_kind if n not in known], "forward")
        else:
            logger.info(f"Leaving out {len(missing)} {kind} channels: forward has none")
    return matched


def _report_missing(missing: list[str], unknown: list[str], where: str) -> None:
    """Warn of channels that ``where`` lacks; refuse if it may have them under other names."""
    if missing and unknown:
        raise ValueError(
            f"Cannot match the channels {list_names(missing)} of the data to {where}, which "
            f"has {list_names(unknown)} instead. Rename them, or mark them as bad."
        )
    if missing:
        warn(f"Leaving out good channels that {where} lacks: {list_names(missing)}.")


# --- Kinds of channel that a forward cannot describe ---


def check_channel_kinds(name: str, info: mne.Info, forward: mne.Forward) -> None:
    """Refuse intracranial contacts, and EEG that has no common reference."""
    kinds = {channel["kind"] for channel in info["chs"]}
    if kinds & {FIFF.FIFFV_SEEG_CH, FIFF.FIFFV_ECOG_CH, FIFF.FIFFV_DBS_CH}:
        _refuse_intracranial(name, info, forward["sol"]["row_names"])
    if any(channel["kind"] == FIFF.FIFFV_EEG_CH for channel in forward["info"]["chs"]):
        _refuse_derived_eeg(name, info)


def _refuse_derived_eeg(name: str, info: mne.Info) -> None:
    derived = {FIFF.FIFFV_COIL_EEG_BIPOLAR: "bipolar", FIFF.FIFFV_COIL_EEG_CSD: "CSD"}
    for channel in info["chs"]:
        kind = derived.get(channel["coil_type"])
        is_eeg = channel["kind"] == FIFF.FIFFV_EEG_CH
        if kind and is_eeg and channel["ch_name"] not in info["bads"]:
            raise ValueError(
                f"Channel {channel['ch_name']!r} of condition {name!r} holds {kind} "
                "data, but a forward models potentials against one common reference. "
                "Pass the data from before that transform."
            )


def _refuse_intracranial(name: str, info: mne.Info, modelled: list[str]) -> None:
    """Refuse contacts that the forward models, or that are all there is."""
    types = zip(info["ch_names"], info.get_channel_types(), strict=True)
    inside = {n: kind for n, kind in types if kind in ("seeg", "ecog", "dbs")}
    used = set(inside).intersection(modelled) - set(info["bads"])
    if used or not sensor_types(info):
        raise ValueError(
            f"Condition {name!r} has {' and '.join(sorted(set(inside.values())))} channels, "
            "which are not supported: MNE's forward models are for sensors outside the "
            "head. Only MEG and scalp EEG can be localised; drop the other channels."
        )


# --- Positions ---


class _Misplacement(NamedTuple):
    shift: float  # in metres; only the largest is reported
    message: str


def is_placed(positions: Array) -> Any:
    """Return which rows are positions: MNE marks an unknown one by NaN or by zeros."""
    return np.linalg.norm(positions, axis=-1) > 0


def electrode_shifts(actual: Array, assumed: Array) -> Array:
    """Return the distances between two sets of ``loc``, the second a forward's."""
    fitted = _distances(actual[:, :3], assumed[:, :3])
    unfitted = _distances(actual[:, :3], assumed[:, UNFITTED])
    was_fitted = is_placed(assumed[:, UNFITTED]).all()
    return unfitted if was_fitted and unfitted.sum() < fitted.sum() else fitted


def _check_positions(
    infos: Mapping[str, mne.Info], forward: mne.Forward, channels: Channels
) -> None:
    """Compare each condition's sensors with the forward's, and warn of the worst."""
    modelled = {channel["ch_name"]: channel for channel in forward["info"]["chs"]}
    assumed = np.array([modelled[name]["loc"] for name in channels.names])
    names = np.array(channels.names)
    eeg = channels.is_eeg
    of_meg: list[_Misplacement] = []
    of_eeg: list[_Misplacement] = []
    for name, info in infos.items():
        rows = channels.condition_rows[name]
        actual = np.array([info["chs"][row]["loc"] for row in rows])
        if not eeg.all():
            _check_compensation(name, info, forward)
            of_meg += _meg_misplacements(
                name, info, forward, names[~eeg], actual[~eeg], assumed[~eeg]
            )
        if eeg.any():
            shifts = electrode_shifts(actual[eeg], assumed[eeg])
            of_eeg += _moved_sensors(name, "electrodes", names[eeg], shifts)
    for misplacements in filter(None, (of_meg, of_eeg)):
        warn(max(misplacements).message)


def _distances(first: Array, second: Array) -> Array:
    known = is_placed(first) & is_placed(second)
    return np.where(known, np.linalg.norm(first - second, axis=1), 0.0)


def _moved_sensors(
    condition: str, what: str, names: Array, shifts: Array
) -> list[_Misplacement]:
    if shifts.mean() <= _MAX_MEAN_SHIFT and shifts.max() <= _MAX_SINGLE_SHIFT:
        return []
    message = (
        f"The {what} of condition {condition!r} are {1e3 * shifts.mean():.1f} mm on "
        f"average from where forward has them, and {str(names[shifts.argmax()])!r} is "
        f"{1e3 * shifts.max():.1f} mm. Compute the forward from this recording's info."
    )
    return [_Misplacement(shifts.mean(), message)]


def _meg_misplacements(
    condition: str,
    info: mne.Info,
    forward: mne.Forward,
    names: Array,
    actual: Array,
    assumed: Array,
) -> list[_Misplacement]:
    """Compare two sets of ``loc``, sensors × 12, each in its device frame."""
    transforms = info["dev_head_t"], forward["info"]["dev_head_t"]
    if None in transforms:
        lacking = f"Condition {condition!r}" if transforms[0] is None else "forward"
        message = (
            f'{lacking} has no head position (info["dev_head_t"] is None), so nothing '
            "shows that the head was where forward assumes it."
        )
        return [_Misplacement(np.inf, message)]
    move = mne.transforms.apply_trans
    pairs = list(zip(transforms, (actual, assumed), strict=True))
    if _distances(actual[:, :3], assumed[:, :3]).max() > 0.001:
        # Sensors that are placed one by one, such as OPMs.
        placed = is_placed(actual[:, :3]) & is_placed(assumed[:, :3])
        shifts = _distances(*(move(t, loc[:, :3]) for t, loc in pairs)) * placed
        found = _moved_sensors(condition, "MEG sensors", names, shifts)
    else:
        found = _moved_head(condition, transforms, forward["source_rr"])
    axes = [move(t, loc[:, 9:], move=False) for t, loc in pairs]
    angles = np.degrees(2 * np.arcsin(np.minimum(_distances(*axes) / 2, 1)))
    if angles.max() > _MAX_ROTATION:
        message = (
            f"The MEG sensor {str(names[angles.argmax()])!r} of condition {condition!r} "
            f"is turned by {angles.max():.0f}° from how forward has it. Compute the "
            "forward from this recording's info."
        )
        found.append(_Misplacement(0.0, message))
    return found


def _moved_head(
    condition: str, transforms: tuple, sources: Array
) -> list[_Misplacement]:
    actual, assumed = (
        mne.transforms.apply_trans(np.linalg.inv(t["trans"]), sources)
        for t in transforms
    )
    shift = np.linalg.norm(actual - assumed, axis=1).mean()
    message = (
        f"The head position in condition {condition!r} is {1e3 * shift:.1f} mm from "
        "the one that forward was computed for; sources may be off by as much."
    )
    return [_Misplacement(shift, message)] if shift > _MAX_MEAN_SHIFT else []


def _check_compensation(condition: str, info: mne.Info, forward: mne.Forward) -> None:
    grade = info.compensation_grade or 0
    assumed = forward["info"].compensation_grade or 0
    if grade != assumed:
        raise ValueError(
            f"Condition {condition!r} has compensation grade {grade}, but forward was "
            f"computed for grade {assumed}. Use apply_gradient_compensation on the Raw "
            "before epoching, or compute the forward and the covariance again."
        )
