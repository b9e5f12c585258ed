"""Where sources lie in a subject's MRI, and what an atlas calls those places."""

import os
from itertools import product
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._utils.log import inside_mne
from .._utils.typing import Array, Indices
from ..model.source_space import source_positions

_HEMISPHERES = "lh", "rh"
# The volumes that recon-all writes, whose numbers are those of FreeSurfer's lookup table.
_FREESURFER_ATLASES = (
    "aseg",
    "wmparc",
    "aparc",
    "aparc.a2005s",
    "aparc.a2009s",
    "aparc.DKTatlas",
)
# FreeSurfer's numbers for nothing, white matter, and the ventricles with their contents.
_WHITE = 2, 41, 7, 46, 77, 85, *range(251, 256)
_NOT_GRAY = 0, *_WHITE, 4, 43, 5, 44, 14, 15, 24, 31, 63


def subject_folder(
    src: mne.SourceSpaces, subjects_dir: str | os.PathLike | None
) -> Path | None:
    """Return the folder of the source space's subject, if there is one."""
    subject = src[0].get("subject_his_id")
    root = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if subjects_dir is not None and not Path(subjects_dir).expanduser().is_dir():
        raise FileNotFoundError(f"subjects_dir ({subjects_dir}) is no folder.")
    folder = Path(root, subject).expanduser() if root and subject else None
    return folder if folder and folder.is_dir() else None


def src_to_mri(
    src: mne.SourceSpaces, folder: Path | None, head_to_mri: Array | None
) -> Array | None:
    """Return the 4 × 4 transform from the frame of ``src`` to the MRI frame, if known.

    ``head_to_mri`` is a solution's. It comes second, since ``src`` may be that of another
    recording of the same person.
    """
    if src[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        return np.eye(4)
    grids = [space for space in src if space["type"] == "vol" and "src_mri_t" in space]
    white = folder / "surf" / "lh.white" if folder else None
    if grids:
        in_head = _grid_corners(grids[0])
        in_mri = apply_trans(grids[0]["src_mri_t"], np.eye(4, 3, -1))
    elif src[0]["type"] == "surf" and white and white.is_file():
        in_head = src[0]["rr"]
        in_mri = nibabel.freesurfer.read_geometry(white)[0] / 1e3
    else:
        return head_to_mri
    if len(in_head) != len(in_mri):
        return head_to_mri
    points, images = (np.c_[p, np.ones(len(p))] for p in (in_head, in_mri))
    fitted = np.linalg.lstsq(points, images)[0].T
    # The fit is only approximate if src is of another surface, such as the pial one.
    exact = np.allclose(points @ fitted.T, images, rtol=0, atol=1e-4)
    return fitted if exact or head_to_mri is None else head_to_mri


def _grid_corners(space: dict) -> Array:
    """Return a grid's first point and its neighbour along each axis, shape (4, 3)."""
    width, height, _ = space["shape"]
    return space["rr"][[0, 1, width, width * height]]


def voxel_edges(space: dict) -> Array:
    """Return the three edges of a volume's voxel in metres, which ``scale_mri`` stretches."""
    corners = _grid_corners(space)
    return corners[1:] - corners[0]


def mri_to_scanner(path: Path) -> Array:
    """Return the 4 × 4 transform in mm from the MRI frame to a volume's scanner frame.

    The MRI frame is that of the subject's conformed image, whatever the volume's grid.
    """
    candidates = path.with_name("orig.mgz"), path.with_name("T1.mgz"), path
    reference: Any = nibabel.load(_existing(*candidates))
    return reference.affine @ np.linalg.inv(reference.header.get_vox2ras_tkr())


def sample_volume(path: Path, positions: Array) -> Array:
    """Return a volume's voxels at positions in the MRI frame, (n_points, 3); 0 outside."""
    image: Any = nibabel.load(path)
    to_voxels = np.linalg.inv(image.affine) @ mri_to_scanner(path)
    voxels = np.rint(apply_trans(to_voxels, 1e3 * positions)).astype(int)
    inside = ((voxels >= 0) & (voxels < image.shape[:3])).all(axis=1)
    values = np.zeros(len(positions))
    values[inside] = np.asarray(image.dataobj)[tuple(voxels[inside].T)]
    return values


def find_t1(folder: Path | None) -> Path:
    """Return the path of the subject's T1, or raise FileNotFoundError."""
    return _existing(_known_folder(folder) / "mri" / "T1.mgz")


def mni_positions(
    src: mne.SourceSpaces, folder: Path | None, to_mri: Array | None
) -> Array:
    """Return the sources' MNI positions in mm, or raise FileNotFoundError."""
    folder = _known_folder(folder)
    return mri_to_mni(
        folder, apply_trans(known_transform(to_mri), source_positions(src))
    )


def mri_to_mni(folder: Path, in_mri: Array) -> Array:
    """Return in MNI mm what is in metres in the MRI frame, or raise FileNotFoundError."""
    _existing(folder / "mri" / "transforms" / "talairach.xfm")
    _existing(folder / "mri" / "orig.mgz", folder / "mri" / "T1.mgz")
    with inside_mne():
        to_mni = mne.read_talxfm(folder.name, folder.parent)
    return 1e3 * apply_trans(to_mni, in_mri)


def surface_names(src: mne.SourceSpaces, folder: Path | None, parc: str) -> list[str]:
    """Return the atlas name of each source on the cortex, or raise FileNotFoundError."""
    names = []
    for hemi, space in zip(_HEMISPHERES, src, strict=False):
        path = _atlas_file(
            src, folder, f"label/{hemi}.{parc.removesuffix('+aseg')}.annot"
        )
        numbers, table = _read_annotation(path)
        # Each coarser fsaverage consists of the first vertices of the finer ones.
        if len(numbers) != len(space["rr"]) and not (
            _is_fsaverage(src, folder) and len(numbers) > len(space["rr"])
        ):
            raise ValueError(f"{path} is of another surface than src.")
        names += [table.get(number, "unknown") for number in numbers[space["vertno"]]]
    return names


def volume_names(
    src: mne.SourceSpaces, folder: Path | None, parc: str, to_mri: Array | None
) -> list[str]:
    """Return the atlas name of each other source, or raise FileNotFoundError.

    A number that cannot be named for certain stands as it is.
    """
    path = _atlas_file(src, folder, f"mri/{parc}+aseg.mgz", f"mri/{parc}.mgz")
    positions = np.vstack([s["rr"][s["vertno"]] for s in src if s["type"] != "surf"])
    positions = apply_trans(known_transform(to_mri), positions)
    is_standard = path.stem.removesuffix("+aseg") in _FREESURFER_ATLASES
    if not (is_standard or path.stem.endswith("+aseg") or _holds_aseg(path)):
        return [str(int(number)) for number in sample_volume(path, positions)]
    numbers = _nearest_gray(path, positions)
    lookup = {number: name for name, number in mne.read_freesurfer_lut()[0].items()}
    names = [lookup.get(number, str(number)) for number in numbers]
    if is_standard:
        return names

    # mri_aparc2aseg numbers any annotation from 1000 and 2000, as it does Desikan's.
    parcels = {}
    for hemi, offset in zip(_HEMISPHERES, (1000, 2000), strict=True):
        annotation = (
            path.parents[1] / "label" / f"{hemi}.{parc.removesuffix('+aseg')}.annot"
        )
        if annotation.is_file():
            for number, name in _read_annotation(annotation)[1].items():
                parcels[offset + number] = f"ctx-{hemi}-{name}"
    desikan = path.with_name("aparc+aseg.mgz")
    is_certain = numbers < 1000
    if desikan.is_file():
        is_certain |= numbers == _nearest_gray(desikan, positions)
    return [
        parcels.get(number, name if certain else str(number))
        for number, name, certain in zip(numbers, names, is_certain, strict=True)
    ]


def _atlas_file(src: mne.SourceSpaces, folder: Path | None, *names: str) -> Path:
    """Find one of the subject's files, and for the template that of fsaverage."""
    # A scaled copy keeps fsaverage's vertices, but not its voxels.
    unscaled = (src[0].get("subject_his_id") or "").startswith("fsaverage")
    if not (unscaled or (_is_fsaverage(src, folder) and names[0].startswith("label"))):
        return _existing(*(_known_folder(folder) / name for name in names))
    data = Path(mne.get_config("MNE_DATA", "~/mne_data"))
    roots = (
        folder and folder.parent,
        mne.get_config("SUBJECTS_DIR"),
        data / "MNE-fsaverage-data",
    )
    folders = [
        folder,
        *(Path(root, "fsaverage").expanduser() for root in roots if root),
    ]
    try:
        return _existing(
            *(place / name for place in folders if place for name in names)
        )
    except FileNotFoundError as error:
        remedy = (
            "check the name in parc, and run mne.datasets.fetch_fsaverage() once to get "
            "the template's atlases"
        )
        raise FileNotFoundError(f"{error}; {remedy}") from None


def _is_fsaverage(src: mne.SourceSpaces, folder: Path | None) -> bool:
    """Whether the subject is an fsaverage, or a copy of one that ``scale_mri`` made."""
    subject = src[0].get("subject_his_id") or ""
    if folder and (folder / "MRI scaling parameters.cfg").is_file():
        with inside_mne():
            subject = mne.coreg.read_mri_cfg(folder.name, folder.parent)["subject_from"]
    return subject.startswith("fsaverage")


def _read_annotation(path: Path) -> tuple[Indices, dict[int, str]]:
    """Return each vertex's number in the colour table, and the name of each number."""
    numbers, colors, names = nibabel.freesurfer.read_annot(path)
    # The table may skip numbers. nibabel leaves their colours black, and gives no name.
    used = np.arange(len(colors))
    if len(names) < len(colors):
        used = np.union1d(0, np.flatnonzero(colors.any(axis=1)))[-len(names) :]
    return numbers, dict(zip(used.tolist(), map(bytes.decode, names), strict=False))


def _holds_aseg(path: Path) -> bool:
    """Whether an atlas has FreeSurfer's numbers, in which white matter is a large share."""
    image: Any = nibabel.load(path)
    numbers = np.asarray(image.dataobj)
    n_labelled = np.count_nonzero(numbers)
    return all(np.sum(numbers == white) > 0.1 * n_labelled for white in (2, 41))


def _nearest_gray(path: Path, positions: Array) -> Indices:
    """Return the atlas number of gray matter within 5 mm, or else of the place itself."""
    offsets = np.array(list(product((0, -0.0025, 0.0025, -0.005, 0.005), repeat=3)))
    lengths = np.linalg.norm(offsets, axis=1)
    offsets = offsets[np.argsort(lengths, kind="stable")[: np.sum(lengths < 0.0051)]]
    around = (positions[:, np.newaxis] + offsets).reshape(-1, 3)
    numbers = sample_volume(path, around).astype(int).reshape(-1, len(offsets))
    return numbers[
        np.arange(len(numbers)), (~np.isin(numbers, _NOT_GRAY)).argmax(axis=1)
    ]


def _known_folder(folder: Path | None) -> Path:
    if folder is None:
        raise FileNotFoundError("the subject's folder is not known; pass subjects_dir")
    return folder


def known_transform(to_mri: Array | None) -> Array:
    """Return the result of ``src_to_mri``, or raise FileNotFoundError if it is None."""
    if to_mri is None:
        raise FileNotFoundError(
            "src is in a head frame whose place in the MRI is not known"
        )
    return to_mri


def _existing(*paths: Path) -> Path:
    for path in paths:
        if path.is_file():
            return path
    raise FileNotFoundError(f"{paths[0]} is missing")
