"""The polynomial method for a passage or a transient."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.driver import State
from sojourn.engine.evolution.polynomial.march import UNLIMITED, March
from sojourn.engine.evolution.polynomial.pace import Pace
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.evolution.polynomial.sums import Sums, SumsWindow, observed
from sojourn.engine.evolution.problem import (
    CDF,
    DIGITS,
    SMALLEST,
    ColumnProblem,
    Observed,
    PassageProblem,
    dense_observables,
    lacks_digits,
    negligible_in,
    step_matrix,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import LOOSEST, largest
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.stepper import MARGIN, MASS, SIZE, Recurrence, StepMatrix

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved

_DECAY = 1e-3
"""The share to which the mass may fall in one window. What is left after more has no digits."""
_ROUND_BETA = 0.4
"""From this beta on, the ellipse must be as long as the disc that holds every spectrum."""


class ColumnMarch(March[SumsWindow]):
    """A forward march that keeps all its windows, and so can be asked about any time in them.

    Its errors are proven. If it `may_estimate`, a small value gets a small estimate instead.
    """

    problem: ColumnProblem

    def __init__(
        self, job: Job, problem: ColumnProblem, matrix: StepMatrix | None, may_estimate: bool
    ) -> None:
        operator, comm = problem.operator, problem.operator.comm
        matrix, guard = (
            matrix or step_matrix(job, operator, problem.observables()),
            MemoryGuard(comm),
        )
        with comm.together():
            guard.require(48 * operator.rows, "the polynomial method")
        self._least_rate = min(_spectral_radius(operator) * MARGIN / 2, matrix.rate) or matrix.rate
        tops = [1.0, *(np.abs(values).max(initial=0.0) for values in dense_observables(problem))]
        self._largest = comm.max(np.array(tops, float))
        super().__init__(job, problem, matrix)
        self._may_estimate, self._is_estimating = may_estimate, False
        self._highest = np.zeros(len(problem.offsets))
        self._begin(negligible_in(problem, job.tolerance))
        self.resume(self.name, vectors=4)

    def _begin(self, negligible: float) -> None:
        """Go back to time 0, with the probability that is to count as negligible."""
        self.rewind()
        start, self._negligible, self.horizon = self.problem.start, negligible, 0.0
        self._origin = start.dense(self.operator.rows)
        self._first = self._last = Sums.initial(self.stepper.start(start))
        """At time 0, and at the end of the last window."""
        self._windows: list[SumsWindow] = []
        self._note_horizon()

    def _note_horizon(self) -> None:
        self.horizon = math.inf if self._last.mass <= self._negligible else self.reached

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        time, is_passage = float(times.max()), isinstance(self.problem, PassageProblem)
        while self.horizon < time:
            yield time
            if self._may_estimate and is_passage and self.horizon >= time:
                # What was negligible beside 1 may not be so beside the last value of the CDF.
                last = floor or abs(self.observe(np.array([time])).values[CDF, 0])
                if self._negligible > max(10 * DIGITS * last, SMALLEST):
                    self._begin(max(DIGITS * last / 10, SMALLEST))
        if self._may_estimate and not self._is_estimating:
            values, errors, _ = self.observe(times)
            self._highest = np.maximum(self._highest, values.max(axis=1))
            is_loose = errors.max(axis=1) > LOOSEST * np.maximum(self._highest, floor)
            rows = [CDF] if is_passage else self.problem.needs_digits
            self._is_estimating = bool(is_loose[rows].any())

    def rate_for(self, beta: float) -> float:
        return self._least_rate if beta < _ROUND_BETA else self.rate

    def open_window(self, rate: float, series: FaberSeries, time: float) -> SumsWindow:
        first = self.stepper.start(self._origin)
        window = SumsWindow(self.reached, rate, series, first, self._last)
        np.multiply(self._origin, window.weights[0, 0], out=self.stepper.total)
        return window

    def take_steps(self, window: SumsWindow, steps: Recurrence, time: float) -> np.ndarray:
        steps.weights[steps.weights < self._negligible * 1e-30] = 0.0
        dropped = self._negligible / 100 / (time * window.rate + 1)
        return self.stepper.advance(len(steps.momenta), dropped, steps)

    def review(self, window: SumsWindow, time: float, is_exhausted: bool) -> None:
        usual = ROUNDING * window.terms[1, SIZE]
        growth = self.allowed_growth(usual, window.terms[0, MASS], time * window.rate)
        if self.has_grown(window, usual * growth, self._negligible):
            self.give_up(window)
        elif (length := self._length_of_decay(window)) is not None:
            self.longest, self.open = 0.6 * length / window.rate, None
        elif is_exhausted or self._is_complete(window):
            self._close(window)

    def _length_of_decay(self, window: SumsWindow) -> float | None:
        """Return a z that the terms serve, if the mass has fallen too far by then."""
        series, masses = window.series, window.terms[:, [MASS]]
        length = min(FaberSeries.of_terms(series.beta, len(masses)).length, series.length)
        if not isinstance(self.problem, PassageProblem) or length < 16 or series.beta == 1:
            return None
        left = series.means(window.momenta, masses, np.array([length]))[0][0, 0, 0]
        return length if left < _DECAY * masses[0, 0] else None

    def _is_complete(self, window: SumsWindow) -> bool:
        """Whether the other terms add less than rounding has, and little beside a small value."""
        chances, occupancies = window.weights[:, : len(window.terms)]
        lost, negligible = window.truncation(occupancies[-1]), self._negligible / 100
        usual = ROUNDING * (window.series.length + 100) / 4 * window.terms[0, MASS]
        if lost > max(min(usual, self.job.tolerance / 100), negligible):
            return False
        problem, terms = self.problem, observed(window.terms)
        integrals = occupancies @ terms / window.rate + window.before.values[1, :, 0]
        values = problem.columns(chances @ terms, integrals) + problem.offsets
        sizes = problem.sizes(np.array([window.end]))[:, 0]
        allowed = np.maximum(DIGITS / 100 * values, negligible * sizes)
        return bool((lost * sizes <= allowed)[problem.needs_digits].all())

    def _close(self, window: SumsWindow) -> None:
        self._last = window.sums(np.array([window.series.length]), self._largest)
        vars(window).pop("weights", None)  # they take more memory than all else that it keeps
        self._windows.append(window)
        self.reached, self.open = window.end, None
        self._note_horizon()
        self.pace.succeeded()
        np.maximum(self.stepper.total, 0.0, out=self._origin)
        if self._last.mass > 30 * _DECAY * window.terms[0, MASS]:
            self.longest = min(2 * self.longest, UNLIMITED)

    def _sums(self, times: np.ndarray) -> Sums:
        found = Sums(*(np.repeat(part, len(times), axis=-1) for part in self._first))
        numbers = np.searchsorted([0.0, *(window.end for window in self._windows)], times) - 1
        for number in np.unique(numbers[numbers >= 0]):
            at, sums = numbers == number, self._last.later(self._largest)
            if number < len(self._windows):
                window = self._windows[number]
                lengths = np.minimum((times[at] - window.start) * window.rate, window.series.length)
                sums = window.final_sums(lengths, self._largest)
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
        return max(2 * time, 64 / self.rate) if self.horizon < math.inf else 8 * time

    def estimates(self, times: np.ndarray) -> bool:
        return self._is_estimating

    def state(self) -> State:
        stepper, windows = self.stepper, [*self._windows, *filter(None, [self.open])]
        facts = {"steps": self.steps, "pace": asdict(self.pace), "longest": self.longest}
        facts |= {"closed": len(self._windows), "floor": self._negligible}
        facts |= {"windows": [[w.rate, *w.series, len(w.terms)] for w in windows]}
        vectors = self._origin, stepper.total, stepper.vector, stepper.previous
        table = np.vstack([np.zeros((0, stepper.width)), *(w.terms for w in windows)])
        return np.concatenate(vectors), facts, table

    def restore(self, saved: Saved) -> str | None:
        vectors, facts, table = saved
        assert table is not None
        self._negligible = facts["floor"]
        for rate, beta, length, count in facts["windows"]:
            terms, table = np.split(table, [count])
            self.open = SumsWindow(self.reached, rate, FaberSeries(beta, length), terms, self._last)
            if len(self._windows) < facts["closed"]:
                self._close(self.open)
        self._origin[:], total, vector, previous = np.split(vectors, 4)
        self.stepper.start(vector, before=previous)
        self.stepper.total[:] = total
        self.steps, self.longest = facts["steps"], facts["longest"]
        self.pace = Pace(**facts["pace"])
        return f"{self.steps:,} steps"


def _spectral_radius(operator: Operator) -> float:
    """Bound it by Gershgorin's discs of D^-1 Q D. Where fast states lead to slow, it is near q."""
    exits = operator.exit_rates()
    top = largest(operator.comm, exits) or 1.0
    radii = operator.backward(exits / top) / np.where(exits > 0, exits, 1.0)
    return largest(operator.comm, exits + top * radii)
