"""From a model to measures over time, by any method on a chain. All functions are collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.evolution.problem import TransientProblem
from sojourn.engine.job import Job
from sojourn.engine.linear.start import Start, StartError
from sojourn.engine.operators.lumping.choice import products_to_reach
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.storage import changeable_operator
from sojourn.engine.planning.chains import Need, note_chain, planned_chain
from sojourn.engine.planning.forecast import BY_SIMULATION, Use, vectors_of
from sojourn.engine.planning.methods import series_for
from sojourn.engine.planning.passage_chains import has_weights, hopeless_for, kept_for_weights
from sojourn.engine.planning.placement import placed, repartition_for_steps, sharing_steps
from sojourn.engine.planning.stepping import evolution_of, expect_steps
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.questions.measures import with_cut, within_range
from sojourn.engine.questions.sources import start_of
from sojourn.engine.reduction.drift import Hopeless
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import Kind, apply, combine
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.demands import TransientDemand
    from sojourn.engine.reduction.projection.growth import Projection

Solver = Callable[[Job, Chain, Transient], OverTime]


class Course(NamedTuple):
    """The `values` of measures by owned state, to be followed while the `absorbing` ones stay."""

    times: np.ndarray
    values: list[np.ndarray]
    absorbing: np.ndarray | None = None
    is_averaged: bool = False
    """As in a `Transient`."""


def measures_in_model(job: Job, model: Model, transient: Transient) -> OverTime:
    """Find measures over time on as little of a model's chain as will do."""
    measures = transient.measures.values()
    if transient.source is None and all(measure.kind == Kind.BOOL for measure in measures):
        # A path may stop where each condition is all but sure to stay as it is.
        for sides in (measures, [apply("not", measure) for measure in measures]):
            rare = combine("or", sides, False)
            if (cut := hopeless_for(job, model, rare, transient.times.max()))[1]:
                return solved_in_model(cut[0], model, transient, measures_on_chain, cut[1])
    return solved_in_model(job, model, transient, measures_on_chain)


def solved_in_model(
    job: Job, model: Model, transient: Transient, solve: Solver, hopeless: Hopeless | None = None
) -> OverTime:
    """Plan the chain for a transient, in which the `hopeless` states absorb, and `solve` on it.

    That may find something else, if it depends only on the paths up to the transient's times.
    """
    if hopeless:
        absorbing = apply("or", transient.absorbing or False, hopeless.condition())
        found = solved_in_model(job, model, replace(transient, absorbing=absorbing), solve)
        return _with_escape(job, found, hopeless.chance_by(transient.times), np.ones(1))
    reads, demand = [*transient.measures.values(), transient.source, transient.absorbing], None
    if series_for(job, model) is None:
        expect_steps(job)
        demand = partial(demand_of, model, transient) if transient.source is None else None
    kept, use = kept_for_weights(model, transient), use_of(model, transient)
    planned = planned_chain(job, model, Need(reads, kept, demand=demand, use=use))
    if isinstance(planned.found, Chain):
        return solve(planned.job, planned.found, transient)
    return _on_region(planned.found, solve)


def use_of(model: Model, transient: Transient) -> Use:
    """Return what a transient does with its chain."""
    return Use(
        float(transient.times.max()),
        may_solve=has_weights(model, transient.source),
        vectors=vectors_of(transient.measures.values()),
        instead=[BY_SIMULATION] * bool(model.activities),
    )


def demand_of(model: Model, transient: Transient) -> TransientDemand:
    """Return what a transient asks of a region."""
    from sojourn.engine.reduction.projection.demands import TransientDemand

    return TransientDemand(model, transient)


def _on_region(projection: Projection, solve: Solver) -> OverTime:
    """Answer on a region, and let it grow until it bears the answer out."""
    from sojourn.engine.reduction.projection.demands import TransientDemand, least_squares

    job, demand = projection.job, projection.demand
    assert isinstance(demand, TransientDemand)
    while True:
        note_chain(job, projection.chain)
        found = solve(projection.own_job(), projection.chain, demand.question)
        sizes = demand.sizes[:, None]
        squares = found.variances / sizes / sizes + (found.means / sizes) ** 2
        if projection.confirms(*least_squares(squares)):
            break
    escaped = projection.outlook.escaped(demand.times)
    # For a measure that has no bound, its spread within the region stands in.
    is_estimate = bool(escaped.any() and not all(demand.is_bounded))
    return _with_escape(job, found, escaped, demand.spreads, is_estimate)


def _with_escape(
    job: Job, found: OverTime, escaped: np.ndarray, spreads: np.ndarray, is_estimate: bool = False
) -> OverTime:
    """Allow for a probability, by time, of paths that may end up anywhere in the `spreads`."""
    job.record.whole_chain = False
    job.record.escaped_mass = (job.record.escaped_mass or 0.0) + float(escaped.max())
    errors = found.errors.plus(Source.ESCAPE, np.outer(spreads, escaped), is_estimate)
    of_vector = found.vector_error and found.vector_error.plus(Source.ESCAPE, 2 * escaped.max())
    return found._replace(errors=errors, vector_error=of_vector)


def measures_on_chain(job: Job, chain: Chain, transient: Transient) -> OverTime:
    """Find measures over time, by following the distribution or by inverting their transforms."""
    model, times, series = chain.model, transient.times, series_for(job, chain.model)
    if model.clocks:
        return _with_clocks(job, chain, transient)
    products = None if series else repartition_for_steps(job, chain, times.max())
    values = [_narrowed(job, chain.values(expr, name)) for name, expr in transient.measures.items()]
    start = start_of(
        job, chain, transient.source, transient.weights, lambda: [*map(np.abs, values)]
    )
    absorbing = chain.where(transient.absorbing, "the excluded condition")
    largest = job.comm.max(np.array([float(np.abs(f).max(initial=0)) for f in values]))
    operator = changeable_operator(chain)
    if series is None:
        course = Course(times, values, absorbing, transient.is_averaged)
        found = followed(job, operator, start, course, products)
    else:
        from sojourn.engine.laplace.transient import inverted_measures

        if transient.absorbing is not None:
            operator.make_absorbing(absorbing)
        values = [1.0 * column for column in values]
        found = inverted_measures(series, job, operator, chain.delays, start, values, times)
    return found._replace(
        errors=with_cut(found.errors, model, 2 * largest[:, None]),
        vector_error=found.vector_error and with_cut(found.vector_error, model, 2),
    )


def _narrowed(job: Job, values: np.ndarray) -> np.ndarray:
    """Keep a measure of small whole numbers in 2 bytes a state, as it lives through all steps."""
    if values.dtype == np.bool_:
        return values
    with np.errstate(invalid="ignore"):
        narrow = values.astype(np.int16)
    is_exact = np.array_equal(narrow, values) and narrow.min(initial=0) > np.iinfo(np.int16).min
    return values if job.comm.any(not is_exact) else narrow


def _with_clocks(job: Job, chain: Chain, transient: Transient) -> OverTime:
    from sojourn.engine.regenerative.transient import clocked_measures

    values = (chain.values(expr, name) for name, expr in transient.measures.items())
    largest = job.comm.max(np.array([[float(np.abs(f).max(initial=0))] for f in values]))
    found = clocked_measures(job, chain, transient)
    return found._replace(errors=with_cut(found.errors, chain.model, 2 * largest))


def followed(
    job: Job, operator: Operator, start: Start, course: Course, products: float | None = None
) -> OverTime:
    """Follow a course on an operator that may be changed, in about so many `products`."""
    times, values, absorbing, is_averaged = course
    products = products or products_to_reach(operator, times.max())
    start_error = StartError(operator.comm, start)
    operator.drop_loops()
    has_absorbing = absorbing is not None and operator.comm.any(absorbing.any())
    if absorbing is not None and has_absorbing:
        operator.make_absorbing(absorbing)
    operator, weights, values, _ = placed(job, operator, values, products, start.weights)

    def limit() -> tuple[np.ndarray, np.ndarray] | None:
        return None if has_absorbing else limit_of(job, operator, weights, values)

    problem = TransientProblem(operator, weights, values, limit, is_averaged)
    with job.progress.stage("solve"), sharing_steps(job, operator) as sharing:
        evolution = evolution_of(sharing, problem)
        evolution.cover(times)
        evolution.save()
        columns, errors, vector_errors = evolution.observe(times)
    if is_averaged:
        columns, errors = (part / np.where(times > 0, times, 1) for part in (columns, errors))
    # Each measure has three columns: see `TransientProblem`.
    is_positive, largest = problem.needs_digits[0::3, None], problem.largest[0::3, None]
    means, errors = within_range(operator.comm, columns[0::3], values), errors[0::3]
    sizes = np.where(is_positive, means + errors, largest)
    of_start = np.array([start_error.of(*row) for row in zip(sizes, largest[:, 0], strict=True)])
    is_estimate = evolution.estimates(times)
    return OverTime(
        evolution.name,
        means,
        np.maximum(columns[2::3] - columns[1::3] ** 2, 0.0),
        ErrorBudget.of(Source.METHOD, errors, is_estimate).plus(Source.START, of_start),
        vector_budget(vector_errors, is_estimate, start_error),
        evolution.details(),
    )


def vector_budget(errors: np.ndarray, is_estimate: bool, start_error: StartError) -> ErrorBudget:
    """Return the error of a distribution that a method has followed."""
    budget = ErrorBudget.of(Source.METHOD, float(errors.max()), is_estimate)
    return budget.plus(Source.START, start_error.total)


def limit_of(
    job: Job, operator: Operator, start: Weights, measures: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the limit of the distribution and its entries' bounds, if they can be found."""
    from sojourn.engine.linear.longrun import LongRun, long_run, shares_of

    options = replace(job.linear, tolerance=max(job.tolerance / 100, 1e-14))
    question = LongRun(operator, start, sums=[*map(np.abs, measures)], lump=job.lump)
    try:
        with job.progress.stage("stationary"):
            found = shares_of(operator.comm, long_run(question, options, job.progress, "limiting"))
    except ConvergenceError, LimitError:
        return None
    return found.values, found.errors
