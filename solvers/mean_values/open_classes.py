"""Which networks have exact mean values, and those of their open classes."""

import math
from collections.abc import Mapping
from typing import Any

from sojourn.core.errors import NotApplicable
from sojourn.solvers.mean_values.result import BY_STATION, State, read_state
from sojourn.statespace.networks import coverage
from sojourn.statespace.networks.birth_death import OpenQueue
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import as_exponential, class_flows, law_at
from sojourn.statespace.networks.traffic import check_loads

_ADVICE = "'sojourn steady' gives its mean values"


def check_coverage(network: Network) -> None:
    """Take product forms. Open classes may go on to an M/G/1 queue, and then to delays."""
    for station in network.stations:
        name, classes = station.name, set(station.by_class)
        is_closed = not classes.isdisjoint(network.population) or bool(station.demand)
        if not coverage.is_quasi_reversible(network, station):
            if station.capacity is not None:
                raise NotApplicable(
                    f"'{name}' can be full, so the network has no product form; {_ADVICE}"
                )
            if is_closed or not coverage.is_mg1(network, station):
                cause = coverage.describe(network, station)
                raise NotApplicable(f"{cause} leaves the network no product form; {_ADVICE}")
        if is_closed and len(set(station.rates)) > 1 and class_flows(network, station):
            raise NotApplicable(
                f"open and closed classes share '{name}', whose rate depends on its load; {_ADVICE}"
            )
    if not coverage.has_product_form(network):
        for station in (s for s in network.stations if not s.is_delay):
            if (spoiler := coverage.spoiler(network, station)) is not None:
                cause = coverage.describe(network, spoiler)
                raise NotApplicable(f"{cause} shapes the arrivals at '{station.name}'; {_ADVICE}")


class OpenClasses:
    """At a station of a product form, the classes share the queue as they share the work."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.flows = {station.name: class_flows(network, station) for station in network.stations}
        self.loads = {
            s.name: {c: flow * law_at(s, c).mean for c, flow in self.flows[s.name].items()}
            for s in network.stations
        }
        self.work = {name: math.fsum(loads.values()) for name, loads in self.loads.items()}
        """By station, the service time that arrives in a unit of time."""
        self.queues = {
            s.name: OpenQueue(as_exponential(s, flows), math.fsum(flows.values()))
            for s, flows in zip(network.stations, self.flows.values(), strict=True)
        }
        check_loads(network)

    def figures(self, shared_lengths: Mapping[str, float]) -> dict[str, Any]:
        """Return the fields of `Means`, given the open jobs where closed ones hold them up."""
        network = self.network
        classes = dict.fromkeys([*network.open_classes, *network.bypass])
        entering = {name: self._throughput(name) for name in classes}
        figures: dict[str, Any] = {key: {n: {} for n in network.names} for key in BY_STATION}
        for station in network.stations:
            name, queue = station.name, self.queues[station.name]
            servers = 1 if station.servers == math.inf else station.servers
            for job_class, throughput in entering.items():
                share = self._share(name, job_class)
                length = share * shared_lengths.get(name, queue.length)
                if share and not coverage.is_quasi_reversible(network, station):
                    length = self.flows[name][job_class] * self._mg1_response(station, job_class)
                busy = share * queue.busy_servers / servers
                row = length, busy, length / throughput if throughput else 0.0
                for key, value in zip(BY_STATION, row, strict=True):
                    figures[key][name][job_class] = value
        return {"throughput": entering} | figures

    def probability(self, state: State) -> float:
        if not coverage.has_product_form(self.network):
            raise NotApplicable("only a product form has these probabilities; use `sojourn steady`")
        found = 1.0
        for name, jobs in read_state(state, self.network, self.network.classes).items():
            total = sum(jobs.values())
            log_split = math.lgamma(total + 1)
            for job_class, count in ((c, count) for c, count in jobs.items() if count):
                if not (share := self._share(name, job_class)):
                    return 0.0
                log_split += count * math.log(share) - math.lgamma(count + 1)
            found *= self.queues[name].probability(total) * math.exp(log_split)
        return found

    def _throughput(self, job_class: str) -> float:
        """Return the rate of a class's arrivals, or of its passes of a reference station."""
        network = self.network
        if counted := network.cycles_per_visit.get(job_class):
            return math.fsum(self.flows[at].get(job_class, 0) * n for at, n in counted.items())
        handlings = (s.by_class[job_class] for s in network.stations if job_class in s.by_class)
        return math.fsum([network.bypass.get(job_class, 0.0), *(h.arrivals for h in handlings)])

    def _share(self, station: str, job_class: str) -> float:
        load = self.loads[station].get(job_class, 0.0)
        return load / self.work[station] if load else 0.0

    def _mg1_response(self, station: Station, job_class: str) -> float:
        """By Cobham's formula, of which Pollaczek and Khinchine's is the case of one priority."""
        flows, loads = self.flows[station.name], self.loads[station.name]
        rank = self.network.priorities
        lead = {c: (rank[c] - rank[job_class]) * (station.discipline != "fcfs") for c in flows}
        is_preemptive = station.discipline == "preemptive"
        seen = [c for c in flows if lead[c] >= 0 or not is_preemptive]
        residual = math.fsum(flows[c] * law_at(station, c).moment(2) / 2 for c in seen)
        left_by_higher = 1 - math.fsum(loads[c] for c in flows if lead[c] > 0)
        left_by_equal = 1 - math.fsum(loads[c] for c in flows if lead[c] >= 0)
        service = law_at(station, job_class).mean / (left_by_higher if is_preemptive else 1)
        return residual / left_by_higher / left_by_equal + service
