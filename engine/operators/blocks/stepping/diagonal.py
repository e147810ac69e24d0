"""The exit rates of a chain of blocks, with no entry for each state.

A uniform link gives every state of a block the same rate, so such links add up to a constant. The
other links and the leak give a profile, which many blocks share even if their constants differ.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.engine.operators.blocks.products import sums_by_kind
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import joined, new_pool, with_sequences
from sojourn.statespace.chain import Weights


class BlockVector(NamedTuple):
    """A vector whose owned block b is `constants[b]` plus the profile `kinds[b]`."""

    constants: np.ndarray
    kinds: np.ndarray
    starts: np.ndarray
    profiles: np.ndarray
    """Profile k is `profiles[starts[k]:starts[k + 1]]`."""

    @classmethod
    def of(cls, vector: np.ndarray, links: Links) -> BlockVector:
        """Keep each distinct block of a dense vector once."""
        firsts = links.firsts[: links.graph.rows + 1]
        pool, kinds = with_sequences(new_pool(1), firsts, vector.view(np.int64))
        starts, words = pool.members()
        return cls(np.zeros(len(kinds)), kinds, starts, words.view(np.float64))

    def largest(self) -> float:
        """Return the largest entry on this rank, or 0."""
        peaks = np.maximum.reduceat(self.profiles, self.starts[:-1])
        return float((self.constants + peaks[self.kinds]).max(initial=0.0))


def uniform_links(links: Links) -> tuple[np.ndarray, np.ndarray]:
    """Find the links from another block that are one run into all the states of a block.

    Return their numbers, and their runs.
    """
    graph, (starts, runs) = links.graph, links.matrices
    matrices = graph.delays[graph.codes]
    found = np.flatnonzero((np.diff(starts)[matrices] == 1) & (graph.sources != links.ends))
    runs = runs[starts[matrices[found]]]
    is_whole = runs["length"] == links.sizes[links.ends[found]]
    return found[is_whole], runs[is_whole]


def exit_rates_by_block(links: Links, leak: Weights) -> BlockVector:
    """Return each state's rate to other states, plus its leak. Collective."""
    out = links.reversed
    graph, (uniform, runs) = out.graph, uniform_links(out)
    rates = graph.rates[graph.codes[uniform]] * runs["rate"]
    constants = Weights(out.ends[uniform], rates).dense(graph.rows)
    others = replace(
        graph,
        starts=graph.starts - np.searchsorted(uniform, graph.starts),
        sources=np.delete(graph.sources, uniform),
        codes=np.delete(graph.codes, uniform),
    )
    sums = sums_by_kind(Links(others, out.sizes, out.matrices), loops=False)
    return _with_leak(BlockVector(constants, *sums), links.firsts[: graph.rows + 1], leak)


def _with_leak(vector: BlockVector, firsts: np.ndarray, leak: Weights) -> BlockVector:
    """Add a leak to a vector whose blocks start at `firsts`. Blocks that leak alike stay alike."""
    order = np.argsort(leak.indices, kind="stable")
    states, rates = leak.indices[order], leak.values[order].astype(np.float64, copy=False)
    edges = np.searchsorted(states, firsts)
    blocks = np.repeat(np.arange(len(firsts) - 1), np.diff(edges))
    rows = states - firsts[blocks]
    words = np.column_stack([rows, rates.view(np.int64)]).ravel()
    _, leaks = with_sequences(new_pool(1), 2 * edges, words)
    pairs = vector.kinds << 32 | leaks
    _, models, kinds = np.unique(pairs, return_index=True, return_inverse=True)
    profiles = joined(vector.profiles, vector.starts, vector.kinds[models])
    starts = offsets_of(np.diff(firsts)[models])
    of_models = np.flatnonzero((models[kinds] == np.arange(len(kinds)))[blocks])
    np.add.at(profiles, starts[kinds[blocks[of_models]]] + rows[of_models], rates[of_models])
    return BlockVector(vector.constants, kinds, starts, profiles)
