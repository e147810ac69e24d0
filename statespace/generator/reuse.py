"""State spaces that are kept for later models which differ only in their rates.

The search for states reads a rate only to see whether it is above 0. So two models have the same
states if they start in the same ones, agree in all but their rates, and those have the same sign in
every state. All of that is told from the compiled model, after any reduction or cut.
"""

import hashlib
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.statespace.expressions import Expr, Kind, constant, node, walk
from sojourn.statespace.layout import Overflow
from sojourn.statespace.model import Activity, Command, Model

if TYPE_CHECKING:
    from sojourn.statespace.blocks.keys import BlockKeys
    from sojourn.statespace.chain import Chain
    from sojourn.statespace.generator.assembly import Compiled

_SPARE_STATES = 2_000_000
"""The states that a sweep may keep beside the state space in use."""
_LEAST = 1e-30
"""Numbers of a more extreme size are compared as they are, since their products may underflow."""
_SIGN_PRESERVING = ("mul", "div", "min", "max", "convert", "if")
"""The sign of these follows from the signs of their operands."""


class TooLargeToFarm(Exception):
    """A chain has outgrown the few ranks that took it on, and is left to all of them."""


class StateSpace(NamedTuple):
    keys: np.ndarray | None
    """This rank's stripe of a chain of arcs, sorted."""
    blocks: BlockKeys | None
    """Those of all ranks, for a chain of blocks."""
    overflows: tuple[Overflow, ...]
    seeds: bytes
    """A digest of this rank's initial states."""
    states: int
    arcs: int

    @classmethod
    def of(cls, code: Compiled, chain: Chain) -> StateSpace:
        """Take what is to be kept of a chain that was just generated. Collective."""
        found = tuple(code.overflows), seeds_digest(code.seeds), chain.states, chain.count_arcs()
        if isinstance(keys := chain.keys, np.ndarray):
            return cls(keys, None, *found)
        uppers, sets = map(chain.comm.gather_arrays, (keys.uppers, keys.sets))
        return cls(None, replace(keys, uppers=uppers, sets=sets), *found)


class StateSpaces:
    """What one group of ranks has explored. All of them hold the same entries."""

    def __init__(self, most_states: float = math.inf) -> None:
        self.most_states = most_states
        self._known: dict[Hashable, StateSpace] = {}

    def check_size(self, states: int) -> None:
        """Leave a chain of more than `most_states` to all ranks."""
        if states > self.most_states:
            raise TooLargeToFarm

    def take(self, structure: Hashable) -> StateSpace | None:
        """Remove and return the state space of this structure, and free the oldest of the rest."""
        found = self._known.pop(structure, None)
        while sum(space.states for space in self._known.values()) > _SPARE_STATES:
            del self._known[next(iter(self._known))]
        return found

    def keep(self, structure: Hashable, space: StateSpace) -> None:
        self._known[structure] = space


def seeds_digest(seeds: np.ndarray) -> bytes:
    return hashlib.sha256(seeds.tobytes()).digest()


def structure_of(model: Model, stop: Expr | None) -> Hashable:
    """Return all that decides which states follow from the initial ones."""
    signs = _signs(model)

    def outline(activity: Activity) -> Hashable:
        if not isinstance(activity, Command):
            return type(activity).__name__, tuple(map(outline, activity.parts))
        kind = activity.immediate, activity.priority, activity.delay is None, activity.clock is None
        return activity.guard, activity.updates, kind, signs[activity.rate]

    return (
        model.variables,
        tuple(map(outline, model.activities)),
        tuple(invariant for invariant, _ in model.invariants),
        (stop, model.kept_vanishing, model.start_counts),
        (model.copies, model.drops_negative_rates),
    )


def _signs(model: Model) -> dict[Expr, Expr]:
    """Map each rate to a formula of the same sign, with as few of its numbers as possible."""
    lowest = {variable.name: variable.low for variable in model.variables}
    signs: dict[Expr, Expr] = {}
    never_negative: set[Expr] = set()
    for expr in walk(*(command.rate for command in model.commands)):
        op, args = expr.op, expr.args
        of_never_negative = never_negative.issuperset(args)
        sign, is_never_negative = expr, expr.kind == Kind.BOOL
        if expr.is_constant and (not expr.value or _LEAST < abs(expr.value) < 1 / _LEAST):
            sign, is_never_negative = constant(int(np.sign(float(expr.value)))), expr.value >= 0
        elif op == "variable":
            is_never_negative = lowest.get(expr.value, -1) >= 0
        elif op in _SIGN_PRESERVING or (op == "add" and of_never_negative):
            sign = node(op, Kind.REAL, tuple(signs[arg] for arg in args))
            is_never_negative = of_never_negative
        signs[expr] = sign
        if is_never_negative:
            never_negative.add(expr)
    return signs
