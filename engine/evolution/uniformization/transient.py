"""Transient measures of a CTMC, by the same steps as passage times.

A long run ends once the distribution is near its limit, since no step can take it further away.
"""

import math

import numpy as np

from sojourn.distributions import poisson
from sojourn.engine.evolution.problem import DIGITS, Observed, TransientProblem
from sojourn.engine.evolution.uniformization.run import Run
from sojourn.engine.evolution.uniformization.squaring import MOST_STATES, squared_distributions
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.stepper import OBSERVED

_STEPS_BEFORE_LIMIT = 2000
"""Before it pays to ask whether the chain has settled."""
_STEPS_BEFORE_SQUARING, _WORTH_SQUARING = 100_000, 1e10
"""Squaring has the looser bound, so it waits for so many steps, and so many entries times steps."""


class TransientRun(Run):
    def __init__(self, job: Job, problem: TransientProblem, may_square: bool) -> None:
        super().__init__(job, problem)
        self.problem, operator = problem, problem.operator
        self._may_square = may_square and operator.comm.size == 1 and operator.rows <= MOST_STATES
        self._squares, self._has_asked = False, False
        self._limit: tuple[np.ndarray, np.ndarray] | None = None
        self._drift, self._vector_drift = 2 * problem.largest, 2.0
        """Bounds on how far each column, and the vector, may yet move."""
        self.begin()

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        return sums[:, OBSERVED:]

    @property
    def latest(self) -> np.ndarray:
        """The columns after the last step."""
        return self.history.rows[-1]

    def imbalance(self) -> float:
        return abs(self.mass + self.dropped - 1)

    def _mixed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns, and the weight of the steps not taken."""
        mixed = self.history.mix(self.means(times), self.latest.copy()).T
        return mixed[:-1], mixed[-1] * (1 + 1e-6)

    def observe(self, times: np.ndarray) -> Observed:
        problem, largest = self.problem, self.problem.largest[:, None]
        if self._squares:
            start = problem.start.dense(problem.operator.rows)
            states, error = squared_distributions(problem.operator.arcs, start, self.rate, times)
            values = np.array([states @ observable for observable in problem.observables()])
            return Observed(values, error * problem.sizes(times), np.full(len(times), error))
        (values, later), (relative, absolute) = self._mixed(times), self.rounding(times)
        sizes = np.where(problem.needs_digits[:, None], values, largest)
        errors = np.minimum(relative * sizes, absolute * largest) + self.lost_digits() * largest
        errors += np.outer(self._drift, later)
        return Observed(values, errors, absolute + self.lost_digits() + self._vector_drift * later)

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        last, until, problem = np.array([times.max()]), self.seconds + seconds, self.problem
        while not self._squares:
            values, (later,) = self._mixed(last)
            small = np.maximum(DIGITS / 10 * values[:, 0], self.negligible * problem.largest)
            shares = (small / np.maximum(self._drift, 1e-300))[problem.needs_digits & (small > 0)]
            share = self.tolerance / 1000 if self._vector_drift == 2 else 1.01
            if later <= (share := shares.min(initial=share)):
                break
            if self.seconds >= until:
                return False
            goal, done = poisson.steps_needed(self.means(last)[0], share), self.history.steps
            if self._may_square and done > _STEPS_BEFORE_SQUARING:
                is_long = goal * (self.matrix.entries + 100) > _WORTH_SQUARING
                self._squares = is_long and len(times) * problem.operator.rows <= 1e7
            if seconds == math.inf and done > 1 << 24 and self.is_hopeless(last[0]):
                raise self.too_long(goal)
            self.step_towards(goal)
            if done > _STEPS_BEFORE_LIMIT and goal > 4 * _STEPS_BEFORE_LIMIT:
                self._compare_with_limit()
        self.horizon = max(self.horizon, last[0])
        return True

    def _compare_with_limit(self) -> None:
        """If |x - limit| <= d * limit + rest, with a rest of sum e, then that holds for ever."""
        if not self._has_asked:
            self.save()
            self._limit, self._has_asked = self.problem.limit(), True
        if self._limit is None:
            return
        (limit, errors), comm, largest = self._limit, self.stepper.comm, self.problem.largest
        gaps = np.abs(self.stepper.vector - limit) + errors
        near = DIGITS / 100
        distance = comm.sum(gaps.sum())
        rest = comm.sum(np.maximum(gaps - near * (limit - errors), 0.0).sum())
        relative = 2 * near * np.abs(self.latest) + 2 * rest * largest
        relative[~self.problem.needs_digits] = np.inf
        # Rounding keeps the vector from getting nearer than its own error.
        noise = self.rounding(np.zeros(1))[1]
        if distance <= self.tolerance / 4 + noise:
            self._drift = 2 * np.minimum(distance * largest, relative)
            self._vector_drift = max(2 * distance, 1e-300)
