"""Two proofs that a path will never arrive.

A search may exhaust all that a state leads to without meeting a target. Or some variables may be
unable ever to change again, and have values that rule the target out, however large the rest is.
"""

from collections.abc import Mapping

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.simulation.dynamics import (
    LOST,
    ONWARD,
    ModelDynamics,
    Moves,
    Rules,
    list_moves,
    timed_moves,
    value_of,
)
from sojourn.statespace.expressions import (
    FALSE,
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    convert,
    variable,
    variables_in,
    walk,
)
from sojourn.statespace.model import Activity, Choice, Command
from sojourn.statespace.rowset import RowSet, find, include, shrink


@kernel
def search_for_traps(
    rules: Rules, trapped: RowSet, moves: Moves, seeds: np.ndarray, budget: int
) -> np.ndarray:
    """Search breadth first from each seed, and add each closed set with no target to `trapped`.

    Searches that fail may meet `budget` states between them. Return which seeds are trapped.
    """
    proved = np.zeros(len(seeds), np.bool_)
    for seed in range(len(seeds)):
        first = node = trapped.size[0]
        limit = min(first + budget, len(trapped.rows))
        if first < limit:
            include(trapped, seeds, seed)
        while node < trapped.size[0]:
            count = list_moves(rules.immediate, trapped.rows, node, moves) if rules.immediate else 0
            if count == 0:
                entry = value_of(rules, 0, trapped.rows, node)
                if entry == ONWARD:
                    count = timed_moves(rules, trapped.rows, node, moves)
                elif entry != LOST:
                    break
            if count < 0 or trapped.size[0] + count > limit:
                break
            for arc in range(count):
                include(trapped, moves.keys, arc)
            node += 1
        if node < trapped.size[0]:
            budget -= trapped.size[0] - first
            shrink(trapped, first)
        proved[seed] = find(trapped, seeds, seed) >= 0
    return proved


def frozen_trap(dynamics: ModelDynamics, key: np.ndarray) -> Expr | None:
    """Return a condition that holds in this state, holds for ever, and excludes the target."""
    model, columns = dynamics.model, dynamics.layout.columns(key[None])
    behaviour, commands = Choice(model.activities), model.commands
    values = {v.name: convert(constant(int(columns[v.name][0])), v.kind) for v in model.variables}
    changes = [value for command in commands for _, value in command.updates]
    nodes = list(walk(dynamics.target, *(c.guard for c in commands), *changes))

    def frozen_part(held: dict[str, Expr]) -> dict[str, Expr] | None:
        """Drop the variables that may change, until no enabled command changes the rest."""
        while (known := _known_values(nodes, held))[dynamics.target] is FALSE:
            loose = {
                name
                for command in _possible(behaviour, known) or ()
                for name, value in command.updates
                if name in held and known[value] is not held[name]
            }
            if not loose:
                return held
            held = {name: value for name, value in held.items() if name not in loose}
        return None

    held = frozen_part(values)
    if held is None:
        return None
    # The fewer variables the condition names, the more paths it ends.
    asked = variables_in(dynamics.target)
    held = frozen_part({name: held[name] for name in held if name in asked}) or held
    for name in list(held):
        if name in held:
            held = frozen_part({other: held[other] for other in held if other != name}) or held
    tests = (apply("eq", variable(name, value.kind), value) for name, value in held.items())
    return combine("and", tests, True)


def _known_values(nodes: list[Expr], held: Mapping[str, Expr]) -> dict[Expr, Expr | None]:
    """Evaluate with only some variables given. None stands for a value that is not known."""
    known: dict[Expr, Expr | None] = {}
    for expr in nodes:
        args = [known[arg] for arg in expr.args]
        given = [arg for arg in args if arg is not None]
        if not args:
            value = expr if expr.is_constant else held.get(expr.value)
        elif expr.op == "if":
            value = None if args[0] is None else args[1 if args[0] is TRUE else 2]
        elif expr.op in ("and", "or") and constant(expr.op == "or") in given:
            value = constant(expr.op == "or")
        elif len(given) < len(args):
            value = None
        else:
            value = convert(given[0], expr.kind) if expr.op == "convert" else apply(expr.op, *given)
        known[expr] = value if value is not None and value.is_constant else None
    return known


def _possible(activity: Activity, known: Mapping[Expr, Expr | None]) -> list[Command] | None:
    """Return the commands that may fire, or None if the activity cannot."""
    if isinstance(activity, Command):
        guard = known[activity.guard]
        return None if guard is not None and convert(guard, Kind.BOOL) is FALSE else [activity]
    parts = [_possible(part, known) for part in activity.parts]
    able = [part for part in parts if part is not None]
    if not able or (len(able) < len(parts) and not isinstance(activity, Choice)):
        return None
    return [command for part in able for command in part]
