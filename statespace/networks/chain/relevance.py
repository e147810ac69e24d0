"""The stations that can affect a timing: at equilibrium, and from each place on the job's way."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from sojourn.statespace.networks.coverage import is_quasi_reversible
from sojourn.statespace.networks.network import Network, Station, Timing
from sojourn.statespace.networks.traffic import onward, open_flows

Links = Mapping[str, Collection[str]]


def closure(links: Links, names: Iterable[str]) -> set[str]:
    """Return these stations, and all that the links lead to from them."""
    found = set(names)
    frontier = list(found)
    while frontier:
        new = set(links[frontier.pop()]) - found
        found |= new
        frontier += new
    return found


def _reversed(links: Links) -> Links:
    origins: dict[str, list[str]] = {name: [] for name in links}
    for origin, targets in links.items():
        for to in targets:
            origins[to].append(origin)
    return origins


def inside(network: Network, fork: Station) -> set[str]:
    """Name the stations that a fork's tasks may visit."""
    return set().union(*(onward(network, c, fork.fork, tasks=True) for c in fork.by_class))


def influences(network: Network) -> dict[str, set[str]]:
    """Return by station those whose arrivals it decides. A task decides when its job goes on."""
    links = {
        s.name: {to for handling in s.by_class.values() for to in handling.routing}
        for s in network.stations
    }
    after_joins = {s.name: set(links[s.name]) for s in network.stations if s.fork}
    for fork in (s for s in network.stations if s.fork):
        links[fork.name] |= set(fork.fork)
        for name in inside(network, fork):
            links[name] |= after_joins[fork.name]
    return links


def next_stops(network: Network, timing: Timing, job_class: str) -> Links:
    """Return by station those that a timed job may go on to, with a chance of ending its timing."""
    links = {
        s.name: set(s.by_class[job_class].routing) if job_class in s.by_class else set()
        for s in network.stations
    }
    if timing.kind == "end_to_end":
        return links
    if timing.kind not in ("between", "cycle"):
        return dict.fromkeys(links, ())
    end = timing.until or timing.station
    useful = closure(_reversed(links), [end])
    if timing.kind == "cycle":
        return {name: (links[name] & useful) - {end} for name in links}
    return {name: () if name == end else links[name] & useful for name in links}


def entrances(network: Network, timing: Timing, job_class: str) -> list[str]:
    """Name the stations at which a class's timings start."""
    visited = [s for s in network.stations if job_class in s.by_class]
    if timing.kind == "end_to_end":
        return [s.name for s in visited if s.by_class[job_class].arrivals]
    return [timing.station]


def with_tasks(network: Network, names: Collection[str]) -> set[str]:
    """Return these stations, and those that the tasks of the forks among them may visit."""
    forks = (s for s in network.stations if s.fork and s.name in names)
    return set(names).union(*(inside(network, fork) for fork in forks))


def relevant_network(network: Network, timing: Timing, timed: Collection[str]) -> Network:
    """Cut a stable network down to what matters to a timing, exactly.

    Nothing downstream of the job's way can act on it. Quasi-reversible stations that lie before it,
    with none but such stations before them, send it independent Poisson streams (Kelly,
    "Reversibility and Stochastic Networks").
    """
    ways = (closure(next_stops(network, timing, c), entrances(network, timing, c)) for c in timed)
    way, links = with_tasks(network, set().union(*ways)), influences(network)
    shaping = {
        s.name
        for s in network.stations
        if not is_quasi_reversible(network, s) or s.by_class.keys() & network.population.keys()
    }
    return restricted(network, closure(_reversed(links), way) & closure(links, way | shaping))


def restricted(network: Network, kept: Collection[str]) -> Network:
    """Keep some stations. The open jobs that the others send them become Poisson streams."""
    streams = dict.fromkeys(((name, c) for name in kept for c in network.classes), 0.0)
    for job_class in network.open_classes:
        for station, flow in zip(network.stations, open_flows(network, job_class), strict=True):
            if station.name not in kept and job_class in station.by_class:
                for to, share in station.by_class[job_class].routing.items():
                    if to in kept:
                        streams[to, job_class] += float(flow) * share

    def trimmed(station: Station) -> Station:
        by_class = {
            name: replace(
                handling,
                routing={to: share for to, share in handling.routing.items() if to in kept},
                arrivals=handling.arrivals + streams[station.name, name],
                initial=handling.initial * (name in network.population),
            )
            for name, handling in station.by_class.items()
        }
        return replace(
            station,
            by_class=by_class,
            routing={to: share for to, share in station.routing.items() if to in kept},
            arrivals=math.fsum(handling.arrivals for handling in by_class.values()),
            initial=sum(handling.initial for handling in by_class.values()),
            fork=tuple(branch for branch in station.fork if branch in kept),
        )

    return replace(network, stations=tuple(trimmed(s) for s in network.stations if s.name in kept))


class Shield(NamedTuple):
    """What can no longer affect a tagged job, once it has come to a station."""

    emptied: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()
    """Stations whose later arrivals do not matter, unless they have a higher priority."""


def may_be_refused_on_return(network: Network, timing: Timing) -> bool:
    """Whether a cycle can end only if its station has room, so that its length matters."""
    if timing.kind != "cycle" or not network.open_classes:
        return False
    return network.stations[network.index(timing.station)].capacity is not None


def shield_at(network: Network, timing: Timing, station: Station, job_class: str) -> Shield:
    """Return what a timed job of this class can ignore while it is at this station."""
    stops, links = next_stops(network, timing, job_class), influences(network)
    by_name, here = dict(zip(network.names, network.stations, strict=True)), station.name
    later = with_tasks(network, closure(stops, stops[here]))
    if may_be_refused_on_return(network, timing):
        later.add(timing.station)
    closed: set[str] = set()
    if station.fork:
        branches = [by_name[name] for name in station.fork]
        is_last = not later and inside(network, station) == set(station.fork)
        are_ends = not any(branch.by_class[job_class].routing for branch in branches)
        if is_last and are_ends and all(map(ignores_later_jobs, branches)):
            closed = set(station.fork)
    elif station.discipline in ("priority", "preemptive"):
        is_on_loop = here in closure(links, links[here])
        if not (later or is_on_loop or station.capacity or len(set(station.speeds)) > 1):
            closed = {here}
    elif here not in later and _is_overtake_free(by_name, links, here, later):
        closed = {here}
    if station.discipline not in ("priority", "preemptive"):
        links = {name: targets - closed for name, targets in links.items()}
    present = inside(network, station) if station.fork else {here}
    matter = closure(_reversed(links), later | present)
    return Shield(frozenset(links.keys() - matter), frozenset(closed))


def ignores_later_jobs(station: Station) -> bool:
    """Whether a job's stay is the same whoever arrives after it."""
    is_in_order = station.discipline == "fcfs" or station.servers == math.inf
    return is_in_order and not station.fork and len(set(station.speeds)) == 1


def _is_overtake_free(
    stations: Mapping[str, Station], links: dict[str, set[str]], first: str, later: set[str]
) -> bool:
    """Whether a job behind another at `first` stays behind it, wherever they meet `later`.

    So it is if the routes between them form a tree, whose inner stations are single FCFS servers.
    """
    links = {name: targets - {first} for name, targets in links.items()}
    tree = {first} | (closure(links, [first]) & closure(_reversed(links), later))
    branches = [to for name in tree for to in links[name] if to in tree]
    return len(branches) == len(set(branches)) and all(
        ignores_later_jobs(stations[name])
        and (stations[name].servers == 1 or not links[name] & tree)
        for name in tree
    )
