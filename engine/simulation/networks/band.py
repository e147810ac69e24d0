"""Confidence limits from independent replications, within which timings are correlated.

At each time, the spread between replications says how many timings are worth one independent
sample. Clopper and Pearson's limits for that smaller sample stay honest where few timings lie
beyond. Far out in a tail the spread itself is too small, as the largest bursts have not been seen.
So the worth of a timing is never taken to rise again from the median outwards, and where most
replications have seen none, a burst is taken to last as long as the memory of the slowest queue.
"""

import numpy as np
from scipy.special import betaincinv, ndtri

from sojourn.engine.simulation.confidence import student
from sojourn.engine.simulation.empirical import SIMULTANEOUS, Empirical
from sojourn.engine.simulation.networks.ensemble import Tally

_MISS = 1e-3
"""The chance that one limit fails at one time. All then hold at once with at least 95%."""
_LEVELS = 401
"""The shares at which the limits are tabulated."""
_FEWEST_WITNESSES = 4
"""The replications that must have timings on both sides of a time, for their spread to count."""


def ratio_and_error(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sum(sums) / sum(counts) and its standard error. Rows are replications."""
    total, rows = max(counts.sum(), 1), len(counts)
    ratio = sums.sum(axis=0) / total
    residuals = sums - np.multiply.outer(counts, ratio)
    return ratio, np.sqrt((residuals**2).sum(axis=0) * rows / (rows - 1)) / total


class ShareLimits:
    """`lower` and `upper` limits of the true CDF, where the sample's has the values `shares`."""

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
        self.shares = levels = np.r_[0.0, odds / (1 + odds), 1.0]
        # The spread is itself an estimate, for which Student's law makes room.
        discount = (ndtri(_MISS) / student(len(tally.ended), _MISS)) ** 2
        worth = timings * discount / np.interp(levels, shares, bunching)
        below, above = levels * worth, (1 - levels) * worth
        lower = np.r_[0.0, betaincinv(below[1:], above[1:] + 1, _MISS)]
        upper = np.r_[1 - betaincinv(above[:-1], below[:-1] + 1, _MISS), 1.0]
        self.lower = np.maximum.accumulate(lower)
        self.upper = np.minimum.accumulate(upper[::-1])[::-1]
        self.half_width = float(np.max([levels - self.lower, self.upper - levels]))
        """The furthest that a limit lies from its share."""


class ReplicatedBand:
    """The `Band` of correlated timings: limits from each knot of their sample until the next."""

    method = "independent replications"

    def __init__(self, sample: Empirical, limits: ShareLimits) -> None:
        self._knots = sample.knots
        through = np.r_[0, (sample.at + sample.between).cumsum()] / sample.samples
        before_next = through + np.r_[sample.between, 0] / sample.samples
        self._lower = np.interp(through, limits.shares, limits.lower)
        self._upper = np.interp(before_next, limits.shares, limits.upper)
        self.half_width = float(np.max([before_next - self._lower, self._upper - through]))

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.searchsorted(self._knots, np.asarray(times, float) * SIMULTANEOUS, "right")
        return self._lower[at], self._upper[at]

    def quantile_interval(self, share: float) -> list[float | None]:
        """Return when each limit reaches a share; None if it never does."""
        times = np.r_[0.0, self._knots]
        places = (np.searchsorted(limit, share) for limit in (self._upper, self._lower))
        return [float(times[at]) if at < len(times) else None for at in places]
