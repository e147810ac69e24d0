"""`auto`: uniformization while that is quick, and else the method that promises to be quickest.

Uniformization proves every digit. The polynomial method proves an absolute bound, in fewer steps
where the spectrum allows. The rational method estimates, at a cost that does not depend on q*t.
The choice is made again for each new question, and whenever the work spent has doubled. Each
method gets only a share of what the best other one would take, so a wrong guess costs little.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.engine.evolution.problem import (
    DIGITS,
    Evolution,
    Observed,
    PassageProblem,
    Problem,
    least_with_digits,
    likely_time,
)
from sojourn.engine.evolution.uniformization.method import uniformization
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.matrix import RECURRENCE_SECONDS

if TYPE_CHECKING:
    from sojourn.engine.evolution.polynomial.method import Polynomial
    from sojourn.engine.evolution.rational.method import Rational

_WORTH_A_SERIES, _WORTH_A_PROOF, _WORTH_DIGITS = 0.15, 0.5, 60.0
"""Seconds."""
_TRIAL_SECONDS, _TRIAL_STEPS = 0.01, 50
_SOLVE_PRODUCTS = 2000
"""Multiplications from which a linear solve, or the rational method, is worth trying."""
_LIFETIMES = 50
"""After so many, a passage has as a rule nothing left under way."""
_SERIES_TERMS, _SERIES_GAIN, _SERIES_TRIAL = 24, 1.4, 0.04
"""A series is expected to cost this times sqrt(q t) steps. It must gain so much on uniformization,
and gets this share of its time to show that."""
_SHORTEST_SERIES, _LONGEST_SERIES, _SERIES_ROUNDING = 1500, 1e8, 5e-16
"""In q t; a longer one is only the last resort. Its bound is about the third times q t."""
_RATIONAL_SHARE, _WORTH_ACCURACY = 0.6, 3.0
"""It gets this share of the time of the best other method. It gets so many seconds if a series
would miss the tolerance by far, or if the chain is so small that it factors at once."""
_FACTORED_STATES = 3000
_SPAN = 101
"""The ratio of the times that one Krylov space serves."""


class Automatic:
    """An `Evolution`."""

    def __init__(self, job: Job, problem: Problem) -> None:
        self.job, self.problem = job, problem
        self.stepped = uniformization(job, problem, may_square=False)
        self.polynomial: Polynomial | None = None
        self.rational: Rational | None = None
        self._is_small = problem.operator.halo.total <= _FACTORED_STATES
        self._may_use_series, self._refused = True, 0.0
        """The latter are the seconds that have proved too few for the rational method."""

    def _methods(self) -> list[Evolution]:
        return [method for method in (self.stepped, self.polynomial, self.rational) if method]

    @property
    def name(self) -> str:
        return max(self._methods(), key=lambda method: method.horizon).name

    @property
    def horizon(self) -> float:
        return max(method.horizon for method in self._methods())

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        """Take the times from the last, in spans that may each suit another method."""
        while len(times):
            is_early = times < times.max() / _SPAN
            is_early &= times.max() > self.stepped.horizon
            self._cover_span(times[~is_early], floor)
            times = times[is_early]
            floor = floor or least_with_digits(self.problem, self.job.tolerance) / DIGITS
        return True

    def _cover_span(self, times: np.ndarray, floor: float) -> None:
        stepped = self.stepped
        spent: list[Polynomial | Rational] = []
        while True:
            is_late = times > stepped.horizon
            if is_late.any() and (method := self._covering(times[is_late], floor, spent)):
                # What has too few digits is left to the other methods, if they can afford it.
                spent.append(method)
                is_left = method.lacks_digits(times[is_late], floor)
                if len(spent) > 1 or method is self.rational:
                    is_left &= times[is_late] <= self._affordable_time(spent)
                times = np.append(times[~is_late], times[is_late][is_left])
                continue
            trial = max(_TRIAL_SECONDS, _TRIAL_STEPS * stepped.stepper.step_seconds())
            if not len(times) or stepped.cover(times, floor, max(trial, stepped.seconds)):
                return

    def _affordable_time(self, spent: list[Polynomial | Rational]) -> float:
        """Return how far the methods that are left get in the time that digits are worth."""
        steps = _WORTH_DIGITS / self.stepped.stepper.step_seconds()
        if self.polynomial not in spent and self._may_use_series:
            steps = max(steps, min((steps / _SERIES_TERMS) ** 2, _LONGEST_SERIES) / 10)
        return steps / self.stepped.rate

    def _covering(
        self, times: np.ndarray, floor: float, spent: Sequence[Polynomial | Rational] = ()
    ) -> Polynomial | Rational | None:
        """Return the method that has covered these times, if one beats uniformization."""
        stepped, time = self.stepped, float(times.max())
        may_use_series, may_use_rational = self.polynomial not in spent, self.rational not in spent
        for method in (self.polynomial, self.rational):
            if method and method not in spent and method.cover(times, floor, 0.0):
                return method
        if stepped.seconds < _TRIAL_SECONDS or stepped.history.steps < _TRIAL_STEPS:
            return None
        end, stepping = self._end_of_steps(time)
        while True:
            series = self._series_seconds(end) if may_use_series else math.inf
            allowed = _RATIONAL_SHARE * min(stepping, series)
            is_loose = _SERIES_ROUNDING * end * stepped.rate > 10 * self.job.tolerance
            if is_loose or (self._is_small and series > _WORTH_A_SERIES):
                allowed = max(allowed, min(_RATIONAL_SHARE * stepping, _WORTH_ACCURACY))
            if may_use_rational and self._covers_rationally(times, floor, allowed):
                return self.rational
            trial = _SERIES_TRIAL * (stepping + stepped.seconds)
            is_on_trial = self.polynomial and self.polynomial.seconds < trial and series < math.inf
            if stepping < _WORTH_A_SERIES or not (_SERIES_GAIN * series < stepping or is_on_trial):
                return None
            if self._covers_by_series(times, floor, min(trial, series)):
                return self.polynomial

    def _end_of_steps(self, time: float) -> tuple[float, float]:
        """Return the time by which a passage has as a rule ended, and the seconds to step there."""
        stepped, seconds = self.stepped, self.stepped.seconds_left(time)
        if isinstance(self.problem, PassageProblem) and seconds > 3 * self._least_allowance():
            end = _LIFETIMES * self.problem.lifetime(False)
            if stepped.history.steps < end * stepped.rate and end < time:
                return end, stepped.seconds_left(end)
        return time, seconds

    def _series_seconds(self, time: float) -> float:
        length = time * self.stepped.rate
        is_too_long = length > _LONGEST_SERIES and not self._refused
        if not self._may_use_series or length < _SHORTEST_SERIES or is_too_long:
            return math.inf
        if self.polynomial:
            return self.polynomial.seconds_left(time)
        each = self.stepped.stepper.step_seconds() + RECURRENCE_SECONDS
        return _SERIES_TERMS * math.sqrt(length) * each

    def _covers_by_series(self, times: np.ndarray, floor: float, seconds: float) -> bool:
        from sojourn.engine.evolution.polynomial.method import Polynomial

        try:
            if self.polynomial is None:
                self.stepped.save()
                self.polynomial = Polynomial(self.job, self.problem, self.stepped.matrix, True)
            return self.polynomial.cover(times, floor, max(seconds, self.polynomial.seconds / 2))
        except LimitError:
            self._may_use_series = False
            return False

    def _covers_rationally(self, times: np.ndarray, floor: float, allowed: float) -> bool:
        if allowed <= max(self._least_allowance(), 2.5 * self._refused):
            return False
        from sojourn.engine.evolution.rational.method import Rational

        self.save()
        self.rational = self.rational or Rational(self.job, self.problem)
        try:
            if self.rational.cover(times, floor, allowed):
                return True
        except ConvergenceError, LimitError:
            if self.stepped.is_hopeless(float(times.max())):
                raise
        self._refused = allowed
        return False

    def _least_allowance(self) -> float:
        is_proven = self.rational is None or not self.rational.horizon
        return max(
            _WORTH_A_PROOF * _RATIONAL_SHARE / (1 if is_proven else 15),
            _SOLVE_PRODUCTS * self.stepped.matrix.product_seconds,
        )

    def next_time(self, time: float, share: float) -> float:
        assert isinstance(self.problem, PassageProblem)
        stepped = self.stepped
        if self.rational and self.rational.horizon and time > stepped.horizon:
            later = self.rational.next_time(time, share)
        else:
            may_solve = stepped.seconds > _SOLVE_PRODUCTS * stepped.matrix.product_seconds
            later = likely_time(self.problem, share, may_solve)
            later = max(later, 2 * time) if later < math.inf else 2 * time
        if later > stepped.horizon and self._covering(np.array([later]), share):
            return later
        return stepped.next_time(time, share)

    def _sources(self, times: np.ndarray) -> list[tuple[Evolution, np.ndarray]]:
        """Say which method gives which times."""
        series, rational = self.polynomial, self.rational
        late = times > self.stepped.horizon
        by_series = late & (times <= (series.horizon if series else 0.0))
        by_rational = late & ~by_series & bool(rational and rational.horizon)
        if series and rational and rational.horizon and by_series.any():
            is_known = rational.observe(times).vector_errors <= 10 * self.job.tolerance
            by_rational |= by_series & is_known & series.lacks_digits(times, 0.0)
            by_series &= ~by_rational
        rest = ~(by_series | by_rational)
        found = [(rational, by_rational), (series, by_series), (self.stepped, rest)]
        return [(method, at) for method, at in found if method and at.any()]

    def observe(self, times: np.ndarray) -> Observed:
        shape = len(self.problem.offsets), len(times)
        found = Observed(np.zeros(shape), np.zeros(shape), np.zeros(len(times)))
        for method, at in self._sources(times):
            for whole, part in zip(found, method.observe(times[at]), strict=True):
                whole[..., at] = part
        return found

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        lacks = np.zeros(len(times), np.bool_)
        for method, at in self._sources(times):
            lacks[at] = method.lacks_digits(times[at], floor)
        return lacks

    def estimates(self, times: np.ndarray) -> bool:
        return any(method.estimates(times[at]) for method, at in self._sources(times))

    def save(self) -> None:
        for method in self._methods():
            method.save()

    def details(self) -> dict[str, Any]:
        parts = [method.details() for method in self._methods()]
        merged = {key: value for part in parts for key, value in part.items()}
        return merged | {"steps": sum(part.get("steps", 0) for part in parts)}
