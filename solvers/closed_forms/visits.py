"""The wait and the response time at one station of any network, where they have a closed form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sojourn.distributions.distribution import Distribution
from sojourn.distributions.laws import Deterministic, exponential
from sojourn.solvers.closed_forms.mixture import distribution_of
from sojourn.solvers.closed_forms.parts import NO_TIME, Sum, own_service
from sojourn.solvers.closed_forms.paths import path_distribution
from sojourn.solvers.closed_forms.priorities import mg1_visit, wait_at_busy_servers
from sojourn.solvers.closed_forms.routes import (
    check_queue,
    erlang_c,
    never_queues,
    no_closed_form,
    visit_terms,
)
from sojourn.solvers.closed_forms.waiting_line import (
    line_wait,
    no_wait,
    queue_weights,
    with_refusals,
)
from sojourn.statespace.networks import coverage
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import (
    as_exponential,
    class_flows,
    law_at,
    seen_on_arrival,
)
from sojourn.statespace.networks.stability import final_rate
from sojourn.statespace.networks.traffic import loads, may_lose, open_flows

_MOST_WORK = 4e7
"""The operations that the convolution over several classes may take: about a second."""


def visit_time(
    network: Network, station: Station, classes: Sequence[str], with_service: bool
) -> Distribution:
    """Return the wait of these classes' jobs, or `with_service` their response time."""
    _refuse_fork(station)
    is_free = station.discipline == "ps" or station.servers == math.inf
    if is_free and not with_service and station.capacity is None:
        return no_wait()
    if any(name in network.population for name in station.by_class):
        return _closed_visit(network, station, classes, with_service)
    flows = class_flows(network, station)
    laws, total = {law_at(station, name) for name in flows}, math.fsum(flows.values())
    if any(may_lose(station, name) for name in flows):
        return _lossy_visit(network, station, {name: flows[name] for name in classes}, with_service)
    if len(laws) == 1 and station.is_fixed_rate and coverage.has_poisson_input(network, station):
        (law,) = laws
        if station.discipline == "ps" and law.is_exponential:
            from sojourn.solvers.closed_forms.sharing import mm1_ps_response_time

            return mm1_ps_response_time(total, 1 / law.mean)
        if station.discipline == "fcfs" and isinstance(law, Deterministic):
            from sojourn.solvers.closed_forms import mg1

            formula = mg1.mg1_response_time if with_service else mg1.mg1_queueing_time
            return formula(total, law.time)
    options = [(flows[c], open_visit(network, station, c, with_service)) for c in classes]
    if len({law_at(station, name) for name in classes}) > 1:
        require_known_flows(network, station, classes)
    return distribution_of(Sum.either(options), rounding=traffic_rounding(network, [station]))


def open_visit(network: Network, station: Station, job_class: str, with_service: bool) -> Sum:
    """Return the time at a pure delay, an M/G/1, or an M/M/c that does not preempt."""
    name = station.name
    _refuse_fork(station)
    if any(may_lose(station, other) for other in station.by_class):
        raise no_closed_form(f"jobs can be lost at '{name}'")
    service = own_service(law_at(station, job_class)) if with_service else NO_TIME
    if never_queues(network, station):
        return service
    check_queue(station)
    if any(other in network.population for other in station.by_class):
        raise no_closed_form(f"open and closed classes meet at '{name}'")
    _require_product_form_input(network, station)
    flows = class_flows(network, station)
    queue, flow = as_exponential(station, flows), math.fsum(flows.values())
    in_order = replace(station, discipline="fcfs")
    if coverage.is_quasi_reversible(network, station):
        wait = own_service(exponential(final_rate(queue) - flow))
        if with_service and station.servers == 1:
            return wait
    elif coverage.is_mg1(network, station):
        return mg1_visit(network, station, job_class, with_service)
    elif station.discipline == "priority" and coverage.is_quasi_reversible(network, in_order):
        wait = wait_at_busy_servers(network, station, job_class)
    else:
        raise no_closed_form(f"{coverage.describe(network, station)} has several servers")
    free, full = np.exp(erlang_c(queue, flow)).astype(float).tolist()
    return Sum.either([(free, NO_TIME), (full, wait)]).then(service)


def require_known_flows(network: Network, station: Station, classes: Sequence[str]) -> None:
    """Refuse a station where losses upstream change how often each of these classes comes."""
    at = network.index(station.name)
    for name in classes:
        least, most = (open_flows(network, name, losing)[at] for losing in (True, False))
        if least < most * (1 - 1e-13):
            raise no_closed_form(f"losses decide the mix of classes at '{station.name}'")


def traffic_rounding(network: Network, stations: Sequence[Station]) -> float:
    """Return the rounding of the traffic equations, as a load near 1 magnifies it in a CDF."""
    load = loads(network)[[network.index(station.name) for station in stations]].max()
    return 1e-15 * len(network.stations) * float(load / (1 - load))


def _refuse_fork(station: Station) -> None:
    if station.fork:
        raise no_closed_form(f"the tasks of the fork '{station.name}' depend on each other")


def _require_product_form_input(network: Network, station: Station) -> None:
    """Refuse arrivals unlike a product form's. If the station spoils any loop, they are Poisson."""
    if (spoiler := coverage.spoiler(network, station)) is not None:
        cause = coverage.describe(network, spoiler)
        raise no_closed_form(f"{cause} shapes the arrivals at '{station.name}'")


def _lossy_visit(
    network: Network, station: Station, timed: Mapping[str, float], with_service: bool
) -> Distribution:
    """Return a time at Erlang's loss queue, for any service law, or at his abandonment queue."""
    _require_product_form_input(network, station)
    flows = class_flows(network, station)
    queue, flow = as_exponential(station, flows), math.fsum(flows.values())
    if station.discipline == "ps" or station.servers >= (station.capacity or math.inf):
        if with_service:
            check_queue(station)
        weights = queue_weights(queue, flow)
        if not with_service:
            return with_refusals(no_wait(), weights)
        services = [(rate, own_service(law_at(station, name))) for name, rate in timed.items()]
        return with_refusals(distribution_of(Sum.either(services)), weights)
    check_queue(station)
    patient = {name: replace(station.by_class[name], abandonment=0.0) for name in flows}
    unbounded = replace(station, capacity=None, by_class=patient)
    if not coverage.is_quasi_reversible(network, unbounded):
        raise no_closed_form(f"jobs are lost beside {coverage.describe(network, unbounded)}")
    abandonment, *others = {station.by_class[name].abandonment for name in flows}
    if others:
        raise no_closed_form(f"abandonment differs by class at '{station.name}'")
    if abandonment and with_service:
        raise no_closed_form(f"abandonment at '{station.name}' has one only for `waiting`")
    weights = queue_weights(queue, flow, abandonment)
    found = _given_queue(queue, weights[: station.capacity], with_service, abandonment)
    return with_refusals(found, weights)


def _closed_visit(
    network: Network, station: Station, classes: Sequence[str], with_service: bool
) -> Distribution:
    """Return a time in a closed network, where a job finds the equilibrium without itself."""
    if network.open_classes:
        raise no_closed_form("the network has open and closed classes together")
    for other in network.stations:
        if not coverage.is_quasi_reversible(network, other):
            raise no_closed_form(f"{coverage.describe(network, other)} breaks the product form")
    if not with_service and (station.discipline == "ps" or station.servers >= network.jobs):
        return no_wait()
    laws = [law_at(station, name) for name in classes]
    if not (is_delay := never_queues(network, station)):
        check_queue(station)
    elif len(set(laws)) == 1:
        return distribution_of(own_service(laws[0]))
    if coverage.is_exponential(network):
        found = seen_on_arrival(network, network.index(station.name))
        return _given_queue(station, np.asarray(found), with_service)
    by_class = _seen_by_class(network, station, classes)
    largest = float(np.abs(by_class[by_class > -np.inf]).max())
    rounding = 4e-16 * largest * math.sqrt(network.jobs * len(network.stations))
    if is_delay:
        flows = np.exp(np.logaddexp.reduce(by_class - by_class.max(), axis=1)).tolist()
        options = list(zip(flows, map(own_service, laws), strict=True))
        return distribution_of(Sum.either(options), rounding=rounding)
    queue = as_exponential(station, {classes[0]: 1.0})
    return _given_queue(queue, np.logaddexp.reduce(by_class), with_service, rounding=rounding)


def _seen_by_class(network: Network, station: Station, classes: Sequence[str]) -> np.ndarray:
    """Return by class and by the number found the logarithms of the rates of arrivals, scaled."""
    from sojourn.solvers.mean_values.marginals import length_weights
    from sojourn.solvers.mean_values.model import closed_model

    model = closed_model(network)
    centre = model.centres[network.index(station.name)]
    rows = [model.classes.index(name) for name in classes]
    visits = [centre.demands[r] / law_at(station, model.classes[r]).mean for r in rows]
    return length_weights(model, centre, _MOST_WORK)[rows, :-1] + np.log(visits)[:, None]


def _given_queue(
    station: Station,
    found: np.ndarray,
    with_service: bool,
    abandonment: float = 0.0,
    rounding: float = 0.0,
) -> Distribution:
    """Return a time at exponential servers, given the log weights of the number of jobs found."""
    if not with_service:
        return line_wait(station, found, abandonment, rounding)
    terms = visit_terms(station, found.astype(np.longdouble))
    return path_distribution([t for t in terms if (t.rest > -np.inf).any()], rounding=rounding)
