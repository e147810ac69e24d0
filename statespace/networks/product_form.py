"""What Jackson's, Gordon and Newell's and the arrival theorem say about a network.

Weights are kept as logarithms, in extended precision where the machine has it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sojourn.distributions.laws import Law
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.chain.relevance import restricted
from sojourn.statespace.networks.coverage import has_product_form
from sojourn.statespace.networks.network import Network, Station, reachable
from sojourn.statespace.networks.traffic import open_flows


def upstream(network: Network, marked: Sequence[bool] | np.ndarray) -> np.ndarray:
    """Mark these stations, and those that can send them jobs."""
    return reachable(network.routing_matrix().T, np.array(marked))


def downstream(network: Network, marked: Sequence[bool] | np.ndarray) -> np.ndarray:
    """Mark these stations, and those that their jobs can go on to."""
    return reachable(network.routing_matrix(), np.array(marked))


def behind_buffers(network: Network) -> np.ndarray:
    """Mark the stations whose traffic a finite buffer shapes."""
    return downstream(network, [station.capacity is not None for station in network.stations])


def loop_through(network: Network, name: str) -> list[str]:
    """Name a station and those from which a job that has left it can come back."""
    here = [other == name for other in network.names]
    inside = upstream(network, here) & downstream(network, here)
    return [other for other, kept in zip(network.names, inside, strict=True) if kept]


def relevant_part(network: Network, name: str) -> Network:
    """Cut a stable open network down to what matters to one station at equilibrium, exactly.

    Nothing downstream can act on it. The unbounded stations upstream that its jobs never come back
    to are a Jackson network, whose departures are independent Poisson streams.
    """
    if network.is_closed:
        return network
    here = [other == name for other in network.names]
    busy = downstream(network, [station.arrivals > 0 for station in network.stations])
    feeding = upstream(network, here) & busy
    poisson = feeding & ~downstream(network, here) & ~behind_buffers(network)
    return restricted(network, {network.names[at] for at in np.flatnonzero(feeding & ~poisson)})


def flows(network: Network) -> np.ndarray:
    """Return arrival rates; in a closed network, scaled so that the bottleneck has load 1."""
    visits = np.maximum(network.visits(), 0.0)
    if network.is_closed:
        rates = [station.service_rate(network.jobs) for station in network.stations]
        return visits / (visits / rates).max()
    return visits * downstream(network, [station.arrivals > 0 for station in network.stations])


def class_flows(network: Network, station: Station) -> dict[str, float]:
    """Return the rate at which each open class that reaches a station does so, if none is lost."""
    at, classes = network.index(station.name), network.open_classes
    rates = {c: float(open_flows(network, c)[at]) for c in classes if c in station.by_class}
    return {name: rate for name, rate in rates.items() if rate}


def law_at(station: Station, job_class: str) -> Law:
    """Return the law of a class's service time at a station that is no fork."""
    law = station.by_class[job_class].service
    assert law is not None
    return law


def as_exponential(station: Station, flows: Mapping[str, float]) -> Station:
    """Give a station the `rates` at which it serves this mix of classes on average."""
    if station.rates:
        return station
    work = math.fsum(flow * law_at(station, name).mean for name, flow in flows.items())
    return replace(station, rates=(math.fsum(flows.values()) / work if work else 1.0,))


def log_constants(stations: Iterable[tuple[Station, float]], most: int) -> np.ndarray:
    """Return log G(n) for n = 0..most, of these stations with these flows (Buzen's convolution)."""
    pairs: list[tuple[Station, Any]] = list(stations)
    if delay := sum(np.longdouble(flow) / s.rates[0] for s, flow in pairs if s.is_delay):
        pairs = [pair for pair in pairs if not pair[0].is_delay]
        pairs.append((Station("delay", (1.0,), math.inf), delay))
    constants = np.full(most + 1, -np.inf, np.longdouble)
    constants[0] = 0
    # f(n) is geometric once the rate is constant. Each n before that costs a pass over G,
    # except at the first station, so the station with the most such n goes first.
    pairs.sort(key=lambda pair: -_constant_rate_from(pair[0], most))
    for rank, (station, flow) in enumerate(pairs):
        factors = log_factors(station, flow, most)
        if rank == 0:
            constants = factors
        elif most and flow:
            head = _constant_rate_from(station, most) - 1
            slope = np.log(np.longdouble(flow) / station.service_rate(most))
            line = slope * np.arange(most + 1 - head)
            tail = np.logaddexp.accumulate(constants[: len(line)] - line) + line + factors[head]
            constants = log_convolve(factors[:head], constants)
            constants[head:] = np.logaddexp(constants[head:], tail)
    return constants


def log_convolve(short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """Multiply two series given by the logarithms of their terms, to the length of `long`."""
    product = np.full(len(long), -np.inf, np.longdouble)
    for shift in np.flatnonzero(short[: len(long)] > -np.inf):
        product[shift:] = np.logaddexp(product[shift:], short[shift] + long[: len(long) - shift])
    return product


def _constant_rate_from(station: Station, most: int) -> int:
    """Return the queue length from which the rate of completions no longer changes."""
    return int(min(max(len(station.rates), station.servers), most))


def seen_on_arrival(network: Network, index: int) -> np.ndarray | None:
    """Return the log weights of the number of jobs that an admitted job finds at a station.

    For a closed product form, or an open network of one station with a finite buffer; else None.
    """
    pairs = list(zip(network.stations, flows(network), strict=True))
    station, flow = pairs.pop(index)
    if network.is_closed and has_product_form(network):
        others = network.jobs - 1
        return log_factors(station, flow, others) + log_constants(pairs, others)[::-1]
    if not pairs and station.capacity is not None:
        return log_factors(station, flow, station.capacity - 1)
    return None
