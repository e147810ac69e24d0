"""The sliced matrix format of the vector kernels.

Rows go in slices of 8. When states are sorted, neighbours tend to have neighbouring sources and the
same rate, so a slice's entries fall on a few short diagonals. A segment is one such diagonal: the
column of lane 0, a mask of the lanes that are present, and one rate code, usually 6 bytes in all.
It costs one vector load and one multiply-add, and needs no gather. With no such order, or with all
rates distinct, each entry is a segment of its own, and the format costs about as much as
compressed rows.

Most chains have few distinct diagonals, and their segments can be `folded`: the code then names a
pattern of 8 rates, with 0 in the absent lanes. That joins lanes of different rates, and needs no
mask, which is slow without AVX-512. But it spreads an infinite entry of a vector to its neighbours.

The kernels take the padded arrays of a `Vector`.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.cluster.vectors import PAD, Layout
from sojourn.core import hints, simd
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.rowset import RowSet, include, new_row_set

WHOLE, REMOTE, BELOW, ABOVE = range(4)
"""Parts of a matrix by column: all, ghost, and owned before or after the row's slice."""
_NONE = np.iinfo(np.int64).max
_MOST_PATTERNS = 1 << 16
_OWNED = 1 << 31
"""Taken from an owned column while merging, so that a row's ghosts stay last wherever they lie."""
_CACHED = 1 << 19
"""Up to this length a vector stays in the cache, and prefetching only costs time."""
_RUN = 64
"""Longer rows are summed in runs, so that their rounding stays small."""


class Segments(NamedTuple):
    """Slice s has the segments `starts[s]:starts[s + 1]`. Columns include the padding."""

    starts: np.ndarray
    columns: np.ndarray
    masks: np.ndarray | None
    """None if the codes name patterns."""
    codes: np.ndarray


def slice_count(rows: int) -> int:
    """Return the number of slices that hold so many rows."""
    return -(-rows // LANES)


def segments_of(arcs: Arcs, part: int, layout: Layout | None = None) -> Segments:
    """Columns are positions in a vector of `layout`; or else in a `Vector`, or in its ghosts."""
    slices, first = (layout.slices, layout.first) if layout else (slice_count(arcs.rows), 0)
    places = layout.places if layout else PAD + np.arange(len(arcs.halo.ghosts))
    # Room for the worst case costs nothing until it is touched.
    room = len(arcs.sources) if part != REMOTE or len(arcs.halo.ghosts) else 0
    starts = mapped_zeros(slices + 1, np.int64)
    arrays = [mapped_zeros(room, kind) for kind in (np.uint32, np.uint8, arcs.codes.dtype)]
    if room:
        _merge(arcs.arrays, part, first, places, (starts, *arrays))
    return Segments(starts, *(array[: starts[-1]] for array in arrays))


@kernel
def _merge(arcs: Arrays, part: int, first: int, places: np.ndarray, merged: Arrays) -> None:
    """Merge each slice's 8 sorted rows. A lane's head is its next (diagonal, code), in one word."""
    row_starts, sources, row_codes, _ = arcs
    starts, columns, masks, codes = merged
    rows = len(row_starts) - 1
    cursors, ends = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    heads = np.empty(LANES, np.int64)
    one, count = np.uint64(1), 0
    for piece in range(len(starts) - 1):
        top = piece * LANES
        low = rows if part == REMOTE else top + LANES if part == ABOVE else 0
        high = top if part == BELOW else rows if part == ABOVE else _NONE
        for lane in range(LANES):
            at = np.uint64(row_starts[min(top + lane, rows)])
            end = np.uint64(row_starts[min(top + lane + 1, rows)])
            while at < end and sources[end - one] >= high:
                end -= one
            if at < end and sources[end - one] < low:
                at = end
            while at < end and sources[at] < low:
                at += one
            cursors[lane], ends[lane], heads[lane] = at, end, _NONE
            if at < end:
                heads[lane] = _head(sources[at], row_codes[at], lane, rows, first, places)
        while True:
            least, mask = heads[0], 0
            for lane in range(1, LANES):
                least = min(least, heads[lane])
            if least == _NONE:
                break
            for lane in range(LANES):
                if heads[lane] == least:
                    mask |= 1 << lane
                    at = cursors[lane] = cursors[lane] + one
                    heads[lane] = _NONE
                    if at < ends[lane]:
                        heads[lane] = _head(sources[at], row_codes[at], lane, rows, first, places)
            columns[count] = least >> 32 & (_OWNED - 1)
            masks[count], codes[count] = mask, least & 0xFFFFFFFF
            count += 1
        starts[piece + 1] = count


@inline
def _head(source: int, code: int, lane: int, rows: int, first: int, places: np.ndarray) -> int:
    """Pack an entry's diagonal and its code, so that words sort as a row's entries do."""
    column = PAD + first + source - _OWNED if source < rows else places[np.uint64(source - rows)]
    return (column - lane) << 32 | code


def folded(matrix: Segments, rates: np.ndarray) -> tuple[Segments, np.ndarray] | None:
    """Return the matrix with patterns for codes, and their table; or None if there are too many."""
    room = len(matrix.columns)
    starts = mapped_zeros(len(matrix.starts), np.int64)
    columns, codes = mapped_zeros(room, np.uint32), mapped_zeros(room, np.uint16)
    known = new_row_set(min(room, _MOST_PATTERNS) + 2, 1)
    assert matrix.masks is not None
    old = matrix.starts, matrix.columns, matrix.masks, matrix.codes
    if not _fold(old, known, starts, columns, codes):
        return None
    keys = known.rows[: known.size[0], 0]
    parents, masks = (keys >> 40) - 1, (keys >> 32).astype(np.uint8)
    table = mapped_zeros((len(keys), LANES), np.float64)
    lanes = np.unpackbits(masks[:, None], axis=1, bitorder="little")
    table[:] = added = np.where(lanes, rates[keys & 0xFFFFFFFF, None], 0.0)
    ancestors = parents.copy()
    while len(heirs := np.flatnonzero(ancestors >= 0)):
        table[heirs] += added[ancestors[heirs]]
        ancestors[heirs] = parents[ancestors[heirs]]
    return Segments(starts, columns[: starts[-1]], None, codes[: starts[-1]]), table.ravel()


@kernel
def _fold(
    old: Arrays, known: RowSet, starts: np.ndarray, columns: np.ndarray, codes: np.ndarray
) -> bool:
    """Join the segments of each diagonal, and return whether their patterns are few enough.

    A pattern is known by one word: 1 + the pattern that it extends, or 0, then the mask and the
    code that it adds. Parallel arcs stay apart, so that no rate is rounded.
    """
    old_starts, old_columns, masks, old_codes = old
    key, count = np.empty((1, 1), np.int64), 0
    for piece in range(len(starts) - 1):
        column, pattern, used = -1, -1, 0
        for at in range(np.uint64(old_starts[piece]), np.uint64(old_starts[piece + 1])):
            if old_columns[at] != column or used & masks[at]:
                column, pattern, used = old_columns[at], -1, 0
                count += 1
            key[0, 0] = (pattern + 1) << 40 | np.int64(masks[at]) << 32 | old_codes[at]
            pattern, used = include(known, key, 0), used | masks[at]
            if pattern == _MOST_PATTERNS:
                return False
            columns[np.uint64(count - 1)], codes[np.uint64(count - 1)] = column, pattern
        starts[piece + 1] = count
    return True


@inline
def add_slice(matrix: Segments, rates: np.ndarray, piece: int, x: np.ndarray, total: Any) -> Any:
    """Add one slice of the matrix times `x` to the 8 lanes of `total`. Codes index `rates`."""
    first = np.uint64(matrix.starts[np.uint64(piece)])
    last, run = np.uint64(matrix.starts[np.uint64(piece + 1)]), np.uint64(_RUN)
    if not hints.rarely(last - first > run):
        return _add_run(matrix, matrix.masks, rates, first, last, x, total)
    part, total = total, simd.splat(0.0)
    while first < last:
        part = _add_run(matrix, matrix.masks, rates, first, min(first + run, last), x, part)
        first, part, total = first + run, simd.splat(0.0), simd.add(total, part)
    return total


@inline
def _add_run(
    matrix: Segments,
    masks: np.ndarray | None,
    rates: np.ndarray,
    at: np.uint64,
    end: np.uint64,
    x: np.ndarray,
    total: Any,
) -> Any:
    """Add some segments times `x` to `total`. As an argument, `masks` selects at compile time."""
    while at < end:
        hints.keep_rolled()
        code, values = matrix.codes[at], simd.load(x, matrix.columns[at])
        if len(x) > _CACHED:
            simd.prefetch(x, matrix.columns[at] + 8 * LANES)
        if masks is None:
            total = simd.multiply_add(simd.load(rates, LANES * np.int64(code)), values, total)
        else:
            added = simd.multiply_add(simd.splat(rates[code]), values, total)
            total = simd.select(masks[at], added, total)
        at += np.uint64(1)
    return total


def additions(matrix: Segments, widest_row: int) -> int:
    """Return the most additions that a term goes through in `add_slice`."""
    return min(widest_row, _RUN) + int(np.diff(matrix.starts).max(initial=0)) // _RUN
