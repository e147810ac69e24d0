"""A query's value in every state, found backwards. All functions are collective."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.linear.unbounded import long_run_means, until_leaving
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.backward import accumulated, expected_later
from sojourn.engine.questions.checking.bounds import Bounds
from sojourn.engine.questions.checking.formulas import Value
from sojourn.engine.questions.checking.graph import earning_states, next_chances, reach
from sojourn.statespace.chain import Chain
from sojourn.statespace.properties import Accumulated, Average, Instant, Next, Query, Until


def _given(values: np.ndarray) -> ByState:
    return ByState(values.astype(float), np.zeros(len(values)))


def in_every_state(
    job: Job, chain: Chain, query: Query, operands: Sequence[np.ndarray], times: np.ndarray
) -> list[Value]:
    """Return a value for each of `times`, which replace the query's last. No operand is below 0."""
    if isinstance(query, Next):
        return [Value(next_chances(operator_of(chain), query, operands[0]))]
    is_share = isinstance(query, Average) and operands[0].dtype == np.bool_
    most = 1.0 if is_share or isinstance(query, Until) else math.inf
    found = _solved(job, operator_of(chain), query, operands, times)
    return [
        Value(Bounds.around(each.values, each.errors, most), each.is_estimate) for each in found
    ]


def _solved(
    job: Job, operator: Operator, query: Query, operands: Sequence[np.ndarray], times: np.ndarray
) -> list[ByState]:
    first = operands[0]
    if isinstance(query, Until):
        if query.first == 0:
            return _until(job, operator, query, first, operands[1], times)
        later = from_first_time(job, operator, query, first, operands[1])
        starts = times if query.first == query.last else np.array([query.first])
        return expected_later(job, operator, first, later, starts)
    if isinstance(query, Instant):
        return expected_later(job, operator, np.ones(operator.rows, np.bool_), _given(first), times)
    if isinstance(query, Average):
        return [long_run_means(job, operator, first.astype(float))]
    if isinstance(query, Accumulated) and query.last < math.inf:
        return accumulated(job, operator, first.astype(float), times)
    is_endless, inside = earning_states(operator, query, operands)
    found = until_leaving(job, operator, inside, first * inside * 1.0)
    return [found._replace(values=np.where(is_endless, math.inf, found.values))]


def from_first_time(
    job: Job, operator: Operator, query: Until, holds: np.ndarray, goal: np.ndarray
) -> ByState:
    """Return the query's value given the state at its first time, if `holds` held until then."""
    length = query.last - query.first
    (found,) = _until(
        job, operator, replace(query, first=0.0, last=length), holds, goal, np.array([length])
    )
    values = np.where(holds, found.values, float(query.is_negated))
    return found._replace(values=values, errors=found.errors * holds)


def _until(
    job: Job,
    operator: Operator,
    query: Until,
    holds: np.ndarray,
    goal: np.ndarray,
    times: np.ndarray,
) -> list[ByState]:
    if not times.any():
        return [_given(goal != query.is_negated)] * len(times)
    may, must = reach(operator, holds, goal)
    if query.last < math.inf:
        return expected_later(job, operator, may & ~goal, _given(goal != query.is_negated), times)
    settled, inside = ~may if query.is_negated else must, may & ~must
    found = until_leaving(job, operator, inside, operator.backward(settled) * inside)
    return [found._replace(values=found.values + settled)]
