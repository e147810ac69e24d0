"""The ways in which a job can move through a network, as guards, rates and updates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from sojourn.core.errors import Place
from sojourn.statespace.expressions import TRUE, Expr, apply, combine, constant, variable
from sojourn.statespace.model import Command
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.starts import QueueVectors


@dataclass(frozen=True)
class Move:
    """A job goes from one station to another. None is the outside, where lost jobs go too."""

    origin: Station | None
    to: Station | None
    guard: Expr
    rate: Expr
    updates: Mapping[str, Expr] = field(default_factory=dict)

    def when(self, *conditions: Expr) -> Move:
        return replace(self, guard=combine("and", (self.guard, *conditions), True))

    def times(self, factor: Expr | float) -> Move:
        return replace(self, rate=apply("mul", self.rate, factor))

    def setting(self, updates: Mapping[str, Expr | int]) -> Move:
        new = {name: v if isinstance(v, Expr) else constant(v) for name, v in updates.items()}
        return replace(self, updates={**self.updates, **new})

    def command(self, file: str) -> Command:
        ends = (end.name if end else "outside" for end in (self.origin, self.to))
        name = " -> ".join(ends)
        return Command(self.guard, self.rate, tuple(self.updates.items()), Place(file), name)


def length(station: Station) -> Expr:
    return variable(station.name)


def shifted(count: Expr, step: int) -> Expr:
    return apply("add", count, step) if step else count


def moves(network: Network, region: QueueVectors) -> Iterator[Move]:
    """Yield all moves. A job that is routed back to its own station changes no queue length.

    An open network loses a job that finds a queue full. In a closed one the job stays in service.
    """
    stations = {station.name: station for station in network.stations}
    room = {
        name: TRUE
        if region.exactly and bound >= region.total
        else apply("lt", variable(name), bound)
        for name, bound in zip(stations, region.bounds, strict=True)
    }
    admits = TRUE
    if region.total < sum(region.bounds):
        admits = apply("lt", combine("add", map(variable, stations), 0), region.total)
    for name, station in stations.items():
        if station.arrivals:
            arrival = Move(None, station, room[name], constant(float(station.arrivals)))
            yield arrival.when(admits).setting({name: shifted(length(station), 1)})
        done = Move(station, None, apply("gt", length(station), 0), _completions(station))
        left = done.setting({name: shifted(length(station), -1)})
        if station.exit_probability:
            yield left.times(station.exit_probability)
        for to, share in station.routing.items():
            if to == name:
                yield replace(done, to=station).times(share)
                continue
            routed = replace(left, to=stations[to]).times(share)
            yield routed.when(room[to]).setting({to: shifted(variable(to), 1)})
            if not network.is_closed:
                yield left.times(share).when(apply("not", room[to]))


def _completions(station: Station) -> Expr:
    """Return the station's rate of completions, for a queue that is not empty."""
    each = looked_up(length(station), station.rates, 1)
    return each if station.servers == 1 else apply("mul", each, busy_servers(station))


def busy_servers(station: Station) -> Expr:
    if station.servers == math.inf:
        return length(station)
    return apply("min", length(station), int(station.servers))


def looked_up(jobs: Expr, rates: Sequence[float], first: int) -> Expr:
    """Return rates[jobs - first], or the nearest. Bisection keeps the expression shallow."""
    if len(set(rates)) == 1:
        return constant(float(rates[0]))
    half = len(rates) // 2
    short, long = (
        looked_up(jobs, rates[:half], first),
        looked_up(jobs, rates[half:], first + half),
    )
    return apply("if", apply("lt", jobs, first + half), short, long)
