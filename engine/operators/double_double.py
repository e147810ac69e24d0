"""Sums in twice the precision of doubles, each held as a pair: high + low.

Every product is split into its double and its rounding error, and every sum keeps what it has lost
(Ogita, Rump and Oishi, "Accurate sum and dot product").
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sojourn.core.jit import inline, kernel
from sojourn.core.precision import ROUNDING

_DIAGONAL_ERROR = 2.0**-80
"""The relative error of an exit rate in two doubles, for 4,000 arcs out of a state or far more."""


@intrinsic
def _fused(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, rounded once."""
    double = types.float64
    return double(double, double, double), lambda _c, builder, _s, args: builder.fma(*args)


@inline
def add_exactly(high: float, low: float, term: float) -> tuple[float, float]:
    """Add a term to high + low, by Knuth's sum with its exact error."""
    total = high + term
    taken = total - high
    return total, low + ((high - (total - taken)) + (term - taken))


@inline
def add_product(high: float, low: float, a: float, b: float) -> tuple[float, float]:
    """Add a * b to high + low. Written as `a * b`, it might be fused into the sum."""
    product = _fused(a, b, 0.0)
    return add_exactly(high, low + _fused(a, b, -product), product)


@inline
def begin_row(inflow: float, x: float, rate: float, rest: float) -> tuple[float, float, float]:
    """Begin a residual: return inflow - x (rate + rest) as high and low, and its terms' sizes."""
    high, low = add_product(inflow, 0.0, -x, rate)
    return high, low - x * rest, abs(inflow) + abs(x) * rate


@inline
def row_error(residual: float, sizes: float, arcs: int, rate_error: float) -> float:
    """Bound the error of a residual that has the flows of so many arcs, rounded to a double.

    With k terms, that is u |residual| + (2 k u)^2 * the sum of their `sizes`, if rates are exact.
    """
    terms = arcs + 3.0
    share = 4 * terms * terms * ROUNDING * ROUNDING + _DIAGONAL_ERROR + rate_error
    return share * sizes + 2 * ROUNDING * abs(residual) + terms * 1e-305


@kernel
def add_at(indices: np.ndarray, terms: np.ndarray, high: np.ndarray, low: np.ndarray) -> None:
    """Add each term to high + low at its index."""
    for place, at in enumerate(indices):
        high[at], low[at] = add_exactly(high[at], low[at], terms[place])
