"""The symmetrised graph of a chain, and orders of its states in which elimination fills little."""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import inline, kernel
from sojourn.engine.operators.operator import SparseRows

_UNDIVIDED = 4
"""A piece of so few states is not dissected."""
_PLACED = 1 << 62
"""The mark of a state in a separator, which no search passes."""

type _Scratch = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Adjacency(NamedTuple):
    """State k is joined to `neighbours[starts[k]:starts[k + 1]]`, once to each, not to itself."""

    starts: np.ndarray
    neighbours: np.ndarray

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def among_first(self, size: int) -> Adjacency:
        """Return the graph among the first so many states."""
        neighbours = self.neighbours[: self.starts[size]]
        kept = neighbours < size
        return Adjacency(offsets_of(kept)[self.starts[: size + 1]], neighbours[kept])


def symmetrised(matrix: SparseRows) -> tuple[Adjacency, int]:
    """Return the graph, arcs of rate 0 included, and how many arcs repeat an earlier one."""
    sources = matrix.sources
    starts = offsets_of(np.diff(matrix.starts) + np.bincount(sources, minlength=matrix.rows))
    neighbours, ends, seen = np.empty(starts[-1], np.int32), starts.copy(), np.full(matrix.rows, -1)
    parallel = _join(matrix.starts, sources, Adjacency(starts, neighbours), ends, seen)
    return Adjacency(starts, neighbours[: starts[-1]].copy()), parallel


@kernel
def _join(
    rows: np.ndarray, sources: np.ndarray, graph: Adjacency, ends: np.ndarray, seen: np.ndarray
) -> int:
    """List each arc at both its ends, then close the lists up without their repeats."""
    starts, neighbours = graph
    size, parallel, count = len(seen), 0, 0
    for state in range(size):
        for arc in range(rows[state], rows[state + 1]):
            source = sources[arc]
            if seen[source] == state:
                parallel += 1
            elif source != state:
                seen[source] = state
                neighbours[ends[state]], neighbours[ends[source]] = source, state
                ends[state] += 1
                ends[source] += 1
    for state in range(size):
        begin, starts[state] = starts[state], count
        for at in range(begin, ends[state]):
            other = neighbours[at]
            if seen[other] != size + state:
                seen[other], neighbours[count] = size + state, other
                count += 1
    starts[size] = count
    return parallel


def metis_dissection(graph: Adjacency) -> np.ndarray:
    """Return the states in the order of METIS's multilevel nested dissection."""
    if not len(graph.neighbours):
        return np.arange(graph.size)
    from sojourn.partition.metis import nested_dissection

    return nested_dissection(*graph)


def level_dissection(graph: Adjacency) -> np.ndarray:
    """Return the states in George and Liu's nested dissection, by levels of breadth-first search.

    On lattices it is as good as METIS in a tenth of the time. On trees it is bad.
    """
    size = graph.size
    order, parts = np.arange(size), np.empty((size + 1, 3), np.int64)
    found, queue, marks, levels = np.zeros((4, size + 2), np.int64)
    _dissect(graph, order, (found, queue, marks, levels), parts, 3 * size.bit_length())
    return order


@inline
def _search(graph: Adjacency, scratch: _Scratch, begin: int, mark: int) -> int:
    """Queue all that `queue[begin]` reaches through lower marks, and return the number of levels.

    Level k is `queue[levels[k]:levels[k + 1]]`, and gets the mark `mark + k`.
    """
    starts, neighbours = graph
    _, queue, marks, levels = scratch
    marks[queue[begin]], levels[0], end, depth = mark, begin, begin + 1, 0
    while levels[depth] < end:
        depth += 1
        levels[depth] = end
        for at in range(np.uint64(levels[depth - 1]), np.uint64(end)):
            state = np.uint32(queue[at])
            for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                other = np.uint32(neighbours[edge])
                if marks[other] < mark:
                    marks[other], queue[end] = mark + depth, other
                    end += 1
    return depth


@kernel
def _dissect(
    graph: Adjacency, order: np.ndarray, scratch: _Scratch, parts: np.ndarray, most_cuts: int
) -> None:
    """`parts` is a stack of ranges of `order`, each with how often it may still be cut."""
    starts, neighbours = graph
    found, queue, marks, levels = scratch
    parts[0, 0], parts[0, 1], parts[0, 2], waiting, mark = 0, len(order), most_cuts, 1, np.int64(1)
    while waiting:
        waiting -= 1
        first, last, cuts = parts[waiting, 0], parts[waiting, 1], parts[waiting, 2]
        end, unseen = first, mark
        for at in range(first, last):
            found[at] = order[at]
        for seed in range(first, last):
            if marks[found[seed]] >= unseen:
                continue
            # The first search finds a connected piece and a far end; the second starts there.
            begin, queue[end], depth = end, found[seed], 0
            for again in range(2):
                if again:
                    queue[begin] = queue[end - 1]
                depth = _search(graph, scratch, begin, mark)  # type: ignore[arg-type]
                end, mark = levels[depth], mark + depth
            cut, best = 0, 0.0
            for level in range(1, depth - 1 if cuts and end - begin > _UNDIVIDED else 0):
                low, high = levels[level], levels[level + 1]
                merit = (low - begin) * (end - high) / (high - low)
                if merit > best:
                    cut, best = level, merit
            front, back, beyond = begin, end, mark - depth + cut + 1
            for at in range(begin, end):
                state, separates = queue[at], False
                if cut and marks[state] == beyond - 1:
                    for edge in range(starts[state], starts[state + 1]):
                        separates |= marks[neighbours[edge]] == beyond
                if separates:
                    back -= 1
                    order[back], marks[state] = state, _PLACED
                else:
                    order[front] = state
                    front += 1
            if cut:
                parts[waiting, 0], parts[waiting, 1], parts[waiting, 2] = begin, front, cuts - 1
                waiting += 1
