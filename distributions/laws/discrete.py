"""The laws whose values all have positive probability: a fixed time, and measured times."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sojourn.distributions.laws.law import Law, Pair, running_products

_CELL = 4.0
"""The most that |s| times the width of a cell may be."""
_TERMS = 25
"""The length of a cell's Taylor series: 2^25 / 25! is below rounding."""
_POINTS = 128
"""How many s-points of like size share their cells."""
_MOST_ENTRIES = 1 << 20
"""How many exponentials are held at once."""


@dataclass(frozen=True)
class Deterministic(Law):
    """The law of a delay that always takes the same `time`."""

    name = "deterministic"
    abscissa = -math.inf
    noise = "none"
    time: float

    def sf(self, times: np.ndarray) -> np.ndarray:
        return 1.0 * (times < self.time)

    @property
    def least(self) -> float:
        return self.time

    @property
    def atoms(self) -> Pair:
        return np.array([self.time]), np.ones(1)

    def moment(self, order: int) -> float:
        return self.time**order

    def moment_series(self, length: int) -> np.ndarray:
        return running_products(self.time / np.arange(1, length))

    def transforms(self, s: np.ndarray) -> Pair:
        return 1 + 0 * s, 0 * s

    def ball_transform(self, s: Any) -> Any:
        return (-self.time * s).exp()

    @property
    def variate_parameters(self) -> tuple[float, float]:
        return self.time, 0.0

    @staticmethod
    def variate(time: float, _second: float, _noise: float) -> float:
        return time


@dataclass(frozen=True)
class Samples(Law):
    """The law under which each of the measured `times`, which are sorted, is equally likely."""

    name = "measured"
    abscissa = -math.inf
    digest: str
    times: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, times: np.ndarray) -> Samples:
        """Return the law of these times, which may be in any order."""
        times = np.sort(np.asarray(times, float))
        return cls(hashlib.sha256(times.tobytes()).hexdigest(), times)

    def sf(self, times: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(self.times, times, "right") / len(self.times)

    @property
    def least(self) -> float:
        return float(self.times[0])

    @functools.cached_property
    def atoms(self) -> Pair:
        values, counts = np.unique(self.times, return_counts=True)
        return values, counts / len(self.times)

    def moment(self, order: int) -> float:
        return float(np.mean(self.times**order))

    def transforms(self, s: np.ndarray) -> Pair:
        return _transforms_of(self)(s)


@functools.lru_cache(maxsize=64)  # not kept in the law, which must be fit for pickling
def _transforms_of(law: Samples) -> Callable[[np.ndarray], Pair]:
    values, masses = law.atoms
    return discrete_transforms(values - law.least, masses)


def discrete_transforms(values: np.ndarray, masses: np.ndarray) -> Callable[[np.ndarray], Pair]:
    """Return s -> (L(s), 1 - L(s)), for any complex s and thousands of rising `values`.

    Values that are close on the scale 1 / |s| form a cell: one exponential and a Taylor series.
    """
    mean = float(values @ masses)

    @functools.lru_cache(maxsize=32)
    def cells(width: float) -> Pair:
        """Return the cells' centres, and each moment k about them, in widths, over k!."""
        places = np.round(values / width)
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        if 2 * len(firsts) > len(values):
            return values, masses[:, None]
        offsets, terms, moments = values / width - places, masses, []
        for order in range(1, _TERMS + 1):
            moments.append(np.add.reduceat(terms, firsts))
            terms = terms * offsets / order
        return places[firsts] * width, np.column_stack(moments)

    def of_neighbours(s: np.ndarray) -> Pair:
        width = 2.0 ** math.floor(math.log2(_CELL / (np.abs(s).max() or 1.0)))
        centres, moments = cells(width)
        sums, lost = np.zeros((len(s), moments.shape[1]), complex), np.zeros(len(s), complex)
        is_small = np.abs(s) * mean < 0.25
        alive = np.flatnonzero(centres * s.real.min() < 750)
        for at in np.array_split(alive, len(alive) * len(s) // _MOST_ENTRIES + 1):
            sums += np.exp(-np.outer(s, centres[at])) @ moments[at]
        lost[is_small] = [-np.expm1(-point * centres) @ moments[:, 0] for point in s[is_small]]
        whole, sums[:, 0] = sums[:, 0].copy(), 0
        spread = np.polynomial.polynomial.polyval(-s * width, sums.T, tensor=False)
        return whole + spread, np.where(is_small, lost, 1 - whole) - spread

    def transforms(s: np.ndarray) -> Pair:
        found = np.full((2, len(s)), complex(np.nan))
        order = np.argsort(np.abs(s))[: np.count_nonzero(~np.isnan(s))]
        for first in range(0, len(order), _POINTS):
            at = order[first : first + _POINTS]
            found[:, at] = of_neighbours(s[at])
        return found[0], found[1]

    return transforms
