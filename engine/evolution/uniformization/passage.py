"""Passage times of a CTMC by uniformization (Harrison and Knottenbelt, section 5.2).

The history holds, for each number of steps, the rate of arrival, the probability of having arrived,
and that of not having arrived. The last is the mass under way plus the mass lost, never 1 minus
something, so that it keeps its digits. Steps not taken can change any of them by at most the mass
still under way, which gives the stopping rule and the error bound.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sojourn.distributions import poisson
from sojourn.engine.evolution.driver import MOST_STEPS
from sojourn.engine.evolution.problem import (
    CDF,
    DIGITS,
    SMALLEST,
    SURVIVAL,
    Observed,
    PassageProblem,
    negligible_in,
)
from sojourn.engine.evolution.uniformization.run import Run
from sojourn.engine.job import Job
from sojourn.engine.operators.stepper import MASS, OBSERVED

_TRUNCATION_SHARE = 1e-2
"""The share of the allowed error that goes to the steps not taken."""


class PassageRun(Run):
    """Uniformization for the distribution of a passage time."""

    problem: PassageProblem
    steps_in_vain = 1 << 22

    def __init__(self, job: Job, problem: PassageProblem) -> None:
        super().__init__(job, problem)
        self.negligible = negligible_in(problem, job.tolerance)
        self.begin()

    def reset(self) -> None:
        super().reset()
        self.arrived, self.lost = 0.0, self.problem.lost_at_start
        """The probabilities before the last recorded step, whose own flows are in `_flows`."""
        self._flows = np.zeros(2)

    def facts(self) -> dict[str, Any]:
        own = {"arrived": self.arrived, "lost": self.lost, "_flows": self._flows.tolist()}
        return super().facts() | own | {"horizon": self.horizon}

    def restore_facts(self, facts: dict[str, Any]) -> None:
        super().restore_facts(facts)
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
        mixed = self.history.mix(self.jumps(times), np.array([0.0, self.arrived, self.lost])).T
        return mixed[:-1], self.mass * mixed[-1] * (1 + 1e-6)

    def observe(self, times: np.ndarray) -> Observed:
        (values, truncation), (relative, absolute) = self._mixed(times), self.rounding(times)
        errors = np.minimum(relative * values, absolute) + truncation + self.lost_digits()
        errors[:CDF] = np.inf
        return Observed(values, errors, absolute + truncation + self.lost_digits())

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        last = np.array([times.max()])
        while True:
            values, (truncation,) = self._mixed(last)
            smaller = max(min(values[CDF, 0], values[SURVIVAL, 0]), floor)
            allowed = _TRUNCATION_SHARE * min(self.job.tolerance, DIGITS * smaller)
            allowed, is_exhausted = max(allowed, self.negligible), self.mass <= self.negligible
            if is_exhausted or truncation <= allowed:
                # What was negligible beside 1 may not be so beside the value that was asked for.
                needed = DIGITS * (floor or values[CDF, 0])
                if last[0] == 0 or self.negligible <= max(needed, SMALLEST):
                    self.horizon = math.inf if is_exhausted else max(self.horizon, last[0])
                    return
                self.negligible = max(_TRUNCATION_SHARE * needed, SMALLEST)
                if self.dropped > self.negligible:
                    self.begin_again()
            else:
                yield poisson.steps_needed(self.jumps(last)[0], allowed / self.mass)

    def is_hopeless(self, time: float) -> bool:
        pace = (self.arrived + self.lost) / self.history.steps
        return super().is_hopeless(time) and pace * MOST_STEPS < self.mass
