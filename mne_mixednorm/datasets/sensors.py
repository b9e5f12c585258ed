"""Sensor arrays for the template head, and the fit of electrodes to its scalp."""

from functools import cache

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .._utils.checks import check_count, check_option
from .._utils.log import logger, warn
from .._utils.typing import Array
from .anatomy import FSAVERAGE, head_to_mri, radii_along

_MEG_SYSTEMS = ("neuromag", "ctf151", "ctf275")
_SFREQ = 1000.0
_CENTRE = np.array([0.0, 0.013, 0.042])  # of the template's skull, in the head frame
_UNITS = {"m": 1.0, "dm or head radii": 0.1, "cm": 0.01, "mm": 0.001, "km": 1000.0}
_HEAD_SIZE = 0.04, 0.2  # the least and greatest plausible radius, in metres
_ON_SCALP = 0.005  # metres; MNE's own 10-05 positions are 2 to 3 mm off on average
_POOR_FIT = 0.012  # metres; twice what MNE's montages and two digitised caps leave
_MIN_ELECTRODES = 8  # to determine a cap's shape
# Prior standard deviations of a cap's rotation (rad), shift (m) and log stretch.
_PRIOR_STD = np.repeat([0.05, 0.005, 0.05], 3)
_AXES = (
    "MNE's head frame has x towards the right ear, y towards the nose and z up. Swap "
    "the axes, or give the montage its fiducials, with which set_montage does so."
)


def template_info(meg: str | None, eeg: str | int | None) -> mne.Info:
    """Return the measurement info of an MEG system, an EEG montage, or both."""
    check_option("meg", meg, (None, *_MEG_SYSTEMS))
    if meg is None and eeg is None:
        raise ValueError('Name some sensors, such as meg="neuromag" or eeg=64.')
    helmet = mne.channels.read_meg_canonical_info(meg)["chs"] if meg else []
    names = [channel["ch_name"] for channel in helmet]
    montage, electrodes = (None, []) if eeg is None else _electrodes(eeg)
    types = ["mag"] * len(names) + ["eeg"] * len(electrodes)
    info = mne.create_info(names + electrodes, _SFREQ, types)
    for channel, canonical in zip(info["chs"], helmet, strict=False):
        channel.update({key: canonical[key] for key in ("loc", "coil_type", "unit")})
    if meg:
        # The canonical position leaves sensors inside the scalp.
        lowered = mne.transforms.translation(0, 0, 0.06)
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", lowered)
    return info.set_montage(montage) if montage else info


def standard_in_head(name: str) -> mne.channels.DigMontage:
    """Return one of MNE's montages in the head frame."""
    return mne.channels.transform_to_head(_standard_montage(name))


def _standard_montage(name: str) -> mne.channels.DigMontage:
    """Return one of MNE's montages, also by the name it had before MNE 1.13."""
    builtin = mne.channels.get_builtin_montages()
    renamed = name.replace("standard_", "colin27_")
    name = renamed if renamed in builtin else name
    check_option("eeg", name, builtin)
    return mne.channels.make_standard_montage(name)


def _electrodes(eeg: str | int) -> tuple[mne.channels.DigMontage, list[str]]:
    montage = _standard_montage(eeg if isinstance(eeg, str) else "standard_1005")
    if isinstance(eeg, str):
        return montage, list(montage.ch_names)
    positions = montage.get_positions()["ch_pos"]
    off_scalp = {"A1", "A2", "M1", "M2", "T3", "T4", "T5", "T6"}  # ears and aliases
    names = [name for name in positions if name not in off_scalp]
    if check_count("eeg", eeg, 3) > len(names):
        raise ValueError(f"eeg must be at most {len(names)} electrodes, got {eeg}.")
    points = np.array([positions[name] for name in names])
    chosen = [names.index("Cz")]
    distance = np.linalg.norm(points - positions["Cz"], axis=1)
    while len(chosen) < eeg:  # farthest-point sampling
        chosen.append(int(distance.argmax()))
        distance = np.minimum(
            distance, np.linalg.norm(points - points[chosen[-1]], axis=1)
        )
    return montage, [names[index] for index in sorted(chosen)]


def fit_to_scalp(names: list[str], given: Array) -> Array:
    """Return the electrodes' positions on the template, shape (n, 3), in its head frame."""
    points = _in_metres(given)
    named, standard = _standard_positions(names)
    centre, radius, radius_std = _sphere(points)
    whole_cap = (
        len(points) >= _MIN_ELECTRODES and _HEAD_SIZE[0] < radius < _HEAD_SIZE[1]
    )
    if len(named):
        _check_axes_by_name(points[named], standard)
    elif whole_cap:
        _check_axes_by_shape(points - centre)

    if whole_cap and radius_std < 0.005 * radius:
        fitted = _wrap(points - centre, named, standard)
        action = "Wrapped a spherical cap"
    elif np.abs(height_above_scalp(points)).mean() < _ON_SCALP:
        fitted = points
        action = "Left the electrodes in place"
    else:
        # The fiducials place the cap, unless its origin is plainly not between the ears.
        if whole_cap and np.linalg.norm(centre - _CENTRE) > 0.025:
            points = (points - centre) * 0.098 / radius + _CENTRE
        fitted = _stretch(points)
        action = "Scaled and moved the electrodes"
    errors = np.abs(height_above_scalp(fitted))
    report = (
        f"{1e3 * errors.mean():.1f} mm from the template's scalp on average, and "
        f"{1e3 * errors.max():.1f} mm at most ({names[errors.argmax()]!r})"
    )
    logger.info(f"{action}: they are {report}")
    if errors.mean() > _POOR_FIT or errors.max() > 3 * _POOR_FIT:
        warn(
            f"After fitting, the electrodes are {report}. Check their positions with "
            "viz.plot_alignment."
        )
    return points if fitted is points else _onto_scalp(fitted)


def height_above_scalp(points: Array) -> Array:
    """Return how far points lie outside the scalp, along rays from the head's centre."""
    lengths = np.linalg.norm(points - _CENTRE, axis=1)
    return lengths - radii_along(_scalp() - _CENTRE, _unit(points - _CENTRE))


def relative_radii(points: Array) -> Array:
    """Return the scale at which the template's scalp would pass through each point.

    The head frame's origin lies between the ears, and stays there when a head is scaled.
    """
    return np.linalg.norm(points, axis=1) / radii_along(_scalp(), _unit(points))


def _onto_scalp(points: Array) -> Array:
    return points - height_above_scalp(points)[:, np.newaxis] * _unit(points - _CENTRE)


@cache
def _scalp() -> Array:
    surface = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif")[0]
    to_mri = head_to_mri()["trans"]
    return mne.transforms.apply_trans(np.linalg.inv(to_mri), surface["rr"])


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)


def _in_metres(points: Array) -> Array:
    size = np.median(np.linalg.norm(points, axis=1))
    for unit, factor in _UNITS.items():
        if _HEAD_SIZE[0] < factor * size < _HEAD_SIZE[1]:
            if factor != 1:
                logger.info(f"Taking the electrodes' positions to be in {unit}")
            return factor * points
    raise ValueError(
        f"The electrodes lie {size:.3g} from the origin, which is the size of a head in "
        "no usual unit. Give their positions in metres, in MNE's head frame."
    )


def _sphere(points: Array) -> tuple[Array, float, float]:
    """Return the nearest sphere's centre and radius, and the points' spread about it."""
    system = np.c_[2 * points, np.ones(len(points))]
    centre = np.linalg.lstsq(system, np.sum(points**2, axis=1))[0][:3]
    radii = np.linalg.norm(points - centre, axis=1)
    return centre, radii.mean(), radii.std()


@cache
def _montage_positions(montage: str) -> dict[str, Array]:
    """Return a built-in montage in the head frame, by names in lower case."""
    places = standard_in_head(montage).get_positions()["ch_pos"]
    return {name.lower(): at for name, at in places.items()}


def _standard_positions(names: list[str]) -> tuple[list[int], Array]:
    """Return the electrodes that have 10-05 names, and where those belong."""
    known = _montage_positions("standard_1005")
    named = [index for index, name in enumerate(names) if name.lower() in known]
    # In a cap numbered A1 to H32, a few names are those of the 10-05 system by chance.
    if len(named) < max(0.6 * len(names), 4):
        named = []
    return named, np.array([known[names[index].lower()] for index in named])


def _check_axes_by_name(points: Array, standard: Array) -> None:
    points, standard = (p - p.mean(axis=0) for p in (points, standard))
    points, standard = (p / np.linalg.norm(p) for p in (points, standard))
    aligned = points @ orthogonal_procrustes(points, standard)[0]  # may be mirrored
    as_given, at_best = (np.linalg.norm(p - standard) for p in (points, aligned))
    if as_given > max(0.45, 2 * at_best):  # 0.45 is a turn of about 30°
        raise ValueError(
            "The electrodes' axes are swapped, mirrored or rotated: their names put them "
            f"elsewhere on the head. {_AXES}"
        )


def _check_axes_by_shape(offsets: Array) -> None:
    """Refuse a cap that is not on top of the head, or lies across it."""
    rays = _unit(offsets)
    middle = rays.mean(axis=0)
    # 0 for a whole sphere, 0.5 for half of one.
    resultant_length = np.linalg.norm(middle)
    if resultant_length > 0.55:  # a patch of electrodes, which may lie anywhere
        return
    tree = KDTree(rays)
    left_right, front_back = (
        tree.query(rays * mirror)[0].mean() for mirror in ([-1, 1, 1], [1, -1, 1])
    )
    width, length, _ = np.ptp(offsets, axis=0)
    across = front_back < 0.6 * left_right - 0.01 or 1.1 < width / length < 1.4
    upright = resultant_length < 0.15 or middle[2] > 0.3 * resultant_length
    if not upright or (across and np.linalg.norm(middle[:2]) < 0.2):
        raise ValueError(
            "The electrodes' axes seem swapped or rotated: the cap does not lie on top "
            f"of the head, from front to back. {_AXES}"
        )


def _wrap(offsets: Array, named: list[int], standard: Array) -> Array:
    """Map a spherical montage to the head, by interpolating between 10-05 positions.

    The sphere says nothing of this head, and its equator is not that of the head frame.
    Without names, it is taken to pass through Fpz, T7 and Oz, as most makers have it.
    """
    rays = _unit(offsets)
    landmarks = rays[named]
    if len(named) < _MIN_ELECTRODES:
        usual = _montage_positions("easycap-M1")
        named, standard = _standard_positions(list(usual))
        points = np.array(list(usual.values()))
        landmarks = _unit(points - _sphere(points)[0])[named]
    return RBFInterpolator(landmarks, standard, smoothing=1e-3)(rays)


def _stretch(points: Array) -> Array:
    """Turn, shift and stretch a digitised cap as little as the scalp demands."""

    def moved(change: Array) -> Array:
        turn, shift, stretch = np.split(_PRIOR_STD * change[:9], 3)
        scaled = points * np.exp(stretch + change[9])  # the overall size is free
        return Rotation.from_rotvec(turn).apply(scaled) + shift

    def misfit(change: Array) -> Array:
        # Errors of neighbours are correlated, so count at most 20 independent ones.
        weight = np.sqrt(min(20 / len(points), 1)) / _ON_SCALP
        return np.r_[weight * height_above_scalp(moved(change)), change[:9]]

    return moved(least_squares(misfit, np.zeros(10), loss="soft_l1").x)
