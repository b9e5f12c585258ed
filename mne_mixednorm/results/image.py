"""Values at sources, as the voxels of the subject's MRI."""

import os
from itertools import product
from typing import Any

import mne
import nibabel
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._utils.docs import fill_doc
from .._utils.typing import Array
from ..model.source_space import nearest_sources, source_positions
from .anatomy import (
    find_t1,
    known_transform,
    mri_to_scanner,
    src_to_mri,
    subject_folder,
    voxel_edges,
)
from .regions import as_solution, check_src, source_scores
from .solution import Solution

# How far a value reaches around the white surface and around a lone dipole, in metres.
_REACH = {"surf": 0.0025, "discrete": 0.004}


@fill_doc
def to_image(
    solution: Any,
    src: mne.SourceSpaces,
    *,
    subjects_dir: str | os.PathLike | None = None,
    condition: str | int | None = None,
) -> nibabel.Nifti1Image:
    """Return a solution's scores as a NIfTI image, on the grid of the subject's T1.

    A source in a volume fills its voxel of the source grid. One on the cortex fills
    2.5 mm on each side of the white surface nearest to it. Nothing is smoothed.

    Parameters
    ----------
    solution : Solution | dict of mne.SourceEstimate
        The result of any method. The image holds its :attr:`Solution.scores`.
    $src
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects, with ``mri/T1.mgz``; by default MNE's
        ``SUBJECTS_DIR``.
    condition : str | int | None
        Whose scores to take. None takes the highest of all conditions at each source.

    Returns
    -------
    image : nibabel.Nifti1Image
        Three-dimensional, with the shape and the affine of the T1, so that it lies on
        that image in any viewer. ``image.to_filename("scores.nii.gz")`` writes it.

    See Also
    --------
    mne_mixednorm.viz.plot_on_mri : Three slices of this image.

    References
    ----------
    $mne2013

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l21(*inputs, **options)
    >>> subjects_dir = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)[2]
    >>> mxn.to_image(solution, forward["src"], subjects_dir=subjects_dir).shape
    (128, 128, 128)
    """
    check_src(src)
    solution = as_solution(solution)
    scores = highest_scores(solution, src, condition)
    folder = subject_folder(src, subjects_dir)
    path = find_t1(folder)
    t1: Any = nibabel.load(path)
    to_mri = known_transform(src_to_mri(src, folder, solution._to_mri))
    to_scanner = mri_to_scanner(path) @ np.diag([1e3, 1e3, 1e3, 1]) @ to_mri
    to_voxels = np.linalg.inv(t1.affine) @ to_scanner

    data = np.zeros(t1.shape[:3], np.float32)
    if scores.any():
        _fill(data, to_voxels, scores, src)
    image = nibabel.Nifti1Image(data, t1.affine)
    image.set_qform(t1.affine, code="scanner")
    image.set_sform(t1.affine, code="scanner")
    image.header.set_xyzt_units("mm")
    return image


def highest_scores(
    solution: Solution, src: mne.SourceSpaces, condition: str | int | None
) -> Array:
    """Return one condition's scores or the highest of all, shape (n_sources,)."""
    scores = source_scores(solution, src)
    if condition is not None:
        return scores[solution._index(condition)]
    return np.max([np.zeros(len(source_positions(src))), *scores], axis=0)


def _fill(data: Array, to_voxels: Array, values: Array, src: mne.SourceSpaces) -> None:
    """Write the sources' values into a volume, given the transform from their frame."""
    positions = source_positions(src)[values > 0]
    margin = 0.03  # metres: more than any source reaches
    box = zip(
        positions.min(axis=0) - margin, positions.max(axis=0) + margin, strict=True
    )
    corners = apply_trans(to_voxels, list(product(*box)))
    low, high = np.clip(
        [corners.min(axis=0), corners.max(axis=0)], 0, data.shape
    ).astype(int)
    voxels = np.indices(high - low, np.int16).reshape(3, -1).T + low
    filled = values_at(apply_trans(np.linalg.inv(to_voxels), voxels), values, src)
    # A millionth less around each source, so that a viewer finds the peak at the source.
    data[tuple(voxels.T)] = (1 - 1e-6) * filled
    centres = np.rint(apply_trans(to_voxels, positions)).astype(int)
    inside = ((centres >= 0) & (centres < data.shape)).all(axis=1)
    np.maximum.at(data, tuple(centres[inside].T), values[values > 0][inside])


def values_at(points: Array, values: Array, src: mne.SourceSpaces) -> Array:
    """Return the value of the source that covers each point, or zero.

    ``points`` has shape (n_points, 3), in the frame of ``src``, and ``values`` (n_sources,).
    """
    result = np.zeros(len(points))
    ends = np.cumsum([len(space["vertno"]) for space in src])[:-1]
    for space, at_sources in zip(src, np.split(values, ends), strict=True):
        if not at_sources.any():
            continue
        at_vertices = np.zeros(len(space["rr"]))
        at_vertices[space["vertno"]] = at_sources
        if space["type"] == "vol":
            cells = np.rint(
                (points - space["rr"][0]) @ np.linalg.inv(voxel_edges(space))
            )
            covered = ((cells >= 0) & (cells < space["shape"])).all(axis=1)
            indices = tuple(cells[covered].astype(int).T)
            found = at_vertices.reshape(space["shape"], order="F")[indices]
        else:
            if space["type"] == "surf" and space.get("tris") is not None:
                cell = nearest_sources(space)
                at_vertices = np.where(cell >= 0, at_sources[cell], 0)
            nonzero = np.flatnonzero(at_vertices)
            distance, nearest = KDTree(space["rr"][nonzero]).query(
                points, distance_upper_bound=_REACH[space["type"]]
            )
            covered = np.isfinite(distance)
            found = at_vertices[nonzero[nearest[covered]]]
        earlier = result[covered]
        result[covered] = np.where(np.abs(found) > np.abs(earlier), found, earlier)
    return result
