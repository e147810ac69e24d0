"""The rows of a chain of blocks in pieces, for the check of a partition."""

import itertools
from collections.abc import Iterator

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import kernel
from sojourn.engine.operators.blocks.lumping.codes import RateCodes
from sojourn.engine.operators.lumping.matrix import PIECE_ENTRIES, Piece
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import new_pool, with_sequences


def pieces_of(
    links: Links, codes: RateCodes, groups: np.ndarray, alike: np.ndarray
) -> Iterator[Piece]:
    """List the rows, but only once for blocks that have the very same ones.

    Blocks with one number in `alike` must have the same groups, state by state.
    """
    graph, blocks = links.graph, _distinct_blocks(links, codes.kinds, alike)
    arcs = np.diff(offsets_of(links.arc_counts)[graph.starts])[blocks]
    sizes = links.sizes[blocks]
    cuts = np.flatnonzero(np.diff(offsets_of(sizes + arcs)[:-1] // PIECE_ENTRIES, prepend=-1))
    by_link = graph.starts, graph.sources, codes.matrices, codes.of_links
    by_run = *links.matrices, codes.of_runs
    for first, end in itertools.pairwise([*cuts.tolist(), len(blocks)]):
        rows, count = sizes[first:end].sum(), arcs[first:end].sum()
        entries = np.empty(count, np.int32), np.empty(count, np.uint32), codes.rates
        piece = Piece(np.empty(rows, np.int32), np.zeros(rows + 2, np.int64), *entries)
        _list_rows(by_link, by_run, links.firsts, blocks[first:end], groups, piece)
        yield piece


def _distinct_blocks(links: Links, link_kinds: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """Return the first of all blocks that are alike, and have the same links from alike blocks."""
    graph = links.graph
    words = link_kinds.astype(np.int64) << 32 | alike[graph.sources]
    words = words[np.lexsort((words, links.ends))]
    words = np.insert(words, graph.starts[:-1], alike[: graph.rows])
    _, kinds = with_sequences(new_pool(1), graph.starts + np.arange(graph.rows + 1), words)
    return np.unique(kinds, return_index=True)[1]


@kernel
def _list_rows(
    links: Arrays,
    matrices: Arrays,
    firsts: np.ndarray,
    blocks: np.ndarray,
    groups: np.ndarray,
    piece: Piece,
) -> None:
    """Fill a piece with the rows of some blocks. Its starts come as zeros, with one to spare."""
    starts, sources, link_matrices, link_codes = links
    run_starts, runs, run_codes = matrices
    top = 0
    for block in blocks:
        # Row i's cursor ends as the start of row i + 1. At first it has the steps of the degrees.
        own, cursors = groups[firsts[block] : firsts[block + 1]], piece.starts[top + 1 :]
        for link in range(starts[block], starts[block + 1]):
            for run in runs[run_starts[link_matrices[link]] : run_starts[link_matrices[link] + 1]]:
                cursors[run.end] += 1
                cursors[run.end + run.length] -= 1
        degree, used = 0, piece.starts[top]
        for row in range(len(own)):
            degree += cursors[row]
            piece.groups[top + row], cursors[row] = own[row], used
            used += degree
        cursors[len(own)] = 0
        for link in range(starts[block], starts[block + 1]):
            for at in range(run_starts[link_matrices[link]], run_starts[link_matrices[link] + 1]):
                run, code = runs[at], link_codes[link] + run_codes[at]
                source, end = np.uint64(firsts[sources[link]] + run.source), np.uint64(run.end)
                for k in range(np.uint64(run.length)):
                    entry = np.uint64(cursors[end + k])
                    piece.ends[entry], piece.codes[entry] = groups[source + k], code
                    cursors[end + k] += 1
        top += len(own)
