"""From a network and a timing to the tables that the kernel reads, and its state at time 0."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.distributions.laws import PARAMETRIC, Law, Phases, Samples
from sojourn.engine.simulation.networks import records
from sojourn.engine.simulation.networks.records import EXIT, NONE, UNLIMITED, Floor
from sojourn.engine.simulation.streams import KEY, seed_key
from sojourn.statespace.networks.network import Network, Station, Timing

_MOST_JUMPS = 1e5
"""Between phases, in a mean service."""
_ENDS = {
    "response": records.ON_DEPARTURE,
    "between": records.ON_DEPARTURE,
    "waiting": records.ON_SERVICE,
    "cycle": records.ON_ARRIVAL,
    "interdeparture": records.BETWEEN_DEPARTURES,
}


class Blueprint:
    """What all replications have in common. Jobs of the classes `timed` begin the timing."""

    def __init__(self, network: Network, timing: Timing, timed: Collection[str]) -> None:
        self.network, self.timing = network, timing
        self.visits = [(station, name) for station in network.stations for name in station.by_class]
        """By handling, its station and class."""
        self._rows = {(station.name, name): row for row, (station, name) in enumerate(self.visits)}
        self._choices: list[tuple[int, int, float, float]] = []
        self._numbers: list[float] = []
        self._laws: dict[Law, dict[str, float]] = {}
        self._stations = np.zeros(len(network.stations), records.STATION)
        self._handlings = np.zeros(len(self.visits), records.HANDLING)
        self._gaps = self._handlings.copy()
        self._gaps["law"] = NONE
        self._fixed_nodes = 0
        for at, station in enumerate(network.stations):
            self._add_station(at, station)
        for station, name in self.visits:
            if name in timed:
                self._add_timing(station, name)
        self._tables = np.array(self._choices, records.CHOICE), np.array(self._numbers, float)

    def _add_station(self, at: int, station: Station) -> None:
        priorities = {name: self.network.priority_at(station, name) for name in station.by_class}
        levels = sorted(set(priorities.values()), reverse=True)
        is_shared = station.discipline == "ps" and station.servers < math.inf
        _fill(
            self._stations[at],
            servers=station.servers,
            slots=UNLIMITED if is_shared else min(station.servers, UNLIMITED),
            capacity=min(station.capacity or UNLIMITED, UNLIMITED),
            preempts=station.discipline == "preemptive",
            speed_varies=is_shared or len(set(station.speeds)) > 1,
            first_speed=self._add_numbers(station.speeds),
            speeds=len(station.speeds),
            heap=NONE,
            levels=len(levels),
            alarm=self._fixed_nodes,
            lines=self._fixed_nodes + 1,
        )
        self._fixed_nodes += 1 + 2 * len(levels)
        for name, handling in station.by_class.items():
            routes = [(p, 0.0, self._rows[to, name]) for to, p in handling.routing.items()]
            branches = [(1.0, 0.0, self._rows[to, name]) for to in station.fork]
            _fill(
                self._handlings[self._rows[station.name, name]],
                station=at,
                level=levels.index(priorities[name]),
                is_closed=name in self.network.population,
                arrivals=handling.arrivals,
                abandonment=handling.abandonment,
                routes=self._add_choices([*routes, (handling.exit_probability, 0.0, EXIT)]),
                branches=self._add_choices(branches),
                quorum=station.quorum,
            )
            laws = (self._handlings, handling.service), (self._gaps, handling.interarrival)
            for table, law in laws:
                if law is None:
                    continue
                if law not in self._laws:
                    self._laws[law] = self._law_fields(law, station)
                _fill(table[self._rows[station.name, name]], **self._laws[law])

    def _add_timing(self, station: Station, name: str) -> None:
        timing, handling = self.timing, self._handlings[self._rows[station.name, name]]
        if timing.kind == "end_to_end":
            handling["begins"] = records.ON_ENTRY
            return
        if station.name == timing.station and timing.kind != "interdeparture":
            handling["begins"] = records.ON_ARRIVAL
        if station.name == (timing.until or timing.station):
            handling["ends"] = _ENDS[timing.kind]

    def _add_numbers(self, numbers: Sequence[float]) -> int:
        self._numbers += numbers
        return len(self._numbers) - len(numbers)

    def _add_choices(self, choices: list[tuple[float, float, int]]) -> int:
        """Add a list of (weight, mean, target), without those of no weight."""
        first, choices = len(self._choices), [choice for choice in choices if choice[0] > 0]
        bounds = np.cumsum([weight for weight, _, _ in choices])
        for bound, (_, mean, target) in zip(bounds, choices, strict=True):
            self._choices.append((target, len(choices), bound / bounds[-1], mean))
        return first

    def _law_fields(self, law: Law, station: Station) -> dict[str, float]:
        if type(law) in PARAMETRIC:
            number, (first, second) = PARAMETRIC.index(type(law)), law.variate_parameters
            return {"law": number, "parameter": first, "second_parameter": second}
        if isinstance(law, Samples):
            first = self._add_numbers(law.times.tolist())
            return {"law": records.MEASURED, "first": first, "count": len(law.times)}
        return {"law": records.PHASES, "first": self._add_phases(law.phases, station)}

    def _add_phases(self, phases: Phases, station: Station) -> int:
        """Add a list for the first phase, and for each phase one of what follows it."""
        generator = phases.generator()
        rates = -generator.diagonal()
        if (jumps := phases.initial @ np.linalg.solve(-generator, rates)) > _MOST_JUMPS:
            raise NotApplicable(
                f"a service at '{station.name}' changes its phase {jumps:.1e} times, which is too "
                "often to simulate; merge the fast phases"
            )
        weights = np.vstack([np.r_[phases.initial, 0.0], np.c_[generator, phases.exits]])
        firsts = len(self._choices) + np.cumsum((weights > 0).sum(axis=1))
        means, targets = [*(1 / rates), 0.0], [*firsts[:-1], NONE]
        lists = [self._add_choices([*zip(row, means, targets, strict=True)]) for row in weights]
        return lists[0]

    def floor(self, seed: int, replication: int) -> Floor:
        """Return a replication at time 0. It has no spare nodes yet, and no room for durations."""
        random = np.random.default_rng([seed_key(seed) % 2**64, replication])
        stream = np.zeros(2, np.uint64)
        stream[KEY] = random.integers(2**64, dtype=np.uint64)
        heads, sources, jobs = self._heads(), self._sources(random), self._closed_jobs()
        first_job = len(heads) + len(sources)
        sources["child"], sources["above"] = _chain(len(heads), len(sources))
        jobs["next"] = _chain(first_job, len(jobs))[0]
        counters = np.zeros(1, records.COUNTERS)
        _fill(
            counters[0],
            calendar=len(heads) if len(sources) else NONE,
            moving=first_job if len(jobs) else NONE,
            vacated=NONE,
            free=NONE,
            headroom=3 + max(len(station.fork) for station in self.network.stations),
            ends_on_exit=self.timing.kind == "end_to_end",
        )
        nodes = np.concatenate([heads, sources, jobs], dtype=records.NODE)
        own = self._stations.copy(), self._handlings.copy()
        return Floor(counters, nodes, *own, *self._tables, self._gaps, stream, np.empty(0))

    def _heads(self) -> np.ndarray:
        """Return the stations' alarms and their empty rings."""
        nodes = np.zeros(self._fixed_nodes, records.NODE)
        nodes["role"] = records.ALARM
        nodes["next"] = nodes["previous"] = np.arange(len(nodes))
        alarms = self._stations["alarm"][self._handlings["station"]]
        nodes["handling"][alarms] = np.arange(len(alarms))  # any of the station's will do
        return nodes

    def _sources(self, random: np.random.Generator) -> np.ndarray:
        """Return the streams of arrivals in the order of their first, which makes a heap."""
        fed = np.flatnonzero(self._handlings["arrivals"])
        times = random.exponential(1 / self._handlings["arrivals"][fed])
        nodes = np.zeros(len(fed), records.NODE)
        nodes["role"], nodes["sibling"] = records.SOURCE, NONE
        nodes["handling"], nodes["due"] = fed[times.argsort()], np.sort(times)
        return nodes

    def _closed_jobs(self) -> np.ndarray:
        initial = [station.by_class[name].initial for station, name in self.visits]
        places = np.repeat(np.arange(len(initial)), initial * self._handlings["is_closed"])
        nodes = np.zeros(len(places), records.NODE)
        nodes["role"], nodes["handling"], nodes["join"] = records.MOVING, places, NONE
        return nodes


def _fill(record: np.void, **fields: float) -> None:
    for name, value in fields.items():
        record[name] = value


def _chain(first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the links forwards and backwards along a run of nodes."""
    nodes = np.arange(first, first + count)
    return np.where(nodes + 1 < first + count, nodes + 1, NONE), nodes - 1
