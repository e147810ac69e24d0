"""Expected values at later times and up to them, from every state. All functions are collective.

Both solve the backward equations v' = Q v + r.
"""

import math

import numpy as np

from sojourn.core.precision import ROUNDING, UNDERFLOW
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import KEPT_DIGITS, ByState, largest
from sojourn.engine.operators.lumping.choice import products_to_reach
from sojourn.engine.operators.operator import Operator
from sojourn.engine.planning.placement import placed
from sojourn.engine.planning.stepping import values_over_time


def expected_later(
    job: Job, operator: Operator, moving: np.ndarray, given: ByState, times: np.ndarray
) -> list[ByState]:
    """Return for each time the mean of `given` (>= 0) at the state that the chain is then in.

    Only the states of the mask `moving` have their transitions.
    """
    comm, operator, nothing = operator.comm, operator.only_from(moving), np.zeros(operator.rows)
    found = _evolved(job, operator, given.values, nothing, times, "values")
    most, share = largest(comm, given.errors), given.relative_error(comm)
    if share <= KEPT_DIGITS:
        inherited = [share * each.upper for each in found]
    else:
        errors = _evolved(job, operator, given.errors, nothing, times, "errors")
        inherited = [each.upper for each in errors]
    return [
        ByState(
            np.where(moving, each.values, given.values),
            np.where(moving, each.errors + np.minimum(errors, most), given.errors),
            given.is_estimate or each.is_estimate,
        )
        for each, errors in zip(found, inherited, strict=True)
    ]


def accumulated(
    job: Job, operator: Operator, rates: np.ndarray, times: np.ndarray
) -> list[ByState]:
    """Return for each time the mean integral up to it of `rates` (>= 0), along the chain's path."""
    operator = operator.only_from(np.ones(operator.rows, np.bool_))
    return _evolved(job, operator, np.zeros(operator.rows), rates, times, "integrals")


def _evolved(
    job: Job, operator: Operator, start: np.ndarray, rates: np.ndarray, times: np.ndarray, name: str
) -> list[ByState]:
    """Solve from v = `start`, of which or of `rates` one is 0. `name` is for the checkpoint."""
    comm, start, rates = operator.comm, np.asarray(start, float), np.asarray(rates, float)
    rising, places = np.unique(np.asarray(times, float), return_inverse=True)
    fastest, later = largest(comm, operator.backward()), rising[rising > 0]
    size = max(largest(comm, start), largest(comm, rates) / (fastest or 1.0))
    if not (fastest and size and len(later)):
        return [ByState(start + time * rates, 2 * ROUNDING * time * rates) for time in times]
    unit = 2.0 ** (math.frexp(size)[1] - 1)
    found = [ByState(start.copy(), np.zeros(operator.rows))] * (len(rising) - len(later))
    with job.progress.stage("solve"):
        products = products_to_reach(operator, later[-1])
        chain = placed(job, operator, [start / unit, rates / unit], products)
        scaled_start, scaled_rates = chain.values
        for each in values_over_time(job, chain.operator, scaled_start, scaled_rates, later, name):
            values, errors = chain.of_states(each.values), chain.of_states(each.errors)
            errors = errors * unit + UNDERFLOW * (errors > 0)
            found.append(ByState(values * unit, errors, each.is_estimate))
    return [found[place] for place in places]
