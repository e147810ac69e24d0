"""The probability of every state over time. All functions are collective."""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.job import Job
from sojourn.engine.linear.start import StartError
from sojourn.engine.operators.storage import changeable_operator, operator_of
from sojourn.engine.planning.methods import series_for
from sojourn.engine.planning.placement import placed, repartition_for_steps
from sojourn.engine.planning.stepping import distributions
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.questions.measures import with_cut, within_range
from sojourn.engine.questions.sources import start_of
from sojourn.engine.questions.state_table import (
    Columns,
    StateTable,
    gathered_table,
    owned_states,
    whole_chain,
)
from sojourn.engine.questions.transient.answer import (
    limit_of,
    measures_on_chain,
    use_of,
    vector_budget,
)
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import apply, combine, variable
from sojourn.statespace.model import Model

MOST_AS_MEASURES = 1000
"""The most states whose transforms are inverted one by one."""


def table_over_time(
    job: Job, model: Model, columns: Columns, transient: Transient
) -> tuple[OverTime, StateTable]:
    """Find the probability of every state, and from those the transient's measures."""
    planned = whole_chain(job, model, columns, use_of(model, transient), len(transient.times))
    job, chain = planned.job, planned.chain
    if not model.is_semi_markov:
        repartition_for_steps(job, chain, transient.times.max())
    states = owned_states(chain, columns)
    values = [1.0 * chain.values(expr, name) for name, expr in transient.measures.items()]
    found = (_inverted if series_for(job, model) else _evolved)(job, chain, transient)
    table = gathered_table(job.comm, model, states, found.means.T, found.errors.total.max(axis=1))
    return _measures(job.comm, found, values), table


def _evolved(job: Job, chain: Chain, transient: Transient) -> OverTime:
    """Return the owned states as if they were measures, by following the whole distribution."""
    start = start_of(job, chain, transient.source, transient.weights)
    operator, start_error = changeable_operator(chain), StartError(job.comm, start)
    operator.drop_loops()
    operator, weights, _, of_states = placed(
        replace(job, lump="never"), operator, [], 0, start.weights
    )
    limit = partial(limit_of, job, operator, weights, [])
    found = distributions(job, operator, weights, transient.times, limit)
    chances = of_states(found.values.T)
    errors = ErrorBudget.of(Source.METHOD, of_states(found.errors.T), found.is_estimate)
    of_vector = vector_budget(found.vector_errors, found.is_estimate, start_error)
    budgets = errors.plus(Source.START, start_error.total), of_vector
    errors, of_vector = (with_cut(budget, chain.model, 2) for budget in budgets)
    return OverTime(found.method, chances, chances, errors, of_vector, found.details)


def _inverted(job: Job, chain: Chain, transient: Transient) -> OverTime:
    """Return the owned states as if they were measures, by inverting each one's transform."""
    model, halo = chain.model, operator_of(chain).halo
    if chain.states > MOST_AS_MEASURES:
        case = "a semi-Markov chain" if model.is_semi_markov else f"`method='{job.method}'`"
        advice = "ask for some as `measures`" if model.is_semi_markov else "leave `method` out"
        raise LimitError(
            f"over time, `by_state` takes up to {MOST_AS_MEASURES:,} states with {case}, and there "
            f"are {chain.states:,}; {advice}"
        )
    variables = model.variables[:1] if model.numbers_its_states else model.variables
    fields = [variable(v.name, v.kind) for v in variables]
    listed = chain.layout.values(job.comm.gather_arrays(chain.keys[:]))[:, : len(fields)].tolist()
    indicators = {
        f"state {number}": combine("and", map(partial(apply, "eq"), fields, state), True)
        for number, state in enumerate(listed)
    }
    found = measures_on_chain(job, chain, replace(transient, measures=indicators))
    owned = slice(halo.first, halo.first + halo.owned)
    return found._replace(
        means=found.means[owned],
        errors=found.errors.mapped(lambda sizes: sizes[owned]),
        vector_error=found.errors.mapped(lambda sizes: sizes.sum(axis=0)).worst(),
    )


def _measures(comm: Comm, of_states: OverTime, values: list[np.ndarray]) -> OverTime:
    """Weight the states' probabilities by each measure's `values`."""
    chances, of_vector = of_states.means, of_states.vector_error
    assert of_vector is not None

    def means_of(weights: np.ndarray, rows: list[np.ndarray]) -> np.ndarray:
        sums = [comm.sum(np.multiply(weights.T, row, order="C").sum(axis=1)) for row in rows]
        return np.reshape(sums, (len(rows), chances.shape[1]))

    means = within_range(comm, means_of(chances, values), values)
    sizes = [np.abs(row) for row in values]
    squares = [(row - mean[:, None]) ** 2 for row, mean in zip(values, means, strict=True)]
    largest = np.array([comm.max(row.max(initial=0.0)) for row in sizes])[:, None]
    # A part is at most that of the whole distribution, times the largest value.
    parts = zip(
        of_states.errors.mapped(partial(means_of, rows=sizes)).parts, of_vector.parts, strict=True
    )
    errors = ErrorBudget(
        tuple(a._replace(size=np.minimum(a.size, b.size * largest)) for a, b in parts)
    )
    errors = errors.plus(Source.METHOD, SUMMING * means_of(chances, sizes))
    return of_states._replace(means=means, variances=means_of(chances, squares), errors=errors)
