"""Elimination within each component, for chains whose cycles are too fast to sweep.

As in Grassmann, Taksar and Heyman's method, a pivot is the sum of what leaves a state, and never 1
minus what stays. Here the part that s discounts counts as leaving, so a cycle that is taken 1e12
times costs no digits.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.core.jit import inline, kernel
from sojourn.engine.operators.operator import SparseRows
from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.matrix import OrderedMatrix, inner_arcs
from sojourn.engine.operators.transforms.sweeps import (
    ENTERED,
    FLOW,
    Workspace,
    arc_value,
    enter,
    skip_starts,
)
from sojourn.engine.operators.transforms.system import TransformSystem
from sojourn.statespace.arcs import Arrays


class Plan(NamedTuple):
    """The pattern of the factors, which is the same for every s."""

    order: np.ndarray
    """The rows of each component, in the order of their elimination."""
    columns: np.ndarray
    """Step k has the entries `columns[k]:columns[k + 1]`."""
    later: np.ndarray
    """By entry: the later step that it joins to this one. Rising within a step."""
    slots: np.ndarray
    """By arc: 2 * its entry, plus 1 if it comes from the later of its two rows."""
    outside: np.ndarray
    """By row: the weight that leaves its component."""
    step_of: np.ndarray
    """By row: the step that eliminates it."""


def within_components(system: TransformSystem) -> SparseRows:
    """List the arcs that elimination has to find an order for. The system must be whole."""
    matrix, (inner, counts) = system.matrix, inner_arcs(system.matrix)
    arcs = offsets_of(counts), matrix.sources[inner].astype(np.int32), matrix.codes[inner]
    return SparseRows(*arcs, matrix.weights, matrix.kinds, Halo(Comm(), len(counts)))


class Elimination:
    """Solves a whole system by elimination, in a given pattern of its `within_components`."""

    def __init__(
        self, system: TransformSystem, position: np.ndarray, columns: np.ndarray, later: np.ndarray
    ) -> None:
        """Row r is the step `position[r]`. `columns` and `later` are as in a `Plan`."""
        self.system, self._plan = system, _plan(system.matrix, position, columns, later)
        entries = int(np.diff(self._plan.columns[system.matrix.bounds]).max(initial=0))
        self.scratch_rows = 2 * entries, system.largest_component
        """The rows of `lanes` that one component's factors and pivots take."""

    @cached_property
    def _scratch(self) -> list[np.ndarray]:
        return [lanes.new_rows(count) for count in self.scratch_rows]

    def solve(self, complements: np.ndarray) -> None:
        """Find y at the loaded s-points, given 1 - the transform by kind and lane."""
        system, packed = self.system, np.ascontiguousarray(lanes.packed(complements))
        system.work.sums[:] = 0
        _eliminate(system.matrix, system.work, self._plan, (packed, *self._scratch))


def _plan(
    matrix: OrderedMatrix, position: np.ndarray, old_columns: np.ndarray, old_later: np.ndarray
) -> Plan:
    """Sort the steps of a pattern by component, and find each arc's place in the factors."""
    rows, (inner, counts) = len(matrix.row_of), inner_arcs(matrix)
    outside = matrix.leaks + np.bincount(
        matrix.sources[~inner], matrix.weights[matrix.codes[~inner]], rows
    )
    component = np.repeat(np.arange(len(matrix.bounds) - 1), np.diff(matrix.bounds))
    order = np.lexsort((position, component))
    step_of, positions = np.argsort(order), position[order]
    lengths = np.diff(old_columns)[positions]
    columns = offsets_of(lengths)
    old = np.repeat(old_columns[positions] - columns[:-1], lengths) + np.arange(columns[-1])
    later = np.argsort(positions)[old_later[old]]
    tails, heads = step_of[matrix.sources[inner]], np.repeat(step_of, counts)
    entry = np.searchsorted(
        np.repeat(np.arange(rows), lengths) * rows + later,
        np.minimum(tails, heads) * rows + np.maximum(tails, heads),
    )
    slots = np.zeros(len(inner), np.int64)
    slots[inner] = 2 * entry + (tails > heads)
    outside[(outside == 0) & (counts == 0)] = 1  # a source that leads nowhere
    return Plan(order, columns, later, slots, outside, step_of)


@inline
def _increase(array: np.ndarray, row: int, a: tuple, b: tuple) -> None:
    """Add a * b to array[row]."""
    lanes.store(array, row, lanes.multiply_add(a, b, lanes.load(array, row)))


@inline
def _fill(
    matrix: OrderedMatrix, work: Workspace, plan: Plan, arrays: Arrays, first: int, last: int
) -> None:
    """Set a component's entries, and what each of its steps loses to other components and to s."""
    complements, factors, leaks = arrays
    base, one = 2 * plan.columns[first], lanes.real(1.0)
    for slot in range(2 * plan.columns[last] - base):
        lanes.store(factors, slot, lanes.real(0.0))
    discount = lanes.load(work.s, 0) if len(matrix.exits) else lanes.real(0.0)
    for row in range(first, last):
        leak = lanes.add(discount, lanes.real(plan.outside[row]))
        lanes.store(leaks, plan.step_of[row] - first, leak)
    for row in range(first, last):
        for arc in range(matrix.starts[2 * row + 1], matrix.starts[2 * row + 2]):
            source, code = matrix.sources[arc], matrix.codes[arc]
            lost = lanes.scaled(lanes.load(complements, matrix.kinds[code]), matrix.weights[code])
            _increase(leaks, plan.step_of[source] - first, lost, one)
            if source != row:
                _increase(factors, plan.slots[arc] - base, arc_value(matrix, work.table, arc), one)


@inline
def _factorise(plan: Plan, factors: np.ndarray, leaks: np.ndarray, first: int, last: int) -> None:
    """Turn each step's outward entries into chances, and its leak into 1 / pivot."""
    base = plan.columns[first]
    for step in range(first, last):
        begin, end = plan.columns[step] - base, plan.columns[step + 1] - base
        pivot = leak = lanes.load(leaks, step - first)
        for entry in range(begin, end):
            pivot = lanes.add(pivot, lanes.load(factors, 2 * entry))
        inverse = lanes.scaled_reciprocal(pivot)
        lanes.store(leaks, step - first, inverse)
        for entry in range(begin, end):
            lanes.store(factors, 2 * entry, lanes.multiply(lanes.load(factors, 2 * entry), inverse))
        leak = lanes.multiply(leak, inverse)
        for entry in range(begin, end):
            out, into = lanes.load(factors, 2 * entry), lanes.load(factors, 2 * entry + 1)
            neighbour = plan.later[np.uint64(base + entry)]
            _increase(leaks, neighbour - first, into, leak)
            at = plan.columns[neighbour]
            for other in range(entry + 1, end):
                while plan.later[np.uint64(at)] != plan.later[np.uint64(base + other)]:
                    at += 1
                _increase(factors, 2 * (at - base), into, lanes.load(factors, 2 * other))
                _increase(factors, 2 * (at - base) + 1, out, lanes.load(factors, 2 * other + 1))


@inline
def _substitute(
    work: Workspace, plan: Plan, factors: np.ndarray, inverses: np.ndarray, first: int, last: int
) -> None:
    """Solve for a component's y: pass the inflow down the steps, then substitute back.

    Entry e of step k, counted within the component, has the chance from k to the later step in
    `factors[2 e]`, and the weight back in `factors[2 e + 1]`. `inverses` has 1 / pivot by step.
    """
    base = plan.columns[first]
    for step in range(first, last):
        passing = lanes.load(work.inflow, plan.order[step] - first)
        for entry in range(plan.columns[step], plan.columns[step + 1]):
            row = plan.order[plan.later[entry]]
            _increase(work.inflow, row - first, passing, lanes.load(factors, 2 * (entry - base)))
    for step in range(last - 1, first - 1, -1):
        row = plan.order[step]
        total = lanes.load(work.inflow, row - first)
        for entry in range(plan.columns[step], plan.columns[step + 1]):
            source = lanes.load(work.y, plan.order[plan.later[entry]])
            total = lanes.multiply_add(source, lanes.load(factors, 2 * (entry - base) + 1), total)
        lanes.store(work.y, row, lanes.multiply(total, lanes.load(inverses, step - first)))
        work.nonzero[row] = 1


@kernel
def _eliminate(matrix: OrderedMatrix, work: Workspace, plan: Plan, arrays: Arrays) -> None:
    """Solve y = a + y U(s) by elimination, one component after another.

    The `arrays` are 1 - `work.table`, then scratch space for the factors and for the leaks.
    """
    _, factors, leaks = arrays
    start = 0
    for component in range(len(matrix.bounds) - 1):
        first, last = matrix.bounds[component], matrix.bounds[component + 1]
        start = skip_starts(matrix, start, first)
        matters, entered = enter(matrix, work, first, last, start)
        if matters:
            _fill(matrix, work, plan, arrays, first, last)
            _factorise(plan, factors, leaks, first, last)
            _substitute(work, plan, factors, leaks, first, last)
            lanes.tally(work.sums, FLOW, entered)
            lanes.tally(work.sums, ENTERED, entered)
