"""LLVM IR that fires activities, one after another, in a function of the `convention`."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sojourn.statespace.compiler.convention import CULPRIT, DROPPED, ENABLED, FAILED, PARAMETERS
from sojourn.statespace.compiler.emitter import NO_FAULT, Emitter, real
from sojourn.statespace.compiler.products import pair_up
from sojourn.statespace.expressions import Expr, Kind, apply, convert
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import (
    Activity,
    Choice,
    Command,
    Model,
    Together,
    commands_of,
    enabled,
)

_WORTH_FOLDING = 8
"""An unfinished product of modules merges its equal arcs once it has this many."""


class Firing(NamedTuple):
    """What the commands that have agreed so far do: their joint rate, and the key they make."""

    rate: str | None
    words: list[str]


class Unit:
    """What the functions of one model share."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.numbers = {command: number for number, command in enumerate(model.commands)}
        self.room = sum(1 for _ in commands_of(Choice(model.activities)))
        """The arcs for which a caller must leave room."""
        self.declarations: set[str] = set()


class SuccessorFunction(Emitter):
    """Emits a function that appends arcs, and returns their count or a status."""

    def __init__(self, unit: Unit, records_enabled: bool = False) -> None:
        super().__init__(unit.layout, unit.declarations)
        self.unit, self.records_enabled = unit, records_enabled
        self.failures: list[str] = []
        self.do("%count = alloca i64")
        self.do("store i64 %first, ptr %count")

    def count(self) -> str:
        """Read the number of arcs so far."""
        return self.load("i64", "%count")

    def finish(self, head: str, more: str = "") -> str:
        """Close the function, and return its text. It may have `more` parameters."""
        self.do("br label %done")
        self.begin("done")
        self.do(f"ret i64 {self.count()}")
        if self.failures:
            self.begin("failed")
            self.store("i64", self.let(f"phi i64 {', '.join(self.failures)}"), "%info", CULPRIT)
            self.do(f"ret i64 {FAILED}")
        return self.function(f"{head}({PARAMETERS.format('%first')}{more})")

    def number(self, command: Command) -> str:
        """Return the tag of a command's arcs."""
        return str(self.unit.numbers[command])

    def fail_if(self, condition: str, culprit: str) -> None:
        """Return FAILED if the condition holds. Only the culprit is noted: Python finds out why."""
        if condition != NO_FAULT:
            self.failures.append(f"[{culprit}, %{self.block}]")
            self.leave_if(condition, "failed")

    def continue_with(self, call: str) -> None:
        """Call another successor function, and return its status if it has one."""
        count = self.let(f"call i64 {call}")
        self.store("i64", count, "%count")
        self.leave_if(self.let(f"icmp slt i64 {count}, 0"), "done")

    def may_hold(self, condition: Expr) -> str:
        """Test a condition. A fault counts as true, so it surfaces later with its state."""
        return self.either(*self.condition(condition))

    def leave_if_kept(self, kept: Expr) -> None:
        """Give a vanishing state that is kept no timed arcs, and spare it the invariants."""
        onward = self.fresh()
        self.leave_if(self.let(f"xor i1 {self.may_hold(kept)}, true"), onward)
        moves = self.let(f"call i64 @leaving({PARAMETERS.format('%first')})")
        self.leave_if(self.let(f"icmp ne i64 {moves}, %first"), "done")
        self.do(f"br label %{onward}")
        self.begin(onward)

    def check_state(self, invariants: Sequence[Expr], stop: Expr | None) -> None:
        """Fail if an invariant does not hold, and give no arcs where `stop` does."""
        for invariant in invariants:
            self.fail_if(self.either(*self.value(apply("not", invariant))), "-1")
        if stop is not None:
            # A fault here surfaces, with its state, when the question is evaluated on the chain.
            self.leave_if(self.condition(stop).name, "done")

    def fold(self, start: str, unsettled: Iterable[Activity] = (), fewest: int = 1) -> None:
        """Sort the copies that nothing `unsettled` changes, and merge the arcs from `start` on."""
        if not (groups := self.unit.model.copies):
            return
        open_names = {name for a in unsettled for c in commands_of(a) for name, _ in c.updates}
        counts = [len([*itertools.takewhile(open_names.isdisjoint, group)]) for group in groups]
        numbers = ", ".join(f"i64 {number}" for number in (start, fewest, *counts))
        self.continue_with(f"@fold({PARAMETERS.format(self.count())}, {numbers})")

    def fire(self, activity: Activity, firing: Firing, is_whole: bool = False) -> None:
        """Append an activity's arcs. If it `is_whole`, they will not be paired with others."""
        if isinstance(activity, Choice):
            for part in activity.parts:
                self.fire(part, firing)
            return
        factors = _factors(activity)
        commands = [factor for factor in factors if isinstance(factor, Command)]
        choices = [factor for factor in factors if not isinstance(factor, Command)]
        first_command = next(commands_of(activity), None)
        if first_command is None:
            return
        tag = self.number(first_command)
        self.keep_recurring(e for c in commands for e in (c.rate, *dict(c.updates).values()))
        guard, skip = self.condition(enabled(activity)), self.fresh()
        self.fail_if(guard.fault, tag)
        self.leave_if(self.let(f"xor i1 {guard.name}, true"), skip)
        with self.scope():
            if self.records_enabled:
                self.store("i64", 1, "%info", ENABLED)
            for command in commands:
                firing = firing._replace(rate=self._joint_rate(command, firing.rate, skip))
            for command in commands:
                words = self._updated(dict(command.updates), self.number(command), firing.words)
                firing = firing._replace(words=words)
            if choices:
                self._fire_product(choices, firing, is_whole)
            else:
                self._append(firing, tag)
        self.do(f"br label %{skip}")
        self.begin(skip)

    def _joint_rate(self, command: Command, so_far: str | None, skip: str) -> str:
        rate, number = self.value(convert(command.rate, Kind.REAL)), self.number(command)
        if not (command.rate.is_constant and 0 < command.rate.value < math.inf):
            drops = self.unit.model.drops_negative_rates
            infinite = self.let(f"fcmp uge double {rate.name}, {real(math.inf)}")
            negative = NO_FAULT if drops else self.let(f"fcmp olt double {rate.name}, 0.0")
            self.fail_if(self.either(rate.fault, infinite, negative), number)
            nothing = self.let(f"fcmp ole double {rate.name}, 0.0")
            if drops:
                before = self.load("i64", "%info", DROPPED)
                mark = self.let(f"add i64 {number}, 1")
                after = self.let(f"select i1 {nothing}, i64 {mark}, i64 {before}")
                self.store("i64", after, "%info", DROPPED)
            self.leave_if(nothing, skip)
        return rate.name if so_far is None else self.let(f"fmul double {so_far}, {rate.name}")

    def _updated(self, updates: dict[str, Expr], number: str, words: list[str]) -> list[str]:
        cleared, fixed = [0] * len(words), [0] * len(words)
        computed, faults = [], []
        for name, expr in updates.items():
            field, expr = self.layout.fields[name], convert(expr, Kind.INT)
            cleared[field.word] |= field.mask
            if expr.is_constant and field.low <= expr.value <= field.high:
                fixed[field.word] |= (expr.value - field.low) << field.shift
                continue
            value = self.value(expr)
            stored = self.let(f"sub i64 {value.name}, {field.low}") if field.low else value.name
            faults += [value.fault, self.let(f"icmp ugt i64 {stored}, {field.high - field.low}")]
            computed.append((field.word, self.let(f"shl i64 {stored}, {field.shift}")))
        self.fail_if(self.either(*faults), number)
        words = [
            self.with_bits(word, ~mask, bits) if mask else word
            for word, mask, bits in zip(words, cleared, fixed, strict=True)
        ]
        for index, placed in computed:
            words[index] = self.let(f"or i64 {words[index]}, {placed}")
        return words

    def _append(self, firing: Firing, tag: str) -> None:
        count = self.count()
        key = self.address(f"[{len(firing.words)} x i64]", "%keys", count)
        for index, word in enumerate(firing.words):
            self.store("i64", word, key, index)
        self.store("double", firing.rate or "1.0", "%rates", count)
        self.store("i32", self.let(f"trunc i64 {tag} to i32"), "%tags", count)
        self.store("i64", self.let(f"add i64 {count}, 1"), "%count")

    def _fire_product(self, choices: list[Choice], firing: Firing, is_whole: bool) -> None:
        """List each factor's enabled moves, and pair them up at run time."""
        start = self.count()
        self.fire(choices[0], firing)
        for position, choice in enumerate(choices[1:], 1):
            if is_whole and position > 2:  # or n copies with two moves each would make 2^n arcs
                self.fold(start, choices[position:], _WORTH_FOLDING)
            middle = self.count()
            self.fire(choice, Firing(None, self.words))
            self.declarations.add(pair_up(self.layout.words, self.unit.room))
            arguments = PARAMETERS.format(self.count())
            self.continue_with(f"@pair_up({arguments}, i64 {start}, i64 {middle})")


def _factors(activity: Activity) -> list[Command | Choice]:
    if isinstance(activity, Command):
        return [activity]
    if isinstance(activity, Together) or len(activity.parts) == 1:
        return [found for part in activity.parts for found in _factors(part)]
    return [activity]
