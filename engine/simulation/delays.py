"""Drawing the delays of a semi-Markov model.

Each command's recipe (see `recipes`) becomes a short program. In a state where it is not valid,
the delay is drawn from a table of its distribution, made by inverting the transform.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.core.jit import inline
from sojourn.engine.simulation import tabulation
from sojourn.engine.simulation.recipes import AGAIN, END, JUMP, MAYBE, REPEAT, Step, recipe_of
from sojourn.engine.simulation.streams import uniform
from sojourn.engine.simulation.variates import draw
from sojourn.statespace.chain import DelayTable
from sojourn.statespace.compiler.native import NativeExpressions, call_expression
from sojourn.statespace.expressions import FALSE, Expr, Kind, apply, convert, variables_in
from sojourn.statespace.layout import Layout
from sojourn.statespace.rowset import RowSet, find, include_all, new_row_set

_MOST_TABLES = 1000
"""How many delays may be inverted numerically in one simulation."""
_MASS_TOLERANCE = 1e-9
"""A recipe is used if its transform is this close to 1 at s = 0."""
NO_KEYS = np.zeros((0, 1), np.int64)


class DelayPrograms(NamedTuple):
    """The programs that draw delays, as kernels see them. A CTMC has no entries."""

    entries: np.ndarray
    """By tag: the first step of its program, whose `first` says whether the rest is valid."""
    states: np.ndarray
    """By tag, for a matrix: the state in which the delay is read. Empty for a model."""
    code: np.ndarray
    """By step: action, jump, and the addresses of `first` and `second`, or 0 for a constant."""
    constants: np.ndarray
    """By step: the values of those operands that are constant."""
    counters: np.ndarray
    """By step: how many rounds a REPEAT has left."""
    masks: np.ndarray
    """By tag: the bits of the key that its delay reads."""
    tabulated: RowSet
    """A row is an entry, then a masked key."""
    wanted: np.ndarray
    """The row of `tabulated` that was last looked up."""
    tables: np.ndarray
    """By member of `tabulated`: rising probabilities from 0 to 1, and their times."""


class DelaySampler:
    """The programs and tables of all delays, by tag: a command's number, or a `DelayTable` row."""

    def __init__(self, table: DelayTable | None) -> None:
        """For a model, the table lists every command and has no keys. A CTMC has no table."""
        self._table = table
        commands, layout = (table.model.commands, table.layout) if table else ([], Layout(()))
        tags, states = (table.commands, table.keys) if table else (np.arange(0), NO_KEYS)
        steps: list[Step] = []
        entries, masks = {}, {}
        for delay in dict.fromkeys(command.delay for command in commands):
            entries[delay] = len(steps)
            masks[delay] = layout.mask_of(variables_in(delay) if delay else ())
            steps += _program(delay)
        operands = [convert(part, Kind.REAL) for step in steps for part in step[1:3]]
        computed = list(dict.fromkeys(part for part in operands if not part.is_constant))
        self._native = NativeExpressions(computed, layout) if computed else None
        addresses = dict(zip(computed, self._native.addresses, strict=True)) if self._native else {}
        code = np.zeros((len(steps), 4), np.int64)
        code[:, 0], code[:, 1] = [step.action for step in steps], [step.jump for step in steps]
        code[:, 2:] = np.reshape([addresses.get(part, 0) for part in operands], (-1, 2))
        constants = [part.value if part.is_constant else 0.0 for part in operands]
        self.program = DelayPrograms(
            np.array([entries[command.delay] for command in commands], np.int64)[tags],
            np.ascontiguousarray(states),
            code,
            np.reshape(constants, (-1, 2)),
            np.zeros(len(steps)),
            np.array([masks[c.delay] for c in commands], np.int64).reshape(-1, layout.words)[tags],
            new_row_set(_MOST_TABLES, 1 + layout.words),
            np.zeros((1, 1 + layout.words), np.int64),
            np.zeros((_MOST_TABLES if commands else 0, 2, tabulation.POINTS)),
        )

    def tabulate(self, tag: int, key: np.ndarray) -> None:
        """Add the table that `draw_delay` has just missed, or say what is wrong with the delay."""
        assert self._table is not None
        program, number = self.program, self._table.commands[tag]
        key = program.states[tag] if len(program.states) else key
        one = replace(self._table, commands=np.array([number]), keys=key[None])
        table, command = tabulation.distribution_table(one), one.model.commands[number]
        count = program.tabulated.size[0]
        if count == _MOST_TABLES:
            raise NotApplicable(
                f"{command.place}: simulation must invert this transform numerically, and it has "
                f"more than {_MOST_TABLES:,} sets of parameters; use `method='euler'`"
            )
        program.tables[count] = table
        include_all(program.tabulated, program.wanted)


def _program(delay: Expr | None) -> list[Step]:
    """Return a delay's steps, after one whose operand says whether they are valid."""
    recipe = recipe_of(delay) if delay else None
    if recipe is None:
        return [Step(END, FALSE)]
    whole = apply("le", apply("abs", apply("sub", recipe.mass, 1.0)), _MASS_TOLERANCE)
    return [Step(END, apply("and", recipe.valid, whole)), *recipe.steps, Step(END)]


@inline
def _operand(delays: DelayPrograms, step: int, which: int, states: np.ndarray, row: int) -> float:
    """Return a step's `first` (which = 0) or `second` (1), evaluated in states[row]."""
    address = delays.code[step, 2 + which]
    return call_expression(address, states, row) if address else delays.constants[step, which]


@inline
def _look_up(
    delays: DelayPrograms, tag: int, states: np.ndarray, row: int, stream: np.ndarray
) -> float:
    """Draw F^-1(u) from the delay's table, by linear interpolation. Return -1 if it has none."""
    wanted = delays.wanted
    wanted[0, 0] = delays.entries[tag]
    for word in range(1, wanted.shape[1]):
        wanted[0, word] = states[row, word - 1] & delays.masks[tag, word - 1]
    found = find(delays.tabulated, wanted, 0)
    if found < 0:
        return -1.0
    tables, level = delays.tables, uniform(stream)
    low, high = 0, tables.shape[2] - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if tables[found, 0, middle] < level else (low, middle)
    share = (level - tables[found, 0, low]) / (tables[found, 0, high] - tables[found, 0, low])
    return tables[found, 1, low] + share * (tables[found, 1, high] - tables[found, 1, low])


@inline
def draw_delay(delays: DelayPrograms, tag: int, state: np.ndarray, stream: np.ndarray) -> float:
    """Draw the delay of an arc from state[0]. Return -1 if it needs a table that is missing."""
    if tag < 0:
        return 0.0
    states, row = (delays.states, tag) if len(delays.states) else (state, 0)
    step, total = delays.entries[tag], 0.0
    if _operand(delays, step, 0, states, row) != 1:
        return _look_up(delays, tag, states, row, stream)
    step += 1
    while delays.code[step, 0] != END:
        action, jump = delays.code[step, 0], delays.code[step, 1]
        first = _operand(delays, step, 0, states, row)
        if action >= 0:
            total += draw(action, first, _operand(delays, step, 1, states, row), stream)
        elif action == JUMP or (action == MAYBE and uniform(stream) >= first):
            step += jump - 1
        elif action == REPEAT:
            delays.counters[step] = first
            step += jump - 1 if first == 0 else 0
        elif action == AGAIN:
            delays.counters[step + jump - 1] -= 1
            step += jump - 1 if delays.counters[step + jump - 1] > 0 else 0
        step += 1
    return total
