"""A query's value in every state, found backwards. All functions are collective.

Each returns a value for each time, and whether its errors are only estimates.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.linear.unbounded import long_run_means, until_leaving
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.planning.backward import accumulated, expected_later
from sojourn.engine.questions.checking.graph import earning_states, reach
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.properties import Accumulated, Average, Instant, Query, Until


def _given(values: np.ndarray) -> ByState:
    return ByState(values.astype(float), np.zeros(len(values)))


def everywhere(
    job: Job, arcs: Arcs, query: Query, operands: Sequence[np.ndarray], times: np.ndarray
) -> list[ByState]:
    """The `times` take the place of the query's last. No operand is negative."""
    first = operands[0]
    if isinstance(query, Until):
        if query.first == 0:
            return _until(job, arcs, query, first, operands[1], times)
        later = from_first_time(job, arcs, query, first, operands[1])
        starts = times if query.first == query.last else np.array([query.first])
        return expected_later(job, arcs, first, later, starts)
    if isinstance(query, Instant):
        return expected_later(job, arcs, np.ones(arcs.rows, np.bool_), _given(first), times)
    if isinstance(query, Average):
        return [long_run_means(job, ArcOperator(arcs), first.astype(float))]
    if isinstance(query, Accumulated) and query.last < math.inf:
        return accumulated(job, arcs, first.astype(float), times)
    is_endless, inside = earning_states(arcs, query, operands)
    found = until_leaving(job, ArcOperator(arcs), inside, first * inside * 1.0)
    return [found._replace(values=np.where(is_endless, math.inf, found.values))]


def from_first_time(
    job: Job, arcs: Arcs, query: Until, holds: np.ndarray, goal: np.ndarray
) -> ByState:
    """Return the query's value given the state at its first time, if `holds` held until then."""
    length = query.last - query.first
    (found,) = _until(
        job, arcs, replace(query, first=0.0, last=length), holds, goal, np.array([length])
    )
    values = np.where(holds, found.values, float(query.is_negated))
    return found._replace(values=values, errors=found.errors * holds)


def _until(
    job: Job, arcs: Arcs, query: Until, holds: np.ndarray, goal: np.ndarray, times: np.ndarray
) -> list[ByState]:
    if not times.any():
        return [_given(goal != query.is_negated)] * len(times)
    may, must = reach(arcs, holds, goal)
    if query.last < math.inf:
        return expected_later(job, arcs, may & ~goal, _given(goal != query.is_negated), times)
    settled, inside = ~may if query.is_negated else must, may & ~must
    found = until_leaving(job, ArcOperator(arcs), inside, arcs.outflow(settled) * inside)
    return [found._replace(values=found.values + settled)]
