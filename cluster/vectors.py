"""Distributed vectors of doubles, laid out for the vector kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sojourn.cluster.comm import offsets_of, wait
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.cluster.team import Team
from sojourn.core.simd import LANES

PAD = LANES
"""Zeros in front of the entries. Behind them come zeros up to whole slices, and one slice more."""


class Vector:
    """A rank's part of a vector, and its ghosts. Kernels take the padded arrays."""

    def __init__(self, halo: Halo, padded: np.ndarray, padded_ghosts: np.ndarray) -> None:
        self.halo, self.padded, self.padded_ghosts = halo, padded, padded_ghosts
        self.owned = padded[PAD : PAD + halo.owned]
        self.ghosts = padded_ghosts[PAD : PAD + len(halo.ghosts)]

    @classmethod
    def zeros(cls, halo: Halo, count: int, dtype: Any = np.float64) -> list[Vector]:
        """Return `count` vectors. They share their ghosts, so only the last scatter's are valid."""
        ghosts = _padded_rows(1, len(halo.ghosts), dtype)[0]
        return [cls(halo, row, ghosts) for row in _padded_rows(count, halo.owned, dtype)]

    def scatter(self) -> None:
        """Refresh the ghosts from their owners. Collective."""
        wait(self.halo.begin_forward(self.owned, self.ghosts))


class Exchange(Protocol):
    """A plan for refreshing ghosts, such as a `Halo`."""

    def begin_forward(self, vector: np.ndarray, ghosts: np.ndarray | None = None) -> list[Any]:
        """Start to refresh the ghosts, given the owned entries."""


class Ghosts(NamedTuple):
    """The entries that a rank reads of others, in runs that each have one owner."""

    firsts: np.ndarray
    """Rising global indices."""
    lengths: np.ndarray | int
    exchange: Callable[[np.ndarray], Exchange]
    """Plans the messages for a mask of the runs. Collective."""

    @classmethod
    def of(cls, halo: Halo) -> Ghosts:
        return cls(halo.ghosts, 1, halo.only)


class Layout:
    """A vector that a team holds once: each rank's rows in turn, then the ghosts from other teams.

    Building it is collective.
    """

    def __init__(self, halo: Halo, team: Team, alignment: int, ghosts: Ghosts) -> None:
        """Each rank's rows start at a multiple of `alignment`."""
        comm, owners = halo.comm, halo.owners(ghosts.firsts)
        self.team = team
        rank, members = team.comm.rank, team.comm.gather_counts(comm.rank)
        unit = LANES if rank == team.comm.size - 1 else alignment
        firsts = offsets_of(team.comm.gather_counts(-(-halo.owned // unit) * unit))
        self.first, self.last, self.end = (int(firsts[at]) for at in (rank, rank + 1, -1))
        """This rank has the rows `first:last`, and the team those before `end`, with padding."""
        self.slices = (self.last - self.first) // LANES

        shifts = np.zeros(comm.size, np.int64)
        shifts[members] = PAD + firsts[:-1] - halo.offsets[members]
        is_far = ~np.isin(np.arange(comm.size), members)[owners]
        starts = offsets_of(np.broadcast_to(ghosts.lengths, len(owners))[is_far])
        far = PAD + self.end + PAD + offsets_of(team.comm.gather_counts(int(starts[-1])))
        self.places = ghosts.firsts + shifts[owners]
        """By run of ghosts, its position in the padded vector."""
        self.places[is_far] = far[rank] + starts[:-1]
        self.width = _row_width(int(far[-1]) + 2 * PAD)

        self._ghosts = slice(far[rank], far[rank + 1])
        talks = np.zeros(comm.size, np.int64)
        talks[owners[is_far]], talks[comm.rank] = 1, is_far.any()
        talks = comm.max(talks)
        self.has_messages = bool(talks[members].any())
        if talks.any():
            self._exchange = ghosts.exchange(is_far)

    def begin_scatter(self, padded: np.ndarray) -> list[Any]:
        """Start to refresh ghosts from other teams. Until `wait`, rows must not change."""
        return self._exchange.begin_forward(padded[PAD + self.first :], padded[self._ghosts])


def _padded_rows(count: int, length: int, dtype: Any) -> np.ndarray:
    return mapped_zeros((count, _row_width((-(-length // LANES) + 2) * LANES)), dtype)


def _row_width(least: int) -> int:
    """Rows start 72 entries apart modulo a page, so that they use different cache sets."""
    return least + (72 - least) % 512
