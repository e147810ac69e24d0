"""The tagged job: where it may be, what it can ignore there, and how its timing ends.

The network runs for ever without it. Beside each arrival that starts the clock, a copy of that
transition leads to the states with a tagged job, from which there is no way back.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import replace

from sojourn.statespace.expressions import Expr, combine, constant, variable, variables_in
from sojourn.statespace.model import Variable
from sojourn.statespace.networks.chain.kinds import Kinds
from sojourn.statespace.networks.chain.relevance import (
    Shield,
    closure,
    entrances,
    next_stops,
    shield_at,
    with_tasks,
)
from sojourn.statespace.networks.chain.steps import NoChain, Step, either, equals, total
from sojourn.statespace.networks.network import Network, Station, Timing
from sojourn.statespace.networks.traffic import most_jobs, onward

STOP, NEEDED, SPARE = (variable(f"tagged\u00a0{name}") for name in ("stop", "needed", "spare"))
"""Where the job is; and at a fork, how many more tasks must be done, and how many may be lost."""
ABSENT, ARRIVED, LOST, FIRST_STOP = range(4)
"""The values of `STOP` before a timing, at its two ends, and at the first station of its way."""
PLACE = variable("tagged\u00a0place")
"""Where the job is within its station, if the stations share this variable."""


class TaggedJob:
    """The way of a timed job through a network, and what it can ignore at each stop."""

    def __init__(
        self,
        network: Network,
        timing: Timing | None,
        timed: Collection[str],
        kinds: Kinds,
        keeps_all: bool,
    ) -> None:
        """With `keeps_all`, the queue lengths stay true even where they no longer matter."""
        self.network, self.timing, self.timed = network, timing, timed
        self.stops: dict[tuple[str, str], int] = {}
        """By station and kind, the value of `STOP`."""
        self.shields: dict[tuple[str, str], Shield] = {}
        if timing is None or timing.kind == "interdeparture":
            return
        can_block = any(
            s.capacity is not None and s.capacity == most_jobs(network, s)
            for s in network.stations
            if s.by_class.keys() & network.population.keys()
        )
        for job_class in timed:
            links = next_stops(network, timing, job_class)
            way = closure(links, entrances(network, timing, job_class))
            for station in (s for s in network.stations if s.name in way):
                stop = station.name, kinds[station.name, job_class]
                self.stops.setdefault(stop, FIRST_STOP + len(self.stops))
                self.shields[stop] = Shield()
                if not (keeps_all or can_block):
                    self.shields[stop] = shield_at(network, timing, station, job_class)
                if station.fork:
                    comes_back = station.name in closure(links, links[station.name])
                    self._check(station, job_class, comes_back)

    def _check(self, fork: Station, job_class: str, comes_back: bool) -> None:
        network = self.network
        visits = [name for b in fork.fork for name in onward(network, job_class, [b], tasks=True)]
        if any(network.stations[network.index(name)].fork for name in visits):
            raise NoChain(f"the tasks of '{fork.name}' are forked again")
        if len(set(visits)) < len(visits):
            raise NoChain(f"two tasks of '{fork.name}' may meet at one station")
        if comes_back and fork.quorum < len(fork.fork):
            raise NoChain(f"a job may leave any number of tasks behind at '{fork.name}'")

    @property
    def stations(self) -> set[str]:
        """The stations that the job or its tasks may come to."""
        return with_tasks(self.network, [name for name, _ in self.stops])

    @property
    def variables(self) -> list[Variable]:
        """The variables that follow the job from station to station."""
        if self.timing is None:
            return []
        forks = (len(s.fork) for s in self.network.stations if s.name in self.stations)
        tasks = max(forks, default=0)
        highest = {STOP: FIRST_STOP + len(self.stops), NEEDED: tasks, SPARE: tasks}
        return [Variable(name.value, 0, most, 0) for name, most in highest.items() if most]

    def starts_at(self, station: Station, job_class: str, is_external: bool) -> bool:
        """Whether an arrival of this class at this station starts the clock."""
        if self.timing is None or self.timing.kind == "interdeparture":
            return False
        if self.timing.kind == "end_to_end":
            return is_external and job_class in self.timed
        return station.name == self.timing.station and job_class in self.timed

    def ends_on_leaving(self, station: Station) -> bool:
        """Whether the job's departure from this station stops the clock."""
        assert self.timing is not None
        last = {"response": self.timing.station, "between": self.timing.until}
        return station.name == last.get(self.timing.kind)

    def ignores(self, station: Station, job_class: str) -> Expr:
        """Return the condition that an arrival of this class here cannot affect the tagged job."""
        priority = functools.partial(self.network.priority_at, station)
        stops = (
            equals(STOP, constant(self.stops[stop]))
            for stop, shield in self.shields.items()
            if station.name in shield.emptied
            or (station.name in shield.closed and priority(job_class) <= priority(stop[1]))
        )
        return combine("or", stops, False)


class SharedPlace:
    """One variable for the tagged job's place at all stations, which keeps the states' keys short.

    A job without tasks is at one station at a time, and its place at the others is 0.
    """

    def __init__(self, tag: TaggedJob, places: Mapping[str, list[Variable]]) -> None:
        """`places` has by station the variable, if any, that is to be shared."""
        stops = {station: code for (station, _), code in tag.stops.items()}
        self._is_at = {
            place.name: equals(STOP, stops[station])
            for station, variables in places.items()
            for place in variables
        }

    def replacing(self, marks: list[Variable]) -> list[Variable]:
        """Return these variables, with one in place of those that are shared."""
        highest = [mark.high for mark in marks if mark.name in self._is_at]
        shared = [Variable(PLACE.value, 0, max(highest), 0)] if highest else []
        return [*(mark for mark in marks if mark.name not in self._is_at), *shared]

    def rewritten(self, step: Step) -> Step:
        """Return the step that reads and writes the shared variable."""
        written = [name for name in step.updates if name in self._is_at]
        read = variables_in(step.guard, step.rate, *step.updates.values()) & self._is_at.keys()
        step = Step({name: either(self._is_at[name], PLACE, 0) for name in read}).then(step)
        updates = {name: new for name, new in step.updates.items() if name not in self._is_at}
        if written:
            is_written = combine("or", map(self._is_at.__getitem__, written), False)
            # A job that moves on has given up its old place.
            kept = [] if _moves_tag(step) else [either(is_written, 0, PLACE)]
            places = (step.updates[name] for name in written)
            updates[PLACE.value] = total([*kept, *(p for p in places if p is not constant(0))])
        return replace(step, updates=updates)


def _moves_tag(step: Step) -> bool:
    return STOP.value in step.updates and step.updates[STOP.value].is_constant
