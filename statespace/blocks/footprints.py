"""A model's timed activities, each with all that one firing may read and write.

A firing goes on through the immediate commands that it sets off, and ends by sorting the copies of
a module. The state before it is tangible, so no other immediate command can be enabled on the way.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from sojourn.statespace.blocks.signatures import may_fault
from sojourn.statespace.expressions import (
    FALSE,
    Expr,
    apply,
    as_range,
    combine,
    conjuncts,
    convert,
    substitute,
    variable,
    variables_in,
)
from sojourn.statespace.model import (
    Activity,
    Choice,
    Command,
    Model,
    Together,
    alternatives,
    can_fire,
    commands_of,
    enabled,
    joint,
    with_commands,
    written_by,
)

_MOST_PRODUCTS = 32
"""A joint firing of choices is written out if it has no more ways than this."""
_UNLIMITED = 1 << 64


@dataclass(frozen=True, eq=False)
class Footprint:
    """A timed activity of priority 1, and what may follow it at once."""

    activity: Activity
    sequel: tuple[Command, ...]
    """The immediate commands that it may set off."""
    watched: tuple[Expr, ...]
    """The conditions that are tested in the vanishing states on the way."""
    copies: frozenset[str]
    """The variables that sorting may change."""
    entangled: frozenset[str]
    """Those, and with a sequel all that any immediate command or watched condition touches."""

    @cached_property
    def commands(self) -> tuple[Command, ...]:
        return *commands_of(self.activity), *self.sequel

    @cached_property
    def guard_may_fault(self) -> bool:
        return may_fault(enabled(self.activity))

    @cached_property
    def variables(self) -> frozenset[str]:
        return self.copies | _variables_of(Choice(self.commands)) | variables_in(*self.watched)


def footprints_of(model: Model) -> list[Footprint]:
    """Return a footprint for each way in which time can pass."""
    triggers = _Triggers(model)
    watched = tuple(filter(None, (model.kept_vanishing, *model.watched)))
    groups = [frozenset(itertools.chain(*group)) for group in model.copies]
    immediate = Choice(tuple(command for command in model.commands if command.immediate))
    instant = _variables_of(immediate) | variables_in(*watched)
    found = []
    for activity in (way for ranked in _ranked(model) for way in _ways(ranked)):
        sequel = triggers.sequel(commands_of(activity))
        written = written_by(Choice((activity, *sequel)))
        copies = frozenset().union(*(group for group in groups if group & written))
        if sequel:
            found.append(Footprint(activity, sequel, watched, copies, copies | instant))
        else:
            found.append(Footprint(activity, (), (), copies, copies))
    return found


def _variables_of(activity: Activity) -> set[str]:
    expressions = (expr for command in commands_of(activity) for expr in command.expressions)
    return written_by(activity) | variables_in(*expressions)


def _ranked(model: Model) -> Iterator[Activity]:
    """Yield the timed activities, with their priorities written as guards."""
    levels: dict[int, list[Activity]] = defaultdict(list)
    for activity in alternatives(Choice(model.activities)):
        if not isinstance(activity, Command):
            levels[1].append(activity)
        elif not activity.immediate:
            levels[activity.priority].append(replace(activity, priority=1))
    outranked = FALSE
    for priority in sorted(levels, reverse=True):
        for activity in levels[priority]:
            yield _unless(outranked, activity)
        outranked = combine("or", [outranked, *map(enabled, levels[priority])], False)


def _unless(condition: Expr, activity: Activity) -> Activity:
    def guarded(command: Command) -> Command:
        return replace(command, guard=apply("and", apply("not", condition), command.guard))

    return activity if condition is FALSE else with_commands(activity, guarded)


def _ways(activity: Activity) -> list[Activity]:
    """Write a joint firing of choices out, as each way may lie differently across a cut."""
    if not isinstance(activity, Together):
        return [activity]
    sides = [alternatives(part) for part in activity.parts]
    if math.prod(map(len, sides)) > _MOST_PRODUCTS:
        return [activity]
    return [joint([part] for part in parts) for parts in itertools.product(*sides)]


class _Triggers:
    """Which immediate commands a command may enable."""

    def __init__(self, model: Model) -> None:
        self._kinds = {v.name: v.kind for v in model.variables}
        self._order = {c: number for number, c in enumerate(model.commands) if c.immediate}
        self._readers: dict[str, list[tuple[Command, Expr]]] = defaultdict(list)
        """By variable, the tests of it that an immediate command must pass."""
        for command in self._order:
            for test in conjuncts(can_fire(command)):
                for name in variables_in(test):
                    self._readers[name].append((command, test))
        self._known: dict[Command, set[Command]] = {}

    def sequel(self, commands: Iterable[Command]) -> tuple[Command, ...]:
        """Return all that may fire at once after these."""
        found: set[Command] = set()
        pending = list(commands)
        while pending:
            new = self._enabled_by(pending.pop()) - found
            found |= new
            pending += new
        return tuple(sorted(found, key=self._order.__getitem__))

    def _enabled_by(self, command: Command) -> set[Command]:
        if command not in self._known:
            helped, barred = set(), set()
            for name, new in command.updates:
                old = variable(name, self._kinds[name])
                for reader, test in self._readers[name]:
                    if new.is_constant and substitute(test, {old: convert(new, old.kind)}) is FALSE:
                        barred.add(reader)
                    elif _may_help(old, new, test):
                        helped.add(reader)
            self._known[command] = helped - barred
        return self._known[command]


def _may_help(old: Expr, new: Expr, test: Expr) -> bool:
    """Whether a test that failed may hold once a variable has this new value."""
    limits = as_range(test)
    if not (limits and new.op in ("add", "sub") and new.args[0] is old and new.args[1].is_constant):
        return new is not old
    rise = new.args[1].value * (1 if new.op == "add" else -1)
    *_, below, above = limits
    return (rise > 0 and below > -_UNLIMITED) or (rise < 0 and above < _UNLIMITED)
