"""What a vertex gains by moving to another part: in edge cut, or in the column-net cut.

The column-net cut (Catalyurek and Aykanat) is the sum over states of the number of other parts that
hold one of their successors: the entries of the halo. Arrays by vertex include the ghosts. A vertex
that stays has the target -1. Its priority is its gain, and then its `order`.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.partition.graph import Edges, fetch_ahead, weight_of


class VertexMoves(NamedTuple):
    """By vertex: `parts` and `targets` are int32, the others int64."""

    parts: np.ndarray
    targets: np.ndarray
    gains: np.ndarray
    order: np.ndarray


@inline
def _precedes(moves: VertexMoves, a: Any, b: Any) -> bool:
    """Return whether a's move has priority over b's: a larger gain, or else a lower `order`."""
    if moves.gains[a] != moves.gains[b]:
        return moves.gains[a] > moves.gains[b]
    return moves.order[a] < moves.order[b]


@kernel
def propose(
    edges: Edges, vertices: np.ndarray, moves: VertexMoves, has_room: np.ndarray
) -> np.ndarray:
    """Give each vertex as target the part with room that it has most edge weight to.

    Its gain is that weight less the weight of its edges within its own part, which is returned.
    """
    connectivity, inside = np.zeros(len(has_room), np.int64), np.empty(len(vertices), np.int64)
    others = np.empty(len(has_room) + 1, np.uint32)
    for k, vertex in enumerate(vertices):
        fetch_ahead(edges, vertices, k)
        home, within, found = moves.parts[vertex], 0, 0
        for at in range(np.uint64(edges.starts[vertex]), np.uint64(edges.starts[vertex + 1])):
            part = np.uint32(moves.parts[np.uint32(edges.neighbours[at])])
            if part == home:
                within += weight_of(edges, at)
            else:
                others[found] = part
                found += connectivity[part] == 0
                connectivity[part] += weight_of(edges, at)
        target, best = -1, 0
        for which in range(found):
            part = others[which]
            weight, connectivity[part] = connectivity[part] * has_room[part], 0
            if weight > best or (weight == best and part < target):
                target, best = part, weight
        moves.targets[vertex], moves.gains[vertex], inside[k] = target, best - within, within
    return inside


@kernel
def sequential_edge_gains(
    edges: Edges, movers: np.ndarray, moves: VertexMoves, gains: np.ndarray
) -> None:
    """Set each mover's edge gain, supposing that all movers of a higher priority have moved."""
    for k, vertex in enumerate(movers):
        fetch_ahead(edges, movers, k)
        home, target, gain = moves.parts[vertex], moves.targets[vertex], np.int64(0)
        for at in range(np.uint64(edges.starts[vertex]), np.uint64(edges.starts[vertex + 1])):
            other = np.uint32(edges.neighbours[at])
            moved = moves.targets[other] >= 0 and _precedes(moves, other, vertex)
            part = moves.targets[other] if moved else moves.parts[other]
            gain += weight_of(edges, at) * (np.int64(part == target) - np.int64(part == home))
        gains[vertex] = gain


@inline
def _pin(edges: Edges, net: int, k: int) -> Any:
    """Return pin k of a state's net: the state itself for k = 0, and then its successors."""
    return np.uint32(edges.neighbours[np.uint64(edges.starts[net] + k - 1)] if k else net)


@kernel
def net_gains(edges: Edges, nets: np.ndarray, moves: VertexMoves, count: int) -> None:
    """Add [the target holds a pin] + [no other pin is in its part] to each moving pin's gain.

    The caller has counted -1 for each net, so the sum is the fall in the cut if it moves alone.
    """
    pins = np.zeros(count, np.int32)
    for turn, net in enumerate(nets):
        fetch_ahead(edges, nets, turn)
        size, home, away = edges.successors[net] + 1, moves.parts[net], 0
        for k in range(1, size):
            part = np.uint32(moves.parts[_pin(edges, net, k)])
            if part != home:
                pins[part] += 1
                away += 1
        if not away and size > 1:
            continue
        pins[home] = size - away
        for k in range(size):
            pin = _pin(edges, net, k)
            if moves.targets[pin] >= 0:
                joins, frees = pins[moves.targets[pin]] > 0, pins[moves.parts[pin]] == 1
                moves.gains[pin] += np.int64(joins) + np.int64(frees)
        for k in range(size):
            pins[np.uint32(moves.parts[_pin(edges, net, k)])] = 0


@kernel
def sequential_net_gains(
    edges: Edges, nets: np.ndarray, moves: VertexMoves, count: int, gains: np.ndarray
) -> None:
    """Play each net's moves in order of priority, and add what each one saves to `gains`."""
    pins, movers = np.zeros(count, np.int32), np.empty(len(moves.parts) + 1, np.uint32)
    for turn, net in enumerate(nets):
        fetch_ahead(edges, nets, turn)
        size, moving = edges.successors[net] + 1, 0
        for k in range(size):
            pin = movers[moving] = _pin(edges, net, k)
            moving += moves.targets[pin] >= 0
            pins[np.uint32(moves.parts[pin])] += 1
        _sort_by_priority(moves, movers, moving)
        for k in range(moving):
            pin = movers[k]
            home, target = np.uint32(moves.parts[pin]), np.uint32(moves.targets[pin])
            pins[home] -= 1
            gains[pin] += np.int64(pins[home] == 0) - np.int64(pins[target] == 0)
            pins[target] += 1
        for k in range(size):
            pins[np.uint32(moves.parts[_pin(edges, net, k)])] = 0
        for k in range(moving):
            pins[moves.targets[movers[k]]] = 0


@inline
def _sort_by_priority(moves: VertexMoves, movers: np.ndarray, count: int) -> None:
    """Shell-sort `movers[:count]` by `_precedes`."""
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for k in range(gap, count):
            mover, at = movers[k], k
            while at >= gap and _precedes(moves, mover, movers[at - gap]):
                movers[at] = movers[at - gap]
                at -= gap
            movers[at] = mover
        gap //= 3


@kernel
def mark_nets(edges: Edges, states: np.ndarray, marks: np.ndarray) -> None:
    """Mark the nets that have these states as pins: their own, and their predecessors'."""
    for k, state in enumerate(states):
        fetch_ahead(edges, states, k)
        marks[state] = 1
        for at in range(edges.starts[state] + edges.successors[state], edges.starts[state + 1]):
            marks[np.uint32(edges.neighbours[np.uint64(at)])] = 1


@kernel
def raise_gain_bounds(
    edges: Edges, movers: np.ndarray, moves: VertexMoves, gain_bounds: np.ndarray
) -> None:
    """For each edge of weight w from a moved vertex to another part, add 2 w at its far end.

    That is the most by which the move can have raised that neighbour's edge gain.
    """
    for k, vertex in enumerate(movers):
        fetch_ahead(edges, movers, k)
        for at in range(np.uint64(edges.starts[vertex]), np.uint64(edges.starts[vertex + 1])):
            other = np.uint32(edges.neighbours[at])
            is_cut = moves.parts[other] != moves.parts[vertex]
            gain_bounds[other] += 2 * weight_of(edges, at) * is_cut
