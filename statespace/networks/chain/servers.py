"""The jobs that have begun a service of several phases: each in a seat, or counted by phase."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sojourn.distributions.laws import Phases
from sojourn.statespace.expressions import FALSE, TRUE, Expr, apply, constant
from sojourn.statespace.model import Clock
from sojourn.statespace.networks.chain.steps import (
    Event,
    Names,
    Step,
    Who,
    above,
    all_of,
    either,
    equals,
    less,
    looked_up,
    negated,
    setting,
    shifted,
    total,
)


def _first_phases(law: Phases) -> list[tuple[int, float]]:
    return [(int(phase), float(law.initial[phase])) for phase in np.flatnonzero(law.initial)]


class Seats:
    """Jobs in their order of arrival. A seat holds a code for its job's kind and phase, or 0."""

    def __init__(
        self,
        names: Names,
        count: int,
        laws: Mapping[str, Phases],
        may_tag: bool,
        clocks: Mapping[str, Clock] | None = None,
    ) -> None:
        """A kind with one of the `clocks` has a single phase of rate 1, which that clock ends."""
        sizes = [len(law.initial) for law in laws.values()]
        self.laws, self.clocks = laws, clocks or {}
        self.first_codes = dict(zip(laws, itertools.accumulate(sizes, initial=1), strict=False))
        self.seats = [names.new("seat", sum(sizes)) for _ in range(count)]
        self.tagged = names.new("tagged seat", count, True) if may_tag else None
        self.length = total(apply("min", seat, 1) for seat in self.seats)

    def serves_tag(self, servers: Expr) -> Expr:
        """Return the condition that the tagged job has one of the first `servers` seats."""
        if self.tagged is None:
            return FALSE
        return all_of(above(self.tagged), apply("le", self.tagged, servers))

    def entering(self, who: Who) -> list[Step]:
        """Give a job the first free seat. The steps are its choices of a first phase."""
        taken = [TRUE, *map(above, self.seats)]
        mark = setting((self.tagged if who.is_tagged else None, shifted(self.length, 1)))
        seats = zip(self.seats, taken, strict=False)
        is_next = {seat: all_of(follows, equals(seat, 0)) for seat, follows in seats}
        steps = []
        for code, chance in self._fresh_codes(who.kind):
            seated = setting(*((seat, either(is_next[seat], code, seat)) for seat in self.seats))
            steps.append(mark.then(seated).times(chance))
        return steps

    def _fresh_codes(self, kind: str) -> list[tuple[int, float]]:
        return [(self.first_codes[kind] + at, p) for at, p in _first_phases(self.laws[kind])]

    def events(
        self, speed: Expr, servers: Expr, impatience: Mapping[str, float]
    ) -> Iterator[Event]:
        """Yield the changes of phase and the departures. Jobs past `servers` seats may give up."""
        for (at, seat), (kind, law) in itertools.product(enumerate(self.seats), self.laws.items()):
            first, runs = self.first_codes[kind], above(servers, at)
            holds = all_of(apply("ge", seat, first), apply("lt", seat, first + len(law.initial)))
            served = Step(guard=all_of(holds, runs), rate=speed, clock=self.clocks.get(kind))
            for jump in np.unique(law.ends - law.origins).tolist():
                on_it, rates = law.ends - law.origins == jump, np.zeros(len(law.initial))
                rates[law.origins[on_it]] = law.rates[on_it]
                moved = served.times(looked_up(seat, rates.tolist(), first))
                moved = moved.when(above(moved.rate))
                yield Event(moved.then(setting((seat, shifted(seat, jump)))))
            ended = served.times(looked_up(seat, law.exits.tolist(), first))
            ended = ended.when(above(ended.rate))
            for who, is_it in self._occupants(at, kind):
                afresh = (setting((seat, code)).times(p) for code, p in self._fresh_codes(kind))
                again = [ended.when(is_it).then(step) for step in afresh]
                yield Event(ended.when(is_it).then(self._vacating(at)), who, again=again)
                if impatience.get(kind) and runs is not TRUE:
                    waits = Step(guard=all_of(holds, negated(runs), is_it))
                    yield Event(waits.times(impatience[kind]).then(self._vacating(at)), who, True)

    def _occupants(self, at: int, kind: str) -> Iterator[tuple[Who, Expr]]:
        is_tag = FALSE if self.tagged is None else equals(self.tagged, at + 1)
        yield Who(kind), negated(is_tag)
        if self.tagged is not None:
            yield Who(kind, True), is_tag

    def _vacating(self, at: int) -> Step:
        step = setting(*zip(self.seats[at:], [*self.seats[at + 1 :], constant(0)], strict=True))
        if self.tagged is None:
            return step
        return step.then(setting((self.tagged, closing_up(self.tagged, constant(at + 1)))))


def closing_up(place: Expr, vacated: Expr) -> Expr:
    """Return the tagged job's place, counted from 1, once the job in another has left."""
    return either(equals(place, vacated), 0, either(above(place, vacated), less(place, 1), place))


class PhaseCounts:
    """Jobs that are all being served, so that their order cannot matter. The tag has a seat."""

    def __init__(self, names: Names, most: int, laws: Mapping[str, Phases], may_tag: bool) -> None:
        self.laws = laws
        self.counts: dict[str, Sequence[Expr]] = {
            kind: [names.new("in phase", most) for _ in law.initial] for kind, law in laws.items()
        }
        self.own_seat = Seats(names, 1, laws, True) if may_tag else None
        counts = [count for by_phase in self.counts.values() for count in by_phase]
        self.length = total([*counts, *([self.own_seat.length] if self.own_seat else [])])

    def serves_tag(self, servers: Expr) -> Expr:
        """Return the condition that the tagged job is here."""
        return self.own_seat.serves_tag(constant(1)) if self.own_seat else FALSE

    def entering(self, who: Who) -> list[Step]:
        """Return the ways in which a job begins its service, one for each first phase."""
        if who.is_tagged and self.own_seat:
            return self.own_seat.entering(who)
        counts = self.counts[who.kind]
        return [
            setting((counts[phase], shifted(counts[phase], 1))).times(chance)
            for phase, chance in _first_phases(self.laws[who.kind])
        ]

    def events(
        self, speed: Expr, servers: Expr, impatience: Mapping[str, float]
    ) -> Iterator[Event]:
        """Yield the changes of phase and the completions."""
        for kind, law in self.laws.items():
            counts = self.counts[kind]
            leaving = [
                setting((count, shifted(count, -1))).when(above(count)).times(count).times(speed)
                for count in counts
            ]
            for origin, end, rate in zip(law.origins, law.ends, law.rates.tolist(), strict=True):
                entered = setting((counts[end], shifted(counts[end], 1)))
                yield Event(leaving[origin].times(rate).then(entered))
            for phase in np.flatnonzero(law.exits):
                ended = leaving[phase].times(float(law.exits[phase]))
                yield Event(ended, Who(kind), again=[*map(ended.then, self.entering(Who(kind)))])
        if self.own_seat:
            for event in self.own_seat.events(speed, constant(1), {}):
                if event.leaver is None or event.leaver.is_tagged:
                    yield event
