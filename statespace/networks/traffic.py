"""Where the jobs of each class go, how many of them, and which timings they can have."""

import math
from collections.abc import Iterable

import numpy as np

from sojourn.core.errors import InputError, NotApplicable, suggestion
from sojourn.statespace.networks.network import Network, Station, Timing, reachable

CRITICAL = 1 - 1e-12
"""From this load on, a queue is unstable."""
TO_STABILISE = "give it more servers or a capacity, or follow its growth with `sojourn transient`"
"""The advice for an unstable queue."""


class Unstable(NotApplicable):
    """Some queue grows for ever, so the network has no equilibrium."""


def routing_matrix(network: Network, job_class: str, tasks: bool = False) -> np.ndarray:
    """Return a class's chances of each next station. With `tasks`, a fork feeds its branches."""
    places = {name: at for at, name in enumerate(network.names)}
    matrix = np.zeros((len(places), len(places)))
    for row, station in zip(matrix, network.stations, strict=True):
        if job_class in station.by_class:
            for to, share in station.by_class[job_class].routing.items():
                row[places[to]] += share
            for branch in station.fork if tasks else ():
                row[places[branch]] += 1
    return matrix


def onward(network: Network, job_class: str, names: Iterable[str], tasks: bool = False) -> set[str]:
    """Name these stations, and those that a job of the class can go on to."""
    found = reachable(routing_matrix(network, job_class, tasks), np.isin(network.names, [*names]))
    return {name for name, is_found in zip(network.names, found, strict=True) if is_found}


def may_lose(station: Station, job_class: str) -> bool:
    """Whether a job of an open class may be turned away here, or give up."""
    handling = station.by_class.get(job_class)
    return bool(handling and (station.capacity is not None or handling.abandonment))


def open_flows(network: Network, job_class: str, least: bool = False) -> np.ndarray:
    """Return an open class's arrival rate at each station, tasks included, if none were lost.

    With `least`, a station that may lose jobs is taken to pass none on.
    """
    matrix = routing_matrix(network, job_class, tasks=True)
    if least:
        lossy = [may_lose(station, job_class) for station in network.stations]
        matrix[lossy] = 0.0
        for row, station in zip(matrix, network.stations, strict=True):
            inside = onward(network, job_class, station.fork, True) if station.fork else ()
            if any(lossy[network.index(name)] for name in inside):
                row[:] = [station.fork.count(name) * row.any() for name in network.names]
    arrivals = [
        s.by_class[job_class].arrivals if job_class in s.by_class else 0 for s in network.stations
    ]
    return np.maximum(np.linalg.solve(np.eye(len(matrix)) - matrix.T, arrivals), 0.0)


def loads(network: Network, least: bool = False) -> np.ndarray:
    """Return by station the share of its servers that the open classes' patient jobs ask for."""
    found = np.zeros(len(network.stations))
    for job_class in network.open_classes:
        flows = open_flows(network, job_class, least)
        for at, station in enumerate(network.stations):
            handling = station.by_class.get(job_class)
            if handling and handling.service and not handling.abandonment:
                found[at] += flows[at] * handling.service.mean / station.top_speed
    return found


def check_loads(network: Network) -> None:
    """Refuse a network with a queue that is sure to grow for ever. Others may still be unstable."""
    for station, load in zip(network.stations, loads(network, least=True), strict=True):
        if station.capacity is None and load >= CRITICAL:
            raise Unstable(
                f"the network is unstable: '{station.name}' has a load of {load:.6g}, which must "
                "be below 1",
                TO_STABILISE,
            )


def require_routing(network: Network) -> None:
    """Refuse the parts of a description that only mean values can use."""
    if network.has_only_demands:
        raise NotApplicable(
            f"{network.source.name} gives demands, which fix mean values only; use `sojourn "
            "means`, or give each station a rate and routing"
        )
    if any(network.think_time.values()):
        raise NotApplicable(
            f"{network.source.name} has a think_time, which has no place in the routing; use "
            '`sojourn means`, or route the jobs through a station with servers = "infinite"'
        )


def timed_classes(network: Network, timing: Timing) -> list[str]:
    """Return the classes whose jobs begin the timing. Refuse a time that no job ever takes."""
    require_routing(network)
    classes = list(network.classes)
    if timing.job_class is not None:
        if timing.job_class not in classes:
            hint = suggestion(timing.job_class, classes) or f"; it has {', '.join(classes)}"
            raise InputError(f"{network.source.name} has no class '{timing.job_class}'{hint}")
        classes = [timing.job_class]
    jobs = "job" if timing.job_class is None else f"job of class '{timing.job_class}'"
    if timing.kind == "end_to_end":
        for name in (name for name in network.bypass if timing.job_class in (None, name)):
            raise NotApplicable(
                f"some jobs of class '{name}' go from their source to a sink in no time, which "
                "`end_to_end` does not cover; time the others with `between` or `response`"
            )
        if classes := [name for name in classes if name in network.open_classes]:
            return classes
        raise NotApplicable(
            f"no {jobs} ever enters or leaves the network; use `cycle` or `between`"
        )
    at = network.index(timing.station)
    station, start = network.stations[at], timing.station
    closed = network.population
    classes = [name for name in classes if name in station.by_class]
    classes = [c for c in classes if (closed[c] if c in closed else open_flows(network, c)[at])]
    if not classes:
        cause = f"no arrivals reach '{start}', so it is empty at equilibrium"
        if timing.job_class is not None:
            cause = f"no {jobs} reaches '{start}' at equilibrium"
        raise NotApplicable(cause, "use `target` for a passage from the initial state")
    if timing.kind == "waiting" and station.fork:
        raise NotApplicable(
            f"'{start}' is a fork, where no job waits for service; use `response` for the time "
            "until the join, or name a branch"
        )
    if timing.kind == "between":
        network.index(timing.until)
        if not any(timing.until in onward(network, name, [start]) for name in classes):
            inside = any(timing.until in onward(network, c, [start], True) for c in classes)
            hint = "; only its tasks go there, so name their fork" * inside
            raise NotApplicable(f"no {jobs} goes from '{start}' to '{timing.until}'{hint}")
    if timing.kind == "cycle" and not any(
        start in onward(network, name, station.by_class[name].routing) for name in classes
    ):
        raise NotApplicable(
            f"no {jobs} ever comes back to '{start}', so it has no cycle time; use `response` or "
            "`interdeparture`"
        )
    return classes


def most_jobs(network: Network, station: Station) -> float:
    """Return how many jobs and tasks a station can ever hold."""
    most = 0.0
    for job_class in station.by_class:
        jobs = network.population.get(job_class, math.inf)
        forks = [s for s in network.stations if s.fork and job_class in s.by_class]
        forks = [s for s in forks if station.name in onward(network, job_class, s.fork, True)]
        if jobs and any(fork.quorum < len(fork.fork) for fork in forks):
            jobs = math.inf  # the tasks that a join did not wait for may pile up
        copies = (
            sum(station.name in onward(network, job_class, [branch], True) for branch in fork.fork)
            for fork in forks
        )
        most += jobs * math.prod(copies)
    return min(most, station.capacity or math.inf)
