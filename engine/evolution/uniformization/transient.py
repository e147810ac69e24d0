"""Transient measures of a CTMC and their integrals, by the same steps as passage times.

A long run ends once the distribution is near its limit, since no step can take it further away.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sojourn.distributions import poisson
from sojourn.engine.evolution.limit import Limit
from sojourn.engine.evolution.problem import DIGITS, Observed, TransientProblem
from sojourn.engine.evolution.uniformization.run import Run
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.operators.stepper import OBSERVED

_STEPS_BEFORE_LIMIT = 2000
"""The steps after which it pays to ask whether the chain has settled."""
_NEAR = DIGITS / 100
"""The share of its limit by which a settled state may drift."""


class TransientRun(Run):
    """Uniformization for the means of measures at given times."""

    problem: TransientProblem
    steps_in_vain = 1 << 24

    def __init__(self, job: Job, problem: TransientProblem) -> None:
        super().__init__(job, problem)
        self._limit = Limit(lambda _: (found := problem.limit()) and ByState(*found), job.tolerance)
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
        mixed = self.history.mix(self.jumps(times), self.latest.copy()).T
        return mixed[:-1], mixed[-1] * (1 + 1e-6)

    def observe(self, times: np.ndarray) -> Observed:
        largest = self.problem.largest[:, None]
        (values, later), (relative, absolute) = self._mixed(times), self.rounding(times)
        sizes = np.where(self.problem.needs_digits[:, None], values, largest)
        errors = np.minimum(relative * sizes, absolute * largest) + self.lost_digits() * largest
        errors += np.outer(self._drift, later)
        return Observed(values, errors, absolute + self.lost_digits() + self._vector_drift * later)

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        last, problem = np.array([times.max()]), self.problem
        while True:
            values, (later,) = self._mixed(last)
            small = np.maximum(DIGITS / 10 * values[:, 0], self.negligible * problem.largest)
            shares = (small / np.maximum(self._drift, 1e-300))[problem.needs_digits & (small > 0)]
            share = self.job.tolerance / 1000 if self._vector_drift == 2 else 1.01
            if later <= (share := shares.min(initial=share)):
                break
            goal, done = poisson.steps_needed(self.jumps(last)[0], share), self.history.steps
            yield goal
            if done > _STEPS_BEFORE_LIMIT and goal > 4 * _STEPS_BEFORE_LIMIT:
                self._compare_with_limit()
        self.horizon = max(self.horizon, last[0])

    def _compare_with_limit(self) -> None:
        def norm(sizes: np.ndarray) -> float:
            return float(self.comm.sum(sizes.sum()))

        self._limit.seek(math.inf, self.save)
        noise, largest = self.rounding(np.zeros(1))[1], self.problem.largest
        if drift := self._limit.drift(self.stepper.vector, norm, noise, _NEAR):
            relative = 2 * _NEAR * np.abs(self.latest) + 2 * drift.rest * largest
            relative[~self.problem.needs_digits] = np.inf
            self._drift = 2 * np.minimum(drift.distance * largest, relative)
            self._vector_drift = max(2 * drift.distance, 1e-300)


class CumulativeRun(TransientRun):
    """Uniformization for the integrals of measures from time 0.

    With r_k the measure after k steps, the integral up to t is t times a Poisson mixture of the
    running means (r_0 + .. + r_k) / (k + 1). So those are recorded, with the errors of a measure.
    """

    def reset(self) -> None:
        super().reset()
        self._latest = np.zeros(len(self.problem.offsets))
        self._totals = self._latest.astype(np.longdouble)

    def facts(self) -> dict[str, Any]:
        totals = self._totals.astype(float).tolist()
        return super().facts() | {"totals": totals, "latest": self._latest.tolist()}

    def restore_facts(self, facts: dict[str, Any]) -> None:
        super().restore_facts(facts)
        self._totals[:], self._latest[:] = facts["totals"], facts["latest"]

    @property
    def latest(self) -> np.ndarray:
        return self._latest

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        totals = self._totals + sums[:, OBSERVED:].cumsum(axis=0, dtype=np.longdouble)
        self._totals, self._latest = totals[-1], sums[-1, OBSERVED:].copy()
        return (totals / (self.history.steps + np.arange(1, len(sums) + 1))[:, None]).astype(float)

    def _mixed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After n steps, the mean at step k is taken as latest + (totals - n latest) / (k + 1)."""
        (values, later), steps, means = super()._mixed(times), self.history.steps, self.jumps(times)
        if (is_open := later > 1e-30).any():
            from scipy.special import gammainc

            weights = np.zeros(len(times))
            weights[is_open] = gammainc(steps + 1, means[is_open]) / means[is_open]
            values += np.outer((self._totals - steps * self._latest).astype(float), weights)
        return values, later

    def observe(self, times: np.ndarray) -> Observed:
        values, errors, vector_errors = super().observe(times)
        return Observed(values * times, errors * times, vector_errors)
