"""The offer of squaring: proven and relative errors for a small chain, however large q t is.

It squares the matrix of the uniformized chain, so its results go by the name of uniformization.
"""

import math

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.driver import Forecast, Method, Offer, Quote, SteppingMethod
from sojourn.engine.evolution.problem import (
    Observed,
    PassageProblem,
    Problem,
    TransientProblem,
    VectorProblem,
    dense_observables,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import LOOSEST

MOST_STATES = 2048
"""The largest chain that is squared."""
_MOST_NUMBERS = 1e7
"""The most states times times."""
_TERMS = 60
"""The terms of the Poisson series for at most one step on average."""
_BEYOND = 1e-78
"""A bound on the weight of the other terms."""
_DENSE_SPEEDUP = 10
"""How many multiplications in doubles take the time of one in pairs."""


class Squaring(Method):
    """Finds whole vectors by squaring, on a copy of the chain that each rank gathers."""

    problem: TransientProblem | VectorProblem
    name = "uniformization"

    def __init__(self, job: Job, problem: TransientProblem | VectorProblem, _: object) -> None:
        super().__init__(job, problem)
        self._found: dict[float, tuple[np.ndarray, float, float]] = {}
        """By time: the owned part of the vector, its relative error, and the norm of another."""

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        if seconds > 0:
            self._find(times)
            self.horizon = max(self.horizon, float(times.max()))
        return all(time in self._found for time in times.tolist())

    def _find(self, times: np.ndarray) -> None:
        from sojourn.engine.evolution.squaring.powers import FLUSHED, squared

        if not len(times := np.setdiff1d(times, list(self._found))):
            return
        problem, operator = self.problem, self.operator
        if isinstance(problem, VectorProblem):
            given, is_backward, gain = problem.start, problem.is_backward, problem.gain
        else:
            given, is_backward = problem.start.dense(operator.rows), False
            gain = float(problem.is_cumulative)
        given, whole = self.comm.gather_arrays(given), operator.gathered()
        rate = 2.0 ** math.frexp(2 * whole.exit_rates().max())[1]
        start, rates, jumps = given * (not gain), given * (gain / rate), times * rate
        vectors = squared(whole, is_backward, rate, start, rates, jumps, _TERMS, self.job.progress)
        shares = np.expm1(_relative_error(self, jumps))
        size = given.max() if is_backward else given.sum()
        sizes = size * gain * (jumps + 1) / rate if gain else size
        lost = _BEYOND * (jumps + 1) * sizes + FLUSHED * 4 * (jumps + 1) ** 2
        owned = vectors[operator.halo.first :][: operator.rows]
        for at, time in enumerate(times.tolist()):
            self._found[time] = owned[:, at], shares[at] / (1 - shares[at]), lost[at]

    def observe(self, times: np.ndarray) -> Observed:
        self._find(times)
        problem, found = self.problem, [self._found[time] for time in times.tolist()]
        vectors, shares, lost = map(np.array, zip(*found, strict=True))
        if isinstance(problem, VectorProblem):
            norms = np.array([problem.norm(vector) for vector in vectors])
            return Observed(vectors.T, shares * vectors.T + lost, shares * norms + lost)
        products = [(vectors @ each, vectors @ np.abs(each)) for each in dense_observables(problem)]
        values, sizes = self.comm.sum(np.array(products)).swapaxes(0, 1)
        errors = (shares + ROUNDING * self.operator.states) * sizes + np.outer(
            problem.largest, lost
        )
        return Observed(values, errors, shares + lost)


def _relative_error(method: Method, jumps: np.ndarray) -> np.ndarray:
    """Bound it to first order: that of the matrices for each step, and of products in doubles."""
    states = method.operator.states
    of_step = (_TERMS + 2) * (2 * (states + 4) * ROUNDING) ** 2 + method.operator.rate_error
    products = _TERMS + np.log2(jumps + 1) + 1
    return np.asarray(of_step * (jumps + _TERMS) + ROUNDING * (states + 6) * products)


def _quote(run: SteppingMethod, times: np.ndarray) -> Quote:
    states, jumps = run.operator.states, 4 * run.jumps(times.max())
    rounding, levels = float(_relative_error(run, jumps)), math.log2(jumps + 2)
    if rounding > LOOSEST or states * len(times) > _MOST_NUMBERS:
        return Quote(math.inf)
    on_vectors = len(times) * (levels + _TERMS) / _DENSE_SPEEDUP
    return Quote(
        COSTS.squaring.of(states**2 * (states * levels + 10 * _TERMS + on_vectors)), rounding
    )


def _serves(problem: Problem) -> bool:
    """A passage is asked about time after time, each of which would need all powers again."""
    return problem.operator.states <= MOST_STATES and not isinstance(problem, PassageProblem)


OFFER = Offer(Squaring, _quote, Forecast.CERTAIN, serves=_serves)
