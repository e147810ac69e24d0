"""Which states lead where, on a distributed chain. All functions are collective."""

import itertools

import numpy as np

from sojourn.cluster.halo import Halo
from sojourn.core.jit import kernel
from sojourn.engine.operators.arcs.transposition import transposed
from sojourn.engine.operators.operator import TRANSIENT
from sojourn.statespace.arcs import Arcs, Arrays

SWEEPS = 12
"""The most passes over all states, in their order, before a search takes over."""
WORTH_SWEEPING = 50_000
"""Up to so many states, the search comes at once."""


def reaching(arcs: Arcs, goals: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Return the mask of `goals`, and of states in `through` with a path within it to a goal."""
    return _spread(arcs, goals.view(np.int8), through) > 0


def reached(arcs: Arcs, origins: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Return the mask of `origins`, and of states in `through` that they lead to within it."""
    halo, found = arcs.halo, arcs.halo.extended(origins)
    # Arcs are stored by their ends, so a search would first have to make a transposed copy.
    for turn in range(2 * SWEEPS if halo.total > WORTH_SWEEPING else 0):
        waiting = ~found[: arcs.rows] if through is None else through & ~found[: arcs.rows]
        if not arcs.comm.any(_pull(arcs.starts, arcs.sources, found, waiting, turn % 2 == 1)):
            return found[: arcs.rows]
        halo.forward(found)
    return reaching(transposed(arcs), found[: arcs.rows], through)


def closed_classes(arcs: Arcs) -> np.ndarray:
    """Label each recurrent state with the highest global index in its class; others TRANSIENT."""
    index = np.arange(arcs.halo.first, arcs.halo.first + arcs.rows)
    highest = _spread(arcs, index + 1) - 1
    # A state is recurrent if the highest state it reaches is also the highest for all it reaches.
    ceiling = arcs.halo.total
    lowest_highest = ceiling - _spread(arcs, ceiling - highest)
    roots = (highest == index) & (lowest_highest == index)
    return np.where(reached(arcs, roots), highest, TRANSIENT)


def widest_paths(arcs: Arcs, times: np.ndarray, widths: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return `widths`, raised to those of the widest paths of flow to the masked `ends`."""
    halo, down = arcs.halo, True
    times, widths, pending = map(halo.extended, (times, widths, ends))
    while arcs.comm.any(pending[: arcs.rows].any()):
        _widen(arcs.arrays, times, widths, pending, down)
        pending[_raised_by_ghosts(halo, widths)], down = True, not down
    return widths[: arcs.rows]


def _spread(arcs: Arcs, labels: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Raise each state to the largest positive label of the states that it leads to.

    With `through`, labels are 0 or 1, and states outside it keep theirs.
    """
    halo, rows, graph = arcs.halo, arcs.rows, (arcs.starts, arcs.sources)
    labels = halo.extended(labels)
    pending = labels > 0
    if through is not None:
        barred = np.flatnonzero(~halo.extended(through))
        original, labels[barred] = labels[barred], 1  # until the end, so that nothing raises them
    stack, sweeps = np.empty(rows + 1, np.int32), SWEEPS if rows > WORTH_SWEEPING else 0
    for turn in itertools.count():
        if turn < sweeps:  # they read memory in order, and usually leave little for the search
            _sweep(graph, labels, pending, turn % 2 == 0)
        else:
            if turn == sweeps:
                seeds = np.flatnonzero(pending[:rows])
            _search(graph, labels, seeds[np.argsort(labels[seeds])[::-1]], stack)
        seeds = _raised_by_ghosts(halo, labels)
        pending[seeds] = True
        if not arcs.comm.any(pending[:rows].any() if turn < sweeps else len(seeds)):
            break
    if through is not None:
        labels[barred] = original
    return labels[:rows]


def _raised_by_ghosts(halo: Halo, values: np.ndarray) -> np.ndarray:
    """Raise each owned value to the largest of its ghosts, and return the states that rose."""
    before = values[halo.shared]
    halo.reverse(values, np.maximum)
    return halo.shared[values[halo.shared] > before]


@kernel
def _pull(
    starts: np.ndarray, sources: np.ndarray, found: np.ndarray, waiting: np.ndarray, down: bool
) -> bool:
    """Mark in turn each `waiting` row with a source that is `found`. Say if there was any."""
    rows, any_found = len(waiting), False
    for step in range(rows):
        row = np.uint32(rows - 1 - step if down else step)
        if waiting[row]:
            for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                if found[np.uint32(sources[arc])]:
                    found[row] = any_found = True
                    break
    return any_found


@kernel
def _sweep(graph: Arrays, labels: np.ndarray, pending: np.ndarray, down: bool) -> None:
    """Pass the label of each `pending` row to its neighbours with lower ones, in turn."""
    starts, neighbours = graph
    rows = len(starts) - 1
    for step in range(rows):
        row = rows - 1 - step if down else step
        if pending[row]:
            pending[row], label = False, labels[row]
            for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                other = np.uint32(neighbours[arc])
                if labels[other] < label:
                    labels[other], pending[other] = label, True


@kernel
def _widen(
    arcs: Arrays, times: np.ndarray, widths: np.ndarray, pending: np.ndarray, down: bool
) -> None:
    """Set width[i] = min(flow from i to j, width[j]) for pending j, where that doubles it."""
    starts, sources, codes, rates = arcs
    rows = len(starts) - 1
    for step in range(rows):
        row = rows - 1 - step if down else step
        if pending[row]:
            pending[row] = False
            for arc in range(starts[row], starts[row + 1]):
                source = sources[arc]
                width = min(times[source] * rates[codes[arc]], widths[row])
                if width > 2 * widths[source]:
                    widths[source], pending[source] = width, True


@kernel
def _search(graph: Arrays, labels: np.ndarray, seeds: np.ndarray, stack: np.ndarray) -> None:
    """Depth first from seeds in falling order of label, so that no state is raised twice."""
    starts, neighbours = graph
    for seed in seeds:
        stack[0], depth, label = seed, 1, labels[seed]
        while depth:
            depth -= 1
            row = stack[depth]
            for arc in range(starts[row], starts[row + 1]):
                other = neighbours[arc]
                if labels[other] < label:
                    labels[other], stack[depth] = label, other
                    depth += other < len(starts) - 1
