"""Closed forms for the times of a queueing network."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.distributions.distribution import Distribution
from sojourn.solvers.closed_forms.paths import Term, path_distribution
from sojourn.solvers.closed_forms.routes import (
    check_queue,
    cycles,
    never_queues,
    no_closed_form,
    queueing_part,
    route_terms,
    routes_from,
    visit_terms,
)
from sojourn.solvers.closed_forms.waiting_line import queue_weights, with_refusals
from sojourn.statespace.networks import coverage
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import (
    behind_buffers,
    class_flows,
    flows,
    log_constants,
    loop_through,
    relevant_part,
    seen_on_arrival,
)
from sojourn.statespace.networks.stability import stable_traffic
from sojourn.statespace.networks.traffic import check_loads, require_routing, timed_classes

__all__ = ["exact_passage", "path_time"]

_MOST_JOBS = 200_000
"""The largest population, or capacity, that is summed over."""


def exact_passage(network: Network, timing: Timing) -> Distribution:
    """Return a time that has a closed form, or raise `NotApplicable`.

    `LimitError` and `ConvergenceError` mean that it has one, but that another method is needed.
    """
    if coverage.is_exponential_timing(network, timing):
        return _exponential_time(network, timing)
    require_routing(network)
    if coverage.Feature.GENERAL_ARRIVALS in coverage.features(network):
        from sojourn.solvers.closed_forms.renewal import renewal_queue, renewal_time

        if station := renewal_queue(network, timing):
            return renewal_time(network, timing, station)
    coverage.require_poisson(network, "`method='exact'`")
    classes = timed_classes(network, timing)
    check_loads(network)
    if timing.kind == "between" and timing.station == timing.until:
        timing = replace(timing, kind="response", until="")
    if not coverage.is_exponential(network):
        return _general_time(network, timing, classes)
    if timing.kind in ("cycle", "response") or (
        timing.kind == "interdeparture" and classes == network.classes
    ):
        return _exponential_time(network, replace(timing, job_class=None))
    if network.is_closed and timing.kind == "between":
        _check_queues(network)
        _require_product_form(network, [])
        routes = list(routes_from(network, classes[0], timing.station, timing.until))
        terms = [t for route, share in routes if route for t in route_terms(network, route, share)]
        return path_distribution(terms)
    found = _general_time(network, timing, classes)
    _check_queues(network)
    return found


def _general_time(network: Network, timing: Timing, classes: list[str]) -> Distribution:
    """Return a time whose network or timing has more than like jobs at exponential queues."""
    from sojourn.solvers.closed_forms import journeys, visits

    if timing.kind in ("between", "end_to_end"):
        return journeys.journey_time(network, timing, classes)
    station = network.stations[network.index(timing.station)]
    if timing.kind in ("waiting", "response"):
        return visits.visit_time(network, station, classes, timing.kind == "response")
    if (
        timing.kind == "interdeparture"
        and coverage.is_quasi_reversible(network, station)
        and coverage.has_poisson_input(network, station)
    ):
        rates = class_flows(network, station)
        return path_distribution([Term.of_delays(1.0, math.fsum(rates[name] for name in classes))])
    beyond = next(iter(coverage.features(network).values()), "`job_class`")
    raise no_closed_form(f"the formulas for `{timing.kind}` do not cover {beyond}")


def _exponential_time(network: Network, timing: Timing) -> Distribution:
    """Return a cycle, response or interdeparture time of like jobs at exponential queues."""
    timed_classes(network, timing)
    _check_queues(network)
    network = relevant_part(network, timing.station)
    at = network.index(timing.station)
    if timing.kind == "response":
        found, station = _response_time(network, at), network.stations[at]
        if station.capacity and not (network.is_closed or network.stations[1:] or station.routing):
            return with_refusals(found, queue_weights(station, station.arrivals))
        return found
    if timing.kind == "interdeparture":
        return path_distribution(_interdeparture_terms(network, at))
    _require_product_form(network, network.names)
    routes = list(cycles(network, timing.station))
    terms = [term for route in routes for term in route_terms(network, *route)]
    mass = 1.0 if network.is_closed else math.fsum(share for _, share in routes)
    return _distribution(network, terms, mass)


def path_time(network: Network, path: Sequence[str], *, last_service: Any = None) -> Distribution:
    """Return the time of a job that takes an overtake-free path, at equilibrium.

    `path` lists the names of stations of `network`, in the order visited. The time runs from the
    job's arrival at the first to its departure from the last. In an open network, `last_service`
    may give the last station a service time as in `mg1_response_time`.
    """
    if isinstance(path, str) or not len(path):
        raise InputError("a path is a list of station names, such as ['q1', 'q2']")
    coverage.require(network, "`path_time`")
    timed_classes(network, Timing("response", path[0]))
    _check_queues(network)
    for origin, to in pairwise(network.stations[network.index(name)] for name in path):
        if to.name not in origin.routing:
            raise InputError(f"no job goes from '{origin.name}' straight to '{to.name}'")
    if last_service is not None:
        return _path_to_general_server(network, path, last_service)
    if len(path) == 1:
        return exact_passage(network, Timing("response", path[0]))
    _require_product_form(network, path)
    return _distribution(network, route_terms(network, path, 1.0))


def _path_to_general_server(network: Network, path: Sequence[str], service: Any) -> Distribution:
    """Return the time along a path of an open network that ends in an M/G/1 queue."""
    from sojourn.solvers.closed_forms.mg1 import response_after

    at = network.index(path[-1])
    last = network.stations[at]
    on_loop = last.name in last.routing or len(loop_through(network, last.name)) > 1
    if network.is_closed or on_loop or not last.is_fixed_rate:
        raise NotApplicable(
            "last_service needs a single server in an open network that no job comes back to; "
            "simulate a semi-Markov model instead"
        )
    _require_product_form(network, path)
    queueing_part(network, path)
    before = route_terms(network, path[:-1], 1.0)
    cases = [(float(np.exp(term.rest[0])), [rate for rate, _ in term.stages]) for term in before]
    return response_after(cases, float(flows(network)[at]), service)


def _check_queues(network: Network) -> None:
    """Refuse an open network that is unstable, and a closed one with too many jobs."""
    if not network.is_closed:
        stable_traffic(network)
    elif network.jobs > _MOST_JOBS:
        raise LimitError(f"the closed forms take at most {_MOST_JOBS:,} jobs; try `sojourn means`")


def _require_product_form(network: Network, names: Sequence[str]) -> None:
    if network.is_closed and not coverage.has_product_form(network):
        raise no_closed_form("full buffers block jobs")
    if not network.is_closed and behind_buffers(network)[[*map(network.index, names)]].any():
        raise no_closed_form("full buffers lose jobs")


def _distribution(network: Network, terms: Sequence[Term], mass: float = 1.0) -> Distribution:
    """Invert the terms of routes through a network, with the rounding of its traffic equations."""
    if network.is_closed:
        return path_distribution(terms, mass)
    # An open queue's rate minus its traffic magnifies that rounding.
    slowest = min(rate for term in terms for rate, _ in term.stages)
    rounding = 1e-15 * len(network.stations) * flows(network).max() / slowest
    return path_distribution(terms, mass, float(rounding))


def _response_time(network: Network, at: int) -> Distribution:
    """Return the time of one visit to an exponential queue."""
    station = network.stations[at]
    may_block = network.is_closed and not coverage.has_product_form(network)
    if never_queues(network, station) and not may_block:
        return path_distribution([Term.of_delays(1.0, station.rates[0])])
    lone = len(network.stations) == 1 and not network.is_closed
    is_mm1 = lone and station.is_fixed_rate and not station.routing and station.capacity is None
    if is_mm1 and station.discipline == "ps":
        from sojourn.solvers.closed_forms.sharing import mm1_ps_response_time

        return mm1_ps_response_time(station.arrivals, station.rates[0])
    check_queue(station)
    if lone and station.capacity is not None:
        if station.capacity > _MOST_JOBS:
            raise LimitError(f"the closed forms take a capacity of at most {_MOST_JOBS:,}")
        if station.routing:
            raise no_closed_form(f"jobs come back to the finite buffer of '{station.name}'")
    else:
        _require_product_form(network, [station.name])
    found = seen_on_arrival(network, at)
    if found is None:
        return _distribution(network, route_terms(network, [station.name], 1.0))
    return path_distribution(visit_terms(station, found))


def _interdeparture_terms(network: Network, at: int) -> list[Term]:
    """Return the terms of the time between departures from a lone station, or one in a ring."""
    station, count = network.stations[at], len(network.stations)
    if network.is_closed and count == 1:
        return [Term.of_delays(1.0, station.service_rate(network.jobs))]
    if not network.is_closed and count == 1:
        if not station.routing and station.capacity is None:
            return [Term.of_delays(1.0, station.arrivals)]  # Burke's theorem
        if station.is_fixed_rate and (station.capacity is None or not station.routing):
            rate, found = station.rates[0], seen_on_arrival(network, at)
            if found is None:
                emptied = station.exit_probability - station.arrivals / rate
            else:
                emptied = float(np.exp(found[0] - np.logaddexp.reduce(found)))
            cases = ((1 - emptied, rate), (emptied, station.arrivals, rate))
            return [Term.of_delays(*case) for case in cases if case[0] > 0]
    if network.is_closed and all(len(s.routing) == 1 and s.is_fixed_rate for s in network.stations):
        _require_product_form(network, [])
        return _ring_terms(network, station.name)
    raise no_closed_form(
        f"the departures of '{station.name}' are neither Poisson, nor those of a lone single "
        "server, nor those of a ring of single servers"
    )


def _ring_terms(network: Network, name: str) -> list[Term]:
    """Return the terms in a ring, where the job that leaves next heads the nearest busy queue."""
    pairs = list(zip(network.stations, flows(network), strict=True))
    ring = [pairs[network.index(other)] for other in next(cycles(network, name))[0]]
    ring = [ring[0], *ring[:0:-1]]  # the job that has just left is at the last of these
    others, terms = network.jobs - 1, []
    whole = log_constants(ring, others)[-1]
    for nearest, (station, flow) in enumerate(ring):
        constants = log_constants(ring[nearest:], others) - whole
        if nearest == len(ring) - 1:
            weight = constants[-1:]
        else:
            weight = constants[-2:-1] + math.log(flow / station.rates[0])
        if len(weight):
            terms.append(Term(tuple((s.rates[0], 0.0) for s, _ in ring[: nearest + 1]), weight))
    return terms
