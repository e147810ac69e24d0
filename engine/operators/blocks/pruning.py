"""Taking states and transitions out of a chain of blocks.

A block's part of a mask is a piece. Few pieces are distinct, so a matrix is pruned only once for
all links whose two blocks have the same pieces.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.jit import inline, kernel
from sojourn.engine.operators.blocks.masks import packed_with_ghosts
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import RUN, RUN_WORDS, LinkList, Links, assembled
from sojourn.statespace.blocks.numbering import first_words
from sojourn.statespace.blocks.pool import Pool, pool_of_nothing, with_sequences
from sojourn.statespace.rowset import numbered

_RUN_BYTES = 4 * RUN.itemsize
"""The memory that a run takes while it is sorted and pooled."""


class _Bits(NamedTuple):
    words: np.ndarray
    ranks: np.ndarray
    """How many bits are set before each word, and in all."""


class _Pieces:
    """The distinct pieces of some masks over the owned and ghost blocks."""

    def __init__(self, links: Links) -> None:
        self._links, self._pool = links, pool_of_nothing()

    def add(self, mask: np.ndarray | None, inverted: bool = False) -> np.ndarray:
        """Return each block's piece of a mask, which has all states if it is None. Collective."""
        sizes = self._links.sizes
        if mask is None:
            starts = first_words(sizes.max(initial=0, keepdims=True))
            self._pool, whole = with_sequences(self._pool, starts, np.full(starts[-1], -1))
            return whole.repeat(len(sizes))
        words = packed_with_ghosts(self._links, mask).view(np.int64)
        words = ~words if inverted else words
        self._pool, pieces = with_sequences(self._pool, first_words(sizes), words)
        return pieces

    def laid_out(self) -> tuple[np.ndarray, _Bits]:
        """Return the first word of each piece, and the words of all."""
        starts, words = self._pool.members()
        words = words.view(np.uint64)
        return starts, _Bits(words, offsets_of(np.bitwise_count(words)))


def pruned(
    links: Links,
    keep: np.ndarray | None = None,
    moving: np.ndarray | None = None,
    closed: np.ndarray | None = None,
    loops: bool = True,
) -> Links:
    """Return the links among the states to `keep`, which are numbered anew. Collective.

    Only the arcs out of `moving` states stay, none into a `closed` one, and self-loops only with
    `loops`. A mask that is None takes nothing out.
    """
    comm, graph, ends, pieces = links.comm, links.graph, links.ends, _Pieces(links)
    kept, leaving, entering = pieces.add(keep), pieces.add(moving), pieces.add(closed, True)
    starts, bits = pieces.laid_out()
    counts = np.diff(bits.ranks[starts])
    sizes = np.minimum(counts[kept], links.sizes)

    sides = kept[graph.sources], leaving[graph.sources], kept[ends], entering[ends]
    chosen = np.flatnonzero(np.logical_and.reduce([counts[side] > 0 for side in sides]))
    drops_diagonal = (graph.sources == ends) & (not loops)
    cases = np.column_stack([graph.delays[graph.codes], drops_diagonal, *starts[np.array(sides)]])
    kinds, models = numbered(cases[chosen])
    guard = MemoryGuard(comm)
    with comm.together():
        pool, matrices = _pruned_matrices(links, cases[chosen[models]], bits, guard)
    has_arcs = matrices[kinds] > 0
    chosen, matrices = chosen[has_arcs], matrices[kinds[has_arcs]]

    stays = sizes[: graph.rows] > 0
    first = offsets_of(comm.gather_counts(stays.sum()))[comm.rank]
    names = graph.halo.extended(first + np.cumsum(stays) - 1)
    scales = graph.rates[graph.codes[chosen]]
    listed = LinkList(names[graph.sources[chosen]], names[ends[chosen]], scales, matrices)
    result = assembled(comm, sizes[: graph.rows][stays], listed, pool)
    if links.numbers is not None:
        result.numbers = links.numbers if keep is None else links.numbers.part(keep)
    return result


def _pruned_matrices(
    links: Links, cases: np.ndarray, bits: _Bits, guard: MemoryGuard
) -> tuple[Pool, np.ndarray]:
    """Return a pool of matrices, and the member that is left in each case."""
    lengths = np.diff(links.matrices.starts)[cases[:, 0]]
    arcs = int(links.matrices.arc_counts[cases[:, 0]].sum())
    starts, room = np.zeros(len(cases) + 1, np.int64), 2 * int(lengths.sum())
    last_runs = np.zeros(2 * links.sizes.max(initial=0), np.int64)
    while True:
        guard.require(_RUN_BYTES * min(room, arcs), "the pruned matrices of the blocks")
        runs = np.empty(min(room, arcs), RUN)
        if _prune(tuple(links.matrices), cases, bits, last_runs, starts, runs):
            break
        room *= 4
    runs, numbers = runs[: starts[-1]], np.repeat(np.arange(len(cases)), np.diff(starts))
    runs = runs.take(np.argsort(numbers << 32 | runs["source"], kind="stable"))
    return with_sequences(pool_of_nothing(), RUN_WORDS * starts, runs.view(np.int64))


@inline
def _new_position(bits: _Bits, kept: int, allowed: int, position: int) -> int:
    """Count the kept states before one that is in both of these pieces. Otherwise return -1."""
    word, bit = position >> 6, np.uint64(1) << np.uint64(position & 63)
    if not bits.words[kept + word] & bits.words[allowed + word] & bit:
        return -1
    count = bits.ranks[kept + word] - bits.ranks[kept]
    before = bits.words[kept + word] & (bit - np.uint64(1))
    while before:  # which LLVM makes one instruction
        count, before = count + 1, before & (before - np.uint64(1))
    return count


@kernel
def _prune(
    matrices: Arrays,
    cases: np.ndarray,
    bits: _Bits,
    last_runs: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Write the runs of case c into `out[starts[c]:starts[c + 1]]`. Say if there was room.

    A case is a matrix, whether it loses its diagonal, and the first words of four pieces: the
    kept and the moving sources, then the kept and the open ends. An arc lengthens the last run on
    its new diagonal if it can.
    """
    run_starts, runs = matrices
    count = 0
    for case in range(len(cases)):
        matrix, drops_diagonal = cases[case, 0], cases[case, 1]
        for run in runs[run_starts[matrix] : run_starts[matrix + 1]]:
            for k in range(0 if drops_diagonal and run.source == run.end else run.length):
                source = _new_position(bits, cases[case, 2], cases[case, 3], run.source + k)
                end = _new_position(bits, cases[case, 4], cases[case, 5], run.end + k)
                if source < 0 or end < 0:
                    continue
                at = last_runs[end - source]
                if starts[case] <= at < count:
                    last = out[at]
                    is_next = last.source + last.length == source and last.end + last.length == end
                    if is_next and last.rate == run.rate:
                        last.length += 1
                        continue
                if count == len(out):
                    return False
                last_runs[end - source], new = count, out[count]
                new.source, new.end, new.length, new.rate = source, end, 1, run.rate
                count += 1
        starts[case + 1] = count
    return True
