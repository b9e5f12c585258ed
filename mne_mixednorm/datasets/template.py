"""The template head: sensors, a forward model and a subject for MNE's plots."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.checks import check_number, check_option, check_positive, check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne, list_names, logger, verbose, warn
from .._utils.typing import Array, Verbose
from ..model.channels import UNFITTED, is_placed
from .anatomy import head_model, head_to_mri, write_scaled_subject, write_subject
from .cache import cache_root, read_cached
from .sensors import (
    fit_to_scalp,
    height_above_scalp,
    relative_radii,
    standard_in_head,
    template_info,
)

_SPACINGS = ("ico2", "ico3", "ico4", "ico5", "oct3", "oct4", "oct5", "oct6")
_CACHE_FOLDER = "subjects-v1"  # a new name whenever a file changes; new ones are added
_MAX_MEG_HEIGHT, _MAX_MEG_DEPTH = 0.2, 0.005  # metres above and below the scalp
_MIN_SCALE = 0.4  # a newborn's head is about 0.6 times the template's
_MIN_ADULT_SCALE = 0.87  # three digitised adults measure 0.89 to 1.0
_SCALE_STEP = 0.02  # so that similar heads share their cached files


class TemplateHead(NamedTuple):
    """What :func:`template_head` returns."""

    info: mne.Info
    """The sensors, with the electrodes where they lie on the template."""
    forward: mne.Forward
    """Their forward model, with free orientation."""
    subjects_dir: Path
    """The folder of the subject ``"fsaverage5"`` and its scaled copies, for MNE's plots."""


@fill_doc
@verbose
def template_head(
    info: mne.Info | None = None,
    *,
    meg: str | None = None,
    eeg: str | int | None = None,
    spacing: str = "ico5",
    conductivity: tuple[float, float, float] = (0.3, 0.006, 0.3),
    scale: float | str = "auto",
    cache_dir: str | os.PathLike | None = None,
    verbose: Verbose = None,
) -> TemplateHead:
    """Return a forward model on the fsaverage5 cortex, with no download.

    The cortex comes with nilearn; the inner skull, scalp and coregistration come with
    MNE. Its MRI coordinates are MNI coordinates. The first call for a set of sensors
    takes some seconds, and later ones read the cache.

    Electrodes are fitted to the scalp, and the log gives the distance that was left. A
    digitised cap is scaled and moved as little as it takes. A spherical montage is
    wrapped on the head by the 10-05 system. Positions in mm or cm are converted, and
    axes that are not MNE's are refused. Your recording keeps its own positions and can
    be used with this forward as it is. MEG sensors stay where ``dev_head_t`` puts them,
    and reference sensors are dropped unless the data can be compensated with them.

    Parameters
    ----------
    info : mne.Info | None
        Your own sensors, with their positions, instead of ``meg`` and ``eeg``.
    meg : None | "neuromag" | "ctf151" | "ctf275"
        The MEG system.
    eeg : None | str | int
        The name of one of MNE's montages, or a number of electrodes to spread evenly
        over the 10-05 system.
    spacing : str
        From ``"ico2"`` (324 sources) to ``"ico5"`` (20,484), or ``"oct3"`` to
        ``"oct6"``.
    conductivity : tuple of float
        Of brain, skull and scalp, in S/m. MEG alone uses only the inner skull.
    scale : float | "auto"
        The size of the head over the template's. "auto" shrinks the template for a child
        in MEG, to the digitised head shape, the fiducials, or sensors that lie on the
        scalp. It is 1 for adults, and for EEG alone, whose topographies do not depend on
        size. At any other scale the subject is a copy made by :func:`mne.scale_mri`, with
        the name that ``forward["src"]`` shows and a transform to MNI space.
    cache_dir : path-like | None
        By default the environment variable ``MNE_MIXEDNORM_CACHE``, or else
        ``~/.cache/mne-mixednorm``. It may be deleted at any time.
    $verbose

    Returns
    -------
    head : TemplateHead
        A tuple of ``info``, ``forward`` and ``subjects_dir``.

    See Also
    --------
    mne_mixednorm.viz.plot_alignment : Shows the sensors on the head.

    Notes
    -----
    Only 10-05 names can show that a cap is mirrored or back to front. With other
    names, look at the picture.

    References
    ----------
    $mne2013

    Examples
    --------
    >>> info, forward, subjects_dir = template_head(eeg=32, spacing="ico2", verbose=False)
    >>> forward["nchan"], forward["nsource"]
    (32, 324)
    """
    check_option("spacing", spacing, _SPACINGS)
    if np.shape(conductivity) != (3,):
        raise ValueError(f"conductivity must hold three values, got {conductivity!r}.")
    layers = tuple(check_positive("conductivity", value) for value in conductivity)
    if isinstance(scale, str):
        check_option("scale", scale, ("auto",))
    else:
        scale = check_number("scale", scale, _MIN_SCALE, 1.5)
    if info is not None and (meg is not None or eeg is not None):
        raise ValueError("Pass either info, or meg and eeg.")
    with inside_mne():
        info = template_info(meg, eeg) if info is None else _checked_copy(info)
        meg_positions = _meg_positions(info)
        if isinstance(scale, str):
            scale = _head_scale(info, meg_positions)
        _warn_if_inside(meg_positions, scale)
        unfitted = _fit_electrodes(info, scale)
    layers = layers if unfitted else layers[:1]
    subjects_dir = cache_root(cache_dir) / _CACHE_FOLDER

    def write_forward(path: Path) -> None:
        logger.info("Computing the template head's forward model, once")
        src = mne.setup_source_space(subject, spacing, "white", subjects_dir, False)
        bem = head_model(subjects_dir, layers, subject)
        forward = mne.make_forward_solution(info, head_to_mri(scale), src, bem)
        mne.write_forward_solution(path, forward)

    with inside_mne(), mne.use_log_level("error"):
        write_subject(subjects_dir)
        subject = write_scaled_subject(subjects_dir, scale)
        path = (
            subjects_dir
            / subject
            / "bem"
            / f"{spacing}-{_digest(info, layers)}-fwd.fif"
        )
        forward = read_cached(path, write_forward, mne.read_forward_solution)
    forward["info"]["bads"] = []  # those of whoever filled the cache
    for channel in forward["info"]["chs"]:
        if channel["ch_name"] in unfitted:
            channel["loc"][UNFITTED] = unfitted[channel["ch_name"]]
    return TemplateHead(info, forward, subjects_dir)


def _positions(info: mne.Info, **kinds: bool) -> dict[str, Array]:
    picks = mne.pick_types(info, ref_meg=False, exclude=(), **kinds)
    return {info["ch_names"][p]: info["chs"][p]["loc"][:3].copy() for p in picks}


def _checked_copy(info: mne.Info) -> mne.Info:
    check_type("info", info, mne.Info, "an Info")
    places = _positions(info, meg=True, eeg=True)
    if not places:
        raise ValueError("info has no MEG or EEG channel.")
    if unplaced := [name for name, at in places.items() if not is_placed(at)]:
        raise ValueError(
            f"The channels {list_names(unplaced)} have no position. Call set_montage, or "
            "drop them."
        )
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=())
    if len(references) and not info["comps"]:  # MNE cannot model those of KIT systems
        logger.info(f"Dropping {len(references)} reference sensors")
        return mne.pick_info(info, np.setdiff1d(np.arange(info["nchan"]), references))
    return info.copy()


def _meg_positions(info: mne.Info) -> Array:
    """Return the MEG sensors' positions in the head frame, shape (n_sensors, 3)."""
    places = _positions(info, meg=True)
    if not places:
        return np.empty((0, 3))
    if info["dev_head_t"] is None:
        raise ValueError(
            'The MEG data have no head position: info["dev_head_t"] is None, as in an '
            "empty-room recording. Copy it from a recording of the same person."
        )
    in_head = mne.transforms.apply_trans(info["dev_head_t"], list(places.values()))
    heights = height_above_scalp(in_head)
    if np.median(heights) > _MAX_MEG_HEIGHT:
        raise ValueError(
            f"The MEG sensors lie {np.median(heights):.3g} m from the head. Their "
            'positions and info["dev_head_t"] must be in metres: check the units.'
        )
    return in_head


def _head_scale(info: mne.Info, meg_positions: Array) -> float:
    """Return the size of a child's head over the template's, and 1 for an adult's."""
    if not len(meg_positions):
        return 1.0
    inside = meg_positions[height_above_scalp(meg_positions) < -_MAX_MEG_DEPTH]
    scale = _digitised_scale(info)
    if scale is not None and _MIN_SCALE <= scale < (
        1 if len(inside) else _MIN_ADULT_SCALE
    ):
        n_steps = round(scale / _SCALE_STEP)
    elif _on_opposite_sides(inside):  # a wrong dev_head_t puts only one side inside
        scale = relative_radii(inside).min()
        if scale < _MIN_SCALE:
            return 1.0
        n_steps = int(np.ceil(scale / _SCALE_STEP))
    else:
        return 1.0
    scale = round(n_steps * _SCALE_STEP, 2)
    logger.info(f"Scaling the template by {scale:g}, to the size of this head")
    return scale


def _digitised_scale(info: mne.Info) -> float | None:
    """Measure the head by its shape or else its fiducials, since electrodes may be ideal."""
    for kind, min_count in (FIFF.FIFFV_POINT_EXTRA, 8), (FIFF.FIFFV_POINT_CARDINAL, 3):
        points = [
            point["r"]
            for point in info["dig"] or ()
            if point["kind"] == kind
            and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
            and is_placed(point["r"])
        ]
        if len(points) >= min_count:
            return float(np.median(relative_radii(np.array(points))))
    return None


def _on_opposite_sides(points: Array) -> bool:
    """Whether there are points on both the left and the right side of the head."""
    sideways = points[:, 0] / np.linalg.norm(points, axis=1).clip(1e-12)
    return bool(np.any(sideways < -0.7) and np.any(sideways > 0.7))


def _warn_if_inside(meg_positions: Array, scale: float) -> None:
    heights = scale * height_above_scalp(meg_positions / scale)
    if inside := np.count_nonzero(heights < -_MAX_MEG_DEPTH):
        warn(
            f"{inside} MEG sensors lie inside the template's scalp, by up to "
            f'{-1e3 * heights.min():.0f} mm. Either info["dev_head_t"] is wrong, or this '
            "head is smaller than the template and needs a lower scale; see "
            "viz.plot_alignment."
        )


def _fit_electrodes(info: mne.Info, scale: float) -> dict[str, Array]:
    """Move the electrodes of ``info`` to the scalp, and return where they were."""
    given = _positions(info, eeg=True)
    if given:
        points = np.array(list(given.values())) / scale
        fitted = fit_to_scalp(list(given), points)
        if not np.array_equal(fitted, points):
            standard = standard_in_head("standard_1005").get_positions()
            fiducials = {
                name: scale * standard[name] for name in ("nasion", "lpa", "rpa")
            }
            places = dict(zip(given, scale * fitted, strict=True))
            montage = mne.channels.make_dig_montage(
                places, **fiducials, coord_frame="head"
            )
            info.set_montage(montage, on_missing="ignore", verbose="error")
    return given


def _digest(info: mne.Info, conductivity: tuple[float, ...]) -> str:
    """Name a forward model after everything that it depends on."""
    channels = [
        (ch["ch_name"], int(ch["kind"]), int(ch["coil_type"]), ch["loc"].tolist())
        for ch in info["chs"]
    ]
    position = info["dev_head_t"] and info["dev_head_t"]["trans"].tolist()
    compensation = [comp["data"]["data"].tolist() for comp in info["comps"]]
    description = repr((channels, position, compensation, conductivity))
    return hashlib.sha256(description.encode()).hexdigest()[:16]
