"""Uniformization as a method for any problem."""

from sojourn.engine.evolution.problem import PassageProblem, Problem
from sojourn.engine.job import Job
from sojourn.engine.uniformization.cumulative import CumulativeRun
from sojourn.engine.uniformization.passage import PassageRun
from sojourn.engine.uniformization.run import Run
from sojourn.engine.uniformization.transient import TransientRun


def uniformization(job: Job, problem: Problem, may_square: bool = True) -> Run:
    """Collective."""
    if isinstance(problem, PassageProblem):
        return PassageRun(job, problem)
    if problem.is_cumulative:
        return CumulativeRun(job, problem)
    return TransientRun(job, problem, may_square)
