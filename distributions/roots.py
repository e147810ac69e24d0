"""Where a monotone function or condition first reaches a level.

`scipy.optimize` is slow to import, calls a function on one point at a time, and may return any
point of a plateau. A quantile is the first one.
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

_RELATIVE_WIDTH = 1e-14
"""The width of a bracket, as a share of its end, at which a search stops."""
_SMALLEST = 1e-300
"""The end below which it stops too."""
_SECANT_OFFSETS = np.outer([1, -1], 0.1 ** np.arange(1, 13)).ravel()
"""Trial points on both sides of the secant's root, in widths of the bracket."""


def bracket(
    holds: Callable[[float], bool],
    start: float,
    limit: float,
    grow: Callable[[float], float] = lambda x: 2 * x,
) -> tuple[float, float]:
    """Try start, grow(start), .., limit. Return the last that fails and the first that holds.

    The former is 0 if `start` holds, and the latter is infinite if not even `limit` does.
    """
    low, high = 0.0, min(start, limit)
    while not holds(high):
        if high >= limit:
            return high, math.inf
        low, high = high, min(grow(high), limit)
    return low, high


def bisect(
    holds: Callable[[float], bool], low: float, high: float, halvings: int
) -> tuple[float, float]:
    """Narrow a bracket of a condition that fails at `low` and holds at `high`."""
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high


def first_integer(holds: Callable[[int], bool], low: int, high: int) -> int:
    """Return the least integer above `low` for which a condition holds, or else `high`."""
    return low + 1 + bisect_left(range(low + 1, high), True, key=holds)


def first_crossing(
    rising: Callable[[np.ndarray], np.ndarray],
    level: float,
    low: float,
    high: float,
    *,
    secant: bool = False,
) -> float:
    """Return the least x in (low, high] with rising(x) >= level, to 14 digits.

    Each call of `rising` gets a grid that cuts the bracket in 8. With `secant` it gets 41 points,
    most of them near the secant's root, which needs far fewer calls on a smooth function.
    """
    guess = low / 2 + high / 2
    while high - low > _RELATIVE_WIDTH * high and high > _SMALLEST:
        if secant:
            near = (guess + (high - low) * _SECANT_OFFSETS).clip(low, high)
            grid = np.unique(np.append(np.linspace(low, high, 17), near))
            values = rising(grid)
            inner = values[1:-1]
        else:
            grid = np.linspace(low, high, 9)
            inner = rising(grid[1:-1])
        at = int(np.argmax(np.append(inner >= level, True)))
        low, high = grid[at], grid[at + 1]
        if secant:
            guess = np.interp(level, values[at : at + 2], [low, high])
    return float(high)
