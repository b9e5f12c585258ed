"""The Newton step of the l212 solver, on the sources that are still contested."""

import numpy as np
from scipy.linalg import solve_triangular

from .._typing import Array, Mask
from .blocks import slices_of
from .threads import one_thread

_MAX_SWEEPS = 50
_LANES = 16  # single-precision numbers in a vector register


def newton_shares(
    fields: np.ndarray,
    filters: list[Array],
    duals: list[Array],
    weights: Array,
    shares: Array,
    claims: Array,
    contested: Mask,
    neglect: float,
    target: float,
    rng: np.random.Generator,
) -> Array:
    """Minimise the quadratic model of ⟨M, A⟩ over the contested shares.

    In condition k the Hessian is 2 (GᵀC⁻¹G) ∘ (ZZᵀ), with Z = GᵀA. It is never formed:
    each entry keeps its two factors. Only the Hessian is approximate, not the gradient.

    ``fields`` is the gain, sources × orientations × channels; ``filters[k]`` is F with
    FFᵀ ≈ C⁻¹; ``duals[k]`` is A. ``neglect`` is the part of Z's energy that may be
    dropped, and ``target`` the gap of the model at which to stop.
    """
    from .l212_exchange import exchange_sweep

    condition, source = np.nonzero(contested.T)
    unit = claims.max()
    groups = slices_of(contested.sum(axis=0))
    n_filters = -(-filters[0].shape[1] // _LANES) * _LANES
    spatial = np.zeros((len(source), fields.shape[1], n_filters), np.float32)
    courses = []
    for k, group in enumerate(groups):
        both = np.hstack([filters[k], duals[k] / np.sqrt(unit)]).astype(fields.dtype)
        product = _weighted_product(fields, source[group], weights[:, k], both)
        spatial[group, :, : filters[k].shape[1]] = product[..., : filters[k].shape[1]]
        courses.append(_leading_times(product[..., filters[k].shape[1] :], neglect))
    n_times = -(-max(course.shape[2] for course in courses) // 4) * 4
    temporal = np.zeros((*spatial.shape[:2], n_times), np.float32)
    for group, course in zip(groups, courses, strict=True):
        temporal[group, :, : course.shape[2]] = course
    grams = [np.einsum("eon,epn->eop", a, a) for a in (spatial, temporal)]
    curvature = np.einsum("eop,eop->e", *grams, dtype=float)

    entries = np.argsort(source, kind="stable")
    starts = np.r_[0, contested.sum(axis=1).cumsum()]
    visited = np.flatnonzero(np.diff(starts))
    share, claim = shares[source, condition], claims[source, condition] / unit
    change = np.zeros((len(groups), n_times, n_filters), np.float32)
    model = np.ascontiguousarray(condition), spatial, temporal, claim, curvature
    for _ in range(_MAX_SWEEPS):
        # Neighbours are nearly parallel, and a fixed order would crawl.
        order = rng.permutation(visited)
        if (
            unit * exchange_sweep(order, entries, starts, *model, share, change)
            < target
        ):
            break
    moved = shares.copy()
    moved[source, condition] = share
    return moved


def leading_filters(grams: Array, lam: float, basis: Array) -> list[Array]:
    """Return each F with FFᵀ the inverse of gram + λI within the span of the basis."""
    filters = []
    with one_thread():
        for gram in grams:
            small = basis.T @ gram @ basis + lam * np.eye(basis.shape[1])
            factor = np.linalg.cholesky(small)
            filters.append(solve_triangular(factor, basis.T, lower=True).T)
    return filters


def count_leading(energies: Array, neglect: float) -> int:
    """Count the first values that hold all but the part ``neglect`` of the sum."""
    tails = np.cumsum(energies[::-1])
    return max(int(np.sum(tails >= neglect * tails[-1])), 1)


def _weighted_product(
    fields: np.ndarray, sources: np.ndarray, weights: Array, matrix: np.ndarray
) -> np.ndarray:
    product = np.empty((len(sources), fields.shape[1], matrix.shape[1]), np.float32)
    for start in range(0, len(sources), 1024):
        some = sources[start : start + 1024]
        piece = product[start : start + 1024]
        piece[:] = (fields[some].reshape(-1, len(matrix)) @ matrix).reshape(piece.shape)
        piece *= (weights[some, np.newaxis, np.newaxis] ** -0.5).astype(np.float32)
    return product


def _leading_times(courses: np.ndarray, neglect: float) -> np.ndarray:
    rows = courses.reshape(-1, courses.shape[2])
    energies, axes = np.linalg.eigh((rows.T @ rows).astype(float))
    axes = axes[:, ::-1][:, : count_leading(np.abs(energies[::-1]), neglect)]
    return (rows @ axes.astype(np.float32)).reshape(*courses.shape[:2], axes.shape[1])
