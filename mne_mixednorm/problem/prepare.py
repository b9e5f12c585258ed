"""From the user's MNE objects to a Problem. Every method comes through here."""

from typing import Any

import mne
import numpy as np
from mne.utils import warn

from .._checks import check_number, check_option, check_type
from .._typing import Array, Indices
from .baseline import measure_noise
from .channels import Channels, check_meg_geometry, common_channels
from .conditions import Evokeds, named_conditions, time_window
from .memory import check_memory
from .orientation import Loose, loose_of_sources, oriented_gain, source_normals
from .priors import prior_scale, source_weights
from .problem import Condition, Problem, Sources
from .projections import projector, union_of_projections
from .whitening import Rank, make_whitener


def prepare(
    evokeds: Evokeds,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    tmin: float | None = None,
    tmax: float | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    *,
    auto_loose: float = 0.2,
    copies: float = 3,
) -> Problem:
    """Check the inputs, then whiten, weight and stack them.

    ``auto_loose`` is what ``loose="auto"`` means on a cortex. ``copies`` is the
    method's peak memory, in arrays the size of a dense estimate.
    """
    named = named_conditions(evokeds)
    _check_models(forward, noise_cov, pick_ori)
    windows = [time_window(name, evoked, tmin, tmax) for name, evoked in named.items()]
    looseness = loose_of_sources(forward, loose, auto_loose)
    depth = 0.0 if depth is None else check_number("depth", depth, 0)
    favour = source_weights(weights, forward["src"])
    n_samples = sum(window.stop - window.start for window in windows)
    n_rows = len(looseness) * (3 if looseness.any() or pick_ori == "vector" else 1)
    check_memory(
        copies * (n_rows + forward["nchan"]) * n_samples,
        f"{n_samples} samples on {len(looseness)} sources",
        "Crop the data with tmin and tmax, decimate them",
    )

    infos = {name: evoked.info for name, evoked in named.items()}
    channels = common_channels(infos, forward, noise_cov)
    check_meg_geometry(infos, forward, channels)
    inputs = [*infos.values(), noise_cov]
    projections = union_of_projections(
        (projection for item in inputs for projection in item["projs"]), channels
    )
    project = projector(projections, len(channels.names))
    whitener = make_whitener(
        noise_cov, list(infos.values()), channels, projections, project, rank
    )

    conditions, baselines = _conditions(named, windows, channels, whitener)
    data = np.hstack([np.sqrt(c.nave) * (whitener @ c.samples) for c in conditions])
    if not data.any():
        warn("The data are all zero in the window, and so is the estimate.")
    noise = measure_noise(conditions, baselines)
    gain, sources = _weighted_gain(
        forward, channels, whitener, looseness, depth, favour
    )
    return Problem(gain, data, noise, conditions, sources, whitener, project, pick_ori)


def _check_models(
    forward: mne.Forward, noise_cov: mne.Covariance, pick_ori: str | None
) -> None:
    check_type("forward", forward, mne.Forward, "a Forward")
    expected = (
        "a Covariance (estimate one with mne.compute_covariance(epochs, tmax=0), or "
        "use mne.make_ad_hoc_cov(info) if you have no epochs)"
    )
    check_type("noise_cov", noise_cov, mne.Covariance, expected)
    check_option("pick_ori", pick_ori, (None, "normal", "vector"))
    if pick_ori == "normal" and any(part["type"] == "vol" for part in forward["src"]):
        raise ValueError('pick_ori="normal" needs normals, and a volume has none.')


def _conditions(
    named: dict[str, mne.Evoked],
    windows: list[slice],
    channels: Channels,
    whitener: Array,
) -> tuple[list[Condition], list[Array]]:
    """Cut out each condition's window, and whiten what precedes time zero."""
    conditions, baselines, start = [], [], 0
    for (name, evoked), window, rows in zip(
        named.items(), windows, channels.condition_rows, strict=True
    ):
        n_before = int(np.sum(evoked.times < -0.5 / evoked.info["sfreq"]))
        samples = _finite(name, evoked, rows, window)
        baseline = _finite(name, evoked, rows, slice(n_before))
        columns = slice(start, start := start + samples.shape[1])
        tmin = float(evoked.times[window.start])
        conditions.append(
            Condition(name, evoked.nave, tmin, evoked.info, rows, samples, columns)
        )
        baselines.append(np.sqrt(evoked.nave) * (whitener @ baseline))
    return conditions, baselines


def _finite(name: str, evoked: mne.Evoked, rows: Indices, window: slice) -> Array:
    samples = np.asarray(evoked.data[rows, window], dtype=float)
    broken = ~np.isfinite(samples).all(axis=1)
    if broken.any():
        raise ValueError(
            f"Channel {evoked.ch_names[rows[broken.argmax()]]!r} of condition {name!r} "
            "holds NaN or infinite values. Mark it as bad to leave it out."
        )
    return samples


def _weighted_gain(
    forward: mne.Forward,
    channels: Channels,
    whitener: Array,
    loose: Array,
    depth: float,
    weights: Array,
) -> tuple[Array, Sources]:
    """Whiten the lead field, apply the priors and drop the sources they silence."""
    normals = source_normals(forward)
    lead_field, axes = oriented_gain(forward, channels.forward_rows, normals, loose)
    # Source by source in memory, so that solvers gather columns cheaply.
    gain = lead_field.reshape(-1, lead_field.shape[2]) @ whitener.T
    gain = gain.reshape(*axes.shape[:2], len(whitener))
    energy = np.einsum("ion,ion->io", gain, gain)
    if not np.isfinite(energy).all():
        broken = ~np.isfinite(lead_field).all(axis=(0, 1))
        raise ValueError(
            f"forward holds NaN or infinite values, on channel "
            f"{channels.names[broken.argmax()]!r} for one."
        )
    scale = prior_scale(energy, depth, loose) * np.sqrt(len(whitener))
    scale *= weights[:, np.newaxis]
    gain *= scale[..., np.newaxis]
    indices = np.flatnonzero(scale.any(axis=1))
    if not len(indices):
        raise ValueError("weights is zero on every source that the sensors can see.")
    kept = indices if len(indices) < len(scale) else slice(None)
    sources = Sources(
        src=forward["src"],
        indices=indices,
        axes=axes[kept],
        normals=normals[kept],
        scale=scale[kept],
        sensitivity=np.sqrt(energy[kept].sum(axis=1)),
        lead_field=lead_field[kept],
    )
    return gain[kept].reshape(-1, len(whitener)).T, sources
