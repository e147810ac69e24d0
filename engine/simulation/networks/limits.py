"""Confidence limits from independent replications, within which timings are correlated.

At each time, the spread between replications says how many timings are worth one independent
sample. Clopper and Pearson's limits for that smaller sample stay honest where few timings lie
beyond. Far out in a tail the spread itself is too small, as the largest bursts have not been seen.
So the worth of a timing is never taken to rise again from the median outwards, and where most
replications have seen none, a burst is taken to last as long as the memory of the slowest queue.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, ndtri

from sojourn.distributions.quantiles import Interval
from sojourn.engine.simulation.confidence import (
    FEWEST_WITNESSES,
    beyond_largest,
    mean_margin,
    student,
)
from sojourn.engine.simulation.empirical import SIMULTANEOUS, Empirical
from sojourn.engine.simulation.networks.ensemble import Tally, Window
from sojourn.engine.simulation.networks.long_services import LongServices

_MISS = 1e-3
"""The chance that one limit fails at one time. All then hold at once with at least 95%."""
_LEVELS = 401
"""The shares at which the limits are tabulated."""
_TAIL = 9
"""The largest sums of replications, from which the weight of their tail is judged."""
_FEW_BURSTS = 8
"""Fewer replications with a burst do not show how large one can be."""
_NEXT_BURST = 2.0
"""A burst yet to come has this many times the timings of the largest so far, and their length."""


def ratio_and_error(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sum(sums) / sum(counts) and its standard error. Rows are replications."""
    total, rows = max(counts.sum(), 1), len(counts)
    ratio = sums.sum(axis=0) / total
    residuals = sums - np.multiply.outer(counts, ratio)
    return ratio, np.sqrt((residuals**2).sum(axis=0) * rows / (rows - 1)) / total


def _witnesses(tally: Tally) -> np.ndarray:
    """Count, by time of the grid, the replications that have timings on both sides of it."""
    return ((tally.through > 0) & (tally.through < tally.ended[:, None])).sum(axis=0)


class ShareLimits:
    """`lower` and `upper` limits of the true CDF, where the sample's has the values `shares`.

    A share `missing` of the timings may be longer than any sample of this size shows.
    """

    def __init__(self, tally: Tally, missing: float) -> None:
        timings = max(int(tally.ended.sum()), 1)
        shares, errors = ratio_and_error(tally.through, tally.ended)
        independent = shares * (1 - shares) / timings
        bunching = np.maximum(errors**2 / np.where(independent > 0, independent, np.inf), 1.0)
        middle = min(int(np.searchsorted(shares, 0.5)), len(shares) - 1)
        bunching[middle:] = np.maximum.accumulate(bunching[middle:])
        bunching[middle::-1] = np.maximum.accumulate(bunching[middle::-1])
        self.bunching = float(bunching.max())
        """The most timings that are seen to be worth only one independent sample."""
        is_unseen = _witnesses(tally) < max(len(tally.ended) / 2, FEWEST_WITNESSES)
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
        self.lower = np.maximum.accumulate(lower) * (1 - missing)
        self.upper = np.minimum.accumulate(upper[::-1])[::-1]
        self.half_width = float(np.max([levels - self.lower, self.upper - levels]))
        """The furthest that a limit lies from its share."""


class ReplicatedLimits:
    """The `Limits` of a window's timings. Making them is collective.

    `moments` are the raw ones that the replications have summed, and `arrival_error` is that of the
    share that arrives, relative.
    """

    method = "independent replications"

    def __init__(self, window: Window, sample: Empirical, services: LongServices) -> None:
        self._tally = tally = window.tally
        self._sample, self._services = sample, services
        self._unit, self._kept_share = window.unit, window.kept_share
        self._missing = services.share_of_timings(tally, window.kept_share)
        self._limits = limits = ShareLimits(tally, self._missing)
        # The band's limits hold from each knot of the sample until the next.
        through = np.r_[0, (sample.at + sample.between).cumsum()] / sample.samples
        before_next = through + np.r_[sample.between, 0] / sample.samples
        self._lower = np.interp(through, limits.shares, limits.lower)
        self._upper = np.interp(before_next, limits.shares, limits.upper)
        self.half_width = float(np.max([before_next - self._lower, self._upper - through]))
        with np.errstate(over="ignore", invalid="ignore"):
            means = tally.powers.sum(axis=0) / sample.samples
            self.moments: list[float] = (means * self._unit ** (np.arange(len(means)) + 1)).tolist()
        share = sample.arrived / sample.samples
        margin = max(share - self._lower[-1], self._upper[-1] - share)
        self.arrival_error = float(margin / share) if 0 < share < 1 else None

    def band(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.searchsorted(self._sample.knots, np.asarray(times, float) * SIMULTANEOUS, "right")
        return self._lower[at], self._upper[at]

    def ranks(self, level: float, of_arrivals: bool = False) -> tuple[int, int]:
        """Return the ranks at which the upper and the lower limit reach a level."""
        limits = self._of_arrivals if of_arrivals else self._limits
        timings = self._sample.arrived if of_arrivals else self._sample.samples
        first = np.interp(level, limits.upper, limits.shares)
        last = np.interp(level, limits.lower, limits.shares, right=math.inf)
        return math.ceil(first * timings), math.ceil(min(last * timings, timings + 1))

    @cached_property
    def _of_arrivals(self) -> ShareLimits:
        return ShareLimits(self._tally._replace(ended=self._tally.through[:, -1]), self._missing)

    def moment(self, order: int) -> Interval | None:
        """Return limits from the replications' sums, widened for the services that they lack."""
        tally, timings = self._tally, self._sample.samples
        if order > len(self.moments):
            return None
        sums, total_time = tally.powers[:, order - 1], self.moments[0] * timings / self._kept_share
        seen = 1 - self._services.share_of_moment(tally, order, total_time)
        with np.errstate(all="ignore"):
            mean = sums.sum() / timings
            residuals = sums - mean * tally.ended
            reaches = self._reaches(order, sums, residuals)
            margins = mean_margin(len(sums), (residuals**2).sum(), reaches) / tally.ended.mean()
            ends = np.array([mean - margins[0], (mean + margins[1]) / seen])
            low, high = ends * np.float64(self._unit) ** order
        return float(np.fmax(low, 0.0)), float(np.fmin(high, math.inf))

    def _reaches(self, order: int, sums: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
        """Return how far below and above the usual a replication's sum of powers may yet lie.

        Where waits are rare, they come in a few bursts, and the sum rests on the largest.
        """
        tally, below, above = self._tally, -residuals.min(), residuals.max()
        witnesses = _witnesses(tally).max()
        if witnesses == len(sums):
            return below, above * beyond_largest(np.sort(sums)[::-1][:_TAIL])
        if witnesses >= _FEW_BURSTS:
            return below, above * _NEXT_BURST ** (order + 1)
        # So few bursts say little of the next. It is taken to last as long as the memory of the
        # slowest queue, and its timings to be exponential with that mean.
        memory = tally.memories.max()
        timings = max(memory * tally.ended.mean(), 1.0)
        length = max(memory * tally.span.mean(), _NEXT_BURST * self._sample.knots[-1]) / self._unit
        burst = timings * np.prod(length * np.arange(1, order + 1))
        return max(below, timings * sums.sum() / tally.ended.sum()), max(above, burst)
