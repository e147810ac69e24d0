"""A query's value from one start, by the methods of passages and transients. All collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.precision import SUMMING
from sojourn.distributions.distribution import Distribution
from sojourn.engine.evolution.problem import Evolution, Problem
from sojourn.engine.job import Job
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.start import Start
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.arcs.reachability import reached
from sojourn.engine.quantities import OverTime, Passage, Transient, Wanted
from sojourn.engine.questions.checking.bounds import Bounds
from sojourn.engine.questions.checking.graph import earning_states
from sojourn.engine.questions.passage.answer import PassageMethod, passage_time
from sojourn.engine.questions.passage.evolved import evolved_passage
from sojourn.engine.questions.transient import Course, followed
from sojourn.engine.reduction.projection.answer import measures_in_model, passage_in_model
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import TRUE, Expr, Kind, apply, constant, variable
from sojourn.statespace.model import Model
from sojourn.statespace.properties import Accumulated, Earned, Instant, Query, Until

_GOAL, _BARRED = variable("\u00a0goal", Kind.BOOL), variable("\u00a0barred", Kind.BOOL)


class Found(NamedTuple):
    by_time: list[Bounds]
    is_estimate: bool = False


def as_passage(query: Query) -> Passage | None:
    """Return the passage that answers a query, if one does."""
    if isinstance(query, Earned) and query.value is constant(1.0):
        return Passage(query.goal, start_counts=True)
    if not (isinstance(query, Until) and query.first == 0):
        return None
    barred = None if query.holds is TRUE else apply("not", apply("or", query.holds, query.goal))
    return Passage(query.goal, avoid=barred, start_counts=True)


def as_measure(query: Query) -> Expr | None:
    """Return the measure whose mean at a time answers a query, if one does."""
    if isinstance(query, Until) and query.first == query.last > 0 and query.holds is TRUE:
        return apply("not", query.goal) if query.is_negated else query.goal
    return query.value if isinstance(query, Instant) else None


class Forward:
    """`times` take the place of a query's last."""

    def __init__(self, job: Job, evolution: Callable[[Job, Problem], Evolution]) -> None:
        self.job, self.evolution = job, evolution
        self._method = PassageMethod(partial(evolved_passage, evolution), "uniformization")

    def in_model(self, model: Model, query: Query, times: np.ndarray) -> Found:
        """Generate only what this passage or measure needs, though the chain may be endless."""
        if (passage := as_passage(query)) is not None:
            found = passage_in_model(self.job, model, passage, _wanted(query, times), self._method)
            return _of_passage(found, query, times)
        measure = as_measure(query)
        assert measure is not None
        question = Transient({"the property": measure}, times)
        return _of_means(measures_in_model(self.job, model, question, self.evolution))

    def by_passage(self, chain: Chain, query: Query, times: np.ndarray, passage: Passage) -> Found:
        found = passage_time(self.job, chain, passage, _wanted(query, times), self._method)
        return _of_passage(found, query, times)

    def on_chain(
        self, chain: Chain, query: Query, operands: Sequence[np.ndarray], times: np.ndarray
    ) -> Found:
        """Start in `chain.initial`. No operand is negative."""
        first, last = operands[0], operands[-1]
        if as_passage(query) is not None:
            masks = {_GOAL: last, _BARRED: ~(first.astype(np.bool_) | last)}
            passage = Passage(_GOAL, avoid=_BARRED, start_counts=True)
            return self.by_passage(replace(chain, given=masks), query, times, passage)
        if isinstance(query, Until):
            from sojourn.engine.questions.checking.everywhere import from_first_time

            later = from_first_time(self.job, chain.arcs, query, first, last)
            starts = times if query.first == query.last else np.array([query.first])
            is_exact = not chain.comm.any(later.errors.any())
            measures = [later.values] if is_exact else [later.values, later.errors]
            found = self._followed(chain, Course(starts, measures, ~first))
            errors = found.errors[0] + (0 if is_exact else found.means[1] + found.errors[1])
            bounds = [
                Bounds.around(*pair, 1.0) for pair in zip(found.means[0], errors, strict=True)
            ]
            return Found(bounds, found.is_estimate or later.is_estimate)
        if isinstance(query, Instant | Accumulated) and query.last < math.inf:
            course = Course(times, [first], is_cumulative=isinstance(query, Accumulated))
            return _of_means(self._followed(chain, course))
        return Found([self._earned(chain, first, *earning_states(chain.arcs, query, operands))])

    def _followed(self, chain: Chain, course: Course) -> OverTime:
        arcs = chain.changeable_arcs()
        return followed(self.job, arcs, Start.exact(chain.initial), course, self.evolution)

    def _earned(
        self, chain: Chain, rates: np.ndarray, is_endless: np.ndarray, inside: np.ndarray
    ) -> Bounds:
        arcs, comm, start = chain.arcs, chain.comm, chain.initial.dense(chain.arcs.rows)
        if comm.any(start[is_endless].any()):
            return Bounds.exact(math.inf)
        inside = reached(arcs, inside & (start > 0), inside)
        if not comm.any(rates[inside].any()):
            return Bounds.exact(0.0)
        operator = (
            ArcOperator(arcs).part(inside).with_leak(Weights.of(arcs.outflow(~inside)[inside]))
        )
        with self.job.progress.stage("moments"):
            balance = Balance(operator, self.job.linear, self.job.progress, [rates[inside]])
            total = balance.solve(start[inside]).total(comm, rates[inside])
        return Bounds.around(float(total), float(total) * total.error)

    def averages(self, chain: Chain, columns: Sequence[np.ndarray], is_whole: bool) -> list[Bounds]:
        """Return long-run means. `is_whole` says that the start leads to every state."""
        job = self.job
        with job.progress.stage("stationary"):
            question = LongRun(
                ArcOperator(chain.arcs), chain.initial, is_whole, None, columns, job.lump
            )
            shares = shares_of(chain.comm, long_run(question, job.linear, job.progress))
        found = []
        for column in columns:
            # Only the states that the chain leaves for good have no error.
            lasting = column[shares.errors > 0] * 1.0
            low, high = (
                -chain.comm.max((-lasting).max(initial=-np.inf)),
                chain.comm.max(lasting.max(initial=0.0)),
            )
            mean = shares.total(chain.comm, column)
            error = (
                float(mean) * (mean.error + SUMMING)
                if mean.value
                else chain.comm.sum(shares.errors @ column)
            )
            found.append(
                Bounds(*(np.clip(each, low, high) for each in Bounds.around(float(mean), error)))
            )
        return found


def _wanted(query: Query, times: np.ndarray) -> Wanted:
    if times[0] == math.inf:
        return Wanted(moments=int(isinstance(query, Earned)), has_curve=False)
    return Wanted(times, usual_quantiles=(), is_partial=True)


def _of_passage(found: Distribution, query: Query, times: np.ndarray) -> Found:
    if not isinstance(query, Until):
        mean = found.mean()
        return Found(
            [Bounds.around(mean, 0 if mean == math.inf else mean * found.moment_errors[0])]
        )
    if times[0] == math.inf:
        if (chance := found.arrival_probability) is None:
            raise ConvergenceError("the chance of arriving could not be found")
        error = chance * (found.arrival_probability_error or 0.0)
        if query.is_negated:
            chance, error = float(found.sf(math.inf)), found.loss_probability_error or error
        return Found([Bounds.around(chance, error, 1.0)])
    values = found.curves(times)[1 + query.is_negated]
    errors = (
        found.errors(times)[query.is_negated]
        if found.errors
        else np.full(len(times), found.error_bound)
    )
    bounds = [Bounds.around(value, error, 1.0) for value, error in zip(values, errors, strict=True)]
    return Found(bounds, found.error_is_estimate)


def _of_means(found: OverTime) -> Found:
    pairs = zip(found.means[0], found.errors[0], strict=True)
    return Found(
        [Bounds(mean, mean - error, mean + error) for mean, error in pairs], found.is_estimate
    )
