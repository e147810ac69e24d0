"""The rational method's offer: some tens of linear solves whatever q t, and estimated errors."""

import numpy as np

from sojourn.engine.evolution.driver import Forecast, Method, Offer, Quote, SteppingMethod
from sojourn.engine.evolution.problem import Problem, VectorProblem
from sojourn.engine.job import Job

SOLVE_PRODUCTS = 2000
"""The products with Q from whose time on linear solves are worth a try."""


def _begin(job: Job, problem: Problem, _: object) -> Method:
    if isinstance(problem, VectorProblem):
        from sojourn.engine.evolution.rational.vectors import VectorKrylov

        return VectorKrylov(job, problem)
    from sojourn.engine.evolution.rational.columns import ColumnKrylov

    return ColumnKrylov(job, problem)


def quote_solves(run: SteppingMethod, _: np.ndarray) -> Quote:
    """Return the least time that is worth giving a method of linear solves."""
    return Quote(SOLVE_PRODUCTS * run.stepper.matrix.product_seconds)


OFFER = Offer(_begin, quote_solves, Forecast.UNKNOWN, is_proven=False)
