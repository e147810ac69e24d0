"""The choice of a method for x exp(Q t), in either direction. All functions are collective."""

import pkgutil
from typing import Any, NamedTuple

import numpy as np

from sojourn.engine.evolution.backward.evolution import values_over_time
from sojourn.engine.evolution.problem import Evolution, Problem, TransientProblem
from sojourn.engine.evolution.uniformization import vectors
from sojourn.engine.job import Job
from sojourn.engine.operators.operator import Operator
from sojourn.engine.reduction.projection.scout import scout
from sojourn.statespace.chain import Weights

__all__ = ["EVOLUTIONS", "distributions", "evolution_of", "scout", "values_over_time"]

EVOLUTIONS = {
    "auto": "planning.automatic:Automatic",
    "uniformization": "evolution.uniformization.method:uniformization",
    "polynomial": "evolution.polynomial.method:Polynomial",
    "rational": "evolution.rational.method:Rational",
}


def evolution_of(job: Job, problem: Problem) -> Evolution:
    """Set the job's method to work on a problem."""
    return pkgutil.resolve_name(f"sojourn.engine.{EVOLUTIONS[job.method]}")(job, problem)


class Distributions(NamedTuple):
    """The probability of every state at several times."""

    values: np.ndarray
    errors: np.ndarray
    """These two go by time and owned state."""
    vector_errors: np.ndarray
    """By time, the error of the whole distribution in the 1-norm."""
    method: str
    is_estimate: bool
    details: dict[str, Any]


def distributions(
    job: Job, operator: Operator, start: Weights, times: np.ndarray, limit: vectors.Limit
) -> Distributions:
    """Find the probability of every state. `limit` finds its limit, and bounds on the entries."""
    if job.method in ("auto", "uniformization"):
        values, relative, absolute, details = vectors.distributions(
            job, operator, start, times, limit
        )
        errors = values * relative[:, None] + absolute[:, None]
        return Distributions(values, errors, relative + absolute, "uniformization", False, details)
    owned = slice(operator.halo.first, operator.halo.first + operator.rows)
    indicators = list(np.eye(operator.states)[:, owned])
    evolution = evolution_of(job, TransientProblem(operator, start, indicators, limit))
    evolution.cover(times)
    values, errors, vector_errors = evolution.observe(times)
    facts = evolution.name, evolution.estimates(times), evolution.details()
    return Distributions(values[::3][owned].T, errors[::3][owned].T, vector_errors, *facts)
