"""Measures over time in a process with clocks, by inverting the transform of each state's time."""

from functools import cache, partial

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.distributions.bands import BAND_RATIO, BANDS, SHORTEST, horizon_for
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.distributions.inversion import attainable
from sojourn.distributions.steps import Steps
from sojourn.engine.job import Job
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.regenerative.beginnings import Origin
from sojourn.engine.regenerative.oscillations import Ripples
from sojourn.engine.regenerative.paths import Paths
from sojourn.engine.regenerative.process import NeedsPhases
from sojourn.engine.regenerative.ticks import Discount
from sojourn.statespace.chain import Chain

_ALIASING = 1e-14
"""The tolerance that sets how far later times leak into a series. It leaves small means digits."""
_DIGITS = 1e-6
"""The relative error that a small mean should keep within."""


def clocked_measures(job: Job, chain: Chain, transient: Transient) -> OverTime:
    """Find measures over time in the chain of a model with clocks. Collective."""
    origin = Origin(job, chain, transient.source, transient.weights)
    if not origin.is_small or transient.absorbing is not None or transient.is_averaged:
        raise NeedsPhases("the true law gives only plain measures of a small chain over time")
    values = [origin.held(chain.values(expr, name)) for name, expr in transient.measures.items()]
    table, count = np.array(values, float), len(values)
    with job.progress.stage("solve"):
        paths = Paths(job, origin.process, origin.beginnings)
        curves = _Means(job, paths, np.vstack([table, table**2]).T, float(transient.times.max()))
        found, errors = curves.at(transient.times)
    least, most = table.min(axis=1, keepdims=True), table.max(axis=1, keepdims=True)
    means, sizes = found[:count].clip(least, most), np.maximum(-least, most)
    of_kernel = 2 * table.shape[1] * paths.rounds.error * np.where(least < 0, sizes, means)
    budget = ErrorBudget.of(Source.METHOD, errors[:count] + of_kernel, True)
    if origin.beginnings.error:
        budget = budget.plus(Source.START, sizes * origin.beginnings.error.total, True)
    variances = np.maximum(found[count:] - means**2, 0)
    return OverTime(curves.series, means, variances, budget, None, {})


class _Means:
    """The means of the columns of a table by state. Their jumps are found without inversion."""

    def __init__(self, job: Job, paths: Paths, table: np.ndarray, last: float) -> None:
        self.paths, self.table, self.tolerance = paths, table, attainable(job.tolerance)
        self.series = "euler" if job.method == "auto" else job.method
        self.most_points = int(min(paths.affordable_points(), BANDS[self.series].most_points))
        if not self.most_points:
            raise NeedsPhases("the chain is too large for a curve with the true law")
        jumps = {0.0: paths.beginnings.weights @ table}
        for time, fired, entered in paths.instants(2 * horizon_for(max(last, SHORTEST))):
            jumps[time] = jumps.get(time, 0.0) + (entered - fired) @ table
        self.jumps = Steps(np.array([*jumps]), np.array([*jumps.values()]))
        self._sums = cache(self._summed)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the estimates of their errors, by column and time."""
        passed = self.jumps.passed(times) - 1
        means = self.jumps.heights.cumsum(axis=0)[passed].T
        errors = 8 * ROUNDING * np.abs(self.jumps.heights).cumsum(axis=0)[passed].T
        left = times >= SHORTEST
        while left.any():
            horizon = horizon_for(float(times[left].max()))
            own = left & (times > horizon / BAND_RATIO)
            for column, jumped in enumerate(means[:, own]):
                means[column, own], error = self._band(column, horizon, times[own], jumped)
                errors[column, own] += error
            left &= ~own
        return means, errors

    def _band(
        self, column: int, horizon: float, times: np.ndarray, jumped: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one mean and its error from one series, given the sum of its jumps so far."""
        size, sample = float(np.abs(self.table[:, column]).max()), partial(self._sample, column)
        ripples = Ripples(self.paths.laws, sample, self.most_points)
        band = BANDS[self.series](sample, horizon, _ALIASING, size)
        while True:
            band.refine(ripples.least_frequency(horizon))
            with np.errstate(all="ignore"):
                slopes, values, truncation, noise = band.estimate(times)
            goal = np.minimum(self.tolerance, _DIGITS * np.abs(values + jumped))
            if (truncation <= np.maximum(goal, noise)).all() or band.points >= self.most_points:
                unseen = np.abs(slopes) * ripples.unresolved_error(band.frequency, band.damping)
                return values + jumped, truncation + noise + unseen + 3 * band.leakage * size

    def _summed(self, s: complex) -> np.ndarray:
        """Return s times the transforms of the means, and then their errors."""
        if (found := self.paths.transform(Discount(s))) is None:
            raise NeedsPhases("the transform lies beyond the range of doubles")
        course, errors = found
        return np.array([s * course.time @ self.table, abs(s) * errors.time @ np.abs(self.table)])

    def _sample(
        self, column: int, points: np.ndarray, _: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, errors = np.array([self._sums(s)[:, column] for s in points.tolist()], complex).T
        return values - self.jumps.transform(points)[:, column], errors.real
