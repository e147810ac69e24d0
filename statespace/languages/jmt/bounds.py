"""JMT's bounds on jobs that networks lack. One that no population can exceed does no harm."""

import math
from collections.abc import Mapping
from dataclasses import replace

from sojourn.statespace.languages.jmt.nodes import JsimNode
from sojourn.statespace.languages.jmt.parameters import lacking, number_in, whole_of
from sojourn.statespace.languages.xml_text import XmlElement
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.traffic import most_jobs


def check_bounds(node: JsimNode, station: Station, network: Network) -> None:
    """Refuse a limit on a station's jobs that can bind, but for a buffer that drops open jobs."""
    has_stragglers = station.quorum < len(station.fork)  # these keep their job's place in a fork
    most = math.inf if has_stragglers else most_jobs(network, station)
    for parameter, whose in node.limits:
        if (limit := whole_of(parameter)) < most:
            raise lacking(parameter, node.name, f"a limit on {whose} that can bind ({limit})")
    if station.capacity is None or node.capacity is None:
        return
    if most_jobs(network, replace(station, capacity=None)) > station.capacity:
        for name in station.by_class:
            if (rule := node.when_full(name)) != "drop":
                raise node.lacking(f"the rule {rule[:60]!r} when it is full")
            if name in network.population:
                raise node.lacking("a buffer that drops closed jobs")


def most_by_class(network: Network) -> dict[str, float]:
    """Return a bound on the jobs and tasks of each class in the whole network."""
    has_tasks = any(station.fork for station in network.stations)
    return {
        c: math.inf if has_tasks else network.population.get(c, math.inf) for c in network.classes
    }


def check_regions(model: XmlElement, jobs: Mapping[str, float]) -> None:
    """Refuse a finite capacity region that can be full, given the most `jobs` of each class."""
    for region in model.all("blockingRegion"):
        for constraint in region.children:
            for key, text in constraint.attributes.items():
                if not key.startswith("max") or (bound := number_in(constraint, text)) < 0:
                    continue
                sizes = _sizes(region, "size" if "Memory" in key else "weight")
                only = constraint.attributes.get("jobClass")
                load = sum(n * sizes.get(c, 1) for c, n in jobs.items() if only in (None, c))
                if bound < load:
                    name = region.attributes.get("name", "")[:60]
                    raise region.error(
                        f"{name!r} is a finite capacity region that can be full, "
                        "which Sojourn's networks lack"
                    )


def _sizes(region: XmlElement, attribute: str) -> dict[str, float]:
    """Return by class the most that one job can count for against a region's bound."""
    return {
        entry.attribute("jobClass"): max(number_in(entry, entry.attribute(attribute)), 1)
        for entry in region.children
        if attribute in entry.attributes
    }
