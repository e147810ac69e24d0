"""Gauss-Seidel sweeps over a chain of blocks. `operators/sweeps.py` has the formulas.

A sweep goes block by block. It sums the flow from the blocks that it has passed, and then solves
the triangle of the block's links to itself.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import wait
from sojourn.cluster.memory import mapped_zeros
from sojourn.cluster.vectors import PAD, Vector
from sojourn.core import hints, simd
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.engine.operators.blocks.stages import (
    Stages,
    Triangles,
    crossings,
    triangles,
    unions_of,
)
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.sweeps import finish_slice
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links

_UPPER, _LOWER, _FINISH = range(3)
"""What a sweep does: solve with U, solve with L, or the second half of `apply`."""
_ONE = np.uint64(1)
"""Unsigned indices spare the kernels numba's test for negative ones."""


class _Blocks(NamedTuple):
    """The owned blocks and the links into them."""

    starts: np.ndarray
    """Block b has the links `starts[b]:starts[b + 1]`."""
    sources: np.ndarray
    scales: np.ndarray
    matrices: np.ndarray
    slots: np.ndarray
    """Where the scale of a link from a block to itself goes."""
    firsts: np.ndarray
    unions: np.ndarray
    pieces: np.ndarray
    """By block, where its holding times start."""
    holding_times: np.ndarray
    """1 / exit rate."""
    inflow: np.ndarray
    own_scales: np.ndarray
    """Room for one block's inflow, and for its scales by slot, which are 0 between blocks."""


class BlockSweeps:
    """Sweeps on the layout of `stages`. `Sweeps` says what each method does."""

    def __init__(self, links: Links, diagonal: Diagonal, precision: type) -> None:
        graph, unions = links.graph, unions_of(links)
        self._crossings = crossings(links, precision)
        self._lower, self._upper = (triangles(links, unions, up, precision) for up in (False, True))
        self._exchange = BlockExchange(links)
        self._ghosts = mapped_zeros(self._exchange.ghosts, precision)
        with np.errstate(over="ignore"):
            scales = graph.rates.astype(precision)[graph.codes]
        self._blocks = _Blocks(
            graph.starts.astype(np.uint64),
            graph.sources,
            scales,
            graph.delays[graph.codes],
            unions.slots,
            links.firsts,
            unions.of_blocks,
            diagonal.starts[diagonal.pieces],
            (1 / diagonal.high).astype(precision),
            np.zeros(links.sizes.max(initial=0), precision),
            np.zeros(unions.slots.max(initial=0) + 1, precision),
        )

    def solve_upper(self, v: Vector, t: Vector) -> None:
        self._sweep(_UPPER, v, t, t, np.zeros(0), self._ghosts)

    def solve_lower(self, v: Vector, t: Vector) -> None:
        self._sweep(_LOWER, v, t, t, np.zeros(0), self._ghosts)

    def apply(
        self, v: Vector, out: Vector, scratch: Vector, other: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        self.solve_upper(v, out)
        wait(self._exchange.begin_forward(out.owned, self._ghosts))
        return np.array(self._sweep(_FINISH, v, out, scratch, other, weights))

    def _sweep(
        self, task: int, v: Vector, t: Vector, u: Vector, other: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float, float]:
        own = self._upper if task == _UPPER else self._lower
        vectors = v.padded, t.padded, u.padded, self._ghosts
        return _sweep(task, self._blocks, self._crossings, own, vectors, other, weights)


@kernel
def _sweep(
    task: int,
    blocks: _Blocks,
    crossings: Stages,
    own: Triangles,
    vectors: Arrays,
    other: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, float, float]:
    """Solve (I - T) u = v for a triangle T, or else (I - L) u = t - v + G t and set t -= u."""
    v, t, u, _ = vectors
    count, finished, place = len(blocks.unions), PAD, 0
    products = simd.splat(0.0), simd.splat(0.0), simd.splat(0.0)
    for step in range(count):
        block = np.uint64(count - 1 - step if task == _UPPER else step)
        _gather(task, blocks, crossings, block, vectors)
        _begin_block(task, blocks, block, vectors)
        _solve_block(blocks, own, block, u)
        # Slices are finished while they are in the cache. The last one reaches into the padding.
        end = PAD + blocks.firsts[block + _ONE] - (0 if step == count - 1 else LANES - 1)
        while task == _FINISH and finished < end:
            products, place = finish_slice((v, t, u), finished, other, place, weights, products)
            finished += LANES
    return simd.total(products[0]), simd.total(products[1]), simd.total(products[2])


@inline
def _gather(
    task: int, blocks: _Blocks, crossings: Stages, block: np.uint64, vectors: Arrays
) -> None:
    """Sum a block's inflow from the blocks that the sweep has passed, and note its own scales."""
    _, _, u, ghosts = vectors
    count, firsts = np.uint64(len(blocks.unions)), blocks.firsts
    for link in range(blocks.starts[block], blocks.starts[block + _ONE]):
        source, scale = np.uint64(blocks.sources[link]), blocks.scales[link]
        is_ghost = source >= count
        if source == block:
            blocks.own_scales[blocks.slots[link]] += scale
        elif task == _FINISH if is_ghost else (source > block) == (task == _UPPER):
            x, origin = (ghosts, -firsts[count]) if is_ghost else (u, PAD)
            stage = np.uint64(blocks.matrices[link])
            _add_crossing(crossings, stage, scale, x, origin + firsts[source], blocks.inflow)


@inline
def _begin_block(task: int, blocks: _Blocks, block: np.uint64, vectors: Arrays) -> None:
    """Set a block of u to what is given, plus its inflow over its exit rates. Clear the inflow."""
    v, t, u, _ = vectors
    times, inflow, piece = blocks.holding_times, blocks.inflow, blocks.pieces[block]
    top, size = PAD + blocks.firsts[block], blocks.firsts[block + _ONE] - blocks.firsts[block]
    # The processor foresees no jump to an earlier block.
    row, ahead = 0, top - size if task == _UPPER else top + size
    while row + LANES <= size:
        hints.keep_rolled()
        simd.prefetch(v, ahead + row)
        simd.prefetch(u, ahead + row)
        given = simd.load(v, top + row)
        if task == _FINISH:
            given = simd.subtract(simd.load(t, top + row), given)
        lanes = simd.multiply_add(simd.load(times, piece + row), simd.load(inflow, row), given)
        simd.store(u, top + row, lanes)
        simd.store(inflow, row, simd.splat(0.0))
        row += LANES
    for rest in range(row, size):
        hints.keep_rolled()
        at, k = np.uint64(top + rest), np.uint64(rest)
        value = t[at] - v[at] if task == _FINISH else v[at]
        u[at], inflow[k] = value + times[np.uint64(piece + rest)] * inflow[k], 0


@inline
def _solve_block(blocks: _Blocks, own: Triangles, block: np.uint64, u: np.ndarray) -> None:
    """Add to a block of u its flow from itself, over its exit rates. Clear its scales."""
    union, x = np.uint64(blocks.unions[block]), u[PAD + blocks.firsts[block] :]
    times = blocks.holding_times[blocks.pieces[block] :]
    for stage in range(own.starts[union], own.starts[union + _ONE]):
        _add_own(own.stages, stage, blocks.own_scales, times, x)
    for link in range(blocks.starts[block], blocks.starts[block + _ONE]):
        hints.keep_rolled()
        blocks.own_scales[blocks.slots[link]] = 0


@inline
def _add_crossing(
    stages: Stages, stage: np.uint64, scale: float, x: np.ndarray, origin: int, inflow: np.ndarray
) -> None:
    """Add the flow along a link from another block, which starts at its `origin` in x."""
    longs, singles = stages.longs, stages.singles
    for run in range(stages.long_starts[stage], stages.long_starts[stage + _ONE]):
        source, end = origin + longs.sources[run], np.int64(longs.ends[run])
        rate, k, last = scale * longs.rates[run], 0, np.int64(longs.lengths[run]) - LANES
        # The last vector overlaps the one before it, so it is read first and written last.
        tail = simd.multiply_add(rate, simd.load(x, source + last), simd.load(inflow, end + last))
        while k < last:
            hints.keep_rolled()
            total = simd.multiply_add(rate, simd.load(x, source + k), simd.load(inflow, end + k))
            simd.store(inflow, end + k, total)
            k += LANES
        simd.store(inflow, end + last, tail)
    for arc in range(stages.single_starts[stage], stages.single_starts[stage + _ONE]):
        value = x[np.uint64(origin + singles.sources[arc])]
        inflow[singles.ends[arc]] += scale * singles.rates[arc] * value


@inline
def _add_own(
    stages: Stages, stage: int, scales: np.ndarray, times: np.ndarray, x: np.ndarray
) -> None:
    """Add to a block's entries x one stage of their own flow, times their holding `times`."""
    longs, singles = stages.longs, stages.singles
    for run in range(stages.long_starts[stage], stages.long_starts[stage + _ONE]):
        source, end = np.int64(longs.sources[run]), np.int64(longs.ends[run])
        rate = scales[longs.slots[run]] * longs.rates[run]
        k, last = 0, np.int64(longs.lengths[run]) - LANES
        chance = simd.multiply(rate, simd.load(times, end + last))
        tail = simd.multiply_add(chance, simd.load(x, source + last), simd.load(x, end + last))
        while k < last:
            hints.keep_rolled()
            chance = simd.multiply(rate, simd.load(times, end + k))
            total = simd.multiply_add(chance, simd.load(x, source + k), simd.load(x, end + k))
            simd.store(x, end + k, total)
            k += LANES
        simd.store(x, end + last, tail)
    for arc in range(stages.single_starts[stage], stages.single_starts[stage + _ONE]):
        hints.keep_rolled()
        end = singles.ends[arc]
        chance = scales[singles.slots[arc]] * singles.rates[arc] * times[end]
        x[end] += chance * x[singles.sources[arc]]
