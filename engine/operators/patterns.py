"""Vectors coded slice by slice: a code names a pattern of 8 values in a `Codebook`."""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.core.simd import LANES
from sojourn.statespace.chain import Weights
from sojourn.statespace.codebook import Codebook

_BATCH_ROWS = 1 << 16
"""So many entries of a dense vector are coded at a time."""


class Coded(NamedTuple):
    """The slices of a vector that are not all 0, in rising order, and their patterns."""

    slices: np.ndarray
    codes: np.ndarray


def coded_slices(vector: np.ndarray | Weights, book: Codebook) -> Coded:
    """Code a vector in a book of width 8 whose pattern 0 is all zeros."""
    if isinstance(vector, Weights):
        slices, places = np.unique(vector.indices // LANES, return_inverse=True)
        packed = Weights(places * LANES + vector.indices % LANES, vector.values)
        return Coded(slices.astype(np.uint32), book.encode(packed.dense(len(slices) * LANES)))
    codes = slice_patterns(vector, book)
    return Coded(np.flatnonzero(codes).astype(np.uint32), codes[codes > 0])


def slice_patterns(vector: np.ndarray, book: Codebook) -> np.ndarray:
    """Code a vector slice by slice in a book of width 8; most chains have few distinct slices."""
    codes = np.empty(-(-len(vector) // LANES), np.uint32)
    for first in range(0, len(vector), _BATCH_ROWS):
        part = vector[first : first + _BATCH_ROWS].astype(np.float64, copy=False)
        if len(part) % LANES:
            part = np.concatenate([part, np.zeros(-len(part) % LANES)])
        codes[first // LANES :][: len(part) // LANES] = book.encode(part)
    return codes


def new_book() -> Codebook:
    """Make a book for the patterns of slices, in which 0 stands for zeros."""
    book = Codebook(LANES)
    book.encode(np.zeros(LANES))
    return book


def patterns_of(book: Codebook) -> np.ndarray:
    """Return a book's patterns end to end, aligned with the lines of the cache."""
    patterns = mapped_zeros(book.rows.size, np.float64)
    patterns[:] = book.rows.view(np.float64).ravel()
    return patterns
