"""The matrix U(s), with its strongly connected components in topological order."""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import kernel
from sojourn.statespace.arcs import Arrays


class OrderedMatrix(NamedTuple):
    """The arcs into a run of states, renumbered so that each component is a run of rows.

    Columns are the rows, then the ghosts. All fields are flat arrays, so ranks can share them.
    """

    row_of: np.ndarray
    """By state."""
    ghosts: np.ndarray
    """The global index of each ghost."""
    bounds: np.ndarray
    """Component c has the rows `bounds[c]:bounds[c + 1]`."""
    starts: np.ndarray
    """Row j's arcs from outside its component begin at `starts[2 j]`. Those from inside begin at
    `starts[2 j + 1]`, self-loops first."""
    sources: np.ndarray
    codes: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray
    """By code, as the weights are; see `Labels`."""
    exits: np.ndarray
    """Each row's total rate in a CTMC. Empty for a semi-Markov chain."""
    leaks: np.ndarray
    """Each row's weight of arriving or getting lost."""
    start_rows: np.ndarray
    """In rising order."""
    start_weights: np.ndarray
    start_kinds: np.ndarray
    final_rows: np.ndarray
    final_weights: np.ndarray
    final_kinds: np.ndarray
    loss_rows: np.ndarray
    loss_weights: np.ndarray


def ordered_arcs(
    first: int, counts: np.ndarray, sources: np.ndarray, codes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the fields of an `OrderedMatrix` up to its `weights`.

    The states from `first` on have so many `counts` of arcs into them, from global `sources`.
    """
    rows = len(counts)
    foreign = np.flatnonzero((sources < first) | (sources >= first + rows))
    ghosts, which = np.unique(sources[foreign], return_inverse=True)
    local = np.subtract(sources, first, dtype=np.uint32, casting="unsafe")
    local[foreign] = rows + which
    starts = offsets_of(counts)
    component = components(starts, local)
    bounds = offsets_of(np.bincount(component))
    arcs = starts, local, codes, weights
    row_of = _rows(arcs, component, bounds)
    state_of = by_row(row_of, np.arange(rows, dtype=np.uint32))
    columns = np.append(row_of, np.arange(rows, rows + len(ghosts), dtype=np.uint32))
    reordered = _reorder(arcs, bounds, state_of, columns)
    return row_of, ghosts.astype(np.int64), bounds, *reordered, weights


def by_row(row_of: np.ndarray, by_state: np.ndarray) -> np.ndarray:
    """Put an array with an entry for each state into the order of the rows."""
    moved = np.empty_like(by_state)
    moved[row_of] = by_state
    return moved


def inner_arcs(matrix: OrderedMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the arcs within components, and how many of them each row has."""
    counts = np.diff(matrix.starts)
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts), counts[1::2]


@kernel
def components(starts: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Number the strongly connected components so that no arc leads to a lower number.

    State j's arcs come from `sources[starts[j]:starts[j + 1]]`, and ghosts are ignored. This is
    Tarjan's search, against the arcs. SciPy's `connected_components` promises no order of its
    labels, and needs a square matrix with values and 32-bit offsets.
    """
    rows = len(starts) - 1
    done = np.uint32(0xFFFFFFFF)
    lowest, component = np.zeros(rows, np.uint32), np.empty(rows, np.int32)
    waiting, path = np.empty(rows, np.uint32), np.empty(rows, np.uint32)
    cursors, places = np.empty(rows, np.int64), np.empty(rows, np.uint32)
    count = 0
    for root in range(rows):
        if lowest[root]:
            continue
        # A state's number is its place among the waiting, counted from 1.
        path[0], cursors[0], places[0], waiting[0], lowest[root] = root, starts[root], 1, root, 1
        depth, height = 0, 1
        while depth >= 0:
            state, arc = path[depth], cursors[depth]
            low, end = lowest[state], starts[state + 1]
            while arc < end and (sources[arc] >= rows or lowest[sources[arc]]):
                if sources[arc] < rows:
                    low = min(low, lowest[sources[arc]])
                arc += 1
            lowest[state], cursors[depth] = low, arc
            if arc < end:
                depth, new = depth + 1, sources[arc]
                waiting[height], path[depth], cursors[depth] = new, new, starts[new]
                height += 1
                places[depth] = lowest[new] = height
                continue
            if low == places[depth]:
                while height >= low:
                    height -= 1
                    component[waiting[height]], lowest[waiting[height]] = count, done
                count += 1
            depth -= 1
    return component


@kernel
def _rows(arcs: Arrays, component: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return each state's row: component c gets the rows `bounds[c]:bounds[c + 1]`.

    The states' order in a component is kept if the sum of weight * sign(end - source) over its arcs
    is at least 0, and else reversed, so that a sweep follows most of the flow.
    """
    starts, sources, codes, weights = arcs
    rows, drift = len(component), np.zeros(len(bounds) - 1)
    for state in range(rows):
        own, total = component[state], 0.0
        for arc in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            source = sources[arc]
            if source < rows and component[source] == own:
                total += weights[codes[arc]] * np.sign(state - np.int64(source))
        drift[own] += total
    row_of, placed = np.empty(rows, np.uint32), np.zeros(len(drift), np.int64)
    for state in range(rows):
        own = component[state]
        forward, backward = bounds[own] + placed[own], bounds[own + 1] - 1 - placed[own]
        row_of[state] = forward if drift[own] >= 0 else backward
        placed[own] += 1
    return row_of


@kernel
def _reorder(arcs: Arrays, bounds: np.ndarray, state_of: np.ndarray, columns: np.ndarray) -> Arrays:
    """Return the `starts`, `sources` and `codes` of an `OrderedMatrix`, from arcs by state.

    Row r is the state `state_of[r]`, and the old source i becomes `columns[i]`.
    """
    old_starts, old_sources, old_codes, _ = arcs
    starts = np.zeros(2 * len(state_of) + 1, np.int64)
    sources, codes = np.empty_like(old_sources), np.empty_like(old_codes)
    for own in range(len(bounds) - 1):
        for row in range(bounds[own], bounds[own + 1]):
            first, last = old_starts[state_of[row]], old_starts[state_of[row] + 1]
            front = starts[2 * row]
            back = starts[2 * row + 2] = front + last - first
            for arc in range(first, last):
                source = columns[old_sources[arc]]
                if not bounds[own] <= source < bounds[own + 1]:
                    sources[front], codes[front] = source, old_codes[arc]
                    front += 1
                elif source != row:
                    back -= 1
                    sources[back], codes[back] = source, old_codes[arc]
            starts[2 * row + 1] = front
            for arc in range(first, last if front < back else first):
                if columns[old_sources[arc]] == row:
                    sources[front], codes[front] = row, old_codes[arc]
                    front += 1
    return starts, sources, codes
