"""Which classes a station need not tell apart: those that are treated alike from there on."""

from collections.abc import Collection, Hashable

from sojourn.statespace.networks.network import Network, Station, Timing

Kinds = dict[tuple[str, str], str]
"""By station and class, the first class of its kind."""


def kinds_of(network: Network, timing: Timing | None, timed: Collection[str]) -> Kinds:
    """Refine until the classes of a kind also go on as classes of one kind.

    A class whose next move starts the clock differs from one that is not `timed`.
    """
    start = timing.station if timing else None
    on_leaving = timing is not None and timing.kind == "interdeparture"
    kinds = {(s.name, name): "" for s in network.stations for name in s.by_class}

    def traits(station: Station, name: str) -> Hashable:
        handling = station.by_class[name]
        next_ones = [*handling.routing.items(), *((branch, 0.0) for branch in station.fork)]
        may_start = station.name == start if on_leaving else start in dict(next_ones)
        return (
            handling.service,
            handling.abandonment,
            network.priority_at(station, name),
            name in network.population,
            may_start and name in timed,
            frozenset((to, share, kinds[to, name]) for to, share in next_ones),
        )

    while True:
        firsts: dict[Hashable, str] = {}
        finer = {
            (station.name, name): firsts.setdefault((station.name, traits(station, name)), name)
            for station in network.stations
            for name in station.by_class
        }
        if finer == kinds:
            return kinds
        kinds = finer
