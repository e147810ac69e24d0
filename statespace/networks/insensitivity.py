"""The stations whose service times act on long-run queue lengths through their means alone.

A station is symmetric if no job waits there: it shares its servers, or has one for each job that it
can hold (Kelly, "Reversibility and Stochastic Networks", chapter 3). None of this holds for
transients or for timings.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sojourn.distributions.laws import exponential
from sojourn.statespace.networks.chain.relevance import closure, influences
from sojourn.statespace.networks.coverage import feeders, is_quasi_reversible, with_common_fields
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.traffic import routing_matrix

_SAME_FLOW = 1e-12
"""The relative difference between two flows that is taken for rounding."""


def with_means_alone(network: Network, read: Collection[str]) -> Network:
    """Make service exponential wherever that leaves the long run of the `read` stations as it is.

    Their joint distribution is kept. If nothing changes, the network itself is returned.
    """

    def simplified(station: Station) -> Station:
        general = {
            name: replace(handling, service=exponential(1 / handling.service.mean))
            for name, handling in station.by_class.items()
            if handling.service and not handling.service.is_exponential
        }
        if general and _is_insensitive(network, station, read):
            return replace(station, by_class={**station.by_class, **general})
        return station

    stations = tuple(map(simplified, network.stations))
    if stations == network.stations:
        return network
    return with_common_fields(replace(network, stations=stations))


def classes_in_step(network: Network) -> list[str]:
    """Name the closed classes that meet only fixed or measured times, and so may never mix."""
    return [
        name
        for name in network.population
        if network.jobs > 1
        and all(
            law.atoms
            for station in network.stations
            if name in station.by_class and (law := station.by_class[name].service)
        )
    ]


def _is_insensitive(network: Network, station: Station, read: Collection[str]) -> bool:
    links = influences(network)
    downstream = closure(links, links[station.name] - {station.name})
    is_read_downstream = not downstream.isdisjoint(read)
    if not (is_read_downstream or station.name in read):
        return True
    if not _is_symmetric(network, station):
        return False
    others = [other for other in feeders(network, station) if other.name != station.name]
    if any(h.interarrival for other in (station, *others) for h in other.by_class.values()):
        return False
    has_poisson_input = all(is_quasi_reversible(network, other) for other in others)
    # What a full station lets through is not Poisson, and shows the law to those behind it.
    hides_law = is_quasi_reversible(network, station) or not is_read_downstream
    return (has_poisson_input and hides_law) or _blocks_reversibly(network)


def _is_symmetric(network: Network, station: Station) -> bool:
    most = min(station.capacity or math.inf, math.inf if network.open_classes else network.jobs)
    return not station.fork and (station.discipline == "ps" or station.servers >= most)


def _blocks_reversibly(network: Network) -> bool:
    """Whether a closed network keeps its product form though buffers fill, as Engset's does.

    A job that meets a full station is served again, so reversible routes only lose the states
    beyond the capacities. Only like jobs at exponential servers may have to wait.
    """

    def is_balanced(station: Station) -> bool:
        unbounded = replace(station, capacity=None)
        is_one_line = len(station.by_class) == 1 and is_quasi_reversible(network, unbounded)
        return is_one_line or _is_symmetric(network, station)

    if network.open_classes or not all(map(is_balanced, network.stations)):
        return False
    return all(_is_reversible(network, name) for name in network.classes)


def _is_reversible(network: Network, job_class: str) -> bool:
    """Whether as many jobs of a closed class go from each station to another as come back."""
    visited = [job_class in station.by_class for station in network.stations]
    routes = routing_matrix(network, job_class)[np.ix_(visited, visited)]
    if not len(routes):
        return True
    system, first = np.eye(len(routes)) - routes.T, np.eye(len(routes))[0]
    system[0] = first
    flows = np.linalg.solve(system, first)[:, None] * routes
    return np.allclose(flows, flows.T, rtol=_SAME_FLOW, atol=0)
