"""Which routes of a network are free of overtaking, and the terms of their transforms."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.solvers.closed_forms.paths import Term
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.coverage import is_exponential, links
from sojourn.statespace.networks.network import Network, Station, reachable
from sojourn.statespace.networks.product_form import (
    flows,
    log_constants,
    log_convolve,
    loop_through,
)
from sojourn.statespace.networks.stability import final_rate
from sojourn.statespace.networks.traffic import routing_matrix

_MOST_ROUTES = 1000
"""How many routes are listed before a network is refused."""

Stages = tuple[tuple[float, float], ...]
"""The (rate, flow) pairs of a `Term`."""


def no_closed_form(why: str) -> NotApplicable:
    """Return the refusal of a time that no theorem covers, for this reason."""
    return NotApplicable(f"there is no closed form, as {why}; use `method='auto'`")


def never_queues(network: Network, station: Station) -> bool:
    """Whether every job is served at once and at one rate, whatever the others do."""
    jobs = None if network.open_classes else network.jobs
    most = min(jobs or math.inf, station.capacity or math.inf)
    return not station.fork and station.servers >= most and len(set(station.speeds[:jobs])) == 1


def cycles(network: Network, name: str) -> Iterator[tuple[list[str], float]]:
    """Yield each route from a station back to it, with its probability."""
    loop, count = loop_through(network, name), 0
    unfinished = [([name], 1.0)]
    while unfinished:
        route, probability = unfinished.pop()
        for to, share in network.stations[network.index(route[-1])].routing.items():
            if to == name:
                if (count := count + 1) > _MOST_ROUTES:
                    raise no_closed_form(f"a cycle has more than {_MOST_ROUTES} routes")
                yield route, probability * share
            elif to in route:
                raise no_closed_form(f"a job can visit '{to}' again before it is back at '{name}'")
            elif to in loop:
                unfinished.append(([*route, to], probability * share))


def routes_from(
    network: Network, job_class: str, start: str, until: str | None
) -> Iterator[tuple[list[str] | None, float]]:
    """Yield each route to a station, or else out of the network, with its probability.

    None stands for a way on which a job can no longer get there.
    """
    useful = np.ones(len(network.stations), bool)
    if until is not None:
        useful = reachable(routing_matrix(network, job_class).T, np.isin(network.names, until))
    unfinished, count = [([start], 1.0)], 0
    while unfinished:
        route, probability = unfinished.pop()
        if (count := count + 1) > _MOST_ROUTES:
            raise no_closed_form("a job has too many routes")
        if not useful[at := network.index(route[-1])]:
            yield None, probability
        elif route[-1] == until:
            yield route, probability
        else:
            handling = network.stations[at].by_class[job_class]
            for to, share in handling.routing.items():
                if to in route:
                    raise no_closed_form(f"a job can visit '{to}' twice")
                unfinished.append(([*route, to], probability * share))
            if handling.exit_probability:
                yield route if until is None else None, probability * handling.exit_probability


def check_queue(station: Station) -> None:
    """Refuse a station where later jobs change the time of an earlier one."""
    if station.discipline == "ps":
        raise no_closed_form(
            f"jobs overtake each other under processor sharing at '{station.name}'"
        )
    if len(set(station.rates)) > 1:
        raise no_closed_form(f"later jobs change the rate of '{station.name}'")


def queueing_part(network: Network, route: Sequence[str]) -> tuple[list[int], list[int]]:
    """Split a route into the pure delays at its ends, and an overtake-free path between them.

    Only the ends of that path may have several servers (Schassberger and Daduna's extension). A
    way round it counts even if no single class takes all of it (Walrand and Varaiya).
    """
    path, delays = [network.index(name) for name in route], []
    for end in (0, -1):
        while path and never_queues(network, network.stations[path[end]]):
            delays.append(path.pop(end))
    routing = network.routing_matrix() if is_exponential(network) else links(network)
    names = network.names
    for step, at in enumerate(path):
        station = network.stations[at]
        check_queue(station)
        if at in path[:step]:
            raise no_closed_form(f"the path visits '{station.name}' twice")
        if station.servers > 1 and 0 < step < len(path) - 1:
            raise no_closed_form(f"jobs overtake each other at the servers of '{station.name}'")
        if step + 2 < len(path):
            bypasses = routing * (np.arange(len(names)) != path[step + 1])
            around = reachable(bypasses, np.arange(len(names)) == at)
            if later := [names[other] for other in path[step + 2 :] if around[other]]:
                raise no_closed_form(
                    f"a job can overtake by going from '{station.name}' to '{later[0]}' without "
                    f"passing '{names[path[step + 1]]}'"
                )
    return delays, path


def route_terms(network: Network, route: Sequence[str], probability: float) -> list[Term]:
    """Return the terms of the time along a route of a product-form network."""
    ends, path = queueing_part(network, route)
    delays = tuple((network.stations[at].rates[0], 0.0) for at in ends)
    pairs = list(zip(network.stations, flows(network).tolist(), strict=True))
    if network.is_closed and path:
        others = network.jobs - 1
        rest = log_constants((pair for at, pair in enumerate(pairs) if at not in path), others)
        rest = rest - log_constants(pairs, others)[-1]
        options = [_closed_visit(*pairs[at], others) for at in path]
    else:
        rest = np.zeros(1, np.longdouble)
        options = [_open_visit(*pairs[at]) for at in path]
    terms = []
    for choice in product(*options):
        stages, weights = delays, rest + np.log(np.longdouble(probability))
        for more, factors in choice:
            stages, weights = stages + more, log_convolve(factors, weights)
        if weights.max() > -np.inf:
            terms.append(Term(stages, weights))
    return terms


def _closed_visit(station: Station, flow: float, others: int) -> list[tuple[Stages, np.ndarray]]:
    """Return the cases of one visit: their stages, and the log weights of the jobs they set aside.

    With c servers, a job finds one free, or else c jobs in service and one queue at c times the
    rate in front of its own service.
    """
    rate, servers = station.rates[0], int(station.servers)
    if servers == 1:
        return [(((rate, flow),), np.zeros(1))]
    factors = log_factors(station, flow, min(servers, others))
    full = np.where(np.arange(len(factors)) == servers, factors, -np.inf)
    return [(((rate, 0.0),), factors[:servers]), (((rate, 0.0), (servers * rate, flow)), full)]


def _open_visit(station: Station, flow: float) -> list[tuple[Stages, np.ndarray]]:
    """Return the cases of a visit in an open network: those of an M/M/c queue (proposition 4)."""
    rate, servers = station.rates[0], int(station.servers)
    wait = (servers * rate - flow, 0.0)
    if servers == 1:
        return [((wait,), np.zeros(1))]
    if servers > 100 + 2 * flow / rate:  # the chance of waiting is below 1e-40
        return [(((rate, 0.0),), np.zeros(1))]
    free, full = erlang_c(station, flow)[:, None]
    return [(((rate, 0.0),), free), (((rate, 0.0), wait), full)]


def erlang_c(station: Station, flow: float) -> np.ndarray:
    """Return the logarithms of the chances that an M/M/c queue has a free server, and has none."""
    factors, most = log_factors(station, flow, int(station.servers)), final_rate(station)
    free, full = np.logaddexp.reduce(factors[:-1]), factors[-1] - math.log((most - flow) / most)
    return np.array([free, full]) - np.logaddexp(free, full)


def visit_terms(station: Station, found: np.ndarray) -> list[Term]:
    """Return the terms of one visit, given the log weights of the number of jobs found there."""
    found = found - np.logaddexp.reduce(found)
    rate, servers = station.rates[0], int(station.servers)
    if servers == 1:
        return [Term(((rate, rate),), found[::-1])]
    at_once = Term(((rate, 0.0),), np.logaddexp.reduce(found[:servers], keepdims=True))
    line = (servers * rate, servers * rate)
    return [at_once, Term(((rate, 0.0), line), found[servers:][::-1])]
