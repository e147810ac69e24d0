"""Dropping the variables that cannot influence some expressions: their cone of influence.

A variable is kept if those read it, or if the rate or the result of a change to a kept variable
depends on it. The kept variables then form a Markov chain of their own.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import (
    COMPARISONS,
    Expr,
    apply,
    constant,
    convert,
    variable,
    variables_in,
    walk,
)
from sojourn.statespace.model import (
    Activity,
    Choice,
    Command,
    Model,
    Together,
    Variable,
    alternatives,
    or_idle,
    with_commands,
    written_by,
)

_MOST_RIVALS = 64
"""The commands whose total rate may be tabulated."""
_MOST_AXES = 16
"""The variables over which a total rate may be tabulated."""
_MOST_POINTS = 1 << 16
"""The combinations of values for which a total rate may be tabulated."""


def without_idle_variables(model: Model, read: Iterable[Expr], keeps_loops: bool) -> Model:
    """Return the model of the variables that can influence `read`; the model itself if all can.

    A transition that changes none of them is left out, or is a self-loop if `keeps_loops`.
    """
    kept = _cone(model, variables_in(*read), keeps_loops)
    if len(kept) in (0, len(model.variables)):
        return model
    # Where a dropped variable is still read, its value has been shown to make no difference.
    fixed = {
        variable(v.name, v.kind): convert(constant(v.initial), v.kind)
        for v in model.variables
        if v.name not in kept
    }
    projected = _projected(model.activities, kept, keeps_loops)
    activities = (with_commands(a, lambda command: command.substituted(fixed)) for a in projected)
    columns = [index for index, v in enumerate(model.variables) if v.name in kept]
    smaller = model.restated((model.variables[k] for k in columns), lambda rows: rows[:, columns])
    return replace(smaller, activities=or_idle(activities, model.commands[0].place))


def _cone(model: Model, kept: set[str], keeps_loops: bool) -> set[str]:
    variables = {v.name: v for v in model.variables}
    if len(kept) == len(variables):
        return kept
    everything, writers = alternatives(Choice(model.activities)), defaultdict(list)
    for activity in everything:
        for name in written_by(activity):
            writers[name].append(activity)
    # Follow the writers of the newest variables. Only a pass over everything can end the search.
    newest = set(kept)
    while len(kept) < len(variables):
        some = dict.fromkeys(a for name in sorted(newest) for a in writers[name])
        projected = _projected(some if newest else everything, kept, keeps_loops)
        found = _needed(projected, kept, variables)
        if not (found or newest):
            break
        kept, newest = kept | found, found
    return kept


def _projected(activities: Iterable[Activity], kept: set[str], keeps_loops: bool) -> list[Activity]:
    """Return the alternatives, with only their updates of kept variables."""
    found: list[Activity] = []
    for activity in alternatives(Choice(tuple(activities))):
        changed = kept & written_by(activity)
        if not (changed or keeps_loops):
            continue
        if isinstance(activity, Command):
            updates = tuple(pair for pair in activity.updates if pair[0] in changed)
            is_whole = len(updates) == len(activity.updates)
            found.append(activity if is_whole else replace(activity, updates=updates))
            continue
        movers = [part for part in activity.parts if not kept.isdisjoint(written_by(part))]
        # A part that changes nothing still sets the rate at which its partners do.
        sides = (_projected([p], kept, keeps_loops or movers != [p]) for p in activity.parts)
        found.append(Together(tuple(Choice(tuple(side)) for side in sides)))
    return found


def _rivals(activities: Sequence[Activity]) -> Iterator[list[Command]]:
    """Yield the commands of one choice that have one effect. Only their total rate matters."""
    by_effect = defaultdict(list)
    for activity in activities:
        if isinstance(activity, Command):
            by_effect[frozenset(dict(activity.updates).items())].append(activity)
        else:
            for part in activity.parts:
                yield from _rivals(alternatives(part))
    yield from by_effect.values()


def _needed(
    activities: Sequence[Activity], kept: set[str], variables: dict[str, Variable]
) -> set[str]:
    """Return further variables on which projected activities depend."""
    certain, doubtful = [], []
    for rivals in _rivals(activities):
        certain += [value for _, value in rivals[0].updates]
        if len(rivals) > _MOST_RIVALS or (len(rivals) == 1 and rivals[0].updates):
            certain += [expr for command in rivals for expr in (command.guard, command.rate)]
        else:
            doubtful.append(rivals)
    needed = kept | variables_in(*certain)
    for rivals in doubtful:
        if len(needed) < len(variables):
            rates = [apply("if", command.guard, command.rate, 0.0) for command in rivals]
            if not (names := variables_in(*rates)) <= needed:
                needed |= _deciding(rates, [variables[name] for name in sorted(names)])
    return needed - kept


def _deciding(rates: Sequence[Expr], read: Sequence[Variable]) -> set[str]:
    """Return the variables that the sum of the rates depends on; if in doubt, all that they read.

    This frees an observer whose guards cover every case, such as c<MAX and c=MAX.
    """
    names, nodes = [v.name for v in read], list(walk(*rates))
    if len(read) > _MOST_AXES:
        return set(names)
    axes = [_telling_values(v, nodes) for v in read]
    if math.prod(map(len, axes)) > _MOST_POINTS:
        return set(names)
    grid = dict(zip(names, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True))
    try:
        tables = np.array([evaluate(rate, grid) for rate in rates])
    except Fault:
        return set(names)
    if not (np.isfinite(tables) & (tables >= 0)).all():
        return set(names)
    total = tables.sum(axis=0)
    return {name for axis, name in enumerate(names) if np.diff(total, axis=axis).any()}


def _telling_values(v: Variable, nodes: Sequence[Expr]) -> Sequence[int]:
    """Return a value for each case that the expressions tell apart, or too many."""
    leaf = variable(v.name, v.kind)
    uses = [expr for expr in nodes if leaf in expr.args]
    bounds = [a.value for e in uses if e.op in COMPARISONS for a in e.args if a.is_constant]
    if len(bounds) < len(uses):
        return range(v.low, min(v.high, v.low + _MOST_POINTS) + 1)
    near = {bound + step for bound in bounds for step in (-1, 0, 1)}
    return sorted(value for value in near | {v.low, v.high} if v.low <= value <= v.high)
