"""Patches of cortex."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import mne
import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import ConvexHull

from .._utils.checks import (
    check_array,
    check_count,
    check_option,
    check_positive,
    check_type,
)
from .._utils.docs import fill_doc
from .._utils.typing import Array, Indices, Seed
from ..model.anatomy import medial_wall
from ..model.source_space import (
    distance_matrix,
    mri_transform,
    source_edges,
    source_positions,
)
from ..results.labels import make_label, surface_positions
from ..results.regions import check_src

Patches: TypeAlias = Mapping[str, mne.Label] | Sequence[mne.Label]

MIN_SEPARATION = 0.04  # metres between the centres of random patches
_OUTER, _DEEP = 0.015, 0.025  # metres below the convex hull


@fill_doc
def grow_patch(
    forward: mne.Forward,
    position: Any,
    *,
    radius: float | None = None,
    n_sources: int | None = None,
    name: str | None = None,
) -> mne.Label:
    """Grow a patch along the cortex, from the source nearest to a position.

    Parameters
    ----------
    forward : mne.Forward
        A forward model on a cortex.
    position : array, shape (3,)
        In metres, in the MRI frame. For the template head that is MNI space.
    radius : float | None
        The greatest distance along the cortex, in metres.
    n_sources : int | None
        The number of sources, instead of ``radius``.
    name : str | None
        The label's name.

    Returns
    -------
    patch : mne.Label
        The sources of the patch, with positions in the MRI frame.

    See Also
    --------
    random_patches : Patches at random places.

    References
    ----------
    $mne2013

    Examples
    --------
    >>> import mne_mixednorm as mxn
    >>> info, forward, _ = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)
    >>> patch = mxn.simulation.grow_patch(forward, (-0.05, -0.02, 0.05), n_sources=12)
    >>> patch.hemi, len(patch)
    ('lh', 12)
    """
    if (radius is None) == (n_sources is None):
        raise ValueError("Pass either radius or n_sources.")
    distance = distances_from(forward, [position])[0]
    if n_sources is None:
        sources = np.flatnonzero(distance <= check_radius(radius))
    else:
        sources = _nearest(distance, n_sources)
    return label_of(forward, sources, name)


@fill_doc
def random_patches(
    forward: mne.Forward, sizes: Sequence[int], *, where: str = "outer", rng: Seed = 0
) -> list[mne.Label]:
    """Grow patches that do not overlap, from random places at least 4 cm apart.

    Parameters
    ----------
    forward : mne.Forward
        A forward model on a cortex.
    sizes : list of int
        The number of sources in each patch.
    where : "outer" | "deep" | "anywhere"
        Outer centres lie within 15 mm of the cortex's convex hull and not on its
        underside; deep ones lie more than 25 mm inside it. None is on the medial wall.
    $rng

    Returns
    -------
    patches : list of mne.Label
        Named "patch 1", "patch 2" and so on.

    See Also
    --------
    grow_patch : A patch at a given place.

    References
    ----------
    $mne2013

    Examples
    --------
    >>> import mne_mixednorm as mxn
    >>> info, forward, _ = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)
    >>> patches = mxn.simulation.random_patches(forward, [10, 20])
    >>> [len(patch) for patch in patches]
    [10, 20]
    """
    check_option("where", where, ("outer", "deep", "anywhere"))
    positions = _mri_positions(forward)
    graph = distance_matrix(source_edges(forward["src"]), positions)
    allowed = _allowed_centres(positions, where)
    allowed &= ~medial_wall(forward["src"], mri_transform(forward), None)
    generator = np.random.default_rng(rng)
    taken = np.zeros(len(positions), dtype=bool)
    patches = []
    for number, size in enumerate(sizes, 1):
        for centre in generator.permutation(np.flatnonzero(allowed))[:200]:
            sources = _nearest(csgraph.dijkstra(graph, indices=centre), size)
            if not taken[sources].any():
                break
        else:
            raise ValueError(
                f"There is no room on the {where} cortex for patch {number}."
            )
        taken[sources] = True
        allowed &= (
            np.linalg.norm(positions - positions[centre], axis=1) >= MIN_SEPARATION
        )
        patches.append(label_of(forward, sources, f"patch {number}"))
    return patches


def label_of(forward: mne.Forward, sources: Indices, name: str | None) -> mne.Label:
    """Return the label of the given sources of a forward, in the MRI frame."""
    positions = surface_positions(forward["src"], None, mri_transform(forward))
    return make_label(forward["src"], sources, name, positions)


def check_radius(radius: Any) -> float:
    """Refuse a radius that cannot be in metres."""
    if check_positive("radius", radius) >= 1:
        raise ValueError(f"radius is {radius:g} m. Is it in metres?")
    return float(radius)


def distances_from(forward: mne.Forward, places: Any) -> Array:
    """Return distances along the cortex from the sources nearest to the given points."""
    positions = _mri_positions(forward)
    places = check_array("position", places)
    if places.shape[1:] != (3,):
        raise ValueError(f"position must hold three coordinates, got {places[0]}.")
    offsets = np.linalg.norm(positions - places[:, np.newaxis], axis=2)
    if (miss := offsets.min(axis=1).max()) > 0.05:
        raise ValueError(f"position is {miss:.3g} m from the cortex. Is it in metres?")
    graph = distance_matrix(source_edges(forward["src"]), positions)
    return csgraph.dijkstra(graph, indices=offsets.argmin(axis=1))


def _mri_positions(forward: mne.Forward) -> Array:
    check_type("forward", forward, mne.Forward, "a Forward")
    check_src(forward["src"], surface=True)
    to_mri = mri_transform(forward)
    return mne.transforms.apply_trans(to_mri, source_positions(forward["src"]))


def _nearest(distance: Array, n_sources: int) -> Indices:
    reachable = int(np.isfinite(distance).sum())
    if check_count("n_sources", n_sources) > reachable:
        raise ValueError(f"Only {reachable} sources are connected, not {n_sources}.")
    return np.sort(np.argsort(distance, kind="stable")[:n_sources])


def _allowed_centres(positions: Array, where: str) -> np.ndarray:
    if where == "anywhere":
        return np.ones(len(positions), dtype=bool)
    planes = ConvexHull(positions).equations
    depth, facing_up = np.empty((2, len(positions)))
    for rows in np.array_split(np.arange(len(positions)), len(positions) // 1000 + 1):
        heights = positions[rows] @ planes[:, :3].T + planes[:, 3]
        depth[rows] = -heights.max(axis=1)
        facing_up[rows] = planes[heights.argmax(axis=1), 2]
    return depth > _DEEP if where == "deep" else (depth < _OUTER) & (facing_up > -0.5)
