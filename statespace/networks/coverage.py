"""What a network has beyond exponential queues with like jobs, and so which methods apply."""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.distributions.laws import Gamma, exponential
from sojourn.statespace.networks.network import Handling, Network, Station, Timing, reachable
from sojourn.statespace.networks.traffic import routing_matrix

STATION_TIMINGS = ("cycle", "response", "interdeparture")
"""The timings that start and end at one station."""


class Feature(Enum):
    """A way in which a network can go beyond exponential queues with like jobs."""

    GENERAL_SERVICE = auto()
    CLASSES = auto()
    """Classes that differ in their service or their routes."""
    MIXED = auto()
    PRIORITIES = auto()
    ABANDONMENT = auto()
    FORK = auto()
    GENERAL_ARRIVALS = auto()


def features(network: Network) -> dict[Feature, str]:
    """Return each feature that the network has, with words for its first occurrence."""
    return dict(reversed(list(_occurrences(network))))


def is_exponential(network: Network) -> bool:
    """Whether a network has no `Feature`, so its stations' `rates` and `routing` describe it."""
    return not any(_occurrences(network))


def with_common_fields(network: Network) -> Network:
    """Give an exponential network's stations their `rates` and `routing`. Return others as is."""

    def filled(station: Station) -> Station:
        # Any rate will do where no job comes.
        handling = next(iter(station.by_class.values()), Handling(exponential(1.0)))
        assert isinstance(handling.service, Gamma)
        rates = station.rates or (handling.service.rate,)
        return replace(station, rates=rates, routing=handling.routing)

    if not is_exponential(network):
        return network
    return replace(network, stations=tuple(map(filled, network.stations)))


def _occurrences(network: Network) -> Iterator[tuple[Feature, str]]:
    if network.open_classes and network.is_closed:
        yield Feature.MIXED, "open and closed classes together"
    populated = {name for name, jobs in network.population.items() if jobs}
    for station in network.stations:
        at, handlings = f"at '{station.name}'", station.by_class.values()
        if station.fork:
            yield Feature.FORK, f"the fork '{station.name}'"
        if station.discipline in ("priority", "preemptive"):
            yield Feature.PRIORITIES, f"priorities {at}"
        for handling in handlings:
            if handling.service and not handling.service.is_exponential:
                law = "phase-type" if handling.service.phase_count else handling.service.name
                yield Feature.GENERAL_SERVICE, f"{law} service {at}"
            if handling.interarrival:
                yield Feature.GENERAL_ARRIVALS, f"arrivals {at} that are not Poisson"
            if handling.abandonment:
                yield Feature.ABANDONMENT, f"abandonment {at}"
        if len({handling.service for handling in handlings}) > 1:
            yield Feature.CLASSES, f"service that differs by class {at}"
        if len({frozenset(handling.routing.items()) for handling in handlings}) > 1:
            yield Feature.CLASSES, f"routing that differs by class {at}"
        elif handlings and not populated <= station.by_class.keys():
            yield Feature.CLASSES, f"a class that does not visit '{station.name}'"


def require(network: Network, method: str, *covered: Feature) -> None:
    """Refuse a network that has any feature but these. `method` is as a message names it."""
    require_poisson(network, method)
    if beyond := [words for feature, words in _occurrences(network) if feature not in covered]:
        raise NotApplicable(
            f"{method} does not cover {beyond[0]}; `sojourn passage`, `steady` and `transient` "
            "take any network with `method='auto'`"
        )


def require_poisson(network: Network, method: str) -> None:
    """Refuse arrivals that are not Poisson, which only some methods for timings cover."""
    if words := features(network).get(Feature.GENERAL_ARRIVALS):
        raise NotApplicable(
            f"{method} does not cover {words}; `sojourn passage` simulates such a network's timings"
        )


def require_exponential(network: Network, timing: Timing, method: str) -> None:
    """Refuse all but an exponential network's `STATION_TIMINGS`, of all its jobs."""
    require(network, method)
    if not is_exponential_timing(network, timing):
        keyword = timing.kind if timing.job_class is None else "job_class"
        raise NotApplicable(f"{method} does not cover `{keyword}`; use `method='auto'`")


def is_exponential_timing(network: Network, timing: Timing) -> bool:
    """Whether this is one of the `STATION_TIMINGS`, of all jobs in an exponential network."""
    return timing.kind in STATION_TIMINGS and timing.job_class is None and is_exponential(network)


def is_quasi_reversible(network: Network, station: Station) -> bool:
    """Whether Poisson arrivals leave a station as Poisson streams, as in the BCMP theorem."""
    most = math.inf if network.open_classes or not network.is_closed else network.jobs
    if station.fork or (station.capacity or math.inf) < most:
        return False
    if station.discipline == "ps" or station.servers >= most:
        return True
    laws = {handling.service for handling in station.by_class.values()}
    return (
        station.discipline == "fcfs"
        and len(laws) <= 1
        and all(law and law.is_exponential for law in laws)
        and not any(handling.abandonment for handling in station.by_class.values())
    )


def has_product_form(network: Network) -> bool:
    """Whether the queues' equilibrium is a product of one factor for each station."""
    return all(is_quasi_reversible(network, station) for station in network.stations)


def links(network: Network) -> np.ndarray:
    """Mark [from, to] where a job or a task of any class can go straight from one to the other."""
    return np.any([routing_matrix(network, name, tasks=True) for name in network.classes], axis=0)


def feeders(network: Network, station: Station) -> list[Station]:
    """Return the stations that can act on a station's arrivals. On a loop, it is among them."""
    backwards = links(network).T
    found = reachable(backwards, backwards[network.index(station.name)])
    return [other for other, feeds in zip(network.stations, found, strict=True) if feeds]


def spoiler(network: Network, station: Station) -> Station | None:
    """Return a station that keeps the arrivals at this one from those of a product form, if any.

    A fork does no harm if just one of its tasks can come here, and the job itself cannot.
    """
    upstream = feeders(network, station)
    on_the_way = {station.name, *(other.name for other in upstream)}
    for other in upstream:
        if other.fork:
            rejoins = any(on_the_way.intersection(h.routing) for h in other.by_class.values())
            if rejoins or sum(branch in on_the_way for branch in other.fork) > 1:
                return other
        elif not is_quasi_reversible(network, other):
            return other
    return None


def has_poisson_input(network: Network, station: Station) -> bool:
    """Whether a station's classes arrive in independent Poisson streams, whatever it does."""
    on_loop = any(other.name == station.name for other in feeders(network, station))
    return not on_loop and spoiler(network, station) is None


def is_mg1(network: Network, station: Station) -> bool:
    """Whether a station is one unbounded server with Poisson input, with priorities or none."""
    return (
        station.is_fixed_rate
        and station.discipline != "ps"
        and station.capacity is None
        and not any(handling.abandonment for handling in station.by_class.values())
        and has_poisson_input(network, station)
    )


def describe(network: Network, station: Station) -> str:
    """Name what keeps a station from being quasi-reversible."""
    alone = Network((station,), priorities=network.priorities)
    found = features(alone)
    if station.fork:
        return found[Feature.FORK]
    if station.discipline != "ps" and station.servers < (station.capacity or math.inf):
        for feature in (Feature.ABANDONMENT, Feature.PRIORITIES):
            if feature in found:
                return found[feature]
        if Feature.GENERAL_SERVICE in found:
            return f"{found[Feature.GENERAL_SERVICE]} under FCFS"
        if len({handling.service for handling in station.by_class.values()}) > 1:
            return f"{found[Feature.CLASSES]} under FCFS"
    return f"the capacity of '{station.name}'"
