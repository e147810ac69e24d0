"""The two ends of a distribution, where a value needs digits of its own.

Let g be the CDF or the survival function. Its transform at a real s-point c gives Chernoff's bound
g(t) <= B(c) exp(c t), for all t. The c that makes it least at t is the saddle point: to the right
of 0 for the CDF, and to the left for the survival function, as far as the transform converges. The
tilted function g(t) exp(-c t) is largest near t, so a series for it loses few digits there.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.precision import ROUNDING
from sojourn.distributions.bands import SHORTEST, Oscillations
from sojourn.distributions.distribution import beyond_doubles
from sojourn.distributions.euler import NO_POINTS, Estimate, FourierSeries, Sampler, keep_better
from sojourn.distributions.steps import Steps

_EARLY = np.array([0.25, 2, 8, 24, 64, 160, 400, 700])
"""The first trials of c t for the CDF."""
_LATE = np.array([-1500, -400, -160, -64, -24, -8, -2, 0.25])
"""The first trials of c t for the survival function."""
_STRETCH = 4
"""The half period of a series for the time t, over t."""
_MARGIN = 4.0
"""How far its c t lies beyond the saddle point. So exp(-32) of the bound comes back as aliasing,
and rounding grows by exp(4)."""
_SHARPNESS = 34.0
"""The parameter of the Kaiser weights of its terms."""
_FIRST_FREQUENCY = 110.0
"""The least frequency that it resolves, times t."""
_TINY, _HUGE = 1e-290, 1e250
"""Beyond these, a transform leaves a series no room."""
_SUBTRACTION_ROUNDING = 2 * ROUNDING
"""The relative error of each term, when the atoms are taken out of a transform."""

ExtendedTail = Callable[[float], tuple[float, float, float] | None]
"""Maps t to the density, P(T > t) and its error in more than double precision, if it can."""


class TailTransforms(NamedTuple):
    """Samplers whose errors are small beside the value at Re s, and infinite where they fail."""

    early: Sampler
    """Samples L(s)."""
    late: Sampler | None
    """Samples L(0) - L(s), also to the left of 0."""
    extended: ExtendedTail | None = None


class Tail:
    """P(T <= t), or if `is_late` P(t < T < infinity), of the part of a time T that has no atoms."""

    def __init__(
        self,
        sample: Sampler,
        is_late: bool,
        atoms: Steps,
        most_points: float,
        oscillations: Oscillations | None,
    ) -> None:
        self.sample, self.is_late, self.atoms = sample, is_late, atoms
        self.most_points, self.oscillations = most_points, oscillations
        self.points = 0
        self.found: dict[float, tuple[float, float, float]] = {}
        """The density, the value and its error, at times where they were found in another way."""
        self._probes, self._logs = np.zeros(0), np.zeros(0)
        self._series: dict[FourierSeries, float] = {}
        """Each series, with the error of the oscillations that it misses, over the density."""

    def freeze(self) -> None:
        """Let go of the transform, and keep the series that there are."""
        self.oscillations = None
        del self.sample

    def estimate(self, times: np.ndarray) -> Estimate:
        """Return the best that is known. Under `cdf` is this tail's value."""
        best = np.zeros((4, len(times)))
        best[3] = np.exp(self._log_bounds(times).min(axis=1, initial=0.0)) + math.ulp(0.0)
        for series in self._series:
            at = np.flatnonzero((times / 2 <= series.horizon) & (times > series.horizon / 32))
            if len(at):
                keep_better(best, at, self._from_series(series, times[at]))
        for time, (pdf, value, error) in self.found.items():
            better = (times == time) & (error < best[2] + best[3])
            best[:, better] = np.array([[pdf, value, 0.0, error]]).T
        is_noise = best[1] <= best[2] + best[3]
        best[3] += np.abs(best[1]) * is_noise
        best[:2, is_noise] = 0
        return Estimate(*best)

    def refine(self, time: float, beside: float, goal: float) -> None:
        """Work until the error at a time is a share `goal` of the value plus `beside`."""
        saddle, at = self._saddle(time), np.array([time])
        if saddle is None or self.estimate(at).noise[0] <= max(goal * beside, 1e-300):
            return
        tilt = saddle + _MARGIN
        damping = (tilt if abs(tilt) > 0.5 else 0.5) / time
        series = FourierSeries(self._without_atoms, time, _STRETCH, damping, _SHARPNESS)
        wanted = self.oscillations.least_frequency(time) if self.oscillations else 0.0
        wanted = max(min(wanted, self.most_points / _STRETCH / time), _FIRST_FREQUENCY / time)
        while series.points < self.most_points:
            self.points -= series.points
            try:
                series.refine(wanted)
            except _Failed:
                return
            finally:
                self.points += series.points
            self._series[series] = 0.0
            if self.oscillations:
                self._series[series] = self.oscillations.unresolved_error(
                    series.frequency, max(damping, 6 / time), relative=True
                )
            _, value, truncation, noise = self._from_series(series, at)[:, 0]
            if truncation <= max(goal * (value + beside), noise):
                return

    def _saddle(self, time: float) -> float | None:
        """Return c t where the bound is within a factor e of its least, or c t within 1."""
        tilts, logs, trials = np.zeros(0), np.zeros(0), _LATE if self.is_late else _EARLY
        for _ in range(8):
            known = len(self._probes)
            self._probe(trials / time)
            tilts = np.append(tilts, trials)
            logs = np.append(logs, self._log_bounds(np.array([time]))[0, known:])
            order = np.argsort(tilts)
            best = int(np.argmin(logs[order]))
            near = order[max(best - 1, 0) : best + 2]
            low, high = tilts[near[0]], tilts[near[-1]]
            if not -700 < logs.min() < math.inf or np.ptp(logs[near]) < 1 or high - low < 2:
                break
            trials = np.linspace(low, high, 10)[1:-1]
            trials[np.abs(trials) < 0.01] = 0.01
        return float(tilts[np.argmin(logs)]) if logs.min() < math.inf else None

    def _probe(self, points: np.ndarray) -> None:
        values, errors = self.sample(points + 0j, NO_POINTS)
        sizes = np.abs(values) + errors + _TINY
        self._probes = np.append(self._probes, points)
        self._logs = np.append(self._logs, np.where(sizes < _HUGE, np.log(sizes), np.inf))
        self.points += len(points)

    def _log_bounds(self, times: np.ndarray, later: float = 0.0) -> np.ndarray:
        """Return log of Chernoff's bound by time t and probe c, at u = t + 2 `_STRETCH` `later`.

        F(u) <= L(c) exp(c u), and P(u < T < infinity) <= (L(0) - L(c)) / (1 - exp(-c u)).
        """
        with np.errstate(all="ignore"):
            tilts = np.outer(times, self._probes) + 2 * _STRETCH * (later * self._probes)
            if self.is_late:
                tilts = np.minimum(tilts, 0) - np.log(-np.expm1(-np.abs(tilts)))
            logs = self._logs + tilts
        return np.where(np.isnan(logs), np.inf, logs)

    def _from_series(self, series: FourierSeries, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = np.array(series.estimate(times))
            # The aliasing is the sum of exp(-c k P) g(t + k P) over k > 0, for the period P.
            fall = 2 * _STRETCH * (series.damping * series.horizon)
            rise = np.minimum(self._probes, 0) if self.is_late else self._probes
            margins = fall - 2 * _STRETCH * (rise * series.horizon)
            logs = np.where(margins > 1, self._log_bounds(times, series.horizon) - fall, np.inf)
            aliasing = 2 * np.exp(logs.min(axis=1))
            if self.is_late and fall > 1:
                aliasing = np.fmin(aliasing, 2 * math.exp(-fall) * np.abs(found[1:]).sum(axis=0))
            found[0] *= -1 if self.is_late else 1
            found[2] += self._series[series] * np.abs(found[0]) if self._series[series] else 0
            found[3] += aliasing
        return found

    def _without_atoms(self, s: np.ndarray, likely: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, errors = self.sample(s, likely)
        if not (np.isfinite(values).all() and np.isfinite(errors).all()):
            raise _Failed
        sizes = np.abs(values)
        for exponents, masses in self.atoms.exponents(s):
            shares = -np.expm1(exponents) if self.is_late else np.exp(exponents)
            values = values - shares @ masses
            sizes += (np.abs(shares) * (2 + np.abs(exponents))) @ masses
        return values, errors + _SUBTRACTION_ROUNDING * sizes


class _Failed(Exception):
    """The transform could not be had on a line."""


def tail_quantile(
    at: Callable[[float], tuple[float, float, float]], share: float, start: float, is_late: bool
) -> float:
    """Return the time at which a tail has this value. `at` gives the density, value and error.

    Newton's steps treat the CDF as a power of the time, and the survival function as exponential.
    They stay within the bracket found so far, and give way to bisection if it shrinks slowly.
    """
    low, high, time, reach, last_miss = 0.0, math.inf, start, 4.0, math.inf
    while True:
        pdf, value, error = at(time)
        if abs(value - share) < error and error > 0.01 * share:
            raise ConvergenceError(
                f"the quantile that leaves {share:.1e} lies beyond the accuracy of the inversion, "
                f"which is {error:.0e} there"
            )
        miss = math.log(share) - math.log(value) if value > 0 else math.inf
        if abs(miss) <= 1e-12 or abs(value - share) <= 0.01 * error:
            return time
        low, high = (time, high) if (value > share) == is_late else (low, time)
        if high - low <= 1e-13 * low:
            return high
        if low >= sys.float_info.max:
            raise beyond_doubles(f"the quantile that leaves {share:.1e}")
        if high <= SHORTEST:
            raise LimitError(
                f"the {share:g} quantile lies before t = {SHORTEST:g}; use a smaller unit of time"
            )
        guess, is_bracketed = math.nan, low > 0 and high < math.inf
        if value > 0 and pdf * time > 0 and not (is_bracketed and abs(miss) > last_miss / 2):
            step = miss * value / (pdf * time)
            guess = time * (1 - step if is_late else math.exp(min(step, 700)))
        if is_bracketed:
            guess = guess if low < guess < high else math.sqrt(low) * math.sqrt(high)
        elif not max(low, time / reach) < guess < min(high, time * reach):
            guess, reach = time * reach if low else time / reach, min(reach * reach, 1e30)
        time, last_miss = min(max(guess, SHORTEST), sys.float_info.max), abs(miss)
