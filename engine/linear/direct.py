"""Elimination of a distributed chain, on one copy of it that rank 0 holds.

So it takes the same memory on any number of ranks. The others send their parts of each vector, and
get theirs of the solution.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.gathering import Columns, collected, dealt
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import LimitError
from sojourn.core.precision import ROUNDING, UNDERFLOW
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS
from sojourn.engine.linear.solution import ByState, Solution
from sojourn.engine.operators.operator import Operator, SparseRows
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.engine.linear.elimination.factors import Factors
    from sojourn.engine.linear.elimination.pattern import Pattern
    from sojourn.engine.linear.elimination.wide import Wide

MOST_TRANSITIONS = 12_000_000
"""The most transitions of a chain that is gathered for elimination."""
ENTRY_BYTES = 32
"""The bytes of one entry of the factors."""
_COPY_BYTES = 100
"""The bytes of a transition while it is copied, if all rates differ."""
_STATE_ENTRIES = 20
"""A state costs a solve as much as so many entries of the factors."""


class Plan(NamedTuple):
    """What all ranks know of the `Pattern`."""

    entries: int
    seconds: float
    relative_error: float


class Elimination:
    """Plans the elimination of a chain, for any leak. All methods are collective."""

    _whole: SparseRows
    _pattern: Pattern
    """Only rank 0 has the whole matrix and its pattern."""

    def __init__(self, operator: Operator, options: LinearOptions, progress: Progress) -> None:
        self.operator, self.comm, self.progress = operator, operator.comm, progress
        self.transitions = self.comm.sum(operator.entries - operator.rows)
        self.ordering_seconds = COSTS.analysis.of(self.transitions)
        self.plan: Plan | None = None
        self.is_chosen = False
        """Whether a solve has found it the better way."""
        self.is_conceivable = self.transitions <= MOST_TRANSITIONS
        """Whether the chain is small enough to be listed for a plan."""
        self._work_tried = 0.0 if self.is_conceivable else math.inf
        self._rank_bytes = options.rank_bytes

    def planned(self, most_work: float) -> Plan | None:
        """Return the plan, if one is known or takes no more work and memory than allowed."""
        if self.plan is None and most_work > self._work_tried:
            self._work_tried, room = most_work, _on_first(self.comm, self._room)
            if room > 0:
                try:
                    whole = self.operator.listed(collect=True)
                except LimitError:  # the arcs of a chain of blocks do not fit
                    return None
                self.plan = _on_first(self.comm, lambda: self._analysed(whole, most_work, room))
        return self.plan

    def _room(self) -> float:
        """Return the bytes that the factors may take: half of what the copy leaves."""
        on_node = MemoryGuard(Comm()).share
        if self.comm.size == 1:
            return min(on_node, self._rank_bytes) / 2
        return (on_node - _COPY_BYTES * self.transitions) / 2

    def _analysed(self, whole: SparseRows, most_work: float, room: float) -> Plan | None:
        from sojourn.engine.linear.elimination.pattern import analyse

        if (pattern := analyse(whole, most_work, room / ENTRY_BYTES)) is None:
            return None
        self._whole, self._pattern = whole, pattern
        return Plan(pattern.entries, pattern.seconds, pattern.relative_error)

    def factors(self, leak: np.ndarray) -> Factors:
        """Factor with the leak of all states. Not collective: only rank 0 may call it."""
        from sojourn.engine.linear.elimination.factors import Factors

        return Factors(self._pattern, self._whole, leak, self.progress)


class DirectSolver:
    """The solves of `Balance`, by the factors of one operator. All methods are collective."""

    _factors: Factors
    """On rank 0 only."""

    def __init__(self, elimination: Elimination, operator: Operator) -> None:
        self.comm, self._halo, plan = operator.comm, operator.halo, elimination.plan
        assert plan is not None
        leak = collected(self.comm, operator.leak.dense(operator.rows))

        def factor() -> tuple[float, float]:
            self._factors = elimination.factors(leak)
            return self._factors.relative_error, self._factors.transposed_error

        forwards, backwards = _on_first(self.comm, factor)
        elimination.is_chosen, self.factoring_seconds = True, plan.seconds
        entries = plan.entries + _STATE_ENTRIES * operator.states
        self.solving_seconds = COSTS.substitution.of(entries)
        # Each sum of a state's leaks was rounded, which changes that row.
        added = len(operator.leak.indices) - len(np.unique(operator.leak.indices))
        self.error = forwards + 2 * ROUNDING * self.comm.sum(added)
        self.error += 2.01 * operator.rate_error * operator.states
        self.transposed_error = self.error + 1.01 * (backwards - forwards)

    def solve(self, inflow: Solution) -> Solution:
        """Return the time spent in each state, for an inflow that is not negative."""
        from sojourn.engine.linear.elimination.wide import Wide

        def solved(values: np.ndarray, errors: np.ndarray, powers: np.ndarray) -> Columns:
            found, bounds, scales = self._scaled(self._factors.solve(Wide.of(values, powers)))
            if errors.any():
                inherited = self._factors.solve(Wide.of(errors, powers)).scaled(scales)
                bounds += (1 + self.error) * inherited
            return found, bounds, scales

        powers = np.broadcast_to(inflow.powers, len(inflow.values)).astype(int)
        values, errors, powers = self._on_whole(solved, 3, inflow.values, inflow.errors, powers)
        return Solution(values, errors, powers.astype(np.int64))

    def estimate(self, given: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
        """Solve for an inflow of any sign, as well as rounding lets it, whatever is `allowed`."""
        return self._on_whole(lambda whole: [self._factors.solve_signed(whole)], 1, given)[0]

    def stationary(self, classes: np.ndarray, guess: np.ndarray) -> Solution:
        """Return a stationary vector of each closed class. The factors need neither argument."""
        values, errors, powers = self._on_whole(lambda: self._scaled(self._factors.stationary()), 3)
        return Solution(values, errors, powers.astype(np.int64))

    def values(self, gains: np.ndarray) -> ByState:
        """Return what each state gains until it leaks, at rates that are not negative."""

        def solved(whole: np.ndarray) -> Columns:
            found = self._factors.solve_transposed(whole)
            values = found.scaled(0)
            return values, self.transposed_error * values + UNDERFLOW * (found.fractions > 0)

        values, errors = self._on_whole(solved, 2, gains)
        return ByState(values, errors)

    def _on_whole(self, solve: Callable[..., Columns], count: int, *vectors: np.ndarray) -> Columns:
        """Have rank 0 make `count` vectors of doubles from these. Return their owned entries."""
        wholes = [collected(self.comm, vector) for vector in vectors]
        with self.comm.together():
            found = [np.zeros(0)] * count if self.comm.rank else solve(*wholes)
        return [dealt(self._halo, vector) for vector in found]

    def _scaled(self, wide: Wide) -> Columns:
        """Return the values, errors and powers of a `Solution`."""
        powers = np.trunc(np.nan_to_num(wide.log2(), neginf=0.0))
        values = wide.scaled(powers)
        return values, self.error * values, powers


def _on_first[T](comm: Comm, work: Callable[[], T]) -> T:
    """Have rank 0 do some work, and give every rank its small result. Collective."""
    with comm.together():
        found = [] if comm.rank else [work()]
    return comm.broadcast(found)[0]
