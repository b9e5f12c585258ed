"""The linear filters of a solution, for sources and for regions, on other recordings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_memory, check_type
from .._utils.log import inside_mne, progress_bar, warn
from .._utils.typing import Array, Indices, Mask
from ..model.channels import is_placed, rows_in
from ..model.source_space import oriented, split_vertices
from ..observation.observation import Observation

_PIECE = 2**22  # numbers in the currents of one piece of a Raw
_MAX_SHIFT = 5.0  # mm, on average over the sensors


@dataclass(frozen=True, eq=False)
class Filter:
    """The currents in A·m are ``scale * (fields @ inverse @ data)``.

    It is kept in factors, so that the conditions of a dense solution share the largest.
    """

    channels: list[str]
    compensation_grade: int
    inverse: Array  # rank × channels: the whitener, times (G V Gᵀ + I)⁻¹ if there is V
    fields: Array  # sources × orientations × rank: its whitened, weighted gain
    scale: Array  # sources × orientations: the variance, in A·m a unit of gain
    sources: Indices  # their places in the source space
    axes: Array  # sources × orientations × 3
    normals: Array  # sources × 3
    pick_ori: str | None
    dense: bool  # whether estimates also list the sources that are not in the filter

    def equals(self, other: "Filter") -> bool:
        """Whether both give the same currents."""
        return other is self or all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("channels", "scale", "inverse", "fields")
        )


@dataclass(frozen=True, eq=False)
class RegionFilter:
    """The net currents of one condition's regions in A·m are ``weights @ data``."""

    channels: list[str]
    compensation_grade: int
    weights: Array  # (n_regions, n_channels), in the order of region_table


def apply_filter(
    spatial_filter: Filter,
    data: Any,
    solved: mne.Info | None,
    wanted: Mask,
    all_vertices: list[Indices],
    template: Any,
) -> Any:
    """Filter an Evoked, Epochs or a Raw into estimates of the template's class.

    ``solved`` is the info of the fitted data, and ``wanted`` a mask of all the sources.
    """
    rows = _checked_rows(data, spatial_filter, spatial_filter.inverse, solved)
    kept = np.flatnonzero(wanted[spatial_filter.sources])
    sources = spatial_filter.sources[kept]
    listed = np.flatnonzero(wanted) if spatial_filter.dense else sources
    pick_ori = spatial_filter.pick_ori
    shape = (len(listed), 3) if pick_ori == "vector" else (len(listed),)
    check_memory(
        np.prod(shape, dtype=float) * _n_times(data),
        f"{_n_times(data)} samples on {len(listed)} sources",
        "Pass a label, crop the data",
    )
    axes, normals = spatial_filter.axes[kept], spatial_filter.normals[kept]
    kernel = spatial_filter.fields[kept].reshape(-1, len(spatial_filter.inverse))
    kernel = kernel @ spatial_filter.inverse
    kernel *= spatial_filter.scale[kept].reshape(-1, 1)
    places = np.searchsorted(listed, sources)

    def estimate_of(samples: Array) -> Array:
        currents = (kernel @ samples).reshape(*axes.shape[:2], samples.shape[1])
        if pick_ori is None and axes.shape[1] > 1:
            currents = np.abs(currents)  # complex currents have a real magnitude
        values = np.zeros((*shape, samples.shape[1]), currents.dtype)
        values[places] = oriented(currents, axes, normals, pick_ori)
        return values

    vertices = split_vertices(all_vertices, listed)
    tmin = 0.0 if isinstance(data, mne.io.BaseRaw) else data.times[0]
    tstep = 1 / data.info["sfreq"]
    estimates = (
        type(template)(values, vertices, tmin, tstep, template.subject)
        for values in _filtered(data, rows, estimate_of, max(len(kernel), len(listed)))
    )
    return estimates if isinstance(data, mne.BaseEpochs) else next(estimates)


def apply_region_filter(
    region_filter: RegionFilter, data: Any, solved: mne.Info | None
) -> Array:
    """Return the net currents, (n_regions, n_times), with a leading axis for Epochs."""
    weights = region_filter.weights
    rows = _checked_rows(data, region_filter, weights, solved)
    courses = list(_filtered(data, rows, weights.dot, len(weights)))
    if isinstance(data, mne.BaseEpochs):
        return np.reshape(courses, (len(courses), len(weights), len(data.times)))
    return courses[0]


def sensor_positions(info: mne.Info) -> dict[str, Array]:
    """Return the sensors that have a place in the head frame, in mm."""
    positions = {}
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        position = channel["loc"][:3]
        if kind == "eeg" and is_placed(position):
            positions[channel["ch_name"]] = 1e3 * position
        elif kind in ("mag", "grad") and is_placed(position) and info["dev_head_t"]:
            in_head = mne.transforms.apply_trans(info["dev_head_t"], position)
            positions[channel["ch_name"]] = 1e3 * in_head
    return positions


def _checked_rows(
    data: Any, fitted: Filter | RegionFilter, matrix: Array, solved: mne.Info | None
) -> Indices:
    """Find a filter's channels in the data, and warn where they differ from the solve's.

    ``matrix``, shape (n, n_channels), is the factor of the filter that meets the data.
    """
    if isinstance(data, Observation):
        raise TypeError(
            "data must be an Evoked, Epochs or a Raw. For a contrast or a rhythm, pass the "
            "data that it was made from."
        )
    kinds = mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw
    check_type("data", data, kinds, "an Evoked, Epochs or a Raw")
    rows = rows_in(data.info, fitted.channels, fitted.compensation_grade)
    names = [data.ch_names[row] for row in rows]

    new = set()
    for projection in data.info["projs"]:
        for values in projection["data"]["data"]:
            by_name = dict(zip(projection["data"]["col_names"], values, strict=True))
            vector = np.array([by_name.get(name, 0.0) for name in names])
            # A filter is blind to the projectors of its solve.
            if np.linalg.norm(matrix @ vector) > 1e-3 * np.linalg.norm(
                abs(matrix) @ abs(vector)
            ):
                new.add(projection["desc"])
    if new:
        warn(
            f"data has projectors that the solution was fitted without: {sorted(new)}. "
            "The filter does not allow for them. Solve again on data that have them."
        )

    if solved is not None:
        before, now = sensor_positions(solved), sensor_positions(data.info)
        types = np.array(data.get_channel_types(rows))
        shifts = np.array(
            [
                np.linalg.norm(now.get(name, np.nan) - before.get(channel, np.nan))
                for name, channel in zip(names, fitted.channels, strict=True)
            ]
        )
        for what, picks in (
            ("MEG sensors", types != "eeg"),
            ("electrodes", types == "eeg"),
        ):
            known = shifts[picks & np.isfinite(shifts)]
            if len(known) and known.mean() > _MAX_SHIFT:
                warn(
                    f"The {what} of data are {known.mean():.1f} mm on average from their "
                    "position on the head in the solve. Solve again with this recording's forward."
                )
    return rows


def _n_times(data: Any) -> int:
    return data.n_times if isinstance(data, mne.io.BaseRaw) else len(data.times)


def _filtered(
    data: Any, rows: Indices, transform: Callable[[Array], Array], n_outputs: int
) -> Iterator[Array]:
    """Yield the transform of each epoch, or of a whole Evoked or Raw, made piece by piece."""
    names = [data.ch_names[row] for row in rows]
    if isinstance(data, mne.BaseEpochs):
        for epoch in _good_epochs(data):
            yield transform(_finite(epoch[rows], names))
        return
    step = max(_PIECE // max(n_outputs, len(rows)), 1)
    starts = range(0, _n_times(data), step)
    if isinstance(data, mne.Evoked):
        pieces: Iterator[Array] = (data.data[rows, k : k + step] for k in starts)
    else:
        pieces = _raw_pieces(data, rows, step)
    for start, piece in zip(starts, pieces, strict=True):
        values = transform(_finite(piece, names))
        if start == 0:  # the first piece shows whether the data are complex
            whole = np.empty((*values.shape[:-1], _n_times(data)), values.dtype)
        whole[..., start : start + step] = values
    yield whole


def _finite(samples: Array, channels: list[str]) -> Array:
    finite = np.isfinite(samples).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"Channel {channels[finite.argmin()]!r} of data holds NaN or infinite values."
        )
    return samples


def _raw_pieces(raw: mne.io.BaseRaw, rows: Indices, step: int) -> Iterator[Array]:
    with progress_bar(-(-raw.n_times // step), "Filtering") as bar:
        for start in range(0, raw.n_times, step):
            with inside_mne():
                piece = raw.get_data(rows, start, min(start + step, raw.n_times))
            yield piece
            bar.update()


def _good_epochs(epochs: mne.BaseEpochs) -> Iterator[Array]:
    """Read one epoch at a time, without advancing the caller's iterator."""
    if epochs.preload:
        yield from epochs.get_data(copy=False)
        return
    with inside_mne():
        reader = iter(epochs.copy())
    while True:
        with inside_mne():
            epoch = next(reader, None)
        if epoch is None:
            return
        yield epoch
