"""What the graph alone says of a query, and the queries that need no more. All collective."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.core.precision import SUMMING
from sojourn.engine.operators.operator import TRANSIENT, Operator
from sojourn.engine.questions.checking.bounds import BELOW_ONE, LEAST, Bounds
from sojourn.statespace.properties import Earned, Next, Query, Until


def reach(operator: Operator, holds: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mask the states from which the goal may be reached through `holds`, and surely is."""
    under_way = holds & ~goal
    may = operator.reaching(goal, under_way)
    return may, ~operator.reaching(~may, under_way)


def certainties(
    operator: Operator, query: Until, holds: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mask the states in which the query's chance is above 0, and those in which it is 1."""
    may, must = reach(operator, holds, goal) if query.last > query.first else (goal, goal)
    must = must if query.last == math.inf else goal
    if query.first > 0:  # by then a path may be in any state that it can reach
        may = operator.reaching(holds & may, holds)
        must = ~operator.reaching(~(holds & must), holds)
    return (~must, ~may) if query.is_negated else (may, must)


def sharpened(chances: Bounds, may: np.ndarray, must: np.ndarray) -> Bounds:
    """Make chances exactly 0 or 1 where the graph says so, and keep them from both elsewhere."""
    return (
        Bounds(*(np.clip(each, LEAST, BELOW_ONE) for each in chances)).where(~may, 0).where(must, 1)
    )


def earning_states(
    operator: Operator, query: Query, operands: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Mask the states that earn without end, and the others that have yet to earn."""
    if not isinstance(query, Earned):
        is_recurrent = operator.closed_classes() != TRANSIENT
        is_endless = operator.reaching(is_recurrent & (operands[0] > 0))
        return is_endless, ~is_endless & ~is_recurrent
    _, is_sure = reach(operator, np.ones(operator.rows, np.bool_), operands[1])
    return ~is_sure, is_sure & ~operands[1]


def next_chances(operator: Operator, query: Next, goal: np.ndarray) -> Bounds:
    """Return each state's value of an X query. As in PRISM, a deadlock has a loop of rate 1."""
    into, elsewhere = (operator.backward(ends, loops=True) for ends in (goal, ~goal))
    is_stuck = into + elsewhere == 0
    into, elsewhere = into + (is_stuck & goal), elsewhere + (is_stuck & ~goal)
    rates = into + elsewhere
    early, late = -np.expm1(-rates * query.first), np.exp(-rates * query.last)
    in_time = np.exp(-rates * query.first) * -np.expm1(-rates * (query.last - query.first))
    chances = (elsewhere + into * (early + late) if query.is_negated else into * in_time) / rates
    may = (into > 0) & (query.last > query.first)
    must = (elsewhere == 0) & (query.first == 0) & (query.last == math.inf)
    found = Bounds.around(chances, SUMMING * (1 + rates * query.first) * chances, 1.0)
    return sharpened(found, *((~must, ~may) if query.is_negated else (may, must)))
