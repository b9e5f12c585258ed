"""Maximum flow with real capacities, by push and relabel (Goldberg & Tarjan, 1988).

Arc ``a`` leaves the source ``ends[a]`` for ``ends[a ^ 1]``, along edge ``a >> 1``. An
edge's flow counts from its first end to its second.
"""

import numpy as np

from ..._typing import Array, Indices, Mask
from ..compiled import compiled


@compiled
def _room(arc: int, flow: Array, capacity: Array) -> float:
    edge = arc >> 1
    if capacity[edge] == 0:
        return 0.0
    return capacity[edge] + flow[edge] if arc & 1 else capacity[edge] - flow[edge]


@compiled
def _distances(
    starts: Indices,
    arcs: Indices,
    ends: Indices,
    flow: Array,
    capacity: Array,
    excess: Array,
    least: float,
    backwards: bool,
) -> Indices:
    """Count hops with room: to the nearest deficit if ``backwards``, else from an excess."""
    size = len(excess)
    distance, queue, tail = np.empty(size, np.intp), np.empty(size, np.intp), 0
    for node in range(size):
        distance[node] = 0 if backwards and excess[node] < 0 else size
    for node in range(size):
        if not backwards and excess[node] > least:
            distance[node], queue[tail] = 0, node
            tail += 1
        elif backwards and distance[node]:
            # Most sources have a deficit, so the search starts from the others.
            for place in range(starts[node], starts[node + 1]):
                arc = arcs[place]
                if distance[ends[arc ^ 1]] == 0 and _room(arc, flow, capacity) > least:
                    distance[node], queue[tail] = 1, node
                    tail += 1
                    break
    head = 0
    while head < tail:
        node = queue[head]
        head += 1
        for place in range(starts[node], starts[node + 1]):
            arc = arcs[place]
            other = ends[arc ^ 1]
            if (
                distance[other] == size
                and _room(arc ^ backwards, flow, capacity) > least
            ):
                distance[other], queue[tail] = distance[node] + 1, other
                tail += 1
    return distance


@compiled
def route(
    starts: Indices,
    arcs: Indices,
    ends: Indices,
    flow: Array,
    capacity: Array,
    excess: Array,
    least: float,
) -> Mask:
    """Send as much excess as possible to the deficits, from the flow that is given.

    ``flow`` and ``excess`` are updated, and edges of capacity zero are left alone.
    Amounts below ``least`` do not count. Returns the smaller side of a minimum cut: the
    sources that the stranded excess can reach.
    """
    size = len(excess)
    queue = np.empty(size, np.intp)
    while True:
        height = _distances(starts, arcs, ends, flow, capacity, excess, least, True)
        head, count = 0, 0
        for node in range(size):
            if excess[node] > least and height[node] < size:
                queue[count] = node
                count += 1
        if count == 0:
            break
        # Exact heights again now and then, or stranded excess would circle for long.
        relabels = size // 8 + 10
        while count and relabels > 0:
            node = queue[head]
            head, count = (head + 1) % size, count - 1
            while excess[node] > least and height[node] < size and relabels > 0:
                lowest = size
                for place in range(starts[node], starts[node + 1]):
                    arc = arcs[place]
                    other, room = ends[arc ^ 1], _room(arc, flow, capacity)
                    if room <= least:
                        continue
                    if height[other] >= height[node]:
                        lowest = min(lowest, height[other])
                        continue
                    amount = min(room, excess[node])
                    flow[arc >> 1] += -amount if arc & 1 else amount
                    excess[node] -= amount
                    if excess[other] <= least < excess[other] + amount:
                        queue[(head + count) % size] = other
                        count += 1
                    excess[other] += amount
                    if excess[node] <= least:
                        break
                if excess[node] > least:
                    height[node] = lowest + 1
                    relabels -= 1
    return _distances(starts, arcs, ends, flow, capacity, excess, least, False) < size
