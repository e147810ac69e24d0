"""From a model of JMT's mean-value solver, which has demands but no routes, to a `Network`."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from sojourn.core.errors import Place
from sojourn.statespace.languages.jmt.bounds import check_regions, most_by_class
from sojourn.statespace.languages.jmt.parameters import by_name, lacking, number_in, whole_in
from sojourn.statespace.languages.network.reader import network_from_tables
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.xml_text import XmlElement, parse_xml
from sojourn.statespace.model import Source
from sojourn.statespace.networks.network import Network

_STATIONS = ("delaystation", "listation", "ldstation")
_PRIORITIES = {"prsstation": "preemptive priorities", "holstation": "priorities"}
_VOCABULARY = {
    "model": "parameters blockingRegion description algParams whatIf solutions jaba",
    "parameters": "classes stations ReferenceStation",
    "classes": "number closedclass openclass",
    # Priorities count only at the kinds of station that are refused.
    "closedclass": "name population priority",
    "openclass": "name rate priority",
    "stations": "number *station",
} | dict.fromkeys(_STATIONS, "name servers servicetimes visits")
_ARRIVALS = "Arrival Process"
"""The reference of a class that has no reference station."""


class _JmvaStation(NamedTuple):
    element: XmlElement
    servers: int | str
    demands: dict[str, list[float]]
    """Of the classes that have any, with 1, 2, .. jobs present. The last one repeats."""
    visits: dict[str, float]

    @property
    def varies(self) -> bool:
        return any(len(demands) > 1 for demands in self.demands.values())


def read_jmva(source: Source) -> Network:
    """Read the model, not its what-if ranges or solutions. `source.constants` are as in TOML."""
    root = parse_xml(source)
    parameters = root.child("parameters")
    classes = by_name(parameters.child("classes").children)
    population, arrivals = {}, {}
    for name, element in classes.items():
        if element.tag == "closedclass":
            population[name] = whole_in(element, element.attribute("population"))
        elif rate := number_in(element, element.attribute("rate")):
            arrivals[name] = rate
    listed = by_name(parameters.child("stations").children)
    stations = {name: _station(name, e, [*population, *arrivals]) for name, e in listed.items()}

    def place(*path: str) -> Place:
        named = listed if path[:1] == ("stations",) else classes
        return (named.get(path[1], parameters) if path[1:] else parameters).place

    if arrivals or any(station.varies for station in stations.values()):
        for name in (*population, *arrivals):
            if not any(name in station.demands for station in stations.values()):
                raise classes[name].error(f"the class '{name}' has no demand at any station")
        tables = _in_a_line(stations, population, arrivals)
    else:
        tables = {
            name: {"servers": s.servers, "demand": {c: d[0] for c, d in s.demands.items()}}
            for name, s in stations.items()
        }
    data = {"population": population or None, "stations": tables}
    network = network_from_tables(data, source, place)
    check_regions(root, most_by_class(network))
    root.refuse_unknown(_VOCABULARY)
    cycles = _cycles_per_visit(parameters, stations, population)
    return replace(network, has_made_up_routes=True, cycles_per_visit=cycles)


def _cycles_per_visit(
    parameters: XmlElement, stations: dict[str, _JmvaStation], closed: Collection[str]
) -> dict[str, dict[str, float]]:
    """Count a class's visits to its reference station, if it has any, at its first station."""
    cycles = {}
    for name, entry in by_name(parameters.all("ReferenceStation/Class")).items():
        reference = entry.attribute("refStation")
        if name in closed and reference not in (*stations, _ARRIVALS):
            raise entry.error(f"unknown station {quote(reference)}{similar(reference, stations)}")
        visits = stations[reference].visits.get(name) if reference in stations else None
        first = next((at for at, station in stations.items() if name in station.demands), None)
        if visits and first:
            cycles[name] = {first: visits}
    return cycles


def _station(name: str, element: XmlElement, classes: Collection[str]) -> _JmvaStation:
    if element.tag not in _STATIONS:
        feature = _PRIORITIES.get(element.tag, f"the kind <{element.tag[:60]}>")
        raise element.error(f"'{name}' has {feature}, which mean values do not cover")
    times = by_name(element.child("servicetimes").children, "customerclass")
    visits = by_name(element.child("visits").children, "customerclass")
    demands, counts = {}, {}
    for job_class in classes:
        if job_class not in times or job_class not in visits:
            raise element.error(f"'{name}' lacks the time or the visits of '{job_class}'")
        entry, count = times[job_class], _decimal(visits[job_class], visits[job_class].text)
        found = [float(count * _decimal(entry, text)) for text in entry.text.rstrip(";").split(";")]
        while len(found) > 1 and found[-1] == found[-2]:
            found.pop()
        counts[job_class] = float(count)
        if any(found):
            demands[job_class] = found
    servers = whole_in(element, element.attributes.get("servers", "1"))
    is_delay = element.tag == "delaystation"
    return _JmvaStation(element, "infinite" if is_delay else servers, demands, counts)


def _decimal(element: XmlElement, text: str) -> Decimal:
    """In decimals 3 visits of 0.1 are 0.3, which keeps exact fractions short."""
    if (value := number_in(element, text)) < 0:
        raise element.error(f"times and visits must be 0 or more, not {value:g}")
    return Decimal(repr(value))


def _in_a_line(
    stations: dict[str, _JmvaStation], closed: Collection[str], arrivals: dict[str, float]
) -> dict[str, Any]:
    """Let each class visit its stations once, for its whole demand, which has the same means."""
    tables = {
        name: {"servers": s.servers, "discipline": "ps", "routing": {}, **_rates(name, s)}
        for name, s in stations.items()
        if s.demands
    }
    for job_class in (*closed, *arrivals):
        line = [name for name in tables if job_class in stations[name].demands]
        if job_class in arrivals:
            tables[line[0]].setdefault("arrivals", {})[job_class] = arrivals[job_class]
        for here, there in itertools.pairwise(line + line[:1] * (job_class in closed)):
            tables[here]["routing"][job_class] = {there: 1}
    return tables


def _rates(name: str, station: _JmvaStation) -> dict[str, Any]:
    if not station.varies:
        return {"rate": {job_class: 1 / own[0] for job_class, own in station.demands.items()}}
    first, *others = station.demands.values()
    if any(other != first for other in others):
        raise lacking(station.element, name, "load-dependent demands that differ by class")
    if station.servers != 1 or not all(first):
        feature = "several servers" if all(first) else "a service time of 0"
        raise lacking(station.element, name, f"load dependence with {feature}")
    return {"rates": [1 / demand for demand in first]}
