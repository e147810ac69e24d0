"""Bounds on an expression over all states, by interval arithmetic on the declared ranges."""

import math
from collections.abc import Iterable

import numpy as np

from sojourn.statespace.expressions import Expr, Kind, walk
from sojourn.statespace.model import Variable

Interval = tuple[float, float]

_ANY = (-math.inf, math.inf)
_RISING = {
    "convert": np.positive,
    "add": np.add,
    "min": np.minimum,
    "max": np.maximum,
    **{op: getattr(np, op) for op in ("floor", "ceil", "trunc", "exp", "sqrt", "log", "tanh")},
}
"""Operations that rise with each argument."""


def value_range(root: Expr, variables: Iterable[Variable]) -> Interval:
    """Return a lower and an upper bound, which are infinite where none is known."""
    ranges = {v.name: (v.low, v.high) if v.declared else _ANY for v in variables}
    found: dict[Expr, Interval] = {}
    with np.errstate(all="ignore"):
        for expr in walk(root):
            if expr.is_constant:
                low = high = expr.value
            elif expr.kind == Kind.BOOL:
                low, high = 0, 1
            elif expr.op == "variable":
                low, high = ranges[expr.value]
            else:
                low, high = _applied(expr.op, np.array([found[arg] for arg in expr.args]))
            found[expr] = float(np.fmax(low, -math.inf)), float(np.fmin(high, math.inf))  # no NaN
    return found[root]


def _applied(op: str, args: np.ndarray) -> Interval:
    """`args` has a row of two bounds for each argument."""
    first, last = args[0], args[-1]
    if op in _RISING:
        return _hull(_RISING[op](*args))
    if op in ("neg", "sub"):
        return _hull((first if op == "sub" else 0) - last[::-1])
    if op == "abs":
        return max(first[0], -first[1], 0.0), np.abs(first).max()
    if op == "if":
        return _hull(args[1:])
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
