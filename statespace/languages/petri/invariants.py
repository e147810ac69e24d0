"""Place invariants: weighted sums of tokens that no transition changes.

They bound the places in them, and each makes one place follow from the others. They are found by
Farkas's algorithm, as in Martinez and Silva, "A Simple and Fast Algorithm to Obtain All
Invariants of a Generalised Petri Net". That can take exponential time, so it has a budget; with
fewer invariants, keys are only longer.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle, islice, product
from typing import NamedTuple

from sojourn.statespace.expressions import Expr, apply, variable
from sojourn.statespace.languages.petri.net import MOST_TOKENS, ONE, ArcKind, NetTransition, total

Invariant = dict[str, int]
"""The positive weights of counters."""
WORK_BUDGET = 1_000_000
"""Entries that may be added or compared: about half a second."""
_MOST_PAIRS = 64
"""Beyond this many sums for one column, each row is used only once."""


class _Sum(NamedTuple):
    """A weighted sum of counters, and how each column of the incidence matrix changes it."""

    weights: Invariant
    changes: dict[int, int]


def place_invariants(
    counters: Sequence[str], transitions: Sequence[NetTransition]
) -> list[Invariant]:
    """Return invariants, those with the fewest places first."""
    table = _Table()
    for counter, changes in _incidence(counters, transitions).items():
        table.add(_Sum({counter: 1}, changes))
    queue = sorted((table.cost(column), column) for column in table.columns)
    while queue and table.work < WORK_BUDGET:
        old_cost, column = heapq.heappop(queue)
        cost = table.cost(column)
        if cost > old_cost:
            heapq.heappush(queue, (cost, column))
        else:
            table.cancel(column)
    return sorted((row.weights for row in table.rows.values() if not row.changes), key=len)


def _incidence(
    counters: Sequence[str], transitions: Sequence[NetTransition]
) -> dict[str, dict[int, int]]:
    """A multiplicity that depends on the marking has a column of its own, and must cancel too."""
    columns: dict[tuple[NetTransition, Expr], int] = {}
    rows: dict[str, Counter[int]] = {counter: Counter() for counter in counters}
    for transition in transitions:
        for arc in (arc for arc in transition.arcs if arc.kind != ArcKind.INHIBITOR):
            size = arc.multiplicity
            unit, units = (ONE, size.value) if size.is_constant else (size, 1)
            column = columns.setdefault((transition, unit), len(columns))
            rows[arc.counter][column] += units if arc.kind == ArcKind.OUTPUT else -units
    return {counter: {c: n for c, n in row.items() if n} for counter, row in rows.items()}


class _Table:
    """The rows of Farkas's algorithm, indexed by the columns that change them."""

    def __init__(self) -> None:
        self.rows: dict[int, _Sum] = {}
        self.columns: dict[int, tuple[set[int], set[int]]] = defaultdict(lambda: (set(), set()))
        """The rows that a column lowers, and those that it raises."""
        self.work = 0

    def add(self, row: _Sum) -> None:
        """Enter a row, and count its length as work."""
        self.work += len(row.weights) + len(row.changes)
        self.rows[self.work] = row  # the work so far serves as a fresh number
        for column, change in row.changes.items():
            self.columns[column][change > 0].add(self.work)

    def cost(self, column: int) -> tuple[int, int]:
        """Return the rows that cancelling a column would add, and the length of those it joins."""
        lowered, raised = self.columns[column]
        self.work += len(lowered) + len(raised)
        growth = len(lowered) * len(raised) - len(lowered) - len(raised)
        return growth, sum(len(self.rows[number].weights) for number in lowered | raised)

    def cancel(self, column: int) -> None:
        """Replace the rows that this column changes by sums of two that it does not."""
        lowered, raised = ([*map(self._pop, sorted(rows))] for rows in self.columns[column])
        may_grow = min(len(lowered), len(raised)) > 1
        pairs: Iterable[tuple[_Sum, _Sum]] = product(lowered, raised)
        if len(lowered) * len(raised) > _MOST_PAIRS:
            each_once = max(len(lowered), len(raised))
            pairs = islice(zip(cycle(lowered), cycle(raised)), each_once)
        for first, second in pairs:
            row = _cancelled(first, second, column)
            self.work += len(row.weights)
            if self.work >= WORK_BUDGET:
                return
            if max(row.weights.values()) <= MOST_TOKENS and (not may_grow or self._is_minimal(row)):
                self.add(row)

    def _pop(self, number: int) -> _Sum:
        row = self.rows.pop(number)
        for column, change in row.changes.items():
            self.columns[column][change > 0].remove(number)
        return row

    def _is_minimal(self, row: _Sum) -> bool:
        self.work += 1 + len(self.rows) // 4
        places = row.weights.keys()
        return not any(other.weights.keys() <= places for other in self.rows.values())


def _cancelled(first: _Sum, second: _Sum, column: int) -> _Sum:
    a, b = second.changes[column], -first.changes[column]

    def mixed(x: dict, y: dict) -> dict:
        return {key: n for key in x | y if (n := a * x.get(key, 0) + b * y.get(key, 0))}

    weights, changes = mixed(first.weights, second.weights), mixed(first.changes, second.changes)
    common = math.gcd(*weights.values())
    return _Sum(*({key: n // common for key, n in part.items()} for part in (weights, changes)))


def token_bounds(invariants: Sequence[Invariant], initial: Mapping[str, int]) -> dict[str, int]:
    """Return the most tokens that the invariants allow each of their counters."""
    bounds: dict[str, int] = {}
    for invariant in invariants:
        tokens = _tokens(invariant, initial)
        for counter, weight in invariant.items():
            if tokens // weight <= bounds.get(counter, MOST_TOKENS):
                bounds[counter] = tokens // weight
    return bounds


def implied_counters(
    invariants: Sequence[Invariant], initial: Mapping[str, int]
) -> dict[Expr, Expr]:
    """Return counters that follow from the rest, each with its expression in those."""
    uses = Counter(counter for invariant in invariants for counter in invariant)
    implied: dict[Expr, Expr] = {}
    needed: set[str] = set()
    for invariant in invariants:
        tokens = _tokens(invariant, initial)
        free = [name for name, weight in invariant.items() if weight == 1 and name not in needed]
        if free and tokens <= MOST_TOKENS:
            chosen = min(free, key=uses.__getitem__)
            others = []
            for name, weight in invariant.items():
                if name != chosen:
                    count = implied.get(variable(name), variable(name))
                    others.append(count if weight == 1 else apply("mul", weight, count))
            implied[variable(chosen)] = apply("sub", tokens, total(others))
            needed.update(invariant)
    return implied


def _tokens(invariant: Invariant, marking: Mapping[str, int]) -> int:
    return sum(weight * marking[counter] for counter, weight in invariant.items())
