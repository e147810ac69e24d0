"""The ways into x exp(Q t), in either direction.

Every way leads through the same `Chooser`. All functions are collective.
"""

import functools
import math
import pkgutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sojourn.cluster.background import expect_kernels
from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.precision import SUMMING
from sojourn.engine.evolution.driver import Offer
from sojourn.engine.evolution.limit import Limit
from sojourn.engine.evolution.problem import Evolution, Problem, VectorProblem
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState, largest
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import EVOLUTIONS
from sojourn.engine.planning.chooser import Chooser, Worth
from sojourn.statespace.chain import Chain, Weights

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.scout import Outlook

_FOR_VECTORS = Worth(trial=0.25, change=1.0, proof=2.0)
"""Whole vectors get more patience: each state needs digits, and thresholds are decided by them."""
_FOR_A_NAMED_METHOD = Worth(change=4.0, proof=0.0)
"""Whoever asks for uniformization gets its steps, unless they would take long."""
_FOR_A_SCOUT = Worth(change=0.2)
"""Implicit steps give a looser bound, and so a larger region."""
_LONG_INTEGRAL = 20_000
"""The q t from which it pays to see whether an integrand settles."""
_SETTLING_SHARE = 1 / 16
"""The share of the time for which an integrand is followed to see that."""


class Distributions(NamedTuple):
    """The probability of every state at several times."""

    values: np.ndarray
    """By time and owned state."""
    errors: np.ndarray
    """The absolute error of each value."""
    vector_errors: np.ndarray
    """By time, the error of the whole distribution in the 1-norm."""
    method: str
    is_estimate: bool
    details: dict[str, Any]


def expect_steps(job: Job) -> None:
    """Have a first run compile the kernels of a step on a spare core, for each possible form."""
    forms = ["arcs", "blocks"] if job.storage == "auto" else [job.storage]
    expect_kernels(job.comm.rank, *(f"step-{form}" for form in forms))


def evolution_of(job: Job, problem: Problem) -> Evolution:
    """Set the job's method to work on a problem."""
    offers = [offer for offer in map(_offer_of, EVOLUTIONS[job.method]) if offer.serves(problem)]
    if len(offers) == 1:
        return offers[0].begin(job, problem, None)
    worth = _FOR_VECTORS if isinstance(problem, VectorProblem) else Worth()
    return Chooser(job, problem, offers, worth if job.method == "auto" else _FOR_A_NAMED_METHOD)


def distributions(
    job: Job,
    operator: Operator,
    start: Weights,
    times: np.ndarray,
    limit: Callable[[], tuple[np.ndarray, np.ndarray] | None],
) -> Distributions:
    """Find the probability of every state. `limit` finds its limit, and bounds on the entries."""
    find = functools.cache(lambda: (found := limit()) and ByState(*found))
    settling = Limit(lambda _: find(), job.tolerance)
    problem = VectorProblem(
        operator, start.dense(operator.rows), np.unique(times), settling, "by-state"
    )
    with job.progress.stage("solve"):
        evolution = _finished(job, problem)
        values, errors, vector_errors = evolution.observe(times)
    facts = evolution.name, evolution.estimates(times), evolution.details()
    return Distributions(np.maximum(values.T, 0.0), errors.T, vector_errors, *facts)


def values_over_time(
    job: Job, operator: Operator, start: np.ndarray, rates: np.ndarray, times: np.ndarray, name: str
) -> list[ByState]:
    """Solve x' = Q x + `rates` from x = `start`, at rising times above 0.

    One of the two vectors is 0, and the other is not negative. `name` is for the checkpoint.
    """
    comm, given = operator.comm, start + rates
    unit = 2.0 ** (math.frexp(largest(comm, given))[1] - 1)
    limit = Limit(functools.partial(_long_run_means, job, operator, given / unit), job.tolerance)
    means = VectorProblem(operator, given / unit, times, limit, f"mean-{name}", is_backward=True)
    if not comm.any(rates.any()):
        return _values(job, means, times, unit)

    # Once the mean rates have settled, their limit gives all the rest of the integral.
    if float(times[-1]) * operator.fastest_exit() > _LONG_INTEGRAL:
        _finished(job, replace(means, times=times[-1:] * _SETTLING_SHARE))
    settled_at, mean = limit.settled or (math.inf, ByState(0 * given, 0 * given))
    ends = np.minimum(times, settled_at)
    integrals = replace(means, times=np.unique(ends), limit=None, name=name, gain=unit)
    found = _values(job, integrals, ends)
    for k in np.flatnonzero(ends < times):
        rest = unit * (times[k] - ends[k]) * means.needs_digits
        values = found[k].values + rest * mean.values
        errors = found[k].errors + rest * mean.errors + SUMMING * values
        found[k] = found[k]._replace(values=values, errors=errors)
    return found


def scout(
    job: Job,
    chain: Chain,
    rim: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    measures: Sequence[np.ndarray],
    horizon: float,
    accuracy: float,
    name: str,
) -> Outlook:
    """Follow a region's chain until paths arrive or are lost, in the states that `ends` mask.

    The bound is loose by about `accuracy`. `name` tells this region from others in a checkpoint.
    A scout has methods of its own, whichever the job names for the answer.
    """
    from sojourn.engine.reduction.projection.scout import SCOUTS, Scout, scout_problem

    problem = scout_problem(job, chain, rim, ends, measures, accuracy, name)
    chooser = Chooser(job, problem, SCOUTS, _FOR_A_SCOUT)
    chooser.cover(np.array([horizon]))
    assert isinstance(chooser.furthest, Scout)
    return chooser.furthest.outlook(horizon)


def _offer_of(folder: str) -> Offer:
    return pkgutil.resolve_name(f"sojourn.engine.evolution.{folder}.method:OFFER")


def _finished(job: Job, problem: VectorProblem) -> Evolution:
    evolution = evolution_of(job, problem)
    evolution.cover(problem.times)
    evolution.save()
    return evolution


def _values(job: Job, problem: VectorProblem, times: np.ndarray, unit: float = 1) -> list[ByState]:
    """Solve a backward problem, and return its values at these times, multiplied by `unit`."""
    evolution = _finished(job, problem)
    values, errors, _ = evolution.observe(times)
    factors = unit * problem.needs_digits  # the other states have exactly 0
    return [
        ByState(np.maximum(value, 0.0) * factors, error * factors, evolution.estimates(time))
        for value, error, time in zip(values.T, errors.T, times[:, None], strict=True)
    ]


def _long_run_means(
    job: Job, operator: Operator, values: np.ndarray, seconds: float
) -> ByState | None:
    """Return the limit of a backward solve, if it can be found within so many modelled seconds."""
    from sojourn.engine.linear.unbounded import long_run_means

    tolerance = max(job.tolerance / 10, 1e-14)
    options = replace(job.linear, tolerance=tolerance, most_seconds=seconds, checkpoint=None)
    with suppress(ConvergenceError, LimitError):
        return long_run_means(replace(job, tolerance=tolerance, linear=options), operator, values)
    return None
