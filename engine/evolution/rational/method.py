"""The rational method: which windows to build, so that the times asked for are right.

One window serves two decades of time. Where the distribution travels or oscillates, and a window
falls short, it marches on from the last time that it got right. A value that is too small for the
accuracy of its window gets a window of its own, which starts from solves that subtract nothing and
lead close to its time.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.engine.evolution.problem import (
    CDF,
    Observed,
    PassageProblem,
    Problem,
    lacks_digits,
    least_with_digits,
    likely_time,
    negligible,
)
from sojourn.engine.evolution.rational.arnoldi import Arnoldi, Origin
from sojourn.engine.evolution.rational.exponential import LATEST, earliest
from sojourn.engine.evolution.rational.window import KrylovWindow
from sojourn.engine.job import Job
from sojourn.engine.linear.direct import Elimination
from sojourn.engine.linear.resolvent import OutOfTime, Resolvent

_POWER, _THETA = 2, 30.0
_LONG_POWERS = (24, 96, 384, 1536)
_FINEST = 5e-12
_POINT_SOLVES, _CURVE_SOLVES = 20, 40
_SAMPLES = 40
_CHECKS = (5, 7, 9, 12, 15, 18, 22, 26, 31, 38)
"""The sizes at which a growing space is asked whether it suffices."""
_MOST_WINDOWS, _MOST_SMALL_VALUES = 2000, 6
_WORST_MARCH = 1e-7
_STEP_SECONDS, _VECTOR_SECONDS, _CHECK_SECONDS, _DENSE_SECONDS = 3e-4, 2e-9, 8e-3, 3e-7
"""Beside its solve, a step takes the first, and the second for each entry of the basis. A check of
m vectors takes the third, and the fourth times m^3."""


class Rational:
    """An `Evolution`. Its errors are estimates."""

    name = "rational"

    def __init__(self, job: Job, problem: Problem) -> None:
        self.job, self.problem, self.comm = job, problem, problem.operator.comm
        self.allowed = max(job.tolerance / 4, _FINEST)
        rows, self._least_cdf = problem.operator.rows, -math.inf
        if isinstance(problem, PassageProblem):
            self._least_cdf = least_with_digits(problem, job.tolerance)
        self.observables = np.array([np.ones(rows), *problem.observables()], float)
        self.rare = [1 + row for row in problem.rare_observables]
        self.start = Origin(0.0, problem.start.dense(rows), np.zeros(len(self.observables)))
        self.initial = self.comm.sum(self.observables @ self.start.vector)[:, None]
        self.windows: list[KrylovWindow] = []
        self.horizon, self.solves = 0.0, 0
        self._marched, self._rounding = self.start, 0.0
        self._tried: list[float] = []
        """Times whose small values have had all the windows that they will get."""
        self._elimination = Elimination(problem.operator, job.linear, job.progress)
        self._resolvent: Resolvent | None = None
        self._seconds = math.inf
        self._snapshot = problem.operator.arcs.snapshot(job.checkpoint, self.name)
        self._saved_windows = 0
        if self._snapshot and (saved := self._snapshot.restore()):
            facts, (time, integrals, error) = saved.facts, saved.facts["marched"]
            self.windows = [KrylovWindow.from_json(window) for window in facts["windows"]]
            self._marched = Origin(time, saved.vector, np.array(integrals), error)
            self._tried, self._saved_windows = facts["tried"], len(self.windows)
            self._snapshot.checkpoint.resumed(
                f"the rational method, after {len(self.windows)} windows"
            )

    def save(self, always: bool = False) -> None:
        if self._snapshot and (always or len(self.windows) > self._saved_windows):
            marched, self._saved_windows = self._marched, len(self.windows)
            facts = {"windows": [window.to_json() for window in self.windows], "tried": self._tried}
            facts["marched"] = [marched.time, marched.integrals.tolist(), marched.error]
            self._snapshot.save(marched.vector, facts)

    def observe(self, times: np.ndarray) -> Observed:
        found = self._best(self.windows, times)
        # What has all but died away is set by modes that the windows hardly see.
        unseen = negligible(self.job.tolerance) * self.problem.sizes(times)
        if isinstance(self.problem, PassageProblem):
            unseen[CDF] = 0.0
        return found._replace(errors=found.errors + unseen + _FINEST * np.abs(found.values))

    def _best(self, windows: list[KrylovWindow], times: np.ndarray) -> Observed:
        """Take each value from the window that knows it best."""
        problem = self.problem
        initial = problem.columns(self.initial, 0 * self.initial) + problem.offsets[:, None]
        values, unknown = np.repeat(initial, len(times), axis=1), np.where(times, np.inf, 4e-16)
        with np.errstate(invalid="ignore"):
            best = Observed(values, np.nan_to_num(unknown * np.abs(values), nan=0.0), unknown)
        best.errors[:, times > 0] = np.inf
        for window in windows:
            if len(at := np.flatnonzero(window.holds(times))):
                found, known = window.observe(problem, times[at]), best.errors[:, at]
                # Solves that lead close to a time smooth the curve, so they must agree with others.
                agrees = np.abs(found.values - values[:, at]) <= 2 * (known + found.errors)
                better = (found.errors < known) & (agrees | (window.power == _POWER))
                if window.power == _POWER:
                    better &= found.vector_errors < np.maximum(best.vector_errors[at], self.allowed)
                    best.vector_errors[at] = np.minimum(best.vector_errors[at], found.vector_errors)
                values[:, at] = np.where(better, found.values, values[:, at])
                best.errors[:, at] = np.where(better, found.errors, known)
        return best

    def _is_right(self, windows: list[KrylovWindow], times: np.ndarray) -> np.ndarray:
        """By time: whether all errors are within the tolerance, but for what no window can mend.

        That is the error of a march so far, and rounding.
        """
        found = self._best(windows, times)
        allowed = self.allowed + max((window.inherited for window in windows), default=0.0)
        sizes = self.problem.sizes(times)
        within = (found.errors <= (allowed + self._rounding) * sizes).all(axis=0)
        return within & (found.vector_errors <= allowed + self._rounding + self.allowed)

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        return lacks_digits(
            self.problem, self._best(self.windows, times), times, floor, self.job.tolerance
        )

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        self._seconds, times = seconds, np.unique(times)
        self._expected = _CURVE_SOLVES if len(times) > 8 else _POINT_SOLVES
        try:
            while not (right := self._is_right(self.windows, times)).all():
                self._march(times[~right])
            for _ in range(_MOST_SMALL_VALUES):
                lacking = self.lacks_digits(times, floor)
                lacking &= ~np.isin(times, self._tried)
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
        origin = self._marched if self._marched.time < 0.99 * last[0] else self.start
        shift = max((last[0] - origin.time) / _THETA, sys.float_info.min)
        while True:
            if len(self.windows) > _MOST_WINDOWS or origin.error > _WORST_MARCH or shift < 1e-307:
                raise ConvergenceError(
                    f"the rational method does not converge near t = {last[0]:.6g}; ask for "
                    "earlier `times`, or raise `tolerance`"
                )
            arnoldi = self._arnoldi(shift, origin, _POWER)
            window = self._grown(arnoldi, lambda window: self._serves(window, times))
            self.windows.append(window)
            if self._is_right([window], last)[0]:
                return
            if self._rounding < _WORST_MARCH and self._serves(window, last):
                self._rounding = 10 * (self._rounding or self.allowed)
                return
            first, wanted = earliest(_POWER), min(window.thetas(last)[0], LATEST)
            thetas = np.geomspace(first, max(wanted, first), _SAMPLES)
            right = window.raw(thetas)[2] <= self.allowed * np.maximum(
                thetas * shift / last[0], 0.2
            )
            reach = thetas[right].max(initial=0.0)
            if reach < 2 or reach > 0.99 * wanted:
                shift /= 5
            else:  # the next window cannot serve the times just after its origin
                self.windows[-1] = replace(window, latest=reach)
                origin = self._marched = arnoldi.origin_at(window, reach - first)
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

        def lacks(windows: list[KrylovWindow]) -> bool:
            found = self._best(windows, at)
            return bool(lacks_digits(self.problem, found, at, floor, self.job.tolerance)[0])

        for power in _LONG_POWERS:
            arnoldi = self._arnoldi(time / power, self.start, power)
            self.windows.append(self._grown(arnoldi, lambda new: not lacks([*self.windows, new])))
            if not lacks(self.windows):
                break
        self._tried.append(float(time))
        return not self.observe(at).values[CDF, 0] < self._least_cdf

    def _arnoldi(self, shift: float, origin: Origin, power: int) -> Arnoldi:
        if self._seconds <= 0:
            raise OutOfTime
        if self._resolvent is None or self._resolvent.shift != shift:
            self._resolvent = None  # its memory is free before the next takes any
            options = replace(self.job.linear, tolerance=self.allowed / 100, checkpoint=None)
            sums = [self.observables[row] for row in self.rare]
            arguments = options, self.job.progress, sums, self._elimination, self._count_work
            self._resolvent = Resolvent(self.problem.operator, shift, *arguments, self._expected)
        return Arnoldi(self._resolvent, self.observables, self.rare, origin, power)

    def _count_work(self, seconds: float, solves: int) -> float:
        """Count work, save if that is due, and return the seconds that are left."""
        self._seconds, self.solves = self._seconds - seconds, self.solves + solves
        self.job.progress.advance(self.solves, None, "solves")
        if solves and self._snapshot and self._snapshot.checkpoint.due():
            self.save(always=True)
        return self._seconds

    def _grown(self, arnoldi: Arnoldi, is_enough: Callable[[KrylovWindow], bool]) -> KrylovWindow:
        while not arnoldi.is_full:
            arnoldi.extend()
            size, is_due = arnoldi.size, arnoldi.size in _CHECKS
            self._seconds -= _VECTOR_SECONDS * size * arnoldi.resolvent.states + _STEP_SECONDS
            self._seconds -= is_due * (_CHECK_SECONDS + _DENSE_SECONDS * size**3)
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
        return {"solves": self.solves}
