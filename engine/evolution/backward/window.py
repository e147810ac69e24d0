"""One Faber series for x' = Q x + r, with its errors in the maximum norm and state by state.

`polynomial/series.py` derives the residual that a fault in a step leaves. Here it is exp(Q t) from
the left that carries a residual on, and no maximum norm grows under that. The rates r are the
values of twins, which never change, so the stepper needs to know nothing of them.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.linear.solution import largest
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.arcs.stepping.stepper import Recurrence, StepMatrix, Stepper
from sojourn.engine.operators.arcs.transposition import transposed
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

_MOMENTUM_ROUNDINGS = 9
"""Of a step beside those of its flows, relative to the terms."""
_FLUSHED = 1e-249
"""Bounds what the stepper rounds to 0."""
_WITHOUT_SIGN = 2**63 - 1


@dataclass(frozen=True, eq=False)
class _Reversed(ArcOperator):
    """The transposed arcs, with the exit rates of the chain itself."""

    own_exits: np.ndarray = field(kw_only=True)

    def exit_rates(self) -> np.ndarray:
        return np.append(self.own_exits, np.zeros(self.rows - len(self.own_exits)))


class Terms:
    """The stepper on the transposed arcs of a chain without self-loops. Methods are collective."""

    def __init__(self, arcs: Arcs, has_rates: bool) -> None:
        self.arcs, self.comm = arcs, arcs.comm
        high, low = ArcOperator(arcs).diagonal()
        self.exits = high + low if len(low) else high
        self._twin_rate = 2.0 ** math.frexp(largest(self.comm, self.exits))[1] * has_rates
        self.matrix = StepMatrix(
            _Reversed(transposed(arcs, self._twin_rate), own_exits=self.exits), []
        )
        self.rate, self._stepper = self.matrix.rate, Stepper(self.matrix, has_total=True)
        self.roundings = self.matrix.row_roundings + 7 + 2 * arcs.rate_error / ROUNDING
        """Of a step, relative to its flows."""

    @property
    def last(self) -> tuple[np.ndarray, np.ndarray]:
        """The last term but one, and the last."""
        return self._stepper.previous[: self.arcs.rows], self._stepper.vector[: self.arcs.rows]

    def start(self, before: np.ndarray, vector: np.ndarray, rates: np.ndarray) -> None:
        twins = rates / self._twin_rate if self._twin_rate else np.zeros(0)
        previous, current = (Weights.of(np.append(part, twins)) for part in (before, vector))
        self._stepper.start(current, before=previous)

    def advance(self, steps: int, momenta: np.ndarray | None = None) -> None:
        """Without `momenta` the steps are those of uniformization, and subtract nothing."""
        recurrence = None
        if momenta is not None:
            recurrence = Recurrence(momenta, 1 + momenta, np.zeros((steps, 2)), 0.0)
        self._stepper.advance(steps, 0.0, recurrence)


class BackwardWindow:
    """The sum of a series. All methods are collective."""

    def __init__(
        self, terms: Terms, series: FaberSeries, floor: float, rates: np.ndarray, sums: np.ndarray
    ) -> None:
        """It ends when the other terms add `floor` of the largest value. It works in two `sums`."""
        self.terms, self.series, self.rates = terms, series, rates
        self.total, self.peaks = sums
        self.sizes = np.zeros(0)
        """By term so far, its maximum norm."""
        self._momenta = series.momenta()
        self._chances, self._occupancies = series.weights(self._momenta)
        self._tails = np.cumsum(self._chances[::-1])[::-1]
        # A peak discounts late terms, which are large and rarely count. The mean of 1 / this is 2.
        self._emphases = np.sqrt(np.append(1.0, self._tails))
        self._floor = floor * min(series.length, 1.0)
        self._step_gain = largest(terms.comm, rates) / terms.rate
        self._gain = self._step_gain * series.length
        self.is_plain = series.beta == 1
        self._skipped = 0
        if self.is_plain:
            self._skipped = int(np.searchsorted(np.cumsum(self._chances), self._floor / 4)) & ~1
            self._skipped = max(self._skipped - 2, 0)

    def begin(self, origin: np.ndarray) -> None:
        self.terms.start(origin, origin, self.rates)
        self.total[:], self.peaks[:] = self._chances[0] * origin, origin
        self.sizes = np.array([largest(self.terms.comm, origin)])

    def advance(self, most: int) -> int:
        """Take a batch of at most so many steps, and return their number."""
        done, terms = len(self.sizes) - 1, self.terms
        if done < self._skipped:
            count = min(64 * most, self._skipped - done)
            terms.advance(count)
            grown = self.sizes[-1] + self._step_gain * np.arange(1, count + 1)
            self.sizes = np.append(self.sizes, grown)
            return count
        count = min(most, 8 + (done - self._skipped) // 12, len(self._chances) - done - 1) & ~1
        sizes = np.empty((count // 2, 2))
        for pair, at in enumerate(range(done, done + count, 2)):
            terms.advance(2, None if self.is_plain else self._momenta[at : at + 2])
            weights = self._chances[at + 1 : at + 3], self._emphases[at + 1 : at + 3]
            sizes[pair] = _add_terms(*terms.last, *weights, self.total, self.peaks)
        self.sizes = np.append(self.sizes, terms.comm.max(sizes))
        return count

    @property
    def is_complete(self) -> bool:
        if len(self.sizes) + 2 > len(self._chances):
            return True
        return bool(self._beyond() <= self._floor * (self.sizes[0] + self._gain))

    def has_grown(self, allowed: float) -> bool:
        """Whether the terms are on average so many times larger than x is."""
        if self.is_plain:
            return False
        size = self.sizes[0] + self._gain
        if self.is_complete:
            if not self._beyond() <= ROUNDING * size:
                return True
            size = max(self.sizes[0], largest(self.terms.comm, self.total))
        spent = self.sizes @ self._occupancies[: len(self.sizes)]
        return not spent <= allowed * size * self.series.length

    def _beyond(self) -> float:
        """Bound what the terms not found add, by the residual if the last stood for them all."""
        size = self.sizes[-2:].max() * (4 * self.series.length + 1) + self._gain
        return float(1.01 * self._tails[len(self.sizes) - 1] * size)

    def neglected(self) -> float:
        """Bound the terms that were left out, and what was rounded to 0."""
        early = self._chances[: self._skipped + 1].sum() if self._skipped else 0.0
        flushed = _FLUSHED * (self.series.length + len(self.sizes))
        return float(self._beyond() + 1.01 * early * self.sizes.max() + flushed)

    def _of_weights(self) -> float:
        """Bound the relative error of a weight, and of adding a term."""
        summed = len(self.sizes) - self._skipped
        return ROUNDING * (40 * math.sqrt(self.series.length) + 100 + 4 * summed)

    def relative_rounding(self) -> float:
        """Of every state, if the window `is_plain`."""
        return ROUNDING * self.terms.roundings * len(self.sizes) + self._of_weights()

    def absolute_rounding(self) -> float:
        sizes, roundings = np.pad(self.sizes, 1), self.terms.roundings
        near = np.maximum(sizes[1:-1], np.maximum(sizes[:-2], sizes[2:]))
        faults = _MOMENTUM_ROUNDINGS * near + 2 * roundings * self.sizes
        stepped = faults @ self._occupancies[: len(near)] + roundings * self._gain
        summed = self.sizes @ self._chances[: len(near)]
        return float(1.01 * (ROUNDING * stepped + self._of_weights() * summed))

    def rounding_by_state(self) -> tuple[np.ndarray, np.ndarray]:
        """Bound the residual of the sum at all times in the window, and the error of adding it."""
        terms, peaks = self.terms, 2.02 * self.peaks
        flows = terms.exits * peaks + terms.arcs.outflow(peaks) + self.rates
        residual = ROUNDING * (_MOMENTUM_ROUNDINGS * terms.rate * peaks + terms.roundings * flows)
        return residual, self._of_weights() * peaks


@kernel
def _add_terms(
    first: np.ndarray,
    second: np.ndarray,
    chances: np.ndarray,
    emphases: np.ndarray,
    total: np.ndarray,
    peaks: np.ndarray,
) -> tuple[float, float]:
    """Add two terms to `total`, raise `peaks` to their weighted sizes, and return their norms."""
    of_first, of_second, on_first, on_second = chances[0], chances[1], emphases[0], emphases[1]
    for at in range(len(total)):
        total[at] += of_first * first[at] + of_second * second[at]
        peaks[at] = max(peaks[at], on_first * abs(first[at]), on_second * abs(second[at]))
    return _norm(first), _norm(second)


@inline
def _norm(vector: np.ndarray) -> float:
    """Return the largest size. Sizes sort as their bits do, and a loop over those is vectorised."""
    bits, top = vector.view(np.int64), np.int64(0)
    for at in range(len(bits)):
        top = max(top, bits[at] & _WITHOUT_SIGN)
    return np.int64(top).view(np.float64)
