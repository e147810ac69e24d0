"""Following each class through a network: where it goes, whether it can, and where it starts."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sojourn.statespace.languages.network.values import Values
from sojourn.statespace.networks.network import Network, Station, reachable
from sojourn.statespace.networks.traffic import onward, routing_matrix


class Routes:
    """Checks a network in which every station still has a `Handling` for every class."""

    def __init__(self, values: Values, network: Network) -> None:
        self.network, self.error = network, values.error
        self._differs = bool(network.open_classes) or any(
            station.fork
            or len({frozenset(h.routing.items()) for h in station.by_class.values()}) > 1
            for station in network.stations
        )
        """Whether some job may have reason to leave a station out."""
        self.circuits = {name: self._circuit(name) for name in network.population}
        """By closed class, the stations that its jobs go round, without those of their tasks."""

    def _of(self, job_class: str) -> str:
        return f" for class '{job_class}'" * (len(self.network.classes) > 1)

    def _circuit(self, job_class: str) -> set[str]:
        network, routing = self.network, routing_matrix(self.network, job_class)
        names, stations = network.names, network.stations
        whose = self._of(job_class) * self._differs
        leaks = np.array([s.by_class[job_class].exit_probability > 0 for s in stations])
        stays = ~reachable(routing.T, leaks) if self._differs else np.ones(len(names), bool)
        if not stays.any() or (leaks & stays).any():
            entered = routing.any(axis=0) & routing.any(axis=1)
            culprit = stations[int(np.argmax(leaks * (1 + routing.any(axis=0) + entered)))]
            total = 1 - culprit.by_class[job_class].exit_probability
            cause = f"the routing of '{culprit.name}'{whose} adds up to {total:.12g}"
            at = ("stations", culprit.name, "routing")
            raise self.error(at, f"{cause}; in a closed network it must be 1")
        if self._differs:  # a station that no job of the class comes back to is not on its way
            places = np.arange(len(names))
            ahead = np.array([reachable(routing, places == at) for at in places])
            stays &= (ahead <= ahead.T).all(axis=1)
        first = np.arange(len(names)) == stays.argmax()
        for links, way in ((routing, "from '{0}' to '{1}'"), (routing.T, "from '{1}' to '{0}'")):
            if (missed := stays & ~reachable(links, first)).any():
                name = names[missed.argmax()]
                cause = f"no route leads {way.format(names[stays.argmax()], name)}{whose}"
                raise self.error(("stations", name), f"{cause}; a closed network needs one")
        return {name for name, is_on_it in zip(names, stays, strict=True) if is_on_it}

    def visited(self) -> Network:
        """Keep each class only at the stations that it can come to."""
        network, found = self.network, {}
        if not any(s.arrivals or s.initial for s in network.stations) and not network.is_closed:
            cause = "no job ever enters; give a population (closed) or a station's arrivals (open)"
            raise self.error((), cause)
        for name in network.classes:
            entered = self.circuits.get(name) or {
                station.name
                for station in network.stations
                if station.by_class[name].arrivals or station.by_class[name].initial
            }
            if len(network.classes) == 1 and not network.is_closed:
                entered = set(network.names)
            found[name] = onward(network, name, entered, tasks=True)
            self._check_forks(name, found[name])
            self._check_leaving(name, found[name] - self.circuits.get(name, set()))
        stations = tuple(
            replace(s, by_class={c: h for c, h in s.by_class.items() if s.name in found[c]})
            for s in network.stations
        )
        for station in stations:
            if not station.by_class and not network.open_classes:
                cause = f"no route leads to '{station.name}'; a closed network needs one"
                raise self.error(("stations", station.name), cause)
        return replace(network, stations=stations)

    def _check_leaving(self, job_class: str, names: set[str]) -> None:
        network = self.network
        exits = np.array([s.by_class[job_class].exit_probability > 0 for s in network.stations])
        leaves = reachable(routing_matrix(network, job_class).T, exits)
        for name in (n for n, may in zip(network.names, leaves, strict=True) if not may):
            if name in names:
                raise self.error(
                    ("stations", name, "routing"),
                    f"jobs at '{name}' can never leave the network{self._of(job_class)}; let some "
                    "routing add up to less than 1, or close the network with a population",
                )

    def _check_forks(self, job_class: str, visited: set[str]) -> None:
        network = self.network
        for fork in (s for s in network.stations if s.fork and s.name in visited):
            inside, at = onward(network, job_class, fork.fork, True), ("stations", fork.name)
            if fork.name in inside:
                raise self.error(
                    (*at, "fork"),
                    f"the tasks of '{fork.name}' come back to it; a task is done where its routing "
                    f"ends, and the job then follows the routing of '{fork.name}'",
                )
            if job_class not in network.population:
                continue
            for station in network.stations:
                is_next = station.name in fork.by_class[job_class].routing
                is_inside = station.name in inside
                abandons = station.by_class[job_class].abandonment
                is_bounded = station.capacity and (is_next or is_inside)
                if is_bounded or (abandons and is_inside):
                    key = "capacity" if is_bounded else "abandonment"
                    raise self.error(
                        ("stations", station.name, key),
                        f"'{station.name}' can have no {key}: a closed class comes from the "
                        f"fork '{fork.name}', where a job can neither be lost nor served again",
                    )

    def with_jobs_placed(self, network: Network, fixed: Collection[str]) -> Network:
        """Give the stations' `initial` jobs to the closed classes, and place those left over.

        They fill the first stations of their circuit that have room and are not `fixed`.
        """
        queues = [s for s in network.stations if any(s.name in c for c in self.circuits.values())]
        room = sum(station.capacity or math.inf for station in queues)
        if room < network.jobs + (len(queues) > 1):
            raise self.error(
                ("population",),
                f"the capacities add up to {room}, which leaves {network.jobs} jobs no room to "
                "move; raise one, or lower the population",
            )
        left = {
            name: jobs
            - sum(s.by_class[name].initial for s in network.stations if name in s.by_class)
            for name, jobs in network.population.items()
        }
        placed, surplus = {station.name: station for station in network.stations}, 0
        for station in sorted(queues, key=lambda s: (s.name not in fixed, bool(s.fork))):
            free = station.initial if station.name in fixed else station.capacity or math.inf
            free -= sum(handling.initial for handling in station.by_class.values())
            for name in (c for c in left if station.name in self.circuits[c]):
                jobs = int(max(min(left[name], free), 0))
                placed[station.name] = _with_jobs(placed[station.name], name, jobs)
                left[name], free = left[name] - jobs, free - jobs
            surplus += int(free) if station.name in fixed else 0
        if surplus or any(left.values()):
            total = network.jobs + surplus - sum(left.values())
            where = next((("stations", n, "initial") for n in network.names if n in fixed), None)
            cause = f"the initial jobs add up to {total}, but the population is {network.jobs}"
            if total == network.jobs or where is None:
                name = next(name for name in left if left[name])
                cause = f"the capacities and initial jobs leave no place for those of '{name}'"
            raise self.error(where or ("population",), cause)
        return replace(network, stations=tuple(placed.values()))


def _with_jobs(station: Station, job_class: str, jobs: int) -> Station:
    handling = station.by_class[job_class]
    by_class = {**station.by_class, job_class: replace(handling, initial=handling.initial + jobs)}
    return replace(station, by_class=by_class, initial=sum(h.initial for h in by_class.values()))
