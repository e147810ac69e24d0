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
            graph.starts,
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
    v, t, u, ghosts = vectors
    count, firsts, inflow = len(blocks.unions), blocks.firsts, blocks.inflow
    products, finished = (simd.splat(0.0), simd.splat(0.0), simd.splat(0.0)), PAD
    place = 0
    for step in range(count):
        block = count - 1 - step if task == _UPPER else step
        top, size = np.uint64(PAD + firsts[block]), np.uint64(firsts[block + 1] - firsts[block])
        piece = np.uint64(blocks.pieces[block])
        for k in range(size):
            inflow[k] = 0
        for link in range(blocks.starts[block], blocks.starts[block + 1]):
            source, scale, matrix = blocks.sources[link], blocks.scales[link], blocks.matrices[link]
            is_ghost = source >= count
            if source == block:
                blocks.own_scales[blocks.slots[link]] += scale
            elif task == _FINISH if is_ghost else (source > block) == (task == _UPPER):
                x = ghosts if is_ghost else u
                origin = firsts[source] - firsts[count] if is_ghost else PAD + firsts[source]
                _add_crossing(crossings, matrix, scale, x[origin:], inflow)
        if task == _FINISH:
            for k in range(size):
                u[top + k] = t[top + k] - v[top + k] + blocks.holding_times[piece + k] * inflow[k]
        else:
            for k in range(size):
                u[top + k] = v[top + k] + blocks.holding_times[piece + k] * inflow[k]
        union, times = blocks.unions[block], blocks.holding_times[piece:]
        for stage in range(own.starts[union], own.starts[union + 1]):
            _add_own(own.stages, stage, blocks.own_scales, times, u[top:])
        for link in range(blocks.starts[block], blocks.starts[block + 1]):
            blocks.own_scales[blocks.slots[link]] = 0
        # Slices are finished while they are in the cache. The last one reaches into the padding.
        end = PAD + firsts[block + 1] - (0 if block == count - 1 else LANES - 1)
        while task == _FINISH and finished < end:
            products, place = finish_slice((v, t, u), finished, other, place, weights, products)
            finished += LANES
    return simd.total(products[0]), simd.total(products[1]), simd.total(products[2])


@inline
def _add_crossing(
    stages: Stages, stage: int, scale: float, x: np.ndarray, inflow: np.ndarray
) -> None:
    """Add the flow along a link from another block, whose entries start x."""
    longs, singles = stages.longs, stages.singles
    for run in range(stages.long_starts[stage], stages.long_starts[stage + 1]):
        source, end = np.int64(longs.sources[run]), np.int64(longs.ends[run])
        rate, last = scale * longs.rates[run], np.int64(longs.lengths[run]) - LANES
        # The last vector overlaps the one before it, so it is read first and written last.
        tail = simd.multiply_add(rate, simd.load(x, source + last), simd.load(inflow, end + last))
        for k in range(0, last, LANES):
            total = simd.multiply_add(rate, simd.load(x, source + k), simd.load(inflow, end + k))
            simd.store(inflow, end + k, total)
        simd.store(inflow, end + last, tail)
    for arc in range(stages.single_starts[stage], stages.single_starts[stage + 1]):
        inflow[singles.ends[arc]] += scale * singles.rates[arc] * x[singles.sources[arc]]


@inline
def _add_own(
    stages: Stages, stage: int, scales: np.ndarray, times: np.ndarray, x: np.ndarray
) -> None:
    """Add to a block's entries x one stage of their own flow, times their holding `times`."""
    longs, singles = stages.longs, stages.singles
    for run in range(stages.long_starts[stage], stages.long_starts[stage + 1]):
        source, end = np.int64(longs.sources[run]), np.int64(longs.ends[run])
        rate = scales[longs.slots[run]] * longs.rates[run]
        last = np.int64(longs.lengths[run]) - LANES
        chance = simd.multiply(rate, simd.load(times, end + last))
        tail = simd.multiply_add(chance, simd.load(x, source + last), simd.load(x, end + last))
        for k in range(0, last, LANES):
            hints.keep_rolled()
            chance = simd.multiply(rate, simd.load(times, end + k))
            total = simd.multiply_add(chance, simd.load(x, source + k), simd.load(x, end + k))
            simd.store(x, end + k, total)
        simd.store(x, end + last, tail)
    for arc in range(stages.single_starts[stage], stages.single_starts[stage + 1]):
        end = singles.ends[arc]
        chance = scales[singles.slots[arc]] * singles.rates[arc] * times[end]
        x[end] += chance * x[singles.sources[arc]]
