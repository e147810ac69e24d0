"""Times over several stations of an open network, as mixtures of classes and routes.

Along an overtake-free path of a product form, the times at the stations are independent (Walrand
and Varaiya, "Sojourn Times and the Overtaking Condition in Jacksonian Networks"). In reversed time,
they are independent of the earlier departures too, so the path may end in an M/G/1 FCFS queue.
"""

import functools
import math
from collections.abc import Sequence

from sojourn.distributions.distribution import Distribution
from sojourn.solvers.closed_forms.mixture import distribution_of
from sojourn.solvers.closed_forms.parts import Sum
from sojourn.solvers.closed_forms.routes import no_closed_form, queueing_part, routes_from
from sojourn.solvers.closed_forms.visits import (
    open_visit,
    require_known_flows,
    traffic_rounding,
    visit_time,
)
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import class_flows


def journey_time(network: Network, timing: Timing, classes: Sequence[str]) -> Distribution:
    """Return a `between` or an `end_to_end` time of these classes."""
    if closed := [name for name in classes if name in network.population]:
        raise no_closed_form(
            f"paths of the closed class '{closed[0]}' need like jobs and plain queues"
        )
    starts = _starts(network, timing, classes)
    ways = [
        (flow * share, name, route)
        for (name, start), flow in starts.items()
        for route, share in routes_from(network, name, start, timing.until or None)
    ]
    visited = {station for _, _, route in ways for station in route or ()}
    stations = [station for station in network.stations if station.name in visited]
    if len(stations) == 1:  # then the timed classes come to it from outside alone
        return visit_time(network, stations[0], [name for name, _ in starts], with_service=True)

    @functools.cache
    def visit(job_class: str, name: str) -> Sum:
        return open_visit(network, network.stations[network.index(name)], job_class, True)

    options = []
    for weight, job_class, route in ways:
        if route is not None:
            visits = [visit(job_class, name) for name in route]
            _check_order(network, route)
            options.append((weight, functools.reduce(Sum.then, visits)))
    lost = math.fsum(weight for weight, _, route in ways if route is None)
    lost /= math.fsum(starts.values())
    return distribution_of(Sum.either(options), lost, traffic_rounding(network, stations))


def _starts(
    network: Network, timing: Timing, classes: Sequence[str]
) -> dict[tuple[str, str], float]:
    """Return the rate at which timed jobs set out, by class and station."""
    if timing.kind == "end_to_end":
        return {
            (name, station.name): handling.arrivals
            for station in network.stations
            for name, handling in station.by_class.items()
            if name in classes and handling.arrivals
        }
    station = network.stations[network.index(timing.station)]
    if len(classes) > 1:
        require_known_flows(network, station, classes)
    flows = class_flows(network, station)
    return {(name, station.name): flows[name] for name in classes if name in flows}


def _check_order(network: Network, route: Sequence[str]) -> None:
    """Refuse a route on which a later job can overtake."""
    path = queueing_part(network, route)[1]
    if len(path) > 1 and (last := network.stations[path[-1]]).discipline != "fcfs":
        raise no_closed_form(f"later jobs overtake by their priority at '{last.name}'")
