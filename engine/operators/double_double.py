"""Sums in twice the precision of doubles, each held as a pair: high + low.

Every product is split into its double and its rounding error, and every sum keeps what it has lost
(Ogita, Rump and Oishi, "Accurate sum and dot product").
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sojourn.core.jit import inline, kernel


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


@kernel
def add_at(indices: np.ndarray, terms: np.ndarray, high: np.ndarray, low: np.ndarray) -> None:
    """Add each term to high + low at its index."""
    for place, at in enumerate(indices):
        high[at], low[at] = add_exactly(high[at], low[at], terms[place])
