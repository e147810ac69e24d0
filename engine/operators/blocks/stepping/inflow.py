"""The inflow and the diagonal of one tile of a chain of blocks, in a scratch array in the cache.

A tile overlaps some blocks, and takes them in turn. A uniform link (see `uniform_links`) adds a
multiple of a stretch of x, and several are summed in one pass. Any other link adds the segments of
its matrix. They form flat lists, so their loops hold no branch that could be mispredicted.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.vectors import PAD
from sojourn.core import hints, simd
from sojourn.core.jit import inline
from sojourn.core.simd import LANES, QUAD

TILE = 1024
"""The rows of a tile."""
BAND = 32
"""The rows of a matrix whose segments lie together, and are all taken or none."""
END_BITS = 11
"""The bits that a segment has for its first row, which it gives modulo twice a tile."""
GROUP = 16
"""The most uniform links that are summed in one pass."""
RUN = 32
"""A deep link is summed in runs of so many segments of each kind, so that little is rounded."""
WIDE, NARROW = range(2)
"""A narrow segment has 4 rows. A wide one repeats its pattern of 4 over a whole band."""
_AHEAD = TILE
"""So many entries ahead of those that are read, x is fetched into the cache."""

STRIDE = 2 * LANES
"""The rows that uniform links are summed for at a time."""

DIAGONAL = TILE + STRIDE
_SUMS = 2 * DIAGONAL
_PARTS = _SUMS + TILE + BAND + STRIDE
SCRATCH = _PARTS + BAND
"""The scratch array holds the inflow, then -D/q, a block's sums by band, and those of a run."""

BLOCK = np.dtype(
    [(name, "i8") for name in ("top", "size", "first", "middle", "last", "profile")]
    + [("constant", "f8")]
)
"""A block starts at the position `top` of a vector. Its links are `first:last`, and uniform from
`middle` on. Its -D/q is the `constant` plus the entries of `Bands.profiles` from `profile` on."""
LINK = np.dtype([("origin", "i8"), ("scale", "f8"), ("bands", "i4"), ("is_deep", "i4")])
"""A link reads x from the position `origin`, and its `scale` is divided by q. Unless it is uniform,
its matrix starts at the band `bands`."""


class Bands(NamedTuple):
    """The blocks and links of a team, and their matrices in bands of segments."""

    overlaps: np.ndarray
    """By tile, its first block and the one after its last."""
    blocks: np.ndarray
    links: np.ndarray
    profiles: np.ndarray
    starts: np.ndarray
    """Band b has the segments `starts[b, kind]:starts[b + 1, kind]`."""
    segments: np.ndarray
    """Short diagonals, each in one word. From the top: where its pattern starts, 4 + its first
    column, and its first row."""
    column_bits: int
    patterns: np.ndarray
    scratch: np.ndarray


@inline
def rows_within(block: Any, tile: int) -> tuple[int, int]:
    """Return the range of a block's rows that lie in a tile."""
    top = PAD + tile * TILE - block.top
    return max(top, 0), min(top + TILE, block.size)


@inline
def fill_scratch(matrix: Bands, tile: int, x: np.ndarray, y: np.ndarray) -> None:
    """Put a tile's part of x R/q and of -D/q in the scratch array. That of y is only fetched."""
    scratch, filled, zero = matrix.scratch, 0, simd.splat(0.0)
    for number in range(matrix.overlaps[tile, 0], matrix.overlaps[tile, 1]):
        block = matrix.blocks[np.uint64(number)]
        low, high = rows_within(block, tile)
        _sum_bands(matrix, block, low // BAND, (high + BAND - 1) // BAND, x)
        _finish_block(matrix, block, low, high, filled, x, y)
        filled += high - low
    for row in range(filled, TILE, LANES):
        simd.store(scratch, row, zero)
        simd.store(scratch, DIAGONAL + row, zero)


@inline
def _sum_bands(matrix: Bands, block: Any, first: int, last: int, x: np.ndarray) -> None:
    """Set the sums to the flow into a block's bands `first:last` by links that are not uniform."""
    for row in range(0, (last - first) * BAND, LANES):
        hints.keep_rolled()
        simd.store(matrix.scratch, _SUMS + row, simd.splat(0.0))
    for number in range(block.first, block.middle):
        link = matrix.links[np.uint64(number)]
        if hints.rarely(link.is_deep != 0):
            for band in range(first, last):
                _add_deep_band(matrix, link, band, _SUMS + (band - first) * BAND, x)
        else:
            starts, top = matrix.starts, first * BAND
            low, high = np.uint64(link.bands + first), np.uint64(link.bands + last)
            _add_wide(matrix, link, starts[low, WIDE], starts[high, WIDE], top, _SUMS, x)
            _add_narrow(matrix, link, starts[low, NARROW], starts[high, NARROW], top, _SUMS, x)


@inline
def _add_deep_band(matrix: Bands, link: Any, band: int, place: int, x: np.ndarray) -> None:
    """Add one band of a link to the sums at `place`, with a run of each kind at a time."""
    scratch, starts, at, top = matrix.scratch, matrix.starts, link.bands + band, band * BAND
    wide, narrow = starts[at, WIDE], starts[at, NARROW]
    wide_end, narrow_end = starts[at + 1, WIDE], starts[at + 1, NARROW]
    while wide < wide_end or narrow < narrow_end:
        _add_wide(matrix, link, wide, min(wide + RUN, wide_end), top, _PARTS, x)
        _add_narrow(matrix, link, narrow, min(narrow + RUN, narrow_end), top, _PARTS, x)
        wide, narrow = wide + RUN, narrow + RUN
        for row in range(0, BAND, LANES):
            total = simd.add(simd.load(scratch, place + row), simd.load(scratch, _PARTS + row))
            simd.store(scratch, place + row, total)
            simd.store(scratch, _PARTS + row, simd.splat(0.0))


@inline
def _segment(matrix: Bands, link: Any, at: int, top: int) -> tuple[int, int, Any]:
    """Return a segment's first row after `top`, its first position in x, and its chances."""
    word, bits = matrix.segments[np.uint64(at)], matrix.column_bits
    row, column = word - top & (1 << END_BITS) - 1, word >> END_BITS & (1 << bits) - 1
    rates = simd.load_quad(matrix.patterns, word >> END_BITS + bits)
    return row, link.origin - QUAD + column, simd.multiply(simd.splat(link.scale), rates)


@inline
def _add_wide(
    matrix: Bands, link: Any, at: int, end: int, top: int, place: int, x: np.ndarray
) -> None:
    """Add the wide segments `at:end` to the scratch array, in which row `top` lies at `place`."""
    while at < end:
        hints.keep_rolled()
        row, column, chances = _segment(matrix, link, at, top)
        for lane in range(0, BAND, LANES):
            sums = simd.load(matrix.scratch, place + row + lane)
            sums = simd.multiply_add(chances, simd.load(x, column + lane), sums)
            simd.store(matrix.scratch, place + row + lane, sums)
            simd.prefetch(x, column + lane + _AHEAD)
        at += 1


@inline
def _add_narrow(
    matrix: Bands, link: Any, at: int, end: int, top: int, place: int, x: np.ndarray
) -> None:
    """Do as `_add_wide`, for narrow segments."""
    while at < end:
        row, column, chances = _segment(matrix, link, at, top)
        sums = simd.load_quad(matrix.scratch, place + row)
        sums = simd.multiply_add(chances, simd.load_quad(x, column), sums)
        simd.store_quad(matrix.scratch, place + row, sums)
        at += 1


@inline
def _finish_block(
    matrix: Bands, block: Any, low: int, high: int, place: int, x: np.ndarray, y: np.ndarray
) -> None:
    """Put the inflow and the diagonal of a block's rows `low:high` at `place`.

    The inflow is that of its bands and of its uniform links. Rows go two slices at a time, and
    what the last ones write beyond the block is overwritten.
    """
    scratch, first, last, top = matrix.scratch, block.middle, block.last, block.top
    constant, profile = simd.splat(block.constant), block.profile
    given, place = _SUMS + low % BAND - low, place - low
    while True:
        row, end = low, min(first + GROUP, last)
        while row < high:
            front, back = _uniform_flows(matrix.links, first, end, x, row)
            for at, lanes in ((row, front), (row + LANES, back)):
                simd.store(scratch, place + at, simd.add(simd.load(scratch, given + at), lanes))
                diagonal = simd.add(constant, simd.load(matrix.profiles, profile + at))
                simd.store(scratch, DIAGONAL + place + at, diagonal)
                simd.prefetch(x, top + at + _AHEAD)
                simd.prefetch(y, top + at)
            row += STRIDE
        if end == last:
            return
        first, given = end, place


@inline
def _uniform_flows(links: np.ndarray, at: int, end: int, x: np.ndarray, row: int) -> Any:
    """Return what the uniform links `at:end` bring into two slices, from a block's `row` on."""
    front = back = simd.splat(0.0)
    while at < end:
        hints.keep_rolled()
        link = links[np.uint64(at)]
        scale, column = simd.splat(link.scale), link.origin + row
        front = simd.multiply_add(scale, simd.load(x, column), front)
        back = simd.multiply_add(scale, simd.load(x, column + LANES), back)
        at += 1
    return front, back
