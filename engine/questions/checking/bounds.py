"""Numbers and truth values that are known to lie between two bounds, and operations on them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.expressions import Expr, Kind, node, variable

LEAST, BELOW_ONE = math.ulp(0.0), math.nextafter(1.0, 0.0)


class Bounds(NamedTuple):
    """A value between two bounds, or one for each owned state. A truth may so be undecided."""

    value: Any
    low: Any
    high: Any

    @classmethod
    def exact(cls, value: Any) -> Bounds:
        return cls(value, value, value)

    @classmethod
    def around(cls, value: Any, error: Any, most: float = math.inf) -> Bounds:
        """Bound a number from 0 to `most` that has this error. Rounding never hides an error."""
        error = np.where(error > 0, np.maximum(error, np.spacing(np.minimum(value, 1e308))), 0.0)
        return cls(*(np.clip(each, 0.0, most) for each in (value, value - error, value + error)))

    def minus(self, other: Bounds) -> Bounds:
        with np.errstate(invalid="ignore"):
            return Bounds(self.value - other.value, self.low - other.high, self.high - other.low)

    def joined(self, other: Bounds) -> Bounds:
        """Return what holds if either does."""
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Bounds(self.value / 2 + other.value / 2, low, high)

    def where(self, condition: Any, value: float) -> Bounds:
        return Bounds(*(np.where(condition, value, each) for each in self))

    @property
    def error(self) -> float:
        """How far a single number may be off."""
        if self.low == self.high:
            return 0.0
        value = float(self.value)
        return max(value - self.low, self.high - value) if math.isfinite(value) else math.inf


def operated(expr: Expr, operands: Sequence[Bounds]) -> Bounds:
    """Apply a node's operation. Most are monotone in each operand, so the corners bound them."""
    names = [str(number) for number in range(len(operands))]
    args = tuple(variable(name, arg.kind) for name, arg in zip(names, expr.args, strict=True))
    alone = node(expr.op, expr.kind, args, expr.value)

    def at(values: Sequence[Any]) -> np.ndarray:
        return evaluate(alone, dict(zip(names, map(np.asarray, values), strict=True)))

    value = low = high = at([operand.value for operand in operands])
    ends = [[each.low] if each.low is each.high else [each.low, each.high] for each in operands]
    if all(len(pair) == 1 for pair in ends):
        return Bounds.exact(value)
    for corner in map(at, itertools.product(*ends)):
        low, high = np.minimum(low, corner), np.maximum(high, corner)
    first, last = operands[0], operands[-1]
    if expr.op in ("eq", "ne"):
        may_meet = (first.low <= last.high) & (last.low <= first.high)
        low, high = (low, high | may_meet) if expr.op == "eq" else (low & ~may_meet, high)
    elif expr.op in ("abs", "pow"):
        at_zero = (
            at([0 * first.value, *(each.value for each in operands[1:])])
            if np.any(_spans_zero(first))
            else low
        )
        low, high = (
            np.where(_spans_zero(first), pick(end, at_zero), end)
            for pick, end in ((np.minimum, low), (np.maximum, high))
        )
    elif expr.op in ("div", "ieee_div") and expr.kind == Kind.REAL:
        low, high = (
            np.where(_spans_zero(last), -np.inf, low),
            np.where(_spans_zero(last), np.inf, high),
        )
    return Bounds(value, low, high)


def _spans_zero(bounds: Bounds) -> Any:
    return (bounds.low < bounds.high) & (bounds.low <= 0) & (bounds.high >= 0)
