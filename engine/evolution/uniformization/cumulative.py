"""The integrals of transient measures, from time 0.

With r_k the measure after k steps, the integral up to t is t times a Poisson mixture of the running
means (r_0 + .. + r_k) / (k + 1). So those are recorded, and their errors are those of a measure.
"""

from typing import Any

import numpy as np

from sojourn.engine.evolution.problem import Observed, TransientProblem
from sojourn.engine.evolution.uniformization.transient import TransientRun
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.stepper import OBSERVED


class CumulativeRun(TransientRun):
    def __init__(self, job: Job, problem: TransientProblem) -> None:
        super().__init__(job, problem, may_square=False)

    def reset(self) -> None:
        super().reset()
        self._totals, self._latest = np.zeros(self._width, np.longdouble), np.zeros(self._width)

    def facts(self) -> dict[str, Any]:
        return super().facts() | {
            "totals": self._totals.astype(float).tolist(),
            "latest": self._latest.tolist(),
        }

    def restore(self, facts: dict[str, Any]) -> None:
        super().restore(facts)
        self._totals, self._latest = (
            np.array(facts["totals"], np.longdouble),
            np.array(facts["latest"]),
        )

    @property
    def latest(self) -> np.ndarray:
        return self._latest

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        totals = self._totals + sums[:, OBSERVED:].cumsum(axis=0, dtype=np.longdouble)
        self._totals, self._latest = totals[-1], sums[-1, OBSERVED:].copy()
        return (totals / (self.history.steps + np.arange(1, len(sums) + 1))[:, None]).astype(float)

    def _mixed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After n steps, the mean at step k is taken as latest + (totals - n latest) / (k + 1)."""
        (values, later), steps, means = super()._mixed(times), self.history.steps, self.means(times)
        if (is_open := later > 1e-30).any():
            from scipy.special import gammainc

            weights = np.zeros(len(times))
            weights[is_open] = gammainc(steps + 1, means[is_open]) / means[is_open]
            values += np.outer((self._totals - steps * self._latest).astype(float), weights)
        return values, later

    def observe(self, times: np.ndarray) -> Observed:
        values, errors, vector_errors = super().observe(times)
        return Observed(values * times, errors * times, vector_errors)
