"""The product of a block's rows with the digits of signatures, 8 arcs at a time.

Runs are short, and a loop over one would mostly be mispredicted. So they are cut into strips: the
arcs of a run that end in one slice of 8 rows.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import inline
from sojourn.core.simd import LANES
from sojourn.statespace.blocks.links import Matrices

STRIP = np.dtype([("source", "i4"), ("end", "u4"), ("code", "u4"), ("lanes", "u1")], align=True)
"""The arcs from source + k to end + k, for each bit k of `lanes`."""
_MASKS = -(np.arange(256)[:, None] >> np.arange(LANES) & 1).astype(np.int16).ravel()
"""For each value of `lanes`, 8 words whose bits are all set or all clear."""


def strips_of(matrices: Matrices, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the strips of each matrix start, and the strips, given each run's code."""
    runs = matrices.runs
    stops = runs["end"] + runs["length"]
    counts = (stops - 1) // LANES - runs["end"] // LANES + 1
    firsts = offsets_of(counts)
    strips = np.empty(firsts[-1], STRIP)
    slices = np.repeat(runs["end"] // LANES - firsts[:-1], counts) + np.arange(len(strips))
    strips["end"] = LANES * slices
    strips["source"] = np.repeat(runs["source"] - runs["end"], counts) + strips["end"]
    strips["code"], strips["lanes"] = np.repeat(codes, counts), 0xFF
    strips["lanes"][firsts[:-1]] &= (0xFF << runs["end"] % LANES).astype(np.uint8)
    strips["lanes"][firsts[1:] - 1] &= (0xFF >> -stops % LANES).astype(np.uint8)
    return firsts[matrices.starts], strips


@inline
def add_strip(
    totals: np.ndarray, strip: Any, digits: np.ndarray, own: np.ndarray, residue: np.int32
) -> None:
    """Add residue * (digits[source] - own[end]) to totals[end], for each arc of a strip.

    `totals` are int64, and `digits` and `own` are int16.
    """
    places = np.int64(strip.end), np.int64(strip.source), np.int64(strip.end), LANES * strip.lanes
    _add_masked((totals, digits, own, _MASKS), places, residue)


@intrinsic
def _add_masked(_context: Any, arrays: Any, places: Any, factor: Any) -> Any:
    """Do a += factor * ((b - c) & d), on 8 entries of four arrays. Numba would not use vectors."""
    short, middle, wide = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32, 64))

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        def pointer(which: int, kind: Any) -> Any:
            array, place = (builder.extract_value(given, which) for given in args[:2])
            data = context.make_array(arrays[which])(context, builder, array).data
            return builder.bitcast(builder.gep(data, [place]), kind.as_pointer())

        b, c, d = (builder.load(pointer(which, short), align=2) for which in (1, 2, 3))
        steps = builder.sext(builder.and_(builder.sub(b, c), d), wide)
        first = builder.insert_element(middle(None), args[2], middle.element(0))
        factors = builder.sext(builder.shuffle_vector(first, first, middle(None)), wide)
        sums = builder.add(builder.load(pointer(0, wide), align=8), builder.mul(steps, factors))
        builder.store(sums, pointer(0, wide), align=8)

    return types.void(arrays, places, factor), build
