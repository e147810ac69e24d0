"""The exit rates of a chain, for linear solves, with each repeated piece stored once."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.statespace.blocks.pool import joined

_BATCH = 1 << 14
"""The entries that NumPy works on at once, so that its temporaries stay in the cache."""


def batches(length: int) -> Iterator[slice]:
    """Cut a vector of this length into parts that fit in the cache."""
    return (slice(at, min(at + _BATCH, length)) for at in range(0, length, _BATCH))


class Diagonal(NamedTuple):
    """The exit rates D in two doubles: their rounding to one would act as a leak."""

    high: np.ndarray
    low: np.ndarray
    """D less `high`. Empty if that is 0 throughout."""
    pieces: np.ndarray | None = None
    """By block, the piece of `high` and `low` that it has. None if they go by state."""
    starts: np.ndarray = np.zeros(1, np.int64)
    """Piece k is `starts[k]:starts[k + 1]`."""

    def spread(self) -> Diagonal:
        """Return the same diagonal with an entry for each state."""
        has_low = len(self.low) > 0
        low = self._replace(high=self.low).by_state() if has_low else self.low
        return Diagonal(self.by_state(), low)

    def by_state(self) -> np.ndarray:
        """Return D in doubles, which must not be changed."""
        return self.high if self.pieces is None else joined(self.high, self.starts, self.pieces)

    def in_batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of states that fit in the cache, each with its part of `by_state`."""
        if self.pieces is None:
            yield from ((part, self.high[part]) for part in batches(len(self.high)))
            return
        firsts = offsets_of(np.diff(self.starts)[self.pieces])
        cuts = np.searchsorted(firsts, [*range(0, firsts[-1], 2 * _BATCH), firsts[-1]])
        for first, last in itertools.pairwise(dict.fromkeys(cuts.tolist())):
            rates = joined(self.high, self.starts, self.pieces[first:last])
            yield slice(firsts[first], firsts[last]), rates
