"""The proxes of the eight three-level norms, as factors between zero and one.

Every array here is sources × conditions × samples, ``size`` holds magnitudes, and the
norm is the plain mixed norm of ``scale · size``. For the inner exponents (2, 1), each
condition comes already reduced to its norm, on an axis of length one.
"""

from collections.abc import Sequence

import numpy as np

from .._typing import Array

_TINY = 1e-150


def shrinkage(size: Array, scale: Array, norm: Sequence[float], lam: float) -> Array:
    """Return the factors by which the prox of (λ/r)‖·‖ʳ multiplies its argument."""
    _, q, r = norm
    if lam == 0:
        return np.ones_like(size)
    if r == 2:
        return _of_squared_norm(size, scale, norm, np.full((len(size), 1, 1), lam))
    if q == 1:
        return _soft_threshold(size, lam * scale)
    return _of_norm(size, scale, norm, lam)


def _soft_threshold(size: Array, threshold: Array) -> Array:
    return np.maximum(1 - threshold / np.maximum(size, _TINY), 0)


def _of_squared_norm(
    size: Array, scale: Array, norm: Sequence[float], lam: Array
) -> Array:
    """Shrink each source for half its squared norm, with a penalty of its own."""
    p, q, _ = norm
    if p == q == 2:
        return 1 / (1 + lam * scale**2)
    # The entries that share an l1 norm compete: a source's, or a condition's.
    groups = (len(size), 1 if q == 1 else size.shape[1], -1)
    flat = size.reshape(groups), scale.reshape(groups)
    return _elitist(*flat, lam).reshape(size.shape)


def _elitist(size: Array, scale: Array, lam: Array) -> Array:
    """Shrink for (λ/2)(Σ scale · size)², the sum running over the last axis."""
    order = np.argsort(-size / scale, axis=-1)
    sizes, scales = (np.take_along_axis(a, order, -1) for a in (size, scale))
    levels = lam * (scales * sizes).cumsum(-1) / (1 + lam * (scales**2).cumsum(-1))
    return _soft_threshold(size, scale * levels.max(axis=-1, keepdims=True))


def _of_norm(size: Array, scale: Array, norm: Sequence[float], lam: float) -> Array:
    """Shrink each source for its norm, through the prox of its squared norm.

    The two agree at the μ for which μ‖x‖ = λ, and μ‖x‖ grows with μ, from zero to the
    source's dual norm.
    """
    p = norm[0]
    dual = np.linalg.norm(size / scale, np.inf if p == 1 else 2, axis=2)
    alive = np.linalg.norm(dual, axis=1) > lam
    factor = np.zeros_like(size)
    if not alive.any():
        return factor
    size, scale = size[alive], scale[alive]

    def norms(magnitudes: Array) -> Array:
        inner = np.linalg.norm(scale * magnitudes, p, axis=2, keepdims=True)
        return np.linalg.norm(inner, axis=1, keepdims=True)

    low = np.log(lam / norms(size))
    high = low + 64
    for _ in range(56):
        middle = (low + high) / 2
        mu = np.exp(middle)
        factor[alive] = shrunk = _of_squared_norm(size, scale, norm, mu)
        too_small = mu * norms(shrunk * size) < lam
        low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
    return factor
