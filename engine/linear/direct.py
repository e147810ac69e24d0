"""Elimination of a distributed chain, on one copy of it that rank 0 holds.

So it takes the same memory on any number of ranks. The others send their parts of each vector, and
get theirs of the solution.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.gathering import Columns, collected, dealt
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.linear.solution import Solution
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.arcs import Arcs

if TYPE_CHECKING:
    from sojourn.engine.linear.elimination.factors import Factors
    from sojourn.engine.linear.elimination.pattern import Pattern
    from sojourn.engine.linear.elimination.wide import Wide

_GATHERED_ARCS = 12_000_000
_COPY_BYTES, _ENTRY_BYTES = 100, 32
"""For an arc while it is copied, if all rates differ, and for an entry of the factors."""
_ORDERING_SECONDS = 1.5e-6
"""For each arc."""
_SOLVING_SECONDS = 3e-9
"""For each entry of the factors."""


class Plan(NamedTuple):
    """What all ranks know of the `Pattern`."""

    entries: int
    seconds: float
    relative_error: float


class Elimination:
    """All methods are collective. One plan serves every leak."""

    _whole: Arcs
    _pattern: Pattern
    """These two are on rank 0 only."""

    def __init__(self, operator: Operator, options: LinearOptions, progress: Progress) -> None:
        arcs = operator.arcs
        self.arcs, self.comm, self.progress = arcs, arcs.comm, progress
        self.count = self.comm.sum(len(arcs.sources))
        self.ordering_seconds = _ORDERING_SECONDS * self.count
        self.plan: Plan | None = None
        self.is_chosen = False
        """Whether a solve has found it the better way."""
        self._work_tried = 0.0 if self.count <= _GATHERED_ARCS else math.inf
        self._rank_bytes = options.rank_bytes

    def planned(self, most_work: float) -> Plan | None:
        """Return the plan, if one is known or takes no more work and memory than allowed."""
        if self.plan is None and most_work > self._work_tried:
            self._work_tried, room = most_work, _on_first(self.comm, self._room)
            if room > 0:
                whole = self.arcs.gathered(partial(collected, self.comm))
                self.plan = _on_first(self.comm, lambda: self._analysed(whole, most_work, room))
        return self.plan

    def _room(self) -> float:
        """Return the bytes that the factors may take: half of what the copy leaves."""
        on_node = MemoryGuard(Comm()).share
        if self.comm.size == 1:
            return min(on_node, self._rank_bytes) / 2
        return (on_node - _COPY_BYTES * self.count) / 2

    def _analysed(self, whole: Arcs, most_work: float, room: float) -> Plan | None:
        from sojourn.engine.linear.elimination.pattern import analyse

        if (pattern := analyse(whole, most_work, room / _ENTRY_BYTES)) is None:
            return None
        self._whole, self._pattern = whole, pattern
        return Plan(pattern.entries, pattern.seconds, pattern.relative_error)

    def factors(self, leak: np.ndarray) -> Factors:
        """Not collective: for rank 0, with the leak of all states."""
        from sojourn.engine.linear.elimination.factors import Factors

        return Factors(self._pattern, self._whole, leak, self.progress)


class DirectSolver:
    """The factors of one operator. All methods are collective."""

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
        self.solving_seconds = _SOLVING_SECONDS * (plan.entries + 20 * operator.halo.total + 1e5)
        # Each sum of a state's leaks was rounded, which changes that row.
        added = len(operator.leak.indices) - len(np.unique(operator.leak.indices))
        self.error = forwards + 2 * ROUNDING * self.comm.sum(added)
        self.error += 2.01 * operator.arcs.rate_error * operator.halo.total
        self.transposed_error = self.error + 1.01 * (backwards - forwards)

    def solve(self, inflow: Solution) -> Solution:
        from sojourn.engine.linear.elimination.wide import Wide

        def solved(values: np.ndarray, errors: np.ndarray, powers: np.ndarray) -> Columns:
            found, bounds, scales = self._scaled(self._factors.solve(Wide.of(values, powers)))
            if errors.any():
                inherited = self._factors.solve(Wide.of(errors, powers)).scaled(scales)
                bounds += (1 + self.error) * inherited
            return found, bounds, scales

        powers = np.broadcast_to(inflow.powers, len(inflow.values)).astype(int)
        return _solution(*self._on_whole(solved, 3, inflow.values, inflow.errors, powers))

    def estimate(self, given: np.ndarray) -> np.ndarray:
        return self._on_whole(lambda whole: [self._factors.solve_signed(whole)], 1, given)[0]

    def stationary(self) -> Solution:
        return _solution(*self._on_whole(lambda: self._scaled(self._factors.stationary()), 3))

    def solve_transposed(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what each state gains until it leaks, and whether that is more than 0."""

        def solved(whole: np.ndarray) -> Columns:
            found = self._factors.solve_transposed(whole)
            return found.scaled(0), found.fractions

        values, fractions = self._on_whole(solved, 2, gains)
        return values, fractions > 0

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


def _solution(values: np.ndarray, errors: np.ndarray, powers: np.ndarray) -> Solution:
    return Solution(values, errors, powers.astype(np.int64))


def _on_first[T](comm: Comm, work: Callable[[], T]) -> T:
    """Have rank 0 do some work, and give every rank its small result. Collective."""
    with comm.together():
        found = [] if comm.rank else [work()]
    return comm.broadcast(found)[0]
