"""The value of a formula, given those of its queries and of its parts that have none."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from sojourn.engine.questions.checking.bounds import Bounds, operated
from sojourn.statespace.expressions import COMPARISONS, Expr, walk
from sojourn.statespace.properties import Accumulated, Instant, Query, Until, plain_parts


class Value(NamedTuple):
    """Bounds on a formula or a query, at the start or in each owned state."""

    bounds: Bounds
    is_estimate: bool = False
    """Whether the bounds rest on an error that is only estimated."""


def evaluated(
    root: Expr,
    of_state: Callable[[Expr], Any],
    of_query: Callable[[Query], Value],
    by_graph: Callable[[Until], Value | None],
) -> Value:
    """Evaluate a formula from its leaves up.

    `by_graph` tells the chances 0 and 1 from the rest, where it can. That spares the solve of a
    query that is only compared with those.
    """
    stateless, found = set(plain_parts(root, nested=False)), dict[Expr, Value]()
    qualitative = {e for e in walk(root, skip=stateless) if is_qualitative(e)}
    waiting = [(root, False)]
    while waiting:
        expr, is_ready = waiting.pop()
        if expr in found:
            continue
        if expr in stateless:
            found[expr] = Value(Bounds.exact(of_state(expr)))
        elif expr.op == "query":
            found[expr] = of_query(expr.value)
        elif expr in qualitative and (chance := by_graph(expr.args[0].value)):
            found[expr] = _applied(expr, [chance, Value(Bounds.exact(expr.args[1].value))])
        elif is_ready:
            found[expr] = _applied(expr, [found[arg] for arg in expr.args])
        else:
            qualitative.discard(expr)
            waiting += [(expr, True), *((arg, False) for arg in expr.args)]
    return found[root]


def _applied(expr: Expr, operands: list[Value]) -> Value:
    bounds, are_estimates = zip(*operands, strict=True)
    return Value(operated(expr, bounds), any(are_estimates))


def is_qualitative(expr: Expr) -> bool:
    """Whether an expression compares the chance of a path with 0 or 1."""
    if expr.op not in COMPARISONS:
        return False
    chance, threshold = expr.args
    return isinstance(chance.value, Until) and threshold.is_constant and threshold.value in (0, 1)


def family_of(query: Query) -> tuple[Query, float]:
    """Return what stands for all queries that differ only in one time, and this one's time.

    A query with no such time is a family of its own, at infinity.
    """
    if isinstance(query, Until) and query.first == query.last > 0:
        return replace(query, first=1.0, last=1.0), query.last
    if isinstance(query, Until) and query.first:
        return query, math.inf
    if isinstance(query, Until | Instant | Accumulated) and query.last < math.inf:
        return replace(query, last=1.0), query.last
    return query, math.inf
