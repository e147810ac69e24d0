"""Marginal distributions of a closed product-form network (Casale, eqs. 2 and 3)."""

import itertools

import numpy as np

from sojourn.core.errors import LimitError, NotApplicable
from sojourn.distributions.roots import bisect
from sojourn.statespace.networks.birth_death import log_weights
from sojourn.statespace.networks.coverage import has_product_form
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import flows, log_constants, seen_on_arrival
from sojourn.statespace.networks.traffic import require_routing

_LARGEST_POPULATION = 10_000
_LARGEST_PAIR = 10_000_000
"""The entries of the joint distribution of two queues."""


def require_closed_product_form(network: Network) -> None:
    """Refuse all but closed networks whose equilibrium is given by eq. 2."""
    require_routing(network)
    name, others = network.source.name, "use `method='uniformization'` or `method='simulation'`"
    if not network.is_closed:
        raise NotApplicable(f"Bayesian expansion needs a closed network; {name} is open; {others}")
    if not has_product_form(network):
        raise NotApplicable(
            f"Bayesian expansion needs a product form, which capacities in {name} break; {others}"
        )
    if network.jobs > _LARGEST_POPULATION:
        raise LimitError(
            f"Bayesian expansion takes at most {_LARGEST_POPULATION:,} jobs, and {name} has "
            f"{network.jobs:,}; use `method='simulation'`"
        )


def service_rates(network: Network, most: int) -> np.ndarray:
    """Return each station's rate of completions with 0 to `most` jobs present."""
    return np.array([station.service_rates(np.arange(most + 1)) for station in network.stations])


class Equilibrium:
    """The network at equilibrium with `jobs` jobs, which need not be its own population."""

    def __init__(self, network: Network, jobs: int) -> None:
        self.jobs = jobs
        self._factors = _scaled_factors(network.visits(), service_rates(network, jobs))
        self._constants: dict[tuple[int, int], np.ndarray] = {}

    def single(self, station: int) -> np.ndarray:
        """Return the distribution of one queue length."""
        return _normalised(self._factors[station] * self._without(station)[::-1])

    def pair(self, first: int, second: int, longest: tuple[int, int]) -> np.ndarray:
        """Return the joint distribution of two queue lengths, given that neither is longer."""
        if (longest[0] + 1) * (longest[1] + 1) > _LARGEST_PAIR:
            raise LimitError(
                f"two queues reach {longest[0]:,} and {longest[1]:,} jobs, which gives Bayesian "
                "expansion too many states; use `method='simulation'`"
            )
        left, right = (np.arange(min(n, self.jobs) + 1) for n in longest)
        rest = self.jobs - left[:, None] - right
        constants = self._without(*sorted((first, second)))[rest.clip(0)] * (rest >= 0)
        factors = np.outer(self._factors[first, left], self._factors[second, right])
        return _normalised(factors * constants)

    def share_of_rest(self, station: int, pair: tuple[int, int], longest: int) -> np.ndarray:
        """Return at [n, r] the probability that a station has n of the r jobs outside a pair."""
        lengths = np.arange(longest + 1)[:, None]
        left = np.arange(self.jobs + 1) - lengths
        constants = self._without(*sorted((station, *pair)))[left.clip(0)] * (left >= 0)
        weights = self._factors[station, lengths] * constants
        return weights / np.maximum(weights.sum(axis=0), 1e-300)

    def longest_queues(self, neglect: float) -> np.ndarray:
        """Return for each station the first length that is reached with less than `neglect`."""
        singles = np.array([self.single(j) for j in range(len(self._factors))])
        at_least = np.cumsum(singles[:, ::-1], axis=1)
        return np.minimum((at_least >= neglect).sum(axis=1), self.jobs)

    def _without(self, *stations: int) -> np.ndarray:
        """Return G(0..jobs) with these stations, in rising order, removed."""
        edges = (*stations, len(self._factors))
        constants = self._run(0, edges[0])
        for before, stop in itertools.pairwise(edges):
            constants = np.convolve(constants, self._run(before + 1, stop))[: self.jobs + 1]
        return constants

    def _run(self, start: int, stop: int) -> np.ndarray:
        """Return G(0..jobs) of the stations from `start` up to, but without, `stop`."""
        constants = np.eye(1, self.jobs + 1)[0]
        for end in range(start + 1, stop + 1):
            if (start, end) not in self._constants:
                product = np.convolve(constants, self._factors[end - 1])
                self._constants[start, end] = product[: self.jobs + 1]
            constants = self._constants[start, end]
        return constants


def exact_mean(network: Network, timing: Timing) -> float:
    """Return the mean of the time, by the arrival theorem and Little's law."""
    at, visits = network.index(timing.station), flows(network)
    if timing.kind == "response":
        logs, lengths = np.asarray(seen_on_arrival(network, at)), np.arange(1, network.jobs + 1)
        found = np.exp(logs - np.logaddexp.reduce(logs))
        return float(found @ (lengths / network.stations[at].service_rates(lengths)))
    constants = log_constants(zip(network.stations, visits, strict=True), network.jobs)
    gap = float(np.exp(constants[-1] - constants[-2]) / visits[at])
    return gap * network.jobs if timing.kind == "cycle" else gap


def _scaled_factors(visits: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return eq. 2's factors, with visit ratios, each scaled to a distribution.

    Any common z**n may multiply them. With the z at which the means add up to the population,
    the states that matter neither overflow nor underflow.
    """
    lengths = np.arange(rates.shape[1])
    logs = log_weights(np.maximum(visits, 0.0)[:, None] / rates[:, 1:])

    def factors(log_z: float) -> np.ndarray:
        tilted = logs + log_z * lengths
        weights = np.exp(tilted - tilted.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def holds_all_jobs(log_z: float) -> bool:
        return bool((factors(log_z) @ lengths).sum() >= lengths[-1])

    low, high = bisect(holds_all_jobs, -1000.0, 1000.0, 35)
    return factors((low + high) / 2)


def _normalised(weights: np.ndarray) -> np.ndarray:
    total = weights.sum()
    if not total > 1e-250:
        raise LimitError(
            "the load-dependent rates span too many orders of magnitude for the normalising "
            "constant; use `method='simulation'`"
        )
    return weights / total
