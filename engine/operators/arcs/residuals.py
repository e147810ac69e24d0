"""Exit rates and residuals of stored arcs, summed in pairs of doubles. All are collective."""

import numpy as np

from sojourn.core.jit import kernel
from sojourn.core.precision import ROUNDING
from sojourn.engine.operators.double_double import add_at, add_exactly, add_product
from sojourn.engine.operators.operator import Diagonal
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.chain import Weights

_NONE = np.zeros(0)
_DIAGONAL_ERROR = 2.0**-80
"""The relative error of an exit rate in two doubles, for 4,000 arcs out of a state or far more."""


def diagonal(arcs: Arcs, leak: Weights) -> Diagonal:
    """Sum each state's leak and its rates to other states."""
    halo = arcs.halo
    high, low = np.zeros(halo.extent), np.zeros(halo.extent)
    _add_exits(arcs.arrays, high, low)
    add_at(leak.indices.astype(np.int64), leak.values, high, low)
    for part in (high, low):
        add_at(halo.shared, halo.collect(part[halo.owned :]), high, low)
    high, low = high[: halo.owned], low[: halo.owned]
    return Diagonal(high, low if low.any() else _NONE)


def residual(
    arcs: Arcs, exits: Diagonal, x: np.ndarray, inflow: np.ndarray | None, scale: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Return inflow - x (D - R), and this rank's largest bound on its error over `scale`."""
    found, rate_error = np.empty(len(x)), _DIAGONAL_ERROR + arcs.rate_error
    x = arcs.halo.extended(x) if arcs.comm.size > 1 else x
    vectors = x, _NONE if inflow is None else inflow, _NONE if scale is None else scale
    uncertainty = _residual(arcs.arrays, tuple(exits), vectors, rate_error, found)
    return found, uncertainty


@kernel
def _add_exits(arcs: Arrays, high: np.ndarray, low: np.ndarray) -> None:
    """Add each arc's rate to high + low at its source, self-loops aside."""
    starts, sources, codes, rates = arcs
    for row in range(len(starts) - 1):
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if sources[arc] != row:
                at = np.uint32(sources[arc])
                high[at], low[at] = add_exactly(high[at], low[at], rates[codes[arc]])


@kernel
def _residual(
    arcs: Arrays, diagonal: Arrays, vectors: Arrays, rate_error: float, residual: np.ndarray
) -> float:
    """Set residual = inflow + x R - x D. Return the largest of its errors over `scale`.

    With k terms, a row is off by at most u |residual| + (2 k u)^2 * the sum of their sizes.
    """
    exits, remainders = diagonal
    x, inflow, scale = vectors
    starts, sources, codes, rates = arcs
    worst = 0.0
    for row in range(len(residual)):
        given = inflow[row] if len(inflow) else 0.0
        high, low = add_product(given, 0.0, -x[row], exits[row])
        if len(remainders):
            low -= x[row] * remainders[row]
        size = abs(given) + abs(x[row]) * exits[row]
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if sources[arc] != row:
                rate, value = rates[codes[arc]], x[np.uint32(sources[arc])]
                high, low = add_product(high, low, rate, value)
                size += rate * abs(value)
        residual[row] = high + low
        if len(scale):
            terms = starts[row + 1] - starts[row] + 3.0
            error = (4 * terms * terms * ROUNDING * ROUNDING + rate_error) * size
            error += 2 * ROUNDING * abs(high + low)
            worst = max(worst, (error + terms * 1e-305) / scale[row])
    return worst
