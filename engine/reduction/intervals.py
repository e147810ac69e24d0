"""Bounds on an expression over a box of states, by interval arithmetic."""

import math
from collections.abc import Iterable

import numpy as np

from sojourn.statespace.expressions import COMPARISONS, Expr, Kind, walk
from sojourn.statespace.model import Variable

Interval = tuple[float, float]
Ranges = dict[str, Interval]
"""A box of states: the range of each variable."""

_ANY = (-math.inf, math.inf)
_RISING = {
    "convert": np.positive,
    "add": np.add,
    "min": np.minimum,
    "max": np.maximum,
    **{op: getattr(np, op) for op in ("floor", "ceil", "trunc", "exp", "sqrt", "log", "tanh")},
}
"""Operations that rise with each argument."""


def declared_ranges(variables: Iterable[Variable]) -> Ranges:
    """Return the range of each variable; any number, if it has only that of its type."""
    return {v.name: (v.low, v.high) if v.declared else _ANY for v in variables}


def value_range(root: Expr, variables: Iterable[Variable]) -> Interval:
    """Return a lower and an upper bound, which are infinite where none is known."""
    return ranges_within(root, declared_ranges(variables))[root]


def ranges_within(root: Expr, box: Ranges) -> dict[Expr, Interval]:
    """Bound an expression and all its parts over a box of states. True is 1, and false 0."""
    found: dict[Expr, Interval] = {}
    with np.errstate(all="ignore"):
        for expr in walk(root):
            if expr.is_constant:
                low = high = expr.value
            elif expr.op == "variable":
                low, high = box[expr.value]
            else:
                operation = _decided if expr.kind == Kind.BOOL else _applied
                low, high = operation(expr.op, np.array([found[arg] for arg in expr.args]))
            found[expr] = float(np.fmax(low, -math.inf)), float(np.fmin(high, math.inf))  # no NaN
    return found


def _decided(op: str, args: np.ndarray) -> Interval:
    """Bound a truth value: by whether it must hold, and by whether it may."""
    first, last = args[0], args[-1]
    if op in ("and", "or"):
        return tuple(args.min(axis=0) if op == "and" else args.max(axis=0))
    if op == "not":
        return tuple(1 - first[::-1])
    if op in ("eq", "ne"):
        must, may = args.min() == args.max(), args[:, 0].max() <= args[:, 1].min()
        return (must, may) if op == "eq" else (not may, not must)
    if op in COMPARISONS:
        return _hull(COMPARISONS[op](first, last[::-1]))
    return 0, 1


def _applied(op: str, args: np.ndarray) -> Interval:
    """Bound a number, given a row of two bounds for each argument of its operation."""
    first, last = args[0], args[-1]
    if op in _RISING:
        return _hull(_RISING[op](*args))
    if op in ("neg", "sub"):
        return _hull((first if op == "sub" else 0) - last[::-1])
    if op == "abs":
        return max(first[0], -first[1], 0.0), np.abs(first).max()
    if op == "if":
        return _hull(args[[2 - int(end) for end in first]])
    if op == "mul":
        return _hull(np.where(np.outer(first != 0, last != 0), np.outer(first, last), 0.0))
    if op in ("div", "ieee_div") and (last[0] > 0 or last[1] < 0):
        return _hull(np.divide.outer(first, last))
    if op == "pow" and first[0] >= 0:
        return _hull(np.power.outer(first, last))
    if op == "mod":
        return 0.0, last[1] - 1
    return (-1.0, 1.0) if op in ("sin", "cos") else _ANY


def _hull(values: np.ndarray) -> Interval:
    return values.min(), values.max()
