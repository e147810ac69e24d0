"""How a path moves on from a state: by a model's machine code, or by the rows of a matrix."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.core.jit import inline
from sojourn.engine.simulation.delays import NO_KEYS, DelaySampler
from sojourn.statespace.chain import DelayTable
from sojourn.statespace.compiler.native import (
    NativeExpressions,
    NativeModel,
    call_expression,
    call_successors,
)
from sojourn.statespace.expressions import FALSE, Expr, Kind, apply, convert
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Model

ONWARD, ARRIVED, LOST = 0, 1, 2
"""What entering a state means for a passage."""


class SuccessorMatrix(NamedTuple):
    """State k's arcs are `firsts[k]:firsts[k + 1]`. A key is one word, the state's number."""

    firsts: np.ndarray
    ends: np.ndarray
    rates: np.ndarray
    delays: np.ndarray
    values: np.ndarray
    """By function and state."""


class Rules(NamedTuple):
    """The addresses of a model's code, or zeros and a matrix.

    The functions are a transient's measures, or a passage's one of ONWARD, ARRIVED or LOST.
    """

    timed: int
    immediate: int
    leaving: int
    """As `immediate`, but it also leaves a vanishing state that a passage would end in."""
    start_counts: bool
    functions: np.ndarray
    matrix: SuccessorMatrix


class Moves(NamedTuple):
    """The arcs of one state."""

    keys: np.ndarray
    rates: np.ndarray
    tags: np.ndarray
    info: np.ndarray


@inline
def list_moves(address: int, states: np.ndarray, row: int, moves: Moves) -> int:
    """Fill `moves` by the successor code at `address`. Return the count, FAILED or FULL."""
    keys, rates, tags, info = moves
    return call_successors(address, states, row, keys, rates, tags, 0, len(rates), info)


@inline
def timed_moves(rules: Rules, states: np.ndarray, row: int, moves: Moves) -> int:
    """List the timed arcs of states[row]. Return their count, FAILED or FULL."""
    if rules.timed:
        return list_moves(rules.timed, states, row, moves)
    matrix, state = rules.matrix, states[row, 0]
    first = matrix.firsts[state]
    count = matrix.firsts[state + 1] - first
    for arc in range(count):
        moves.keys[arc, 0] = matrix.ends[first + arc]
        moves.rates[arc] = matrix.rates[first + arc]
        moves.tags[arc] = matrix.delays[first + arc]
    return count


@inline
def value_of(rules: Rules, function: int, states: np.ndarray, row: int) -> float:
    """Return the value in states[row] of the function with this number in `Rules`."""
    if rules.timed:
        return call_expression(rules.functions[function], states, row)
    return rules.matrix.values[function, states[row, 0]]


class Dynamics:
    """What the kernel needs to move a path, and the words for its errors."""

    rules: Rules
    delays: DelaySampler
    name: str
    words: int
    """The length of a state's key."""
    room: int
    """The most arcs of one state, but for products of choices."""

    def new_moves(self, size: int, info: np.ndarray) -> Moves:
        """Return room for so many arcs of one state."""
        keys = np.empty((size, self.words), np.int64)
        return Moves(keys, np.empty(size), np.empty(size, np.int32), info)

    def describe(self, key: np.ndarray) -> str:
        """Name a state in a message."""
        return "one of its states"

    def check_values(self, key: np.ndarray) -> None:
        """Raise the error of a function that cannot be evaluated in a state, if there is one."""


class MatrixDynamics(Dynamics):
    """Moves paths by the rows of a stored chain's matrix."""

    def __init__(self, matrix: SuccessorMatrix, delays: DelayTable | None) -> None:
        self.rules = Rules(0, 0, 0, False, np.zeros(len(matrix.values), np.int64), matrix)
        self.delays = DelaySampler(delays)
        self.name, self.words = "the chain", 1
        self.room = int(np.diff(matrix.firsts).max(initial=1))


class ModelDynamics(Dynamics):
    """Moves paths by a model's machine code. `observe` or `end_at` says what to look at."""

    def __init__(self, model: Model, stop: Expr | None = None) -> None:
        """A path stays for ever in a state where `stop` holds."""
        if model.has_choices:
            raise NotApplicable(
                f"simulation cannot tell whether the nondeterminism of {model.source.name} "
                "matters; use another `method`, such as auto"
            )
        self.model, self.layout = model, Layout(model.variables)
        self.native = NativeModel(model, self.layout, stop and convert(stop, Kind.BOOL))
        delays = DelayTable(model, self.layout, np.arange(len(model.commands)), NO_KEYS)
        self.delays = DelaySampler(delays if model.is_semi_markov else None)
        self.name, self.words, self.room = model.source.name, self.layout.words, self.native.room

    @functools.cached_property
    def expander(self) -> Expander:
        """The generator's view of the same code, which resolves vanishing states."""
        return Expander(self.native)

    def observe(self, measures: Sequence[Expr]) -> None:
        """Compile the measures of a transient."""
        self._asked = [(convert(measure, Kind.REAL), "a measure") for measure in measures]
        self._compile(measures)

    def end_at(self, target: Expr, avoid: Expr | None) -> None:
        """Compile the ends of a passage."""
        self.target, self.avoid = convert(target, Kind.BOOL), convert(avoid or FALSE, Kind.BOOL)
        self._asked = [(self.target, "the target"), (self.avoid, "the states to avoid")]
        self._compile([apply("if", self.target, ARRIVED, apply("if", self.avoid, LOST, ONWARD))])

    def _compile(self, functions: Sequence[Expr]) -> None:
        self._functions = NativeExpressions(functions, self.layout)
        none = np.zeros(0, np.int32)
        unused = SuccessorMatrix(np.zeros(1, np.int64), none, np.zeros(0), none, np.zeros((0, 0)))
        native, addresses = self.native, self._functions.addresses
        immediate, leaving = (native.immediate, native.leaving) if native.has_immediate else (0, 0)
        self.rules = Rules(
            native.timed, immediate, leaving, self.model.start_counts, addresses, unused
        )

    def describe(self, key: np.ndarray) -> str:
        return f"the state ({self.layout.describe(key)})"

    def check_values(self, key: np.ndarray) -> None:
        for expr, what in self._asked:
            self.layout.evaluate(expr, key[None], what)
