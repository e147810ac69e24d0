"""From a model of JMT's simulator (.jsimg, .jsimw) to a `Network`."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sojourn.core.errors import Place
from sojourn.statespace.languages.jmt.bounds import check_bounds, check_regions, most_by_class
from sojourn.statespace.languages.jmt.journeys import Journey
from sojourn.statespace.languages.jmt.laws import Law, service_keys
from sojourn.statespace.languages.jmt.nodes import JsimNode
from sojourn.statespace.languages.jmt.parameters import by_name, number_in, whole_in
from sojourn.statespace.languages.network.reader import network_from_tables
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.xml_text import XmlElement, parse_xml
from sojourn.statespace.model import Source
from sojourn.statespace.networks.network import Network

_VOCABULARY = {
    "sim": "userClass node connection preload blockingRegion measure template_mapreduce "
    "name seed debug polling max* log* lastRunTime timestamp disableStatisticStop",
    "userClass": "name type priority customers referenceSource softDeadline dueDate cache*Class",
    # Deadlines and quanta serve only orders of service that are refused.
    "node": "name section classSoftDeadlines classDueDates quantumSize quantumSwitchoverTime",
    "section": "className parameter psPriority",
    "connection": "source target",
    "preload": "stationPopulations",
}


def read_jsim(source: Source) -> Network:
    """Read the model, not its drawing or results. `source.constants` are as in TOML."""
    root = parse_xml(source)
    model = _JsimModel(root if root.tag == "sim" else root.child("sim"))
    # The places of the file's jobs say nothing of another population's.
    is_resized = any(name.partition(".")[0] == "population" for name in source.constants)
    network = network_from_tables(model.tables(is_resized), source, model.place)
    model.check(network)
    return replace(network, cycles_per_visit=model.cycles_per_visit(), bypass=dict(model.bypass))


class _JsimModel:
    def __init__(self, sim: XmlElement) -> None:
        self._sim, self._classes = sim, by_name(sim.all("userClass"))
        # An open class can fill any region. Closed ones wait for their final populations.
        opened = (c for c, e in self._classes.items() if e.attribute("type").lower() == "open")
        check_regions(sim, dict.fromkeys(opened, math.inf))
        self._nodes = {name: JsimNode(name, e) for name, e in by_name(sim.all("node")).items()}
        for connection in sim.all("connection"):
            start, end = self._node(connection, "source"), self._node(connection, "target")
            if start.kind == "sink" or end.kind == "source":
                raise connection.error("nothing can leave a sink, or enter a source")
            start.links += [end] * (end not in start.links)
        self._population: dict[str, int] = {}
        self._journeys: dict[str, Journey] = {}
        self._arrivals: dict[JsimNode, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._gaps: dict[JsimNode, dict[str, Law]] = defaultdict(dict)
        self._initial: dict[JsimNode, Counter[str]] = defaultdict(Counter)
        self._references: list[JsimNode] = []
        self.bypass: dict[str, float] = defaultdict(float)
        """By class, the rate of the arrivals that reach a sink in no time."""
        for name, element in self._classes.items():
            if (kind := element.attribute("type").lower()) not in ("open", "closed"):
                raise element.error(f"a class is open or closed, not {quote(kind)}")
            add = self._add_closed if kind == "closed" else self._add_open
            add(name, self._preloaded(name))

    def place(self, *path: str) -> Place:
        """Return the line of the node or class that a key of the tables comes from."""
        if path[1:] and path[0] == "stations" and path[1] in self._nodes:
            return self._nodes[path[1]].element.place
        return self._classes.get(path[1], self._sim).place if path[1:] else self._sim.place

    def _node(self, element: XmlElement, attribute: str) -> JsimNode:
        if (name := element.attribute(attribute)) not in self._nodes:
            raise element.error(f"unknown node {quote(name)}{similar(name, self._nodes)}")
        return self._nodes[name]

    def _preloaded(self, job_class: str) -> Counter[JsimNode]:
        jobs = Counter[JsimNode]()
        for station in self._sim.all("preload/stationPopulations"):
            for entry in station.all("classPopulation"):
                if entry.attribute("refClass") == job_class:
                    count = whole_in(entry, entry.attribute("population"))
                    jobs[self._node(station, "stationName")] += count
        return +jobs

    def _add_open(self, name: str, preloaded: Counter[JsimNode]) -> None:
        sources = (node for node in self._nodes.values() if node.kind == "source")
        laws = {node: law for node in sources if (law := node.interarrival(name))}
        if not laws:  # only a class switch, which is refused, could make its jobs
            for node in preloaded:
                raise node.lacking(f"jobs of '{name}', which has no source")
            return
        journey = self._journeys[name] = Journey(name, [*laws, *preloaded])
        for source, law in laws.items():
            for stop, share in (stops := journey.stops_at(source)).items():
                rates = self.bypass if stop.kind == "sink" else self._arrivals[stop]
                is_merged = name in rates or name in self._gaps[stop]
                if "rate" in law and name not in self._gaps[stop]:
                    rates[name] += law["rate"] * share
                elif stop.kind == "sink":
                    raise source.lacking("arrivals that are not Poisson, and leave without service")
                elif is_merged or len(stops) > 1:
                    what = "arrivals that are not Poisson, and are split or merged at once"
                    raise source.lacking(what)
                else:
                    self._gaps[stop][name] = law
        self._place_jobs(name, preloaded)

    def _add_closed(self, name: str, preloaded: Counter[JsimNode]) -> None:
        element = self._classes[name]
        jobs = self._population[name] = whole_in(element, element.attribute("customers"))
        reference = self._node(element, "referenceSource")
        if jobs > preloaded.total():
            preloaded[reference] += jobs - preloaded.total()
        journey = self._journeys[name] = Journey(name, preloaded or [reference], reference)
        self._references += [reference] * (reference in journey.routes)
        self._place_jobs(name, preloaded)

    def _place_jobs(self, name: str, preloaded: Counter[JsimNode]) -> None:
        """Jobs at a node without a queue start at the next station that they can come to."""
        journey = self._journeys[name]
        for node, jobs in preloaded.items():
            ahead = list(journey.stops_at(node))
            for stop in ahead:
                if stop in journey.laws:
                    self._initial[stop][name] += jobs
                    break
                ahead += [to for to in journey.routes.get(stop, ()) if to not in ahead]

    def tables(self, is_resized: bool) -> dict[str, Any]:
        """Return the dictionaries of the TOML form."""
        stations = {}
        for node in dict.fromkeys([*self._references, *self._nodes.values()]):
            if visitors := {c: j for c, j in self._journeys.items() if node in j.routes}:
                stations[node.name] = self._station(node, visitors, is_resized)
        if not stations:
            raise self._sim.error("no job is ever served in this model")
        classes = {}
        for name in (name for name, journey in self._journeys.items() if journey.routes):
            element = self._classes[name]
            priority = number_in(element, element.attributes.get("priority", "0"))
            classes[name] = {"priority": max(priority, 0)}  # as JMT's engine takes it
        return {"population": self._population or None, "classes": classes, "stations": stations}

    def _station(
        self, node: JsimNode, visitors: Mapping[str, Journey], is_resized: bool
    ) -> dict[str, Any]:
        keys: dict[str, Any] = {
            "routing": {name: journey.routing(node) for name, journey in visitors.items()},
            "arrivals": self._arrivals.get(node) or None,
            "interarrival": self._gaps.get(node) or None,
        }
        if node.kind == "fork":
            first, *others = (journey.forks[node] for journey in visitors.values())
            if any(other != first for other in others):
                raise node.lacking("tasks or quorums that differ by class")
            return keys | first
        is_skipped = any(node in journey.skipped for journey in self._journeys.values())
        if (node.kind == "queue" or node.capacity or node.limits) and is_skipped:
            raise node.lacking("a class that queues for no service time")
        initial = self._initial[node].items()
        keys["initial"] = {c: n for c, n in initial if not (is_resized and c in self._population)}
        keys["initial"] = keys["initial"] or None
        laws = {name: journey.laws[node] for name, journey in visitors.items()}
        keys |= service_keys(laws, has_one_class=len(self._journeys) == 1)
        return keys | node.station_keys(visitors, self._population)

    def cycles_per_visit(self) -> dict[str, dict[str, float]]:
        """Return where each closed class counts its cycles, as `Network` has it."""
        return {name: self._journeys[name].cycles_per_visit() for name in self._population}

    def check(self, network: Network) -> None:
        """Refuse what the network leaves out, unless it cannot matter with these populations."""
        check_regions(self._sim, most_by_class(network))
        for station in network.stations:
            check_bounds(self._nodes[station.name], station, network)
        for node in self._nodes.values():
            if any(node in j.passed or node in j.forks for j in self._journeys.values()):
                node.refuse_unread()
        self._sim.refuse_unknown(_VOCABULARY)
