"""Marching through time in windows, each a series in Q from the end of the one before."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import LimitError
from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.polynomial.pace import Pace
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.evolution.polynomial.window import SeriesWindow, Sums, observed
from sojourn.engine.evolution.problem import DIGITS, PassageProblem, Problem, least_with_digits
from sojourn.engine.operators.arcs.stepping.stepper import (
    MARGIN,
    MASS,
    SIZE,
    Recurrence,
    StepMatrix,
    Stepper,
)
from sojourn.statespace.chain import Weights

_LEAST_GROWTH, _MOST_GROWTH = 3.0, 30.0
"""How much larger than the first the terms may be on average. Between these, the tolerance says."""
_DECAY = 1e-3
"""Of the mass in one window. What is left of it after more has lost its digits."""
_ROUND_BETA = 0.4
"""From here on, the ellipse must be as long as the disc that holds every spectrum."""
_LONGEST = 1e13


class March:
    """All methods are collective."""

    def __init__(self, problem: Problem, matrix: StepMatrix, tolerance: float) -> None:
        self.problem, self.matrix, self.tolerance, comm = problem, matrix, tolerance, matrix.comm
        guard = MemoryGuard(comm)
        with comm.together():
            guard.require(48 * problem.operator.rows, "the polynomial method")
        self._least_rate = min(_spectral_radius(problem) * MARGIN / 2, matrix.rate) or matrix.rate
        tops = [1.0, *(np.abs(values).max(initial=0.0) for values in problem.observables())]
        self.largest = comm.max(np.array(tops, float))
        self.stepper = Stepper(matrix, has_total=True)
        self.steps = 0
        self.begin(least_with_digits(problem, tolerance))

    def begin(self, floor: float) -> None:
        """Go back to time 0. A probability below `floor` is negligible."""
        start = self.problem.start
        self.floor, self._origin = floor, start.dense(self.problem.operator.rows)
        self.first = self.last = Sums.initial(self.stepper.start(start))
        """At time 0, and at the end of the last window."""
        self.windows: list[SeriesWindow] = []
        self.open: SeriesWindow | None = None
        self.pace, self._longest = Pace(), 1e308

    @property
    def reached(self) -> float:
        return self.windows[-1].end if self.windows else 0.0

    @property
    def has_ended(self) -> bool:
        """Whether nothing is left under way."""
        return bool(self.last.values[0, 0, 0] <= self.floor)

    def rate_for(self, beta: float) -> float:
        return self._least_rate if beta < _ROUND_BETA else self.matrix.rate

    def advance(self, time: float, most_steps: int) -> None:
        """Take some steps towards `time`. Then close the window, give it up, or leave it open."""
        window = self.open or self._begin(time)
        (chances, _), done = self._weights, len(window.steps) - 1
        missing = max(window.series.usual_terms - done, 4 + done // 100)
        count = int(min(most_steps, 4 + done // 12, missing, len(chances) - done - 1)) & ~1
        # Every second step adds two terms to the sum, which halves that traffic.
        momenta, weights = window.momenta[done : done + count], np.zeros((count, 2))
        weights[1::2] = chances[done + 1 : done + count + 1].reshape(-1, 2)
        weights[weights < self.floor * 1e-30] = 0.0
        gains = (1 + momenta) * (self.matrix.rate / window.rate)
        recurrence = Recurrence(momenta, gains, weights, self.matrix.flow_roundings)
        dropped = self.floor / 100 / (time * window.rate + 1)
        window.steps = np.vstack([window.steps, self.stepper.advance(count, dropped, recurrence)])
        self.steps += count
        if self._has_grown(window, time):
            self.pace.grew(window.steps[1:, SIZE])
            self.open = None
        elif (length := self._length_of_decay(window)) is not None:
            self._longest, self.open = 0.6 * length / window.rate, None
        elif not count or self._is_complete(window):
            self._close(window)

    def _begin(self, time: float) -> SeriesWindow:
        rate = self.rate_for(self.pace.next_beta)
        if not time * rate < _LONGEST and self._longest > time:
            raise LimitError(
                f"beyond q t = {_LONGEST:.0e} rounding spoils the polynomial method; leave "
                "`method` out"
            )
        series = self.pace.series(min((time - self.reached) * (1 + 1e-14), self._longest) * rate)
        first = self.stepper.start(Weights.of(self._origin))
        window = self._opened(SeriesWindow(self.reached, rate, series, self.last, first))
        np.multiply(self._origin, self._weights[0, 0], out=self.stepper.total)
        return window

    def _opened(self, window: SeriesWindow) -> SeriesWindow:
        self.open, self._weights = window, window.series.weights(window.momenta)
        return window

    def _has_grown(self, window: SeriesWindow, time: float) -> bool:
        """Whether the terms so far cost more in rounding than the whole window may."""
        occupancies, faults = self._weights[1], window.faults()
        usual = ROUNDING * window.steps[1, SIZE]
        room = self.tolerance / 2 * window.steps[0, MASS] / max(usual * time * window.rate, 1e-300)
        allowed = usual * min(max(room, _LEAST_GROWTH), _MOST_GROWTH) * window.series.length
        with np.errstate(all="ignore"):
            spent = faults @ occupancies[: len(faults)] * (1 + window.series.rho)
        return window.series.beta < 1 and not spent <= 2 * allowed + self.floor

    def _length_of_decay(self, window: SeriesWindow) -> float | None:
        """Return a z that the terms serve, if the mass has fallen too far by then."""
        series, masses = window.series, window.steps[:, [MASS]]
        length = min(FaberSeries.of_terms(series.beta, len(masses)).length, series.length)
        if not isinstance(self.problem, PassageProblem) or length < 16 or series.beta == 1:
            return None
        left = series.means(window.momenta, masses, np.array([length]))[0][0, 0, 0]
        return length if left < _DECAY * masses[0, 0] else None

    def _is_complete(self, window: SeriesWindow) -> bool:
        """Whether the other terms add less than rounding has, and little beside a small value."""
        chances, occupancies = self._weights[:, : len(window.steps)]
        lost, usual = (
            window.truncation(occupancies[-1]),
            ROUNDING * (window.series.length + 100) / 4,
        )
        if lost > max(min(usual * window.steps[0, MASS], self.tolerance / 100), self.floor / 100):
            return False
        problem, terms = self.problem, observed(window.steps)
        integrals = occupancies @ terms / window.rate + window.before.values[1, :, 0]
        values = problem.columns(chances @ terms, integrals) + problem.offsets
        sizes = problem.sizes(np.array([window.end]))[:, 0]
        allowed = np.maximum(DIGITS / 100 * values, self.floor / 100 * sizes)
        return bool((lost * sizes <= allowed)[problem.needs_digits].all())

    def _close(self, window: SeriesWindow) -> None:
        self.last, self.open = window.sums(np.array([window.series.length]), self.largest), None
        self.windows.append(window)
        self.pace.succeeded()
        np.maximum(self.stepper.total, 0.0, out=self._origin)
        if self.last.values[0, 0, 0] > 30 * _DECAY * window.steps[0, MASS]:
            self._longest = min(2 * self._longest, 1e308)

    def state(self) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
        """Return what a checkpoint holds: four vectors, facts, and the sums of all terms."""
        windows = [*self.windows, self.open] if self.open else self.windows
        facts = {"steps": self.steps, "pace": asdict(self.pace), "longest": self._longest}
        facts |= {"closed": len(self.windows), "floor": self.floor}
        facts |= {"windows": [[w.rate, *w.series, len(w.steps)] for w in windows]}
        vectors = self._origin, self.stepper.total, self.stepper.vector, self.stepper.previous
        table = np.vstack([np.zeros((0, self.stepper.width)), *(w.steps for w in windows)])
        return np.concatenate(vectors), facts, table

    def restore(self, vectors: np.ndarray, facts: dict[str, Any], table: np.ndarray) -> None:
        self.floor = facts["floor"]
        for rate, beta, length, terms in facts["windows"]:
            steps, table = np.split(table, [terms])
            window = self._opened(
                SeriesWindow(self.reached, rate, FaberSeries(beta, length), self.last, steps)
            )
            if len(self.windows) < facts["closed"]:
                self._close(window)
        self._origin[:], total, vector, previous = np.split(vectors, 4)
        self.stepper.start(Weights.of(vector), before=Weights.of(previous))
        self.stepper.total[:] = total
        self.steps, self._longest, self.pace = (
            facts["steps"],
            facts["longest"],
            Pace(**facts["pace"]),
        )


def _spectral_radius(problem: Problem) -> float:
    """Bound it by Gershgorin's discs of D^-1 Q D. Where fast states lead to slow, it is near q."""
    operator = problem.operator
    exits = operator.exit_rates()
    top = operator.comm.max(exits.max(initial=0.0)) or 1.0
    radii = operator.backward(exits / top) / np.where(exits > 0, exits, 1.0)
    return float(operator.comm.max((exits + top * radii).max(initial=0.0)))
