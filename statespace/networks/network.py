"""A queueing network, as the engine and all comparators read it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sojourn.core.errors import InputError, suggestion
from sojourn.distributions.laws import Law
from sojourn.statespace.model import Source

DEFAULT_CLASS = "jobs"
"""The name of the one class of a network that names none."""
DISCIPLINES = ("fcfs", "ps", "priority", "preemptive")


@dataclass(frozen=True)
class Handling:
    """What a station does with the jobs, and the tasks, of one class."""

    service: Law | None
    """None at a fork."""
    routing: Mapping[str, float] = field(default_factory=dict)
    arrivals: float = 0.0
    abandonment: float = 0.0
    """The rate at which each job gives up while it is not being served."""
    initial: int = 0
    interarrival: Law | None = None
    """Of the times between `arrivals`, unless those are Poisson."""

    @property
    def exit_probability(self) -> float:
        """The chance that a job leaves the network from here."""
        return _missing(self.routing)


@dataclass(frozen=True)
class Station:
    """One queue, or a fork. It has `by_class`, or (for mean values only) `demand`.

    `routing`, and `rates` but for a list of them, are filled only in an exponential network (see
    `coverage`). `arrivals` and `initial` are sums over the classes.
    """

    name: str
    rates: tuple[float, ...] = ()
    """One server's rate with 1, 2, .. jobs present. The last one repeats."""
    servers: float = 1
    """A whole number, or `math.inf`."""
    discipline: str = "fcfs"
    """One of `DISCIPLINES`. With priorities, the visiting classes have at least two."""
    routing: Mapping[str, float] = field(default_factory=dict)
    arrivals: float = 0.0
    capacity: int | None = None
    initial: int = 0
    demand: Mapping[str, float] = field(default_factory=dict)
    copies: int = 1
    by_class: Mapping[str, Handling] = field(default_factory=dict)
    """For each class that can come here."""
    fork: tuple[str, ...] = ()
    """The stations that each get a task. A task is done when it would leave the network."""
    quorum: int = 0
    """The job goes on when so many of its tasks are done. The others run on."""

    @property
    def speeds(self) -> tuple[float, ...]:
        """With 1, 2, .. jobs present, how fast each server works through a service time."""
        return tuple(rate / self.rates[0] for rate in self.rates) or (1.0,)

    @property
    def top_speed(self) -> float:
        """The speed of all servers together, with an endless queue."""
        return self.speeds[-1] * self.servers

    def service_rate(self, jobs: int) -> float:
        """Return the rate of completions with this many jobs present."""
        return self.rates[min(jobs, len(self.rates)) - 1] * min(jobs, self.servers) if jobs else 0.0

    def service_rates(self, jobs: np.ndarray) -> np.ndarray:
        """Return `service_rate` for an array of queue lengths."""
        each = np.array(self.rates)[np.clip(jobs, 1, len(self.rates)) - 1]
        return each * np.minimum(jobs, self.servers)

    @property
    def exit_probability(self) -> float:
        """The chance that a job leaves an exponential network from here."""
        return _missing(self.routing)

    @property
    def is_delay(self) -> bool:
        """Whether no job ever waits or slows another."""
        return self.servers == math.inf and len(set(self.rates)) <= 1

    @property
    def is_fixed_rate(self) -> bool:
        """Whether it is one server whose speed does not depend on its queue."""
        return self.servers == 1 and len(set(self.rates)) <= 1


@dataclass(frozen=True)
class Network:
    """Stations and the jobs among them. `population` has the closed classes.

    In a closed network with routing, the stations' `initial` jobs add up to the population.
    """

    stations: tuple[Station, ...]
    population: Mapping[str, int] = field(default_factory=dict)
    think_time: Mapping[str, float] = field(default_factory=dict)
    source: Source = field(default_factory=lambda: Source("network", "network", ""))
    priorities: Mapping[str, float] = field(default_factory=dict)
    """For every class, in order. The larger goes first."""
    has_made_up_routes: bool = False
    """Whether the routing only stands in for demands, and so gives nothing but mean values."""
    cycles_per_visit: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """By class and station, what one visit adds to the class's throughput in mean values.

    A class that is not here counts its arrivals, or if closed its visits to its first station.
    """
    bypass: Mapping[str, float] = field(default_factory=dict)
    """By open class, the rate of further arrivals that leave at once, and meet no station."""

    @property
    def has_only_demands(self) -> bool:
        """Whether it lacks true routes, and so fixes nothing but mean values."""
        return self.has_made_up_routes or any(station.demand for station in self.stations)

    @property
    def classes(self) -> list[str]:
        """The names of all classes."""
        return list(self.priorities or self.population or [DEFAULT_CLASS])

    @property
    def open_classes(self) -> list[str]:
        """The names of the classes that have no population."""
        return [name for name in self.classes if name not in self.population]

    @property
    def is_closed(self) -> bool:
        """Whether some class is closed. Only a mixed network then has open classes too."""
        return bool(self.population)

    @property
    def jobs(self) -> int:
        """The population of all closed classes together."""
        return sum(self.population.values())

    @property
    def names(self) -> list[str]:
        """The names of the stations, in order."""
        return [station.name for station in self.stations]

    def index(self, name: str) -> int:
        """Return a station's position, or refuse an unknown name."""
        if name not in self.names:
            hint = suggestion(name, self.names) or f"; it has {', '.join(self.names)}"
            raise InputError(f"{self.source.name} has no station '{name}'{hint}")
        return self.names.index(name)

    def priority_at(self, station: Station, job_class: str) -> float:
        """Return a class's priority, or 0 at a station that ignores priorities."""
        return self.priorities[job_class] if station.discipline in ("priority", "preemptive") else 0

    def routing_matrix(self) -> np.ndarray:
        """Return an exponential network's routing probabilities, as [from, to]."""
        names = self.names
        return np.array([[s.routing.get(to, 0.0) for to in names] for s in self.stations], float)

    def visits(self) -> np.ndarray:
        """Solve the traffic equations, ignoring losses.

        Open: each station's arrival rate. Closed: its visits per visit to the first station.
        """
        system = np.eye(len(self.stations)) - self.routing_matrix().T
        inflow = np.array([station.arrivals for station in self.stations], float)
        if self.is_closed:
            system[0], inflow[0] = np.eye(len(inflow))[0], 1.0
        return np.linalg.solve(system, inflow)


@dataclass(frozen=True)
class Timing:
    """Which time of a network is asked for, at equilibrium."""

    kind: Literal["cycle", "response", "interdeparture", "waiting", "between", "end_to_end"]
    station: str = ""
    until: str = ""
    """For "between": the station whose departure ends it."""
    job_class: str | None = None
    """None times the jobs of all classes."""

    def as_keywords(self) -> dict[str, str | bool]:
        """Return the keywords of `passage` that ask for it."""
        named = f"{self.station},{self.until}" if self.until else self.station
        of_class = {} if self.job_class is None else {"job_class": self.job_class}
        return {self.kind: named or True, **of_class}


def _missing(routing: Mapping[str, float]) -> float:
    """Return what a routing lacks to 1, rounding aside."""
    missing = 1 - math.fsum(routing.values())
    return missing if missing > 1e-14 else 0.0


def reachable(links: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Mark the stations that the nonzero `links[from, to]` lead to from `start`, and `start`."""
    # Not SciPy's csgraph: every network is checked with this, and importing that takes longer.
    found = frontier = np.array(start, bool)
    while frontier.any():
        frontier = links[frontier].any(axis=0) & ~found
        found = found | frontier
    return found
