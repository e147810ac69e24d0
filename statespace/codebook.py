"""Short codes for values that repeat, such as the few distinct rates of a chain."""

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.statespace.keys import copy_row
from sojourn.statespace.rowset import RowSet, find, include

_SHARED_CODES = 1 << 16


class Codebook:
    """Numbers rows of 8-byte items in order of first sight.

    Once 65,536 are known, each further new row simply gets a code of its own. So a chain with
    all its rates distinct costs no more than storing them plainly, plus a 4-byte code.
    """

    def __init__(self, width: int) -> None:
        slots = np.zeros(4 * _SHARED_CODES, np.int32)
        self._known = RowSet(np.empty((256, width), np.int64), slots, np.zeros(1, np.int64))

    @property
    def count(self) -> int:
        return int(self._known.size[0])

    @property
    def rows(self) -> np.ndarray:
        return self._known.rows[: self.count]

    @property
    def dtype(self) -> type[np.unsignedinteger]:
        """The type that holds all codes given so far."""
        return np.min_scalar_type(max(self.count - 1, 0)).type

    def encode(self, values: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(values).view(np.int64).reshape(-1, self._known.rows.shape[1])
        codes = np.empty(len(rows), np.uint32)
        done = 0
        while done < len(rows):
            if self.count == len(self._known.rows):
                doubled = np.concatenate([self.rows, np.empty_like(self.rows)])
                self._known = self._known._replace(rows=doubled)
            done = _encode(self._known, rows, done, codes)
        return codes


@kernel
def _encode(known: RowSet, rows: np.ndarray, first: int, codes: np.ndarray) -> int:
    """Set codes[i] to the number of rows[i], from `first` on. Return the i where room ran out."""
    if rows.shape[1] == 1 and known.rows.shape[1] == 1:  # see keys.py
        return _encode_rows(known, rows, first, codes)
    return _encode_rows(known, rows, first, codes)


@inline
def _encode_rows(known: RowSet, rows: np.ndarray, first: int, codes: np.ndarray) -> int:
    """Do the work of `_encode`, which inlines this apart for rows of one word."""
    for row in range(max(first, 0), len(rows)):
        code = find(known, rows, row)
        if code < 0:
            code = known.size[0]
            if code == len(known.rows):
                return row
            if code < _SHARED_CODES:
                include(known, rows, row)
            else:  # stored, but never found again
                copy_row(known.rows, code, rows, row)
                known.size[0] += 1
        codes[row] = code
    return len(rows)
