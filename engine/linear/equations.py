"""The balance equations x (D - R) = b, with residuals in twice the precision of doubles.

A plain residual is uncertain by 1e-16 of all flow, which can be far more than the flow that leaves.
Here every product is split into its double and its rounding error, and every sum keeps what it has
lost (Ogita, Rump and Oishi, "Accurate sum and dot product"). D is held in two doubles as well: its
rounding would act as a leak.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sojourn.cluster.comm import Comm
from sojourn.core.jit import inline, kernel
from sojourn.core.precision import ROUNDING
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import Arcs

_NONE = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Equations:
    """Arrays have an entry for each owned state. All methods are collective."""

    arcs: Arcs
    exit_rates: np.ndarray
    exit_remainders: np.ndarray
    """D less `exit_rates`. Empty if that is 0 throughout."""
    is_singular: bool
    """Whether nothing leaks."""

    @classmethod
    def of(cls, operator: Operator) -> Equations:
        arcs, halo, leak = operator.arcs, operator.halo, operator.leak
        high, low = np.zeros(halo.extent), np.zeros(halo.extent)
        _add_exits(arcs.starts, arcs.sources, arcs.codes, arcs.rates, high, low)
        add_at(leak.indices.astype(np.int64), leak.values, high, low)
        for part in (high, low):
            add_at(halo.shared, halo.collect(part[halo.owned :]), high, low)
        high, low = high[: halo.owned], low[: halo.owned]
        return cls(arcs, high, low if low.any() else _NONE, not arcs.comm.any(leak.values.any()))

    @property
    def comm(self) -> Comm:
        return self.arcs.comm

    def without_inflow(self, states: np.ndarray) -> Equations:
        """Return the equations in which what enters the masked states is lost."""
        arcs = self.arcs.copy()
        arcs.restrict(np.ones(arcs.rows, np.bool_), states)
        return replace(self, arcs=arcs, is_singular=False)

    def flows(self, x: np.ndarray) -> np.ndarray:
        """Return |x| D. Not collective."""
        flows = np.abs(x)
        return np.multiply(flows, self.exit_rates, out=flows)

    def residual(
        self, x: np.ndarray, inflow: np.ndarray | None, scale: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """Return b - x (D - R), and this rank's largest bound on its error, relative to `scale`."""
        arcs, residual = self.arcs, np.empty(len(x))
        uncertainty = _residual(
            (arcs.starts, arcs.sources, arcs.codes, arcs.rates),
            self.exit_rates,
            self.exit_remainders,
            arcs.halo.extended(x) if self.comm.size > 1 else x,
            _NONE if inflow is None else inflow,
            _NONE if scale is None else scale,
            2.0**-80 + arcs.rate_error,
            residual,
        )
        return residual, uncertainty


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
    """Add a * b to high + low. A plain product might be fused into the sum, and spoil its error."""
    product = _fused(a, b, 0.0)
    return add_exactly(high, low + _fused(a, b, -product), product)


@kernel
def _add_exits(
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    rates: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """Add each arc's rate to high + low at its source, self-loops aside."""
    for row in range(len(starts) - 1):
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if sources[arc] != row:
                at = np.uint32(sources[arc])
                high[at], low[at] = add_exactly(high[at], low[at], rates[codes[arc]])


@kernel
def add_at(indices: np.ndarray, terms: np.ndarray, high: np.ndarray, low: np.ndarray) -> None:
    """Add each term to high + low at its index."""
    for place, at in enumerate(indices):
        high[at], low[at] = add_exactly(high[at], low[at], terms[place])


@kernel
def _residual(
    arcs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    exits: np.ndarray,
    remainders: np.ndarray,
    x: np.ndarray,
    inflow: np.ndarray,
    scale: np.ndarray,
    rate_error: float,
    residual: np.ndarray,
) -> float:
    """Set residual = inflow + x R - x D. Return the largest of its errors over `scale`.

    With k terms, a row is off by at most u |residual| + (2 k u)^2 * the sum of their sizes. A
    `rate_error` of 2^-80 covers the like error of D, for 4,000 arcs out of a state or far more.
    """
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
