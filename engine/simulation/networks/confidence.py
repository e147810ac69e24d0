"""Confidence limits from independent replications, within which timings are correlated.

At each time, the spread between replications says how many timings are worth one independent
sample. Clopper and Pearson's limits for that smaller sample stay honest where few timings lie
beyond. Far out in a tail the spread itself is too small, as the largest bursts have not been seen.
So the worth of a timing is never taken to rise again from the median outwards, and where most
replications have seen none, a burst is taken to last as long as the memory of the slowest queue.
"""

import math

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from sojourn.engine.simulation.networks.ensemble import Tally

CONFIDENCE = 0.95
_MISS = 1e-3
"""For each limit at one time. All then hold at once with at least the `CONFIDENCE`."""
_LEVELS = 401
_FEWEST_WITNESSES = 4


def student(replications: int, miss: float) -> float:
    """Return the number of standard errors that a mean exceeds with this chance."""
    return -float(stdtrit(replications - 1, miss))


def ratio_and_error(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sum(sums) / sum(counts) and its standard error. Rows are replications."""
    total, rows = max(counts.sum(), 1), len(counts)
    ratio = sums.sum(axis=0) / total
    residuals = sums - np.multiply.outer(counts, ratio)
    return ratio, np.sqrt((residuals**2).sum(axis=0) * rows / (rows - 1)) / total


def mean_and_margin(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise, with the half-width of an interval at the `CONFIDENCE`."""
    ratio, error = ratio_and_error(sums, counts)
    return ratio, student(len(counts), (1 - CONFIDENCE) / 2) * error


def independent_half_width(samples: int) -> float:
    """Return that of the band of Dvoretzky, Kiefer and Wolfowitz."""
    return math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * samples))


class ShareLimits:
    """Limits of the true CDF, as rising functions of the share of timings that had arrived."""

    def __init__(self, tally: Tally) -> None:
        timings = max(int(tally.ended.sum()), 1)
        shares, errors = ratio_and_error(tally.through, tally.ended)
        independent = shares * (1 - shares) / timings
        bunching = np.maximum(errors**2 / np.where(independent > 0, independent, np.inf), 1.0)
        middle = min(int(np.searchsorted(shares, 0.5)), len(shares) - 1)
        bunching[middle:] = np.maximum.accumulate(bunching[middle:])
        bunching[middle::-1] = np.maximum.accumulate(bunching[middle::-1])
        self.bunching = float(bunching.max())
        """The most timings that are seen to be worth only one independent sample."""
        witnesses = ((tally.through > 0) & (tally.through < tally.ended[:, None])).sum(axis=0)
        is_unseen = witnesses < max(len(tally.ended) / 2, _FEWEST_WITNESSES)
        burst = tally.memories.max() * tally.ended.mean()
        bunching[is_unseen] = np.maximum(bunching[is_unseen], burst)
        odds = np.geomspace(1 / timings, timings, _LEVELS)
        self._shares = levels = np.r_[0.0, odds / (1 + odds), 1.0]
        # The spread is itself an estimate, for which Student's law makes room.
        discount = (ndtri(_MISS) / student(len(tally.ended), _MISS)) ** 2
        worth = timings * discount / np.interp(levels, shares, bunching)
        below, above = levels * worth, (1 - levels) * worth
        lower = np.r_[0.0, betaincinv(below[1:], above[1:] + 1, _MISS)]
        upper = np.r_[1 - betaincinv(above[:-1], below[:-1] + 1, _MISS), 1.0]
        self._lower = np.maximum.accumulate(lower)
        self._upper = np.minimum.accumulate(upper[::-1])[::-1]

    def lower(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, self._shares, self._lower)

    def upper(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, self._shares, self._upper)

    @property
    def half_width(self) -> float:
        """The widest, at any share."""
        return float(np.max([self._shares - self._lower, self._upper - self._shares]))
