"""A query's value from one start, as a passage or a transient. All functions are collective.

Each returns a value for each of the `times`, which take the place of the query's last.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import ConvergenceError, NotApplicable
from sojourn.core.precision import SUMMING
from sojourn.distributions.budget import Source
from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.solution import dot
from sojourn.engine.linear.start import Start
from sojourn.engine.operators.storage import changeable_operator, operator_of
from sojourn.engine.planning.forecast import Use
from sojourn.engine.planning.passage_chains import hopeless_for, passage_chain
from sojourn.engine.quantities import OverTime, Passage, Transient, Wanted
from sojourn.engine.questions.checking.backward import from_first_time
from sojourn.engine.questions.checking.bounds import Bounds
from sojourn.engine.questions.checking.formulas import Value
from sojourn.engine.questions.checking.graph import earning_states, next_chances
from sojourn.engine.questions.passage.answer import passage_in_model, passage_on_chain
from sojourn.engine.questions.transient.answer import (
    Course,
    followed,
    measures_in_model,
    solved_in_model,
)
from sojourn.engine.reduction.vanishing import seen_vanishing, watching
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import TRUE, Expr, Kind, apply, constant, variable
from sojourn.statespace.model import Model
from sojourn.statespace.properties import (
    Accumulated,
    Average,
    Earned,
    Instant,
    Next,
    Query,
    Until,
    operands,
    queries_in,
)

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.demands import Demand

_GOAL, _BARRED = variable("\u00a0goal", Kind.BOOL), variable("\u00a0barred", Kind.BOOL)
"""Variables that stand for masks of states, under names that no model can use."""
_NAME = "the property"


def as_passage(query: Query) -> Passage | None:
    """Return the passage that answers a query, if one does."""
    if isinstance(query, Earned) and query.value is constant(1.0):
        return Passage(query.goal, start_counts=True)
    if not (isinstance(query, Until) and query.first == 0):
        return None
    barred = None if query.holds is TRUE else apply("not", apply("or", query.holds, query.goal))
    return Passage(query.goal, avoid=barred, start_counts=True)


def _as_transient(query: Query, times: np.ndarray) -> Transient:
    """Return the transient that answers a bounded query, or for an until at least spans it."""
    if isinstance(query, Until):
        goal = apply("not", query.goal) if query.is_negated else query.goal
        return Transient({_NAME: goal}, times, absorbing=apply("not", query.holds))
    assert isinstance(query, Instant | Accumulated)
    return Transient({_NAME: query.value}, times, is_averaged=isinstance(query, Accumulated))


def _is_one_instant(query: Query) -> bool:
    return isinstance(query, Until) and query.first == query.last > 0 and query.holds is TRUE


def horizon_of(query: Query) -> float:
    """Return the time after which a path from the start no longer matters to a query."""
    if isinstance(query, Until | Instant | Accumulated) and not queries_in(*operands(query)):
        return query.last
    return math.inf


def use_of(queries: Sequence[Query]) -> Use:
    """Return what is done with a chain that these queries share."""
    ends = [query.last for query in queries if isinstance(query, Until | Instant | Accumulated)]
    solves = math.inf in ends or any(isinstance(query, Average | Earned) for query in queries)
    return Use(max(filter(math.isfinite, ends), default=None), solves)


def needs_only_part(query: Query) -> bool:
    """Whether a query without nested ones can do with a part of the chain, from the start."""
    return bool(horizon_of(query) < math.inf or as_passage(query) or isinstance(query, Earned))


def demand_for(model: Model, query: Query, horizon: float) -> Demand:
    """Return what a bounded query asks of a region."""
    from sojourn.engine.reduction.projection.demands import PassageDemand, TransientDemand

    times = np.array([horizon])
    if passage := as_passage(query):
        return PassageDemand(passage, times, [])
    return TransientDemand(model, _as_transient(query, times))


def ends_of(query: Query) -> Expr | None:
    """Return the condition at which a query's paths end, if that needs no other query."""
    if not isinstance(query, Until | Earned) or _is_one_instant(query):
        return None
    if queries_in(*operands(query)):
        return None
    passage = as_passage(replace(query, first=0.0) if isinstance(query, Until) else query)
    return apply("or", query.goal, False) if passage is None else passage.ends


def ends_in_vanishing(job: Job, chain: Chain, query: Query) -> bool:
    """Whether a query's paths may end in a state that the chain has eliminated."""
    return (ends := ends_of(query)) is not None and ends in seen_vanishing(job, chain)


def refuse_vanishing_ends(job: Job, chain: Chain, query: Query) -> None:
    if ends_in_vanishing(job, chain, query):
        raise NotApplicable(
            "its path may end in a vanishing state, which is covered only for a passage from "
            "the start, with no lower bound on time"
        )


def in_model(job: Job, model: Model, query: Query, times: np.ndarray) -> list[Value]:
    """Generate only what a query that `needs_only_part` needs, though the chain may be endless."""
    if passage := as_passage(query):
        return _of_passage(
            passage_in_model(job, model, passage, _wanted(query, times)), query, times
        )
    if isinstance(query, Earned):
        passage = Passage(query.goal, start_counts=True)
        job, _, chain = passage_chain(
            job, model, passage, Use(solves=True), also_reads=[query.value]
        )
        assert isinstance(chain, Chain)
        refuse_vanishing_ends(job, chain, query)
        given = [1.0 * chain.values(query.value, _NAME), chain.where(query.goal, _NAME)]
        return with_signs(
            chain, query, lambda part: on_chain(job, chain, query, part, times), given
        )
    if not isinstance(query, Until) or _is_one_instant(query):
        return _of_means(measures_in_model(job, model, _as_transient(query, times)), query, times)

    def solve(job: Job, chain: Chain, spanned: Transient) -> OverTime:
        refuse_vanishing_ends(job, chain, query)
        holds, goal = ~chain.where(spanned.absorbing, _NAME), chain.where(query.goal, _NAME)
        return _delayed_until(job, chain, query, holds, goal, times)

    spanned = _as_transient(query, times if query.first == query.last else np.array([query.last]))
    model = watching(model, filter(None, [ends_of(query)]))
    job, hopeless = hopeless_for(job, model, query.goal, spanned.times.max())
    return _of_means(solved_in_model(job, model, spanned, solve, hopeless), query, times)


def by_passage(
    job: Job, chain: Chain, query: Query, times: np.ndarray, passage: Passage
) -> list[Value]:
    """Answer a query on a chain by its `as_passage`."""
    return _of_passage(passage_on_chain(job, chain, passage, _wanted(query, times)), query, times)


def on_chain(
    job: Job, chain: Chain, query: Query, given: Sequence[np.ndarray], times: np.ndarray
) -> list[Value]:
    """Start in `chain.initial`. The query's operands are `given` by state, and none is negative."""
    first, last, start = given[0], given[-1], chain.initial
    if isinstance(query, Next):
        chances = next_chances(operator_of(chain), query, first)
        return [Value(Bounds(*(dot(chain.comm, start.values, c[start.indices]) for c in chances)))]
    if isinstance(query, Average):
        return list(map(Value, averages(job, chain, given, False)))
    if as_passage(query) is not None:
        masks = {_GOAL: last, _BARRED: ~(first.astype(np.bool_) | last)}
        passage = Passage(_GOAL, avoid=_BARRED, start_counts=True)
        return by_passage(job, replace(chain, given=masks), query, times, passage)
    if isinstance(query, Until):
        return _of_means(_delayed_until(job, chain, query, first, last, times), query, times)
    if isinstance(query, Instant | Accumulated) and query.last < math.inf:
        course = Course(times, [first], is_averaged=isinstance(query, Accumulated))
        found = followed(job, changeable_operator(chain), Start.exact(start), course)
        return _of_means(found, query, times)
    return [Value(_earned(job, chain, first, *earning_states(operator_of(chain), query, given)))]


def with_signs(
    chain: Chain,
    query: Query,
    solve: Callable[[list[np.ndarray]], list[Value]],
    given: list[np.ndarray],
) -> list[Value]:
    """Solve for the gains and for the losses of a reward apart."""
    first, *rest = given
    if not chain.comm.any((first < 0).any()):
        return solve(given)
    found = []
    gains, losses = (solve([np.maximum(part, 0), *rest]) for part in (first, -first))
    for gain, loss in zip(gains, losses, strict=True):
        bounds = gain.bounds.minus(loss.bounds)
        if isinstance(query, Earned):  # infinite by definition where the goal may be missed
            bounds = bounds.where(np.isinf(gain.bounds.value), math.inf)
        found.append(Value(bounds, gain.is_estimate or loss.is_estimate))
    return found


def averages(job: Job, chain: Chain, columns: Sequence[np.ndarray], is_whole: bool) -> list[Bounds]:
    """Return long-run means. `is_whole` says that the start leads to every state."""
    comm, found = chain.comm, []
    with job.progress.stage("stationary"):
        question = LongRun(operator_of(chain), chain.initial, is_whole, None, columns, job.lump)
        shares = shares_of(comm, long_run(question, job.linear, job.progress))
    for column in columns:
        # Only the states that the chain leaves for good have no error.
        lasting = column[shares.errors > 0] * 1.0
        low, high = comm.min(lasting.min(initial=np.inf)), comm.max(lasting.max(initial=0.0))
        mean = shares.total(comm, column)
        error = (
            float(mean) * (mean.error + SUMMING) if mean.value else dot(comm, column, shares.errors)
        )
        found.append(
            Bounds(*(np.clip(end, low, high) for end in Bounds.around(float(mean), error)))
        )
    return found


def _delayed_until(
    job: Job, chain: Chain, query: Until, holds: np.ndarray, goal: np.ndarray, times: np.ndarray
) -> OverTime:
    """Solve backwards from the query's last time to its first, and forwards up to that."""
    later = from_first_time(job, operator_of(chain), query, holds, goal)
    is_exact = not chain.comm.any(later.errors.any())
    starts = times if query.first == query.last else np.array([query.first])
    course = Course(starts, [later.values] if is_exact else [later.values, later.errors], ~holds)
    start = Start.exact(chain.initial)
    found = followed(job, changeable_operator(chain), start, course)
    chances, inherited = found.means[:1], (found.means + found.errors.total)[1:].sum(axis=0)
    errors = found.errors.mapped(lambda sizes: sizes[:1])
    errors = errors.plus(Source.METHOD, inherited, later.is_estimate)
    return found._replace(means=chances, variances=chances * (1 - chances), errors=errors)


def _earned(
    job: Job, chain: Chain, rates: np.ndarray, is_endless: np.ndarray, inside: np.ndarray
) -> Bounds:
    """Return what a path earns at these `rates` until it leaves the mask `inside`."""
    operator, comm = operator_of(chain), chain.comm
    start = chain.initial.dense(operator.rows)
    if comm.any(start[is_endless].any()):
        return Bounds.exact(math.inf)
    inside = operator.reached(inside & (start > 0), inside)
    if not comm.any(rates[inside].any()):
        return Bounds.exact(0.0)
    operator = operator.part(inside).with_leak(Weights.of(operator.backward(~inside)[inside]))
    with job.progress.stage("moments"):
        balance = Balance(operator, job.linear, job.progress, [rates[inside]])
        total = balance.solve(start[inside]).total(comm, rates[inside])
    return Bounds.around(float(total), float(total) * total.error)


def _wanted(query: Query, times: np.ndarray) -> Wanted:
    if times[0] == math.inf:
        return Wanted(moments=int(isinstance(query, Earned)), has_curve=False)
    return Wanted(times, usual_quantiles=(), is_partial=True)


def _of_passage(found: Distribution, query: Query, times: np.ndarray) -> list[Value]:
    if not isinstance(query, Until):
        mean = found.mean()
        return [
            Value(Bounds.around(mean, 0 if mean == math.inf else mean * found.moment_errors[0]))
        ]
    if times[0] == math.inf:
        if (chance := found.arrival_probability) is None:
            raise ConvergenceError("the chance of arriving could not be found")
        error = chance * (found.arrival_probability_error or 0.0)
        if query.is_negated:
            chance, error = float(found.sf(math.inf)), found.loss_probability_error or error
        return [Value(Bounds.around(chance, error, 1.0))]
    curves = found.curves_at(times)
    errors = found.budgets(times, curves)[query.is_negated]
    pairs = zip(curves[1 + query.is_negated], errors.total, strict=True)
    return [Value(Bounds.around(*pair, 1.0), errors.is_estimate) for pair in pairs]


def _of_means(found: OverTime, query: Query, times: np.ndarray) -> list[Value]:
    spans = times if isinstance(query, Accumulated) else 1.0
    pairs = zip(found.means[0] * spans, found.errors.total[0] * spans, strict=True)
    return [
        Value(
            Bounds.around(mean, error, 1.0)
            if isinstance(query, Until)
            else Bounds(mean, mean - error, mean + error),
            found.errors.is_estimate,
        )
        for mean, error in pairs
    ]
