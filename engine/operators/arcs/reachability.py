"""Which states lead where, on a distributed chain. All functions are collective."""

import itertools

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.operators.operator import TRANSIENT
from sojourn.statespace.arcs import Arcs

_SWEEPS = 12
_WORTH_SWEEPING = 50_000


def reaching(arcs: Arcs, goals: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Return the mask of `goals`, and of states in `through` with a path within it to a goal."""
    return _spread(arcs, goals.view(np.int8), through, forward=False) > 0


def reached(arcs: Arcs, origins: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Return the mask of `origins`, and of states in `through` that they lead to within it."""
    halo, found = arcs.halo, arcs.halo.extended(origins)
    # Arcs are stored by their ends, so a search would first have to make a transposed copy.
    for turn in range(2 * _SWEEPS if halo.total > _WORTH_SWEEPING else 0):
        waiting = ~found[: arcs.rows] if through is None else through & ~found[: arcs.rows]
        if not arcs.comm.any(_pull(arcs.starts, arcs.sources, found, waiting, turn % 2 == 1)):
            return found[: arcs.rows]
        halo.forward(found)
    return _spread(arcs, found[: arcs.rows].view(np.int8), through, forward=True) > 0


def closed_classes(arcs: Arcs) -> np.ndarray:
    """Label each recurrent state with the highest global index in its class; others TRANSIENT."""
    index = np.arange(arcs.halo.first, arcs.halo.first + arcs.rows)
    highest = _spread(arcs, index + 1, None, forward=False) - 1
    # A state is recurrent if the highest state it reaches is also the highest for all it reaches.
    ceiling = arcs.halo.total
    lowest_highest = ceiling - _spread(arcs, ceiling - highest, None, forward=False)
    roots = (highest == index) & (lowest_highest == index)
    return np.where(reached(arcs, roots), highest, TRANSIENT)


def widest_paths(arcs: Arcs, times: np.ndarray, widths: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return `widths`, raised to those of the widest paths of flow to the masked `ends`."""
    halo, down = arcs.halo, True
    times, widths, pending = map(halo.extended, (times, widths, ends))
    while arcs.comm.any(pending[: arcs.rows].any()):
        _widen(arcs.starts, arcs.sources, arcs.codes, arcs.rates, times, widths, pending, down)
        before, down = widths[halo.shared], not down
        halo.reverse(widths, np.maximum)
        pending[halo.shared[widths[halo.shared] > before]] = True
    return widths[: arcs.rows]


def _spread(
    arcs: Arcs, labels: np.ndarray, through: np.ndarray | None, forward: bool
) -> np.ndarray:
    """Raise each state to the largest positive label that paths bring to it.

    With `through`, labels are 0 or 1, and states outside it keep theirs.
    """
    halo, owned = arcs.halo, arcs.rows
    labels = halo.extended(labels)
    if through is not None:
        barred, original = np.flatnonzero(~halo.extended(through)), labels.copy()
    if forward:
        starts, neighbours = _transpose(arcs.starts, arcs.sources, halo.extent)
    else:
        starts, neighbours = arcs.starts, arcs.sources
    rows = len(starts) - 1
    pending = labels > 0
    pending[rows:] = False
    if through is not None:
        labels[barred] = 1  # until the end, so that nothing raises them
    border = np.arange(owned, halo.extent) if forward else halo.shared
    stack, sweeps = np.empty(rows + 1, np.int32), _SWEEPS if rows > _WORTH_SWEEPING else 0
    for turn in itertools.count():
        if turn < sweeps:  # they read memory in order, and usually leave little for the search
            _sweep(starts, neighbours, labels, pending, turn % 2 == 0)
        else:
            if turn == sweeps:
                seeds = np.flatnonzero(pending[:rows])
            _search(starts, neighbours, labels, seeds[np.argsort(labels[seeds])[::-1]], stack)
        before = labels[border]
        if forward:
            halo.forward(labels)
        else:
            halo.reverse(labels, np.maximum)
        seeds = border[labels[border] > before]
        pending[seeds] = True
        if not arcs.comm.any(pending[:rows].any() if turn < sweeps else len(seeds)):
            break
    if through is not None:
        labels[barred] = original[barred]
    return labels[:owned]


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
def _sweep(
    starts: np.ndarray, neighbours: np.ndarray, labels: np.ndarray, pending: np.ndarray, down: bool
) -> None:
    """Pass the label of each `pending` row to its neighbours with lower ones, in turn."""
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
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    rates: np.ndarray,
    times: np.ndarray,
    widths: np.ndarray,
    pending: np.ndarray,
    down: bool,
) -> None:
    """Set width[i] = min(flow from i to j, width[j]) for pending j, where that doubles it."""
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
def _search(
    starts: np.ndarray,
    neighbours: np.ndarray,
    labels: np.ndarray,
    seeds: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Depth first from seeds in falling order of label, so that no state is raised twice."""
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


@kernel
def _transpose(
    starts: np.ndarray, sources: np.ndarray, extent: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same arcs in compressed rows by source, by a counting sort."""
    cursors = np.zeros(extent + 2, np.int64)
    for source in sources:
        cursors[source + 2] += 1
    for column in range(extent):
        cursors[column + 2] += cursors[column + 1]
    ends = np.empty(len(sources), np.int32)
    for row in range(len(starts) - 1):
        for arc in range(starts[row], starts[row + 1]):
            ends[cursors[sources[arc] + 1]] = row
            cursors[sources[arc] + 1] += 1
    return cursors[:-1], ends
