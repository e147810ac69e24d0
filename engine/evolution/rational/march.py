"""The rational method: which windows to build, so that the times asked for are right.

One window serves two decades of time. Where the distribution travels or oscillates, and a window
falls short, it marches on from the last time that it got right. A value that is too small for the
accuracy of its window gets a window of its own, which starts from solves that subtract nothing and
lead close to its time.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.driver import Method
from sojourn.engine.evolution.problem import (
    CDF,
    Observed,
    PassageProblem,
    Problem,
    lacks_digits,
    likely_time,
    negligible,
    negligible_in,
    on_any_rank,
)
from sojourn.engine.evolution.rational.arnoldi import Arnoldi, Origin, Readings
from sojourn.engine.evolution.rational.exponential import LATEST, earliest
from sojourn.engine.evolution.rational.window import KrylovWindow
from sojourn.engine.job import Job
from sojourn.engine.linear.direct import Elimination
from sojourn.engine.linear.resolvent import OutOfTime, Resolvent

POWER = 2
"""The solves that precede the space of an ordinary window."""
_LONG_POWERS = (24, 96, 384, 1536)
"""How many solves precede the Krylov space for a small value. These are tried in turn."""
_THETA = 30.0
"""The last time of an ordinary window, in shifts."""
_FINEST = 5e-12
"""The least relative error that is claimed."""
_POINT_SOLVES = 20
"""The solves that are expected for a few times."""
_CURVE_SOLVES = 40
"""The solves that are expected for a curve."""
_SAMPLES = 40
"""The most times at which a window is tested."""
_CHECKS = (5, 7, 9, 12, 15, 18, 22, 26, 31, 38)
"""The sizes at which a growing space is asked whether it suffices."""
_MOST_WINDOWS = 2000
"""After so many, the method gives up."""
_MOST_SMALL_VALUES = 6
"""The most times of one request whose small values get windows of their own."""
_WORST_MARCH = 1e-7
"""The error at which a march gives up."""


class Knowledge(Protocol):
    """What is kept of one or more windows. `KrylovWindow` explains the members."""

    @property
    def power(self) -> int: ...
    @property
    def inherited(self) -> float: ...
    def holds(self, times: np.ndarray) -> np.ndarray: ...
    def observe(self, problem: Problem, times: np.ndarray, /) -> Observed: ...


class KrylovMarch(Method):
    """The base of the rational method, whose errors are estimates."""

    name, title = "rational", "the rational method"
    resolvent_type = Resolvent

    def __init__(
        self,
        job: Job,
        problem: Problem,
        readings: Readings,
        start: np.ndarray,
        sums: Sequence[np.ndarray],
    ) -> None:
        """Solves are to be right relative to x's product with each of `sums`."""
        super().__init__(job, problem)
        self.allowed = max(job.tolerance / 4, _FINEST)
        self._readings, self._sums, self._initial = readings, sums, readings.of(start)[:, None]
        self._start = self.marched = Origin(0.0, start, np.zeros(len(self._initial)))
        self.windows: list[Knowledge] = []
        self.tried: list[float] = []
        """Times whose small values have had all the windows that they will get."""
        self.built, self._solves, self._rounding = 0, 0, 0.0
        self._elimination = Elimination(problem.operator, job.linear, job.progress)
        self._resolvent: Resolvent | None = None
        self._until = math.inf

    @property
    def is_eliminating(self) -> bool:
        """Whether the present shift's solves are direct."""
        return bool(self._resolvent and self._resolvent.balance.direct)

    def keep(self, window: KrylovWindow) -> None:
        """Add what a finished window knows to `windows`."""
        self.windows.append(window)

    def _finish(self, window: KrylovWindow) -> None:
        self.keep(window)
        self.built, self.has_unsaved_work = self.built + 1, True

    def observe(self, times: np.ndarray) -> Observed:
        problem, tolerance, found = self.problem, self.job.tolerance, self.best(self.windows, times)
        # What has all but died away is set by modes that the windows hardly see.
        is_passage = isinstance(problem, PassageProblem)
        unseen = problem.sizes(times) * (
            negligible(tolerance) if is_passage else negligible_in(problem, tolerance)
        )
        if is_passage:
            unseen[CDF] = 0.0
        errors = found.errors + unseen + _FINEST * np.abs(found.values)
        return Observed(found.values, errors, found.vector_errors + _FINEST)

    def best(self, windows: Sequence[Knowledge], times: np.ndarray) -> Observed:
        """Take each value from the window that knows it best."""
        problem = self.problem
        initial = problem.columns(self._initial, 0 * self._initial) + problem.offsets[:, None]
        values, unknown = np.repeat(initial, len(times), axis=1), np.where(times, np.inf, 4e-16)
        best = Observed(values, np.where(times, np.inf, 4e-16 * np.abs(values)), unknown)
        for window in windows:
            if len(at := np.flatnonzero(window.holds(times))):
                found, known = window.observe(problem, times[at]), best.errors[:, at]
                # Solves that lead close to a time smooth the curve, so they must agree with others.
                agrees = np.abs(found.values - values[:, at]) <= 2 * (known + found.errors)
                better = (found.errors < known) & (agrees | (window.power == POWER))
                if window.power == POWER:
                    enough = 2 * self.allowed + self._rounding  # as `_is_right` asks
                    better &= found.vector_errors <= np.maximum(best.vector_errors[at], enough)
                    best.vector_errors[at] = np.minimum(best.vector_errors[at], found.vector_errors)
                values[:, at] = np.where(better, found.values, values[:, at])
                best.errors[:, at] = np.where(better, found.errors, known)
        return best

    def _is_right(self, windows: Sequence[Knowledge], times: np.ndarray) -> np.ndarray:
        """By time: whether all errors are within the tolerance, but for what no window can mend.

        That is the error of a march so far, and rounding.
        """
        found = self.best(windows, times)
        allowed = self.allowed + max((window.inherited for window in windows), default=0.0)
        sizes = self.problem.sizes(times)
        within = (found.errors <= (allowed + self._rounding) * sizes).all(axis=0)
        within &= found.vector_errors <= allowed + self._rounding + self.allowed
        return ~on_any_rank(self.problem, ~within)

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        return self._lacks_digits(self.windows, times, floor)

    def _lacks_digits(
        self, windows: Sequence[Knowledge], times: np.ndarray, floor: float
    ) -> np.ndarray:
        found = self.best(windows, times)
        return lacks_digits(self.problem, found, times, floor, self.job.tolerance)

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        self._until, times = self.seconds + seconds, np.unique(times)
        self._expected = _CURVE_SOLVES if len(times) > 8 else _POINT_SOLVES
        try:
            while not (right := self._is_right(self.windows, times)).all():
                self._march(times[~right])
            for _ in range(_MOST_SMALL_VALUES):
                lacking = self.lacks_digits(times, floor)
                lacking &= ~np.isin(times, self.tried)
                if not (lacking.any() and self._find_digits(times, times[lacking][-1], floor)):
                    break
        except OutOfTime:
            return False
        finally:
            self._resolvent = None
        self.horizon = max(self.horizon, float(times[-1]))
        return True

    def _march(self, times: np.ndarray) -> None:
        """Build windows until the last of these times is right."""
        last = times[-1:]
        origin = self.marched if self.marched.time < 0.99 * last[0] else self._start
        shift = max((last[0] - origin.time) / _THETA, sys.float_info.min)
        while True:
            if self.built > _MOST_WINDOWS or origin.error > _WORST_MARCH or shift < 1e-307:
                raise ConvergenceError(
                    f"the rational method does not converge near t = {last[0]:.6g}",
                    "ask for earlier `times`, or raise `tolerance`",
                )
            arnoldi = self._arnoldi(shift, origin, POWER)
            window = self._grown(arnoldi, lambda window: self._serves(window, times))
            if self._is_right([window], last)[0]:
                return self._finish(window)
            if self._rounding < _WORST_MARCH and self._serves(window, last):
                self._rounding = 10 * (self._rounding or self.allowed)
                return self._finish(window)
            first, wanted = earliest(POWER), min(window.thetas(last)[0], LATEST)
            thetas = np.geomspace(first, max(wanted, first), _SAMPLES)
            errors = window.truncation(thetas, window.coordinates(thetas)[1])
            right = errors <= self.allowed * np.maximum(thetas * shift / last[0], 0.2)
            reach = thetas[right].max(initial=0.0)
            if reach < 2 or reach > 0.99 * wanted:
                self._finish(window)
                shift /= 5
            else:  # the next window cannot serve the times just after its origin
                self._finish(replace(window, latest=reach))
                origin = self.marched = arnoldi.origin_at(window, reach - first)
                self.job.progress.advance(origin.time, last[0])

    def _serves(self, window: KrylovWindow, times: np.ndarray) -> bool:
        if window.thetas(times[-1:])[0] > LATEST:
            return False
        times = times[window.holds(times)]
        times = np.union1d(times[:: len(times) // _SAMPLES + 1], times[-1:])
        return bool(self._is_right([replace(window, accuracy=0.0)], times).all())

    def _find_digits(self, times: np.ndarray, time: float, floor: float) -> bool:
        """Build windows for the small values at one time. Say if earlier ones may matter."""
        at = np.array([time, times[-1]])

        def lacks(windows: Sequence[Knowledge]) -> bool:
            return bool(self._lacks_digits(windows, at, floor)[0])

        for power in _LONG_POWERS:
            arnoldi = self._arnoldi(time / power, self._start, power)
            window = self._grown(arnoldi, lambda new: not lacks([*self.windows, new]))
            # Its rounding is relative to the states' sizes at this time, which they may outgrow.
            self._finish(replace(window, latest=min(2.0 * power, LATEST)))
            if not lacks(self.windows):
                break
        self.tried.append(float(time))
        if not isinstance(self.problem, PassageProblem):
            return True
        return not self.observe(at).values[CDF, 0] < negligible_in(self.problem, self.job.tolerance)

    def _arnoldi(self, shift: float, origin: Origin, power: int) -> Arnoldi:
        if self.seconds >= self._until:
            raise OutOfTime
        if self._resolvent is None or self._resolvent.shift != shift:
            self._resolvent = None  # its memory is free before the next takes any
            options = replace(self.job.linear, tolerance=self.allowed / 100, checkpoint=None)
            arguments = options, self.job.progress, self._sums, self._elimination, self._count_work
            self._resolvent = self.resolvent_type(self.operator, shift, *arguments, self._expected)
        return Arnoldi(self._resolvent, self._readings, origin, power)

    def _count_work(self, seconds: float, solves: int) -> float:
        """Count work, save if that is due, and return the seconds that are left."""
        self.seconds, self._solves = self.seconds + seconds, self._solves + solves
        self.job.progress.advance(self._solves, None, "solves")
        if solves:
            self.save_if_due()
        return self._until - self.seconds

    def _grown(self, arnoldi: Arnoldi, is_enough: Callable[[KrylovWindow], bool]) -> KrylovWindow:
        while not arnoldi.is_full:
            arnoldi.extend()
            size, is_due = arnoldi.size, arnoldi.size in _CHECKS
            self.seconds += COSTS.krylov_vector.of(size * self.operator.states)
            self.seconds += is_due * COSTS.krylov_check.of(size**3)
            if is_due and is_enough(window := arnoldi.window()):
                return window
        return arnoldi.window()

    def next_time(self, time: float, share: float) -> float:
        assert isinstance(self.problem, PassageProblem)
        likely = likely_time(self.problem, share, True)
        return min(max(4 * time, likely if likely > 0 else 1.0), sys.float_info.max)

    def estimates(self, times: np.ndarray) -> bool:
        return True

    def details(self) -> dict[str, Any]:
        return {"solves": self._solves}
