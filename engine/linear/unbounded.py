"""Values without a time bound, for every state. All functions are collective."""

import math
from dataclasses import replace

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING, UNDERFLOW
from sojourn.engine.job import Job
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.longrun import LongRun, class_sums, long_run, normalised
from sojourn.engine.linear.solution import KEPT_DIGITS, ByState, largest
from sojourn.engine.operators.classes import class_least
from sojourn.engine.operators.operator import TRANSIENT, Operator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.chain import Weights


def until_leaving(
    job: Job, chain: Operator, inside: np.ndarray, gains: np.ndarray | ByState
) -> ByState:
    """Return what each state gains on average until the chain leaves the mask `inside`.

    Every state must be able to. `gains` are rates (>= 0): those into a goal give its chance.
    """
    comm, found = chain.comm, np.zeros((2, chain.rows))
    if not isinstance(gains, ByState):
        gains = ByState(np.asarray(gains, float), np.zeros(chain.rows))
    inside = chain.reaching(inside & (gains.upper > 0), inside)
    if not comm.any(inside.any()):
        return ByState(found[0], found[1], gains.is_estimate)
    given = ByState(gains.values[inside], gains.errors[inside])
    balance = Balance(_within(chain, inside), _options(job, 2), job.progress)
    with job.progress.stage("solve"):
        solved, share = _scaled_solve(balance, given.values), given.relative_error(comm)
        if share <= min(job.tolerance / 2, KEPT_DIGITS):
            inherited = share * solved.upper
        else:
            inherited = _scaled_solve(balance, given.errors).upper
    found[:, inside] = solved.values, solved.errors + inherited
    return ByState(found[0], found[1], gains.is_estimate)


def long_run_means(job: Job, chain: Operator, values: np.ndarray) -> ByState:
    """Return the long-run mean of `values` (>= 0), from each state."""
    comm, classes, values = chain.comm, chain.closed_classes(), np.asarray(values, float)
    recurrent, (means, errors) = classes != TRANSIENT, np.zeros((2, chain.rows))
    labels, own = classes[recurrent], values[recurrent]
    means[recurrent], varied = own, recurrent.copy()
    varied[recurrent] = class_least(comm, labels, own) < -class_least(comm, labels, -own)
    if comm.any(varied.any()):
        with job.progress.stage("stationary"):
            part = chain.part(varied) if comm.any(not varied.all()) else chain
            means[varied], errors[varied] = _class_means(job, part, classes[varied], values[varied])
    top = largest(comm, means)
    if comm.min(float(means.min(initial=math.inf, where=recurrent))) == top:
        return ByState(np.full(chain.rows, top), np.full(chain.rows, largest(comm, errors)))
    gains, rounding = chain.backward(means), chain.backward_error()
    slack = chain.backward(errors) * (1 + rounding) + rounding * gains
    slack += UNDERFLOW * (chain.backward(means + errors > 0) > 0)
    ending = until_leaving(job, chain, ~recurrent, ByState(gains, slack))
    return ByState(means + ending.values, errors + ending.errors)


def _within(chain: Operator, inside: np.ndarray) -> Operator:
    """Return the chain on a mask, with a leak for each way out: a sum would be rounded."""
    leaving = chain.exits(inside, ~inside & (chain.forward(1.0 * inside) > 0))
    leak = Weights((np.cumsum(inside) - 1)[leaving.sources], leaving.rates)
    return chain.part(inside).with_leak(leak)


def _options(job: Job, parts: int) -> LinearOptions:
    """Return the options of a solve that is one of so many parts of the error."""
    return replace(job.linear, tolerance=min(job.linear.tolerance, job.tolerance) / parts)


def _scaled_solve(balance: Balance, gains: np.ndarray) -> ByState:
    """Solve for scaled gains, so that the squares in an iteration stay within doubles."""
    unit = 2.0 ** (math.frexp(largest(balance.comm, gains))[1] - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        found = balance.values(gains / unit)
        values, errors = found.values * unit, found.errors * unit + UNDERFLOW * (found.errors > 0)
    if balance.comm.any(not np.isfinite(values).all()):
        raise LimitError("an expected value is finite, but too large for doubles")
    return ByState(values, errors)


def _class_means(
    job: Job, chain: Operator, classes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each state of these closed classes the mean over its class, and a bound on that."""
    comm, options = chain.comm, _options(job, 8)
    highest = comm.max(int(classes.max(initial=0)))
    if comm.any((classes != highest).any()):
        balance = Balance(chain, options, job.progress, [values])
        found = balance.stationary(classes, np.ones(chain.rows))
    else:
        start = Weights.of(1.0 * (chain.halo.first + np.arange(chain.rows) == 0))
        question = LongRun(chain, start, all_reached=True, sums=[values], lump=job.lump)
        classes, found = np.zeros_like(classes), long_run(question, options, job.progress)
    found = normalised(comm, classes, found)
    powers = np.clip(found.powers, -2000, 2000).astype(np.int32)
    parts, errors = (np.ldexp(values * each, powers) for each in (found.values, found.errors))
    return class_sums(comm, classes, parts, errors + SUMMING * parts + UNDERFLOW)
