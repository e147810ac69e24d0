"""The order of the states within a block: which lower variables should count fastest?

Products go along runs, so a state should mostly have the same arcs as the one before it. A long
queue serves well as the last variable, and a flag or one that rates depend on serves poorly.
"""

from functools import partial

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.statespace.blocks.keys import BlockKeys
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.keys import sorted_keys
from sojourn.statespace.rowset import numbered

_PLACES = np.array([1, 3, 5]) / 6
"""Where among all states the blocks lie that are looked at."""
_PAIRS = 128
"""The pairs of neighbours that are compared in each."""
_WORTH_CHANGING = 0.7
"""What must be left of the breaks."""
BLOCKS_PER_TRIAL = 8
"""Each trial sorts some blocks, so there are few trials if there are few blocks."""


def best_tail(comm: Comm, blocks: BlockKeys, expander: Expander) -> np.ndarray:
    """Return the bits of the lower variables that are best sorted last. Collective."""
    layout, judged = expander.native.layout, blocks.block_of((_PLACES * len(blocks)).astype(int))
    samples = [sorted_keys(blocks.part(np.array([block]))[:]) for block in judged]
    varying = np.bitwise_or.reduce(np.concatenate([keys ^ keys[0] for keys in samples]))
    masks = [mask for name in layout.fields if ((mask := layout.mask_of([name])) & varying).any()]
    best, trials = 0 * varying, len(blocks.sets) // BLOCKS_PER_TRIAL
    if len(masks) < 2:
        return best

    def breaks(tail: np.ndarray) -> int:
        orders = (np.lexsort((keys & ~tail).T[::-1]) for keys in samples)  # which keeps ties
        return sum(map(partial(_breaks, expander), samples, orders))

    # A module may move as a whole; and a variable with another that it determines.
    fewest, tails = breaks(best), [*masks[:-1], *np.cumsum(masks, axis=0)[1:-1]]
    while tails := tails[:trials]:
        own = [breaks(tail) if at % comm.size == comm.rank else 0 for at, tail in enumerate(tails)]
        counts, trials = comm.sum(np.array(own)), trials - len(tails)
        if min(counts) >= _WORTH_CHANGING * fewest:
            break
        best, fewest = tails[int(np.argmin(counts))], min(counts)
        tails = [best | mask for mask in masks if not (best & mask).any()]
    return best


def _breaks(expander: Expander, states: np.ndarray, order: np.ndarray) -> int:
    """Count the arcs of some states that the next in an `order` lacks. Another rate counts half."""
    firsts = np.random.default_rng(0).integers(max(len(states) - 1, 1), size=_PAIRS)
    pairs = states[order[np.append(firsts, np.minimum(firsts + 1, len(states) - 1))]]
    arcs = []
    for part, batch in expander.batches(pairs):
        rows = part.start + batch.rows
        arcs.append(
            np.column_stack([rows % _PAIRS, batch.keys - pairs[rows], batch.rates.view(int)])
        )
    found = np.concatenate(arcs)
    uses = (np.bincount(numbered(rows)[0]) for rows in (found, found[:, :-1]))
    return sum(int(np.count_nonzero(counts == 1)) for counts in uses)
