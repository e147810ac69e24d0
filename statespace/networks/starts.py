"""Where a timing starts in a product-form network, without a stationary solve.

The start states can be listed, or drawn where they are too many for that.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.statespace.model import Starts
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import flows, log_constants

Batches = Iterator[tuple[np.ndarray, np.ndarray]]
Uniforms = Callable[[np.ndarray, int], np.ndarray]
"""Maps the numbers of paths and the number of a draw to a uniform variate for each path."""

_MOST_ATTEMPTS = 1000
_BATCH = 1 << 16
"""The vectors that are listed at a time."""
_MOST_VECTORS = 1e13
"""The most vectors that can be listed: they are numbered in doubles, which must stay exact."""


@dataclass(frozen=True)
class QueueVectors:
    """The vectors of queue lengths within `bounds`, and of `total` jobs: at most, or `exactly`."""

    bounds: tuple[int, ...]
    total: int
    exactly: bool = False

    def size(self) -> float:
        """Count the vectors."""
        if not self.exactly and self.total >= sum(self.bounds):
            return float(np.prod(np.array(self.bounds, float) + 1))
        return float(self._counts()[0][-1])

    def _counts(self) -> list[np.ndarray]:
        """Entry [i][r] is the number of ways to fill the stations from i on, with r jobs left."""
        last = np.arange(self.total + 1) == 0 if self.exactly else np.ones(self.total + 1)
        counts = [last.astype(float)]
        for bound in reversed(self.bounds):
            ways = np.minimum(counts[0], 1e290).cumsum()
            ways[bound + 1 :] -= ways[: max(len(ways) - bound - 1, 0)].copy()
            counts.insert(0, ways)
        return counts

    def vectors(self, rank: int, ranks: int) -> Iterator[np.ndarray]:
        """Yield a rank's share in batches, with a row for each vector, computed from its number."""
        counts = self._counts()
        if (size := int(counts[0][-1])) > _MOST_VECTORS:
            raise LimitError(
                f"the chain has more than {size:.1e} states",
                "try `method='exact'`, `method='be'` or `method='simulation'`",
            )
        sums = [ways.cumsum() for ways in counts[1:]]
        first, last = size * rank // ranks, size * (rank + 1) // ranks
        for begin in range(first, last, _BATCH):
            number = np.arange(begin, min(begin + _BATCH, last), dtype=float)
            left = np.full(len(number), self.total)
            lengths = np.empty((len(number), len(sums)), np.int64)
            for station, below in enumerate(sums):
                from_end = below[left] - 1 - number
                rest = np.searchsorted(below, from_end, side="right")
                lengths[:, station] = left - rest
                number, left = below[rest] - 1 - from_end, rest
            yield lengths


def lone_starts(found: np.ndarray) -> Starts:
    """Return one queue's length just after an arrival, given the log weights of what that finds."""

    def starts(rank: int, ranks: int) -> Batches:
        for lengths in QueueVectors((len(found) - 1,), len(found) - 1).vectors(rank, ranks):
            yield lengths + 1, np.exp(found[lengths[:, 0]] - found.max()).astype(float)

    return starts


@dataclass(frozen=True, eq=False)
class ProductFormStarts:
    """A `Starts` that can also be sampled: just after an arrival at a station, or a departure.

    Either way one job is on the move, and the others are at equilibrium without it.
    """

    network: Network
    region: QueueVectors
    at: int
    departure: bool = False

    def __call__(self, rank: int, ranks: int) -> Batches:
        return self._departures(rank, ranks) if self.departure else self._arrivals(rank, ranks)

    def _arrivals(self, rank: int, ranks: int) -> Batches:
        """Yield the queue lengths just after a job has joined the station: the arrival theorem."""
        region = self.region
        bounds = tuple(bound - (index == self.at) for index, bound in enumerate(region.bounds))
        others = QueueVectors(bounds, region.total - 1, region.exactly)
        for lengths, weights in self._equilibrium(others, rank, ranks):
            lengths[:, self.at] += 1
            yield lengths, weights

    def _departures(self, rank: int, ranks: int) -> Batches:
        """Yield the queue lengths just after a departure: the moving job, and the rest as ever."""
        station = self.network.stations[self.at]
        for lengths, weights in self._equilibrium(self.region, rank, ranks):
            share = np.full(len(lengths), station.exit_probability)
            for name, probability in station.routing.items():
                to = self.network.index(name)
                following, flow = self._pairs[to]  # pi(n - e) / pi(n) = service rate / flow
                share += probability * following.service_rates(lengths[:, to]) / flow
            yield lengths, weights * share

    def _equilibrium(self, region: QueueVectors, rank: int, ranks: int) -> Batches:
        """Yield queue lengths with their product-form probabilities."""
        factors = self._factors(region.bounds)
        if region.exactly:
            norm = log_constants(self._pairs, region.total)[-1]
        else:
            norm = sum(np.logaddexp.reduce(table) for table in factors)
        for lengths in region.vectors(rank, ranks):
            logs = np.full(len(lengths), -norm)
            for table, column in zip(factors, lengths.T, strict=True):
                logs += table[column]
            yield lengths, np.exp(logs.astype(float))

    @functools.cached_property
    def _pairs(self) -> list[tuple[Station, float]]:
        return list(zip(self.network.stations, flows(self.network), strict=True))

    def _factors(self, bounds: Sequence[int]) -> list[np.ndarray]:
        return [log_factors(*pair, most) for pair, most in zip(self._pairs, bounds, strict=True)]

    def sample(self, uniforms: Uniforms, paths: np.ndarray) -> np.ndarray:
        """Return a row of queue lengths for each path, which depends on its own draws alone."""
        stations, draws = self.network.stations, itertools.count()
        lengths = np.empty((len(paths), len(stations)), np.int64)
        waiting = np.arange(len(paths))
        for _ in range(_MOST_ATTEMPTS):  # an open network's region leaves out a little
            levels = [uniforms(paths[waiting], next(draws)) for _ in range(len(stations) + 1)]
            found = self._others(levels[1:])
            joins = np.searchsorted(self._destinations, levels[0], "right")
            found += joins[:, None] == np.arange(len(stations))
            lengths[waiting] = found
            outside = (found > self.region.bounds).any(1) | (found.sum(1) > self.region.total)
            waiting = waiting[outside]
            if not len(waiting):
                return lengths
        raise LimitError(f"{self.network.source.name}: the queues are cut far too short")

    @functools.cached_property
    def _destinations(self) -> np.ndarray:
        """Return the running sums of the moving job's chances by station. The rest leaves."""
        network = self.network
        if not self.departure:
            return (np.arange(len(network.stations)) >= self.at).astype(float)
        sums = network.routing_matrix()[self.at].cumsum()
        return sums / sums[-1] if self.region.exactly else sums

    @functools.cached_property
    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each station's log f(n), and in a closed network log G(n) of those after it."""
        if not self.region.exactly:
            return [(logs.astype(float), np.zeros(0)) for logs in self._factors(self.region.bounds)]
        most = self.region.total - 1
        return [
            (logs.astype(float), log_constants(self._pairs[after:], most).astype(float))
            for after, logs in enumerate(self._factors([most] * len(self._pairs)), 1)
        ]

    def _others(self, levels: list[np.ndarray]) -> np.ndarray:
        """Draw queue lengths one after another: P(n | r jobs left) is as f(n) G(r - n)."""
        columns, left = [], np.full(len(levels[0]), self.region.total - 1)
        for (factors, constants), level in zip(self._tables, levels, strict=True):
            if not self.region.exactly:
                columns.append(_inverse(factors, level))
                continue
            lengths, order = np.empty_like(left), np.argsort(left)
            totals, firsts = np.unique(left[order], return_index=True)
            for jobs, rows in zip(totals, np.split(order, firsts[1:]), strict=False):
                lengths[rows] = _inverse(factors[: jobs + 1] + constants[jobs::-1], level[rows])
            columns.append(lengths)
            left = left - lengths
        return np.column_stack(columns)


def _inverse(logs: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Turn uniform variates into indices, given the logarithms of their weights."""
    sums = np.exp(logs - logs.max()).cumsum()
    return np.searchsorted(sums, levels * sums[-1])
