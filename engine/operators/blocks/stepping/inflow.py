"""The inflow and the diagonal of one tile of a chain of blocks, in a scratch array in the cache.

A tile overlaps some blocks, and takes them in turn. A uniform link (see `uniform_links`) adds a
multiple of a stretch of x, and several are summed in one pass. Any other link adds the segments of
its matrix. They form one flat list, so their loop has no branch that could be mispredicted.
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
RUN = 64
"""A deep link's segments are summed in runs of so many, so that their rounding stays small."""

DIAGONAL = TILE + 2 * LANES
_SUMS = 2 * DIAGONAL
_PARTS = _SUMS + TILE + BAND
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
    """Band b has the segments `starts[b]:starts[b + 1]`."""
    segments: np.ndarray
    """Diagonals of 4 rows, each in one word. From the top: where its pattern starts, 4 + its first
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
def fill_scratch(matrix: Bands, tile: int, x: np.ndarray) -> None:
    """Put a tile's part of x R/q and of -D/q in the scratch array."""
    scratch, filled, zero = matrix.scratch, 0, simd.splat(0.0)
    for number in range(matrix.overlaps[tile, 0], matrix.overlaps[tile, 1]):
        block = matrix.blocks[np.uint64(number)]
        low, high = rows_within(block, tile)
        _sum_bands(matrix, block, low // BAND, (high + BAND - 1) // BAND, x)
        # The last slice of a block overhangs. What it leaves there is overwritten.
        _add_uniform_links(matrix, block, low, high, filled, x)
        constant, shift = simd.splat(block.constant), DIAGONAL + filled - low
        for row in range(low, high, LANES):
            profile = simd.load(matrix.profiles, block.profile + row)
            simd.store(scratch, shift + row, simd.add(constant, profile))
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
            start = matrix.starts[np.uint64(link.bands + first)]
            end = matrix.starts[np.uint64(link.bands + last)]
            _add_segments(matrix, link, start, end, first * BAND, _SUMS, x)


@inline
def _add_deep_band(matrix: Bands, link: Any, band: int, place: int, x: np.ndarray) -> None:
    """Add one band of a link to the sums at `place`, run by run."""
    scratch, end = matrix.scratch, matrix.starts[link.bands + band + 1]
    for start in range(matrix.starts[link.bands + band], end, RUN):
        _add_segments(matrix, link, start, min(start + RUN, end), band * BAND, _PARTS, x)
        for row in range(0, BAND, LANES):
            total = simd.add(simd.load(scratch, place + row), simd.load(scratch, _PARTS + row))
            simd.store(scratch, place + row, total)
            simd.store(scratch, _PARTS + row, simd.splat(0.0))


@inline
def _add_segments(
    matrix: Bands, link: Any, start: int, end: int, top: int, place: int, x: np.ndarray
) -> None:
    """Add some segments of a link to the scratch array, in which row `top` lies at `place`."""
    scratch, scale, origin = matrix.scratch, link.scale, link.origin - QUAD
    bits = matrix.column_bits
    for at in range(np.uint64(start), np.uint64(end)):
        word = matrix.segments[at]
        row = word - top & (1 << END_BITS) - 1
        column, pattern = word >> END_BITS & (1 << bits) - 1, word >> END_BITS + bits
        simd.add_quad(scratch, place + row, scale, matrix.patterns, pattern, x, origin + column)


@inline
def _add_uniform_links(
    matrix: Bands, block: Any, low: int, high: int, place: int, x: np.ndarray
) -> None:
    """Put the whole inflow of a block's rows `low:high` at `place`, given the sums of its bands."""
    scratch, first, last = matrix.scratch, block.middle, block.last
    given = _SUMS + low % BAND - low
    while True:
        end = min(first + GROUP, last)
        for row in range(low, high, LANES):
            lanes, number = simd.splat(0.0), np.uint64(first)
            while number < np.uint64(end):
                hints.keep_rolled()
                link = matrix.links[number]
                values = simd.load(x, link.origin + row)
                lanes = simd.multiply_add(simd.splat(link.scale), values, lanes)
                number += np.uint64(1)
            simd.store(scratch, place - low + row, simd.add(simd.load(scratch, given + row), lanes))
        if end == last:
            return
        first, given = end, place - low
