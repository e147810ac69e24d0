"""The M/G/1 queue: Harrison and Knottenbelt, "Quantiles of Sojourn Times", sections 2.1 to 2.3.

A `service` is a constant, a `scipy.stats` distribution or a `Transform`. U and the busy root w are
those of `workload`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb_series

from sojourn.core.errors import InputError, suggestion
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.inversion import Inversion, KnownParts
from sojourn.distributions.laws import Deterministic, Law
from sojourn.solvers.closed_forms import constant_service
from sojourn.solvers.closed_forms.parts import ComplexFunction, series_moments, summed_moments
from sojourn.solvers.closed_forms.service import (
    ScipyLaw,
    TransformLaw,
    as_service,
    positive,
    require_stable,
)
from sojourn.solvers.closed_forms.workload import Workload

__all__ = ["mg1_busy_period", "mg1_queueing_time", "mg1_response_time"]

_BUSY = "preemptive-lcfs"
"""The discipline under which a response time is a busy period."""
_ACCURACY = 4e-15
"""The relative error of a transform, before a load near 1 magnifies it."""
_MOST_POINTS = 1 << 14
"""The s-points that one band of the inversion may take."""


def mg1_response_time(
    arrival_rate: float, service: Any, discipline: str = "fcfs", *, tolerance: float = 1e-10
) -> Distribution:
    """Return the time from arrival to departure in an M/G/1 queue.

    `arrival_rate` is that of the Poisson arrivals. `service` is the service time: a constant, a
    `scipy.stats` distribution with a density, or a `Transform`. `discipline` is "fcfs",
    "lcfs" or "preemptive-lcfs". `tolerance` is the absolute error in the CDF that the numerical
    inversion aims at.
    """
    _check(discipline, ("fcfs", "lcfs", _BUSY))
    return _Time(arrival_rate, service, discipline, True).distribution(tolerance)


def mg1_queueing_time(
    arrival_rate: float, service: Any, discipline: str = "fcfs", *, tolerance: float = 1e-10
) -> Distribution:
    """Return the time from arrival to the start of service in an M/G/1 queue. It may be 0.

    `arrival_rate` is that of the Poisson arrivals. `service` is the service time: a constant, a
    `scipy.stats` distribution with a density, or a `Transform`. `discipline` is "fcfs" or
    "lcfs". `tolerance` is the absolute error in the CDF that the numerical inversion aims at.
    """
    _check(discipline, ("fcfs", "lcfs"))
    return _Time(arrival_rate, service, discipline, False).distribution(tolerance)


def mg1_busy_period(arrival_rate: float, service: Any, *, tolerance: float = 1e-10) -> Distribution:
    """Return the time from an arrival at an idle M/G/1 server until it is idle again.

    `arrival_rate` is that of the Poisson arrivals. `service` is the service time: a constant, a
    `scipy.stats` distribution with a density, or a `Transform`. `tolerance` is the absolute
    error in the CDF that the numerical inversion aims at.
    """
    return _Time(arrival_rate, service, _BUSY, True).distribution(tolerance)


def response_after(
    cases: Sequence[tuple[float, Sequence[float]]], arrival_rate: float, service: Any
) -> Distribution:
    """Return an FCFS response time after exponential delays: (probability, their rates) by case."""
    last = _Time(arrival_rate, service, "fcfs", True)
    if not any(rates for _, rates in cases):
        return last.distribution(1e-10)

    def before(s: Any, _count: int = 0) -> Any:
        return sum(share * math.prod(r / (s + r) for r in rates) for share, rates in cases)

    def moments(count: int) -> list[float]:
        return summed_moments(series_moments(before, count), last.moments(count))

    scale = series_moments(before, 1)[0] + last.scale
    known = KnownParts(shift=last.service.least)
    result = last.inverted(lambda s: before(s) * last.transform(s), scale, known, 1e-10)
    result.find_moments = moments
    return result


def _check(discipline: str, known: Sequence[str]) -> None:
    if discipline not in known:
        hint = suggestion(str(discipline), known) or f"; use {', '.join(known)}"
        if discipline == "ps":
            hint = "; processor sharing has a closed form only in mm1_ps_response_time"
        raise InputError(f"unknown discipline {discipline!r}{hint}")


class _Time:
    """The wait in an M/G/1 queue, or `with_service` the response time."""

    def __init__(
        self, arrival_rate: float, service: Any, discipline: str, with_service: bool
    ) -> None:
        self.arrivals = positive("arrival_rate", arrival_rate)
        self.service: Law = as_service(service)
        self.discipline, self.with_service = discipline, with_service
        self.work = Workload(((self.service, self.arrivals),))
        self.load = require_stable(self.work.load)
        self.scale = self.service.mean / (1 - self.load if discipline == "fcfs" else 1)

    def distribution(self, tolerance: float) -> Distribution:
        """Return the time's distribution: in closed form for a constant service, else inverted."""
        tolerance = positive("tolerance", tolerance)
        if isinstance(self.service, Deterministic):
            return self._of_constant_service()
        result = self.inverted(self.transform, self.scale, self._known_parts(), tolerance)
        result.find_moments = self.moments
        return result

    def inverted(
        self, transform: ComplexFunction, scale: float, known: KnownParts, tolerance: float
    ) -> Distribution:
        """Invert a transform that has this one's rounding errors."""

        def sample(s: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slowness = transform(s), 1 / np.abs(s * self.service.mean)
            magnified = np.minimum(1 + slowness, 1 / (1 - self.load))
            if isinstance(self.service, TransformLaw):
                magnified *= 1 + slowness / 16
            return values, _ACCURACY * magnified * np.abs(values)

        result = Inversion(sample, scale, known, "euler", tolerance, _MOST_POINTS).distribution
        result.cdf(known.shift + scale)  # so that there is an error estimate from the start
        result.method = "exact"
        return result

    def transform(self, s: np.ndarray) -> np.ndarray:
        """Return the transform of the time, less the shortest service if it includes one."""
        rate, service = self.arrivals, self.service
        if self.discipline == "fcfs":
            own, tail = service.transform_and_tail(s)
            wait = (1 - self.load) / (1 - rate * tail)
            return own * wait if self.with_service else wait
        w = self.work.root(s)
        first, tail = service.transform_and_tail(w)
        if self.discipline == _BUSY:
            return first * np.exp(-rate * w * tail * service.least)
        wait = 1 - self.load + rate * tail
        return service.transform(s) * wait if self.with_service else wait

    def moments(self, count: int) -> list[float]:
        """Return raw moments. The kth needs that of the service time, and for a wait the next."""
        extra = int(self.discipline != _BUSY)
        known = [self.service.moment(order) for order in range(1, count + extra + 1)]
        finite = [*known, math.inf].index(math.inf) - extra
        found = series_moments(self._series, finite) if finite else []
        return found + [math.inf] * (count - finite)

    def _series(self, s: arb_series, count: int) -> arb_series:
        """Return the transform of the whole time about s = 0."""
        if self.discipline == _BUSY:
            w = self.work.root_series(s, count)
            return 1 - w * self.work.series(count)(w) / self.arrivals
        work = self.work.series(count + 1)
        if self.discipline == "fcfs":
            wait = (1 - work[0]) / (1 - work)
        else:
            wait = 1 - work[0] + work(self.work.root_series(s, count + 1))
        return (1 - s * work / self.arrivals) * wait if self.with_service else wait

    def _known_parts(self) -> KnownParts:
        """Return what the inversion need not find: the least time, an atom, the first density."""
        idle, least = 1 - self.load, self.service.least
        if not self.with_service:
            density = self.arrivals * (idle if self.discipline == "fcfs" else 1)
            times, masses = np.zeros(1), np.array([idle])
            return KnownParts(atom_times=times, atom_masses=masses, initial_density=density)
        if not isinstance(self.service, ScipyLaw):
            return KnownParts()
        alone = math.exp(-self.arrivals * least) if self.discipline == _BUSY else idle
        return KnownParts(shift=least, initial_density=alone * self.service.initial_density)

    def _of_constant_service(self) -> Distribution:
        unit, shift = self.service.least, int(self.with_service)
        solve = {"fcfs": constant_service.fcfs_wait, "lcfs": constant_service.lcfs_wait}
        scaled, error, horizon = solve.get(self.discipline, constant_service.busy_period)(self.load)

        def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            services = np.minimum(times, 1e200 * unit) / unit
            whole = np.round(services)  # 0.3 is three services of 0.1
            services = np.where(np.abs(services - whole) <= 1e-15 * whole, whole, services)
            pdf, cdf, survival = scaled(np.maximum(services - shift, 0))
            begun = services >= shift
            return pdf * begun / unit, cdf * begun, np.where(begun, survival, 1.0)

        end = horizon * unit
        return Distribution(
            "exact", curves, error, scale=self.scale, horizon=end, find_moments=self.moments
        )
