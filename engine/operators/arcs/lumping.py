"""Stored arcs as the `Matrix` that lumping reads."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import kernel
from sojourn.engine.operators.arcs.transposition import transposed
from sojourn.engine.operators.lumping.matrix import PIECE_ENTRIES, Groups, Matrix, Piece
from sojourn.engine.operators.lumping.signatures import Round, rehash
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.rowset import numbered


class ArcMatrix(Matrix):
    """A row has the arcs into its state, or out of it. `Matrix` says what each method does."""

    def __init__(self, arcs: Arcs, outgoing: bool) -> None:
        self._arcs, self._outgoing = arcs, outgoing
        self.halo, self.extent = arcs.halo, arcs.halo.extent
        self.rates = arcs.rates
        self._totals = mapped_zeros(self.extent, np.int64)

    @cached_property
    def _rows(self) -> Arcs:
        """The arcs by row. Rounds do without them, so a search that fails makes no copy."""
        return transposed(self._arcs) if self._outgoing else self._arcs

    def take_round(self, round_: Round) -> int:
        self.halo.forward(round_.digits)
        self._totals[:] = 0
        _add_products(self._arcs.arrays, round_, self._totals)
        if self._outgoing:
            self.halo.reverse(self._totals)
        return _rehash(round_, self._totals[: self.halo.owned])

    def grouped(self, labels: np.ndarray, expected: int) -> Groups:
        labels = self._rows.halo.extended(labels[: self.halo.owned])
        groups, firsts = numbered(labels[:, None], expected)
        return Groups(groups, firsts, labels[firsts])

    def current(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.halo.owned]

    def pieces(self, groups: np.ndarray) -> Iterator[Piece]:
        arcs = self._rows
        rates = np.append(arcs.rates, 0.0)
        cuts = np.searchsorted(arcs.starts, np.arange(0, arcs.starts[-1], PIECE_ENTRIES))
        for first, end in itertools.pairwise([0, *cuts.tolist(), arcs.rows]):
            starts = arcs.starts[first : end + 1]
            entries = slice(starts[0], starts[-1])
            sources, codes = arcs.sources[entries], arcs.codes[entries].astype(np.uint32)
            rows = np.repeat(np.arange(first, end, dtype=np.int32), np.diff(starts))
            codes[sources == rows] = len(arcs.rates)
            yield Piece(groups[first:end], starts - starts[0], groups.take(sources), codes, rates)


@kernel
def _add_products(arcs: Arrays, round_: Round, totals: np.ndarray) -> None:
    """Add Q h to `totals` in ordinary lumping. In exact lumping, set them to h R."""
    starts, sources, codes, _ = arcs
    digits, residues = round_.digits, round_.residues
    for row in range(len(starts) - 1):
        first, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if round_.is_ordinary:
            digit = digits[row]
            for arc in range(first, end):
                source = np.uint32(sources[arc])
                totals[source] += residues[codes[arc]] * (digit - digits[source])
        else:
            total = 0
            for arc in range(first, end):
                source = np.uint32(sources[arc])
                total += residues[codes[arc]] * (digits[source] if source != row else 0)
            totals[row] = total


@kernel
def _rehash(round_: Round, totals: np.ndarray) -> int:
    return rehash(round_, 0, totals)
