"""Linear facts that hold in every state that a model can reach from its initial one.

A linear form is a list of integers: a coefficient for each variable, then a constant.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from sojourn.statespace.expressions import Expr, Kind, conjuncts, walk
from sojourn.statespace.model import Activity, Choice, Command, Model, Variable

Form = list[int]

_MOST_VARIABLES = 200
"""A model with more is not searched for conservation laws."""
_MOST_FIRINGS = 5000
"""Nor is one with more sets of commands that can fire at once."""
_DIFFERENCES = {"ge": (1, 0), "gt": (1, -1), "le": (-1, 0), "lt": (-1, -1)}
"""A comparison of integers a and b as: sign (a - b) + offset >= 0."""


def linear_form(root: Expr, names: Sequence[str]) -> Form | None:
    """Return an integer expression as a form in these variables, or None if it is not linear."""
    forms: dict[Expr, Form | None] = {}
    for expr in walk(root):
        args = [form for arg in expr.args if (form := forms[arg])]
        forms[expr] = None
        if expr.kind <= Kind.INT and len(args) == len(expr.args):
            forms[expr] = _combined(expr, args, names)
    return forms[root]


def _combined(expr: Expr, args: list[Form], names: Sequence[str]) -> Form | None:
    if expr.op == "variable":
        return [int(name == expr.value) for name in names] + [0]
    if expr.is_constant:
        return [0] * len(names) + [int(expr.value)]
    if expr.op in ("convert", "neg"):
        return [-a for a in args[0]] if expr.op == "neg" else args[0]
    if expr.op in ("add", "sub"):
        return [a + b if expr.op == "add" else a - b for a, b in zip(*args, strict=True)]
    if expr.op == "mul":
        for factor, other in (args, args[::-1]):
            if not any(factor[:-1]):
                return [factor[-1] * a for a in other]
    return None


def linear_conditions(condition: Expr, names: Sequence[str]) -> tuple[list[Form], list[Form]]:
    """Return forms that are 0, and forms that are at least 0, wherever the condition holds."""
    equal: list[Form] = []
    above: list[Form] = []
    for part in conjuncts(condition):
        if part.op in ("variable", "not") and part.kind == Kind.BOOL:
            if form := linear_form(part.args[0] if part.args else part, names):
                equal.append([*form[:-1], form[-1] - (not part.args)])
        elif part.op == "eq" or part.op in _DIFFERENCES:
            left, right = (linear_form(arg, names) for arg in part.args)
            if left and right:
                sign, offset = _DIFFERENCES.get(part.op, (1, 0))
                form = [sign * (a - b) for a, b in zip(left, right, strict=True)]
                (equal if part.op == "eq" else above).append([*form[:-1], form[-1] + offset])
    return equal, above


def value_bounds(
    variables: Sequence[Variable], equal: list[Form], above: list[Form]
) -> tuple[list[int], list[int]]:
    """Narrow the variables' ranges by the conditions that name one variable each."""
    low, high = [v.low for v in variables], [v.high for v in variables]
    for form in (*above, *equal, *([-a for a in form] for form in equal)):
        named = [index for index, a in enumerate(form[:-1]) if a]
        if len(named) == 1:
            index = named[0]
            if form[index] > 0:
                low[index] = max(low[index], -(form[-1] // form[index]))
            else:
                high[index] = min(high[index], form[-1] // -form[index])
    return low, high


def least_values(model: Model) -> list[int]:
    """Return lower bounds: 0 for the variables that, by induction, are never negative."""
    names = [v.name for v in model.variables]
    least = [max(v.low, 0) if v.initial >= 0 else v.low for v in model.variables]
    updates = []
    for command in model.commands:
        ranges = value_bounds(model.variables, *linear_conditions(command.guard, names))
        updates += [(names.index(n), linear_form(e, names), *ranges) for n, e in command.updates]

    def lowest(form: Form, low: list[int], high: list[int]) -> int:
        terms = zip(form, map(max, low, least), high, strict=False)
        return form[-1] + sum(a * (below if a > 0 else beyond) for a, below, beyond in terms)

    while broken := [
        index
        for index, form, low, high in updates
        if least[index] > model.variables[index].low and (not form or lowest(form, low, high) < 0)
    ]:
        for index in broken:
            least[index] = model.variables[index].low
    return least


def affine_invariants(model: Model) -> list[Form]:
    """Return forms that are 0 in every reachable state (Karr's analysis, in exact arithmetic).

    The rows of `hull` span the states found so far, each with a 1 appended.
    """
    from flint import fmpz_mat

    names = [v.name for v in model.variables]
    if len(names) > _MOST_VARIABLES or _count(Choice(model.activities)) > _MOST_FIRINGS:
        return []
    firings = [_firing(commands, names) for commands in _joint(Choice(model.activities))]
    maps = [(fmpz_mat(equal), fmpz_mat(rows).transpose(), free) for equal, rows, free in firings]
    hull = fmpz_mat([[v.initial for v in model.variables] + [1]])
    laws, grown = _null_rows(hull), True
    while grown and laws:
        grown = False
        for equal, update, free in maps:
            mixtures = _null_rows(equal * hull.transpose())
            enabled = fmpz_mat(mixtures) * hull if mixtures else None
            if enabled is None or not any(enabled[row, len(names)] for row in range(len(mixtures))):
                continue
            reached = fmpz_mat((enabled * update).tolist() + free)
            if not (reached * fmpz_mat(laws).transpose()).is_zero():
                laws, grown = _null_rows(fmpz_mat(hull.tolist() + reached.tolist())), True
                if not laws:
                    break
                hull = fmpz_mat(_null_rows(fmpz_mat(laws)))
    return laws


def _null_rows(matrix: Any) -> list[Form]:
    basis, count = matrix.nullspace()
    rows = [list(map(int, row)) for row in basis.transpose().tolist()[:count]]
    return [[a // divisor for a in row] for row in rows if (divisor := math.gcd(*row))]


def _firing(
    commands: tuple[Command, ...], names: list[str]
) -> tuple[list[Form], list[Form], list[Form]]:
    """Return the guards' equations, each new value, and the directions of those not linear."""
    size = len(names) + 1
    units = [[0] * index + [1] + [0] * (size - 1 - index) for index in range(size)]
    equal, rows, free = [[0] * size], units.copy(), []
    for command in commands:
        equal += linear_conditions(command.guard, names)[0]
        for name, value in command.updates:
            index, form = names.index(name), linear_form(value, names)
            rows[index] = form or units[index]
            free += [] if form else [units[index]]
    return equal, rows, free


def _count(activity: Activity) -> int:
    if isinstance(activity, Command):
        return 1
    return (sum if isinstance(activity, Choice) else math.prod)(map(_count, activity.parts))


def _joint(activity: Activity) -> list[tuple[Command, ...]]:
    """List the sets of commands that can fire at once."""
    if isinstance(activity, Command):
        return [(activity,)]
    if not _count(activity):
        return []
    parts = [_joint(part) for part in activity.parts]
    if isinstance(activity, Choice):
        return [commands for part in parts for commands in part]
    return [sum(choice, ()) for choice in itertools.product(*parts)]
