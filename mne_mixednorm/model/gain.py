"""The caller's priors on the sources, and the gain that they give: whitened and weighted."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any, Self, TypeAlias

import mne
import numpy as np

from .._utils.checks import check_array, check_number, check_option
from .._utils.log import inside_mne, logger, warn
from .._utils.typing import Array, Indices, Mask
from .channels import Channels, SpatialFilter
from .source_space import (
    ESTIMATES,
    amplitudes,
    check_subject,
    mri_transform,
    source_indices,
    source_positions,
)

Loose: TypeAlias = float | str | Mapping[str, float]

_KINDS = {"surf": "surface", "vol": "volume", "discrete": "discrete"}

_CHUNK = 512  # sources at a time, so that no copy of the whole gain is made
# Below this share of the largest energy, a lead field is single-precision rounding.
_SILENT = 1e-12
_DEPTH_LIMIT = 10.0  # the default of make_inverse_operator
SUBSET_COLUMNS = 1800  # dipoles about 12 mm apart, if they have three orientations


# --- The priors: orientation, depth and weights ---


@dataclass(frozen=True)
class Priors:
    """The caller's four arguments, and how the method takes them."""

    loose: Loose = "auto"
    depth: float | None = 0.8
    weights: Any = None
    pick_ori: str | None = None
    _: KW_ONLY
    # What loose="auto" means on a cortex.
    auto_loose: float = 0.2
    # Weight depth as make_inverse_operator does, rather than as mixed_norm does.
    minimum_norm_depth: bool = False
    # Leave the priors to the method, and give it an unweighted gain along the axes of the
    # head. A flat patch then has equal coefficients.
    in_penalty: bool = False

    def check(self, forward: mne.Forward) -> None:
        """Refuse what this forward cannot give."""
        check_option("pick_ori", self.pick_ori, (None, "normal", "vector"))
        normal = self.pick_ori == "normal"
        if normal and any(space["type"] == "vol" for space in forward["src"]):
            raise ValueError('pick_ori="normal" needs normals, and a volume has none.')
        if self.loose_by_source(forward).min() < 1 or normal:
            _warn_of_placeholder_normals(forward["src"])
        if self.depth is not None:
            check_number("depth", self.depth, 0)

    def loose_by_source(self, forward: mne.Forward) -> Array:
        """Return each source's ``loose``."""
        src = forward["src"]
        fixed = mne.forward.is_fixed_orient(forward)
        kinds = [_KINDS[space["type"]] for space in src]
        loose = self.loose
        if isinstance(loose, str):
            check_option("loose", loose, ("auto",))
            loose = self.auto_loose if src.kind == "surface" else 1.0
            if fixed:
                loose = 0.0
        by_kind = loose if isinstance(loose, Mapping) else dict.fromkeys(kinds, loose)
        if set(by_kind) != set(kinds):
            raise ValueError(
                f"loose must have the keys {sorted(set(kinds))}, got {sorted(by_kind)}."
            )
        values = [check_number("loose", by_kind[kind], 0, 1) for kind in kinds]
        if by_kind.get("volume", 1) != 1:
            raise ValueError(
                f"loose must be 1 in a volume, which has no normals; got {loose}. For a "
                "mixed source space, pass dict(surface=0.2, volume=1.0)."
            )
        if fixed and any(values):
            raise ValueError(
                f"forward has fixed orientation, so loose must be 0: {loose}."
            )
        return np.repeat(values, [len(space["vertno"]) for space in src])

    def n_rows(self, forward: mne.Forward) -> int:
        """Return the number of time courses in a whole estimate."""
        vectors = self.loose_by_source(forward).any() or self.pick_ori == "vector"
        return forward["nsource"] * (3 if vectors else 1)


def source_weights(weights: Any, src: mne.SourceSpaces) -> Array:
    """Return one weight a source, the largest being one."""
    n_sources = sum(len(space["vertno"]) for space in src)
    if weights is None:
        return np.ones(n_sources)
    if isinstance(weights, ESTIMATES):
        weights = _weights_from_estimate(weights, src, n_sources)
    weights = check_array("weights", weights)
    if weights.shape != (n_sources,):
        raise ValueError(
            f"weights must have one entry for each of the {n_sources} sources, got "
            f"shape {weights.shape}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError("weights must not be negative, nor all zero.")
    if not weights.all():
        logger.info(f"Leaving out {np.sum(weights == 0)} sources of weight zero")
    return weights / weights.max()


def without_medial_wall(weights: Array, wall: Mask) -> Array:
    """Zero the weights on the medial wall, unless the caller has left no other source."""
    if not (weights[wall].any() and weights[~wall].any()):
        return weights
    logger.info(
        f"Leaving out {np.count_nonzero(weights[wall])} sources on the medial wall"
    )
    return np.where(wall, 0.0, weights)


def _weights_from_estimate(stc: Any, src: mne.SourceSpaces, n_sources: int) -> Array:
    check_subject("weights", stc.subject, src)
    indices = source_indices("weights", stc.vertices, src)
    known = indices >= 0
    if not known.all() and known.sum() < n_sources:
        raise ValueError(
            f"weights lies on another source space: {np.sum(~known)} of its vertices "
            f"are not in forward, and it lacks {n_sources - known.sum()} of forward's."
        )
    weights = np.zeros(n_sources)
    weights[indices[known]] = amplitudes(stc).max(axis=1)[known]
    return weights


def _warn_of_placeholder_normals(src: mne.SourceSpaces) -> None:
    """Warn of a grid made without an MRI: MNE calls it discrete, and points it along z."""
    for space in src:
        normals = space["nn"][space["vertno"]]
        is_grid = space["type"] == "discrete" and len(normals) > 10
        if is_grid and (normals == (0, 0, 1)).all():
            warn("All normals of this grid point along z, a placeholder. Use loose=1.")


# --- The gain ---


@dataclass(frozen=True)
class LeadField:
    """The forward's gain on the channels in use and along new axes, made chunk by chunk.

    Where the orientation is constrained, the last axis is the normal.
    """

    fields: np.ndarray  # a view of the forward's: sources × orientations × channels
    spatial_filter: SpatialFilter  # from those channels to the ones in use
    axes: Array  # sources × orientations × 3, in the head frame
    rotation: Array | None  # from the forward's axes to these

    @classmethod
    def along_axes(
        cls,
        forward: mne.Forward,
        spatial_filter: SpatialFilter,
        normals: Array,
        priors: Priors,
    ) -> Self:
        """Choose the axes that the priors need."""
        fields = _fields(forward)
        stored = np.array(forward["source_nn"], dtype=float).reshape(len(fields), -1, 3)
        loose = priors.loose_by_source(forward)
        if priors.in_penalty and loose.any():
            rotation = stored.mT if forward["surf_ori"] else None
            head_axes = np.broadcast_to(np.eye(3), stored.shape)
            return cls(fields, spatial_filter, head_axes, rotation)
        if stored.shape[1] == 1 or loose.min() == 1:
            return cls(fields, spatial_filter, stored, None)
        axes = _surface_axes(normals) if loose.any() else normals[:, np.newaxis]
        return cls(fields, spatial_filter, axes, axes @ stored.mT)

    def chunks(self, sources: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield slices of ``sources``, each with its (sources · axes) × unfiltered channels."""
        rows = self.spatial_filter.rows
        for start in range(0, len(sources), _CHUNK):
            span = slice(start, start + _CHUNK)
            chunk = self.fields[sources[span]].take(rows, axis=2)
            chunk = chunk.astype(float, copy=False)
            if self.rotation is not None:
                chunk = self.rotation[sources[span]] @ chunk
                # MNE keeps a fixed gain in single precision. Doing so too makes a
                # free and a fixed forward give the same estimate.
                if chunk.shape[1] == 1:
                    chunk = chunk.astype(np.float32).astype(float)
            yield span, chunk.reshape(-1, len(rows))

    def transformed(self, matrix: Array) -> Array:
        """Apply a rows × channels matrix, which gives sources × axes × rows."""
        if self.spatial_filter.matrix is not None:
            matrix = matrix @ self.spatial_filter.matrix
        product = np.empty((*self.axes.shape[:2], len(matrix)))
        blocks = _diagonal_blocks(matrix)
        for span, chunk in self.chunks(np.arange(len(product))):
            out = product[span].reshape(len(chunk), -1)
            for rows, columns in blocks:
                np.matmul(chunk[:, columns], matrix[rows, columns].T, out=out[:, rows])
        return product

    def field(self, sources: Indices, currents: Array) -> Array:
        """Return the channels × samples of currents, sources × axes × samples."""
        field = np.zeros((len(self.spatial_filter.rows), currents.shape[2]))
        for span, chunk in self.chunks(sources):
            field += chunk.T @ currents[span].reshape(len(chunk), -1)
        matrix = self.spatial_filter.matrix
        return field if matrix is None else matrix @ field


@dataclass(frozen=True)
class Sources:
    """The sources in a problem: those with a lead field and a weight."""

    src: mne.SourceSpaces
    to_mri: Array | None  # 4 × 4, from the frame of src, if that is known
    indices: Indices  # their places in the source space
    in_forward: Indices  # and in their forward, whose space may be another
    positions: Array  # sources × 3, in the head frame
    axes: Array  # sources × orientations × 3, in the head frame
    normals: Array  # sources × 3
    scale: Array  # sources × orientations: A·m for one unit of a coefficient
    source_std: Array  # the prior's, from depth and weights, even if not in ``scale``
    loose: Array  # one a source
    sensitivity: Array  # the norm of each whitened lead field
    lead_field: LeadField  # of the whole forward, and not whitened

    @property
    def n_orient(self) -> int:
        """The number of gain columns to a source."""
        return self.axes.shape[1]

    def on_whole_space(self, values: Array) -> Array:
        """Return one value for every source of the space, zero for those left out."""
        n_sources = sum(len(space["vertno"]) for space in self.src)
        whole = np.zeros(n_sources, values.dtype)
        whole[self.indices] = values
        return whole


def weighted_gain(
    forward: mne.Forward,
    spatial_filter: SpatialFilter,
    whitener: Array,
    priors: Priors,
    weights: Array,
    normals: Array,
    depth_norm: Array | None,
) -> tuple[Array, Sources]:
    """Whiten the lead field, apply the priors and drop the sources that they silence.

    The gain is rank × (sources · orientations). Its squared norm is the rank, unless
    ``weights`` lowers it. Depth weighting divides by ``depth_norm``, which by default is
    the whitened energy, as in ``mixed_norm``.
    """
    loose = priors.loose_by_source(forward)
    lead_field = LeadField.along_axes(forward, spatial_filter, normals, priors)
    # Source by source in memory, so that solvers gather columns cheaply.
    with np.errstate(invalid="ignore"):
        gain = lead_field.transformed(whitener)
    energy = np.einsum("ion,ion->io", gain, gain)
    if not np.isfinite(energy).all():
        _refuse_nonfinite(forward, spatial_filter.rows)

    if depth_norm is None:
        depth_norm = energy.sum(axis=1)
    std_loose = np.ones_like(loose) if priors.in_penalty else loose
    source_std = _source_std(energy, std_loose, depth_norm, priors.depth or 0.0)
    source_std *= np.sqrt(len(whitener)) * weights[:, np.newaxis]
    scale = source_std
    if priors.in_penalty:
        scale = np.sign(source_std) * np.sqrt(len(whitener) / energy.sum())
    gain *= scale[..., np.newaxis]

    indices = np.flatnonzero(scale.any(axis=1))
    if not len(indices):
        raise ValueError("weights is zero on every source that the sensors can see.")
    kept = indices if len(indices) < len(scale) else slice(None)
    sources = Sources(
        src=forward["src"],
        to_mri=mri_transform(forward),
        indices=indices,
        in_forward=indices,
        positions=source_positions(forward["src"])[kept],
        axes=lead_field.axes[kept],
        normals=normals[kept],
        scale=scale[kept],
        source_std=source_std[kept, -1],
        loose=loose[kept],
        sensitivity=np.sqrt(energy[kept].sum(axis=1)),
        lead_field=lead_field,
    )
    return gain[kept].reshape(-1, len(whitener)).T, sources


def subset_of_fields(forward: mne.Forward, spatial_filter: SpatialFilter) -> Array:
    """Return evenly spread lead fields, sources × orientations × channels."""
    fields = _fields(forward)
    count = min(SUBSET_COLUMNS // fields.shape[1], len(fields))
    subset = fields[np.linspace(0, len(fields) - 1, count).round().astype(int)]
    subset = subset.take(spatial_filter.rows, axis=2).astype(float)
    if not np.isfinite(subset).all():
        _refuse_nonfinite(forward, spatial_filter.rows)
    return subset if spatial_filter.matrix is None else subset @ spatial_filter.matrix.T


def source_normals(forward: mne.Forward) -> Array:
    """Return the normals that ``convert_forward_solution`` uses, without its copies."""
    if mne.forward.is_fixed_orient(forward):
        return np.array(forward["source_nn"], dtype=float)
    if forward["surf_ori"]:
        return np.array(forward["source_nn"][2::3], dtype=float)
    return np.concatenate([_mean_normals(space) for space in forward["src"]])


def _mean_normals(space: dict) -> Array:
    """Average the normals around each source, if MNE has cortical patch statistics."""
    normals = space["nn"][space["vertno"]].astype(float)
    if space.get("patch_inds") is not None and len(normals):
        cells = [space["pinfo"][index] for index in space["patch_inds"][: len(normals)]]
        starts = np.cumsum([0] + [len(cell) for cell in cells[:-1]])
        normals = np.add.reduceat(space["nn"][np.concatenate(cells)], starts)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(lengths > 0, lengths, 1.0)


def _source_std(energy: Array, loose: Array, depth_norm: Array, depth: float) -> Array:
    """Return the prior standard deviation of each gain column, sources × orientations.

    ``energy`` holds the columns' whitened squared norms. Silent sources get zero, and the
    gain times the result has a squared norm of one.
    """
    total = energy.sum(axis=1)
    visible = total > _SILENT * total.max()
    if not visible.any():
        raise ValueError("forward is zero on the channels in use.")
    std = np.zeros_like(energy)
    std[visible] = (depth_norm[visible, np.newaxis] / depth_norm.max()) ** (-depth / 2)
    std[:, :-1] *= np.sqrt(loose)[:, np.newaxis]
    return std / np.sqrt(np.sum(energy * std**2))


def minimum_norm_depth(forward: mne.Forward, channels: Channels) -> Array:
    """Return each source's largest energy on one sensor type, unwhitened and limited.

    These are the weights of ``mne.forward.compute_depth_prior``, which loops over the
    sources in Python and needs a copy of the forward on the channels in use.
    """
    kind = next(kind for kind in ("grad", "mag", "eeg") if kind in channels.types)
    rows = channels.forward_rows[np.equal(channels.types, kind)]
    if mne.forward.is_fixed_orient(forward):
        # MNE weights by all three orientations, which it keeps when it fixes a forward.
        with inside_mne():
            forward = mne.convert_forward_solution(forward, verbose="error")
    chunks = np.array_split(_fields(forward), forward["nsource"] // _CHUNK + 1)
    fields = (chunk.take(rows, axis=2).astype(float) for chunk in chunks)
    largest = np.linalg.eigvalsh(np.concatenate([f @ f.mT for f in fields]))[:, -1]
    # MNE limits the weights at the first one beyond its limit, not at the limit.
    beyond = largest[(largest < largest.max() / _DEPTH_LIMIT**2) & (largest > 0)]
    return np.maximum(largest, beyond.max(initial=1e-30 * largest.max()) or 1.0)


def _fields(forward: mne.Forward) -> Array:
    """Return a view of the gain as sources × orientations × channels."""
    gain = forward["sol"]["data"]
    return gain.T.reshape(forward["nsource"], -1, len(gain))


def _surface_axes(normals: Array) -> Array:
    """Return two tangents and then the normal of each source, sources × 3 × 3."""
    normals = np.where(normals.any(axis=1, keepdims=True), normals, [0.0, 0.0, 1.0])
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normals, first), normals], axis=1)


def _diagonal_blocks(matrix: Array) -> list[tuple[slice, slice]]:
    """Group the rows by the columns that they use: a whitener keeps MEG and EEG apart."""
    used = matrix != 0
    spans = np.c_[used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)]
    starts = [0, *np.flatnonzero(np.diff(spans, axis=0).any(axis=1)) + 1, len(matrix)]
    if len(starts) > 3:
        return [(slice(None), slice(None))]
    return [(slice(a, b), slice(*spans[a])) for a, b in pairwise(starts)]


def _refuse_nonfinite(forward: mne.Forward, rows: Indices) -> None:
    broken = ~np.isfinite(forward["sol"]["data"][rows]).all(axis=1)
    name = forward["sol"]["row_names"][rows[broken.argmax()]]
    raise ValueError(
        f"forward holds NaN or infinite values, on channel {name!r} for one."
    )
