"""Source spaces: MNE's estimates as their rows, and each source's neighbours and cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from .._utils.typing import Array, Indices, Mask
from ..solvers.patches.dictionary import Mesh

# By kind of source space: the class for scalars, then for vectors.
ESTIMATE_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}
ESTIMATES = tuple({cls for pair in ESTIMATE_CLASSES.values() for cls in pair})
AnyLabel: TypeAlias = mne.Label | mne.BiHemiLabel
LABELS = (mne.Label, mne.BiHemiLabel)
MAX_CURRENT = 1e-3  # A·m: thousands of times what a brain gives, so in another unit

_MAX_DISCRETE_EDGE = 0.035  # metres: dipoles further apart are no grid
_GRID_REACH = 2.3  # spacings: paths along such edges are within 6 % of straight lines
_LONE_REACH = 0.004  # metres: the cortex that a source without neighbours stands for


# --- Sources, estimates and labels ---


def amplitudes(stc: Any) -> Array:
    """Return the size of the current, sources × samples."""
    return np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else np.abs(stc.data)


def rms(stc: Any) -> Array:
    """Return each source's root mean square over time."""
    rows = stc.data.reshape(len(stc.data), int(np.prod(stc.data.shape[1:])))
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=float) / stc.data.shape[-1])


def holds_currents(stc: Any) -> bool:
    """Whether an estimate can be in A·m, unlike a map of scores or of a statistic."""
    return not hasattr(stc, "quantity") and rms(stc).max(initial=0) < MAX_CURRENT


def all_vertices(src: mne.SourceSpaces) -> list[Indices]:
    """Return the vertex numbers of every source, as an estimate lists them."""
    return [np.array(space["vertno"], dtype=np.intp) for space in src]


def source_positions(src: mne.SourceSpaces) -> Array:
    """Return the position of every source in metres, sources × 3."""
    return np.concatenate([space["rr"][space["vertno"]] for space in src])


def split_vertices(all_vertno: Sequence[Indices], indices: Indices) -> list[Indices]:
    """Return the vertex numbers of the sources at these sorted indices."""
    stops = np.cumsum([len(vertno) for vertno in all_vertno])
    flat = np.concatenate(all_vertno)[indices]
    return np.split(flat, np.searchsorted(indices, stops[:-1]))


def source_indices(
    name: str, vertices: Sequence[Indices], src: mne.SourceSpaces
) -> Indices:
    """Return each vertex's index among the sources, or -1 if it is no source."""
    if len(vertices) != len(src):
        raise ValueError(
            f"{name} lies on a source space of {len(vertices)} parts, not on this "
            f"{src.kind} one of {len(src)}."
        )
    indices, offset = [], 0
    for wanted, known in zip(vertices, all_vertices(src), strict=True):
        found = np.isin(wanted, known)
        indices.append(np.where(found, offset + np.searchsorted(known, wanted), -1))
        offset += len(known)
    return np.concatenate(indices)


def make_estimate(
    src: mne.SourceSpaces,
    data: np.ndarray,
    vertices: list[Indices],
    tmin: float,
    tstep: float,
) -> Any:
    """Wrap data, sources × samples or sources × 3 × samples, in MNE's class for it."""
    cls = ESTIMATE_CLASSES[src.kind][data.ndim == 3]
    return cls(data, vertices, tmin, tstep, subject=src[0].get("subject_his_id"))


def label_vertices(label: AnyLabel) -> list[Indices]:
    """Return a label's vertices in the left and in the right hemisphere."""
    if isinstance(label, mne.BiHemiLabel):
        return [label.lh.vertices, label.rh.vertices]
    return [
        label.vertices[: None if label.hemi == hemi else 0] for hemi in ("lh", "rh")
    ]


def check_subject(name: str, subject: str | None, src: mne.SourceSpaces) -> None:
    """Refuse what belongs to another subject than the source space."""
    expected = src[0].get("subject_his_id")
    if subject and expected and subject != expected:
        raise ValueError(
            f"{name} is of subject {subject!r}, but src is of {expected!r}."
        )


def mri_transform(forward: mne.Forward) -> Array:
    """Return the 4 × 4 matrix from the head frame to the MRI frame."""
    transform = forward["mri_head_t"]
    if transform["from"] == FIFF.FIFFV_COORD_MRI:
        return np.linalg.inv(transform["trans"])
    return np.array(transform["trans"])


def oriented(
    currents: Array, axes: Array, normals: Array, pick_ori: str | None
) -> Array:
    """Turn currents along their axes, sources × axes × samples, into what ``pick_ori`` asks."""
    if pick_ori == "vector":
        return axes.mT @ currents
    if axes.shape[1] == 1:
        return currents[:, 0]
    if pick_ori == "normal":
        return np.einsum("io,iot->it", np.einsum("iod,id->io", axes, normals), currents)
    return np.sqrt(np.einsum("iot,iot->it", currents, currents))


# --- Neighbours ---


def source_edges(src: mne.SourceSpaces, adjacency: Any = None) -> Indices:
    """Return each pair of neighbours once, as source indices, edges × 2.

    Unless ``adjacency`` says so, no edge joins two hemispheres or volumes.
    """
    offsets = np.cumsum([0] + [len(space["vertno"]) for space in src])
    if adjacency is not None:
        return _adjacency_edges(adjacency, offsets[-1])
    edges = [np.empty((0, 2), np.intp)]
    for space, offset in zip(src, offsets, strict=False):
        if len(space["vertno"]) > 1:
            find = _surface_edges if space["type"] == "surf" else _grid_edges
            edges.append(offset + find(space))
    return _unique(np.concatenate(edges))


def edges_among(edges: Indices, sources: Indices) -> Indices:
    """Keep the edges with both ends among the sorted sources, and renumber them."""
    number = np.full(max(edges.max(initial=0), sources.max(initial=0)) + 1, -1)
    number[sources] = np.arange(len(sources))
    first, second = number[edges.T]
    return np.c_[first, second][(first >= 0) & (second >= 0)]


def edge_matrix(edges: Indices, n_sources: int, values: Any = 1.0) -> sparse.csr_array:
    """Return the symmetric matrix that holds the values on the edges."""
    values = np.tile(np.broadcast_to(values, len(edges)), 2)
    ends = edges.T.ravel().astype(np.int32), edges.T[::-1].ravel().astype(np.int32)
    return sparse.csr_array((values, ends), shape=(n_sources, n_sources))


def distance_matrix(edges: Indices, positions: Array) -> sparse.csr_array:
    """Return the lengths of the edges, for shortest paths along the graph."""
    lengths = np.linalg.norm(positions[edges[:, 0]] - positions[edges[:, 1]], axis=1)
    return edge_matrix(edges, len(positions), lengths)


def components(edges: Indices, members: Mask) -> Indices:
    """Return the number of each member's connected component; all others get -1."""
    inside = edge_matrix(edges[members[edges].all(axis=1)], len(members))
    numbers = np.full(len(members), -1)
    found = csgraph.connected_components(inside, directed=False)[1][members]
    numbers[members] = np.unique(found, return_inverse=True)[1]
    return numbers


def _unique(pairs: Indices) -> Indices:
    first, second = pairs.T.astype(np.intp)
    size = int(pairs.max(initial=0)) + 1
    codes = np.minimum(first, second) * size + np.maximum(first, second)
    codes = np.sort(codes[first != second])  # np.unique hashes, which is slower
    return np.stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], size), axis=1)


def _adjacency_edges(adjacency: Any, n_sources: int) -> Indices:
    if np.shape(adjacency) != (n_sources, n_sources):
        raise ValueError(
            f"adjacency must be a square matrix with one row for each of the "
            f"{n_sources} sources, got shape {np.shape(adjacency)}."
        )
    return _unique(np.stack(sparse.coo_array(adjacency).nonzero(), axis=1))


def triangle_edges(triangles: Indices) -> Indices:
    """Return each edge of the triangles once, edges × 2."""
    return _unique(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))


def _surface_edges(space: dict) -> Indices:
    used = space["vertno"]
    if space.get("use_tris") is not None and np.size(space["use_tris"]):
        return edges_among(triangle_edges(space["use_tris"]), used)
    if space.get("tris") is None:
        return _grid_edges(space)
    edges = triangle_edges(space["tris"])
    if np.isin(space["tris"], used).all(axis=1).sum() >= 0.8 * len(used):
        return edges_among(edges, used)  # the sources are the surface's vertices
    # Sources whose Voronoi cells touch are neighbours. Long edges are dropped, or the rim
    # of a label would join up around the brain.
    lengths = distance_matrix(edges, space["rr"])
    cell, distance = _voronoi(lengths, used)
    ends = cell[edges]
    borders = edges[(ends[:, 0] != ends[:, 1]) & (ends >= 0).all(axis=1)]
    pairs = cell[borders]
    paths = distance[borders].sum(axis=1) + lengths[borders[:, 0], borders[:, 1]]
    nearest = np.full(len(used), np.inf)
    np.minimum.at(nearest, pairs.ravel(), paths.repeat(2))
    return pairs[paths <= 2.5 * np.median(nearest)]


def _grid_edges(space: dict) -> Indices:
    points = space["rr"][space["vertno"]]
    tree = KDTree(points)
    nearest = tree.query(points, 2)[0][:, 1]
    # 1.3 spacings reach the six faces of a grid cell, and no diagonal.
    if space["type"] == "vol":
        return tree.query_pairs(1.3 * nearest.min(), output_type="ndarray")
    reach = np.minimum(
        1.3 * np.minimum(nearest, 2 * np.median(nearest)), _MAX_DISCRETE_EDGE
    )
    pairs = tree.query_pairs(reach.max(), output_type="ndarray")
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    return pairs[lengths <= reach[pairs].max(axis=1)]


# --- Voronoi cells ---


class SourceCells(NamedTuple):
    """Sources with their Voronoi cells, and the mesh that patches grow along."""

    source_mesh: Mesh  # of the sources alone
    sizes: Array  # the number of vertices in each cell
    normals: Array  # sources × 3: the sum of their normals, which is short on a fold
    areas: Array  # m²; NaN off the cortex


def source_cells(
    src: mne.SourceSpaces,
    indices: Indices,
    normals: Array,
    edges: Indices | None = None,
) -> SourceCells:
    """Describe the sources at these indices, which have these normals.

    ``edges`` are those of the whole space, if they are known already.
    """
    positions = source_positions(src)
    counts = [len(space["vertno"]) for space in src]
    is_meshed = [s["type"] == "surf" and s.get("tris") is not None for s in src]
    on_cortex = np.repeat(is_meshed, counts)
    if edges is None:
        edges = source_edges(src)
    edges = edges[on_cortex[edges[:, 0]]]
    spacings = distance_matrix(edges, positions).data
    # Without a limit, the rim of a label would stand for the rest of the brain.
    reach = 1.25 * np.median(spacings) if len(spacings) else _LONE_REACH

    cell_normals = np.zeros_like(positions)
    cell_normals[indices] = normals
    sizes = np.ones(len(positions))
    areas = np.full(len(positions), np.nan)
    for space, stop, meshed in zip(src, np.cumsum(counts), is_meshed, strict=True):
        span = slice(stop - len(space["vertno"]), stop)
        if span.start == span.stop:
            continue
        if meshed:
            lengths = _surface_lengths(space)
            cell = _voronoi(lengths, space["vertno"], reach)[0]
            summing = _summing_matrix(cell, len(space["vertno"]))
            sizes[span] = summing.sum(axis=1)
            cell_normals[span] = summing @ space["nn"]
            areas[span] = summing @ vertex_areas(space["rr"], space["tris"])
        else:
            pairs = _dense_grid_edges(positions[span])
            edges = np.vstack([edges, span.start + pairs])
    if on_cortex.any():  # a point of a volume counts as much as a source on the cortex
        typical = sizes[on_cortex].mean()
        sizes[~on_cortex] *= typical
        cell_normals[~on_cortex] *= typical

    lengths = distance_matrix(edges_among(edges, indices), positions[indices])
    return SourceCells(
        source_mesh=Mesh(positions[indices], lengths, np.arange(len(indices))),
        sizes=sizes[indices],
        normals=cell_normals[indices],
        areas=areas[indices],
    )


def source_areas(space: dict) -> Array:
    """Return the cortex in m² that lies nearer to each source than to any other."""
    n_sources = len(space["vertno"])
    if space.get("tris") is None or not n_sources:
        return np.full(n_sources, np.nan)
    cell = nearest_sources(space)
    return _summing_matrix(cell, n_sources) @ vertex_areas(space["rr"], space["tris"])


def nearest_sources(space: dict) -> Indices:
    """Return the source whose cell holds each vertex of a surface, or -1."""
    cell, distance = _voronoi(_surface_lengths(space), space["vertno"])
    # A source at the rim of a restricted forward must not stand for all that lies beyond.
    radii = np.zeros(len(space["vertno"]))
    np.maximum.at(radii, cell[cell >= 0], distance[cell >= 0])
    cell[distance > 2 * np.percentile(radii, 30)] = -1
    return cell


def vertex_areas(points: Array, triangles: Indices) -> Array:
    """Give each vertex a third of the area of its triangles."""
    corners = triangles.T.astype(np.intp, order="C")
    a, b, c = _side_lengths(points, corners)
    # Heron's formula, which is several times as fast as cross products.
    squares = (a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)
    thirds = np.sqrt(np.maximum(squares, 0)) / 12
    return np.bincount(corners.ravel(), np.tile(thirds, 3), len(points))


def _side_lengths(points: Array, corners: Indices) -> Array:
    """Return the distance from each corner to the one before, both (3, n_triangles)."""
    squares = np.zeros(corners.shape)
    for axis in np.ascontiguousarray(points.T):
        values = axis.take(corners)
        squares += (values - np.roll(values, 1, axis=0)) ** 2
    return np.sqrt(squares)


def _voronoi(
    lengths: sparse.csr_array, sources: Indices, reach: float = np.inf
) -> tuple[Indices, Array]:
    """Return each vertex's nearest source along the mesh (-1 if none), and the distance."""
    distance, _, vertex = csgraph.dijkstra(
        lengths, indices=sources, min_only=True, limit=reach, return_predecessors=True
    )
    return np.where(vertex < 0, -1, np.searchsorted(sources, vertex)), distance


def _summing_matrix(cell: Indices, n_sources: int) -> sparse.csr_array:
    """Return the sources × vertices matrix that sums values over each cell."""
    vertices = np.flatnonzero(cell >= 0)
    entries = np.ones(len(vertices)), (cell[vertices], vertices)
    return sparse.csr_array(entries, (n_sources, len(cell)))


def _surface_lengths(space: dict) -> sparse.csr_array:
    """Return the lengths of a surface's edges. Two triangles give the two directions."""
    corners = space["tris"].T.astype(np.int32, order="C")
    lengths = _side_lengths(space["rr"], corners).ravel()
    ends = corners.ravel(), np.roll(corners, 1, axis=0).ravel()
    return sparse.csr_array((lengths, ends), (len(space["rr"]),) * 2)


def _dense_grid_edges(points: Array) -> Indices:
    if len(points) < 2:
        return np.empty((0, 2), np.intp)
    tree = KDTree(points)
    spacing = np.median(tree.query(points, 2)[0][:, 1])
    return tree.query_pairs(_GRID_REACH * spacing, output_type="ndarray")
