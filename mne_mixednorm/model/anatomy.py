"""What the anatomy says beyond the forward: whose cortex it is, and what is no cortex.

``to_mri`` is the 4 × 4 transform from the head frame to the MRI frame, if that is known.
"""

import importlib.util
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._utils.log import inside_mne, warn
from .._utils.typing import Array, Mask
from .source_space import components, triangle_edges

SubjectsDir: TypeAlias = str | os.PathLike | None

_SIDES = {"lh": "left", "rh": "right"}
_WALL_NAMES = ("unknown", "corpuscallosum", "medial_wall")  # in FreeSurfer's atlases
_MIN_THICKNESS = 1.0  # mm; averaging has blurred the template's zero on the wall
_MAX_WALL_FRACTION = 0.25  # of a hemisphere's vertices; FreeSurfer's wall has under 0.1
_TEMPLATE_TOL = 2.0  # mm; the vertices of any other cortex are centimetres away
# The amygdala and the head of the hippocampus have a thickness, but are no cortex. These
# balls cover them as fsaverage's aparc does: MNI centre (right side) and radius, in mm.
_SUBCORTICAL_BALLS = (((22, -4, -14), 15), ((30, -12, -20), 11))


def is_template(
    src: mne.SourceSpaces, to_mri: Array | None, subjects_dir: SubjectsDir
) -> bool:
    """Whether the cortex is an fsaverage, as it is or scaled under another name."""
    if original_subjects(src, subjects_dir)[-1].startswith("fsaverage"):
        return True
    surfaces = _surfaces(src, to_mri)
    return any(_matches_fsaverage(hemi, points) for hemi, _, points in surfaces)


def original_subjects(src: mne.SourceSpaces, subjects_dir: SubjectsDir) -> list[str]:
    """Return the subject, followed by those from which ``mne.scale_mri`` made it."""
    return _lineage(src, _root(subjects_dir))


def _lineage(src: mne.SourceSpaces, root: Path | None) -> list[str]:
    subjects = [src[0].get("subject_his_id") or ""]
    while root and (root / subjects[-1] / "MRI scaling parameters.cfg").is_file():
        with inside_mne(), mne.use_log_level("error"):
            origin = mne.coreg.read_mri_cfg(subjects[-1], root)["subject_from"]
        if origin in subjects:
            break
        subjects.append(origin)
    return subjects


def medial_wall(
    src: mne.SourceSpaces, to_mri: Array | None, subjects_dir: SubjectsDir
) -> Mask:
    """Mark the sources on the wall between the hemispheres, shape (n_sources,).

    It is read from the subject's cortex label, annotation or thickness, whichever is found
    first. The template's needs no file. Where nothing shows it, no source is marked.
    """
    root = _root(subjects_dir)
    subjects = _lineage(src, root)
    folders = [root / subject for subject in subjects if root and subject]
    walls = {}
    for hemi, space, points in _surfaces(src, to_mri):
        wall = _read_wall(folders, hemi, space)
        # A template that was fitted to a head by any affine map keeps its vertices.
        named = subjects[-1].startswith("fsaverage")
        if wall is None and _matches_fsaverage(hemi, points, any_affine=named):
            wall = _fsaverage_wall(hemi, points)
        if wall is not None:
            walls[id(space)] = wall[space["vertno"]]
    return np.concatenate(
        [walls.get(id(space), np.zeros(len(space["vertno"]), bool)) for space in src]
    )


def nilearn_folder() -> Path | None:
    """Return the folder of the data that come with nilearn, if that is installed."""
    spec = importlib.util.find_spec("nilearn")  # importing it would take seconds
    if spec is None or spec.origin is None:
        return None
    return Path(spec.origin).parent / "datasets" / "data"


@cache
def read_fsaverage5(stem: str) -> Any:
    """Return the arrays of one of nilearn's files, such as "white_left", or None."""
    folder = nilearn_folder()
    if folder is None:
        return None
    return nibabel.load(folder / "fsaverage5" / f"{stem}.gii.gz").agg_data()


def _root(subjects_dir: SubjectsDir) -> Path | None:
    root = subjects_dir or mne.get_config("SUBJECTS_DIR")
    return Path(root).expanduser() if root else None


def _surfaces(
    src: mne.SourceSpaces, to_mri: Array | None
) -> list[tuple[str, dict, Array]]:
    """Return each hemisphere's name, its space, and its vertices in mm in the MRI frame."""
    if to_mri is None or src[0]["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        to_mri = np.eye(4)
    return [
        (
            "rh" if space["id"] == FIFF.FIFFV_MNE_SURF_RIGHT_HEMI else "lh",
            space,
            1e3 * mne.transforms.apply_trans(to_mri, space["rr"]),
        )
        for space in src
        if space["type"] == "surf"
    ]


def _matches_fsaverage(hemi: str, points: Array, any_affine: bool = False) -> bool:
    """Whether a surface is fsaverage's white one, stretched along the MRI's axes.

    Each coarser fsaverage consists of the first vertices of the finer ones.
    """
    white = read_fsaverage5(f"white_{_SIDES[hemi]}")
    count = 642  # of fsaverage3, the coarsest
    if white is None or len(points) < count:
        return False
    standard, points = white[0][:count], points[:count]
    if any_affine:
        design = np.c_[standard, np.ones(count)]
        fitted = design @ np.linalg.lstsq(design, points)[0]
    else:
        fitted = standard * np.sum(standard * points, 0) / np.sum(standard**2, 0)
    # The name vouches for the cortex, which may then be the pial surface.
    tolerance = 3 * _TEMPLATE_TOL if any_affine else _TEMPLATE_TOL
    return bool(np.median(np.linalg.norm(fitted - points, axis=1)) < tolerance)


@cache
def _fsaverage5_wall(hemi: str) -> Mask:
    white, triangles = read_fsaverage5(f"white_{_SIDES[hemi]}")
    wall = _thin_region(read_fsaverage5(f"thick_{_SIDES[hemi]}"), triangles)
    on_the_right = np.c_[np.abs(white[:, 0]), white[:, 1:]]
    for centre, radius in _SUBCORTICAL_BALLS:
        wall |= np.linalg.norm(on_the_right - centre, axis=1) <= radius
    return wall


def _fsaverage_wall(hemi: str, points: Array) -> Mask:
    """Return the wall on an fsaverage of any resolution, shape (n_vertices,)."""
    wall = _fsaverage5_wall(hemi)
    if len(points) <= len(wall):
        return wall[: len(points)]
    return wall[KDTree(points[: len(wall)]).query(points)[1]]


def _read_wall(folders: list[Path], hemi: str, space: dict) -> Mask | None:
    """Return the wall from the first file that shows it, shape (n_vertices,)."""
    readers: dict[str, Callable[[Path, dict], Mask]] = {
        f"label/{hemi}.cortex.label": _outside_label,
        f"label/{hemi}.aparc.annot": _unnamed_in_annotation,
        f"label/{hemi}.aparc.a2009s.annot": _unnamed_in_annotation,
        f"surf/{hemi}.thickness": _without_thickness,
    }
    for path, read in ((f / n, r) for f in folders for n, r in readers.items()):
        if not path.is_file():
            continue
        try:
            wall = read(path, space)
        except Exception:  # a damaged file fails in many ways
            wall = np.ones(0, bool)
        if len(wall) == len(space["rr"]) and wall.mean() <= _MAX_WALL_FRACTION:
            return wall
        warn(
            f"{path} is damaged or belongs to another surface than forward, so it is not "
            "used to find the medial wall. Check subjects_dir."
        )
    return None


def _outside_label(path: Path, space: dict) -> Mask:
    wall = np.ones(len(space["rr"]), bool)
    wall[nibabel.freesurfer.read_label(path)] = False
    return wall


def _unnamed_in_annotation(path: Path, space: dict) -> Mask:
    numbers, _, names = nibabel.freesurfer.read_annot(path)
    off_cortex = [
        k for k, name in enumerate(names) if name.decode().lower() in _WALL_NAMES
    ]
    return np.isin(numbers, [-1, *off_cortex])


def _without_thickness(path: Path, space: dict) -> Mask:
    return _thin_region(nibabel.freesurfer.read_morph_data(path), space["tris"])


def _thin_region(thickness: Array, triangles: Array) -> Mask:
    """Return the largest connected region without grey matter, and its border."""
    edges = triangle_edges(triangles)
    numbers = components(edges, thickness < _MIN_THICKNESS)
    if numbers.max() < 0:
        return np.zeros(len(thickness), bool)
    wall = numbers == np.bincount(numbers[numbers >= 0]).argmax()
    wall[edges[wall[edges].any(axis=1)]] = True
    return wall
