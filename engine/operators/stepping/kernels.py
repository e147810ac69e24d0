"""The kernels of a step. Vectors, and the flags of their tiles, alternate by the step's parity.

A step is one round of the team (see `rounds`). If ghosts come in messages it is two: first the
tiles that read none, then the border.

The matrix comes as `arcs` or as `blocks`. The other is None, so its branches are not compiled.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster import rounds
from sojourn.cluster.vectors import PAD
from sojourn.core import atomics, simd
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.arcs.segments import add_slice
from sojourn.engine.operators.arcs.stepping import Slices
from sojourn.engine.operators.blocks.stepping.inflow import DIAGONAL, TILE, Bands, fill_scratch
from sojourn.engine.operators.stepper import DROPPED, FLUSHED, MASS, OBSERVED, SIZE, Recurrence
from sojourn.engine.operators.stepping.tiles import Tiles

TOTAL = 2
"""The row of `State.vectors` in which a recurrence adds up its terms."""

_STEPS_PER_CUT = 16
"""How often the tiles are divided anew among the ranks."""


class State(NamedTuple):
    """What the ranks of a team change together."""

    vectors: np.ndarray
    filled: np.ndarray
    """By parity and tile, whether it holds probability."""
    due: np.ndarray
    """By parity and tile, how many filled tiles lead to it."""
    board: np.ndarray
    cuts: np.ndarray
    """Chunk c has the tiles `cuts[c]:cuts[c + 1]`."""
    chunk_sums: np.ndarray
    """They are added in order, so that the result does not depend on who took which chunk."""
    sums: np.ndarray
    """By step of a batch, modulo the number of rows."""


class Batch(NamedTuple):
    """What holds for a run of consecutive steps."""

    first_step: int
    floor: float
    """A tile that holds no more is emptied."""
    split: int
    """1 if a step has two rounds, else 0."""
    is_given: bool
    """Whether the new vectors are in place already, and need only their sums and flags."""


@kernel
def take_rounds(
    tiles: Tiles,
    arcs: Slices | None,
    blocks: Bands | None,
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
                _take_chunk(tiles, arcs, blocks, state, recurrence, batch, now, chunk)
                taken += 1
        if rounds.report(board, taken, chunks):
            _add_chunks(state, step, now & split)
            if chunks > 1 and (split or (now + 1) % _STEPS_PER_CUT == 0):
                _cut(tiles, state, now + 1, split)
            rounds.open_round(board, now + 1)
        elif taken == most or not rounds.ends_soon(board, now):
            return now, taken < most


@inline
def _take_chunk(
    tiles: Tiles,
    arcs: Slices | None,
    blocks: Bands | None,
    state: State,
    recurrence: Recurrence | None,
    batch: Batch,
    now: int,
    chunk: int,
) -> None:
    """Compute a chunk's tiles of the round `now`, with their sums and flags."""
    old, step = now >> batch.split & 1, (now >> batch.split) - batch.first_step
    x, y, sums = state.vectors[old], state.vectors[1 - old], state.chunk_sums[chunk]
    for column in range(state.sums.shape[1]):
        sums[column] = 0.0
    for tile in range(state.cuts[chunk], state.cuts[chunk + 1]):
        if batch.is_given:
            if now & batch.split:
                continue
            mass, size = _measure_tile(tiles, tile, y)
        elif not _is_active(tiles, state, now, batch.split, tile):
            continue
        elif recurrence is None:
            mass = size = _multiply_tile(tiles, arcs, blocks, tile, x, y)
        else:
            series = state.vectors[TOTAL]
            mass, size = _recur_tile(tiles, arcs, blocks, recurrence, step, tile, x, y, series)
            sums[SIZE] += size
        is_filled = not size <= batch.floor
        _flag(tiles, state, 1 - old, tile, is_filled)
        if is_filled:
            sums[MASS] += mass
            _observe(tiles, y, tile, sums)
        elif size:
            sums[DROPPED] += size
            for piece in range(*_slices(tiles, tile)):
                simd.store(y, PAD + piece * LANES, simd.splat(0.0))


@inline
def _is_active(tiles: Tiles, state: State, now: int, split: int, tile: int) -> bool:
    """Whether the round `now` must write a tile: it gets probability, or has some to replace."""
    old, at = now >> split & 1, np.uint64(tile)
    if state.due[old, at] == 0 and not state.filled[1 - old, at]:
        return False
    return tiles.border[at] == now & split


@inline
def _flag(tiles: Tiles, state: State, parity: int, tile: int, is_filled: bool) -> None:
    """Note whether a tile is filled. Only a change is written, so ranks seldom share a write."""
    if state.filled[parity, tile] != is_filled:
        state.filled[parity, tile] = is_filled
        for at in range(tiles.follower_starts[tile], tiles.follower_starts[tile + 1]):
            atomics.add(state.due[parity], tiles.followers[at], 1 if is_filled else -1)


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
def _cut(tiles: Tiles, state: State, now: int, split: int) -> None:
    """Give each chunk an equal share of the work of the round `now`."""
    chunks, whole = len(state.chunk_sums), 0
    for is_placing in range(2):
        spent, chunk = 0, 1
        for tile in range(len(tiles.costs)):
            cost = tiles.costs[tile] if _is_active(tiles, state, now, split, tile) else 1
            while is_placing and chunk < chunks and (2 * spent + cost) * chunks > 2 * whole * chunk:
                state.cuts[chunk] = tile
                chunk += 1
            spent += cost
        whole = spent
    for rest in range(chunk, chunks):
        state.cuts[rest] = len(tiles.costs)


@inline
def _slices(tiles: Tiles, tile: int) -> tuple[int, int]:
    """Return a tile's first slice, and the one after its last."""
    return tile * tiles.slices, min((tile + 1) * tiles.slices, tiles.end)


@inline
def _prepare(
    arcs: Slices | None, blocks: Bands | None, tile: int, x: np.ndarray, y: np.ndarray
) -> int:
    """Get ready for a tile's slices. For arcs, return where their table of chances starts."""
    if blocks is not None:
        fill_scratch(blocks, tile, x, y)
    return 0 if arcs is None else arcs.tables[tile]


@inline
def _diagonal(arcs: Slices | None, blocks: Bands | None, piece: int) -> Any:
    """Return a slice of -D/q."""
    if arcs is not None:
        lanes = simd.load(arcs.patterns, LANES * np.int64(arcs.diagonal[np.uint64(piece)]))
    if blocks is not None:
        lanes = simd.load(blocks.scratch, DIAGONAL + (piece * LANES & TILE - 1))
    return lanes


@inline
def _plus_inflow(
    arcs: Slices | None, blocks: Bands | None, table: int, piece: int, x: np.ndarray, lanes: Any
) -> Any:
    """Add a slice of x R/q to some `lanes`."""
    if arcs is not None:
        lanes = add_slice(arcs.segments, arcs.chances[table:], piece, x, lanes)
    if blocks is not None:
        lanes = simd.add(lanes, simd.load(blocks.scratch, piece * LANES & TILE - 1))
    return lanes


@inline
def _measure_tile(tiles: Tiles, tile: int, y: np.ndarray) -> tuple[float, float]:
    """Return the sum and the 1-norm of a tile of y."""
    total = norm = simd.splat(0.0)
    for piece in range(*_slices(tiles, tile)):
        lanes = simd.load(y, PAD + piece * LANES)
        total, norm = simd.add(total, lanes), simd.add(norm, simd.absolute(lanes))
    return simd.total(total), simd.total(norm)


@inline
def _multiply_tile(
    tiles: Tiles, arcs: Slices | None, blocks: Bands | None, tile: int, x: np.ndarray, y: np.ndarray
) -> float:
    """Set a tile of y to that of x P, and return its sum."""
    total, smallest = simd.splat(0.0), simd.splat(FLUSHED)
    table = _prepare(arcs, blocks, tile, x, y)
    for piece in range(*_slices(tiles, tile)):
        diagonal = _diagonal(arcs, blocks, piece)
        own = simd.load(x, PAD + piece * LANES)
        lanes = _plus_inflow(arcs, blocks, table, piece, x, simd.multiply_add(diagonal, own, own))
        lanes = simd.zero_below(lanes, smallest)
        simd.store(y, PAD + piece * LANES, lanes)
        total = simd.add(total, lanes)
    return simd.total(total)


@inline
def _recur_tile(
    tiles: Tiles,
    arcs: Slices | None,
    blocks: Bands | None,
    recurrence: Recurrence,
    step: int,
    tile: int,
    x: np.ndarray,
    y: np.ndarray,
    series: np.ndarray,
) -> tuple[float, float]:
    """Replace a tile of y, the vector before x, by that of x'. Return its sum and its SIZE.

    The change is formed first, so that rounding is u |x'|, and beyond that relative to the flows.
    """
    momentum, gain = simd.splat(recurrence.momenta[step]), simd.splat(recurrence.gains[step])
    of_old, of_new = recurrence.weights[step, 0], recurrence.weights[step, 1]
    table = _prepare(arcs, blocks, tile, x, y)
    total = norm = changes = flows = simd.splat(0.0)
    for piece in range(*_slices(tiles, tile)):
        at = PAD + piece * LANES
        own = simd.load(x, at)
        diagonal = _diagonal(arcs, blocks, piece)
        outflow = simd.multiply(diagonal, own)
        net = _plus_inflow(arcs, blocks, table, piece, x, outflow)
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
def _observe(tiles: Tiles, y: np.ndarray, tile: int, sums: np.ndarray) -> None:
    """Add a tile's products with the observables to `sums`."""
    top = PAD + tile * tiles.slices * LANES
    for which in range(tiles.observed.shape[1]):
        first, last = tiles.observed[tile, which, 0], tiles.observed[tile, which, 1]
        if first < last:
            total = simd.splat(0.0)
            for at in range(np.uint64(first), np.uint64(last)):
                values = simd.load(tiles.patterns, LANES * np.int64(tiles.codes[at]))
                lanes = simd.load(y, top + LANES * np.int64(tiles.places[at]))
                total = simd.multiply_add(values, lanes, total)
            sums[OBSERVED + which] += simd.total(total)
