"""The choice of a method for x exp(Q t), in either direction. All functions are collective."""

import pkgutil

from sojourn.engine.evolution.backward.evolution import values_over_time
from sojourn.engine.evolution.problem import Evolution, Problem
from sojourn.engine.evolution.uniformization.vectors import distributions
from sojourn.engine.job import Job
from sojourn.engine.reduction.projection.scout import scout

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
