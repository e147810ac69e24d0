"""Activities that differ only in their constants and variables, as one template and a table.

LLVM takes about a millisecond for each command. A generated model may have thousands, but of few
shapes, and a loop over a table is compiled once for each shape.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sojourn.statespace.expressions import Expr, Kind, node, variable
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Activity, Command, commands_of

WORD, SHIFT, ONES, LOW, SPAN = range(5)
"""The cells that locate a variable: its value is LOW + (key[WORD] >> SHIFT & ONES)."""

_FEWEST_ROWS = 3
_LARGEST_SHAPE = 400
"""An expression of more nodes is alike only to itself. This also bounds the recursion."""
_SHARED_SIZE, _SHARED_USES = 32, 8
"""An expression of this many nodes and uses is a formula of the model: alike only to itself."""


class _Shape(NamedTuple):
    """Expressions have one `number` if they differ only in their `leaves`."""

    number: int
    leaves: tuple[Expr, ...]
    size: int
    expr: Expr
    parts: tuple[_Shape, ...]

    def filled(self, leaves: Iterator[Expr]) -> Expr:
        """Return the expression with other leaves."""
        if not self.parts:
            return next(leaves) if self.leaves else self.expr
        args = tuple(map(_Shape.filled, self.parts, itertools.repeat(leaves)))
        return node(self.expr.op, self.expr.kind, args, self.expr.value)


class Table:
    """Where its rows differ, the `template` has "cell" and "field" nodes: a constant, a variable.

    The value of such a node is its position in a row. An update of a field is named by that.
    """

    def __init__(
        self,
        rows: Sequence[Activity],
        shapes: Sequence[Sequence[_Shape]],
        layout: Layout,
        numbers: Mapping[Command, int],
    ) -> None:
        self.rows, self._layout = len(rows), layout
        self._cells: list[Any] = []
        self._columns: dict[Expr, tuple[Expr, ...]] = {}
        by_row = ([leaf for shape in row for leaf in shape.leaves] for row in shapes)
        columns = list(zip(*by_row, strict=True))
        stand_ins = {column: self._stand_in(column) for column in dict.fromkeys(columns)}
        leaves = (stand_ins[column] for column in columns)
        self.template = _made_of(rows[0], (shape.filled(leaves) for shape in shapes[0]))
        self.numbers: dict[Command, int] = {}
        """For each command of the template, the position of its number in a row."""
        alike = zip(*map(commands_of, rows), strict=True)
        for command, originals in zip(commands_of(self.template), alike, strict=True):
            self.numbers[command] = len(self._cells)
            self._cells.append([numbers[original] for original in originals])
        self.cells = np.ascontiguousarray(np.array(self._cells, np.int64).T)

    def column(self, leaf: Expr) -> Sequence[Expr]:
        """Return what a leaf of the template is in each row."""
        return self._columns.get(leaf, (leaf,) * self.rows)

    def _stand_in(self, column: tuple[Expr, ...]) -> Expr:
        first = column[0]
        if column.count(first) == len(column):
            return first
        leaf = node("cell" if first.is_constant else "field", first.kind, value=len(self._cells))
        self._columns[leaf] = column
        if first.is_constant:
            kind = np.float64 if first.kind == Kind.REAL else np.int64
            self._cells.append(np.array([expr.value for expr in column], kind).view(np.int64))
        else:
            fields = (self._layout.fields[expr.value] for expr in column)
            places = ((f.word, f.shift, (1 << f.bits) - 1, f.low, f.high - f.low) for f in fields)
            self._cells += zip(*places, strict=True)
        return leaf


def tabulate(
    activities: Sequence[Activity], layout: Layout, numbers: Mapping[Command, int]
) -> tuple[list[Table], list[Activity]]:
    """Return tables, and the activities that are in none."""
    shapes, alike = _Shapes(layout), defaultdict(list)
    for activity in activities:
        own: list[_Shape] = []
        alike[shapes.of_activity(activity, own)].append((activity, own))
    tables: list[Table] = []
    others: list[Activity] = []
    for members in alike.values():
        rows, by_row = zip(*members, strict=True)
        if len(rows) >= _FEWEST_ROWS and by_row[0]:
            tables.append(Table(rows, by_row, layout, numbers))
        else:
            others += rows
    return tables, others


def _made_of(activity: Activity, parts: Iterator[Expr]) -> Activity:
    """Replace the expressions, in the order in which `_Shapes.of_activity` lists them."""
    if not isinstance(activity, Command):
        return replace(activity, parts=tuple(_made_of(part, parts) for part in activity.parts))
    guard, rate = next(parts), next(parts)
    updates = tuple((str(next(parts).value), next(parts)) for _ in dict(activity.updates))
    return replace(activity, guard=guard, rate=rate, updates=updates)


class _Shapes:
    def __init__(self, layout: Layout) -> None:
        self._variables = {name: variable(name, v.kind) for name, v in layout.variables.items()}
        self._numbers: dict[Any, int] = {}
        self._known: dict[Expr, _Shape] = {}
        self._uses: Counter[Expr] = Counter()

    def of_activity(self, activity: Activity, shapes: list[_Shape]) -> Any:
        """Return what like activities have in common, and append its expressions' shapes."""
        if not isinstance(activity, Command):
            return type(activity), *[self.of_activity(part, shapes) for part in activity.parts]
        own = [self._of(activity.guard), self._of(activity.rate)]
        for name, value in dict(activity.updates).items():
            own += self._of(self._variables[name]), self._of(value)
        shapes += own
        return tuple([shape.number for shape in own])

    def _of(self, expr: Expr, depth: int = 0) -> _Shape:
        if shape := self._known.get(expr):
            if shape.size < _SHARED_SIZE:
                return shape
            self._uses[expr] += 1
            return shape if self._uses[expr] < _SHARED_USES else self._unique(expr)
        if depth > _LARGEST_SHAPE:
            return self._unique(expr)
        key: tuple[Any, ...] = (expr.op, expr.kind, expr.value if expr.args else None)
        leaves: tuple[Expr, ...] = () if expr.args else (expr,)
        size, parts = 1, []
        for arg in expr.args:
            parts.append(part := self._of(arg, depth + 1))
            key, leaves, size = (*key, part.number), leaves + part.leaves, size + part.size
        if size > _LARGEST_SHAPE:
            return self._unique(expr)
        number = self._numbers.setdefault(key, len(self._numbers))
        shape = self._known[expr] = _Shape(number, leaves, size, expr, tuple(parts))
        return shape

    def _unique(self, expr: Expr) -> _Shape:
        number = self._numbers.setdefault(expr, len(self._numbers))
        shape = self._known[expr] = _Shape(number, (), 1, expr, ())
        return shape
