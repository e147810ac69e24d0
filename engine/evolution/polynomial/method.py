"""The polynomial method, as an `Evolution`."""

import math
from typing import Any

import numpy as np

from sojourn.engine.evolution.polynomial.march import March
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.evolution.polynomial.window import Sums
from sojourn.engine.evolution.problem import (
    CDF,
    DIGITS,
    SMALLEST,
    Observed,
    PassageProblem,
    Problem,
    lacks_digits,
    step_matrix,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import LOOSEST
from sojourn.engine.operators.arcs.stepping.matrix import RECURRENCE_SECONDS, StepMatrix

_STEP_COST = 1.25
"""In steps of uniformization."""
_BATCH_SECONDS = 1.0
_SPREAD = 1.4
"""The terms of a march, over those for its drift alone."""


class Polynomial:
    """Its errors are proven. If it `may_estimate`, a small value gets a small estimate instead."""

    name = "polynomial"

    def __init__(
        self,
        job: Job,
        problem: Problem,
        matrix: StepMatrix | None = None,
        may_estimate: bool = False,
    ) -> None:
        self.job, self.problem = job, problem
        self.march = March(problem, matrix or step_matrix(job, problem), job.tolerance)
        self.seconds, self._saved_steps = 0.0, 0
        self._may_estimate, self._is_estimating = may_estimate, False
        self._highest = np.zeros(len(problem.offsets))
        self._snapshot = problem.operator.arcs.snapshot(job.checkpoint, self.name, vectors=4)
        if self._snapshot and (saved := self._snapshot.restore()):
            assert saved.table is not None
            self.march.restore(saved.vector, saved.facts, saved.table)
            self._saved_steps = steps = self.march.steps
            self._snapshot.checkpoint.resumed(f"the polynomial method, after {steps:,} steps")

    @property
    def horizon(self) -> float:
        return math.inf if self.march.has_ended else self.march.reached

    def save(self, always: bool = False) -> None:
        if self._snapshot and (always or self.march.steps > self._saved_steps):
            self._saved_steps = self.march.steps
            self._snapshot.save(*self.march.state())

    def _step_seconds(self) -> float:
        return _STEP_COST * self.march.stepper.step_seconds() + RECURRENCE_SECONDS

    def seconds_left(self, time: float) -> float:
        """Return what it would take to reach `time` at the present pace. Collective."""
        march, beta = self.march, self.march.pace.beta
        length = max(time - self.horizon, 0.0) * march.rate_for(beta)
        done = len(march.open.steps) if march.open else 0
        return max(FaberSeries(_SPREAD * beta, length).usual_terms - done, 0) * self._step_seconds()

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        time, until = float(times.max()), self.seconds + seconds
        while self.horizon < time:
            if self.seconds >= until:
                return False
            self._take_batch(time)
            if self._may_estimate and self.horizon >= time:
                self._look_closer(time, floor)
        if self._may_estimate and not self._is_estimating:
            values, errors, _ = self.observe(times)
            self._highest = np.maximum(self._highest, values.max(axis=1))
            rows = [CDF] if isinstance(self.problem, PassageProblem) else self.problem.needs_digits
            is_loose = errors.max(axis=1) > LOOSEST * np.maximum(self._highest, floor)
            self._is_estimating = bool(is_loose[rows].any())
        return True

    def _look_closer(self, time: float, floor: float) -> None:
        """Begin again if what was negligible beside 1 is not so beside the last value of a CDF."""
        if isinstance(self.problem, PassageProblem):
            last = floor or abs(self.observe(np.array([time])).values[CDF, 0])
            if self.march.floor > max(10 * DIGITS * last, SMALLEST):
                self.march.begin(max(DIGITS * last / 10, SMALLEST))

    def _take_batch(self, time: float) -> None:
        march, before, each = self.march, self.march.steps, self.march.matrix.product_seconds
        # Batches decide where a window ends, so their size is not timed.
        march.advance(time, int(np.clip(_BATCH_SECONDS * march.matrix.comm.size / each, 4, 256)))
        self.seconds += (march.steps - before) * self._step_seconds()
        checkpoint = self._snapshot and self._snapshot.checkpoint
        self.job.progress.advance(self.seconds, self.seconds + self.seconds_left(time))
        if checkpoint and checkpoint.due():
            self.save(always=True)

    def _sums(self, times: np.ndarray) -> Sums:
        march = self.march
        found = Sums(*(np.repeat(part, len(times), axis=-1) for part in march.first))
        numbers = np.searchsorted([0.0, *(window.end for window in march.windows)], times) - 1
        for number in np.unique(numbers[numbers >= 0]):
            at, sums = numbers == number, march.last.later(march.largest)
            if number < len(march.windows):
                window = march.windows[number]
                lengths = np.minimum((times[at] - window.start) * window.rate, window.series.length)
                sums = window.sums(lengths, march.largest)
            for whole, part in zip(found, sums, strict=True):
                whole[..., at] = part
        return found

    def _observed(self, times: np.ndarray, is_estimating: bool) -> Observed:
        problem, found = self.problem, self._sums(times)
        values = problem.columns(*found.values) + problem.offsets[:, None]
        errors = found.bound * problem.sizes(times)
        if is_estimating:
            estimates = np.minimum(errors, problem.columns(*found.estimates) + 1e-15 * values)
            errors = np.where(problem.needs_digits[:, None], estimates, errors)
        if isinstance(problem, PassageProblem):
            errors[:CDF] = np.inf
        return Observed(values, errors, found.bound)

    def observe(self, times: np.ndarray) -> Observed:
        return self._observed(times, self._is_estimating)

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        """By time: whether a small value is only what is left after its terms have cancelled."""
        found = self._observed(times, True)
        return lacks_digits(self.problem, found, times, floor, self.job.tolerance)

    def next_time(self, time: float, share: float) -> float:
        return max(2 * time, 64 / self.march.matrix.rate) if self.horizon < math.inf else 8 * time

    def estimates(self, times: np.ndarray) -> bool:
        return self._is_estimating

    def details(self) -> dict[str, Any]:
        matrix = self.march.matrix
        return {"steps": self.march.steps, "rate": matrix.rate, "entries": matrix.entries}
