"""The probability of every state over time. All functions are collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING
from sojourn.engine.evolution.problem import Evolution, Problem
from sojourn.engine.job import FINEST_TOLERANCE, Job
from sojourn.engine.linear.start import StartError
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.lumping import products_to_reach
from sojourn.engine.planning.chains import repartition, replicates, steps_to_balance
from sojourn.engine.planning.stepping import distributions
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.questions.sources import start_of
from sojourn.engine.questions.state_table import (
    Columns,
    StateTable,
    gathered_table,
    owned_states,
    whole_chain,
)
from sojourn.engine.questions.transient import limit_of
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import apply, combine, variable
from sojourn.statespace.model import Model

MOST_AS_MEASURES = 1000
"""States, where each has to be a measure of its own."""

Method = Callable[[Job, Problem], Evolution]


def table_over_time(
    job: Job,
    model: Model,
    columns: Columns,
    question: Transient,
    method: str,
    evolution: Method | None,
) -> tuple[OverTime, StateTable]:
    """Find the question's measures too. Without an `evolution`, transforms are inverted."""
    chain = whole_chain(job, model, columns, len(question.times))
    if not model.is_semi_markov:
        steps = products_to_reach(ArcOperator(chain.arcs), question.times.max())
        repartition(job, chain, steps_to_balance(job, steps))
    states, is_small = owned_states(chain, columns), chain.states <= MOST_AS_MEASURES
    values = [1.0 * chain.values(expr, name) for name, expr in question.measures.items()]
    if evolution and not model.is_semi_markov:
        found = _evolved(job, chain, question)
    elif is_small:
        found = _as_measures(job, chain, question, method)
    else:
        case = "a semi-Markov chain" if model.is_semi_markov else f"`method='{method}'`"
        advice = "ask for some as `measures`" if model.is_semi_markov else "leave `method` out"
        raise LimitError(
            f"over time, `by_state` takes up to {MOST_AS_MEASURES:,} states with {case}, and there "
            f"are {chain.states:,}; {advice}"
        )
    table = gathered_table(job.comm, model, states, found.means.T, found.errors.max(axis=1))
    return _measures(job.comm, found, values), table


def _evolved(job: Job, chain: Chain, question: Transient) -> OverTime:
    """Return the owned states as if they were measures."""
    start, rows = start_of(job, chain, question.source, question.weights), _own_rows(chain)
    arcs, weights = chain.changeable_arcs(), start.weights
    arcs.drop_loops()
    if is_copied := replicates(job, arcs):
        weights, arcs = weights.gathered(arcs.halo), arcs.gathered()
    limit = partial(limit_of, job, arcs, weights, [])
    found = distributions(job, ArcOperator(arcs), weights, question.times, limit)
    values, errors = (part.T[rows] if is_copied else part.T for part in found[:2])
    inherited = StartError(job.comm, start).total + 2 * chain.model.neglected_mass
    error = float(found.vector_errors.max()) + inherited
    if found.vector_errors.max() > max(job.tolerance, FINEST_TOLERANCE):
        job.progress.warn(f"the error bound is {error:.1e}, which is above the tolerance")
    return OverTime(
        found.method, values, values, errors + inherited, error, found.is_estimate, found.details
    )


def _as_measures(job: Job, chain: Chain, question: Transient, method: str) -> OverTime:
    """Return the owned states as if they were measures, by inverting each one's transform."""
    from sojourn.engine.questions.inverted import measures_by_inversion

    model, rows = chain.model, _own_rows(chain)
    variables = model.variables[:1] if model.numbers_its_states else model.variables
    fields = [variable(v.name, v.kind) for v in variables]
    listed = chain.layout.values(job.comm.gather_arrays(chain.keys))[:, : len(fields)].tolist()
    indicators = {
        f"state {number}": combine("and", map(partial(apply, "eq"), fields, state), True)
        for number, state in enumerate(listed)
    }
    question = replace(question, measures=indicators)
    found = measures_by_inversion("euler" if method == "auto" else method, job, chain, question)
    error = min(found.vector_error, float(found.errors.sum(axis=0).max()))
    return found._replace(means=found.means[rows], errors=found.errors[rows], vector_error=error)


def _own_rows(chain: Chain) -> slice:
    return slice(chain.arcs.halo.first, chain.arcs.halo.first + chain.arcs.rows)


def _measures(comm: Comm, of_states: OverTime, values: list[np.ndarray]) -> OverTime:
    def mean(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return comm.sum(np.multiply(weights.T, terms, order="C").sum(axis=1))

    chances = of_states.means
    means, variances, errors = np.zeros((3, len(values), chances.shape[1]))
    for row, measure in enumerate(values):
        sizes, means[row] = np.abs(measure), mean(chances, measure)
        variances[row] = mean(chances, (measure - means[row, :, None]) ** 2)
        at_most = of_states.vector_error * comm.max(sizes.max(initial=0.0))
        errors[row] = np.minimum(mean(of_states.errors, sizes), at_most)
        errors[row] += SUMMING * mean(chances, sizes)
    return of_states._replace(means=means, variances=variances, errors=errors)
