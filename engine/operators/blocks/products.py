"""Products of a row vector with the rates of a chain of blocks. All functions are collective."""

from dataclasses import replace

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links, Matrices
from sojourn.statespace.blocks.pool import joined, new_pool, with_sequences

_ZEROS = -1
"""The origin of a block whose entries are all 0."""


def inflow(links: Links, x: np.ndarray | None, loops: bool) -> np.ndarray:
    """Return x R, where None is a vector of ones. Self-loops count only with `loops`."""
    if x is None:
        kinds, starts, sums = sums_by_kind(links, loops)
        return sums if len(sums) == links.halo.owned else joined(sums, starts, kinds)
    x = np.ascontiguousarray(x, None if x.dtype == np.bool_ else np.float64)
    vectors = x, BlockExchange(links).ghosts_of(x)
    origins = links.firsts[:-1].copy()
    origins[links.graph.rows :] -= len(x)
    _mark_zeros(vectors, links.graph.rows, links.sizes, origins)
    totals, blocks = np.zeros(len(x)), np.arange(links.graph.rows)
    _add_links(links.arrays, vectors, origins, loops, blocks, links.firsts, totals)
    return totals


def degrees(links: Links) -> np.ndarray:
    """Count the arcs into each owned state."""
    kinds, starts, counts = sums_by_kind(_with_unit_rates(links), loops=True)
    return joined(counts.astype(np.int64), starts, kinds)


def largest_degree(links: Links) -> int:
    """Return the most arcs that enter one state."""
    *_, counts = sums_by_kind(_with_unit_rates(links), loops=True)
    return links.comm.max(int(counts.max(initial=0)))


def kinds_of(links: Links) -> tuple[np.ndarray, np.ndarray]:
    """Number the owned blocks by their size and their links. Return that, and one of each kind."""
    graph = links.graph
    words = 2 * graph.codes.astype(np.int64) + (graph.sources == links.ends)
    words = np.insert(words, graph.starts[:-1], links.sizes[: graph.rows])
    _, kinds = with_sequences(new_pool(1), graph.starts + np.arange(graph.rows + 1), words)
    return kinds, np.unique(kinds, return_index=True)[1]


def _with_unit_rates(links: Links) -> Links:
    runs = links.matrices.runs.copy()
    runs["rate"] = 1.0
    graph = replace(links.graph, rates=np.ones(len(links.graph.rates)))
    return Links(graph, links.sizes, Matrices(links.matrices.starts, runs))


def sums_by_kind(links: Links, loops: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the rates into each state, but only once for blocks with alike links.

    Return each block's kind, where each kind's sums start, and the sums.
    """
    kinds, models = kinds_of(links)
    starts = np.append(0, links.sizes[models].cumsum())
    ones, sums = np.ones(links.sizes.max(initial=0)), np.zeros(starts[-1])
    _add_links(links.arrays, (ones, ones), np.zeros_like(links.sizes), loops, models, starts, sums)
    return kinds, starts, sums


@kernel
def _mark_zeros(vectors: Arrays, owned: int, sizes: np.ndarray, origins: np.ndarray) -> None:
    """Set the origin of each block without any entry but 0 to `_ZEROS`."""
    for block in range(len(sizes)):
        x, origin = vectors[0] if block < owned else vectors[1], origins[block]
        origins[block] = _ZEROS
        for at in range(np.uint64(origin), np.uint64(origin + sizes[block])):
            if x[at]:
                origins[block] = origin
                break


@kernel
def _add_links(
    links: Arrays,
    vectors: Arrays,
    origins: np.ndarray,
    loops: bool,
    blocks: np.ndarray,
    tops: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add the flow into each `blocks[k]` to `totals[tops[k]:]`.

    A source's entries start at its origin in one of two vectors: the owned one, or the ghosts.
    """
    starts, sources, codes, scales, matrices, run_starts, runs = links
    for place, block in enumerate(blocks):
        for link in range(starts[block], starts[block + 1]):
            source, code = sources[link], codes[link]
            if origins[source] == _ZEROS:
                continue
            x = vectors[0] if source < len(starts) - 1 else vectors[1]
            for at in range(run_starts[matrices[code]], run_starts[matrices[code] + 1]):
                run = runs[np.uint64(at)]
                if loops or source != block or run.source != run.end:
                    first = np.uint64(origins[source] + run.source)
                    top, rate = np.uint64(tops[place] + run.end), scales[code] * run.rate
                    for k in range(np.uint64(run.length)):
                        totals[top + k] += rate * x[first + k]
