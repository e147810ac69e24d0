"""Exit rates and residuals of stored arcs, summed in pairs of doubles. All are collective."""

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.double_double import (
    add_at,
    add_exactly,
    add_product,
    begin_row,
    row_error,
)
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.chain import Weights

_NONE = np.zeros(0)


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
    found = np.empty(len(x))
    x = arcs.halo.extended(x) if arcs.comm.size > 1 else x
    vectors = x, _NONE if inflow is None else inflow, _NONE if scale is None else scale
    uncertainty = _residual(arcs.arrays, exits[:2], vectors, arcs.rate_error, found)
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
    """Set residual = inflow + x R - x D. Return the largest of its errors over `scale`."""
    exits, remainders = diagonal
    x, inflow, scale = vectors
    starts, sources, codes, rates = arcs
    worst = 0.0
    for row in range(len(residual)):
        given = inflow[row] if len(inflow) else 0.0
        rest = remainders[row] if len(remainders) else 0.0
        high, low, size = begin_row(given, x[row], exits[row], rest)
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if sources[arc] != row:
                rate, value = rates[codes[arc]], x[np.uint32(sources[arc])]
                high, low = add_product(high, low, rate, value)
                size += rate * abs(value)
        residual[row] = high + low
        if len(scale):
            error = row_error(high + low, size, starts[row + 1] - starts[row], rate_error)
            worst = max(worst, error / scale[row])
    return worst
