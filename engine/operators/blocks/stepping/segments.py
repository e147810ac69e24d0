"""From matrices in runs to bands of segments.

Rows go in quads of 4. A segment is one diagonal of a quad, with a pattern of 4 rates that holds 0
in absent lanes. Alike ones that span a band become one wide segment. Of the others, the first of
all quads in a band come first, then the second, and so on: each such layer adds to different rows,
so that no addition waits for the one before.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.errors import LimitError
from sojourn.core.jit import kernel
from sojourn.core.simd import QUAD
from sojourn.engine.operators.blocks.stepping.inflow import BAND, END_BITS, NARROW, WIDE
from sojourn.engine.operators.patterns import patterns_of
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Matrices
from sojourn.statespace.codebook import Codebook
from sojourn.statespace.rowset import numbered

_QUADS = BAND // QUAD
"""The quads of a band."""
_LOOK_BACK = 16
"""So many of a quad's latest segments are searched for one that a run can join."""


class Banded(NamedTuple):
    """Matrices in bands. `Bands` explains the fields that it shares."""

    firsts: np.ndarray
    """By matrix, its first band."""
    exponents: np.ndarray
    """By matrix, the power of 2 that its rates were divided by, so that scale/q stays in range."""
    layers: np.ndarray
    """By matrix, the most segments of a quad."""
    widths: np.ndarray
    """By matrix, the most segments of a band."""
    reads: np.ndarray
    """By band, the lowest and the highest column that it reads."""
    starts: np.ndarray
    segments: np.ndarray
    column_bits: int
    patterns: np.ndarray


def banded(matrices: Matrices, heights: np.ndarray) -> Banded:
    """Lay out each matrix for blocks of up to its height in rows. One of height 0 is left out."""
    firsts, numbers = offsets_of(-(-heights // BAND)), np.arange(len(heights))
    owners = np.repeat(numbers, np.diff(matrices.starts))
    runs, owners = matrices.runs[heights[owners] > 0], owners[heights[owners] > 0]
    exponents = np.frexp(largest_by(owners, runs["rate"], len(heights)))[1] - 1
    runs["rate"] = np.ldexp(runs["rate"], -exponents[owners])
    counts, columns, codes, patterns = _by_quad(runs, BAND * firsts[owners], int(firsts[-1]))

    quads, owners = np.repeat(np.arange(len(counts)), counts), np.repeat(numbers, np.diff(firsts))
    bands, places = np.divmod(quads, _QUADS)
    reads = np.tile([1 << 62, -QUAD], (len(owners), 1))
    np.minimum.at(reads[:, 0], bands, columns)
    np.maximum.at(reads[:, 1], bands, columns + QUAD - 1)

    column_bits = int(columns.max(initial=0) + QUAD).bit_length()
    if len(patterns) >> 63 - END_BITS - column_bits:
        raise LimitError("the blocks of this chain repeat too little", "set `storage` to arcs")
    words = (QUAD * codes.astype(np.int64) << column_bits | columns + QUAD) << END_BITS
    is_wide = _span_their_band(bands, places, words - (QUAD * places << END_BITS))
    words |= (QUAD * quads - BAND * firsts[owners][bands]) % (1 << END_BITS)
    wide, narrow = np.flatnonzero(is_wide & (places == 0)), np.flatnonzero(~is_wide)
    layers = np.arange(len(narrow)) - np.searchsorted(quads[narrow], quads[narrow])
    narrow = narrow[np.argsort(bands[narrow] << 32 | layers, kind="stable")]
    starts = np.empty((len(owners) + 1, 2), np.int64)
    starts[:, WIDE] = offsets_of(np.bincount(bands[wide], minlength=len(owners)))
    starts[:, NARROW] = offsets_of(np.bincount(bands[narrow], minlength=len(owners))) + len(wide)
    return Banded(
        firsts[:-1],
        exponents,
        largest_by(owners.repeat(_QUADS), counts, len(heights)),
        largest_by(owners, np.diff(starts.sum(axis=1)), len(heights)),
        reads,
        starts,
        words[np.append(wide, narrow)],
        column_bits,
        patterns,
    )


def _span_their_band(bands: np.ndarray, places: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """Mask the segments whose diagonal, with its pattern, is once at each place of their band."""
    groups, models = numbered(np.column_stack([bands, diagonals]))
    is_wide = np.bincount(groups, minlength=len(models)) == _QUADS
    # So many powers of 2 have this sum only if all differ.
    is_wide &= np.bincount(groups, 1 << places, len(models)) == (1 << _QUADS) - 1
    return is_wide[groups]


def largest_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the largest value in each of so many groups, or 0."""
    largest = np.zeros(count, values.dtype)
    np.maximum.at(largest, groups, values)
    return largest


def _by_quad(runs: np.ndarray, tops: np.ndarray, bands: int) -> Arrays:
    """Cut runs into segments, if each run's matrix starts at its top among the rows of all bands.

    Return each quad's count of segments, their first columns and codes, and the patterns.
    """
    rows, quads = tops + runs["end"], _QUADS * bands
    changes = np.bincount(rows // QUAD, minlength=quads + 1)
    changes -= np.bincount((rows + runs["length"] - 1) // QUAD + 1, minlength=quads + 1)
    room = offsets_of(np.cumsum(changes[:-1]))
    counts, columns = np.zeros(quads, np.int64), np.empty(room[-1], np.int64)
    table, book = np.zeros((room[-1], QUAD)), Codebook(QUAD)
    _merge(runs, rows, room, counts, columns, table)
    used = np.repeat(room[:-1] - offsets_of(counts)[:-1], counts) + np.arange(counts.sum())
    return counts, columns[used], book.encode(table)[used], patterns_of(book)


@kernel
def _merge(
    runs: np.ndarray,
    rows: np.ndarray,
    room: np.ndarray,
    counts: np.ndarray,
    columns: np.ndarray,
    table: np.ndarray,
) -> None:
    """Put each arc into a free lane of its diagonal. A quad's segments start at its `room`."""
    for number, run in enumerate(runs):
        first, end = rows[number], rows[number] + run.length
        for quad in range(first // QUAD, (end - 1) // QUAD + 1):
            top, at = QUAD * quad, room[quad] + counts[quad]
            column, lanes = run.source + top - first, (max(first - top, 0), min(end - top, QUAD))
            for old in range(max(room[quad], at - _LOOK_BACK), at):
                is_free = columns[old] == column
                for lane in range(*lanes):
                    is_free = is_free and table[old, lane] == 0
                at = old if is_free else at
            counts[quad] = max(counts[quad], at + 1 - room[quad])
            columns[at] = column
            for lane in range(*lanes):
                table[at, lane] = run.rate
