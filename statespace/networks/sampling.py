"""Drawing the start of a timing, for networks whose start states are too many to list."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.network import Network
from sojourn.statespace.networks.product_form import flows, log_constants
from sojourn.statespace.networks.starts import (
    Batches,
    QueueVectors,
    arrival_starts,
    departure_starts,
)

Uniforms = Callable[[np.ndarray, int], np.ndarray]
"""Maps the numbers of paths and the number of a draw to a uniform variate for each path."""

_MOST_ATTEMPTS = 1000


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
        listing = departure_starts if self.departure else arrival_starts
        return listing(self.network, self.region, self.at, rank, ranks)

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
                break
        else:
            raise LimitError(f"{self.network.source.name}: the queues are cut far too short")
        return lengths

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
        pairs = list(zip(self.network.stations, flows(self.network), strict=True))
        if not self.region.exactly:
            bounded = zip(pairs, self.region.bounds, strict=True)
            return [(log_factors(*pair, most).astype(float), np.zeros(0)) for pair, most in bounded]
        most = self.region.total - 1
        return [
            (
                log_factors(*pair, most).astype(float),
                log_constants(pairs[after:], most).astype(float),
            )
            for after, pair in enumerate(pairs, 1)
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
