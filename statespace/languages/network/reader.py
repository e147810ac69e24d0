"""Reading and checking the description of a queueing network."""

import math
import os
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sojourn.core.errors import Place, suggestion
from sojourn.distributions.laws import Law, exponential
from sojourn.statespace.languages.network.advice import LAW_KEYS
from sojourn.statespace.languages.network.routes import Routes
from sojourn.statespace.languages.network.services import SampleFiles, read_service
from sojourn.statespace.languages.network.toml_text import (
    KeyPath,
    key_place,
    network_text,
    parse_toml,
)
from sojourn.statespace.languages.network.values import SCALAR_KEYS, SLACK, Values, is_law, unknown
from sojourn.statespace.model import Source
from sojourn.statespace.networks.coverage import with_common_fields
from sojourn.statespace.networks.network import (
    DEFAULT_CLASS,
    DISCIPLINES,
    Handling,
    Network,
    Station,
)

_STATION_KEYS = (*SCALAR_KEYS, "rates", "service", "interarrival", "discipline", "routing", "fork")
_FORK_KEYS = ("fork", "quorum", "routing", "arrivals", "interarrival")
_ROUTED_KEYS = ("routing", "arrivals", "interarrival", "capacity", "initial", "abandonment")
"""The keys that a station with a demand cannot have."""

type Reading[T] = Callable[[Any, KeyPath], T]


def read_network(source: Source) -> Network:
    """Read a network from TOML text. `source.constants` override its numbers."""
    data = parse_toml(source.text, source.name)
    files = SampleFiles(source.text, os.path.dirname(source.name))
    return network_from_tables(data, source, partial(key_place, source.text, source.name), files)


def network_from_tables(
    tables: Mapping[str, Any],
    source: Source,
    places: Callable[..., Place],
    files: SampleFiles | None = None,
) -> Network:
    """Check what a file holds, in the keys of the TOML form. `places` finds a key's path in it."""
    data, files = _normalised(tables, source.name), files or SampleFiles("", "")
    reader = _Reader(places, files)
    for name, value in source.constants.items():
        reader.override(data, unicodedata.normalize("NFC", name), _normalised(value, source.name))
    network = reader.network(data)
    return replace(network, source=replace(source, text=source.text + files.added_text))


def network_from_dict(data: Mapping[str, Any], name: str = "network") -> Network:
    """Build a network from nested dictionaries with the keys of the TOML form. None is absent."""
    tables, files = _normalised(data, name), SampleFiles("", "")
    network = _Reader(lambda *_: Place(name), files).network(tables)
    return replace(network, source=Source("network", name, network_text(tables) + files.added_text))


def _normalised(value: Any, file: str, depth: int = 0) -> Any:
    """Copy into dictionaries and lists, with one spelling for each accented letter."""
    if isinstance(value, Mapping) and depth < 6:
        table = {}
        for key, item in value.items():
            if not (isinstance(key, str) and key.strip() and key.isprintable()):
                raise Place(file).error(f"{key!r} cannot be a name; use printable text")
            if (key := unicodedata.normalize("NFC", key)) in table:
                raise Place(file).error(f"'{key}' is given twice")
            table[key] = _normalised(item, file, depth + 1)
        return {key: item for key, item in table.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | range | list) and depth < 8:
        return [
            item if isinstance(item, Mapping) else _normalised(item, file, depth + 1)
            for item in value
        ]
    return value


class _Reader(Values):
    """Builds a `Network` from the tables of its description, and checks each value."""

    def __init__(self, places: Callable[..., Place], files: SampleFiles) -> None:
        super().__init__(places)
        self._files = files
        self._population: dict[str, int] = {}
        self._priorities: dict[str, float] = {}

    def network(self, data: dict[str, Any]) -> Network:
        """Read the whole description."""
        tables = self.stations(data)
        for name, keys in tables.items():
            self.table(keys, ("stations", name), _STATION_KEYS)
            self.check_arrivals(keys.get("arrivals"), ("stations", name, "arrivals"), data)
        if "population" in data:
            self._population = self.population(data["population"])
        self._priorities, think_time = self.classes(data.get("classes", {}), tables), {}
        if "think_time" in data:
            think_time = self.demands(data["think_time"], ("think_time",))
        stations = tuple(self.station(name, tables) for name in tables)
        network = Network(stations, self._population, think_time, priorities=self._priorities)
        if any(station.demand for station in stations):
            self.check_demands(network)
            return network
        routes = Routes(self, network)
        network = routes.visited()
        network = replace(network, stations=tuple(map(self.finished, network.stations)))
        if network.is_closed:
            fixed = {name for name, keys in tables.items() if "initial" in keys}
            network = routes.with_jobs_placed(network, fixed)
        return with_common_fields(network)

    def check_arrivals(self, value: Any, path: KeyPath, data: dict[str, Any]) -> None:
        """Refuse a law under `arrivals`, whose keys would be taken for the names of classes."""
        declared = self.table(data.get("classes", {}), ("classes",))
        if is_law(value) or (isinstance(value, dict) and "mean" in value.keys() - declared.keys()):
            raise self.misshapen(value, path, "a number, or one for each class")

    def population(self, value: Any) -> dict[str, int]:
        """Read the jobs of each closed class."""
        if not isinstance(value, dict):
            return {DEFAULT_CLASS: self.count(value, ("population",), 1)}
        classes = {name: self.count(jobs, ("population", name), 0) for name, jobs in value.items()}
        if not any(classes.values()):
            raise self.error(("population",), "the population must have at least one job")
        return classes

    def classes(self, declared: Any, tables: dict[str, Any]) -> dict[str, float]:
        """Return the priority of each class that has a population or arrivals."""
        arrivals = [keys["arrivals"] for keys in tables.values() if keys.get("arrivals")]
        for laws in (keys["interarrival"] for keys in tables.values() if "interarrival" in keys):
            arrivals.append(laws if _is_by_class(laws, "interarrival") else None)
        names = [*self._population, *(c for a in arrivals if isinstance(a, dict) for c in a)]
        if not names or any(not isinstance(given, dict) for given in arrivals):
            names += declared
        priorities = dict.fromkeys(names or [DEFAULT_CLASS], 0.0)
        for name, keys in declared.items():
            at = ("classes", name)
            if name not in priorities:
                hint = suggestion(name, priorities)
                raise self.error(at, f"class '{name}' has no arrivals and no population{hint}")
            priority = self.table(keys, at, ["priority"]).get("priority", 0)
            priorities[name] = self.signed(priority, (*at, "priority"))
        return priorities

    def by_class[T](self, value: Any, path: KeyPath, read: Reading[T]) -> dict[str, T]:
        """Read one value for all classes, or a table by class."""
        if _is_by_class(value, path[-1]):
            names = self._priorities
            # Only a table of numbers, or of tables, can be one by class with a name misspelt.
            is_foreign = any(isinstance(item, str | list) for item in value.values())
            is_close = not is_foreign and any(suggestion(key, names) for key in value)
            if value and names.keys().isdisjoint(value) and not is_close:
                wanted = f"one value, or a table by class ({', '.join(names)})"
                if list(names) == [DEFAULT_CLASS]:
                    wanted = "one value, as the network has no classes"
                raise self.misshapen(value, path, wanted)
            self.table(value, path, names, "class")
            return {name: read(item, (*path, name)) for name, item in value.items()}
        return dict.fromkeys(self._priorities, read(value, path))

    def demands(self, value: Any, path: KeyPath) -> dict[str, float]:
        """Read a demand or a think time, for each closed class."""
        if not self._population:
            raise self.error(path, f"{path[-1]} is for closed networks; give a population")
        return dict.fromkeys(self._population, 0.0) | self.by_class(value, path, self.number)

    def station(self, name: str, tables: dict[str, Any]) -> Station:
        """Read a queue, a fork, or a station that has only demands."""
        at, keys = ("stations", name), tables[name]
        given = [key for key in ("rate", "rates", "service", "demand", "fork") if key in keys]
        if len(given) != 1:
            cause = f"both {given[0]} and {given[1]}" if given else "no rate"
            advice = "give one of rate, rates, service, demand and fork"
            raise self.error((*at, *given[1:2]), f"'{name}' has {cause}; {advice}")
        if "quorum" in keys and "fork" not in keys:
            raise self.error((*at, "quorum"), f"quorum goes with fork, which '{name}' lacks")
        station = self.fork(name, tables) if "fork" in keys else self.queue(name, keys)
        if "demand" in keys:
            for key in (key for key in _ROUTED_KEYS if key in keys):
                raise self.error((*at, key), f"{key} goes with a rate, but '{name}' has demand")
            copies = self.count(keys.get("copies", 1), (*at, "copies"), 1)
            demand = self.demands(keys["demand"], (*at, "demand"))
            return replace(station, demand=demand, copies=copies)
        if keys.get("copies", 1) != 1:
            cause = "copies goes with demand; with rates, give each copy a station of its own"
            raise self.error((*at, "copies"), cause)
        return self.with_classes(station, keys, tables)

    def queue(self, name: str, keys: dict[str, Any]) -> Station:
        """Read the keys of a queue that hold for all classes."""
        at, servers = ("stations", name), keys.get("servers", 1)
        if servers in ("infinite", math.inf):
            servers = math.inf
        else:
            servers = self.count(servers, (*at, "servers"), 1, ' or "infinite"')
        discipline = keys.get("discipline", "fcfs")
        if not isinstance(discipline, str) or discipline.lower() not in DISCIPLINES:
            wanted = '"fcfs" or "ps", or by class "priority" or "preemptive"'
            raise self.misshapen(discipline, (*at, "discipline"), wanted)
        capacity = None
        if keys.get("capacity", math.inf) not in ("infinite", math.inf):
            capacity = self.count(keys["capacity"], (*at, "capacity"), 1)
        rates = []
        if "rates" in keys:
            rates = self.numbers(keys["rates"], (*at, "rates"), positive=True)
        return Station(name, tuple(rates), servers, discipline.lower(), capacity=capacity)

    def fork(self, name: str, tables: dict[str, Any]) -> Station:
        """Read a fork's branches and quorum."""
        at, keys = ("stations", name), tables[name]
        for key in (key for key in keys if key not in _FORK_KEYS):
            cause = f"the fork '{name}' has no queue of its own; give {key} to its branches"
            raise self.error((*at, key), cause)
        branches = keys["fork"]
        are_names = isinstance(branches, list) and all(isinstance(b, str) for b in branches)
        if not (are_names and branches):
            raise self.misshapen(branches, (*at, "fork"), 'a list of stations, as in ["a", "b"]')
        branches = [unicodedata.normalize("NFC", branch) for branch in branches]
        for branch in branches:
            if branch not in tables:
                raise self.error((*at, "fork"), unknown("station", branch, tables))
        quorum = self.count(keys.get("quorum", len(branches)), (*at, "quorum"), 1)
        if quorum > len(branches):
            raise self.wrong(quorum, (*at, "quorum"), f"at most its {len(branches)} branches")
        return Station(name, servers=math.inf, fork=tuple(branches), quorum=quorum)

    def with_classes(
        self, station: Station, keys: dict[str, Any], names: Collection[str]
    ) -> Station:
        """Give a station its `Handling` of every class."""

        def read[T](key: str, one: Reading[T]) -> dict[str, T]:
            return self.by_class(keys[key], (*at, key), one) if key in keys else {}

        def read_open[T](key: str, one: Reading[T]) -> dict[str, T]:
            """In a mixed network, a value for all classes is for the open ones."""
            found = read(key, one)
            if _is_by_class(keys.get(key), key) or len(found) <= len(self._population):
                return found
            return {name: item for name, item in found.items() if name not in self._population}

        at, service = ("stations", station.name), partial(read_service, self, self._files)
        laws = read("rate", self.rate) | read("service", service)
        if station.rates:
            laws = dict.fromkeys(self._priorities, exponential(station.rates[0]))
        routing = read("routing", partial(self.routing, names=names))
        arrivals, abandonment = read_open("arrivals", self.number), read("abandonment", self.number)
        gaps = read_open("interarrival", service)
        if both := [name for name in gaps if name in arrivals]:
            cause = f"'{station.name}' has both arrivals and interarrival for class '{both[0]}'"
            raise self.error((*at, "interarrival"), f"{cause}; give one")
        arrivals |= {name: 1 / law.mean for name, law in gaps.items()}
        gaps = {name: law for name, law in gaps.items() if not law.is_exponential}
        if any(arrivals.get(name) for name in self._population):
            cause = "a closed network has no arrivals; remove them, or the population. In a mixed "
            raise self.error((*at, "arrivals"), f"{cause}one, give them to a class of their own")
        if station.discipline == "ps" and any(abandonment.values()):
            cause = f"no job waits at '{station.name}', which shares its servers, so none abandons"
            raise self.error((*at, "abandonment"), cause)
        total, initial = self.initial(station, keys.get("initial", 0))
        by_class = {
            name: Handling(
                laws.get(name),
                routing.get(name, {}),
                arrivals.get(name, 0.0),
                abandonment.get(name, 0.0) * (station.servers < (station.capacity or math.inf)),
                initial.get(name, 0),
                gaps.get(name),
            )
            for name in self._priorities
        }
        inflow = math.fsum(arrivals.values())
        return replace(station, by_class=by_class, arrivals=inflow, initial=total)

    def initial(self, station: Station, value: Any) -> tuple[int, dict[str, int]]:
        """Return the number of initial jobs, and by class those whose class is known."""
        at = ("stations", station.name, "initial")
        jobs = self.by_class(value, at, lambda count, path: self.count(count, path, 0))
        total = sum(jobs.values()) if isinstance(value, dict) else max(jobs.values())
        if total > (station.capacity or math.inf):
            raise self.wrong(total, at, f"at most its capacity of {station.capacity}")
        if isinstance(value, dict) or not total or (len(jobs) == 1 and not self._population):
            return total, jobs
        if len(self._population) < len(jobs):
            raise self.wrong(value, at, "a table by class")
        return total, {}

    def rate(self, value: Any, path: KeyPath) -> Law:
        """Read a rate, as the law of an exponential service time."""
        return exponential(self.number(value, path, positive=True))

    def routing(self, value: Any, at: KeyPath, names: Collection[str]) -> dict[str, float]:
        """Read the chances of each next station, scaled to 1 if they nearly add up to that."""
        if not isinstance(value, dict):
            raise self.misshapen(value, at, "a table")
        self.table(value, at, names, "station")
        shares = {name: self.number(share, (*at, name)) for name, share in value.items()}
        total = math.fsum(shares.values())
        if total > 1 + SLACK:
            raise self.error(at, f"the routing of '{at[1]}' adds up to {total:.12g}, more than 1")
        scale = total if 1e-15 < abs(total - 1) <= SLACK else 1.0
        return {name: share / scale for name, share in shares.items() if share}

    def finished(self, station: Station) -> Station:
        """Check that the classes that come are served, and drop priorities that decide nothing."""
        for name, handling in station.by_class.items():
            if handling.service is None and not station.fork:
                cause = f"comes to '{station.name}', which has no rate or service for it"
                raise self.error(("stations", station.name), f"class '{name}' {cause}")
        levels = {self._priorities[name] for name in station.by_class}
        if station.discipline != "ps" and (len(levels) < 2 or station.servers == math.inf):
            return replace(station, discipline="fcfs")
        return station

    def check_demands(self, network: Network) -> None:
        """Refuse a network of demands that also has rates or priorities, or an idle class."""
        for station in network.stations:
            if not station.demand:
                cause = f"'{station.name}' has a rate, but others have demand; use one form for all"
                raise self.error(("stations", station.name), cause)
            if station.discipline not in ("fcfs", "ps"):
                cause = f"priorities go with a rate, but '{station.name}' has demand"
                raise self.error(("stations", station.name, "discipline"), cause)
        for name, jobs in network.population.items():
            busy = any(station.demand[name] for station in network.stations)
            if jobs and not busy and not network.think_time.get(name):
                cause = f"class '{name}' has no demand and no think time; give it one or the other"
                raise self.error(("population", name), cause)


def _is_by_class(value: Any, key: str) -> bool:
    """Whether a key has a value for each class. Those of some keys are tables themselves."""
    if key in LAW_KEYS and is_law(value):
        return False
    if isinstance(value, dict) and key in (*LAW_KEYS, "routing"):
        return any(isinstance(item, dict) for item in value.values())
    return isinstance(value, dict)
