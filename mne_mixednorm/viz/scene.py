"""The inflated cortex laid out for one camera, whichever library then draws it."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from scipy.spatial import KDTree

from .._utils.log import inside_mne
from .._utils.typing import Array, Indices, Mask

_SIDES = {"lh": "Left", "rh": "Right"}
# Towards the camera, for the left hemisphere. The right one mirrors x.
_VIEWS = {
    "lateral": (-1.0, 0.0, 0.25),
    "medial": (1.0, 0.0, 0.0),
    "from above": (-0.2, 0.0, 1.0),
    "from behind": (0.0, -1.0, 0.0),
    "from below": (0.0, 0.0, -1.0),
    "from the front": (0.0, 1.0, 0.0),
}
_SULCUS, _GYRUS = 0.62, 0.82
_FACING = 0.45  # the cosine from which a vertex counts as seen


@dataclass(frozen=True)
class Hemisphere:
    """An inflated surface in mm, and the source nearest to each of its vertices."""

    name: str
    points: Array
    triangles: Indices
    normals: Array
    gray: Array  # vertices × 3
    source: Indices  # an index into the source space, or -1 far from every source


@dataclass(frozen=True)
class Panel:
    """One view of one hemisphere, turned to face +z and moved to its place."""

    caption: str
    vertices: Indices  # the surface's number for each point
    points: Array
    triangles: Indices
    facing: Array  # the z of each point's normal
    colors: Array  # points × 3
    outlines: Array  # segments × 2 × 3


def read_hemispheres(
    src: mne.SourceSpaces, subjects_dir: str | os.PathLike | None
) -> list[Hemisphere]:
    """Read the inflated surfaces of the source space's subject."""
    from nibabel.freesurfer import read_morph_data

    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if subjects_dir is None:
        raise ValueError("Pass subjects_dir, the folder of FreeSurfer subjects.")
    subject = str(src[0]["subject_his_id"])
    folder = Path(subjects_dir, subject, "surf").expanduser()
    if not folder.parent.is_dir():
        raise FileNotFoundError(
            f"subjects_dir ({subjects_dir}) has no folder {subject!r}. Pass the folder "
            "that holds the subject's folder."
        )
    hemispheres, offset = [], 0
    for name, space in zip(_SIDES, src, strict=True):
        with inside_mne():
            points, triangles = mne.read_surface(folder / f"{name}.inflated")
        triangles = triangles.astype(np.intp)
        corners = points[triangles]
        faces = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals = np.zeros_like(points)
        np.add.at(normals, triangles, faces[:, np.newaxis])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        gray = np.where(read_morph_data(folder / f"{name}.curv") > 0, _SULCUS, _GYRUS)
        source = _nearest_source(points, space["vertno"], offset)
        shades = np.tile(gray[:, np.newaxis], 3)
        hemispheres.append(Hemisphere(name, points, triangles, normals, shades, source))
        offset += len(space["vertno"])
    return hemispheres


def _nearest_source(points: Array, used: Indices, offset: int) -> Indices:
    if not len(used):
        return np.full(len(points), -1)
    tree = KDTree(points[used])
    spacing = np.median(tree.query(points[used], 2)[0][:, 1]) if len(used) > 1 else 3.0
    distance, nearest = tree.query(points)
    return np.where(distance <= 1.5 * spacing, offset + nearest, -1)


def lay_out(
    hemispheres: list[Hemisphere],
    colors: list[Array],
    marked: list[Mask],
    outlined: list[list[Mask]],
    zoom: bool,
) -> list[Panel]:
    """Choose views that show the marked vertices, and put them in rows."""
    views = []
    for hemisphere, rgb, mask, regions in zip(
        hemispheres, colors, marked, outlined, strict=True
    ):
        if mask.any() or not any(map(np.any, marked)):
            views += [_panel(*v, rgb, regions) for v in _views(hemisphere, mask, zoom)]
    cell = 1.08 * np.max([np.ptp(panel.points, axis=0) for panel in views], axis=0)
    n_columns = len(views) if len(views) <= 3 else (len(views) + 1) // 2
    for index, panel in enumerate(views):
        row, column = divmod(index, n_columns)
        middle = (panel.points.min(axis=0) + panel.points.max(axis=0)) / 2
        shift = np.array([column * cell[0], -1.15 * row * cell[1], 0]) - middle
        panel.points[:] += shift
        panel.outlines[:] += shift
    return views


def _views(
    hemisphere: Hemisphere, marked: Mask, zoom: bool
) -> list[tuple[Hemisphere, str, Array, Mask]]:
    """Cover the marked vertices greedily with standard views."""
    points, normals = hemisphere.points, hemisphere.normals
    towards = np.array(list(_VIEWS.values())) * [
        1 if hemisphere.name == "lh" else -1,
        1,
        1,
    ]
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    cosines, unseen = towards @ normals.T, marked.copy()
    views: list[tuple[int, tuple[Hemisphere, str, Array, Mask]]] = []
    while not views or (unseen.sum() > 0.03 * marked.sum() and len(views) < 4):
        scores = np.sum(cosines[:, unseen] > _FACING, axis=1) * [1.3, 1.1, 1, 1, 1, 1]
        best = int(scores.argmax())
        seen = unseen & (cosines[best] > _FACING)
        direction, shown = towards[best], np.ones(len(points), dtype=bool)
        view = hemisphere
        if zoom and seen.any():
            direction = normals[seen].mean(axis=0)
            centre = points[seen].mean(axis=0)
            distance = np.linalg.norm(points - centre, axis=1)
            reach = distance[seen].max() + 15
            shown = distance < reach + 6
            # Move the outermost vertices inwards, so that the rim is round.
            shrinkage = np.maximum(1 - reach / np.maximum(distance, 1), 0)[
                :, np.newaxis
            ]
            view = replace(view, points=points + shrinkage * (centre - points))
            seen |= shown & (normals @ direction > _FACING)
        caption = f"{_SIDES[hemisphere.name]}, {list(_VIEWS)[best]}"
        direction = direction / np.linalg.norm(direction)
        views.append((best, (view, caption, direction, shown)))
        unseen &= ~seen
    return [chosen for _, chosen in sorted(views, key=lambda pair: pair[0])]


def _panel(
    hemisphere: Hemisphere,
    caption: str,
    towards: Array,
    shown: Mask,
    colors: Array,
    regions: list[Mask],
) -> Panel:
    up = [0.0, 0.0, 1.0] if abs(towards[2]) < 0.9 else [0.0, 1.0, 0.0]
    right = np.cross(up, towards)
    right /= np.linalg.norm(right)
    turn = np.stack([right, np.cross(towards, right), towards], axis=1)
    points, facing = hemisphere.points @ turn, hemisphere.normals @ towards
    triangles = hemisphere.triangles[shown[hemisphere.triangles].all(axis=1)]
    front = triangles[facing[triangles].mean(axis=1) > 0.1]
    lifted = points + 0.5 * hemisphere.normals @ turn
    outlines = [np.empty((0, 2, 3)), *(_outline(lifted, front, r) for r in regions)]
    vertices, triangles = np.unique(triangles, return_inverse=True)
    return Panel(
        caption,
        vertices,
        points[vertices],
        triangles.reshape(-1, 3),
        facing[vertices],
        colors[vertices],
        np.concatenate(outlines),
    )


def _outline(points: Array, triangles: Indices, region: Mask) -> Array:
    """Join the midpoints of the two edges by which each triangle leaves the region."""
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]]
    crossing = region[edges[..., 0]] != region[edges[..., 1]]
    return points[edges[crossing]].mean(axis=1).reshape(-1, 2, 3)


def bounds(panels: list[Panel], key_rows: int = 1) -> tuple[Array, Array]:
    """Return the corners of the picture, with room for captions and a key below."""
    points = np.concatenate([panel.points[:, :2] for panel in panels])
    # The caption of a narrow view is wider than the view.
    half = [0.45 * max(np.ptp(panel.points[:, 0]) for panel in panels), 0]
    captions = np.array([caption_place(panel)[:2] for panel in panels])
    captions[:, 1] = points[0, 1]
    points = np.concatenate([points, captions - half, captions + half])
    low, high = points.min(axis=0), points.max(axis=0)
    below = 0.2 + 0.1 * max(key_rows - 1, 0)
    return low - (high - low) * [0.02, below], high + (high - low) * [0.02, 0.12]


def caption_place(panel: Panel) -> Array:
    """Return the point above the middle of a panel."""
    low, high = panel.points.min(axis=0), panel.points.max(axis=0)
    return np.array([(low[0] + high[0]) / 2, high[1] + 0.02 * (high - low)[1], high[2]])
