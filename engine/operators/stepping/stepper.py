"""Steps of the uniformized chain, x <- x (I + Q/q), or of a three-term recurrence in Q/q.

Rows go in tiles. A tile is computed only if a tile that leads to it holds probability, and is
emptied if it holds a negligible amount, which is recorded. The sums that the caller needs are taken
while a tile is still in the cache.

The ranks of a node share the matrix and the vectors, and divide the tiles that hold probability
between them. Other ghosts travel in messages while the tiles that need none are computed.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from sojourn.cluster import rounds
from sojourn.cluster.comm import Comm, mpi, wait, wait_until
from sojourn.cluster.memory import let_go, release_free_memory, use_huge_pages
from sojourn.cluster.team import Shape, Team
from sojourn.cluster.vectors import PAD
from sojourn.core.precision import ROUNDING
from sojourn.engine.costs import COSTS
from sojourn.engine.operators.arcs.stepping import Slices
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.patterns import coded_slices, new_book
from sojourn.engine.operators.stepper import OBSERVED, Recurrence, Values
from sojourn.engine.operators.stepping.kernels import TOTAL, Batch, State, take_rounds
from sojourn.engine.operators.stepping.tiles import Form, tiles_of
from sojourn.statespace.chain import Weights

_CHUNK_SLICES = 1 << 13
"""A rank has a chunk for so many slices."""
_MOST_CHUNKS = 16
"""The most chunks for each rank."""
_LARGE_VECTOR = 1 << 24
"""From so many entries on, ranks let go of shared pages as they step. A page counts in the
resident memory of each rank that has touched it, and schedulers add those up."""
_KEPT_CHUNKS = 4
"""They do so after this many chunks."""
SUM_ROWS = 1 << 12
"""The most steps of one call of the kernel; a power of 2."""
_Run = Callable[[int, int], tuple[int, bool]]


class TiledMatrix:
    """The `StepMatrix` of any storage form. That protocol explains its figures."""

    def __init__(
        self,
        operator: Operator,
        lay_out: Callable[[], Form],
        observables: Iterable[Values],
        copies: Team | None,
    ) -> None:
        """Collective. The dense vectors are made one at a time, so none lives when memory peaks."""
        comm, book = operator.comm, new_book()
        coded = list(map(partial(coded_slices, book=book), observables))
        form = lay_out()
        self.comm, self.rows, self.layout, self.rate = comm, operator.rows, form.layout, form.rate
        self.team = copies if copies and comm.size == 1 else form.layout.team
        """The ranks that share the vectors and the work."""
        self.tiles, self.count = tiles_of(form, coded, book), comm.sum(len(form.costs))
        """The team's tiles, and the number of those on all ranks."""
        is_arcs = isinstance(form.arrays, Slices)
        self.arcs: Any = form.arrays if is_arcs else None
        self.blocks: Any = None if is_arcs else form.arrays
        self.entries: int = comm.sum(operator.entries)
        self.product_seconds = operator.product_seconds()

        leaks = np.unique_counts(operator.leak.indices).counts.max(initial=1)
        of_exits = comm.max(form.exit_roundings + int(leaks) - 1)
        of_exits += math.ceil(2 * operator.rate_error / ROUNDING)
        self.row_roundings: int = comm.max(form.row_roundings)
        self.roundings: int = self.row_roundings + of_exits + 8
        # Both the inflow and the outflow go through the sum over a row.
        self.flow_roundings = float(2 * self.row_roundings + of_exits + 10)
        del form, coded
        release_free_memory()

    def stepper(self, has_total: bool = False) -> TiledStepper:
        return TiledStepper(self, has_total)


class TiledStepper:
    """The `Stepper` of any storage form. That protocol says what each method does."""

    def __init__(self, matrix: TiledMatrix, has_total: bool) -> None:
        self.matrix, self.comm, self._team = matrix, matrix.comm, matrix.team.comm
        self.width = OBSERVED + matrix.tiles.observed.shape[1]
        self.steps, self._is_used = 0, False
        layout, tiles, ranks = matrix.layout, len(matrix.tiles.costs), self._team.size
        self._owned = slice(PAD + layout.first, PAD + layout.first + matrix.rows)
        self._split = int(layout.has_messages)
        chunks = ranks * int(np.clip(matrix.tiles.end // (ranks * _CHUNK_SLICES), 1, _MOST_CHUNKS))
        chunks = chunks if ranks > 1 or self._split else 1
        shapes: list[Shape] = [
            ((2 + has_total, layout.width), np.float64),
            ((2, tiles), np.bool_),
            ((2, tiles), np.int32),
            ((rounds.board_size(chunks),), np.int64),
            ((chunks + 1,), np.int64),
            ((chunks, -(-self.width // rounds.LINE) * rounds.LINE), np.float64),
            ((SUM_ROWS, self.width), np.float64),
        ]
        self._state = State(*matrix.team.zeros(shapes))
        self._lets_go = ranks > 1 and layout.end >= _LARGE_VECTOR
        self._unbacked = set(range(2 + has_total) if ranks > 1 else ())

    @property
    def vector(self) -> np.ndarray:
        return self._state.vectors[self.steps & 1, self._owned]

    @property
    def previous(self) -> np.ndarray:
        return self._state.vectors[1 - self.steps & 1, self._owned]

    @property
    def total(self) -> np.ndarray:
        return self._state.vectors[TOTAL, self._owned]

    @property
    def ranks(self) -> Comm:
        return self.comm if self.comm.size > 1 else self.matrix.team.comm

    def step_seconds(self) -> float:
        active = self._over_teams(np.count_nonzero(self._state.due[self.steps & 1]))
        return (
            active / max(self.matrix.count, 1) * self.matrix.product_seconds + COSTS.product.fixed
        )

    def start(self, weights: Values, steps: int = 0, before: Values | None = None) -> np.ndarray:
        self._assemble()
        state, tiles, split = self._state, self.matrix.tiles, self._split
        self._back({steps & 1} if before is None else {0, 1})
        self.steps, first = steps, steps - (1 if before is None else 2)
        if self._team.rank == 0:
            state.filled[:], state.due[:] = False, tiles.always_due
            state.cuts[:] = np.linspace(0, len(tiles.costs), len(state.cuts))
            rounds.set_board(state.board, first << split)
        if self.comm.size > 1 or self._team.rank == 0:  # of ranks with copies, one writes for all
            if self._is_used:  # an overflow may have spread to the rows that pad this rank's
                state.vectors[:2, self._owned.start : PAD + self.matrix.layout.last] = 0.0
            for vector, given in ((self.vector, weights), (self.previous, before)):
                if isinstance(given, Weights):
                    np.add.at(vector, given.indices, given.values)
                elif given is not None:
                    np.copyto(vector, given, where=given != 0)  # a page of zeros stays untouched
        self._is_used = True
        self._team.barrier()
        self._reach(self._kernel(Batch(first, 0.0, split, True)), steps << split, [])
        return self._over_teams(state.sums[[steps - first - 1]])

    def advance(
        self, steps: int, negligible: float, recurrence: Recurrence | None = None
    ) -> np.ndarray:
        if recurrence is not None and len(self._state.vectors) <= TOTAL:
            raise ValueError("a recurrence needs a stepper with a total")
        sums, floor = np.empty((steps, self.width)), negligible / max(self.matrix.count, 1)
        batch = Batch(int(self.steps), float(floor), self._split, False)
        for done in range(0, steps, SUM_ROWS):
            self._assemble()
            self._back({0, 1})
            run, count = self._kernel(batch, recurrence), min(steps - done, SUM_ROWS)
            if self._split:
                for step in range(self.steps, self.steps + count):
                    self._step_with_messages(run, step)
            else:
                self._reach(run, self.steps + count, [])
            sums[done : done + count] = self._state.sums[:count]
            self.steps += count
        return self._over_teams(sums)

    def _kernel(self, batch: Batch, recurrence: Recurrence | None = None) -> _Run:
        team, chunks = self._team, len(self._state.chunk_sums)
        own = team.rank * chunks // team.size, (team.rank + 1) * chunks // team.size
        matrix = self.matrix.tiles, self.matrix.arcs, self.matrix.blocks
        return partial(take_rounds, *matrix, self._state, recurrence, batch, own)

    def _step_with_messages(self, run: _Run, step: int) -> None:
        requests = self.matrix.layout.begin_scatter(self._state.vectors[step & 1])
        self._reach(run, 2 * step + 1, requests)
        wait(requests)
        self._team.barrier()  # a rank may take a tile that reads another's ghosts
        self._reach(run, 2 * step + 2, [])

    def _reach(self, run: _Run, end: int, requests: list[Any]) -> None:
        """Work until the round `end` opens. MPI moves messages only when it is called."""
        board, chunks = self._state.board, len(self._state.chunk_sums)
        # A rank first has its rows of all vectors mapped at once, so no peak is understated.
        is_moving, lets_go = bool(requests), self._lets_go and not self._unbacked
        most = _KEPT_CHUNKS if lets_go else chunks + 1
        while True:
            if lets_go and not is_moving:
                let_go(self._state.vectors)
            now, must_wait = run(end, 1 if is_moving else most)
            if now >= end:
                return
            is_moving = is_moving and not mpi().Request.Testall(requests)
            if must_wait:
                wait_until(partial(_has_ended, board, now))

    def _back(self, parities: set[int]) -> None:
        """Put huge pages under shared vectors, but not before they are needed.

        A vector that was read from a checkpoint is thus gone before the second one takes memory.
        """
        for row in sorted(self._unbacked & (parities | {TOTAL})):
            is_huge = use_huge_pages(self._state.vectors[row, self._owned])
            self._lets_go = self._lets_go and not self._team.any(not is_huge)
            self._unbacked.remove(row)

    def _assemble(self) -> None:
        """Wait until no rank reads the vectors any more. After the team has parted, copy them."""
        if self._team is not self.matrix.team.comm:
            self._team, shared = self.matrix.team.comm, self._state
            self._lets_go, self._unbacked = False, set()
            self._state = State(*self.matrix.team.zeros([(a.shape, a.dtype) for a in shared]))
            for own, array in zip(self._state, shared, strict=True):
                own[...] = array
        self._team.barrier()

    def _over_teams(self, value: Any) -> Any:
        """Add what all ranks of a team know alike."""
        if self.comm.size <= self._team.size:
            return value
        return self.comm.sum(value if self._team.rank == 0 else np.zeros_like(value))


def _has_ended(board: np.ndarray, now: int) -> bool:
    return bool(board[rounds.CLOCK] > now)
