"""The polynomial method's offer: about the root of q t in steps, and a proven absolute error."""

import math
from typing import Any

import numpy as np

from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.driver import Forecast, Method, Offer, Quote, SteppingMethod
from sojourn.engine.evolution.problem import Problem, VectorProblem
from sojourn.engine.job import Job

_TERMS = 24
"""A series is expected to cost this times sqrt(q t) steps of uniformization."""
_SHORTEST = 1500
"""The least q t of a series that gains on uniformization."""
_FORWARD_ROUNDING = 5e-16
"""About the bound of a forward march, over q t."""
_BACKWARD_ROUNDING = 3e-15
"""About the bound of a backward march, over q t."""


def _begin(job: Job, problem: Problem, run: Any) -> Method:
    if isinstance(problem, VectorProblem):
        from sojourn.engine.evolution.polynomial.vectors import VectorMarch

        return VectorMarch(job, problem, run and run.direction)
    from sojourn.engine.evolution.polynomial.columns import ColumnMarch

    return ColumnMarch(job, problem, run and run.matrix, may_estimate=run is not None)


def _quote(run: SteppingMethod, times: np.ndarray) -> Quote:
    problem, ends = run.problem, times.max(keepdims=True)
    each, is_backward = run.stepper.step_seconds() + COSTS.series_term.fixed, False
    if isinstance(problem, VectorProblem):  # each of its times ends a series
        ends, is_backward = problem.times[problem.times <= ends], problem.is_backward
        each += is_backward * COSTS.backward_term.fixed
    lengths = np.diff(run.jumps(ends), prepend=0.0)
    seconds = _TERMS * np.sqrt(lengths).sum() * each if lengths.mean() >= _SHORTEST else math.inf
    rounding = (_BACKWARD_ROUNDING if is_backward else _FORWARD_ROUNDING) * lengths.sum()
    return Quote(float(seconds), float(rounding), keeps_digits=is_backward)


OFFER = Offer(_begin, _quote, Forecast.LIKELY)
