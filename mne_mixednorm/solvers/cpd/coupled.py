"""The coupled strategy: the decomposition and its sources in one objective.

It is ½‖tensor − Σ_p Gψ_p ∘ s_p ∘ c_p‖² + Σ_p λ_p TV-L1(ψ_p). The s_p and c_p keep unit
norm, or the penalty would drain away through the scale.
"""

from typing import NamedTuple

import numpy as np

from ..._progress import progress_bar
from ..._typing import Array
from ..tv.admm import PALM_INERTIA, Admm
from ..tv.penalty import TvPenalty
from ..tv.solver import TvSolver
from .factors import Factors, contract

_PALM_CHECK_EVERY = 20


class Coupled(NamedTuple):
    """Where a coupled method ended."""

    factors: Factors
    maps: Array  # (sources · orientations) × components
    objectives: list[float]
    n_iter: int
    converged: bool


def objective(
    tensor: Array, factors: Factors, maps: Array, penalty: TvPenalty, lams: Array
) -> float:
    """Return the coupled objective. ``factors.space`` must be the field of the maps."""
    sizes = [penalty.value(psi.reshape(len(penalty.weights), -1)) for psi in maps.T]
    return factors.misfit(tensor) + float(lams @ sizes)


def block_descent(
    tensor: Array,
    gain: Array,
    start: Factors,
    maps: Array,
    solvers: list[TvSolver],
    lams: Array,
    tol: float,
    max_iter: int,
) -> Coupled:
    """Lower the objective in one s_p, c_p or ψ_p at a time, so that it never rises.

    With the rest held, ψ_p's problem is TV-L1 on one column. ``solvers`` have solved
    such problems to ``maps``, and each takes one more step from there in every sweep.
    """
    maps, penalty = maps.copy(), solvers[0].penalty
    factors = Factors(gain @ maps, start.time.copy(), start.spikes.copy())
    values = [objective(tensor, factors, maps, penalty, lams)]
    target = tol * np.vdot(tensor, tensor) / 2
    with progress_bar(max_iter, "Coupled sweeps") as bar:
        for _ in range(max_iter):
            _fit_time_and_spikes(tensor, factors)
            seen, overlaps = contract(tensor, *factors[1:]), factors.overlaps()
            gap = 0.0
            for p, solver in enumerate(solvers):
                column = seen[:, p] - factors.space @ overlaps[p] + factors.space[:, p]
                maps[:, p], left = solver.improve(column, lams[p], maps[:, p], target)
                factors.space[:, p] = gain @ maps[:, p]
                gap += left
            values.append(objective(tensor, factors, maps, penalty, lams))
            bar.update()
            if max(gap, values[-2] - values[-1]) <= target:
                return Coupled(factors, maps, values, len(values) - 1, True)
    return Coupled(factors, maps, values, max_iter, False)


def _fit_time_and_spikes(tensor: Array, factors: Factors) -> None:
    """Minimise exactly over each s_p and c_p on its unit sphere, a few times over."""
    space, time, spikes = factors
    slices, spatial = np.tensordot(space.T, tensor, 1), space.T @ space
    for _ in range(10):
        for own, other, views in ((time, spikes, slices), (spikes, time, slices.mT)):
            coupling = spatial * (other.T @ other)
            np.fill_diagonal(coupling, 0)
            for p, view in enumerate(views):
                direction = view @ other[:, p] - own @ coupling[p]
                if length := np.linalg.norm(direction):
                    own[:, p] = direction / length


def palm(
    tensor: Array,
    gain: Array,
    start: Factors,
    penalty: TvPenalty,
    lams: Array,
    tol: float,
    max_iter: int,
    goal: float = -np.inf,
) -> Coupled:
    """Run the updates of Karfoul et al., until the objective settles or reaches a goal.

    H is a copy of GΨ, tied to it by a multiplier; Ψ and the copies of its amplitudes and
    differences take one linearised step; s and c are fitted by least squares.
    """
    fields = np.ascontiguousarray(gain.T).reshape(len(penalty.weights), -1, len(gain))
    space, time, spikes = start
    multiplier, field = np.zeros_like(space), space.copy()
    coders = [Admm(fields, h[:, np.newaxis], penalty, PALM_INERTIA) for h in space.T]
    values: list[float] = []
    target = tol * np.vdot(tensor, tensor) / 2
    with progress_bar(max_iter, "PALM") as bar:
        for count in range(1, max_iter + 1):
            gram = Factors(space, time, spikes).overlaps() + np.eye(len(lams))
            space = np.linalg.solve(
                gram, (contract(tensor, time, spikes) + field + multiplier).T
            ).T
            for p, coder in enumerate(coders):
                field[:, p] = coder.step(space[:, p] - multiplier[:, p], lams[p])
            multiplier += field - space
            slices, spatial = np.tensordot(space.T, tensor, 1), space.T @ space
            time = _least_squares(slices, spatial, spikes)
            spikes = _least_squares(slices.mT, spatial, time)
            bar.update()
            if count % _PALM_CHECK_EVERY and count < max_iter:
                continue
            maps = np.column_stack([coder.rows.ravel() for coder in coders])
            factors = Factors(gain @ maps, time, spikes)
            values.append(objective(tensor, factors, maps, penalty, lams))
            if values[-1] <= goal or (
                len(values) > 5 and np.ptp(values[-6:]) <= target
            ):
                return Coupled(factors, maps, values, count, True)
    return Coupled(factors, maps, values, max_iter, False)


def _least_squares(slices: Array, spatial: Array, other: Array) -> Array:
    seen = np.einsum("pij,jp->ip", slices, other)
    own = seen @ np.linalg.pinv(spatial * (other.T @ other))
    return own / np.maximum(np.linalg.norm(own, axis=0), 1e-300)
