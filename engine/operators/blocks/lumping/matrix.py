"""Rounds of refinement on blocks, and their rows. Work on blocks that are alike is done once.

A block's digest is a hash of all its signatures. Blocks are twins in a round if they have the same
digest, and the same links from blocks with the same digests. Only the first twin is computed, and
holds the signatures and digits of all. So the early rounds, with few lumps, cost little.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.engine.operators.blocks.lumping.codes import rate_codes
from sojourn.engine.operators.blocks.lumping.strips import add_strip, strips_of
from sojourn.engine.operators.lumping.matrix import PIECE_ENTRIES, Matrix, Piece
from sojourn.engine.operators.lumping.signatures import Round, absorb, rehash
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import new_pool, with_sequences
from sojourn.statespace.keys import mixed
from sojourn.statespace.rowset import numbered

_HALF = np.uint64(32)


class BlockMatrix(Matrix):
    """A row has the arcs into its state. `Matrix` says what each method does."""

    def __init__(self, links: Links) -> None:
        graph, (run_starts, runs) = links.graph, links.matrices
        self._links, self._exchange = links, BlockExchange(links)
        self.halo, self.extent = links.halo, int(links.firsts[-1])
        self.rates, kinds, link_codes, self._run_codes = rate_codes(links)
        matrices = graph.delays[graph.codes]
        self._graph = graph.starts, graph.sources, kinds, matrices, link_codes
        self._strips = strips_of(links.matrices, self._run_codes)
        shifts = np.diff(offsets_of(runs["source"] != runs["end"])[run_starts])
        self._is_diagonal = (shifts == 0)[matrices]
        """By link: whether all its arcs keep their position in the block."""
        largest = int(links.sizes.max(initial=0)) + LANES
        self._weights = np.zeros(largest, np.uint64)
        """A random factor for each position in a block."""
        absorb(self._weights, np.arange(1, largest + 1, dtype=np.uint64))
        self._scratch = mapped_zeros(largest, np.int64), np.zeros(largest, np.int16), self._weights

    def begin(self, signatures: np.ndarray) -> None:
        self._holders = np.arange(len(self._links.sizes))
        """By block: the block whose entries stand for its own."""
        self._digests = np.empty(len(self._holders), np.uint64)
        _set_digests(signatures, self._links.firsts, self._weights, self._digests)

    def take_round(self, round_: Round) -> int:
        blocks, firsts = self._links.graph.halo, self._links.firsts
        self._fill_in(round_.digits, blocks.shared)
        self._exchange.forward(round_.digits)
        blocks.forward(self._digests)
        keys = np.empty((blocks.owned, 1), np.int64)
        _set_keys(self._graph, self._is_diagonal, round_.is_ordinary, firsts, self._digests, keys)
        twins, models = numbered(keys)
        self._fill_in(round_.signatures, models)
        found = digests, counts = np.empty(len(models), np.uint64), np.empty(len(models), np.int64)
        places = models, firsts, self._holders
        _take_round(self._graph, self._strips, places, round_, self._scratch, found)
        self._holders[: blocks.owned], self._digests[: blocks.owned] = models[twins], digests[twins]
        return int(counts[twins].sum())

    def settle(self, signatures: np.ndarray) -> None:
        self._fill_in(signatures, np.arange(self._links.graph.rows))
        self._exchange.forward(signatures)
        self._links.graph.halo.forward(self._digests)

    def pieces(self, groups: np.ndarray) -> Iterator[Piece]:
        links, blocks = self._links, self._distinct_blocks(groups)
        arcs = np.diff(offsets_of(links.arc_counts)[links.graph.starts])[blocks]
        rows_before, arcs_before = offsets_of(links.sizes[blocks]), offsets_of(arcs)
        cuts = np.flatnonzero(np.diff((rows_before + arcs_before) // PIECE_ENTRIES, prepend=-1))
        runs = *links.matrices, self._run_codes
        for first, end in itertools.pairwise([*cuts.tolist(), len(blocks)]):
            rows, count = rows_before[end] - rows_before[first], arcs[first:end].sum()
            entries = np.empty(count, np.int32), np.empty(count, np.uint32)
            piece = Piece(np.empty(rows, np.int32), np.zeros(rows + 2, np.int64), *entries)
            _list_rows(self._graph, runs, links.firsts, blocks[first:end], groups, piece)
            yield piece

    def _fill_in(self, vector: np.ndarray, blocks: np.ndarray) -> None:
        """Copy the entries of some blocks from their holders."""
        halves = vector.view(np.int16)
        _copy_blocks(halves, vector.itemsize // 2, self._links.firsts, self._holders, blocks)

    def _distinct_blocks(self, groups: np.ndarray) -> np.ndarray:
        """Return the first of all blocks with the same rows. Digests only say what to compare."""
        starts, sources, link_kinds, _, _ = self._graph
        kinds, models = numbered(np.column_stack([self._links.sizes, self._digests.view(np.int64)]))
        alike = models[kinds]
        _confirm(groups, self._links.firsts, alike)
        words = link_kinds.astype(np.int64) << 32 | alike[sources]
        words = words[np.lexsort((words, self._links.ends))]
        words = np.insert(words, starts[:-1], alike[: len(starts) - 1])
        _, kinds = with_sequences(new_pool(1), starts + np.arange(len(starts)), words)
        return np.unique(kinds, return_index=True)[1]


@inline
def _digest(signatures: np.ndarray, weights: np.ndarray) -> np.uint64:
    """Hash the signatures of a block. If all are 0, so is the hash."""
    digest = np.uint64(0)
    for at in range(len(signatures)):
        digest += (signatures[at] >> _HALF) * (weights[at] >> _HALF)
    return digest


@kernel
def _set_digests(
    signatures: np.ndarray, firsts: np.ndarray, weights: np.ndarray, digests: np.ndarray
) -> None:
    for block in range(len(digests)):
        digests[block] = _digest(signatures[firsts[block] : firsts[block + 1]], weights)


@kernel
def _set_keys(
    graph: Arrays,
    is_diagonal: np.ndarray,
    is_ordinary: bool,
    firsts: np.ndarray,
    digests: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Hash all that a round reads for each block, but for links that are sure to add nothing."""
    starts, sources, kinds, _, _ = graph
    for block in range(len(keys)):
        own = digests[block]
        key = mixed(own + np.uint64(firsts[block + 1] - firsts[block]))
        for link in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            other = digests[np.uint32(sources[link])]
            cancels = (other == own) & ((own == 0) | (is_ordinary & is_diagonal[link]))
            term = mixed(other + mixed(np.uint64(kinds[link] + 1)))
            key += np.uint64(0) if cancels else term
        keys[block, 0] = key


@kernel
def _take_round(
    graph: Arrays, strips: Arrays, places: Arrays, round_: Round, scratch: Arrays, found: Arrays
) -> None:
    """Sum and `rehash` the rows of some blocks. Note each one's digest, and its count."""
    starts, sources, _, matrices, codes = graph
    strip_starts, records = strips
    blocks, firsts, holders = places
    totals, zeros, weights = scratch
    digests, counts = found
    for place, block in enumerate(blocks):
        first, size = firsts[block], firsts[block + 1] - firsts[block]
        own = round_.digits[firsts[holders[block]] :] if round_.is_ordinary else zeros
        for row in range(size):
            totals[row] = 0
        for link in range(starts[block], starts[block + 1]):
            digits = round_.digits[firsts[holders[sources[link]]] :]
            residues, matrix = round_.residues[codes[link] :], matrices[link]
            for at in range(np.uint64(strip_starts[matrix]), np.uint64(strip_starts[matrix + 1])):
                add_strip(totals, records[at], digits, own, residues[records[at].code])
        counts[place] = rehash(round_, first, totals[:size])
        digests[place] = _digest(round_.signatures[first : first + size], weights)


@kernel
def _copy_blocks(
    vector: np.ndarray, width: int, firsts: np.ndarray, holders: np.ndarray, blocks: np.ndarray
) -> None:
    """Copy each of the `blocks` from its holder. A state has `width` entries."""
    for block in blocks:
        if holders[block] != block:
            given = vector[width * firsts[holders[block]] :]
            filled = vector[width * firsts[block] : width * firsts[block + 1]]
            for at in range(len(filled)):
                filled[at] = given[at]


@kernel
def _confirm(groups: np.ndarray, firsts: np.ndarray, alike: np.ndarray) -> None:
    """Set alike[b] = b unless block b has the very groups of block alike[b], which is as large."""
    for block in range(len(alike)):
        own, other = groups[firsts[block] : firsts[block + 1]], groups[firsts[alike[block]] :]
        different = 0
        for at in range(len(own)):
            different |= own[at] ^ other[at]
        if different:
            alike[block] = block


@kernel
def _list_rows(
    graph: Arrays,
    matrices: Arrays,
    firsts: np.ndarray,
    blocks: np.ndarray,
    groups: np.ndarray,
    piece: Piece,
) -> None:
    """Fill a piece with the rows of some blocks. Its starts come as zeros, with one to spare."""
    starts, sources, _, link_matrices, link_codes = graph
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
