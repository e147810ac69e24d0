"""Variables that say which copy is meant, such as the unit under repair, as a flag for each value.

Copies can then trade places together with their flags.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.statespace.expressions import (
    COMPARISONS,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    substitute,
    variable,
    walk,
)
from sojourn.statespace.model import Command, Model, Variable, with_commands

_MOST_VALUES = 256
_MOST_SETTINGS_PER_VALUE = 16
"""Each command that sets the variable then writes every flag, so there must be few."""


def with_flags(model: Model, question: Sequence[Expr], name: str) -> Model | None:
    """Add flags for a variable that is only set to constants and compared with them, else None.

    The commands then read the flags. The variable stays for the question to read, but with one
    value for all that the question treats alike.
    """
    (pointer,) = (v for v in model.variables if v.name == name)
    leaf, values = variable(name, pointer.kind), range(pointer.low, pointer.high + 1)
    settings = [new for c in model.commands for target, new in c.updates if target == name]
    if not len(settings) / _MOST_SETTINGS_PER_VALUE <= len(values) <= _MOST_VALUES:
        return None
    if not all(e.is_constant and e.value in values for e in settings):
        return None
    read = [e for c in model.commands for e in c.expressions]
    tests, asked = _comparisons(leaf, read), _comparisons(leaf, question)
    if tests is None or asked is None:
        return None
    flags = {value: f"[{name}={value}]" for value in values}

    def holds(test: Expr, value: int) -> bool:
        return bool(substitute(test, {leaf: constant(value)}).value)

    def by_flags(test: Expr) -> Expr:
        inside = [value for value in values if holds(test, value)]
        is_most = 2 * len(inside) > len(values)
        chosen = sorted(set(values) - set(inside)) if is_most else inside
        any_flag = combine("or", (variable(flags[value], Kind.BOOL) for value in chosen), False)
        return apply("not", any_flag) if is_most else any_flag

    firsts: dict[tuple[bool, ...], int] = {}
    shown = {x: firsts.setdefault(tuple(holds(test, x) for test in asked), x) for x in values}
    replacements = {test: by_flags(test) for test in tests}

    def setting(value: int) -> dict[str, int]:
        return {name: shown[value]} | {flag: own == value for own, flag in flags.items()}

    def rewritten(command: Command) -> Command:
        command = command.substituted(replacements)
        updates = dict(command.updates)
        if name in updates:
            updates |= {key: constant(x) for key, x in setting(int(updates[name].value)).items()}
        return replace(command, updates=tuple(updates.items()))

    column = model.variables.index(pointer)
    table = np.array([[*setting(value).values()] for value in values], np.int64)

    def flagged(states: np.ndarray) -> np.ndarray:
        rows = table[states[:, column] - pointer.low]
        states = np.hstack([states, rows[:, 1:]])
        states[:, column] = rows[:, 0]
        return states

    added = (Variable(flag, 0, 1, 0, Kind.BOOL) for flag in flags.values())
    activities = tuple(with_commands(activity, rewritten) for activity in model.activities)
    return replace(model.restated([*model.variables, *added], flagged), activities=activities)


def _comparisons(leaf: Expr, roots: Sequence[Expr]) -> list[Expr] | None:
    """Return the comparisons of a variable with constants, or None if it has another use."""
    uses = [expr for expr in walk(*roots) if leaf in expr.args]
    are_tests = all(e.op in COMPARISONS and any(a.is_constant for a in e.args) for e in uses)
    return uses if are_tests and leaf not in roots else None
