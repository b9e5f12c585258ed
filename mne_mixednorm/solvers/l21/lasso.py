"""The Lasso path of one sample, by an active-set method on working sets.

Atoms are rows here. The compiled functions share one state, of which the first ``count``
entries describe the active atoms:

- ``basis``, shape (n_channels, n_channels): the atoms, times the sign of their coefficient;
- ``factor``, likewise: the Cholesky factor of their Gram matrix;
- ``values``, shape (n_channels,): the absolute coefficients;
- ``labels``, shape (n_channels,): the atoms' indices, inverted bitwise for a minus sign.
"""

from collections.abc import Sequence

import numpy as np

from ..._utils.typing import Array, Indices
from ..core.compiled import compiled, compiled_helper
from ..core.linalg import one_thread
from ..core.outer_loop import Monitor
from ..core.penalties import group_gap
from ..fit import Fit

_State = tuple[Array, Array, Array, Indices]  # basis, factor, values, labels

_BATCH_SIZE = 12
_WORKING_SET_SIZE = 1000
_N_CANDIDATES = 64


@compiled_helper
def _copy(source: Array, target: Array) -> None:
    # A slice assignment would take Numba seconds to compile.
    for n in range(len(source)):
        target[n] = source[n]


@compiled_helper
def _solve_lower(factor: Array, right: Array, count: int) -> Array:
    out = np.empty(count)
    for i in range(count):
        total = right[i]
        for j in range(i):
            total -= factor[i, j] * out[j]
        out[i] = total / factor[i, i]
    return out


@compiled_helper
def _solve_upper(factor: Array, right: Array, count: int) -> Array:
    out = np.empty(count)
    _copy(right, out)
    for i in range(count - 1, -1, -1):
        out[i] /= factor[i, i]
        value = out[i]
        for j in range(i):
            out[j] -= factor[i, j] * value
    return out


@compiled_helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for n in range(len(left)):
        total += left[n] * right[n]
    return total


@compiled_helper
def _remove(state: _State, count: int, row: int) -> None:
    """Delete one active atom, and restore the triangle by Givens rotations."""
    basis, factor, values, labels = state
    for i in range(row, count - 1):
        labels[i] = labels[i + 1]
        _copy(basis[i + 1], basis[i])
        _copy(factor[i + 1], factor[i])
        values[i] = values[i + 1]
    for i in range(row, count - 1):
        length = np.hypot(factor[i, i], factor[i, i + 1])
        cos, sin = factor[i, i] / length, factor[i, i + 1] / length
        for j in range(i, count - 1):
            first, second = factor[j, i], factor[j, i + 1]
            factor[j, i] = cos * first + sin * second
            factor[j, i + 1] = cos * second - sin * first


@compiled_helper
def _step(
    state: _State, count: int, direction: Array, longest: float
) -> tuple[int, float]:
    """Move the values until one reaches zero, and remove it. Return count and length."""
    _, _, values, _ = state
    blocking = count
    for i in range(count):
        if direction[i] < 0 and values[i] < -longest * direction[i]:
            blocking, longest = i, -values[i] / direction[i]
    if longest < np.inf:
        for i in range(count):
            values[i] = max(values[i] + longest * direction[i], 0.0)
    if blocking == count:
        return count, longest
    _remove(state, count, blocking)
    return count - 1, longest


@compiled_helper
def _refit(state: _State, count: int, data: Array, lam: float, residual: Array) -> int:
    """Minimise over the active atoms, dropping those that reach zero on the way."""
    basis, factor, values, _ = state
    while True:
        _copy(data, residual)
        for i in range(count):
            value = values[i]
            for n in range(len(data)):
                residual[n] -= value * basis[i, n]
        # A step from the true gradient also corrects the rounding errors in the values.
        slope = np.empty(count)
        for i in range(count):
            slope[i] = _dot(basis[i], residual) - lam
        direction = _solve_upper(factor, _solve_lower(factor, slope, count), count)
        n_left, _ = _step(state, count, direction, 1.0)
        if n_left == count:
            for i in range(count):
                value = direction[i]
                for n in range(len(data)):
                    residual[n] -= value * basis[i, n]
            return count
        count = n_left


@compiled_helper
def _add(state: _State, count: int, atom: Array, label: int) -> int:
    """Make an atom active. If the others span it, it takes the place of one of them."""
    basis, factor, values, labels = state
    energy, value = _dot(atom, atom), 0.0
    while True:
        overlaps = np.empty(count)
        for i in range(count):
            overlaps[i] = _dot(basis[i], atom)
        row = _solve_lower(factor, overlaps, count)
        orthogonal_energy = energy - _dot(row, row)
        if orthogonal_energy > 1e-12 * energy and count < len(labels):
            break
        direction = _solve_upper(factor, row, count)
        for i in range(count):
            direction[i] = -direction[i]
        n_left, length = _step(state, count, direction, np.inf)
        if n_left == count:
            return count
        count = n_left
        value += length
    _copy(atom, basis[count])
    _copy(row, factor[count])
    factor[count, count] = np.sqrt(orthogonal_energy)
    labels[count] = label
    values[count] = value
    return count + 1


@compiled
def _pivot(
    state: _State,
    count: int,
    atoms: Array,
    indices: Indices,
    data: Array,
    lam: float,
    kkt_tol: float,
    residual: Array,
) -> int:
    """Add atoms of either sign until none correlates above λ(1 + kkt_tol).

    ``atoms`` has shape (n_atoms, n_channels), and ``indices`` numbers them. Returns the new
    count, and leaves the residual in ``residual``.
    """
    _, _, _, labels = state
    count = _refit(state, count, data, lam, residual)
    atom = np.empty(len(data))
    for _ in range(4 * len(atoms) + 20):
        best, highest, sign = -1, lam * (1 + kkt_tol), 1.0
        for j in range(len(atoms)):
            correlation = _dot(atoms[j], residual)
            if abs(correlation) > highest:
                best, highest, sign = j, abs(correlation), np.sign(correlation)
        if best < 0:
            break
        label = indices[best] if sign > 0 else ~indices[best]
        is_active = False
        for i in range(count):
            is_active |= labels[i] == label
        if not is_active:
            for n in range(len(atom)):
                atom[n] = sign * atoms[best, n]
            count = _add(state, count, atom, label)
        count = _refit(state, count, data, lam, residual)
    return count


class _ActiveSet:
    """The state of the compiled functions, kept from one λ to the next."""

    def __init__(self, data: Array) -> None:
        n_channels = len(data)
        self.data = np.array(data)
        self.basis = np.empty((n_channels, n_channels))
        self.factor = np.zeros((n_channels, n_channels))
        self.values = np.zeros(n_channels)
        self.labels = np.zeros(n_channels, np.intp)
        self.count = 0
        self.residual = np.zeros(n_channels)

    @property
    def active(self) -> Indices:
        """The indices of the active atoms."""
        labels = self.labels[: self.count]
        return np.where(labels < 0, ~labels, labels)

    @property
    def coef(self) -> Array:
        """Their signed coefficients."""
        values = self.values[: self.count]
        return np.where(self.labels[: self.count] < 0, -values, values)

    def minimize(self, atoms: Array, indices: Indices, lam: float, tol: float) -> None:
        """Solve on these atoms, pivoting among those that correlate most at a time."""
        kkt_tol = max(tol / 10, 1e-14)
        state = self.basis, self.factor, self.values, self.labels
        best = np.empty(0, np.intp)
        for _ in range(50):
            candidates = np.ascontiguousarray(atoms[best])
            self.count = _pivot(
                state,
                self.count,
                candidates,
                indices[best],
                self.data,
                lam,
                kkt_tol,
                self.residual,
            )
            scores = np.abs(atoms @ self.residual)
            if scores.max() <= lam * (1 + 2 * kkt_tol):
                return
            scores[np.isin(indices, self.active)] = 0
            best = _largest(scores, _N_CANDIDATES)


def lasso_path(
    gain: Array, data: Array, lams: Sequence[float], monitors: Sequence[Monitor]
) -> list[Fit]:
    """Solve for ``data`` of shape (n_channels, 1) at each λ, given in decreasing order.

    A product with the gain costs little more for several residuals than for one. So a
    batch of penalties shares one working set and one check of all sources. Those that
    fail the check are solved again in the next batch.
    """
    atoms, sample = gain.T, data[:, 0]
    state = _ActiveSet(sample)
    fits: list[Fit] = []
    priority = np.abs(atoms @ sample)
    kept = np.empty(0, np.intp)
    while len(fits) < len(lams):
        batch = range(len(fits), min(len(fits) + _BATCH_SIZE, len(lams)))
        working_set = np.union1d(kept, _largest(priority, _WORKING_SET_SIZE))
        working_atoms = atoms[working_set]
        points = []
        with one_thread():
            for k in batch:
                state.minimize(working_atoms, working_set, lams[k], monitors[k].tol)
                points.append((state.active, state.coef, state.residual.copy()))
        scores = np.abs(np.array([residual for _, _, residual in points]) @ gain)
        failed: list[Indices] = []
        for k, (active, coef, residual), row in zip(batch, points, scores, strict=True):
            monitor = monitors[k]
            monitor.default_to(100)
            monitor.n_iter += 1
            gap, scale = group_gap(sample, residual, np.abs(coef), row, lams[k], 0.0)
            if monitor.done(gap) and not failed:
                order = np.argsort(active)
                values, dual = coef[order, np.newaxis], scale * residual[:, np.newaxis]
                fits.append(monitor.fit(active[order], values, len(atoms), 1, dual))
            else:
                failed.append(active)
        relative = scores / np.array([lams[k] for k in batch])[:, np.newaxis]
        priority = relative[-max(len(failed), 1) :].max(axis=0)
        kept = np.concatenate([state.active, *failed])
    return fits


def _largest(scores: Array, count: int) -> Indices:
    return np.argpartition(-scores, min(count, len(scores)) - 1)[:count]
