"""Changes of state that can be joined into one transition, and the names that they change."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

from sojourn.core.errors import LimitError
from sojourn.statespace.expressions import (
    TRUE,
    Expr,
    apply,
    combine,
    constant,
    substitute,
    variable,
)
from sojourn.statespace.model import Clock, Variable

ONE = constant(1.0)
UNBOUNDED = 2**31 - 1
"""The range of a count that nothing limits."""


class NoChain(LimitError):
    """The chain is too large, or its states cannot describe the network. Simulation can answer."""


class Offer(Enum):
    """What becomes of an arrival that would start the clock."""

    TAGGED = auto()
    REFUSED = auto()


@dataclass(frozen=True)
class Step:
    """A guarded update at a rate, or with a probability. It reads the state before it."""

    updates: Mapping[str, Expr] = field(default_factory=dict)
    guard: Expr = TRUE
    rate: Expr = ONE
    offer: Offer | None = None
    clock: Clock | None = None
    """With one, the step is taken when that runs out, and `rate` is a probability."""

    def when(self, *conditions: Expr) -> Step:
        """Return this step with further conditions in its guard."""
        return replace(self, guard=all_of(self.guard, *conditions))

    def times(self, factor: Expr | float) -> Step:
        """Return this step with its rate multiplied."""
        factor = factor if isinstance(factor, Expr) else constant(float(factor))
        if ONE in (factor, self.rate):
            return replace(self, rate=factor if self.rate is ONE else self.rate)
        return replace(self, rate=apply("mul", self.rate, factor))

    def then(self, later: Step) -> Step:
        """Return this step and the `later` one, which sees what this one has changed."""
        changed = {variable(name): value for name, value in self.updates.items()}
        updates = {name: substitute(value, changed) for name, value in later.updates.items()}
        offer, clock = self.offer or later.offer, self.clock or later.clock
        both = replace(self, updates={**self.updates, **updates}, offer=offer, clock=clock)
        return both.when(substitute(later.guard, changed)).times(substitute(later.rate, changed))

    def unless_idle(self) -> Step:
        """Return this step where it changes the state, so that the chain gets no self-loop."""
        changes = (apply("ne", new, variable(name)) for name, new in self.updates.items())
        return self.when(combine("or", changes, False))

    def only_if(self, condition: Expr) -> Step:
        """Return the step that changes nothing unless the condition holds."""
        updates = {n: either(condition, new, variable(n)) for n, new in self.updates.items()}
        return replace(self, updates=updates)


def setting(*pairs: tuple[Expr | None, Expr | int]) -> Step:
    """Return the step that gives variables new values. A variable that is None does not exist."""
    return Step(
        {old.value: new if isinstance(new, Expr) else constant(new) for old, new in pairs if old}
    )


def whichever_applies(steps: Sequence[Step]) -> Step:
    """Join steps whose guards exclude each other. Where none holds, nothing changes."""
    updates: dict[str, Expr] = {}
    for step in steps:
        for name, value in step.updates.items():
            updates[name] = either(step.guard, value, updates.get(name, variable(name)))
    return Step(updates)


class Who(NamedTuple):
    """A job or a task at one station."""

    kind: str
    """A class that stands for all that the network treats alike from this station on."""
    is_tagged: bool = False


class Event(NamedTuple):
    """Something that happens within a station."""

    step: Step
    leaver: Who | None = None
    """Whom the step has taken out, if anyone."""
    abandons: bool = False
    again: Sequence[Step] = ()
    """What happens in its place if the job is blocked, and is served again."""


class Names:
    """Declares the variables of one station. No station's name has the space that joins theirs."""

    def __init__(self, station: str, longest: int | None) -> None:
        """With `longest`, the first variable is the queue's length, and has the station's name."""
        self._station, self._longest = station, longest
        self.variables: list[Variable] = []
        self.marks: list[Variable] = []
        """The variables that say where the tagged job is, and are 0 without it."""

    @property
    def has_length(self) -> bool:
        """Whether the first variable is the queue's length."""
        return self._longest is not None

    def new(self, what: str, most: int, is_mark: bool = False) -> Expr:
        """Declare a variable from 0 to `most`."""
        found = self.marks if is_mark else self.variables
        name = f"{self._station}\u00a0{what}\u00a0{len(found) + 1}"
        if self._longest is not None and not (is_mark or found):
            name, most = self._station, self._longest
        found.append(Variable(name, 0, most, 0, declared=most != UNBOUNDED))
        return variable(name)


def all_of(*conditions: Expr) -> Expr:
    """Return the conjunction of the conditions."""
    return combine("and", conditions, True)


def either(condition: Expr, then: Expr | int, otherwise: Expr | int) -> Expr:
    """Return `then` where the condition holds, and `otherwise` elsewhere."""
    if then is otherwise and isinstance(then, Expr):
        return then
    return apply("if", condition, then, otherwise)


def equals(value: Expr, number: Expr | int) -> Expr:
    """Return the condition value = number."""
    return apply("eq", value, number)


def above(value: Expr, number: Expr | int = 0) -> Expr:
    """Return the condition value > number."""
    return apply("gt", value, number)


def negated(condition: Expr) -> Expr:
    """Return the opposite condition."""
    return apply("not", condition)


def total(counts: Iterable[Expr]) -> Expr:
    """Return the sum of the counts."""
    return combine("add", counts, 0)


def shifted(count: Expr, step: int) -> Expr:
    """Return count + step."""
    return apply("add", count, step) if step else count


def looked_up(index: Expr, rates: Sequence[float], first: int) -> Expr:
    """Return rates[index - first], or the nearest. Bisection keeps the expression shallow."""
    if len(set(rates)) == 1:
        return constant(float(rates[0]))
    half = len(rates) // 2
    low, high = looked_up(index, rates[:half], first), looked_up(index, rates[half:], first + half)
    return apply("if", apply("lt", index, first + half), low, high)


def less(count: Expr, taken: Expr | int) -> Expr:
    """Return count - taken, or 0 if that is negative."""
    return apply("max", apply("sub", count, taken), 0)
