"""What a passage or a transient asks of a region: up to what time, and which digits.

A path that escapes stays on the rim. So a CDF is too low by at most the escaped probability, and a
mean is off by at most that times the spread of its measure.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.engine.evolution.problem import DIGITS
from sojourn.engine.quantities import Passage, Transient
from sojourn.engine.reduction.intervals import value_range
from sojourn.engine.reduction.projection.scout import ARRIVED, LOST, MEASURES, UNDER_WAY, Outlook
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Kind
from sojourn.statespace.model import Model

_MARGIN = 1e-3
"""A horizon is to lie so far beyond a quantile, relative to its cumulative hazard."""
_FLAT = 0.01
"""A CDF with less slope on logarithmic axes is flat."""
_FLAT_EXTENSIONS, _CHEAP_STATES = 8, 20_000
"""A flat CDF gets so many later horizons, while the region has no more than so many states."""
_MOST_EXTENSIONS = 60
Shares = tuple[float, float]
"""A quantile's level, as the share that has arrived by then and the share that has not."""
_FURTHER_OUT = 2.0
"""How much larger than in the region a measure without a bound is estimated to get."""


class Demand(Protocol):
    """What a question asks of a region. All methods are collective."""

    times: np.ndarray
    horizon: float
    ceiling: float
    """The most that may escape by the horizon."""
    prefers_whole: bool
    """Whether the whole chain would tell more than was asked."""

    def ends(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        """Mask the states where paths arrive, and those where they are lost."""

    def measures(self, chain: Chain) -> Sequence[np.ndarray]:
        """Return vectors from 0 to 1, whose means should keep their digits."""

    def values(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by time the least value that needs digits, and the least that is worth a search
        even below what is negligible."""

    def extends(self, outlook: Outlook, states: int) -> bool:
        """Move the horizon if it is too early, and say so. May raise `Stuck`."""


class Stuck(LimitError):
    """No region seems to settle the question, although the whole chain might."""


class PassageDemand:
    """A passage's demand on a region, whose horizon moves on until it holds the quantiles."""

    prefers_whole = True

    def __init__(self, passage: Passage, times: np.ndarray, quantiles: Sequence[Shares]) -> None:
        self.passage, self.times, self.horizon = passage, times, float(times.max())
        self.quantiles = [shares for shares in quantiles if min(shares) > 0]
        self.ceiling = DIGITS * min(map(min, self.quantiles), default=math.inf)
        self._flat = self._extensions = 0

    def with_more(self, times: np.ndarray, quantiles: Sequence[Shares]) -> PassageDemand:
        """Return the demand for these times and quantiles too."""
        times = np.union1d(self.times, times)
        more = PassageDemand(self.passage, times, [*self.quantiles, *quantiles])
        more.horizon = max(more.horizon, self.horizon)
        return more

    def ends(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        target = chain.where(self.passage.target, "`target`")
        return target, chain.where(self.passage.avoid, "`avoid`") & ~target

    def measures(self, chain: Chain) -> Sequence[np.ndarray]:
        return ()

    def values(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(columns[ARRIVED], columns[UNDER_WAY] + columns[LOST]), columns[ARRIVED]

    def extends(self, outlook: Outlook, states: int) -> bool:
        columns = outlook.columns(self.horizon * np.array([0.75, 1.0]))
        cdf, survival = columns[ARRIVED], columns[UNDER_WAY] + columns[LOST]
        for below, above in self.quantiles:
            wanted = _hazard(below, above) * (1 + _MARGIN)
            earlier, now = map(_hazard, cdf, survival)
            if now < wanted and not is_never_reached(outlook, above):
                # As if the time were Weibull's: the cumulative hazard is a power of it.
                power = math.log(now / earlier) / -math.log(0.75) if earlier else math.nan
                self._flat = self._flat + 1 if power < _FLAT else 0
                factor = 1.1 * (wanted / now) ** min(1 / power, 1.0) if power > 0.3 else 4.0
                is_flat = self._flat >= (2 if states > _CHEAP_STATES else _FLAT_EXTENSIONS)
                self.extend(min(factor, 16.0) if earlier else 2.0, below, cdf[1], is_flat)
                return True
        return False

    def extend(self, factor: float, level: float, cdf: float, is_flat: bool = False) -> None:
        """Move the horizon on for the quantile at `level`, given the CDF there."""
        self._extensions += 1
        if is_flat or self._extensions > _MOST_EXTENSIONS:
            raise Stuck(
                f"the CDF is {cdf:.6g} at t = {self.horizon:.3g} and hardly rises, so the "
                f"{level:g} quantile may not exist; leave it out of `quantiles`, or give later "
                "`times`"
            )
        self.horizon = factor * self.horizon or 1e-3


def _hazard(below: float, above: float) -> float:
    """Return -log(above), from the share that has the digits."""
    return -math.log1p(-below) if below <= 0.5 else -math.log(max(above, 1e-300))


def is_never_reached(outlook: Outlook, above: float) -> bool:
    """Whether so many paths are lost that a quantile with this share above it does not exist."""
    return outlook.lost > above * (1 + 1e-6)


class TransientDemand:
    """A transient's demand on a region. A measure f is watched as (f / its size)^2."""

    prefers_whole = False

    def __init__(self, model: Model, question: Transient) -> None:
        self.question, self.times = question, question.times
        self.horizon, self.ceiling = float(question.times.max()), 1.0
        self._ranges = [
            (0.0, 1.0) if f.kind == Kind.BOOL else value_range(f, model.variables)
            for f in question.measures.values()
        ]
        self.is_bounded = [math.isfinite(high - low) for low, high in self._ranges]
        self.sizes, self.spreads = np.ones((2, len(self._ranges)))

    def ends(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        absorbing = chain.where(self.question.absorbing, "the excluded condition")
        return np.zeros_like(absorbing), absorbing

    def measures(self, chain: Chain) -> Sequence[np.ndarray]:
        squares = []
        for row, (name, measure) in enumerate(self.question.measures.items()):
            values, (low, high) = chain.values(measure, name), self._ranges[row]
            if not self.is_bounded[row]:
                largest = _FURTHER_OUT * chain.comm.max(float(np.abs(values).max(initial=0))) or 1.0
                low, high = max(low, -largest), min(high, largest)
            self.sizes[row], self.spreads[row] = max(-low, high) or 1.0, high - low
            squares.append((values / self.sizes[row]) ** 2)
        return squares

    def values(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return least_squares(columns[MEASURES:])

    def extends(self, outlook: Outlook, states: int) -> bool:
        return False


def least_squares(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a transient's `Demand.values`, given the mean squares by measure and time.

    A measure that has been 0 in every state so far is not sought below what is negligible.
    """
    return squares.min(axis=0), np.where(squares > 0, squares, 1.0).min(axis=0)
