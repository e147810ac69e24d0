"""The polynomial method for whole vectors: x' = Q x + r, in either direction.

`series.py` derives the residual that a fault in a step leaves. Forwards no 1-norm grows under
exp(Q t), and backwards no maximum norm, so the same bounds hold in the norm of each direction.

The error of x obeys the same equation, with the residual in place of r. So backwards a second
series can bound it state by state, and a third the error of that. Each such level gains about ten
decades in how small a value may be and keep its digits.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.core.precision import ROUNDING
from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.driver import State
from sojourn.engine.evolution.polynomial.march import UNLIMITED, March
from sojourn.engine.evolution.polynomial.pace import Pace
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.evolution.polynomial.window import Window, weight_error
from sojourn.engine.evolution.problem import (
    BACKWARD_FLOOR,
    DIGITS,
    Observed,
    VectorProblem,
    negligible,
)
from sojourn.engine.evolution.vectors import (
    STEPS_BEFORE_LIMIT,
    WORTH_SETTLING,
    Answers,
    VectorSteps,
    require_memory,
    start_and_rates,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.operators.stepper import FLUSHED, MASS, SIZE, Recurrence

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved

_LEVELS = 3
"""The most series of a window: that of x, and two of errors."""
_WORK_VECTORS = 2 * _LEVELS + 2
"""Each level at the start and at the end of a window, a residual, and the terms' peaks."""
_MOMENTUM_ROUNDINGS = 9
"""The roundings of a backward step beside those of its flows, relative to the terms."""
_ERROR_GROWTH = 300.0
"""How many times larger than usual the terms may be, if x is itself an error."""
_LEVEL_GAIN = 160 * ROUNDING
"""Times q t, about the factor by which a level brings the bound down."""
_STRIDE = 8
"""While x may settle, a window is at most so many times as long as all before it."""
_LATEST_SETTLING = 1e10
"""The q t after which x is no longer expected to settle."""
_WITHOUT_SIGN = 2**63 - 1
"""The bits of a double but its sign."""


class _VectorWindow(Window):
    """A window whose terms have their norms in the column `MASS`."""

    gain = 0.0
    """The norm of r / q, which each step may add to that of x."""

    @property
    def norms(self) -> np.ndarray:
        return self.terms[:, MASS]

    @cached_property
    def tails(self) -> np.ndarray:
        """By term, the weight of it and all later ones."""
        return np.cumsum(self.weights[0, ::-1])[::-1]

    @cached_property
    def emphases(self) -> np.ndarray:
        """By term, a discount of the late ones, which are large and rarely count.

        The mean of its inverse is 2.
        """
        return np.sqrt(np.append(1.0, self.tails))

    def truncation(self) -> float:
        """Bound what the terms not found add, by the residual if the last stood for them all."""
        length = self.series.length
        size = self.norms[-2:].max() * (4 * length + 1) + self.gain * length
        return float(1.01 * self.tails[len(self.terms) - 1] * size)

    def summing_error(self) -> float:
        """Bound the relative error of a weight, and of adding up the terms."""
        return float(weight_error(self.series.length)) + 4 * ROUNDING * len(self.terms)


@dataclass
class _Position:
    """How far a march has come, beside its windows."""

    depth: int = 0
    """The levels of errors that get a series of their own."""
    level: int = 0
    """The level of errors that the open window is at."""
    absolute: float = 0.0
    """The norm of the error that no level holds."""
    pending: float = 0.0
    """What the finished levels of the open window add to that."""
    unsettled: float = 0.0
    """The time up to which x does not count as settled, so that its errors can die away too."""


class VectorMarch(March[_VectorWindow]):
    """A march whose windows end at the times of a `VectorProblem`. Its errors are proven."""

    problem: VectorProblem

    def __init__(self, job: Job, problem: VectorProblem, direction: VectorSteps | None) -> None:
        self.answers, self.direction = Answers(problem), direction or _direction(job, problem, 0)
        require_memory(problem, _WORK_VECTORS + 8)
        super().__init__(job, problem, self.direction.matrix)
        if problem.is_backward:
            self.title = "the values of all states"
        self._work = np.zeros((_WORK_VECTORS, self.operator.rows))
        self._levels, self._fresh, (self._residual, self._peaks) = np.split(
            self._work, [_LEVELS, -2]
        )
        self._levels[0], self._rates = start_and_rates(problem)
        self._at = _Position()
        self.resume(f"{problem.name}-by-series", self.answers.vectors + _WORK_VECTORS + 3)

    def observe(self, times: np.ndarray) -> Observed:
        return self.answers.observe(times)

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        """Values that are as small as a negligible tail are beyond the last level, and stand."""
        return super().lacks_digits(times, max(floor, negligible(self.job.tolerance) / DIGITS))

    def step_seconds(self) -> float:
        return super().step_seconds() + self.problem.is_backward * COSTS.backward_term.fixed

    def seconds_left(self, time: float) -> float:
        return (self._at.depth + 1) * super().seconds_left(time)

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        yield from self._march_to(float(times.max()))
        if self.problem.is_backward and not self._at.depth and (depth := self._depth(times, floor)):
            self._deepen(depth)
            yield from self._march_to(float(times.max()))
        self.horizon = max(self.horizon, self.answers.horizon)

    def _march_to(self, last: float) -> Iterator[float]:
        while (time := self.answers.next_time) <= last:
            if self.reached >= time:
                self.answers.give(self._levels[0], self._levels[1:].sum(axis=0), self._at.absolute)
            elif self.open or not self._settles():
                yield time

    def _settles(self) -> bool:
        """Try the limit, if that pays. Until x is near it, keep the windows short."""
        jumps, self.longest = self.reached * self.rate, UNLIMITED
        if self.problem.limit is None or self.seconds_left(self.problem.times[-1]) < WORTH_SETTLING:
            return False
        if jumps <= _LATEST_SETTLING:
            self.longest = _STRIDE * max(jumps, STEPS_BEFORE_LIMIT) / self.rate
        if self.steps < STEPS_BEFORE_LIMIT or self.reached <= self._at.unsettled:
            return False
        now = ByState(self._levels[0], self._levels[1:].sum(axis=0))
        return self.answers.settle(self, self.reached, now, self._at.absolute)

    def _depth(self, times: np.ndarray, floor: float) -> int:
        """Return the levels that are likely to give the small values their digits, if any can."""
        values, errors, norms = self.observe(times)
        lacks = (errors > DIGITS * values) & (values + errors > floor)
        lacks &= self.problem.needs_digits[:, None]
        least = self.comm.min(float((values / norms).min(initial=math.inf, where=lacks)))
        gain = _LEVEL_GAIN * self.jumps(min(times.max(), self.answers.settled_at))
        if least == math.inf or gain > 100 * DIGITS:
            return 0
        return 1 if gain <= DIGITS * least else 2

    def _deepen(self, depth: int) -> None:
        """Go back to time 0, with so many levels of errors."""
        if not self.problem.gain:  # the levels need twins
            self.direction = _direction(self.job, self.problem, depth)
            self.stepper = self.direction.matrix.stepper(has_total=True)
        has_settled = self.answers.settled_at < math.inf
        self._at = _Position(depth, unsettled=2 * self.reached if has_settled else 0.0)
        self.rewind()
        self._levels[0] = start_and_rates(self.problem)[0]
        self.answers.done, self.answers.settled_at = 0, math.inf

    def open_window(self, rate: float, series: FaberSeries, time: float) -> _VectorWindow:
        end = self.reached + series.length / rate
        self._at.level, self._at.pending, self._fresh[:] = 0, 0.0, 0.0
        return self._begin_level(series.beta, time if end >= time * (1 - 1e-12) else end)

    def _begin_level(self, beta: float, end: float) -> _VectorWindow:
        origin, first = self._levels[self._at.level], np.zeros((1, self.stepper.width))
        first[0, MASS], self._peaks[:] = self.problem.norm(origin), origin
        window = self._window(beta, end, first, origin, origin)
        self.stepper.total[: len(origin)] = window.weights[0, 0] * origin
        return window

    def _window(
        self, beta: float, end: float, terms: np.ndarray, vector: np.ndarray, before: np.ndarray
    ) -> _VectorWindow:
        """Make the window of the present level, and give the stepper its last two terms."""
        series = FaberSeries(beta, (end - self.reached) * self.rate)
        window, weights = (
            _VectorWindow(self.reached, self.rate, series, terms),
            self.direction.weights,
        )
        window.end, window.gain = end, self.problem.norm(self._source) / self.rate
        self.stepper.start(weights(vector, self._source), before=weights(before, self._source))
        return window

    @property
    def _source(self) -> np.ndarray:
        """The r of the present level."""
        return self._residual if self._at.level else self._rates

    def take_steps(self, window: _VectorWindow, steps: Recurrence, time: float) -> np.ndarray:
        stepper, count, rows = self.stepper, len(steps.momenta), self.operator.rows
        if not self.problem.is_backward:
            sums = stepper.advance(count, 0.0, steps)
            sums[:, MASS] = sums[:, SIZE]
            return sums
        # The stepper sums only 1-norms, so the terms are read here, two at a time.
        sums, emphases = np.zeros((count, stepper.width)), window.emphases[len(window.terms) :]
        for pair in (slice(at, at + 2) for at in range(0, count, 2)):
            two = Recurrence(steps.momenta[pair], steps.gains[pair], steps.weights[pair], 0.0)
            stepper.advance(2, 0.0, two)
            terms = stepper.previous[:rows], stepper.vector[:rows]
            sums[pair, MASS] = _measure(*terms, emphases[pair], self._peaks)
        sums = self.comm.max(sums)
        norms = np.append(np.pad(window.norms[-2:], (1, 0))[-2:], sums[:, MASS])
        near = np.maximum(norms[1:-1], np.maximum(norms[:-2], norms[2:]))
        flows = self.direction.roundings * (2 * norms[1:-1] + window.gain)
        sums[:, SIZE] = steps.gains * (_MOMENTUM_ROUNDINGS * near + flows)
        return sums

    def review(self, window: _VectorWindow, time: float, is_exhausted: bool) -> None:
        level, length = self._at.level, window.series.length
        size, lost = window.norms[0] + window.gain * length, window.truncation()
        floor = min(BACKWARD_FLOOR * 1e8**level, 1e-12) if self.problem.is_backward else ROUNDING
        is_complete = is_exhausted or lost <= floor * min(length, 1.0) * size
        has_diverged = is_exhausted and window.series.beta < 1 and not lost <= ROUNDING * size
        if is_complete:
            total = self.stepper.total[: self.operator.rows]
            size = max(window.norms[0], self.problem.norm(total))
        usual = ROUNDING * window.terms[1, SIZE]
        if self.problem.is_backward:
            roundings = _MOMENTUM_ROUNDINGS + 2 * self.direction.roundings
            usual = ROUNDING * roundings * (size + window.gain)
        growth = self.allowed_growth(usual, size, float(self.jumps(self.problem.times[-1])))
        if has_diverged or self.has_grown(window, usual * (_ERROR_GROWTH if level else growth)):
            self.give_up(window, int(window.series.usual_terms) + 4)
        elif is_complete:
            self._close(window)

    def _close(self, window: _VectorWindow) -> None:
        """Go on to the next level, or after the last to the end of the window."""
        at, count = self._at, len(window.terms)
        self._fresh[at.level] += np.maximum(self.stepper.total[: self.operator.rows], 0.0)
        flushed = 10 * FLUSHED * self.stepper.matrix.entries * (window.series.length + count)
        at.pending += window.truncation() + flushed
        if at.level < at.depth:
            peaks = 2.02 * self._peaks
            flows = (
                self.operator.exit_rates() * peaks + self.operator.backward(peaks) + self._source
            )
            momenta = _MOMENTUM_ROUNDINGS * self.rate * peaks
            self._residual[:] = ROUNDING * (momenta + self.direction.roundings * flows)
            at.level += 1
            self._fresh[at.level] = window.summing_error() * peaks
            self.open = self._begin_level(window.series.beta, window.end)
            return
        summed = window.summing_error() * (window.norms @ window.weights[0, :count])
        at.absolute += at.pending + 1.01 * float(window.step_errors() + summed)
        self._levels[:], self.reached, self.open = self._fresh, window.end, None
        self.pace.succeeded()

    def state(self) -> State:
        stepper, window = self.stepper, self.open
        vectors = [
            v[: self.operator.rows] for v in (stepper.total, stepper.vector, stepper.previous)
        ]
        facts = {"at": asdict(self._at), "pace": asdict(self.pace), "rate": self.rate}
        facts |= {"steps": self.steps, "reached": self.reached}
        facts |= {"open": [window.series.beta, window.end] if window else None}
        table = window.terms if window else np.zeros((0, stepper.width))
        return self.answers.state([*self._work, *vectors], facts, table)

    def restore(self, saved: Saved) -> str | None:
        vectors, facts, table = saved
        if table is None or facts.get("rate") != self.rate or "open" not in facts:
            return None
        if facts["times"] == self.problem.times.tolist() and facts["at"]["depth"]:
            self._deepen(facts["at"]["depth"])
        if (own := self.answers.restore(vectors, facts)) is None:
            return None
        *self._work[:], total, vector, before = np.split(own, _WORK_VECTORS + 3)
        self._at, self.pace = _Position(**facts["at"]), Pace(**facts["pace"])
        self.steps, self.reached = facts["steps"], facts["reached"]
        if facts["open"]:
            beta, end = facts["open"]
            self.open = self._window(beta, end, table, vector, before)
            self.stepper.total[: len(total)] = total
        return f"{self.steps:,} steps"


def _direction(job: Job, problem: VectorProblem, depth: int) -> VectorSteps:
    return VectorSteps(job, problem, has_rates=bool(depth or problem.gain))


@kernel
def _measure(
    first: np.ndarray, second: np.ndarray, emphases: np.ndarray, peaks: np.ndarray
) -> tuple[float, float]:
    """Raise `peaks` to the sizes of two terms times their emphases, and return the terms' norms."""
    on_first, on_second = emphases[0], emphases[1]
    for at in range(len(peaks)):
        peaks[at] = max(peaks[at], on_first * abs(first[at]), on_second * abs(second[at]))
    return _norm(first), _norm(second)


@inline
def _norm(vector: np.ndarray) -> float:
    """Return the largest size. Sizes sort as their bits do, and a loop over those is vectorised."""
    bits, top = vector.view(np.int64), np.int64(0)
    for at in range(len(bits)):
        top = max(top, bits[at] & _WITHOUT_SIGN)
    return np.int64(top).view(np.float64)
