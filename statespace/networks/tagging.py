"""Following one job: its station, and how many completions it must wait for before service."""

import math
from collections.abc import Iterator, Sequence

from sojourn.statespace.expressions import Expr, apply, constant, variable
from sojourn.statespace.networks.moves import Move, busy_servers, length, shifted
from sojourn.statespace.networks.network import Station

# A station's name is printable, so no station can have these.
STATION, WAIT = "tagged\u00a0station", "tagged\u00a0wait"


def has_waiting_line(station: Station) -> bool:
    return station.discipline == "fcfs" and station.servers != math.inf


class Tag:
    """The tagged job, followed through `stations`. Its station is an index into them."""

    def __init__(self, stations: Sequence[Station]) -> None:
        self.names = [station.name for station in stations]

    def is_at(self, station: Station) -> Expr:
        return apply("eq", variable(STATION), self.names.index(station.name))

    def follows(self, station: Station | None) -> bool:
        return station is not None and station.name in self.names

    def split(self, move: Move) -> Iterator[tuple[Move, bool]]:
        """Yield the move as another job makes it (False), and as the tagged job does (True)."""
        origin = move.origin
        if origin is None or not self.follows(origin):
            yield move, False
            return
        here, wait = self.is_at(origin), variable(WAIT)
        served = apply("and", here, apply("eq", wait, 0)) if has_waiting_line(origin) else here
        if has_waiting_line(origin) and origin.servers == 1:
            others, own = move.when(apply("not", served)), move.when(served)
        else:
            sharers = length(origin) if origin.discipline == "ps" else busy_servers(origin)
            share = apply("div", shifted(sharers, -1), sharers)
            others = move.times(apply("if", served, share, 1.0))
            others = others.when(apply("or", apply("not", served), apply("gt", sharers, 1)))
            own = move.when(served).times(apply("div", 1.0, sharers))
        if has_waiting_line(origin):
            waiting = apply("and", here, apply("gt", wait, 0))
            if move.to is origin:  # a job that goes to the back matters only to those it passes
                yield others.when(apply("not", waiting)), False
                yield others.when(waiting).setting({WAIT: shifted(wait, -1)}), False
            else:
                yield others.setting({WAIT: apply("if", waiting, shifted(wait, -1), wait)}), False
        else:
            yield others, False
        yield own, True

    def joining(self, move: Move) -> Move:
        """Put the tagged job at the back of the queue that the move leads to."""
        to = move.to
        assert to is not None
        wait = constant(0)
        if has_waiting_line(to):
            wait = apply("max", shifted(length(to), (move.origin is not to) - int(to.servers)), 0)
        return move.setting({STATION: self.names.index(to.name), WAIT: wait})
