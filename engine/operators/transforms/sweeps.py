"""Gauss-Seidel sweeps for y = a + y U(s), one component after another, on 8 s-points at once.

No row of |U(s)| adds up to more than 1, so no state passes on to the target more than flows into
it. The error of L(s) is therefore at most the 1-norm of the residual. After a sweep that is at most
the 1-norm of its changes, and for a component that is skipped it is that of the inflow.

In a CTMC, U holds the rates and y_j is divided by s + q_j, so a change counts q_j times.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.core import simd
from sojourn.core.jit import inline, kernel
from sojourn.core.precision import ROUNDING
from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.matrix import OrderedMatrix

RESIDUAL, FLOW, ENTERED = range(3)
"""The rows of `Workspace.sums`: the bound on the error, all flow, and the flow into components."""
FLOOR = 4 * ROUNDING
"""The share of the flow by which rounding keeps a sweep changing."""
SETTLED = 1e-15
"""The share of its own value by which a row that has settled may still change."""


class Workspace(NamedTuple):
    """One rank's own arrays, with 8 complex numbers to a row unless it says otherwise."""

    y: np.ndarray
    nonzero: np.ndarray
    """A byte for each row of y, which is 0 only if that row is."""
    inflow: np.ndarray
    """Into the component in hand."""
    table: np.ndarray
    """The transform of each kind of arc."""
    s: np.ndarray
    allowed: np.ndarray
    """8 real numbers: the error that a component may leave for each of its rows."""
    sums: np.ndarray
    """3 rows of 8 real numbers."""


@inline
def arc_value(matrix: OrderedMatrix, table: np.ndarray, arc: Any) -> Any:
    """Return an arc's entry of U(s): its weight times the transform of its kind."""
    code = matrix.codes[arc]
    return lanes.scaled(lanes.load(table, matrix.kinds[code]), matrix.weights[code])


@inline
def _add_inflow(matrix: OrderedMatrix, work: Workspace, first: Any, last: Any, total: Any) -> Any:
    """Return `total` plus the sum of y[source] U(s)[arc] over the arcs `first:last`."""
    for arc in range(np.uint64(first), np.uint64(last)):
        source = lanes.load(work.y, matrix.sources[arc])
        total = lanes.multiply_add(arc_value(matrix, work.table, arc), source, total)
    return total


@inline
def _may_receive(matrix: OrderedMatrix, work: Workspace, first: int, last: int) -> bool:
    """Whether an arc from outside enters the rows `first:last` from a row whose y is not 0."""
    for row in range(np.uint64(2 * first), np.uint64(2 * last), np.uint64(2)):
        begin, end = matrix.starts[row], matrix.starts[row + np.uint64(1)]
        for arc in range(np.uint64(begin), np.uint64(end)):
            if work.nonzero[matrix.sources[arc]]:
                return True
    return False


@inline
def _take_inflow(matrix: OrderedMatrix, work: Workspace, first: int, last: int, start: int) -> Any:
    """Fill `work.inflow` and return its 1-norm. The start's entries count from `start` on."""
    norm = simd.splat(0.0)
    for row in range(first, last):
        total = lanes.real(0.0)
        while start < len(matrix.start_rows) and matrix.start_rows[start] == row:
            delay = lanes.load(work.table, matrix.start_kinds[start])
            total = lanes.add(total, lanes.scaled(delay, matrix.start_weights[start]))
            start += 1
        total = _add_inflow(matrix, work, matrix.starts[2 * row], matrix.starts[2 * row + 1], total)
        lanes.store(work.inflow, row - first, total)
        norm = simd.add(norm, lanes.size(total))
    return norm


@inline
def skip_starts(matrix: OrderedMatrix, start: int, row: int) -> int:
    """Return the first entry of `start_rows`, from `start` on, that is at least `row`."""
    while start < len(matrix.start_rows) and matrix.start_rows[start] < row:
        start += 1
    return start


@inline
def _clear(work: Workspace, first: int, last: int, nonzero: int) -> None:
    """Set y to 0 in the rows `first:last`, and mark whether they are about to change."""
    for row in range(first, last):
        lanes.store(work.y, row, lanes.real(0.0))
        work.nonzero[row] = nonzero


@inline
def enter(
    matrix: OrderedMatrix, work: Workspace, first: int, last: int, start: int
) -> tuple[bool, Any]:
    """Take a component's inflow, and return whether it matters and its norm. If not, zero y."""
    norm = simd.splat(0.0)
    if skip_starts(matrix, start, last) > start or _may_receive(matrix, work, first, last):
        norm = _take_inflow(matrix, work, first, last, start)
    allowed = simd.multiply(simd.load(work.allowed, 0), simd.splat(float(last - first)))
    if not lanes.all_below(norm, allowed):
        return True, norm
    lanes.tally(work.sums, RESIDUAL, norm)
    if work.nonzero[first]:
        _clear(work, first, last, 0)
    return False, norm


@inline
def _relax(matrix: OrderedMatrix, work: Workspace, row: int, first: int) -> tuple[Any, Any]:
    """Set y_j = (inflow_j + sum over i != j of y_i U_ij) / d_j, for the row j.

    The divisor d_j is s + q_j in a CTMC, and else 1 - U_jj. `first` is the component's first row.
    Return the size of the change and that of the value, both as flows.
    """
    arc, end = matrix.starts[np.uint64(2 * row + 1)], matrix.starts[np.uint64(2 * row + 2)]
    value, rate = lanes.load(work.inflow, row - first), 1.0
    if len(matrix.exits):
        rate = matrix.exits[np.uint64(row)]
        pivot = lanes.add(lanes.load(work.s, 0), lanes.real(rate))
        if 1e-100 < rate < 1e100 and abs(work.s[0, 0]) < 1e60:
            inverse = lanes.reciprocal(pivot)
        else:
            inverse = lanes.scaled_reciprocal(pivot)
        value = lanes.multiply(_add_inflow(matrix, work, arc, end, value), inverse)
    elif arc < end and matrix.sources[np.uint64(arc)] == row:
        pivot = lanes.real(1.0)
        while arc < end and matrix.sources[arc] == row:
            pivot = lanes.subtract(pivot, arc_value(matrix, work.table, arc))
            arc += 1
        value = lanes.multiply(_add_inflow(matrix, work, arc, end, value), lanes.reciprocal(pivot))
    else:
        value = _add_inflow(matrix, work, arc, end, value)
    change = lanes.size(lanes.subtract(value, lanes.load(work.y, row)))
    lanes.store(work.y, row, value)
    factor = simd.splat(rate)
    return simd.multiply(change, factor), simd.multiply(lanes.size(value), factor)


@kernel
def gauss_seidel(
    matrix: OrderedMatrix, work: Workspace, component: int, cold: bool, sweeps: int, budget: int
) -> tuple[int, int, bool]:
    """Sweep each component from this one on until it converges, but at most `sweeps` times.

    Stop once about `budget` arcs have been visited. Return the next component, the arcs visited,
    and whether that component has been begun: then resume it with `cold` false.
    """
    visited, begun = 0, component
    start = np.searchsorted(matrix.start_rows, matrix.bounds[component])
    while component < len(matrix.bounds) - 1 and visited < budget:
        first, last = matrix.bounds[component], matrix.bounds[component + 1]
        start = skip_starts(matrix, start, first)
        cost = last - first + matrix.starts[2 * last] - matrix.starts[2 * first]
        matters, entered = enter(matrix, work, first, last, start)
        visited += cost if matters else cost // 8 + 1
        if matters:
            if cold or not work.nonzero[first]:
                _clear(work, first, last, 1)
            allowed = simd.multiply(simd.load(work.allowed, 0), simd.splat(float(last - first)))
            for sweep in range(1, sweeps + 1):
                change = flow = simd.splat(0.0)
                for row in range(first, last):
                    moved, held = _relax(matrix, work, row, first)
                    change, flow = simd.add(change, moved), simd.add(flow, held)
                if last - first == 1:
                    change = simd.splat(0.0)
                    break
                visited += cost
                if lanes.all_below(change, simd.multiply_add(flow, simd.splat(FLOOR), allowed)):
                    break
                if visited > budget and 4 <= sweep < sweeps and component == begun:
                    return component, visited, True
                if visited > 2 * budget and sweep < sweeps and component > begun:
                    return component, visited, True
            lanes.tally(work.sums, RESIDUAL, change)
            lanes.tally(work.sums, FLOW, flow)
            lanes.tally(work.sums, ENTERED, entered)
        component += 1
    return component, visited, False


@kernel
def settle(
    matrix: OrderedMatrix, work: Workspace, cold: bool, sweeps: int, settled: np.ndarray
) -> tuple[int, int]:
    """Sweep each component until all its rows have settled, but at most `sweeps` times.

    Zero `settled` in the lanes where one has not; NaN counts as settled. Return the most sweeps
    that a component took, and the arcs visited.
    """
    start, most, visited, one = 0, 1, 0, simd.splat(1.0)
    for component in range(len(matrix.bounds) - 1):
        first, last = matrix.bounds[component], matrix.bounds[component + 1]
        start = skip_starts(matrix, start, first)
        if not enter(matrix, work, first, last, start)[0]:
            continue
        if cold or not work.nonzero[first]:
            _clear(work, first, last, 1)
        still = one
        for sweep in range(1, sweeps + 1):
            still, most = one, max(most, sweep)
            for row in range(first, last):
                moved, held = _relax(matrix, work, row, first)
                allowed = simd.multiply_add(held, simd.splat(SETTLED), simd.splat(1e-307))
                still = simd.multiply(still, simd.zero_below(one, simd.divide(moved, allowed)))
            visited += last - first + matrix.starts[2 * last] - matrix.starts[2 * first]
            if last - first == 1:
                still = one
            if simd.total(still) == simd.LANES:
                break
        simd.store(settled, 0, simd.multiply(simd.load(settled, 0), still))
    return most, visited


@kernel
def sweep_both_ways(matrix: OrderedMatrix, work: Workspace, with_start: bool) -> None:
    """Sweep each component forwards and back, skipping none: an affine map of y."""
    start = 0 if with_start else len(matrix.start_rows)
    for component in range(len(matrix.bounds) - 1):
        first, last = matrix.bounds[component], matrix.bounds[component + 1]
        start = skip_starts(matrix, start, first)
        _take_inflow(matrix, work, first, last, start)
        for step in range(2 * (last - first) - 1):
            _relax(matrix, work, last - 1 - abs(last - 1 - first - step), first)


@kernel
def arrivals(matrix: OrderedMatrix, work: Workspace) -> np.ndarray:
    """Return this rank's share of L(s), the sum of y[source] U(s)[arc] over the final arcs."""
    total, result = lanes.real(0.0), np.empty(lanes.WIDTH)
    for at in range(len(matrix.final_rows)):
        delay = lanes.load(work.table, matrix.final_kinds[at])
        last = lanes.scaled(delay, matrix.final_weights[at])
        total = lanes.multiply_add(last, lanes.load(work.y, matrix.final_rows[at]), total)
    lanes.store(result, 0, total)
    return result


@kernel
def on_arcs(matrix: OrderedMatrix, work: Workspace) -> np.ndarray:
    """Return the sum of y[source] U(s)[arc] over this rank's arcs between states."""
    result = np.empty(lanes.WIDTH)
    lanes.store(result, 0, _add_inflow(matrix, work, 0, len(matrix.sources), lanes.real(0.0)))
    return result
