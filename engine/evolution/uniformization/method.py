"""Uniformization as a method for any problem."""

from sojourn.engine.evolution.problem import PassageProblem, Problem
from sojourn.engine.evolution.uniformization.cumulative import CumulativeRun
from sojourn.engine.evolution.uniformization.passage import PassageRun
from sojourn.engine.evolution.uniformization.run import Run
from sojourn.engine.evolution.uniformization.transient import TransientRun
from sojourn.engine.job import Job


def uniformization(job: Job, problem: Problem, may_square: bool = True) -> Run:
    """Collective."""
    if isinstance(problem, PassageProblem):
        return PassageRun(job, problem)
    if problem.is_cumulative:
        return CumulativeRun(job, problem)
    return TransientRun(job, problem, may_square)
