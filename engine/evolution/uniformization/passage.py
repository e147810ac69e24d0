"""Passage times of a CTMC by uniformization (Harrison and Knottenbelt, section 5.2).

The history holds, for each number of steps, the rate of arrival, the probability of having arrived,
and that of not having arrived. The last is the mass under way plus the mass lost, never 1 minus
something, so that it keeps its digits. Steps not taken can change any of them by at most the mass
still under way, which gives the stopping rule and the error bound.
"""

import math
from typing import Any

import numpy as np

from sojourn.distributions import poisson
from sojourn.engine.evolution.problem import (
    CDF,
    DIGITS,
    SMALLEST,
    SURVIVAL,
    Observed,
    PassageProblem,
)
from sojourn.engine.evolution.uniformization.run import MOST_STEPS, Run
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.stepper import MASS, OBSERVED

_TRUNCATION_SHARE = 1e-2


class PassageRun(Run):
    def __init__(self, job: Job, problem: PassageProblem) -> None:
        super().__init__(job, problem)
        self.negligible = max(self.negligible * problem.limit, SMALLEST)
        self._lost_at_start = problem.lost_at_start
        self.begin()

    def reset(self) -> None:
        super().reset()
        self.arrived, self.lost = 0.0, self._lost_at_start
        """Before the last recorded step; its own flows are in `_flows`."""
        self._flows = np.zeros(2)

    def facts(self) -> dict[str, Any]:
        own = {"arrived": self.arrived, "lost": self.lost, "_flows": self._flows.tolist()}
        return super().facts() | own | {"horizon": self.horizon}

    def restore(self, facts: dict[str, Any]) -> None:
        super().restore(facts)
        self.arrived, self.lost, self.horizon = facts["arrived"], facts["lost"], facts["horizon"]
        self._flows = np.array(facts["_flows"])

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        flows = np.vstack([self._flows, sums[:, OBSERVED:] / self.rate])
        arrived, lost = (np.cumsum(flows[:-1], axis=0) + np.array([self.arrived, self.lost])).T
        self.arrived, self.lost, self._flows = float(arrived[-1]), float(lost[-1]), flows[-1]
        return np.column_stack([sums[:, OBSERVED], arrived, sums[:, MASS] + lost])

    def imbalance(self) -> float:
        return abs(self.mass + self.arrived + self.lost + self.dropped - 1)

    def _mixed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns, and what the steps not taken could change in a probability."""
        mixed = self.history.mix(self.means(times), np.array([0.0, self.arrived, self.lost])).T
        return mixed[:-1], self.mass * mixed[-1] * (1 + 1e-6)

    def observe(self, times: np.ndarray) -> Observed:
        (values, truncation), (relative, absolute) = self._mixed(times), self.rounding(times)
        errors = np.minimum(relative * values, absolute) + truncation + self.lost_digits()
        errors[:CDF] = np.inf
        return Observed(values, errors, absolute + truncation + self.lost_digits())

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        last, until = np.array([times.max()]), self.seconds + seconds
        while True:
            values, (truncation,) = self._mixed(last)
            smaller = max(min(values[CDF, 0], values[SURVIVAL, 0]), floor)
            allowed = _TRUNCATION_SHARE * min(self.tolerance, DIGITS * smaller)
            allowed, is_exhausted = max(allowed, self.negligible), self.mass <= self.negligible
            if is_exhausted or truncation <= allowed:
                # What was negligible beside 1 may not be so beside the value that was asked for.
                needed = DIGITS * (floor or values[CDF, 0])
                if last[0] == 0 or self.negligible <= max(needed, SMALLEST):
                    self.horizon = math.inf if is_exhausted else max(self.horizon, last[0])
                    return True
                self.negligible = max(_TRUNCATION_SHARE * needed, SMALLEST)
                if self.dropped > self.negligible:
                    self.begin_again()
            elif self.seconds >= until:
                return False
            elif seconds == math.inf and self.history.steps > 1 << 22 and self.is_hopeless(last[0]):
                raise self.too_long(self.means(last)[0])
            else:
                self.step_towards(poisson.steps_needed(self.means(last)[0], allowed / self.mass))

    def is_hopeless(self, time: float) -> bool:
        pace = (self.arrived + self.lost) / self.history.steps
        return super().is_hopeless(time) and pace * MOST_STEPS < self.mass
