"""Stored arcs as the `Matrix` that lumping reads."""

import itertools
from collections.abc import Iterator

import numpy as np

from sojourn.core import hints
from sojourn.core.jit import kernel
from sojourn.engine.operators.lumping.matrix import PIECE_ENTRIES, Matrix, Piece
from sojourn.engine.operators.lumping.signatures import Round, rehash
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.rowset import numbered

_ROWS = 1024
"""The rows that are summed before they are hashed."""


class ArcMatrix(Matrix):
    """A row has the arcs into its state. `Matrix` says what each method does."""

    def __init__(self, arcs: Arcs) -> None:
        self._arcs, self.halo, self.extent = arcs, arcs.halo, arcs.halo.extent
        self.rates = np.append(arcs.rates, 0.0)

    def take_round(self, round_: Round) -> int:
        self.halo.forward(round_.digits)
        return _take_round(self._arcs.arrays, round_, np.empty(_ROWS, np.int64))

    def grouped(self, labels: np.ndarray, expected: int) -> tuple[np.ndarray, np.ndarray]:
        self.halo.forward(labels)
        return numbered(labels[:, None], expected)

    def current(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.halo.owned]

    def pieces(self, groups: np.ndarray) -> Iterator[Piece]:
        arcs = self._arcs
        cuts = np.searchsorted(arcs.starts, np.arange(0, arcs.starts[-1], PIECE_ENTRIES))
        for first, end in itertools.pairwise([0, *cuts.tolist(), arcs.rows]):
            starts = arcs.starts[first : end + 1]
            entries = slice(starts[0], starts[-1])
            sources, codes = arcs.sources[entries], arcs.codes[entries].astype(np.uint32)
            rows = np.repeat(np.arange(first, end, dtype=np.int32), np.diff(starts))
            codes[sources == rows] = len(arcs.rates)
            yield Piece(groups[first:end], starts - starts[0], groups.take(sources), codes)


@kernel
def _take_round(arcs: Arrays, round_: Round, scratch: np.ndarray) -> int:
    """Sum residue * (h[j] - w h[i]) over each row i, self-loops aside, and `rehash` it."""
    starts, sources, codes, _ = arcs
    digits, residues, count = round_.digits, round_.residues, 0
    for first in range(0, len(starts) - 1, _ROWS):
        totals = scratch[: len(starts) - 1 - first]
        for place in range(len(totals)):
            row, total = np.uint64(first + place), 0
            own = digits[row] * round_.is_ordinary
            for arc in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                hints.keep_rolled()
                source = np.uint32(sources[arc])
                total += residues[codes[arc]] * (digits[source] - own if source != row else 0)
            totals[place] = total
        count += rehash(round_, first, totals)
    return count
