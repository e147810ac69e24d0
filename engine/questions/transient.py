"""Measures over time on a chain."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.engine.evolution.problem import Evolution, Problem, TransientProblem
from sojourn.engine.job import FINEST_TOLERANCE, Job
from sojourn.engine.linear.start import Start, StartError
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.lumping import affordable_rounds, products_to_reach
from sojourn.engine.planning.chains import (
    new_owners,
    repartition,
    replicates,
    sharing_steps,
    steps_to_balance,
)
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.questions.sources import start_of
from sojourn.partition.migration import Migration
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Chain, Weights


class Course(NamedTuple):
    """The `values` of measures by owned state, to be followed while the `absorbing` ones stay."""

    times: np.ndarray
    values: list[np.ndarray]
    absorbing: np.ndarray | None = None
    neglected: float = 0.0
    is_cumulative: bool = False
    """Whether their integrals from time 0 are wanted. Variances then mean nothing."""


def measures_over_time(
    job: Job, chain: Chain, question: Transient, method: Callable[[Job, Problem], Evolution]
) -> OverTime:
    """Collective."""
    products = products_to_reach(ArcOperator(chain.arcs), question.times.max())
    repartition(job, chain, steps_to_balance(job, products))
    values = [chain.values(expr, name) for name, expr in question.measures.items()]
    start = start_of(job, chain, question.source, question.weights, lambda: [*map(np.abs, values)])
    absorbing = chain.where(question.absorbing, "the excluded condition")
    course = Course(question.times, values, absorbing, 2 * chain.model.neglected_mass)
    return followed(job, chain.changeable_arcs(), start, course, method, products)


def followed(
    job: Job,
    arcs: Arcs,
    start: Start,
    course: Course,
    method: Callable[[Job, Problem], Evolution],
    products: float | None = None,
) -> OverTime:
    """Follow a course on arcs that may be changed, in about so many `products`. Collective."""
    times, values, absorbing, neglected, is_cumulative = course
    products = products or products_to_reach(ArcOperator(arcs), times.max())
    by_owner = steps_to_balance(job, products)
    weights, start_error = start.weights, StartError(arcs.comm, start)
    arcs.drop_loops()
    has_absorbing = absorbing is not None and arcs.comm.any(absorbing.any())
    if absorbing is not None and has_absorbing:
        arcs.make_absorbing(absorbing)
    if rounds := affordable_rounds(job.lump, ArcOperator(arcs), products):
        arcs, weights, values = _lumped(job, arcs, weights, values, rounds, by_owner)
    if replicates(job, arcs):
        weights, values = weights.gathered(arcs.halo), list(map(arcs.comm.gather_arrays, values))
        arcs = arcs.gathered()

    def limit() -> tuple[np.ndarray, np.ndarray] | None:
        return None if has_absorbing else limit_of(job, arcs, weights, values)

    problem = TransientProblem(ArcOperator(arcs), weights, values, limit, is_cumulative)
    with job.progress.stage("solve"), sharing_steps(job, arcs):
        evolution = method(job, problem)
        evolution.cover(times)
        evolution.save()
        columns, errors, vector_errors = evolution.observe(times)
    means, errors, largest = columns[0::3], errors[0::3], problem.largest[0::3]
    for row, is_positive in enumerate(problem.needs_digits[0::3]):
        if is_positive:
            np.maximum(means[row], 0.0, out=means[row])
        sizes = means[row] + errors[row] if is_positive else largest[row] + 0 * times
        errors[row] += start_error.of(sizes, largest[row]) + neglected * largest[row]
    error = float(vector_errors.max()) + start_error.total + neglected
    if vector_errors.max() > max(job.tolerance, FINEST_TOLERANCE):
        job.progress.warn(f"the error bound is {error:.1e}, which is above the tolerance")
    variances = np.maximum(columns[2::3] - columns[1::3] ** 2, 0.0)
    is_estimate = evolution.estimates(times)
    return OverTime(
        evolution.name, means, variances, errors, error, is_estimate, evolution.details()
    )


def _lumped(
    job: Job, arcs: Arcs, start: Weights, values: list[np.ndarray], rounds: float, products: float
) -> tuple[Arcs, Weights, list[np.ndarray]]:
    from sojourn.engine.operators.arcs.lumping.ordinary import lumped

    with job.progress.stage("lump"):
        found = lumped(arcs, [], values, rounds, job.progress)
    if found is None:
        return arcs, start, values
    job.record.lumped_states = found.blocks.count
    arcs, start, values = found.arcs, found.blocks.summed(start), found.values
    if replicates(job, arcs) or (owners := new_owners(job, arcs, products)) is None:
        return arcs, start, values
    with job.progress.stage("partition"):
        move = Migration(arcs.halo, owners)
        return move.carry_arcs(arcs), move.carry_weights(start), list(map(move.carry, values))


def limit_of(
    job: Job, arcs: Arcs, start: Weights, measures: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the limit of the distribution and its entries' bounds, if they can be found."""
    from sojourn.engine.linear.longrun import LongRun, long_run, shares_of

    options = replace(job.linear, tolerance=max(job.tolerance / 100, 1e-14))
    question = LongRun(ArcOperator(arcs), start, sums=[*map(np.abs, measures)], lump=job.lump)
    try:
        with job.progress.stage("stationary"):
            found = shares_of(arcs.comm, long_run(question, options, job.progress, "limiting"))
    except ConvergenceError, LimitError:
        return None
    return found.values, found.errors
