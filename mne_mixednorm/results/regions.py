"""Each condition's regions, on any kind of source space, and the filters of their currents."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.spatial import KDTree

from .. import calibration
from .._utils.checks import check_number, check_option, check_type
from .._utils.names import unique_names
from .._utils.typing import Array, Indices, Mask
from ..model.model import WhitenedModel
from ..model.source_space import (
    ESTIMATES,
    all_vertices,
    check_subject,
    components,
    edges_among,
    rms,
    source_edges,
    source_indices,
    source_positions,
    split_vertices,
)
from ..observation.observation import Rhythm
from .filter import RegionFilter
from .records import ConditionRecord, ListedRegion
from .solution import Solution


class Region(NamedTuple):
    """One separate region of one condition: a row of ``region_table``."""

    condition: int  # its position in the solution
    sources: Indices  # (n_members,), the highest score first
    scores: Array  # (n_members,)
    total: Array  # (n_times,), the sum of the sizes of its currents
    net: Array | None  # (n_times,), its net current, if the method knows it
    columns: dict[str, float]  # what else the method says of it
    centre: Array | None = None  # in the MRI frame, if not the mean of its sources


def separate_regions(
    solution: Solution,
    src: mne.SourceSpaces,
    threshold: float | str = "auto",
    edges: Indices | None = None,
) -> list[Region]:
    """Return the regions condition by condition, those with the largest current first.

    They are the patches of a method that lists them, and otherwise connected components.
    ``edges`` are those of ``source_edges``, if they are at hand.
    """
    if edges is None:
        edges = source_edges(src)
    masks = condition_masks(solution, src, threshold, overlap=True, edges=edges)
    all_scores = source_scores(solution, src)
    regions = []
    for index, mask in enumerate(masks.values()):
        if not mask.any():
            continue
        record = solution._record(index)
        listed = None
        if threshold == "auto" and record.region is not None:
            listed = solution._listed_regions(index)
        if listed is None:
            listed = [ListedRegion(v, {}) for v in _connected(src, mask, edges)]
        found = _measure(index, solution[index], all_scores[index], listed, src)
        if not solution._RANKS_REGIONS:
            found.sort(key=lambda region: -region.total.max())
        if threshold == "auto":
            for name, values in (record.region_columns or {}).items():
                # The counts differ only on a src that lacks some of the sources.
                if len(values) == len(found):
                    for region, value in zip(found, values, strict=True):
                        region.columns[name] = value
        regions += found
    return regions


def _connected(
    src: mne.SourceSpaces, mask: Mask, edges: Indices
) -> list[list[Indices]]:
    """Return the vertices of each connected component of a mask of the sources."""
    sources = np.flatnonzero(mask)
    edges = np.vstack([edges[mask[edges[:, 0]]], _edges_between_spaces(src, mask)])
    numbers = components(edges_among(edges, sources), np.ones(len(sources), dtype=bool))
    vertices = all_vertices(src)
    return [
        split_vertices(vertices, sources[numbers == k])
        for k in range(numbers.max() + 1)
    ]


def _measure(
    condition: int,
    stc: Any,
    scores: Array,
    listed: list[ListedRegion],
    src: mne.SourceSpaces,
) -> list[Region]:
    """Sum the currents of one condition's regions."""
    rows = source_indices("solution", stc.vertices, src)
    positions = source_positions(src)
    members = [source_indices("solution", region.vertices, src) for region in listed]
    members = [sources[sources >= 0] for sources in members]
    counted = [np.isin(rows, sources) for sources in members]
    if listed and listed[0].time_course is not None:
        # A patch's posterior mean reaches beyond its region, and its net current counts it all.
        distances = [
            KDTree(positions[sources]).query(positions[rows])[0] for sources in members
        ]
        counted = [distance == np.min(distances, axis=0) for distance in distances]
    regions = []
    for region, sources, inside in zip(listed, members, counted, strict=True):
        if len(sources):
            sizes = _sizes(stc.data[inside])
            # Probabilities can tie at one, and then the current decides.
            energies = np.bincount(rows[inside], np.sum(sizes**2, axis=1), len(scores))
            sources = sources[np.lexsort([-energies[sources], -scores[sources]])]
            regions.append(
                Region(
                    condition,
                    sources,
                    scores[sources],
                    sizes.sum(axis=0),
                    region.time_course,
                    dict(region.columns),
                    region.centre,
                )
            )
    return regions


def _sizes(currents: Array) -> Array:
    return np.linalg.norm(currents, axis=1) if currents.ndim == 3 else np.abs(currents)


def _edges_between_spaces(src: mne.SourceSpaces, members: Mask) -> Indices:
    """Join the members of each volume to those of other spaces within a voxel's diagonal."""
    edges = [np.empty((0, 2), np.intp)]
    if len(src) == 1 or src.kind == "surface":
        return edges[0]
    sources = np.flatnonzero(members)
    counts = [len(space["vertno"]) for space in src]
    spaces = np.repeat(range(len(src)), counts)[sources]
    tree = KDTree(source_positions(src)[sources])
    for number, space in enumerate(src):
        if space["type"] == "vol":
            diagonal = 1.75 * np.linalg.norm(space["rr"][1] - space["rr"][0])
            pairs = tree.query_pairs(diagonal, output_type="ndarray")
            edges.append(sources[pairs[np.sum(spaces[pairs] == number, axis=1) == 1]])
    return np.vstack(edges)


def condition_masks(
    solution: Any,
    src: mne.SourceSpaces,
    threshold: float | str = "auto",
    *,
    largest_component: bool = False,
    overlap: bool | None = None,
    edges: Indices | None = None,
) -> dict[str, Mask]:
    """Cut each condition's region by the solution's ``RegionRule``, shape (n_sources,)."""
    check_type("overlap", overlap, (bool, np.bool_, type(None)), "True, False or None")
    automatic = isinstance(threshold, str)
    if automatic:
        check_option("threshold", threshold, ("auto",))
        level = calibration.DENSE_REGION_LEVEL
    else:
        level = check_number("threshold", threshold, 0, 1)
    solution = as_solution(solution)
    rule = solution._rule
    if overlap is None:
        overlap = rule.overlap
    # On demand, since the graph is slow to make on some spaces.
    graph = cache(lambda: source_edges(src) if edges is None else edges)

    maps, is_region = _maps_to_cut(solution, src, automatic=automatic)
    regions = {}
    for index, name in enumerate(solution.names):
        values = maps[index]
        if not overlap:  # winner takes all
            values = np.where(maps.argmax(axis=0) == index, values, 0)
        if is_region[index]:
            region = values > 0
        elif rule.sensitivity is not None:
            values = values * on_sources(solution, rule.sensitivity, src)
            region = _above(values, level)
        elif automatic:
            region = around_local_peaks(values, graph(), source_positions(src))
        else:
            region = _above(values, level)
        if largest_component and region.any():
            numbers = components(graph(), region)
            keys = [np.bincount(numbers[region], values[region])]
            if not is_region[index]:  # by size, and the sum only breaks ties
                keys.append(np.bincount(numbers[region]))
            region = numbers == np.lexsort(keys)[-1]
        regions[name] = region
    return regions


def _maps_to_cut(
    solution: Solution, src: mne.SourceSpaces, *, automatic: bool
) -> tuple[Array, Mask]:
    """Return the maps, (n_conditions, n_sources), and which are zero outside a region.

    A map is the score inside the region that the method found, or else the estimate's
    root mean square.
    """
    maps = np.array([source_strengths("solution", stc, src) for stc in solution])
    is_region = np.zeros(len(solution), dtype=bool)
    if not automatic:
        return maps, is_region
    for index in range(len(solution)):
        record = solution._record(index)
        if not record.detected:
            maps[index] = 0
        if record.region is not None and record.score is not None and maps[index].any():
            score = record.region * record.score / (record.score.max() or 1)
            maps[index] = on_sources(solution, score, src)
            is_region[index] = True
    return maps, is_region


def _above(values: Array, level: float) -> Mask:
    return (values >= level * values.max()) & (values > 0)


def around_local_peaks(strengths: Array, edges: Indices, positions: Array) -> Mask:
    """Keep each distinct patch of a map down to a share of that patch's peak.

    One level for the whole map would either lose a weak patch or keep the leakage around
    a strong one. A blurred map has no distinct patches, and does get one level. The shapes
    are (n_sources,), (n_edges, 2) and (n_sources, 3).
    """
    peak = strengths.max()
    if not peak or _is_blurred(strengths, edges):
        return _above(strengths, calibration.DENSE_REGION_LEVEL)
    weakest_peak = calibration.EXTENT_MIN_PEAK * peak
    relevant = strengths >= calibration.EXTENT_EDGE_LEVEL * weakest_peak
    sources = np.flatnonzero(relevant)
    edges = edges[relevant[edges[:, 0]] | relevant[edges[:, 1]]]
    inner_edges = edges_among(edges, sources)
    values = strengths[sources]

    patch_of = np.full(len(strengths), -1)
    masses: list[float] = []
    unvisited = values >= weakest_peak
    while unvisited.any():
        top = np.argmax(values * unvisited)
        high = values >= calibration.EXTENT_EDGE_LEVEL * values[top]
        members = np.arange(len(sources)) == top
        if top in inner_edges:  # most sources of a sparse estimate stand alone
            numbers = components(inner_edges, high & (patch_of[sources] < 0))
            members = numbers == numbers[top]
        unvisited &= ~members
        patch = np.zeros(len(strengths), dtype=bool)
        patch[sources[members]] = True
        if not _is_leakage(patch, values[top], patch_of, strengths, edges, positions):
            patch_of[patch] = len(masses)
            masses.append(values[members].sum())
    heavy = np.array(masses) >= calibration.EXTENT_MIN_MASS * max(masses)
    return np.isin(patch_of, np.flatnonzero(heavy))


def _is_leakage(
    patch: Mask,
    peak: float,
    patch_of: Indices,
    strengths: Array,
    edges: Indices,
    positions: Array,
) -> bool:
    """Whether a patch is the rim of a stronger one, or its ghost on a fold nearby."""
    # The largest share of an earlier patch's border that this one touches.
    border = edges[patch_of[edges[:, 0]] != patch_of[edges[:, 1]]]
    inside, outside = np.concatenate([border, border[:, ::-1]]).T
    lengths = np.bincount(patch_of[inside] + 1)[1:]
    touched = np.bincount(patch_of[inside] + 1, patch[outside])[1:]
    contact = np.max(touched / np.maximum(lengths, 1), initial=0)
    if contact > calibration.EXTENT_MAX_CONTACT:
        return True
    earlier = patch_of >= 0
    distances = np.linalg.norm(
        positions[earlier] - positions[patch].mean(axis=0), axis=1
    )
    reach = calibration.GHOST_SOURCE_REACH
    nearby = np.max(
        strengths[earlier] * (reach / np.maximum(distances, reach)) ** 2, initial=0
    )
    share = (
        calibration.EXTENT_MIN_NEIGHBOUR if contact else calibration.GHOST_SOURCE_LEVEL
    )
    return bool(peak < share * nearby)


def _is_blurred(strengths: Array, edges: Indices) -> bool:
    """Whether much of the space is well above zero without being flat."""
    active = strengths > 0
    if active.mean() <= calibration.BLURRED_MIN_SUPPORT:
        return False
    ends = strengths[edges[active[edges].all(axis=1)]]
    return bool(
        len(ends)
        and np.median(strengths[active])
        > calibration.BLURRED_MIN_MEDIAN * strengths.max()
        and np.median(np.ptp(ends, axis=1) / ends.max(axis=1))
        > calibration.BLURRED_MIN_SLOPE
    )


def as_solution(solution: Any) -> Solution:
    """Return a Solution as it is, and a dict or a list of estimates as a plain one."""
    check_type(
        "solution", solution, (list, Mapping), "a Solution or a dict of estimates"
    )
    if isinstance(solution, Mapping):
        names, estimates = list(solution), list(solution.values())
    else:
        names = getattr(solution, "names", unique_names([None] * len(solution)))
        estimates = solution
    if len(names) != len(estimates):
        raise ValueError(
            f"solution has {len(estimates)} estimates, but the names {names}."
        )
    for name, stc in zip(names, estimates, strict=True):
        check_type(f"solution[{name!r}]", stc, ESTIMATES, "a source estimate")
    if isinstance(solution, Solution):
        return solution
    return Solution(estimates, _records=[ConditionRecord(name) for name in names])


def check_src(src: Any, *, surface: bool = False) -> None:
    """Refuse what is no source space, or no cortex where labels are needed."""
    check_type("src", src, mne.SourceSpaces, 'a SourceSpaces, such as forward["src"]')
    if surface and src.kind != "surface":
        raise ValueError(
            f"Labels and cortex plots need a surface source space, but src is {src.kind}. "
            "condition_map works on any kind, as does the estimate's own plot method."
        )


def source_strengths(name: str, stc: Any, src: mne.SourceSpaces) -> Array:
    """Return an estimate's root mean square over time, shape (n_sources,)."""
    check_type(name, stc, ESTIMATES, "a source estimate")
    check_subject(name, stc.subject, src)
    indices = source_indices(name, stc.vertices, src)
    if (indices < 0).any():
        raise ValueError(f"{np.sum(indices < 0)} vertices of {name} are not in src.")
    strengths = np.zeros(sum(len(space["vertno"]) for space in src))
    strengths[indices] = rms(stc)
    if not np.isfinite(strengths).all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    return strengths


def source_scores(solution: Solution, src: mne.SourceSpaces) -> list[Array]:
    """Return each condition's :attr:`Solution.scores`, shape (n_sources,)."""
    scores = []
    for index, stc in enumerate(solution):
        score = solution._record(index).score
        if score is None:
            strengths = source_strengths("solution", stc, src)
            scores.append(strengths / (strengths.max() or 1))
        else:
            scores.append(on_sources(solution, score, src))
    return scores


def on_sources(solution: Solution, values: Array, src: mne.SourceSpaces) -> Array:
    """Move values from the solution's source space to one with more or fewer sources."""
    moved = np.zeros(sum(len(space["vertno"]) for space in src), dtype=values.dtype)
    indices = source_indices("solution", solution._all_vertices, src)
    moved[indices[indices >= 0]] = values[indices >= 0]
    return moved


# --- A filter for each region's net current ---


class SolvedCurrents(NamedTuple):
    """One condition's currents along their axes, which its estimate may not keep."""

    model: WhitenedModel
    whitener: Array  # (rank, n_channels), for the noise that was measured
    compensation_grade: int
    active: Indices  # (n_active,), among the model's sources
    currents: Array  # (n_active, n_orient, n_columns), in A·m
    rhythm: Rhythm | None = None
    residual: Array | None = None  # (n_channels, n_columns), in the sensors' units
    noise_energy: float = 0.0  # in the whitened residual, along one smooth time course


def add_region_filters(solution: Solution, solved: list[SolvedCurrents]) -> None:
    """Give each record of a new solution its filter for ``extract_time_courses``."""
    model = solved[0].model
    src = model.sources.src
    edges = None
    if src is model.forward["src"]:  # and not a space that several people share
        edges = model.head_cache.get("edges", lambda: source_edges(src))
    regions = separate_regions(solution, src, edges=edges)
    records = list(solution._records)
    for shared in {id(item.model): item for item in solved}.values():
        members = [r for r in regions if solved[r.condition].model is shared.model]
        indices = [k for k, item in enumerate(solved) if item.model is shared.model]
        white = np.vstack(
            [
                _whitened_fields([r for r in members if r.condition == k], solved[k])
                for k in indices
            ]
        )
        conditions = np.array([region.condition for region in members], dtype=np.intp)
        weights = null_constrained_weights(white, conditions) @ shared.whitener
        for index in indices:
            region_filter = RegionFilter(
                shared.model.channels.names,
                shared.compensation_grade,
                weights[conditions == index],
            )
            records[index] = replace(records[index], region_filter=region_filter)
    for index, item in enumerate(solved):
        if item.rhythm and item.rhythm.powers is not None:
            sources = item.model.sources.indices[item.active]
            changes = [
                item.rhythm.change_db(item.currents[np.isin(sources, region.sources)])
                for region in regions
                if region.condition == index
            ]
            columns = {"change_db": np.array(changes)}
            records[index] = replace(records[index], region_columns=columns)
    solution._records = records


def _whitened_fields(regions: list[Region], solved: SolvedCurrents) -> Array:
    """Return the field of a net current of 1 A·m in each region, shape (n_regions, rank)."""
    sources = solved.model.sources
    n_cortical = sum(len(s["vertno"]) for s in sources.src if s["type"] == "surf")
    fields = np.zeros((len(regions), len(solved.whitener)))
    courses = np.zeros((len(regions), solved.currents.shape[2]))
    for k, region in enumerate(regions):
        inside = np.isin(sources.indices[solved.active], region.sources)
        rows = solved.active[inside]
        currents = solved.currents[inside]
        if not currents.any():
            continue
        normals = sources.normals[rows] if region.sources[0] < n_cortical else None
        pattern = unit_net_current(currents, sources.axes[rows], normals)
        course = np.tensordot(pattern, currents, 2) / np.sum(pattern**2)
        sign = 1.0
        if region.net is not None and len(region.net) == len(course) > 1:
            # Take the sign of the patch's time course.
            sign = np.copysign(1, course @ region.net)
        field = sources.lead_field.field(
            sources.in_forward[rows], pattern[..., np.newaxis]
        )
        fields[k] = sign * solved.whitener @ field[:, 0]
        courses[k] = sign * course
    if solved.residual is None or not (regions and solved.noise_energy):
        return fields
    residual = solved.whitener @ solved.residual
    return corrected_fields(fields, courses, residual, solved.noise_energy)


def unit_net_current(currents: Array, axes: Array, normals: Array | None) -> Array:
    """Return a region's main pattern of currents, scaled to a net current of 1 A·m.

    ``currents`` has shape (n_sources, n_orient, n_columns), ``axes`` (n_sources, n_orient,
    3), and the result (n_sources, n_orient). The net current points along ``normals``,
    (n_sources, 3), or without them the way in which it is largest.
    """
    rows = currents.reshape(-1, currents.shape[2])
    course = np.linalg.svd(rows, full_matrices=False)[2][0]
    pattern = currents @ course
    net = np.tensordot(pattern, axes, 2)
    sizes = np.linalg.norm(pattern, axis=1)
    sign = (
        course[np.abs(course).argmax()] if normals is None else net @ (sizes @ normals)
    )
    # The currents on the two banks of a sulcus can cancel.
    return pattern / np.copysign(
        max(np.linalg.norm(net), 1e-3 * sizes.sum()) or 1, sign
    )


def corrected_fields(
    fields: Array, courses: Array, residual: Array, noise_energy: float
) -> Array:
    """Add to each whitened field the error of the forward that the residual shows.

    It is a ridge regression of the residual, (rank, n_times), on the regions' courses,
    (n_regions, n_times). ``fields`` has shape (n_regions, rank).
    """
    norms = np.linalg.norm(fields, axis=1, keepdims=True)
    scaled = norms * courses
    ridge = noise_energy / calibration.REGION_FIELD_ERROR**2
    errors = np.linalg.solve(
        scaled @ scaled.T + ridge * np.eye(len(scaled)), scaled @ residual.T
    )
    # What lies along the fields is the shrinkage of the estimate, and no error of theirs.
    errors -= errors @ np.linalg.pinv(fields) @ fields
    return fields + norms * errors


def null_constrained_weights(fields: Array, conditions: Indices) -> Array:
    """Return for each whitened field a filter that passes it and rejects the others.

    Both have shape (n_regions, rank), and ``conditions`` (n_regions,). Among such filters
    these pass the least noise. They do not adapt to the data as a beamformer does, which
    cancels the signal where a field is slightly wrong.
    """
    norms = np.linalg.norm(fields, axis=1, keepdims=True)
    unit = fields / np.where(norms > 0, norms, 1)
    # The ridge bounds the noise where two regions have nearly the same field.
    gram = unit @ unit.T + calibration.REGION_FILTER_RIDGE * np.eye(len(unit))
    weights = np.empty_like(unit)
    for k, condition in enumerate(conditions):
        # A similar field in another condition is the same source, and is not rejected.
        distinct = np.abs(gram[k]) < calibration.SAME_SOURCE_COSINE
        used = np.flatnonzero(distinct | (conditions == condition))
        weights[k] = np.linalg.solve(gram[np.ix_(used, used)], used == k) @ unit[used]
    gains = np.sum(weights * fields, axis=1, keepdims=True)
    return weights / np.where(gains > 0, gains, 1)
