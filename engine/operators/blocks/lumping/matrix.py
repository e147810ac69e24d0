"""The links between blocks as the `Matrix` that lumping reads."""

from collections.abc import Iterator

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.engine.operators.blocks.lumping.codes import rate_codes
from sojourn.engine.operators.blocks.lumping.pieces import pieces_of
from sojourn.engine.operators.blocks.lumping.strips import add_strip, strips_of
from sojourn.engine.operators.lumping.matrix import Groups, Matrix, Piece
from sojourn.engine.operators.lumping.signatures import Round, absorb, rehash
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import joined
from sojourn.statespace.keys import mixed
from sojourn.statespace.rowset import numbered

_HALF = np.uint64(32)
_FLAT = np.uint64(1)
"""The bit of a digest which says that all signatures of its block are equal."""


class BlockMatrix(Matrix):
    """A row has the arcs into its state. `Matrix` says what each method does.

    A block's digest is a hash of its signatures. Blocks are twins in a round if they have the same
    digest, and the same links from blocks with the same digests. Only the first twin is computed,
    and holds the signatures and digits of all.
    """

    def __init__(self, links: Links) -> None:
        graph, (run_starts, runs) = links.graph, links.matrices
        self._links, self._exchange, self._codes = links, BlockExchange(links), rate_codes(links)
        self.halo, self.extent, self.rates = links.halo, int(links.firsts[-1]), self._codes.rates
        self._strips = strips_of(links.matrices, self._codes.of_runs)
        shifts = np.diff(offsets_of(runs["source"] != runs["end"])[run_starts])
        self._is_diagonal = (shifts == 0)[self._codes.matrices]
        """By link: whether all its arcs keep their position in the block."""
        self._matters = np.ones(len(graph.sources), np.bool_)
        """By link: whether it may add anything in this round."""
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
        graph, firsts, codes = self._links.graph, self._links.firsts, self._codes
        self._refresh(round_.digits)
        keys = np.empty((graph.rows, 1), np.int64)
        links = graph.starts, graph.sources, codes.kinds, self._is_diagonal, self._matters
        _set_keys(links, round_.is_ordinary, firsts, self._digests, keys)
        twins, models = numbered(keys)
        self._fill_in(round_.signatures, models)
        links = graph.starts, graph.sources, codes.matrices, codes.of_links, self._matters
        digests, counts = np.empty(len(models), np.uint64), np.empty(len(models), np.int64)
        places = models, firsts, self._holders
        _take_round(links, self._strips, places, round_, self._scratch, (digests, counts))
        self._holders[: graph.rows], self._digests[: graph.rows] = models[twins], digests[twins]
        return int(counts[twins].sum())

    def grouped(self, labels: np.ndarray, expected: int) -> Groups:
        blocks, sizes, firsts = self._links.graph.halo, self._links.sizes, self._links.firsts
        traits = np.column_stack([sizes, self._digests.view(np.int64)])
        kinds, models = numbered(traits[: blocks.owned])
        self._holders[: blocks.owned] = models[kinds]
        # Should two digests collide, a ghost must still be in the lump that its owner puts it in.
        self._refresh(labels)
        self._alike, models = numbered(blocks.extended(blocks.first + models[kinds])[:, None])
        """By block, a number for its groups. They are copied from the first such block."""
        labels = joined(labels, firsts, models)
        groups, leaders = numbered(labels[:, None], expected)
        starts = offsets_of(sizes[models])
        shifts = np.repeat(firsts[models] - starts[:-1], np.diff(np.searchsorted(leaders, starts)))
        groups = joined(groups, starts, self._alike.astype(np.int64))
        return Groups(groups, leaders + shifts, labels[leaders])

    def current(self, vector: np.ndarray) -> np.ndarray:
        owned = np.arange(self._links.graph.rows)
        return joined(vector, self._links.firsts, owned[self._holders[owned] == owned])

    def pieces(self, groups: np.ndarray) -> Iterator[Piece]:
        return pieces_of(self._links, self._codes, groups, self._alike)

    def _refresh(self, vector: np.ndarray) -> None:
        """Fetch the entries and the digests of the ghost blocks."""
        blocks = self._links.graph.halo
        self._fill_in(vector, blocks.shared)
        self._exchange.forward(vector)
        blocks.forward(self._digests)

    def _fill_in(self, vector: np.ndarray, blocks: np.ndarray) -> None:
        """Copy the entries of some blocks from their holders."""
        halves = vector.view(np.int16)
        _copy_blocks(halves, vector.itemsize // 2, self._links.firsts, self._holders, blocks)


@inline
def _digest(signatures: np.ndarray, weights: np.ndarray) -> np.uint64:
    """Hash the signatures of a block. If they are all equal, their number does not count."""
    digest = spread = np.uint64(0)
    for at in range(len(signatures)):
        digest += (signatures[at] >> _HALF) * (weights[at] >> _HALF)
        spread |= signatures[at] ^ signatures[0]
    return digest << _FLAT if spread else signatures[0] | _FLAT


@kernel
def _set_digests(
    signatures: np.ndarray, firsts: np.ndarray, weights: np.ndarray, digests: np.ndarray
) -> None:
    for block in range(len(digests)):
        digests[block] = _digest(signatures[firsts[block] : firsts[block + 1]], weights)


@kernel
def _set_keys(
    links: Arrays, is_ordinary: bool, firsts: np.ndarray, digests: np.ndarray, keys: np.ndarray
) -> None:
    """Hash all that a round reads for each block. A link between equal digits adds nothing."""
    starts, sources, kinds, is_diagonal, matters = links
    for block in range(len(keys)):
        own = digests[block]
        key = mixed(mixed(own) + np.uint64(firsts[block + 1] - firsts[block]))
        is_flat = own & _FLAT != 0
        for link in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            other = digests[np.uint32(sources[link])]
            cancels = is_ordinary & (other == own) & (is_flat | is_diagonal[link])
            key += mixed(other + mixed(np.uint64(kinds[link] + 1))) * np.uint64(not cancels)
            matters[link] = not cancels
        keys[block, 0] = key


@kernel
def _take_round(
    links: Arrays, strips: Arrays, places: Arrays, round_: Round, scratch: Arrays, found: Arrays
) -> None:
    """Sum and `rehash` the rows of some blocks. Note each one's digest, and its count."""
    starts, sources, matrices, codes, matters = links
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
            if not matters[link]:
                continue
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
