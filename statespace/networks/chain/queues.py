"""One station's variables and events, put together by its discipline."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sojourn.distributions.laws import Phases, exponential
from sojourn.statespace.expressions import FALSE, TRUE, Expr, apply, combine, constant
from sojourn.statespace.model import Clock
from sojourn.statespace.networks.chain.lines import (
    ORDER_BITS,
    CountedLine,
    MemorylessJobs,
    OrderedLine,
)
from sojourn.statespace.networks.chain.servers import PhaseCounts, Seats
from sojourn.statespace.networks.chain.steps import (
    ONE,
    UNBOUNDED,
    Event,
    Names,
    NoChain,
    Step,
    Who,
    above,
    all_of,
    equals,
    less,
    looked_up,
    total,
    whichever_applies,
)
from sojourn.statespace.networks.network import Station

_MOST_SEATS = 12
"""The servers of a station at which jobs of several phases can be preempted."""
_MOST_COUNTED_PHASES = 80
"""The phases at a station that counts the jobs in each."""
_MOST_PHASES = 20_000
"""The phases at any station."""
_FEW_SERVERS = 3
"""Up to this, seats take less room and time than counts if there are more than `_FEW_PHASES`."""
_FEW_PHASES = 40

Line = CountedLine | OrderedLine
Served = Seats | PhaseCounts | MemorylessJobs


class Level(NamedTuple):
    """The kinds of job that have one priority at a station."""

    kinds: list[str]
    chances: Mapping[str, float] | None
    """Of each kind, if every arrival draws its kind independently."""
    most: int
    may_tag: bool


class Queue:
    """The variables of one station: its waiting lines, and the jobs that are being served."""

    def __init__(self, station: Station, names: Names, levels: list[Level], most: int) -> None:
        """The `levels` come in falling priority, and hold at `most` so many jobs together."""
        self.station, self.names = station, names
        self._served: list[tuple[Served, Expr]] = []
        """Each with the number of servers that it may use."""
        self._lines: list[Line] = []
        self._doors: dict[str, Line | Served] = {}
        self._fills: list[list[Step]] = []
        """Each list has the ways in which a job leaves a line for a free server or seat."""
        self.level_lengths: list[Expr] = []
        if station.discipline == "ps" or station.servers >= most:
            self._share(levels, most)
        elif station.discipline == "priority":
            self._serve_in_turn(levels, int(station.servers))
        else:
            for level in levels:
                free = less(constant(int(station.servers)), total(self.level_lengths))
                self._add_level(level, free)
        self.length = total(part.length for part in (*self._lines, *(s for s, _ in self._served)))
        self.serves_tag = combine("or", (s.serves_tag(n) for s, n in self._served), False)
        is_certain = all(step.rate is ONE for steps in self._fills for step in steps)
        self.draws = [] if is_certain else [step for steps in self._fills for step in steps]
        """The steps that follow an event at once, if they are left to chance."""
        self.settling = Step()
        """Otherwise this one follows every event."""
        for steps in self._fills if is_certain else ():
            self.settling = self.settling.then(whichever_applies(steps))

    def _laws(self, levels: list[Level], most_phases: int) -> dict[str, Phases]:
        laws = {k: self.station.by_class[k].service for level in levels for k in level.kinds}
        if (count := sum(law.phase_count for law in laws.values() if law)) > most_phases:
            raise NoChain(f"the service at '{self.station.name}' has {count:,} phases")
        return {
            kind: (law if law.phase_count else exponential(1.0)).phases
            for kind, law in laws.items()
            if law
        }

    def _clocks(self) -> dict[str, Clock]:
        """Return by class the clock of a service that has no phases. It needs a single server."""
        laws = {name: handling.service for name, handling in self.station.by_class.items()}
        general = {name: law for name, law in laws.items() if law and not law.phase_count}
        return {name: Clock(self.station.name, law) for name, law in general.items()}

    def _counts(self, levels: list[Level], most: int) -> Seats | PhaseCounts:
        may_tag = any(level.may_tag for level in levels)
        laws = self._laws(levels, _MOST_PHASES)
        phases = sum(len(law.initial) for law in laws.values())
        if most == 1 or (most <= _FEW_SERVERS and phases > _FEW_PHASES):
            return Seats(self.names, most, laws, may_tag, self._clocks())
        return PhaseCounts(self.names, most, self._laws(levels, _MOST_COUNTED_PHASES), may_tag)

    def _share(self, levels: list[Level], most: int) -> None:
        served = self._counts(levels, most)
        self._served.append((served, constant(most)))
        self._doors |= {kind: served for level in levels for kind in level.kinds}

    def _serve_in_turn(self, levels: list[Level], servers: int) -> None:
        served = self._counts(levels, servers)
        self._served.append((served, constant(servers)))
        self._fill_from(levels, served, servers)
        self.level_lengths += [line.length for line in self._lines]

    def _add_level(self, level: Level, servers: Expr) -> None:
        """Add jobs that may use what the levels before them leave of the servers."""
        law, count = self.station.by_class[level.kinds[0]].service, int(self.station.servers)
        served: Served
        if len(level.kinds) == 1 and law and law.is_exponential:
            kind, rate = level.kinds[0], float(law.phases.exits[0])
            served = MemorylessJobs(self.names, level.most, kind, rate, servers, level.may_tag)
            self._doors[kind] = served
            self.level_lengths.append(served.length)
        else:
            if servers.is_constant:
                served = self._counts([level], count)
            elif count > _MOST_SEATS:
                raise NoChain(f"any of the {count} servers of '{self.station.name}' may preempt")
            else:  # the last job to have begun is the one to be preempted
                served = Seats(self.names, count, self._laws([level], _MOST_PHASES), level.may_tag)
            self._fill_from([level], served, count)
            self.level_lengths.append(apply("add", served.length, self._lines[-1].length))
        self._served.append((served, servers))

    def _fill_from(self, levels: list[Level], served: Served, room: int) -> None:
        is_its_turn, steps = above(constant(room), served.length), []
        for level in levels:
            line = self._line(level)
            self._lines.append(line)
            self._doors |= dict.fromkeys(level.kinds, line)
            for taken, who in line.heads():
                steps += [Step(guard=is_its_turn).then(taken).then(s) for s in served.entering(who)]
            is_its_turn = all_of(is_its_turn, equals(line.length, 0))
        self._fills.append(steps)

    def _line(self, level: Level) -> Line:
        if level.chances is not None:
            return CountedLine(self.names, level.most, level.chances, level.may_tag)
        longest = ORDER_BITS // (len(level.kinds) - 1).bit_length()
        if level.most > longest:
            count = "any number of" if level.most == UNBOUNDED else f"{level.most:,}"
            raise NoChain(
                f"the order of {count} jobs of different classes at '{self.station.name}' matters"
            )
        return OrderedLine(self.names, level.most, level.kinds, level.may_tag)

    def entering(self, who: Who) -> list[Step]:
        """Return the ways in which a job joins, with their chances."""
        return [step.then(self.settling) for step in self._doors[who.kind].entering(who)]

    def events(self) -> Iterator[Event]:
        """Yield what can happen within the station.

        `settling` has yet to follow, since the job that leaves may come straight back.
        """
        station = self.station
        impatience = {kind: handling.abandonment for kind, handling in station.by_class.items()}
        speed = Step(rate=looked_up(self.length, station.speeds, 1))
        if station.discipline == "ps" and station.servers < math.inf:
            busy = apply("min", self.length, int(station.servers))
            speed = speed.times(apply("div", busy, apply("max", self.length, 1)))
        events = [
            e for s, servers in self._served for e in s.events(speed.rate, servers, impatience)
        ]
        events += [event for line in self._lines for event in line.events(impatience)]
        return (event for event in events if event.step.guard is not FALSE)

    @property
    def keeps_order(self) -> bool:
        """Whether a state holds the order of the jobs in one of its lines."""
        return any(isinstance(line, OrderedLine) for line in self._lines)

    @property
    def has_room(self) -> Expr:
        """The condition that the station is below its capacity."""
        capacity = self.station.capacity
        return TRUE if capacity is None else above(constant(capacity), self.length)

    def emptying(self) -> Step:
        """Return the step that removes all its jobs."""
        return Step({v.name: constant(0) for v in (*self.names.variables, *self.names.marks)})

    def untagging(self) -> Step:
        """Make the tagged task an ordinary one. The station must have a single server."""
        return Step({mark.name: constant(0) for mark in self.names.marks})
