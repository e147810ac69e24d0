"""Where a vanishing state leads: the graph of immediate moves from it, and the visits to each node.

Acyclic parts are solved in topological order. What lies on or behind a cycle is solved by
Grassmann, Taksar and Heyman's elimination, which never subtracts and so finds traps exactly.
"""

from typing import NamedTuple

import numpy as np

from sojourn.core.jit import inline, outlined
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.compiler.native import call_successors
from sojourn.statespace.keys import copy_row
from sojourn.statespace.rowset import RowSet, include, shrink

TRAPPED, TOO_MANY_CYCLIC = -3, -4
MOST_CYCLIC_STATES = 4096


class Closure(NamedTuple):
    """Scratch space. Node k's moves are `starts[k]:starts[k + 1]`; a tangible node has none."""

    immediate: int
    room: int
    nodes: np.ndarray
    visits: np.ndarray
    starts: np.ndarray
    in_degrees: np.ndarray
    """By node, the moves into it whose flow has not been added yet."""
    order: np.ndarray
    slots: np.ndarray
    size: np.ndarray
    """With `nodes` and `slots`, a `RowSet` that is empty between calls of `fill_closure`."""
    keys: np.ndarray
    probabilities: np.ndarray
    tags: np.ndarray
    ends: np.ndarray
    flows: np.ndarray
    """Room for the dense matrix of the nodes on cycles."""


def new_closure(immediate: int, room: int, words: int, size: int) -> Closure:
    return Closure(
        immediate,
        room,
        nodes=np.zeros((size + 1, words), np.int64),
        visits=np.zeros(size + 1),
        starts=np.zeros(size + 2, np.int64),
        in_degrees=np.zeros(size + 1, np.int64),
        order=np.zeros(size + 1, np.int64),
        slots=np.zeros(2 * size + 2, np.int32),
        size=np.zeros(1, np.int64),
        keys=np.zeros((size, words), np.int64),
        probabilities=np.zeros(size),
        tags=np.zeros(size, np.int32),
        ends=np.zeros(size, np.int64),
        flows=np.empty(2 * size),
    )


@outlined
def fill_closure(graph: Closure, states: np.ndarray, row: int, info: np.ndarray) -> int:
    """Fill the closure of `states[row]`, and return its number of nodes.

    A negative result is a status, and node 0 is then the state where it arose.
    """
    nodes, starts, in_degrees = graph.nodes, graph.starts, graph.in_degrees
    seen = RowSet(nodes, graph.slots, graph.size)
    keys, probabilities, tags, ends = graph.keys, graph.probabilities, graph.tags, graph.ends
    include(seen, states, row)
    count, node, moves, in_degrees[0] = 1, 0, 0, 0
    while node < count:
        starts[node] = moves
        if moves + graph.room > len(probabilities):
            moves = FULL
            break
        moves = call_successors(
            graph.immediate, nodes, node, keys, probabilities, tags, moves, len(probabilities), info
        )
        if moves < 0:
            break
        weight = 0.0
        for move in range(starts[node], moves):
            weight += probabilities[move]
        for move in range(starts[node], moves):
            probabilities[move] /= weight
            found = include(seen, keys, move)
            if found == count:
                in_degrees[found] = 0
                count += 1
            ends[move] = found
            in_degrees[found] += 1
        node += 1
    shrink(seen, 0)
    if moves < 0:
        copy_row(nodes, 0, nodes, node)
        return moves
    starts[count] = moves
    return _count_visits(graph, count)


@inline
def _count_visits(graph: Closure, count: int) -> int:
    """Set the expected visits v = e_0 + v P, in topological order. Return `count`, or a status."""
    starts, in_degrees, ends, visits = graph.starts, graph.in_degrees, graph.ends, graph.visits
    ready = graph.order
    for node in range(count):
        visits[node] = 0.0
    visits[0], ready[0] = 1.0, 0
    done, queued = 0, int(in_degrees[0] == 0)
    while done < queued:
        node = ready[done]
        done += 1
        for move in range(starts[node], starts[node + 1]):
            visits[ends[move]] += visits[node] * graph.probabilities[move]
            in_degrees[ends[move]] -= 1
            if in_degrees[ends[move]] == 0:
                ready[queued] = ends[move]
                queued += 1
    return count if done == count else _solve_cycles(graph, count)


@inline
def _solve_cycles(graph: Closure, count: int) -> int:
    """Solve v = b + v P by GTH elimination for the nodes that `_count_visits` left over.

    b is the flow into them so far. Return `count`, or a status.
    """
    starts, ends = graph.starts, graph.ends
    probabilities, visits = graph.probabilities, graph.visits
    members, position = graph.order, graph.in_degrees
    size = 0
    for node in range(count):
        unsolved = position[node] > 0 and starts[node + 1] > starts[node]
        position[node] = size if unsolved else -1
        if unsolved:
            members[size] = node
            size += 1
    if size > MOST_CYCLIC_STATES:
        return TOO_MANY_CYCLIC
    side = size + 1  # the last row is the way in, and the last column the way out
    if side * side > len(graph.flows):
        return FULL
    flow = graph.flows
    for at in range(side * side):
        flow[at] = 0.0
    for i in range(size):
        flow[size * side + i] = visits[members[i]]
        for move in range(starts[members[i]], starts[members[i] + 1]):
            j = position[ends[move]]
            flow[i * side + (j if j >= 0 else size)] += probabilities[move]
    for k in range(size):
        leaving = 0.0
        for j in range(k + 1, size + 1):
            leaving += flow[k * side + j]
        if leaving == 0:
            copy_row(graph.nodes, 0, graph.nodes, members[k])
            return TRAPPED
        for i in range(k + 1, size + 1):
            if flow[i * side + k] != 0:
                flow[i * side + k] /= leaving
                for j in range(k + 1, size + 1):
                    flow[i * side + j] += flow[i * side + k] * flow[k * side + j]
    for k in range(size - 1, -1, -1):
        node = members[k]
        visits[node] = flow[size * side + k]
        for i in range(k + 1, size):
            visits[node] += visits[members[i]] * flow[i * side + k]
        for move in range(starts[node], starts[node + 1]):
            if position[ends[move]] < 0:
                visits[ends[move]] += visits[node] * probabilities[move]
    return count
