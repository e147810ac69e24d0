"""Exit rates and residuals of a chain of blocks, summed in pairs of doubles. All are collective.

Both take the rate of an arc as its link's scale times its run's rate, rounded to a double.
"""

from weakref import WeakKeyDictionary

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import kernel
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.engine.operators.blocks.products import kinds_of, largest_degree
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.double_double import add_at, add_product, begin_row, row_error
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import joined, new_pool, with_sequences
from sojourn.statespace.chain import Weights
from sojourn.statespace.rowset import numbered

_NONE = np.zeros(0)
_degrees: WeakKeyDictionary[Links, int] = WeakKeyDictionary()
"""The most arcs that enter one state, which each bound on a residual's rounding needs."""


def diagonal(links: Links, leak: Weights) -> Diagonal:
    """Sum each state's leak and its rates to other states, once for blocks that are alike."""
    exits = links.reversed
    kinds, models = kinds_of(exits)
    starts = offsets_of(links.sizes[models])
    high, low = np.zeros(starts[-1]), np.zeros(starts[-1])
    room = np.ones((2, exits.sizes.max(initial=0)))
    _sum_links(exits.arrays, tuple(room), np.zeros_like(exits.sizes), models, starts, high, low)
    if len(leak.indices):
        kinds, starts, (high, low) = _with_leak(links, leak, kinds, starts, (high, low))
    # Blocks of different kinds often have the same sums.
    parts = [with_sequences(new_pool(1), starts, part.view(np.int64))[1] for part in (high, low)]
    pieces, models = numbered(np.column_stack(parts)[kinds])
    high, low = (joined(part, starts, kinds[models]) for part in (high, low))
    starts = offsets_of(links.sizes[models])
    return Diagonal(high, low if low.any() else _NONE, pieces.astype(np.int64), starts)


def _with_leak(
    links: Links, leak: Weights, kinds: np.ndarray, starts: np.ndarray, sums: Arrays
) -> tuple[np.ndarray, np.ndarray, Arrays]:
    """Add a leak to the high and low `sums` by kind. Each block that leaks becomes a new kind."""
    blocks, known = np.searchsorted(links.firsts, leak.indices, "right") - 1, len(starts) - 1
    leaking = np.flatnonzero(np.bincount(blocks))
    copied, kinds = np.append(np.arange(known), kinds[leaking]), kinds.copy()
    kinds[leaking] = known + np.arange(len(leaking))
    high, low = (joined(part, starts, copied) for part in sums)
    starts = offsets_of(np.diff(starts)[copied])
    shifts = starts[kinds] - links.firsts[: len(kinds)]
    add_at(leak.indices + shifts[blocks], leak.values, high, low)
    return kinds, starts, (high, low)


def residual(
    links: Links,
    exits: Diagonal,
    x: np.ndarray,
    inflow: np.ndarray | None,
    scale: np.ndarray | None,
) -> tuple[np.ndarray, float]:
    """Return inflow - x (D - R), and this rank's largest bound on its error over `scale`."""
    if scale is not None and links not in _degrees:
        _degrees[links] = largest_degree(links)
    ghosts, found = BlockExchange(links).ghosts_of(x), np.empty(len(x))
    origins = links.firsts[:-1].copy()
    origins[links.graph.rows :] -= len(x)
    pieces = exits.high, exits.low, exits.starts[exits.pieces]
    vectors = x, ghosts, _NONE if inflow is None else inflow, _NONE if scale is None else scale
    room = np.empty((2, links.sizes.max(initial=0)))
    blocks, degree = (links.firsts, origins), _degrees.get(links, 0)
    return found, _residual(links.arrays, blocks, pieces, vectors, degree, tuple(room), found)


@kernel
def _add_flows(
    links: Arrays, block: int, vectors: Arrays, origins: np.ndarray, sums: Arrays
) -> None:
    """Add the flows into a block, self-loops aside, to the `sums`: high, low and of their sizes.

    A source's entries start at its origin in one of two vectors: the owned one, or the ghosts.
    """
    starts, sources, codes, scales, matrices, run_starts, runs = links
    high, low, sizes = sums
    for link in range(starts[block], starts[block + 1]):
        source, code = sources[link], codes[link]
        x = vectors[0] if source < len(starts) - 1 else vectors[1]
        for at in range(run_starts[matrices[code]], run_starts[matrices[code] + 1]):
            run = runs[np.uint64(at)]
            if source != block or run.source != run.end:
                first, top = np.uint64(origins[source] + run.source), np.uint64(run.end)
                rate = scales[code] * run.rate
                for k in range(np.uint64(run.length)):
                    row, value = top + k, x[first + k]
                    high[row], low[row] = add_product(high[row], low[row], rate, value)
                    sizes[row] += rate * abs(value)


@kernel
def _sum_links(
    links: Arrays,
    room: Arrays,
    origins: np.ndarray,
    blocks: np.ndarray,
    tops: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """Add the rates into each `blocks[k]` to high + low, from `tops[k]` on."""
    ones, sizes = room
    for place, block in enumerate(blocks):
        top = tops[place]
        _add_flows(links, block, (ones, ones), origins, (high[top:], low[top:], sizes))


@kernel
def _residual(
    links: Arrays,
    blocks: Arrays,
    diagonal: Arrays,
    vectors: Arrays,
    degree: int,
    room: Arrays,
    residual: np.ndarray,
) -> float:
    """Set residual = inflow + x R - x D. Return the largest of its errors over `scale`."""
    firsts, origins = blocks
    exits, remainders, pieces = diagonal
    x, ghosts, inflow, scale = vectors
    low, sizes = room
    worst = 0.0
    for block in range(len(pieces)):
        top, piece = np.uint64(firsts[block]), np.uint64(pieces[block])
        high = residual[firsts[block] : firsts[block + 1]]
        for k in range(np.uint64(len(high))):
            given = inflow[top + k] if len(inflow) else 0.0
            rest = remainders[piece + k] if len(remainders) else 0.0
            high[k], low[k], sizes[k] = begin_row(given, x[top + k], exits[piece + k], rest)
        _add_flows(links, block, (x, ghosts), origins, (high, low, sizes))
        for k in range(np.uint64(len(high))):
            high[k] += low[k]
        for k in range(np.uint64(len(high) if len(scale) else 0)):
            worst = max(worst, row_error(high[k], sizes[k], degree, 0.0) / scale[top + k])
    return worst
