"""Properties of a CTMC, whatever language they came from.

A property is an expression of the state in which some leaves are queries. A threshold is then an
ordinary comparison with such a leaf, and the queries' own operands may hold further ones.
"""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter

from sojourn.statespace.expressions import TRUE, Expr, Kind, apply, node, walk


@dataclass(frozen=True)
class Until:
    """The chance that `goal` holds at some time from `first` to `last`, and `holds` before it."""

    holds: Expr
    goal: Expr
    first: float = 0.0
    last: float = math.inf
    is_negated: bool = False
    """Whether it is the chance that this does not happen."""


@dataclass(frozen=True)
class Next:
    """The chance that the first transition comes from `first` to `last`, and leads to `goal`."""

    goal: Expr
    first: float = 0.0
    last: float = math.inf
    is_negated: bool = False


@dataclass(frozen=True)
class Instant:
    """The mean of `value` at the time `last`."""

    value: Expr
    last: float


@dataclass(frozen=True)
class Accumulated:
    """The mean of the integral of `value` up to the time `last`, which may be infinite."""

    value: Expr
    last: float


@dataclass(frozen=True)
class Earned:
    """The mean of the integral of `value` until `goal` holds; infinite unless it surely will."""

    value: Expr
    goal: Expr


@dataclass(frozen=True)
class Average:
    """The long-run mean of `value`, which may be a condition."""

    value: Expr


FILTERS = ("min", "max", "range", "sum", "avg", "count", "forall", "exists", "first", "state")


@dataclass(frozen=True)
class Filter:
    """One of `FILTERS`, of `value` over the reachable `states`. A range cannot be nested."""

    operation: str
    value: Expr
    states: Expr = TRUE


Query = Until | Next | Instant | Accumulated | Earned | Average | Filter


@dataclass(frozen=True)
class Property:
    """Its `formula` is asked of the initial states. Without one, `refusal` says why."""

    name: str | None
    text: str
    formula: Expr | None
    refusal: str = ""


def as_until(form: str, left: Expr, right: Expr, first: float, last: float) -> Until:
    """Return the chance of the path `left form right`, by PRISM's identities. Bounds carry over.

    F b = true U b,   G b = !(true U !b),   a R b = !(!a U !b),   a W b = !((a & !b) U (!a & !b)).
    """
    if form in ("U", "F"):
        return Until(left if form == "U" else TRUE, right, first, last)
    not_left, not_right = apply("not", left), apply("not", right)
    if form == "W":
        holds, goal = apply("and", left, not_right), apply("and", not_left, not_right)
    else:
        holds, goal = not_left if form == "R" else TRUE, not_right
    return Until(holds, goal, first, last, is_negated=True)


def leaf(query: Query) -> Expr:
    """Return the expression that stands for a query's value."""
    kind = Kind.REAL
    if isinstance(query, Filter) and query.operation != "avg":
        kinds = {"count": Kind.INT, "forall": Kind.BOOL, "exists": Kind.BOOL}
        kind = kinds.get(query.operation, query.value.kind)
    return node("query", kind, value=query)


def operands(query: Query) -> list[Expr]:
    return [part for part in vars(query).values() if isinstance(part, Expr)]


def queries_in(*roots: Expr) -> list[Query]:
    """Return the outermost ones."""
    return [expr.value for expr in walk(*roots) if expr.op == "query"]


def all_queries(*roots: Expr, skip: Container[Query] = ()) -> Iterator[Query]:
    """Yield each once, however deeply it is nested, without going into those to `skip`."""
    waiting, seen = queries_in(*roots), set()
    while waiting:
        if (query := waiting.pop()) not in seen and query not in skip:
            seen.add(query)
            waiting += queries_in(*operands(query))
            yield query


def innermost_first(*roots: Expr, skip: Container[Query] = ()) -> list[Query]:
    """Return `all_queries`, each after those that are nested in it."""
    nested = {query: queries_in(*operands(query)) for query in all_queries(*roots, skip=skip)}
    return [query for query in TopologicalSorter(nested).static_order() if query in nested]


def plain_parts(*roots: Expr, nested: bool = True) -> list[Expr]:
    """Return the largest parts without a query; if `nested`, those in the queries' operands too."""
    inner = [part for query in all_queries(*roots) for part in operands(query)] if nested else []
    parts = [*roots, *inner]
    asking: set[Expr] = set()
    for expr in walk(*parts):
        if expr.op == "query" or not asking.isdisjoint(expr.args):
            asking.add(expr)
            parts += expr.args
    return [part for part in dict.fromkeys(parts) if part not in asking]
