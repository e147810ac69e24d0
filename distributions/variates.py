"""Random times from a distribution, by interpolating the inverse of its CDF.

The interpolation is that of Hörmann and Leydold, "Continuous random variate generation by fast
numerical inversion". SciPy's version asks for one value at a time, and allows no atoms.
"""

import math
import numbers
from bisect import bisect_left
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from sojourn.core.errors import ConvergenceError, InputError, LimitError

_RESOLUTION = 1e-9
"""The error in probability that the interpolation may add, unless the CDF's own is far larger."""
_FIRST_CELLS = 32
_MOST_KNOTS = 20_000
_NARROWEST = 1e-13
"""The width, as a share of its time, at which a cell is taken to hold a jump."""
_PROBE = math.sqrt(2) - 1
"""Where a cell is tested. Irrational, so that no sum of round atoms passes by chance."""
_EDGES = 1 - 0.01 ** np.arange(1, 9)
"""Shares of the arrivals after time 0. Each ends a table, which is made when a draw needs it."""


class Invertible(Protocol):
    """What is needed of a `Distribution`."""

    arrival_probability: float | None
    error_bound: float | None

    def curves(self, times: np.ndarray, /) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

    def quantile(self, below: float, above: float) -> float: ...


def uniform_draws(size: Any, random_state: Any) -> np.ndarray:
    """Draw from [0, 1), with the meaning that `scipy.stats` gives to both arguments."""
    try:
        if random_state is None or random_state is np.random:
            random_state = np.random
        elif isinstance(random_state, numbers.Integral):
            random_state = np.random.RandomState(int(random_state))
        return np.asarray(random_state.uniform(size=size))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "rvs takes a count or a shape as its size, and a seed, a numpy.random.Generator or a "
            f"RandomState as its random_state ({error})"
        ) from None


class _Table(NamedTuple):
    """The knots of the interpolation, in order of time."""

    times: np.ndarray
    pdf: np.ndarray
    cdf: np.ndarray

    def within(self, cells: np.ndarray, share: Any) -> np.ndarray:
        """Return the time by which this share of each cell's probability has arrived."""
        width, mass = np.diff(self.times), np.diff(self.cdf)
        with np.errstate(all="ignore"):
            slopes = mass / width / np.array([self.pdf[:-1], self.pdf[1:]])
        # Beyond these slopes a cubic may turn back, so the cell gets a straight line.
        first, last = np.where(((slopes > 1 / 3) & (slopes < 3)).all(axis=0), slopes - 1, 0.0)
        bend = share * (1 - share) * (first[cells] * (1 - share) - last[cells] * share)
        return self.times[cells] + width[cells] * (share + bend)

    def invert(self, levels: np.ndarray) -> np.ndarray:
        cells = (np.searchsorted(self.cdf, levels) - 1).clip(0, len(self.cdf) - 2)
        mass = np.maximum(np.diff(self.cdf), 1e-300)
        return self.within(cells, ((levels - self.cdf[cells]) / mass[cells]).clip(0, 1))


class InverseCdf:
    """The quantile function, for many levels at once. Earlier calls do not change its tables."""

    def __init__(self, distribution: Invertible) -> None:
        self._distribution = distribution
        self._atom = float(distribution.curves(np.zeros(1))[1][0])
        limit = distribution.arrival_probability
        self._limit = 1.0 if limit is None else limit
        self._edges = self._atom + (self._limit - self._atom) * _EDGES
        self._tables: dict[int, _Table] = {}

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        times = np.where(levels < self._atom, 0.0, math.inf)
        pieces = np.searchsorted(self._edges[:-1], levels)
        pieces = np.where((levels >= self._atom) & (levels < self._limit), pieces, -1)
        for piece in range(pieces.max(initial=-1), -1, -1):
            if (chosen := pieces == piece).any():
                times[chosen] = self._in_piece(piece, levels[chosen])
        return times

    def _in_piece(self, piece: int, levels: np.ndarray) -> np.ndarray:
        if piece not in self._tables:
            start = self._quantile(self._edges[piece - 1]) if piece else 0.0
            with suppress(LimitError, ConvergenceError):
                if (end := self._quantile(self._edges[piece])) < math.inf:
                    self._tables[piece] = self._tabulate(start, end)
            if piece not in self._tables:
                return self._near_the_end(start, levels)
        return self._tables[piece].invert(levels)

    def _near_the_end(self, start: float, levels: np.ndarray) -> np.ndarray:
        """The curve ends before the piece does, so go only as far as these levels need."""
        ordered = np.sort(levels)
        arriving = bisect_left(ordered, True, key=lambda level: self._quantile(level) == math.inf)
        if not arriving:
            return np.full(len(levels), math.inf)
        last = ordered[arriving - 1]
        table = self._tabulate(start, self._quantile(last))
        return np.where(levels <= last, table.invert(levels), math.inf)

    def _quantile(self, level: float) -> float:
        return self._distribution.quantile(float(level), 1 - float(level))

    def _tabulate(self, start: float, end: float) -> _Table:
        """Split cells until the interpolation holds, or a jump has been pinned down."""
        curves = self._distribution.curves
        times = np.linspace(start, end, _FIRST_CELLS + 1)
        pdf, cdf, _ = curves(times)
        table, cells = _Table(times, pdf, np.maximum.accumulate(cdf)), np.arange(_FIRST_CELLS)
        while len(table.times) < _MOST_KNOTS:
            allowed = max(_RESOLUTION, (self._distribution.error_bound or 0.0) / 100)
            mass, width = np.diff(table.cdf), np.diff(table.times)
            is_wide = width > np.maximum(_NARROWEST * table.times[1:], 1e-300)
            cells = cells[(is_wide & (mass > allowed))[cells]]
            if not len(cells):
                break
            times = table.within(cells, _PROBE)
            pdf, cdf, _ = curves(times)
            cdf = cdf.clip(table.cdf[cells], table.cdf[cells + 1])
            is_off = np.abs(cdf - table.cdf[cells] - _PROBE * mass[cells]) > allowed
            table = _Table(*np.insert(table, cells + 1, [times, pdf, cdf], axis=1))
            split = (cells + np.arange(len(cells)))[is_off]
            cells = np.column_stack([split, split + 1]).ravel()
        return table
