"""Telling that a chain is infinite, by a round of transitions that can be repeated for ever.

Greedy walks suggest rounds that only push variables without a range away from 0. A round is then
tried after many numbers of repeats: the first thousand, far ones, and all those near which a
comparison or a rate changes its sign. That is a proof if these are monotone along the way.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sojourn.core.errors import SojournError
from sojourn.distributions.roots import first_integer
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import COMPARISONS, FALSE, Expr, apply, variables_in, walk
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.layout import Layout, Overflow
from sojourn.statespace.model import Model

_WALKS = 12
_STEPS = 96
"""The length of each walk, at whose end a round is sought."""
_LONGEST_ROUND = 32
_REPEATS = np.union1d(np.arange(1024), np.geomspace(1024, 2**31, 200).astype(np.int64))
_FEWEST_REPEATS = 16


def endless_variables(expander: Expander, start: np.ndarray, stop: Expr | None) -> list[str]:
    """Return variables that grow for ever from the state `start[0]`; none if that is not clear."""
    model, roomy = expander.native.model, None
    if not len(start):
        return []
    for states in _rounds(expander, start[:1]):
        roomy = roomy or Expander(NativeModel(model, Layout(model.variables), stop))
        with suppress(SojournError):
            if _repeats_for_ever(roomy, states, stop):
                moves = states[-1] != states[0]
                return [v.name for v, moved in zip(model.variables, moves, strict=True) if moved]
    return []


def _rounds(expander: Expander, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield paths, as rows of values, whose ends differ only in counters that are further out."""
    layout, random, seen = expander.native.layout, np.random.default_rng(0), set()
    is_free = np.array([not variable.declared for variable in layout.variables.values()])
    for _ in range(_WALKS):
        path: list[np.ndarray] = []
        key, taste = start, is_free * random.random(len(is_free)) ** 8
        with suppress(SojournError, Overflow):
            while len(path) < _STEPS and len(keys := expander.expand(key).keys):
                values = layout.values(keys)
                best = np.argmax(np.abs(values) @ taste + 1e-9 * random.random(len(keys)))
                key = keys[best : best + 1].copy()
                path.append(values[best])
        for length in range(1, min(_LONGEST_ROUND + 1, len(path))):
            move = path[-1] - path[-1 - length]
            if move.any() and not move[~is_free].any() and (move * path[-1] >= move * move).all():
                if move.tobytes() not in seen:
                    seen.add(move.tobytes())
                    yield np.array(path[-1 - length :])
                break


def _repeats_for_ever(expander: Expander, path: np.ndarray, stop: Expr | None) -> bool:
    model, layout, move = expander.native.model, expander.native.layout, path[-1] - path[0]
    repeats = _telling_repeats(model, path, stop)
    for step in range(len(path) - 1):
        before, after = (layout.pack(path[at] + np.outer(repeats, move)) for at in (step, step + 1))
        for part, batch in expander.batches(before):
            arrives = (batch.keys == after[part][batch.rows]).all(axis=1)
            if len(np.unique(batch.rows[arrives])) < len(batch.degrees):
                return False
    return len(repeats) >= _FEWEST_REPEATS


def _telling_repeats(model: Model, path: np.ndarray, stop: Expr | None) -> np.ndarray:
    """Return the numbers of repeats to try, short of where a type or a rate would overflow."""
    names, move = [variable.name for variable in model.variables], path[-1] - path[0]
    moving = {name for name, step in zip(names, move, strict=True) if step}
    room = min(variable.high for variable in model.variables if variable.name in moving)
    repeats = _REPEATS[room // (2 * np.abs(move).max()) > _REPEATS]

    def values(expr: Expr, counts: np.ndarray) -> np.ndarray:
        return evaluate(expr, dict(zip(names, (path[0] + np.outer(counts, move)).T, strict=True)))

    def sign_at(expr: Expr, count: int) -> float:
        return np.sign(values(expr, np.array([count]))[0])

    rates = [apply("if", command.guard, command.rate, 0) for command in model.commands]
    updates = [value for command in model.commands for _, value in command.updates]
    tests = walk(*rates, *updates, stop or FALSE, model.kept_vanishing or FALSE)
    gaps = [apply("sub", *test.args) for test in tests if test.op in COMPARISONS]
    for rate in (rate for rate in rates if moving & variables_in(rate)):
        try:
            is_finite = np.isfinite(values(rate, repeats))
        except Fault as fault:
            is_finite = np.arange(len(repeats)) < fault.index
        if not is_finite.all():
            repeats = repeats[: np.argmin(is_finite) // 2]
    found = [repeats]
    for expr in (expr for expr in (*rates, *gaps) if moving & variables_in(expr)):
        with suppress(Fault):
            signs = np.sign(values(expr, repeats))
            for at in np.flatnonzero((np.diff(signs) != 0) & (np.diff(repeats) > 1)):
                change = first_integer(
                    lambda count: sign_at(expr, count) != signs[at],  # noqa: B023
                    int(repeats[at]),
                    int(repeats[at + 1]),
                )
                found.append(change + np.arange(-len(path), len(path)))
    return np.unique(np.concatenate(found))
