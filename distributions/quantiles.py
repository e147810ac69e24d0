"""What the error of a CDF says about its quantiles.

The quantile at level p is the least t with F(t) >= p. If F is known to within e, it lies after any
time with F + e < p, and no later than any time with F - e >= p. That needs no density, so it holds
at atoms and on flat stretches too.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.roots import bisect, bracket

_LEAST_GAP = 2e-14
"""The least distance from a quantile to an end of its interval, as a share of the quantile."""
_WIDEST_FIRST_GAP = 1 / 16
"""The furthest that the first try for an end lies from a quantile, as a share of it."""
_WIDEST_GAP = 16.0
"""An upper end that lies more than this multiple of a quantile beyond it is taken as infinite."""
_HALVINGS = 3
"""How often the bracket of an end is narrowed, if the first try has failed."""

Interval = tuple[float, float]


class Reading(NamedTuple):
    """A distribution at one time, as seen from a level p."""

    excess: float
    """F(t) - p."""
    error: float
    """Of `excess`, absolute."""
    density: float


def enclosure(read: Callable[[float], Reading], time: float, scale: float, last: float) -> Interval:
    """Return the times around `time` that hold the true quantile, even if `time` is far from it.

    `scale` is a typical time. The upper end is infinite if there is none up to `last`.
    """
    _, error, density = read(time)
    size = time or scale
    guess = 1.25 * error / density if density > 0 else 0.0
    first = min(guess + _LEAST_GAP * size, _WIDEST_FIRST_GAP * size)

    def is_early(gap: float) -> bool:
        excess, error, _ = read(time - gap)
        return excess + error < 0

    def is_late(gap: float) -> bool:
        excess, error, _ = read(time + gap)
        return excess - error >= 0

    low = max(time - _least_gap(is_early, first, time), 0.0)
    if time == 0 and is_late(0.0):
        return low, 0.0
    return low, time + _least_gap(is_late, first, min(_WIDEST_GAP * size, last - time))


def largest_distance(time: float, interval: Interval) -> float:
    """Return the error of a quantile: how far the further end of its interval lies from it."""
    return max(0.0 if end == time else abs(end - time) for end in interval)


def _least_gap(holds: Callable[[float], bool], first: float, most: float) -> float:
    """Return about the least gap from `first` to `most` at which a condition holds, or infinity."""
    if min(first, most) > 0:
        with suppress(ConvergenceError, LimitError):  # the curve is not to be had out there
            fails, gap = bracket(holds, first, most)
            return bisect(holds, fails, gap, _HALVINGS)[1] if 0 < fails < gap < math.inf else gap
    return math.inf
