"""All transitions of a network's chain: each event in a queue, and what the job does next.

Methods take the `step` so far, and yield the ways in which it goes on.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from sojourn.statespace.expressions import FALSE, TRUE, Expr, apply, constant, variable
from sojourn.statespace.networks.chain.relevance import inside
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, NETWORK, Stations
from sojourn.statespace.networks.chain.steps import (
    Event,
    NoChain,
    Offer,
    Step,
    Who,
    above,
    all_of,
    equals,
    negated,
    setting,
    shifted,
)
from sojourn.statespace.networks.chain.tag import (
    ABSENT,
    ARRIVED,
    FIRST_STOP,
    LOST,
    NEEDED,
    SPARE,
    STOP,
    TaggedJob,
)
from sojourn.statespace.networks.network import Station
from sojourn.statespace.networks.traffic import onward

_MOST_STEPS = 5_000
"""Phases, classes and forks multiply the transitions. A chain with more is refused."""
_LOSING_TASK = setting((SPARE, shifted(SPARE, -1)))
Steps = Iterator[Step]


class Transitions:
    """The steps of a network's chain, with the tagged job and without."""

    def __init__(self, stations: Stations, tag: TaggedJob) -> None:
        self.stations, self.tag, self.timing = stations, tag, tag.timing
        self.network, self.queues, self.kinds = stations.network, stations.queues, stations.kinds
        self._emptied = {mark.name: constant(0) for mark in tag.variables}
        for queue in self.queues.values():
            self._emptied |= queue.emptying().updates
        self.goes_on = TRUE
        """The condition that the timing has not ended."""
        if self.timing:
            self.goes_on = all_of(*(negated(equals(STOP, end)) for end in (ARRIVED, LOST)))

    def timed(self) -> list[Step]:
        """Return the steps that take time: arrivals, changes of phase and departures."""
        return self._finished(step for s in self.network.stations for step in self._begun_at(s))

    def immediate(self) -> list[list[Step]]:
        """Return, for each station that needs it, the choices of the job that it serves next."""
        draws = (queue.draws for queue in self.queues.values() if queue.draws)
        return [self._finished(step.when(self.goes_on) for step in steps) for steps in draws]

    def tagging_last_arrival(self) -> Step:
        """Return the step that starts the clock in a memoryless network, just after its event."""
        assert self.timing is not None
        if self.timing.kind == "interdeparture":
            return setting((STOP, FIRST_STOP))
        station = self.stations.by_name[self.timing.station]
        (kind,), length = station.by_class, variable(station.name)
        (step,) = self._tag_entering(setting((length, shifted(length, -1))), station, kind)
        return step

    def _finished(self, steps: Iterable[Step]) -> list[Step]:
        last, found = Step(), []
        if self.timing and self.timing.kind == "waiting":
            last = self._ending(ARRIVED).only_if(self.queues[self.timing.station].serves_tag)
        for step in steps:
            if step.guard is not FALSE:
                found.append(step.then(last))
            if len(found) > _MOST_STEPS and not self.stations.is_memoryless:
                raise NoChain(f"it has more than {_MOST_STEPS:,} kinds of transition")
        return found

    def _begun_at(self, station: Station) -> Steps:
        for job_class, handling in station.by_class.items():
            if handling.arrivals:
                arrival = Step(guard=self.goes_on).times(handling.arrivals)
                for step in self.arriving(arrival, station, job_class, is_external=True):
                    yield step if step.offer else step.when(self.stations.is_below(NETWORK))
        if (queue := self.queues.get(station.name)) is not None:
            for event in queue.events():
                if event.leaver is None:
                    yield event.step
                    continue
                follow = self._after_tag if event.leaver.is_tagged else self._after_other
                for step in follow(station, event.leaver.kind, event):
                    yield step.then(queue.settling)

    def _routes(
        self, station: Station, kind: str, event: Event
    ) -> Iterator[tuple[Step, Station | None]]:
        """Yield the event with each place that the job goes to, unless it is blocked there."""
        handling = station.by_class[kind]
        if handling.exit_probability:
            yield event.step.times(handling.exit_probability), None
        for name, share in handling.routing.items():
            to = self.stations.by_name[name]
            if to is station and self.stations.is_memoryless and not self.timing:
                continue  # no queue length changes
            yield event.step.times(share).when(self._may_go(station, to, kind)), to

    def _may_go(self, station: Station, to: Station, kind: str) -> Expr:
        may_block = kind in self.network.population and to is not station and not to.fork
        return self.queues[to.name].has_room if may_block else TRUE

    def _blocked(self, station: Station, kind: str, event: Event) -> Steps:
        """The job finds its next station full, and begins its service again."""
        if self.stations.is_memoryless:
            return
        for name, share in station.by_class[kind].routing.items():
            is_full = negated(self._may_go(station, self.stations.by_name[name], kind))
            yield from (step.times(share).when(is_full) for step in event.again)

    def _ending(self, how: int) -> Step:
        """Return the step to the one state in which all timings end in this way."""
        return Step({**self._emptied, STOP.value: constant(how)})

    # Ordinary jobs and tasks

    def _after_other(self, station: Station, kind: str, event: Event) -> Steps:
        if event.abandons and kind not in self.network.population:
            yield event.step
            return
        yield from self._blocked(station, kind, event)
        for routed, to in self._routes(station, kind, event):
            steps = self.arriving(routed, to, kind) if to else self._joining(routed, station)
            steps = steps if event.abandons else self._departing(steps, station, kind)
            may_be_idle = to is station and self.stations.is_memoryless
            yield from map(Step.unless_idle, steps) if may_be_idle else steps

    def _departing(self, steps: Steps, station: Station, kind: str) -> Steps:
        """Let departures start and stop the clock, if that is what is timed."""
        if not (self._times_departures(station) and kind in self.tag.timed):
            yield from steps
            return
        for step in steps:
            yield step.then(self._ending(ARRIVED).only_if(equals(STOP, FIRST_STOP)))
            started = step.when(equals(STOP, ABSENT)).then(setting((STOP, FIRST_STOP)))
            yield replace(started, offer=Offer.TAGGED)

    def _times_departures(self, station: Station) -> bool:
        timing = self.timing
        return bool(timing and (timing.kind, timing.station) == ("interdeparture", station.name))

    def _joining(self, step: Step, station: Station) -> Steps:
        """A job has left the network, or a task is done."""
        for fork in self.network.stations:
            if not (fork.fork and station.name in inside(self.network, fork)):
                continue
            if self._times_departures(fork) or any(h.routing for h in fork.by_class.values()):
                is_joined = self.stations.completes_quorum(fork, station.name)
                yield step.when(negated(is_joined))
                kind = next(iter(fork.by_class))
                yield from self._after_other(fork, kind, Event(step.when(is_joined)))
                return
        yield step

    def arriving(self, step: Step, to: Station, job_class: str, is_external: bool = False) -> Steps:
        """Yield a job's or task's arrival. If it starts the clock, it also comes with the tag."""
        kind = self.kinds[to.name, job_class]
        if not step.offer and self.tag.starts_at(to, job_class, is_external):
            offered = replace(step.when(equals(STOP, ABSENT)), offer=Offer.TAGGED)
            room = TRUE if to.fork else self.queues[to.name].has_room
            yield from self._tag_entering(offered.then(Step(guard=room)), to, kind)
            yield replace(offered.then(Step(guard=negated(room))), offer=Offer.REFUSED)
        if to.fork:
            steps = [step]
            for name in to.fork:
                branch = self.stations.by_name[name]
                steps = self._few(s for early in steps for s in self.arriving(early, branch, kind))
            yield from steps
            return
        queue, is_cut = self.queues[to.name], kind not in self.network.population
        is_cut |= any(to.name in sender.fork for sender in self.stations.senders(to, kind))
        cuts = (to.name, ALL_LEVELS), (to.name, self.stations.level_at(to, kind))
        enters = all_of(
            queue.has_room,
            self.stations.is_below(*cuts) if is_cut else TRUE,
            negated(self.tag.ignores(to, kind)),
        )
        for entry in queue.entering(Who(kind)):
            yield step.then(entry.when(enters) if is_external else entry.only_if(enters))

    def _few(self, steps: Iterable[Step]) -> list[Step]:
        found = [step for step in steps if step.guard is not FALSE]
        if len(found) > _MOST_STEPS:
            raise NoChain(f"a fork's tasks can begin in more than {_MOST_STEPS:,} ways")
        return found

    # The tagged job

    def _after_tag(self, station: Station, kind: str, event: Event) -> Steps:
        """The tagged job leaves a station, or one of its tasks does."""

        def at_stop(code: int) -> Event:
            again = [step.when(equals(STOP, code)) for step in event.again]
            return event._replace(step=event.step.when(equals(STOP, code)), again=again)

        for (name, own_kind), code in self.tag.stops.items():
            stop = self.stations.by_name[name]
            if (name, own_kind) == (station.name, kind):
                yield from self._tag_leaving(station, kind, at_stop(code))
            elif (
                stop.fork
                and station.name in onward(self.network, own_kind, stop.fork)
                and self.kinds[station.name, own_kind] == kind
            ):
                yield from self._task_leaving(stop, own_kind, station, at_stop(code))

    def _tag_leaving(self, station: Station, kind: str, event: Event) -> Steps:
        assert self.timing is not None
        if event.abandons and kind not in self.network.population:
            yield event.step.then(self._ending(LOST))
            return
        yield from self._blocked(station, kind, event)
        for step, to in self._routes(station, kind, event):
            if event.abandons or self.tag.ends_on_leaving(station):
                yield step.then(self._ending(LOST if event.abandons else ARRIVED))
            elif to is None:
                yield step.then(self._ending(ARRIVED if self.timing.kind == "end_to_end" else LOST))
            else:
                yield from self._tag_arriving(step, to, self.kinds[to.name, kind])

    def _tag_arriving(self, step: Step, to: Station, kind: str) -> Steps:
        assert self.timing is not None
        room = TRUE if to.fork else self.queues[to.name].has_room
        admitted = step.then(Step(guard=room))
        if kind not in self.network.population:
            yield step.then(self._ending(LOST).when(negated(room)))
        if (self.timing.kind, self.timing.station) == ("cycle", to.name):
            yield admitted.then(self._ending(ARRIVED))
        elif (to.name, kind) in self.tag.stops:
            yield from self._tag_entering(admitted, to, kind)
        else:
            yield admitted.then(self._ending(LOST))

    def _tag_entering(self, step: Step, to: Station, kind: str) -> Steps:
        step = step.then(setting((STOP, self.tag.stops[to.name, kind])))
        for name in sorted(self.tag.shields[to.name, kind].emptied & self.queues.keys()):
            step = step.then(self.queues[name].emptying())
        if not to.fork:
            yield from map(step.then, self.queues[to.name].entering(Who(kind, True)))
            return
        steps = [step.then(setting((NEEDED, to.quorum), (SPARE, len(to.fork) - to.quorum)))]
        for name in to.fork:
            steps = self._few(s for early in steps for s in self._task_entering(early, name, kind))
        yield from map(self._unless_hopeless, steps)

    # Its tasks

    def _task_entering(self, step: Step, name: str, job_class: str) -> Steps:
        queue = self.queues[name]
        step = step.then(_LOSING_TASK.only_if(negated(queue.has_room)))
        for entry in queue.entering(Who(self.kinds[name, job_class], True)):
            yield step.then(entry.only_if(queue.has_room))

    def _unless_hopeless(self, step: Step) -> Step:
        return step.then(self._ending(LOST).only_if(above(constant(0), SPARE)))

    def _task_leaving(self, fork: Station, kind: str, station: Station, event: Event) -> Steps:
        is_over = station.name in self.tag.shields[fork.name, kind].closed
        tidied = self.queues[station.name].emptying() if is_over else Step()
        if event.abandons:
            yield self._unless_hopeless(event.step.then(_LOSING_TASK).then(tidied))
            return
        for step, to in self._routes(station, kind, event):
            if to is not None:
                yield from map(self._unless_hopeless, self._task_entering(step, to.name, kind))
                continue
            one_fewer = setting((NEEDED, shifted(NEEDED, -1)))
            yield step.when(above(NEEDED, 1)).then(one_fewer).then(tidied)
            joined = step.when(apply("le", NEEDED, 1)).then(setting((NEEDED, 0), (SPARE, 0)))
            for name in fork.fork:
                joined = joined.then(self.queues[name].untagging())
            yield from self._tag_leaving(fork, kind, Event(joined))
