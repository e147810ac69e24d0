"""Gauss-Seidel sweeps over stored arcs. `operators/sweeps.py` has the formulas.

A slice takes its entries from other slices as vectors, and then the few within it one by one, so
the sweeps are exactly those of the scalar method.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.memory import MemoryGuard, mapped_zeros
from sojourn.cluster.vectors import PAD, Vector
from sojourn.core import simd
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.arcs.segments import (
    ABOVE,
    BELOW,
    REMOTE,
    Segments,
    add_slice,
    segments_of,
    slice_count,
)
from sojourn.engine.operators.patterns import slice_patterns
from sojourn.engine.operators.sweeps import finish_slice
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.codebook import Codebook

_BYTES_PER_ARC = 2
"""What the triangles take as a rule."""


class _Triangle(NamedTuple):
    """L or U: the entries between slices are `far`, and those within one are near."""

    far: Segments
    near_starts: np.ndarray
    near_lanes: np.ndarray
    """8 times the row's lane, plus the source's, in the order of the sweep."""
    near_codes: np.ndarray
    rates: np.ndarray
    holding_times: np.ndarray
    """By slice, the pattern of 1 / exit rate."""
    patterns: np.ndarray


class ArcSweeps:
    """Sweeps on the sliced format of `segments`. `Sweeps` says what each method does."""

    def __init__(self, arcs: Arcs, exit_rates: np.ndarray) -> None:
        guard = MemoryGuard(arcs.comm)
        with arcs.comm.together():
            guard.require(_BYTES_PER_ARC * len(arcs.sources), "the linear solve")
        arcs.bridge_gaps()
        book = Codebook(LANES)
        holding_times = slice_patterns(1 / exit_rates, book)
        shared = (arcs.rates, holding_times, book.rows.view(np.float64).ravel().copy())
        self._lower, self._upper = (
            _Triangle(segments_of(arcs, part), *_near(arcs, part), *shared)
            for part in (BELOW, ABOVE)
        )
        self._remote = segments_of(arcs, REMOTE)

    def solve_upper(self, v: Vector, t: Vector) -> None:
        _solve(self._upper, v.padded, t.padded, True)

    def solve_lower(self, v: Vector, t: Vector) -> None:
        _solve(self._lower, v.padded, t.padded, False)

    def apply(
        self, v: Vector, out: Vector, scratch: Vector, other: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        self.solve_upper(v, out)
        out.scatter()
        vectors = out.padded_ghosts, v.padded, out.padded, scratch.padded
        return np.array(_finish(self._lower, self._remote, vectors, other, weights))


@inline
def _solve_slice(
    triangle: _Triangle, piece: int, x: np.ndarray, given: object, inflow: object
) -> None:
    """Set a slice of x to `given`, plus its inflow over its exit rate."""
    top, pattern = PAD + piece * LANES, LANES * np.int64(triangle.holding_times[np.uint64(piece)])
    inflow = add_slice(triangle.far, triangle.rates, piece, x, inflow)
    simd.store(x, top, simd.multiply_add(inflow, simd.load(triangle.patterns, pattern), given))
    first, last = triangle.near_starts[np.uint64(piece)], triangle.near_starts[np.uint64(piece + 1)]
    for at in range(np.uint64(first), np.uint64(last)):
        row, source = triangle.near_lanes[at] >> 3, triangle.near_lanes[at] & 7
        rate = triangle.rates[triangle.near_codes[at]]
        chance = rate * triangle.patterns[np.uint64(pattern + row)]
        x[np.uint64(top + row)] += chance * x[np.uint64(top + source)]


@kernel
def _solve(triangle: _Triangle, v: np.ndarray, t: np.ndarray, upwards: bool) -> None:
    """Solve (I - T) t = v for a triangle T, from its last row if `upwards`."""
    slices = len(triangle.holding_times)
    for step in range(slices):
        piece = slices - 1 - step if upwards else step
        _solve_slice(triangle, piece, t, simd.load(v, PAD + piece * LANES), simd.splat(0.0))


@kernel
def _finish(
    lower: _Triangle, remote: Segments, vectors: Arrays, other: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """Solve (I - L) u = t - v + G t, and replace t by t - u."""
    ghosts, v, t, u = vectors
    products, place = (simd.splat(0.0), simd.splat(0.0), simd.splat(0.0)), 0
    for piece in range(len(lower.holding_times)):
        top = PAD + piece * LANES
        inflow = add_slice(remote, lower.rates, piece, ghosts, simd.splat(0.0))
        _solve_slice(lower, piece, u, simd.subtract(simd.load(t, top), simd.load(v, top)), inflow)
        products, place = finish_slice((v, t, u), top, other, place, weights, products)
    return simd.total(products[0]), simd.total(products[1]), simd.total(products[2])


def _near(arcs: Arcs, part: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List a triangle's arcs that stay within a slice."""
    cuts = np.zeros(slice_count(arcs.rows) + 1, np.int64)
    # Room for the worst case costs nothing until it is touched.
    lanes, codes = (mapped_zeros(len(arcs.codes), kind) for kind in (np.uint8, arcs.codes.dtype))
    _list_near(arcs.arrays, part == BELOW, (cuts, lanes, codes))
    return cuts, lanes[: cuts[-1]], codes[: cuts[-1]]


@kernel
def _list_near(arcs: Arrays, is_below: bool, near: Arrays) -> None:
    """Fill the `near_` arrays of a `_Triangle`."""
    starts, sources, codes, _ = arcs
    cuts, lanes, near_codes = near
    rows, count = len(starts) - 1, 0
    for piece in range(len(cuts) - 1):
        top, end = piece * LANES, min((piece + 1) * LANES, rows)
        for step in range(end - top):
            row = top + step if is_below else end - 1 - step
            low, high = (top, row) if is_below else (row + 1, end)
            for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                if (low <= sources[arc]) & (sources[arc] < high):
                    lanes[count] = 8 * (row - top) + sources[arc] - top
                    near_codes[count] = codes[arc]
                    count += 1
        cuts[piece + 1] = count
