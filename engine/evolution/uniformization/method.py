"""Uniformization's offer: about q t steps, and errors that are proven and relative."""

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.driver import Forecast, Offer, Quote, SteppingMethod
from sojourn.engine.evolution.problem import PassageProblem, Problem, VectorProblem
from sojourn.engine.evolution.uniformization.passage import PassageRun
from sojourn.engine.evolution.uniformization.transient import CumulativeRun, TransientRun
from sojourn.engine.job import Job


def _begin(job: Job, problem: Problem, _: None) -> SteppingMethod:
    if isinstance(problem, VectorProblem):
        from sojourn.engine.evolution.uniformization.vectors import VectorRun

        return VectorRun(job, problem)
    if isinstance(problem, PassageProblem):
        return PassageRun(job, problem)
    return (CumulativeRun if problem.is_cumulative else TransientRun)(job, problem)


def quote_steps(run: SteppingMethod, times: np.ndarray) -> Quote:
    """Say what a run of uniformization has yet to spend on these times. Collective."""
    time = float(times.max())
    rounding = run.stepper.matrix.roundings * ROUNDING * float(run.jumps(time))
    return Quote(run.seconds_left(time), rounding)


OFFER = Offer(_begin, quote_steps, Forecast.LIKELY)
