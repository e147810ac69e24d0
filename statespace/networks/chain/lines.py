"""The jobs of one priority, in their order of arrival. That is kept only if it can matter."""

from collections.abc import Iterator, Mapping

from sojourn.statespace.expressions import FALSE, Expr, apply, constant
from sojourn.statespace.networks.chain.servers import closing_up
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
    negated,
    setting,
    shifted,
)

_ZERO = constant(0)
ORDER_BITS = 60
"""The bits of the variable that holds a line's order."""


class CountedLine:
    """Waiting jobs of one kind, or of kinds that arrive independently with given chances.

    A job's kind is then drawn when it gets to the front.
    """

    def __init__(
        self, names: Names, most: int, chances: Mapping[str, float], may_tag: bool
    ) -> None:
        self.chances, self.kinds = chances, list(chances)
        self.length = names.new("waiting", most)
        self.place = names.new("tagged place", most, True) if may_tag else None
        has_choice = may_tag and len(chances) > 1
        self.tagged_kind = names.new("tagged kind", len(chances) - 1, True) if has_choice else None

    def entering(self, who: Who) -> list[Step]:
        """Return the step by which a job joins the back of the line."""
        last = shifted(self.length, 1)
        marks = (self.place, last), (self.tagged_kind, self.kinds.index(who.kind))
        return [setting((self.length, last), *(marks if who.is_tagged else ()))]

    def _taking(self, place: Expr | None = None) -> Step:
        """Take one job out, and give the tagged job this new place, if any."""
        moved = [] if place is None else [(self.place, place)]
        return setting((self.length, shifted(self.length, -1)), *moved)

    def _tagged(self) -> Iterator[tuple[Step, Who]]:
        for number, kind in enumerate(self.kinds if self.place else ()):
            is_it = equals(self.tagged_kind or _ZERO, number)
            taken = self._taking(_ZERO).when(is_it)
            yield taken.then(setting((self.tagged_kind, 0))), Who(kind, True)

    def heads(self) -> Iterator[tuple[Step, Who]]:
        """Yield the ways to take out the first job."""
        place = self.place or _ZERO
        other = self._taking(less(place, 1)).when(above(self.length), negated(equals(place, 1)))
        for kind, chance in self.chances.items():
            yield other.times(chance), Who(kind)
        for step, who in self._tagged():
            yield step.when(equals(place, 1)), who

    def events(self, impatience: Mapping[str, float]) -> Iterator[Event]:
        """Yield the ways to abandon the line. All its kinds give up at the same rate."""
        if not (rate := impatience.get(self.kinds[0])):
            return
        place = self.place or _ZERO
        ahead, behind = less(place, 1), apply("sub", self.length, place)
        for count, step in ((ahead, self._taking(ahead)), (behind, self._taking())):
            yield Event(step.when(above(count)).times(count).times(rate), Who(self.kinds[0]), True)
        for step, who in self._tagged():
            yield Event(step.when(above(place)).times(rate), who, True)


class OrderedLine:
    """Waiting jobs whose kinds are the digits of one number. The first job has the lowest."""

    def __init__(self, names: Names, most: int, kinds: list[str], may_tag: bool) -> None:
        self.kinds, self.most, self.bits = kinds, most, (len(kinds) - 1).bit_length()
        self.length = names.new("waiting", most)
        self.digits = names.new("order", (1 << self.bits * most) - 1)
        self.place = names.new("tagged place", most, True) if may_tag else None

    def entering(self, who: Who) -> list[Step]:
        """Return the step by which a job joins the back of the line."""
        last, shift = shifted(self.length, 1), apply("mul", self.length, self.bits)
        digits = apply("add", self.digits, apply("shl", self.kinds.index(who.kind), shift))
        place = self.place if who.is_tagged else None
        return [setting((self.length, last), (self.digits, digits), (place, last))]

    def _taking(self, at: int) -> Iterator[tuple[Step, Who]]:
        low, place = self.bits * at, self.place or _ZERO
        later = apply("shl", apply("shr", self.digits, low + self.bits), low)
        step = setting(
            (self.length, shifted(self.length, -1)),
            (self.digits, apply("add", later, apply("bitand", self.digits, (1 << low) - 1))),
            (self.place, closing_up(place, constant(at + 1))),
        )
        digit = apply("bitand", apply("shr", self.digits, low), (1 << self.bits) - 1)
        for number, kind in enumerate(self.kinds):
            of_kind = step.when(above(self.length, at), equals(digit, number))
            yield of_kind.when(negated(equals(place, at + 1))), Who(kind)
            if self.place:
                yield of_kind.when(equals(place, at + 1)), Who(kind, True)

    def heads(self) -> Iterator[tuple[Step, Who]]:
        """Yield the ways to take out the first job."""
        return self._taking(0)

    def events(self, impatience: Mapping[str, float]) -> Iterator[Event]:
        """Yield the ways to abandon the line, given each kind's rate of giving up."""
        for at in range(self.most if any(map(impatience.get, self.kinds)) else 0):
            for step, who in self._taking(at):
                if impatience.get(who.kind):
                    yield Event(step.times(impatience[who.kind]), who, True)


class MemorylessJobs:
    """Jobs of one kind with exponential service, waiting or not: a count, and the tag's place."""

    def __init__(
        self, names: Names, most: int, kind: str, rate: float, servers: Expr, may_tag: bool
    ) -> None:
        """The first `servers` jobs are served."""
        self.kind, self.rate, self.servers = kind, rate, servers
        self.length = names.new("jobs", most)
        self._is_whole_queue = names.has_length
        self.place = names.new("tagged place", most, True) if may_tag else None

    def serves_tag(self, servers: Expr) -> Expr:
        """Return the condition that the tagged job has one of these servers."""
        return all_of(above(self.place), apply("le", self.place, servers)) if self.place else FALSE

    def _placed(self, place: Expr) -> Expr:
        """Where none is preempted, the order of the jobs in service does not matter."""
        if not self.servers.is_constant:
            return place
        return either(above(place, self.servers), place, apply("min", place, 1))

    def entering(self, who: Who) -> list[Step]:
        """Return the step by which a job joins the back of the queue."""
        last = shifted(self.length, 1)
        place = self.place if who.is_tagged else None
        return [setting((self.length, last), (place, self._placed(last)))]

    def events(
        self, speed: Expr, servers: Expr, impatience: Mapping[str, float]
    ) -> Iterator[Event]:
        """Yield the completions and abandonments: ahead of the tagged job, behind it, its own."""
        place, running = self.place or _ZERO, apply("min", self.length, servers)
        fewer = setting((self.length, shifted(self.length, -1)))
        closer = fewer.then(setting((self.place, self._placed(less(place, 1)))))
        own, tag_runs = fewer.then(setting((self.place, 0))), self.serves_tag(servers)
        other, tag = Who(self.kind), Who(self.kind, True)
        if self._is_whole_queue:  # nobody is preempted or gives up, so two events will do
            others = apply("sub", running, either(tag_runs, 1, 0)) if self.place else running
            moved = either(above(place, servers), self._placed(shifted(place, -1)), place)
            step = fewer.then(setting((self.place, moved))).when(above(others))
            rate = self.rate if servers is constant(1) else apply("mul", others, self.rate)
            yield Event(step.times(rate).times(speed), other)
            yield Event(own.when(tag_runs).times(self.rate).times(speed), tag)
            return
        for count, step, who in (
            (apply("min", less(place, 1), running), closer, other),
            (less(running, place), fewer, other),
            (either(tag_runs, 1, 0), own, tag),
        ):
            yield Event(step.when(above(count)).times(count).times(self.rate).times(speed), who)
        if giving_up := impatience.get(self.kind):
            for count, step, who in (
                (less(place, shifted(running, 1)), closer, other),
                (less(self.length, apply("max", place, running)), fewer, other),
                (either(above(place, servers), 1, 0), own, tag),
            ):
                yield Event(step.when(above(count)).times(count).times(giving_up), who, True)
