"""A quantile as the curve sees it: the search for it, the check of it, and its interval.

The quantile at level p is the least t with F(t) >= p. If F is known to within e, it lies after any
time with F + e < p, and no later than any time with F - e >= p. That needs no density, so it holds
at atoms and on flat stretches too.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.budget import ErrorBudget
from sojourn.distributions.roots import bisect, bracket, first_crossing

_TIME_SLACK = 1e-11
"""How far on each side of a quantile the curve is checked, as a share of the quantile."""
_LEVEL_SLACK = 1e-9
"""The share of a level by which the curve may miss it there, beside twice its error."""
_LEAST_GAP = 2e-14
"""The least distance from a quantile to an end of its interval, as a share of the quantile."""
_WIDEST_FIRST_GAP = 1 / 16
"""The furthest that the first try for an end lies from a quantile, as a share of it."""
_WIDEST_GAP = 16.0
"""An upper end that lies more than this multiple of a quantile beyond it is taken as infinite."""
_HALVINGS = 3
"""How often the bracket of an end is narrowed, if the first try has failed."""

Interval = tuple[float, float]


@dataclass(frozen=True)
class Crossing:
    """Where a share `below` has arrived, and a share `above` has not.

    The smaller share has the digits, so a far tail is judged by the survival function.
    """

    below: float
    above: float
    curves: Callable[[np.ndarray], tuple[np.ndarray, ...]]
    """Maps times to the density, the CDF and the survival function."""
    budgets: Callable[[np.ndarray, np.ndarray], tuple[ErrorBudget, ErrorBudget]]
    """Maps times and their curves to the errors of the CDF and of the survival function."""
    last: float
    """The last time that `curves` can give."""

    def search(self, start: float) -> float:
        """Return when the curve reaches the level, looking first at `start`; or else infinity."""

        def excess(times: np.ndarray) -> np.ndarray:
            return self._excess(np.array(self.curves(times)))

        low, high = bracket(lambda time: not excess(np.array([time]))[0] < 0, start, self.last)
        if low == 0 and high < math.inf and excess(np.zeros(1))[0] >= 0:
            return 0.0
        return first_crossing(excess, 0.0, low, high) if high < math.inf else math.inf

    def is_at(self, time: float) -> bool:
        """Whether the curve is not past the level just before `time`, and reaches it just after."""
        if not time >= 0:
            return False
        before, after = self._contradictions(time * (1 - _TIME_SLACK), time * (1 + _TIME_SLACK))
        return bool((time == 0 or before <= 0) and after >= 0)

    def is_passed_before(self, time: float) -> bool:
        """Whether the curve is surely past the level by a time above 0."""
        return time > 0 and bool(self._contradictions(time)[0] > 0)

    def earliest(self, time: float) -> float:
        """Return a time up to `time` before which the true quantile cannot lie."""

        def is_early(gap: float) -> bool:
            (excess,), (error,), _ = self._read(time - gap)
            return bool(excess + error < 0)

        return max(time - self._least_gap(is_early, time, time, time), 0.0)

    def latest(self, time: float, scale: float) -> float:
        """Return a time from `time` on by which the true quantile has come; or else infinity.

        `scale` is a typical time.
        """

        def is_late(gap: float) -> bool:
            (excess,), (error,), _ = self._read(time + gap)
            return bool(excess - error >= 0)

        if time == 0 and is_late(0.0):
            return 0.0
        size = time or scale
        most = min(_WIDEST_GAP * size, self.last - time)
        return time + self._least_gap(is_late, time, size, most)

    def _least_gap(
        self, holds: Callable[[float], bool], time: float, size: float, most: float
    ) -> float:
        """Return about the least distance from `time` at which a condition holds, up to `most`.

        The first try is a little more than the error over the density, within shares of `size`.
        """
        if not min(_LEAST_GAP * size, most) > 0:
            return math.inf
        with suppress(ConvergenceError, LimitError):  # the curve is not to be had out there
            _, (error,), (density,) = self._read(time).tolist()
            guess = 1.25 * error / density if density > 0 else 0.0
            first = min(_WIDEST_FIRST_GAP * size, guess + _LEAST_GAP * size)
            fails, gap = bracket(holds, first, most)
            return bisect(holds, fails, gap, _HALVINGS)[1] if 0 < fails < gap < math.inf else gap
        return math.inf

    def _contradictions(self, *times: float) -> np.ndarray:
        """Return F - p where that is beyond doubt, 0 where it is not, and NaN if F is unknown."""
        excess, errors, _ = self._read(*times)
        doubt = 2 * errors + _LEVEL_SLACK * min(self.below, self.above)
        return np.where(np.isfinite(doubt), excess * (np.abs(excess) > doubt), np.nan)

    def _read(self, *given: float) -> np.ndarray:
        """Return the rows F - p, its error, and the density."""
        times = np.minimum(given, self.last)
        curves = np.array(self.curves(times))
        errors = self.budgets(times, curves)[int(self.below > 0.5)].total
        return np.array([self._excess(curves), errors, curves[0]])

    def _excess(self, curves: np.ndarray) -> np.ndarray:
        _, cdf, survival = curves
        return cdf - self.below if self.below <= 0.5 else self.above - survival


def largest_distance(time: float, interval: Interval) -> float:
    """Return the error of a quantile: how far the further end of its interval lies from it."""
    return max(0.0 if end == time else abs(end - time) for end in interval)
