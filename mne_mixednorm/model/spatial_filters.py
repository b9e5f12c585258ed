"""Spatial filters that the data went through, and that the gain must go through too.

Maxwell filtering and ICA are oblique projections: they change a source's field even in the
directions that they keep, which no whitener can undo.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.checks import check_array
from .._utils.log import inside_mne, list_names, logger
from .._utils.typing import Array, Indices
from .channels import Channels, SpatialFilter, match_names, sensor_types

_MAG_SCALE = 100.0  # the weight of magnetometers against gradiometers in maxwell_filter
_EXTRAPOLATION_ORDER = 14  # of the multipoles that predict missing sensors


class MaxwellSettings(NamedTuple):
    """What a header says of its Maxwell filter."""

    origin: tuple[float, ...]
    frame: str
    in_order: int
    out_order: int
    kept: tuple[bool, ...]  # for each internal component, and then each external one

    @property
    def rank(self) -> int:
        """The number of internal components that were kept."""
        return sum(self.kept[: _n_moments(self.in_order)])


def maxwell_settings(infos: Iterable[mne.Info]) -> tuple[MaxwellSettings, ...]:
    """Return the distinct Maxwell filters in these headers."""
    found = set()
    for info in infos:
        for record in info.get("proc_history") or []:
            sss = record.get("max_info", {}).get("sss_info", {})
            if "in_order" in sss:
                found.add(
                    MaxwellSettings(
                        tuple(map(float, sss.get("origin", ()))),
                        "head" if sss.get("frame") == FIFF.FIFFV_COORD_HEAD else "meg",
                        int(sss["in_order"]),
                        int(sss.get("out_order", 3)),
                        tuple(map(bool, sss["components"])),
                    )
                )
                break
    return tuple(sorted(found))


def mixing_on_forward(mixing: Any, info: mne.Info, forward: mne.Forward) -> Array:
    """Return the caller's matrix or ICA as a square on the forward's channels."""
    sensors = list(sensor_types(info))
    if isinstance(mixing, mne.preprocessing.ICA):
        names, matrix = _ica_matrix(mixing)
    else:
        matrix = check_array("mixing", mixing)
        good = [name for name in sensors if name not in info["bads"]]
        options = [
            names
            for names in (info["ch_names"], sensors, good)
            if matrix.shape == (len(names),) * 2
        ]
        if not options:
            raise ValueError(
                f"mixing must be a fitted ICA, or a square matrix over the {info['nchan']} "
                f"channels of info or its {len(good)} good MEG and EEG channels; got shape "
                f"{matrix.shape}."
            )
        names = options[0]
    modelled = list(forward["sol"]["row_names"])
    matched = match_names(names, modelled)
    inside = [k for k, name in enumerate(names) if name in matched]
    # Channels such as the EOG see no source, but a sensor's share needs its lead field.
    lacking = [
        name
        for k, name in enumerate(names)
        if name in sensors and name not in matched and matrix[inside, k].any()
    ]
    if lacking:
        raise ValueError(
            f"mixing draws on channels that forward lacks: {list_names(lacking)}. Compute "
            "the forward for all the channels that the filter was applied to."
        )
    rows = [modelled.index(matched[names[k]]) for k in inside]
    whole = np.eye(len(modelled))
    whole[np.ix_(rows, rows)] = matrix[np.ix_(inside, inside)]
    return whole


def _ica_matrix(ica: Any) -> tuple[list[str], Array]:
    """Return the channels of an ICA, and what ``ica.apply`` does to them."""
    if ica.current_fit == "unfitted":
        raise ValueError("mixing is an ICA that has not been fitted: call its fit.")
    # Impulses of the channels' usual size, since apply also subtracts and adds a mean.
    units = {"mag": 1e-13, "grad": 1e-11}
    sizes = np.array([units.get(kind, 1e-5) for kind in ica.get_channel_types()])
    with inside_mne():
        impulses = np.c_[np.zeros(len(sizes)), np.diag(sizes)]
        raw = mne.io.RawArray(impulses, ica.info.copy(), verbose="error")
        data = ica.apply(raw, verbose="error").get_data()
    return list(ica.ch_names), (data[:, 1:] - data[:, :1]) / sizes


def maxwell_on_forward(
    filters: Sequence[MaxwellSettings], forward: mne.Forward
) -> Array | None:
    """Return the mean of these filters as a square on the forward's channels, if any.

    The header does not tell which channels were bad, nor how the head moved. Both change
    the filter far less than leaving it out would.
    """
    info = forward["info"]
    row_of = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    meg = [c for c in info["chs"] if c["kind"] == FIFF.FIFFV_MEG_CH]
    filters = [settings for settings in filters if len(settings.origin) == 3]
    if not (meg and filters) or info["dev_head_t"] is None:
        return None
    helmet = _whole_helmet(meg, info["dev_head_t"])
    if helmet["nchan"] < max(len(settings.kept) for settings in filters):
        return None
    logger.info("Applying the Maxwell filter of the data's header to the gain")
    matrix = np.mean(
        [_maxwell_matrix(settings, helmet) for settings in filters], axis=0
    )
    if helmet["nchan"] > len(meg):
        matrix = matrix[: len(meg)] @ _extrapolation(filters[0], helmet, len(meg))
    rows = [row_of[channel["ch_name"]] for channel in meg]
    whole = np.eye(len(row_of))
    whole[np.ix_(rows, rows)] = matrix
    return whole


def on_channels(
    maxwell: Array | None, mixing: Array | None, channels: Channels
) -> SpatialFilter:
    """Apply the Maxwell filter and then the mixing, and keep the channels in use.

    Each is a square on the forward's channels, or None.
    """
    matrices = [matrix for matrix in (mixing, maxwell) if matrix is not None]
    if not matrices:
        return SpatialFilter(channels.forward_rows)
    product = reduce(np.matmul, matrices)[channels.forward_rows]
    others = np.setdiff1d(np.flatnonzero(product.any(axis=0)), channels.forward_rows)
    rows = np.r_[channels.forward_rows, others]
    return SpatialFilter(rows, product[:, rows])


def _n_moments(order: int) -> int:
    return (order + 1) ** 2 - 1


def _whole_helmet(channels: list[dict], device_to_head: Any) -> mne.Info:
    """Return these MEG sensors, and after them the rest of a Neuromag helmet."""
    with inside_mne():
        neuromag = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
        matched = match_names(neuromag.ch_names, [c["ch_name"] for c in channels])
        if len(matched) == len(channels):
            channels = channels + [
                c for c in neuromag["chs"] if c["ch_name"] not in matched
            ]
        kinds = ["grad" if c["unit"] == FIFF.FIFF_UNIT_T_M else "mag" for c in channels]
        helmet = mne.create_info([c["ch_name"] for c in channels], 1000.0, kinds)
        for new, channel in zip(helmet["chs"], channels, strict=True):
            # The upper bits hold the compensation grade, which needs reference sensors.
            new.update(
                loc=channel["loc"].copy(), coil_type=channel["coil_type"] & 0xFFFF
            )
        helmet["dev_head_t"] = device_to_head
    return helmet


def _multipoles(
    settings: MaxwellSettings, helmet: mne.Info, regularize: str | None = None
) -> tuple[Array, Indices, Array]:
    """Return the basis, sensors × components, their numbers, and the sensors' weights."""
    with inside_mne():
        basis, _, numbers, _ = mne.preprocessing.compute_maxwell_basis(
            helmet,
            origin=settings.origin,
            int_order=settings.in_order,
            ext_order=settings.out_order,
            coord_frame=settings.frame,
            regularize=regularize,
            bad_condition="ignore",
            verbose="error",
        )
    weights = np.where(np.equal(helmet.get_channel_types(), "mag"), _MAG_SCALE, 1.0)
    basis = basis / np.linalg.norm(weights[:, np.newaxis] * basis, axis=0)
    return basis, numbers, weights


def _maxwell_matrix(settings: MaxwellSettings, helmet: mne.Info) -> Array:
    """Fit the kept components to the sensors, and return the field of the internal ones."""
    basis, numbers, weights = _multipoles(settings, helmet)
    n_internal = _n_moments(settings.in_order)
    kept = np.ones(n_internal + _n_moments(settings.out_order), dtype=bool)
    kept[: len(settings.kept)] = settings.kept[: len(kept)]
    if not kept.all():
        # MaxFilter lists a degree's components by order 0, 1, -1, 2, ..., and so does MNE
        # in recent versions; older ones list them rising. The header does not say which,
        # so take the reading that is closer to what MNE's regularisation keeps.
        reordered = np.empty_like(kept)
        external = n_internal + _maxfilter_order(settings.out_order)
        reordered[np.r_[_maxfilter_order(settings.in_order), external]] = kept
        expected = _multipoles(settings, helmet, "in")[1]
        kept = max(reordered, kept, key=lambda mask: mask[expected].sum())
    basis = basis[:, kept[numbers]]
    internal = numbers[kept[numbers]] < n_internal
    moments = np.linalg.pinv(weights[:, np.newaxis] * basis) * weights
    return basis[:, internal] @ moments[internal]


def _maxfilter_order(max_degree: int) -> Indices:
    """Return MNE's number of each component, in MaxFilter's order."""
    numbers = []
    for degree in range(1, max_degree + 1):
        orders = sorted(range(-degree, degree + 1), key=lambda m: (abs(m), -m))
        numbers += [degree * (degree + 1) + order - 1 for order in orders]
    return np.array(numbers, dtype=np.intp)


def _extrapolation(settings: MaxwellSettings, helmet: mne.Info, n_known: int) -> Array:
    """Predict the whole helmet's field from its first sensors, for sources in the head."""
    settings = settings._replace(in_order=_EXTRAPOLATION_ORDER, out_order=0)
    basis, numbers, weights = _multipoles(settings, helmet)
    # A cortical source's field falls from each degree to the next, and the ridge stands for
    # the higher degrees. This leaves a quarter of the error of ignoring the filter.
    basis = basis * 0.7 ** np.floor(np.sqrt(numbers + 1))
    known = weights[:n_known, np.newaxis] * basis[:n_known]
    gram = known @ known.T
    gram += 3e-3 * gram.diagonal().mean() * np.eye(n_known)
    predicted = np.linalg.solve(gram, known @ basis[n_known:].T).T * weights[:n_known]
    return np.vstack([np.eye(n_known), predicted])
