"""Exact TV-L1 for one scalar column, by cut pursuit (Landrieu & Obozinski, 2017)."""

import numpy as np

from ..._typing import Array, Indices, Mask
from ..active_set import ActiveSet
from ..penalties import duality_gap
from .level_sets import level_tree, set_totals, stack_heights
from .max_flow import route
from .penalty import TvPenalty
from .point import Point


class CutPursuit:
    """Alternate between minimum cuts, which split the map, and a fit of its levels.

    The penalty of a map is the sum, over the connected parts S of its level sets, of
    height × cost(S). So for given sets the problem is a Lasso with one row a channel.
    """

    def __init__(self, fields: Array, data: Array, penalty: TvPenalty) -> None:
        self.fields, self.data, self.penalty = fields[:, 0], data[:, 0], penalty
        self.coef, self.flow = np.zeros(len(fields)), np.zeros(len(penalty.edges))
        self.moves, self.lam = np.zeros(len(fields), np.intp), np.nan

    def advance(self, lam: float, target: float, count: int = 1) -> Point:
        """Refit the levels along the last cuts, then cut again."""
        if self.moves.any() or self.coef.any():
            self._fit_levels(lam)
        self.flow *= np.nan_to_num(lam / self.lam)
        self.lam, penalty = lam, self.penalty
        support = np.flatnonzero(self.coef)
        residual = self.data - self.coef[support] @ self.fields[support]
        correlation = self.fields @ residual
        up, down = steepest_moves(penalty, correlation, lam, self.coef, self.flow)
        self.moves = up.astype(np.intp) - down
        rows = self.coef[:, np.newaxis]
        level, flow = penalty.certify(correlation[:, None], self.flow[:, None])
        scale = lam / max(level, lam)
        gap = duality_gap(self.data, residual, lam * penalty.value(rows), scale)
        return Point(rows, scale * residual[:, None], scale * flow, gap)

    def change_data(self, data: Array) -> None:
        """Go on with other data."""
        self.data = data[:, 0]

    def change_penalty(self, penalty: TvPenalty) -> None:
        """Go on with other weights."""
        self.penalty = penalty

    def _fit_levels(self, lam: float) -> None:
        """Fit the heights of the level sets that the map has after a tiny move."""
        support = np.flatnonzero(self.coef)
        heights = 1 + np.unique(np.abs(self.coef[support]), return_inverse=True)[1]
        rank = self.moves.copy()
        rank[support] += 3 * np.where(self.coef[support] > 0, heights, -heights)
        sets = LevelSets(self.penalty, rank, self.fields)
        lasso = ActiveSet(len(self.data))
        lasso.minimize(sets.atoms, sets.costs, sets.labels, self.data, lam, 1e-12)
        self.coef = sets.compose(lasso.labels, lasso.values)


class LevelSets:
    """The connected parts of the sets {rank ≥ r > 0} and {rank ≤ −r < 0}."""

    def __init__(self, penalty: TvPenalty, rank: Indices, fields: Array) -> None:
        graph = *penalty.arcs, penalty.edges.ravel()
        weights = penalty.edge_weights, penalty.node_weights
        self.size, self.trees, totals = len(rank), [], []
        for signed in (rank, -rank):
            order = np.flatnonzero(signed > 0)
            order = order[np.argsort(-signed[order], kind="stable")]
            tree = level_tree(order, signed, *graph)
            totals.append(set_totals(order, signed, *graph, *tree, fields, *weights))
            self.trees.append((order, *tree))
        atoms, costs = map(np.concatenate, zip(*totals, strict=True))
        # Without sparsity a whole connected part is free, and has been projected out.
        free = 1e-9 * (penalty.sparsity or 1) * penalty.weights.min()
        self.labels = np.flatnonzero(costs > free)
        self.atoms, self.costs = atoms[self.labels], costs[self.labels]

    def compose(self, labels: Indices, values: Array) -> Array:
        """Return the map that is the sum of some sets, each at a height."""
        counts = [len(parent) for _, _, parent in self.trees]
        heights, coef = np.zeros(sum(counts)), np.zeros(self.size)
        heights[labels] = values
        for (order, owner, parent), own in zip(
            self.trees, np.split(heights, counts[:1]), strict=True
        ):
            stack_heights(parent, own)
            coef[order] = own[owner]
        return coef


def steepest_moves(
    penalty: TvPenalty, correlation: Array, lam: float, coef: Array, flow: Array
) -> tuple[Mask, Mask]:
    """Return the sources best raised and those best lowered, and update the flow.

    The flow tries to carry GᵀR away along the edges that are still flat, into the
    sources that are still zero. Where it cannot, a minimum cut encloses the excess.
    """
    limit = lam * penalty.edge_weights
    slope = np.sign(penalty.differences @ coef)
    flow[:] = np.where(slope == 0, np.clip(flow, -limit, limit), slope * limit)
    capacity, held = limit * (slope == 0), lam * penalty.node_weights
    left = correlation - penalty.differences.T @ flow - held * np.sign(coef)
    room = held * (coef == 0)
    graph, least = (
        (*penalty.arcs, penalty.edges.ravel()),
        1e-13 * lam * penalty.weights.max(),
    )
    excess = left - room
    up = route(*graph, flow, capacity, excess, least)
    # The same for deficits. This lowers no source below its room, so the first stands.
    backwards = -flow
    down = route(*graph, backwards, capacity, -excess - 2 * room, least)
    flow[:] = -backwards
    return up, down


def scalar_lam_max(penalty: TvPenalty, correlation: Array, lam: float = 0.0) -> float:
    """Return max |1_SᵀGᵀM| / cost(S), or ``lam`` if larger, by Dinkelbach's iteration."""
    column = np.array(correlation)[:, np.newaxis]

    def best_ratio(rank: Indices) -> float:
        sets = LevelSets(penalty, rank, column)
        return np.max(np.abs(sets.atoms[:, 0]) / sets.costs, initial=0)

    # The level sets of the correlation itself make a good first guess.
    relative = correlation / penalty.weights
    guess = np.round(30 * relative / (np.abs(relative).max() or 1)).astype(np.intp)
    lam = max(lam, best_ratio(guess))
    zero, flow = np.zeros(len(correlation)), np.zeros(len(penalty.edges))
    while lam:
        up, down = steepest_moves(penalty, correlation, lam, zero, flow)
        ratio = best_ratio(up.astype(np.intp) - down)
        if ratio <= lam * (1 + 1e-12):
            break
        lam = ratio
    return float(lam)
