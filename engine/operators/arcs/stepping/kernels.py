"""The kernels of a step. Vectors, and the flags of their blocks, alternate by the step's parity.

A step is one round of the team (see `rounds`). If ghosts come in messages it is two: first the
blocks that read none, then the border.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster import rounds
from sojourn.cluster.vectors import PAD
from sojourn.core import atomics, simd
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.arcs.segments import add_slice
from sojourn.engine.operators.arcs.stepping.matrix import SLICES, Blocks
from sojourn.engine.operators.stepper import DROPPED, FLUSHED, MASS, OBSERVED, SIZE, Recurrence

TOTAL = 2
"""The row of `State.vectors` in which a recurrence adds up its terms."""

_STEPS_PER_CUT = 16
"""How often the blocks are divided anew among the ranks."""


class State(NamedTuple):
    """What the ranks of a team change together."""

    vectors: np.ndarray
    filled: np.ndarray
    """By parity and block, whether it holds probability."""
    due: np.ndarray
    """By parity and block, how many filled blocks lead to it."""
    board: np.ndarray
    cuts: np.ndarray
    """Chunk c has the blocks `cuts[c]:cuts[c + 1]`."""
    chunk_sums: np.ndarray
    """They are added in order, so that the result does not depend on who took which chunk."""
    sums: np.ndarray
    """By step of a batch, modulo the number of rows."""


class Batch(NamedTuple):
    """What holds for a run of consecutive steps."""

    first_step: int
    floor: float
    """A block that holds no more is emptied."""
    split: int
    """1 if a step has two rounds, else 0."""
    is_given: bool
    """Whether the new vectors are in place already, and need only their sums and flags."""


@kernel
def take_rounds(
    matrix: Blocks,
    state: State,
    recurrence: Recurrence | None,
    batch: Batch,
    own: tuple[int, int],
    end: int,
    most: int,
) -> tuple[int, bool]:
    """Work towards the round `end`. Return the open round, and whether it waits for another rank.

    `own` is the range of this rank's chunks. It returns early after `most` chunks of one round.
    """
    board, chunks, split = state.board, len(state.chunk_sums), batch.split
    while True:
        now = atomics.load(board, rounds.CLOCK)
        if now >= end:
            return now, False
        step, taken = (now >> split) - batch.first_step, 0
        for turn in range(rounds.turns(own, chunks)):
            chunk = rounds.claim(board, now, own, chunks, turn) if taken < most else -1
            if chunk >= 0:
                _take_chunk(matrix, state, recurrence, batch, now, chunk)
                taken += 1
        if rounds.report(board, taken, chunks):
            _add_chunks(state, step, now & split)
            if chunks > 1 and (split or (now + 1) % _STEPS_PER_CUT == 0):
                _cut(matrix, state, now + 1, split)
            rounds.open_round(board, now + 1)
        elif taken == most or not rounds.ends_soon(board, now):
            return now, taken < most


@inline
def _take_chunk(
    matrix: Blocks,
    state: State,
    recurrence: Recurrence | None,
    batch: Batch,
    now: int,
    chunk: int,
) -> None:
    """Compute a chunk's blocks of the round `now`, with their sums and flags."""
    old, step = now >> batch.split & 1, (now >> batch.split) - batch.first_step
    x, y, sums = state.vectors[old], state.vectors[1 - old], state.chunk_sums[chunk]
    for column in range(state.sums.shape[1]):
        sums[column] = 0.0
    for block in range(state.cuts[chunk], state.cuts[chunk + 1]):
        if batch.is_given:
            if now & batch.split:
                continue
            mass, size = _measure_block(matrix, block, y)
        elif not _is_active(matrix, state, now, batch.split, block):
            continue
        elif recurrence is None:
            mass = size = _multiply_block(matrix, block, x, y)
        else:
            mass, size = _recur_block(matrix, recurrence, step, block, x, y, state.vectors[TOTAL])
            sums[SIZE] += size
        is_filled = not size <= batch.floor
        _flag(matrix, state, 1 - old, block, is_filled)
        if is_filled:
            sums[MASS] += mass
            _observe(matrix, y, block, sums)
        elif size:
            sums[DROPPED] += size
            for piece in range(*_slices(matrix, block)):
                simd.store(y, PAD + piece * LANES, simd.splat(0.0))


@inline
def _is_active(matrix: Blocks, state: State, now: int, split: int, block: int) -> bool:
    """Whether the round `now` must write a block: it gets probability, or has some to replace."""
    old, at = now >> split & 1, np.uint64(block)
    if state.due[old, at] == 0 and not state.filled[1 - old, at]:
        return False
    return matrix.border[at] == now & split


@inline
def _flag(matrix: Blocks, state: State, parity: int, block: int, is_filled: bool) -> None:
    """Note whether a block is filled. Only a change is written, so ranks seldom share a write."""
    if state.filled[parity, block] != is_filled:
        state.filled[parity, block] = is_filled
        for at in range(matrix.follower_starts[block], matrix.follower_starts[block + 1]):
            atomics.add(state.due[parity], matrix.followers[at], 1 if is_filled else -1)


@inline
def _add_chunks(state: State, step: int, is_second_round: int) -> None:
    """Add the chunks' sums into those of the step."""
    row = step & (len(state.sums) - 1)
    for column in range(state.sums.shape[1]):
        total = state.sums[row, column] if is_second_round else 0.0
        for chunk in range(len(state.chunk_sums)):
            total += state.chunk_sums[chunk, column]
        state.sums[row, column] = total


@inline
def _cut(matrix: Blocks, state: State, now: int, split: int) -> None:
    """Give each chunk an equal share of the work of the round `now`."""
    chunks, whole = len(state.chunk_sums), 0
    for is_placing in range(2):
        spent, chunk = 0, 1
        for block in range(len(matrix.costs)):
            cost = matrix.costs[block] if _is_active(matrix, state, now, split, block) else 1
            while is_placing and chunk < chunks and (2 * spent + cost) * chunks > 2 * whole * chunk:
                state.cuts[chunk] = block
                chunk += 1
            spent += cost
        whole = spent
    for rest in range(chunk, chunks):
        state.cuts[rest] = len(matrix.costs)


@inline
def _slices(matrix: Blocks, block: int) -> tuple[int, int]:
    """Return a block's first slice, and the one after its last."""
    return block * SLICES, min((block + 1) * SLICES, len(matrix.diagonal))


@inline
def _measure_block(matrix: Blocks, block: int, y: np.ndarray) -> tuple[float, float]:
    """Return the sum and the 1-norm of a block of y."""
    total = norm = simd.splat(0.0)
    for piece in range(*_slices(matrix, block)):
        lanes = simd.load(y, PAD + piece * LANES)
        total, norm = simd.add(total, lanes), simd.add(norm, simd.absolute(lanes))
    return simd.total(total), simd.total(norm)


@inline
def _multiply_block(matrix: Blocks, block: int, x: np.ndarray, y: np.ndarray) -> float:
    """Set a block of y to that of x P, and return its sum."""
    total, smallest = simd.splat(0.0), simd.splat(FLUSHED)
    chances = matrix.chances[matrix.tables[block] :]
    for piece in range(*_slices(matrix, block)):
        diagonal = simd.load(matrix.patterns, LANES * np.int64(matrix.diagonal[np.uint64(piece)]))
        own = simd.load(x, PAD + piece * LANES)
        lanes = add_slice(matrix.segments, chances, piece, x, simd.multiply_add(diagonal, own, own))
        lanes = simd.zero_below(lanes, smallest)
        simd.store(y, PAD + piece * LANES, lanes)
        total = simd.add(total, lanes)
    return simd.total(total)


@inline
def _recur_block(
    matrix: Blocks,
    recurrence: Recurrence,
    step: int,
    block: int,
    x: np.ndarray,
    y: np.ndarray,
    series: np.ndarray,
) -> tuple[float, float]:
    """Replace a block of y, the vector before x, by that of x'. Return its sum and its SIZE.

    The change is formed first, so that rounding is u |x'|, and beyond that relative to the flows.
    """
    momentum, gain = simd.splat(recurrence.momenta[step]), simd.splat(recurrence.gains[step])
    of_old, of_new = recurrence.weights[step, 0], recurrence.weights[step, 1]
    chances = matrix.chances[matrix.tables[block] :]
    total = norm = changes = flows = simd.splat(0.0)
    for piece in range(*_slices(matrix, block)):
        at = PAD + piece * LANES
        own = simd.load(x, at)
        diagonal = simd.load(matrix.patterns, LANES * np.int64(matrix.diagonal[np.uint64(piece)]))
        outflow = simd.multiply(diagonal, own)
        net = add_slice(matrix.segments, chances, piece, x, outflow)
        change = simd.multiply(momentum, simd.subtract(own, simd.load(y, at)))
        change = simd.multiply_add(gain, net, change)
        lanes = simd.zero_near_zero(simd.add(own, change), simd.splat(FLUSHED))
        simd.store(y, at, lanes)
        total, norm = simd.add(total, lanes), simd.add(norm, simd.absolute(lanes))
        changes = simd.add(changes, simd.absolute(change))
        flows = simd.add(flows, simd.absolute(outflow))
        if of_old or of_new:
            summed = simd.multiply_add(simd.splat(of_old), own, simd.load(series, at))
            simd.store(series, at, simd.multiply_add(simd.splat(of_new), lanes, summed))
    norm = simd.multiply_add(simd.splat(4.0), changes, norm)
    of_flows = simd.splat(recurrence.roundings * recurrence.gains[step])
    return simd.total(total), simd.total(simd.multiply_add(of_flows, flows, norm))


@inline
def _observe(matrix: Blocks, y: np.ndarray, block: int, sums: np.ndarray) -> None:
    """Add a block's products with the observables to `sums`."""
    first, last = _slices(matrix, block)
    for which in range(matrix.observed.shape[1]):
        if matrix.observed[block, which]:
            total, codes = simd.splat(0.0), matrix.observables[block, which]
            for piece in range(first, last):
                values = simd.load(
                    matrix.patterns, LANES * np.int64(codes[np.uint64(piece - first)])
                )
                total = simd.multiply_add(values, simd.load(y, PAD + piece * LANES), total)
            sums[OBSERVED + which] += simd.total(total)
