"""What lumping needs of a storage form: a product with signatures, and its rows in pieces."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sojourn.cluster.halo import Halo
from sojourn.engine.operators.lumping.signatures import Round

PIECE_ENTRIES = 1 << 17
"""About so many entries are listed at a time, so that they stay in the cache."""


class Piece(NamedTuple):
    """Some rows. Row i has the rate `rates[codes[k]]` to group `ends[k]`, for its k in `starts`."""

    groups: np.ndarray
    """int32: the group of each row's own state."""
    starts: np.ndarray
    ends: np.ndarray
    """int32."""
    codes: np.ndarray
    """uint32. A self-loop has the code of a rate of 0."""
    rates: np.ndarray


class Groups(NamedTuple):
    """A rank's states, and the ghosts that its rows lead to, numbered by the first with a label."""

    of_states: np.ndarray
    """int32."""
    firsts: np.ndarray
    labels: np.ndarray


class Matrix(Protocol):
    """A matrix of rates with a row for each owned state. Its vectors end with their ghosts."""

    halo: Halo
    """Which states each rank owns."""
    extent: int
    """The length of a vector."""
    rates: np.ndarray
    """Those whose residues a round needs."""

    def begin(self, signatures: np.ndarray) -> None:
        """Take note of the signatures before the first round. By default nothing is noted."""
        return

    def take_round(self, round_: Round) -> int:
        """Sum each row and `rehash` it. Count the signatures that are not 0. Collective.

        A signature or digit that is known to equal an earlier one may be left out of date.
        """

    def grouped(self, labels: np.ndarray, expected: int) -> Groups:
        """Group the states by their signatures, into about as many as `expected`. Collective."""

    def current(self, vector: np.ndarray) -> np.ndarray:
        """Return the entries of the owned states whose signatures are up to date."""

    def pieces(self, groups: np.ndarray) -> Iterator[Piece]:
        """List the rows in order. One that repeats an earlier row of its group may be left out."""
