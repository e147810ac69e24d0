"""Expected values at later times and up to them, from every state. All functions are collective.

Both solve x' = Q x + r. Uniformization does so if it is quick, squaring if the chain is small, and
otherwise Faber series. Their bound is absolute, so small values may need a second, dearer run.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.precision import ROUNDING, SUMMING
from sojourn.engine.evolution.backward.march import (
    TERM_SECONDS,
    BackwardMarch,
    Course,
    MarchProblem,
)
from sojourn.engine.evolution.backward.squaring import squared, squaring_seconds
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import KEPT_DIGITS, ByState, largest
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.arcs.reachability import reaching
from sojourn.engine.operators.arcs.stepping.matrix import ENTRY_SECONDS, STEP_SECONDS
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import Arcs

_QUICK, _AFFORDABLE = 1.0, 20.0
"""Modelled seconds: of a method that is taken at once, and of one that is for its accuracy."""
_FINEST_FLOOR, _PLAIN_FLOOR, _SERIES_FLOOR = 1e-200, 1e-40, 1e-30
_SHORT_RUN = 1000
"""Up to this q t for each time, a series gains too little on uniformization."""
_STEP_ROUNDINGS = 16
"""About those of a step."""


def values_over_time(
    job: Job, operator: Operator, start: np.ndarray, rates: np.ndarray, times: np.ndarray, name: str
) -> list[ByState]:
    """Solve x' = Q x + `rates` from x = `start`, at rising times above 0."""
    return _Equation(job, operator.arcs, start, rates, times, name).solved()


class _Equation:
    """x' = Q x + r at rising times, and the choice of how to solve it."""

    def __init__(
        self,
        job: Job,
        arcs: Arcs,
        start: np.ndarray,
        rates: np.ndarray,
        times: np.ndarray,
        name: str,
    ) -> None:
        self.job, self.arcs, self.comm, self.name = job, arcs, arcs.comm, name
        self.start, self.rates, self.times = start, rates, times
        self.rate = largest(self.comm, arcs.outflow())
        self.jumps = self.rate * float(times[-1])
        self._has_rates = self.comm.any(rates.any())
        self._positive = reaching(arcs, start + rates > 0)
        self._step_seconds = ENTRY_SECONDS * self.comm.sum(len(arcs.sources) + arcs.rows)
        self._step_seconds += STEP_SECONDS
        self._limits: list[ByState] = []
        self._seconds, self._settled_at = 0.0, math.inf
        """What the marches have taken, and when the last one found x settled."""

    def solved(self) -> list[ByState]:
        is_precise = _STEP_ROUNDINGS * ROUNDING * self.jumps <= self.job.tolerance
        if is_precise and self._plain_seconds(_FINEST_FLOOR) <= _QUICK / 4:
            return self._marched(Course(True, _FINEST_FLOOR))
        squaring = squaring_seconds(self.arcs.halo.total, self.jumps)
        if squaring <= _QUICK:
            return self._squared()
        is_quick = is_precise and self._plain_seconds(_PLAIN_FLOOR) <= _QUICK
        if is_quick or self.jumps <= _SHORT_RUN * len(self.times):
            return self._marched(Course(True, _PLAIN_FLOOR))
        try:
            found = self._marched(Course(False, _SERIES_FLOOR), squaring / 4)
        except LimitError:
            if squaring == math.inf:
                raise
            return self._squared()
        return self._improved(found, squaring) if found else self._squared()

    def _improved(self, found: list[ByState], squaring: float) -> list[ByState]:
        """Solve again, if that is likely to bring the tolerance or the digits of small values."""
        comm, least, is_loose = self.comm, math.inf, False
        for each in found:
            error, lacking = largest(comm, each.errors), each.errors > KEPT_DIGITS * each.values
            is_loose |= error > self.job.tolerance * largest(comm, each.values)
            least = min(least, comm.min(each.values[lacking].min(initial=math.inf)) / error)
        if least == math.inf:
            return self._squared() if is_loose and squaring <= _AFFORDABLE else found
        # A level of errors brings the bound down by about what rounding costs a march.
        gain = 10 * _STEP_ROUNDINGS * ROUNDING * self.rate * min(self.times[-1], self._settled_at)
        depth = 1 if gain <= KEPT_DIGITS * least else 2
        deeper, plain = 1.5 * (depth + 1) * self._seconds, self._plain_seconds(_PLAIN_FLOOR)
        if squaring <= max(min(deeper, plain), _AFFORDABLE):
            return self._squared()
        if gain > 100 * KEPT_DIGITS:
            return found
        is_plain = plain <= deeper
        course = Course(True, _PLAIN_FLOOR) if is_plain else Course(False, _SERIES_FLOOR, depth)
        return [_closer(*pair) for pair in zip(found, self._marched(course), strict=True)]

    def _plain_seconds(self, floor: float) -> float:
        jumps = self.rate * np.diff(np.minimum(self.times, 2 * self._settled_at), prepend=0.0)
        summed = (np.sqrt(-8 * math.log(floor) * jumps) - math.log(floor) / 4).sum()
        return float((jumps.sum() + summed) * self._step_seconds + summed * TERM_SECONDS)

    def _squared(self) -> list[ByState]:
        start, rates = map(self.comm.gather_arrays, (self.start, self.rates))
        owned = slice(self.arcs.halo.first, self.arcs.halo.first + self.arcs.rows)
        found = squared(self.arcs.gathered(), start, rates, self.times, self.job.progress)
        return [self._with_zeros(each.values[owned], each.errors[owned]) for each in found]

    def _with_zeros(self, values: np.ndarray, errors: np.ndarray) -> ByState:
        return ByState(values * self._positive, errors * self._positive)

    def _marched(self, course: Course, seconds: float = math.inf) -> list[ByState]:
        """Return nothing if it takes more than so many seconds."""
        if self._has_rates:
            found = self._integrals(course, seconds)
        else:
            found = self._march(self.start, self.times, course, seconds)
        return [self._with_zeros(each.values, each.errors) for each in found]

    def _integrals(self, course: Course, seconds: float) -> list[ByState]:
        """On a long run, see first whether the mean rates settle. They then give all the rest."""
        times, steps = self.times, self.jumps if course.is_plain else 12 * math.sqrt(self.jumps)
        if steps > 20 * _SHORT_RUN:
            self._settled_at = math.inf
            means = self._march(self.rates / self.rate, times[-1:] / 16, course, seconds)
            times = np.minimum(times, self._settled_at)
        rising, places = np.unique(times, return_inverse=True)
        found = self._march(None, rising, course, seconds)
        found = [found[place] for place in places] if found else []
        for k in np.flatnonzero(times < self.times) if found else ():
            jumps = self.rate * (self.times[k] - times[k])
            values = found[k].values + jumps * means[0].values
            errors = found[k].errors + jumps * means[0].errors + SUMMING * values
            found[k] = ByState(values, errors)
        return found

    def _march(
        self, start: np.ndarray | None, times: np.ndarray, course: Course, seconds: float
    ) -> list[ByState]:
        """Follow the mean of `start`, or without one the integral of the rates."""
        nothing = np.zeros(self.arcs.rows)
        if start is None:
            problem = MarchProblem(self.arcs, nothing, self.rates, times, None, self.name)
        else:
            limit = partial(self._limit, start)
            problem = MarchProblem(self.arcs, start, nothing, times, limit, f"mean-{self.name}")
        march = BackwardMarch(self.job, problem, course)
        found = march.run(seconds)
        self._seconds += march.at.seconds
        self._settled_at = march.at.settled_at or self._settled_at
        return found or []

    def _limit(self, start: np.ndarray, seconds: float) -> ByState | None:
        from sojourn.engine.linear.unbounded import long_run_means

        tolerance = max(self.job.tolerance / 10, 1e-14)
        options = replace(
            self.job.linear, tolerance=tolerance, most_seconds=seconds, checkpoint=None
        )
        job = replace(self.job, tolerance=tolerance, linear=options)
        with suppress(ConvergenceError, LimitError):
            self._limits = self._limits or [long_run_means(job, ArcOperator(self.arcs), start)]
        return self._limits[0] if self._limits else None


def _closer(one: ByState, other: ByState) -> ByState:
    is_closer = one.errors < other.errors
    return ByState(
        np.where(is_closer, one.values, other.values), np.minimum(one.errors, other.errors)
    )
