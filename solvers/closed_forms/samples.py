"""The Laplace transform of a time with thousands of values, at any complex s.

Values that are close on the scale 1 / |s| share one exponential and a Taylor series.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

_CELL, _TERMS = 4.0, 25
"""|s| times the width of a cell is at most this, and 2^25 / 25! is below rounding."""
_POINTS, _MOST_ENTRIES = 128, 1 << 20


def discrete_transforms(
    values: np.ndarray, masses: np.ndarray
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Return the transforms of the law and of its survival function. The `values` must rise."""
    mean = float(values @ masses)

    @functools.lru_cache(maxsize=32)
    def cells(width: float) -> tuple[np.ndarray, np.ndarray]:
        """Return their centres, and by order the moments about them, in widths, over order!."""
        places = np.round(values / width)
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        if 2 * len(firsts) > len(values):
            return values, masses[:, None]
        offsets, terms, moments = values / width - places, masses, []
        for order in range(1, _TERMS + 1):
            moments.append(np.add.reduceat(terms, firsts))
            terms = terms * offsets / order
        return places[firsts] * width, np.column_stack(moments)

    def of_neighbours(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = 2.0 ** math.floor(math.log2(_CELL / np.abs(s).max()))
        centres, moments = cells(width)
        sums, lost = np.zeros((len(s), moments.shape[1]), complex), np.zeros(len(s), complex)
        is_small = np.abs(s) * mean < 0.25
        alive = np.flatnonzero(centres * s.real.min() < 750)
        for at in np.array_split(alive, len(alive) * len(s) // _MOST_ENTRIES + 1):
            sums += np.exp(-np.outer(s, centres[at])) @ moments[at]
        lost[is_small] = [-np.expm1(-point * centres) @ moments[:, 0] for point in s[is_small]]
        whole, sums[:, 0] = sums[:, 0].copy(), 0
        spread = polynomial.polyval(-s * width, sums.T, tensor=False)
        return whole + spread, (np.where(is_small, lost, 1 - whole) - spread) / s

    def transforms(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.full((2, len(s)), complex(np.nan))
        order = np.argsort(np.abs(s))[: np.count_nonzero(~np.isnan(s))]
        for first in range(0, len(order), _POINTS):
            at = order[first : first + _POINTS]
            found[:, at] = of_neighbours(s[at])
        return found[0], found[1]

    return transforms
