"""Where a timing starts in a product-form network, without a stationary solve."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.statespace.model import Starts
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.network import Network
from sojourn.statespace.networks.product_form import flows, log_constants

Batches = Iterator[tuple[np.ndarray, np.ndarray]]

_BATCH = 1 << 16
"""The vectors that are listed at a time."""
_MOST_VECTORS = 1e13
"""Their numbers are doubles, and must stay exact."""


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


def arrival_starts(
    network: Network, region: QueueVectors, at: int, rank: int, ranks: int
) -> Batches:
    """Yield the queue lengths just after a job has joined a station: the arrival theorem."""
    bounds = tuple(bound - (index == at) for index, bound in enumerate(region.bounds))
    others = QueueVectors(bounds, region.total - 1, region.exactly)
    for lengths, weights in _equilibrium(network, others, rank, ranks):
        lengths[:, at] += 1
        yield lengths, weights


def lone_starts(found: np.ndarray) -> Starts:
    """Return one queue's length just after an arrival, given the log weights of what that finds."""

    def starts(rank: int, ranks: int) -> Batches:
        for lengths in QueueVectors((len(found) - 1,), len(found) - 1).vectors(rank, ranks):
            yield lengths + 1, np.exp(found[lengths[:, 0]] - found.max()).astype(float)

    return starts


def departure_starts(
    network: Network, region: QueueVectors, at: int, rank: int, ranks: int
) -> Batches:
    """Yield the queue lengths just after a departure: the moving job, and the rest as ever."""
    station, flow = network.stations[at], flows(network)
    for lengths, weights in _equilibrium(network, region, rank, ranks):
        share = np.full(len(lengths), station.exit_probability)
        for name, probability in station.routing.items():
            to = network.index(name)  # pi(n - e) / pi(n) = service rate / flow
            share += probability * network.stations[to].service_rates(lengths[:, to]) / flow[to]
        yield lengths, weights * share


def _equilibrium(network: Network, region: QueueVectors, rank: int, ranks: int) -> Batches:
    """Yield queue lengths with their product-form probabilities."""
    pairs = list(zip(network.stations, flows(network), strict=True))
    factors = [log_factors(*pair, bound) for pair, bound in zip(pairs, region.bounds, strict=True)]
    if region.exactly:
        norm = log_constants(pairs, region.total)[-1]
    else:
        norm = sum(np.logaddexp.reduce(table) for table in factors)
    for lengths in region.vectors(rank, ranks):
        logs = np.full(len(lengths), -norm)
        for table, column in zip(factors, lengths.T, strict=True):
            logs += table[column]
        yield lengths, np.exp(logs.astype(float))
