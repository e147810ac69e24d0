"""The states that satisfy an initial condition, such as PRISM's `init ... endinit`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sojourn.statespace import limits
from sojourn.statespace.expressions import (
    FALSE,
    TRUE,
    Expr,
    as_range,
    conjuncts,
    constant,
    convert,
    substitute,
    variable,
    walk,
)
from sojourn.statespace.languages.syntax.tokens import Document
from sojourn.statespace.model import Starts, Variable

_SEARCH = "the search for initial states"


def initial_states(
    document: Document, at: int, condition: Expr, variables: Sequence[Variable]
) -> tuple[list[Variable], Starts | None]:
    """Return variables that start in the first such state; and all states, if there are several."""
    states = _solutions(document, at, condition, variables)

    def equal_shares(rank: int, ranks: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(share := np.ascontiguousarray(states[rank::ranks])):
            yield share, np.ones(len(share))

    if len(states) > 1:
        document.warn(at, f"{len(states):,} states are initial; they are weighted equally")
    first = [replace(v, initial=int(x)) for v, x in zip(variables, states[0], strict=True)]
    return first, equal_shares if len(states) > 1 else None


def _solutions(
    document: Document, at: int, condition: Expr, variables: Sequence[Variable]
) -> np.ndarray:
    """Return a row for each state, by fixing one variable after another.

    Partial states that leave the same condition on the other variables are handled together.
    """
    ranges = {v.name: range(v.low, v.high + 1) for v in variables}
    rest = [part for part in conjuncts(condition) if not _narrow(ranges, part)]
    if not all(ranges.values()):
        rest = [FALSE]
    pinned = {
        variable(v.name, v.kind): _value(v, ranges[v.name][0])
        for v in variables
        if _size(ranges[v.name]) == 1
    }
    free = [index for index, v in enumerate(variables) if _size(ranges[v.name]) > 1]
    left = _remaining(rest, pinned)
    groups = {} if left is None else {left: np.zeros((1, 0), np.int64)}
    for v in (variables[index] for index in free):
        values, leaf = ranges[v.name], variable(v.name, v.kind)
        terms = sum(1 + len([*walk(*left)]) for left in groups)
        document.expand(_size(values) * terms, at, _SEARCH)
        blocks, count = defaultdict(list), 0
        for left, rows in groups.items():
            for value in values:
                if (after := _remaining(left, {leaf: _value(v, value)})) is not None:
                    count += len(rows)
                    cause = "this condition leaves too many initial states open"
                    document.limit(count, limits.INITIAL_STATES, at, cause)
                    blocks[after].append(np.column_stack([rows, np.full(len(rows), value)]))
        groups = {left: np.concatenate(parts) for left, parts in blocks.items()}
    if any(groups):
        raise document.error(at, "this condition overflows or divides by zero in some state")
    if not groups:
        raise document.error(at, "no state within the variables' ranges satisfies this condition")
    document.expand(len(groups[()]) * len(variables) // 100, at, _SEARCH)
    lowest = np.array([ranges[v.name][0] for v in variables], np.int64)
    states = np.tile(lowest, (len(groups[()]), 1))
    states[:, free] = groups[()]
    return states


def _size(values: range) -> int:
    return values.stop - values.start  # len() overflows on the widest range


def _value(v: Variable, value: int) -> Expr:
    return convert(constant(value), v.kind)


def _remaining(terms: Sequence[Expr], values: dict[Expr, Expr]) -> tuple[Expr, ...] | None:
    """Return what is left to satisfy, or None if the values fail."""
    left = [substitute(part, {e: values[e] for e in walk(part) if e in values}) for part in terms]
    return None if FALSE in left else tuple(part for part in left if part is not TRUE)


def _narrow(ranges: dict[str, range], conjunct: Expr) -> bool:
    """Narrow a range if the conjunct only compares its variable with an integer."""
    if not (found := as_range(conjunct)):
        return False
    subject, bound, below, above = found
    old = ranges[subject.value]
    start, stop = bound.value + below, bound.value + above + 1
    ranges[subject.value] = range(max(start, old.start), min(stop, old.stop))
    return True
