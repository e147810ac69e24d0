"""A model's transitions as events, each in an upper and a lower half.

The upper half reads only upper variables: it says whether a block has the event, where that leads,
and with what scale. The lower half does the rest, and needs only a `signature` of the block. Blocks
that agree in it and in their set therefore have one matrix. If the lower half sets upper variables
too, their new values are an outcome, and each outcome leads to a block of its own.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from sojourn.core.errors import Place
from sojourn.statespace.blocks.footprints import Footprint
from sojourn.statespace.blocks.signatures import signature
from sojourn.statespace.expressions import (
    FALSE,
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    conjuncts,
    constant,
    convert,
    variable,
    variables_in,
)
from sojourn.statespace.model import (
    Activity,
    Choice,
    Command,
    Model,
    Together,
    commands_of,
    written_by,
)

_ONE = constant(1.0)
_FAULT = apply("gt", apply("div", 1.0, 0.0), 0.0)


class Event(NamedTuple):
    """A half of None changes nothing, at rate 1."""

    upper: Activity | None
    lower: Activity | None
    signature: tuple[Expr, ...] = ()
    outcomes: frozenset[str] = frozenset()
    """The upper variables that the lower half sets."""
    has_sequel: bool = False
    """Whether immediate commands may follow: the lower half if there is one, or else the upper."""

    @property
    def is_local(self) -> bool:
        """Whether it never leaves its block."""
        moves_on = self.has_sequel and self.lower is None
        return not (self.outcomes or moves_on or (self.upper and written_by(self.upper)))


def moving_event(model: Model, stop: Expr | None, upper: frozenset[str]) -> Event:
    """Return the event that just the states with successors have. It fails with an invariant."""
    moves = apply("not", stop or FALSE)
    if model.invariants:
        holds = combine("and", (convert(test, Kind.BOOL) for test, _ in model.invariants), True)
        moves = apply("if", holds, moves, _FAULT)
    guard = apply("and", apply("not", model.ends_vanishing), moves)
    test = replace(idle(model.commands[0].place), guard=guard)
    return Event(None, test, tuple(signature([guard], upper)))


def idle(place: Place) -> Command:
    """Return the command that changes nothing, at rate 1."""
    return Command(TRUE, _ONE, (), place)


def event_of(model: Model, footprint: Footprint, upper: frozenset[str]) -> Event:
    """Split an activity at a cut, as far as it can be."""
    activity, has_sequel = footprint.activity, bool(footprint.sequel)
    if footprint.variables <= upper:
        return Event(activity, None, has_sequel=has_sequel)
    above, below, settable = list[Activity](), list[Activity](), upper - footprint.entangled
    for part in activity.parts if isinstance(activity, Together) else [activity]:
        if footprint.guard_may_fault:  # whether it does depends on the order of its tests
            below.append(part)
        elif isinstance(part, Command):
            halves = _halves(part, upper, settable, splits_rate=not model.drops_negative_rates)
            above.append(halves[0])
            below.append(halves[1])
        elif variables_in(*_expressions(part)) <= upper and written_by(part) <= settable:
            above.append(part)
        else:
            below.append(part)
    choices = (part for part in below if not isinstance(part, Command))
    # Whether these change is open, so their old values may show in the outcome.
    unsettled = upper & footprint.copies.union(*map(written_by, (*choices, *footprint.sequel)))
    outcomes = unsettled.union(*map(written_by, below)) & upper
    later = signature([*_expressions(*footprint.sequel), *footprint.watched], upper - outcomes)
    needed = *signature(_expressions(*below), upper), *later, *_variables(model, unsettled)
    return Event(_joined(above), _joined(below), tuple(dict.fromkeys(needed)), outcomes, has_sequel)


def merged(events: Iterable[Event]) -> list[Event]:
    """Join events that differ in one half only, so that they share their links."""
    groups = defaultdict(list)
    for event in events:
        alike = event.lower and (_form(event.upper), frozenset(event.signature), event.outcomes)
        groups[alike, event.has_sequel].append(event)
    return [
        group[0]._replace(lower=Choice(tuple(event.lower for event in group if event.lower)))
        if group[0].lower
        else group[0]._replace(upper=Choice(tuple(event.upper for event in group if event.upper)))
        for group in groups.values()
    ]


def _halves(
    command: Command, upper: frozenset[str], settable: frozenset[str], splits_rate: bool
) -> tuple[Command, Command]:
    """The upper half may read the `upper` variables, and set the `settable` ones."""
    tests = conjuncts(convert(command.guard, Kind.BOOL))
    written = written_by(command)
    changes = [(name, new) for name, new in command.updates if name in written]
    rates = _factors(command.rate, upper) if splits_rate else (_ONE, command.rate)

    def half(is_upper: bool, rate: Expr) -> Command:
        guard = combine("and", (t for t in tests if (_reads(t) <= upper) == is_upper), True)
        updates = (u for u in changes if (u[0] in settable and _reads(u[1]) <= upper) == is_upper)
        return replace(command, guard=guard, rate=rate, updates=tuple(updates))

    return half(True, rates[0]), half(False, rates[1])


@functools.lru_cache(1 << 12)
def _reads(expr: Expr) -> frozenset[str]:
    """Each activity is split at many cuts."""
    return frozenset(variables_in(expr))


def _factors(rate: Expr, upper: frozenset[str]) -> tuple[Expr, Expr]:
    """Write a rate as a product of one that reads only upper variables, and the rest."""
    names = _reads(rate)
    if names and names <= upper:
        return convert(rate, Kind.REAL), _ONE
    if names & upper and rate.op == "convert":
        return _factors(rate.args[0], upper)
    if names & upper and rate.op in ("mul", "div"):
        above, below = zip(*(_factors(arg, upper) for arg in rate.args), strict=True)
        return apply(rate.op, *above), apply(rate.op, *below)
    return _ONE, convert(rate, Kind.REAL)


def _joined(parts: list[Activity]) -> Activity | None:
    parts = [part for part in parts if _form(part) != (TRUE, _ONE, ())]
    return Together(tuple(parts)) if len(parts) > 1 else parts[0] if parts else None


def _form(activity: Activity | None) -> tuple[object, ...] | None:
    """Return what is equal for activities that do the same."""
    if isinstance(activity, Command):
        return activity.guard, activity.rate, activity.updates
    return None if activity is None else (type(activity), *map(_form, activity.parts))


def _expressions(*activities: Activity) -> list[Expr]:
    return [expr for command in commands_of(Choice(activities)) for expr in command.expressions]


def _variables(model: Model, names: Iterable[str]) -> list[Expr]:
    wanted = set(names)
    return [variable(v.name, v.kind) for v in model.variables if v.name in wanted]
