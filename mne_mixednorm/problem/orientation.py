"""The axes along which each source may point."""

from collections.abc import Mapping
from typing import TypeAlias

import mne
import numpy as np

from .._checks import check_number, check_option
from .._typing import Array

Loose: TypeAlias = float | str | Mapping[str, float]

_KINDS = {"surf": "surface", "vol": "volume", "discrete": "discrete"}


def loose_of_sources(forward: mne.Forward, loose: Loose, on_surface: float) -> Array:
    """Return each source's ``loose``; ``"auto"`` is ``on_surface`` on a cortex."""
    src, fixed = forward["src"], mne.forward.is_fixed_orient(forward)
    kinds = [_KINDS[part["type"]] for part in src]
    if isinstance(loose, str):
        check_option("loose", loose, ("auto",))
        loose = 0.0 if fixed else on_surface if src.kind == "surface" else 1.0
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
        raise ValueError(f"forward has fixed orientation, so loose must be 0: {loose}.")
    return np.repeat(values, [len(part["vertno"]) for part in src])


def source_normals(forward: mne.Forward) -> Array:
    """Return the normals that ``convert_forward_solution`` uses, without its copies."""
    if mne.forward.is_fixed_orient(forward):
        return np.array(forward["source_nn"], dtype=float)
    if forward["surf_ori"]:
        return np.array(forward["source_nn"][2::3], dtype=float)
    return np.concatenate([_patch_normals(part) for part in forward["src"]])


def _patch_normals(part: dict) -> Array:
    normals = part["nn"][part["vertno"]].astype(float)
    if part.get("patch_inds") is not None and len(normals):
        patches = [part["pinfo"][index] for index in part["patch_inds"][: len(normals)]]
        starts = np.cumsum([0] + [len(patch) for patch in patches[:-1]])
        normals = np.add.reduceat(part["nn"][np.concatenate(patches)], starts)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(lengths > 0, lengths, 1.0)


def oriented_gain(
    forward: mne.Forward, rows: np.ndarray, normals: Array, loose: Array
) -> tuple[np.ndarray, Array]:
    """Return the gain, sources × orientations × channels, and its axes in the head.

    Where the orientation is constrained, the last axis is the normal.
    """
    n_sources = len(normals)
    gain = forward["sol"]["data"].T[:, rows].reshape(n_sources, -1, len(rows))
    axes = np.asarray(forward["source_nn"], dtype=float).reshape(n_sources, -1, 3)
    if gain.shape[1] == 1 or loose.min() == 1:
        return gain, axes
    new_axes = _surface_axes(normals) if loose.any() else normals[:, np.newaxis]
    gain = (new_axes @ axes.transpose(0, 2, 1)) @ gain
    # MNE keeps a fixed gain in single precision. Doing so too makes a free and a
    # fixed forward give the same estimate.
    return (gain if loose.any() else gain.astype(np.float32)), new_axes


def _surface_axes(normals: Array) -> Array:
    normals = np.where(normals.any(axis=1, keepdims=True), normals, [0.0, 0.0, 1.0])
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normals, first), normals], axis=1)
