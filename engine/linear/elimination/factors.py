"""Solve x (D - R) = b without subtraction, by Grassmann, Taksar and Heyman's elimination.

R holds the rates between states, and D their row sums plus a leak. A pivot is the sum of what still
leaves its state. All numbers are wide, so none overflows, underflows or is clamped, and each
component of x has a small relative error however stiff the chain is.

The bound. By the matrix-tree theorem a component is a ratio of two sums of products, each with at
most one rate from a row (O'Cinneide, 1993). So if the rates of one row change by factors within
[1 - a, 1 + b], it changes by at most a + b, to first order. With u = 2^-53, a step k costs:

- 6 u for each later row with a nonzero rate into k. The chances of k add up to some 1 + h, with
  |h| <= 2 u (a compensated sum, a division). That errs to one side only, and costs |h|. A product
  and a sum err to either side, and cost 4 u.
- 11 u once: 2 u for rounding its own chances; h, a product and a sum on the way forwards; h, a
  product, a compensated sum and a division on the way back.

A row that gets two or more steps of a supernode as one sum rounds once more, and so does one that
adds a parallel arc: 2 u each. The bound is exp(1.001 * all that) - 1, where the 1.001 covers higher
orders, and terms that are dropped or raised because they are under 2^-70 of their sum.
"""

import itertools
from functools import cached_property

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.core.simd import LANES
from sojourn.engine.linear.elimination.pattern import WIDEST, Pattern
from sojourn.engine.linear.elimination.substitution import (
    narrow,
    substitute_doubles,
    substitute_wide,
)
from sojourn.engine.linear.elimination.supernodal import assemble, eliminate, scratch_for
from sojourn.engine.linear.elimination.wide import Wide
from sojourn.engine.operators.operator import SparseRows

CHUNK_WORK = 5e8
"""The multiplications between two reports of progress."""
_TRANSPOSED_ROUNDINGS = 10
"""A step's roundings: a pivot, a division, a product and a sum, then a chance and a sum back."""
_DOUBLES_SPAN = 500
"""An underflow costs 2^-1022 times the fastest rate over the least leak, relative to the largest
component. `solve_signed` uses doubles while that ratio is under 2 to this power."""


class Factors:
    """The factors of the matrix that `pattern` was made for, with a leak from each state."""

    def __init__(
        self,
        pattern: Pattern,
        matrix: SparseRows,
        leak: np.ndarray,
        progress: Progress | None = None,
    ) -> None:
        self._order, self._position = pattern.tree.order, pattern.position
        self._nodes = nodes = pattern.supernodes
        self._tallest = int(np.diff(nodes.offsets).max(initial=0))
        rates, leaks = _checked(matrix.rates, "rate"), _checked(leak, "leak")[self._order]
        fastest = max(rates.top(), leaks.top())
        self._fits_doubles = fastest - leaks.powers.min(initial=np.inf) < _DOUBLES_SPAN
        self._unit, self._leaks = leaks.top(), bool(leaks.fractions.any())

        length = 2 * nodes.starts[-1] + LANES  # vector loads run past the end
        self._entries = fractions, powers = np.zeros(length), np.full(length, -np.inf)
        into_sink = nodes.starts[1:] - 1
        fractions[into_sink], powers[into_sink] = leaks.fractions, leaks.powers
        arcs = matrix.starts, matrix.sources, matrix.codes.astype(np.uint32)
        assemble(nodes, self._position, arcs, (rates.fractions, rates.powers), self._entries)
        self._pivots = np.empty((2, matrix.rows))
        self.relative_error = pattern.error_with(self._eliminate(progress or Progress()))
        """The bound on each component of `solve` and `stationary`."""
        self.transposed_error = self.relative_error + (1 + self.relative_error) * (
            _TRANSPOSED_ROUNDINGS * ROUNDING * matrix.rows
        )
        """The relative error of each component of `solve_transposed`."""

    def _eliminate(self, progress: Progress) -> int:
        """Return the number of nonzero rates into earlier steps."""
        nodes, scratch, nonzeros = self._nodes, scratch_for(WIDEST, self._tallest), 0
        done = np.cumsum(np.diff(nodes.firsts) * np.diff(nodes.offsets).astype(np.float64) ** 2)
        cuts = np.flatnonzero(np.diff(done // CHUNK_WORK, prepend=-1))
        for first, last in itertools.pairwise([*cuts.tolist(), len(done)]):
            nonzeros += eliminate(nodes, self._entries, self._pivots, scratch, first, last)
            progress.advance(done[last - 1], done[-1])
        return nonzeros

    def solve(self, inflow: Wide | np.ndarray) -> Wide:
        """Return the time spent in each state, for an inflow >= 0. All must lead to a leak."""
        self._require_leaks()
        return self._substitute(inflow if isinstance(inflow, Wide) else _checked(inflow, "inflow"))

    def solve_transposed(self, gains: np.ndarray) -> Wide:
        """Return v with (D - R) v = gains >= 0: what each state gains until it leaks."""
        self._require_leaks()
        return self._substitute(_checked(gains, "gain"), transposed=True)

    def stationary(self) -> Wide:
        """Return a stationary vector, on its own scale in each closed class; 0 outside them."""
        if self._leaks:
            raise ValueError("a chain with a leak has no stationary vector")
        return self._substitute(Wide.of(np.zeros(len(self._order))))

    def solve_signed(self, b: np.ndarray) -> np.ndarray:
        """Return x for a b of any sign. Its error is small beside the solution for |b|."""
        self._require_leaks()
        if not self._fits_doubles:
            return self._substitute(Wide.of(b)).scaled(0)
        power = int(np.frexp(np.abs(b).max(initial=0))[1])
        x = np.ldexp(b[self._order], -power, dtype=np.float64)
        substitute_doubles(self._nodes, *self._doubles, x, np.empty(self._tallest))
        return np.ldexp(x, power - self._unit, out=x)[self._position]

    @cached_property
    def _doubles(self) -> tuple[np.ndarray, np.ndarray]:
        doubles = np.empty(2 * self._nodes.starts[-1])
        narrow(self._nodes.starts, self._entries, self._pivots, doubles)
        return doubles, 1 / Wide(*self._pivots).scaled(self._unit)

    def _require_leaks(self) -> None:
        if not self._pivots[0].all():
            raise ValueError("some states do not lead to a leak")

    def _substitute(self, inflow: Wide, transposed: bool = False) -> Wide:
        inflow = inflow[self._order]
        x = np.append(inflow.fractions, 0.0), np.append(inflow.powers, -np.inf)
        terms = np.empty(self._tallest), np.empty(self._tallest)
        substitute_wide(self._nodes, self._entries, self._pivots, x, terms, transposed)
        return Wide(*x)[self._position]


def _checked(values: np.ndarray, name: str) -> Wide:
    if not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"each {name} must be finite and at least 0")
    return Wide.of(values)
