"""Distributed vectors of doubles, laid out for the vector kernels."""

from typing import Any

import numpy as np

from sojourn.cluster.comm import offsets_of, wait
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.cluster.team import Team
from sojourn.core.simd import LANES

PAD = LANES
"""Zeros in front of the entries. Behind them come zeros up to whole slices, and one slice more."""
_MOST_ENTRIES = (1 << 31) - (1 << 20)
"""The most entries of a team's vector, so that a position in it has 31 bits."""


class Vector:
    """A rank's part of a vector, and its ghosts. Kernels take the padded arrays."""

    def __init__(self, halo: Halo, padded: np.ndarray, padded_ghosts: np.ndarray) -> None:
        self.halo, self.padded, self.padded_ghosts = halo, padded, padded_ghosts
        self.owned = padded[PAD : PAD + halo.owned]
        self.ghosts = padded_ghosts[PAD : PAD + len(halo.ghosts)]

    @classmethod
    def zeros(cls, halo: Halo, count: int) -> list[Vector]:
        """Return `count` vectors. They share their ghosts, so only the last scatter's are valid."""
        ghosts = _padded_rows(1, len(halo.ghosts))[0]
        return [cls(halo, row, ghosts) for row in _padded_rows(count, halo.owned)]

    def scatter(self) -> None:
        """Refresh the ghosts from their owners. Collective."""
        wait(self.halo.begin_forward(self.owned, self.ghosts))


class Layout:
    """A vector that a team holds once: each rank's rows in turn, then the ghosts from other teams.

    Building it is collective.
    """

    def __init__(self, halo: Halo, team: Team, alignment: int) -> None:
        """Each rank's rows start at a multiple of `alignment`."""
        comm, owners = halo.comm, halo.owners(halo.ghosts)
        self.team = team = Team() if team.comm.sum(halo.extent) > _MOST_ENTRIES else team
        rank, members = team.comm.rank, team.comm.gather_counts(comm.rank)
        unit = LANES if rank == team.comm.size - 1 else alignment
        firsts = offsets_of(team.comm.gather_counts(-(-halo.owned // unit) * unit))
        self.first, self.last, self.end = (int(firsts[at]) for at in (rank, rank + 1, -1))
        """This rank has the rows `first:last`, and the team those before `end`, with padding."""
        self.slices = (self.last - self.first) // LANES

        shifts = np.zeros(comm.size, np.int64)
        shifts[members] = PAD + firsts[:-1] - halo.offsets[members]
        is_far = ~np.isin(np.arange(comm.size), members)[owners]
        far = PAD + self.end + PAD + offsets_of(team.comm.gather_counts(int(is_far.sum())))
        self.places = halo.ghosts + shifts[owners]
        """By ghost, its position in the padded vector."""
        self.places[is_far] = np.arange(far[rank], far[rank + 1])
        self.width = _row_width(int(far[-1]) + PAD)

        self._ghosts, self._halo = slice(far[rank], far[rank + 1]), halo
        if not comm.any(is_far.any()):
            self.has_messages = False
            return
        if comm.any(not is_far.all()):
            self._halo = Halo(comm, halo.owned, halo.ghosts[is_far])
        self.has_messages = team.comm.any(len(self._halo.ghosts) or len(self._halo.shared))

    def begin_scatter(self, padded: np.ndarray) -> list[Any]:
        """Start to refresh ghosts from other teams. Until `wait`, rows must not change."""
        return self._halo.begin_forward(padded[PAD + self.first :], padded[self._ghosts])


def _padded_rows(count: int, length: int) -> np.ndarray:
    return mapped_zeros((count, _row_width((-(-length // LANES) + 2) * LANES)), np.float64)


def _row_width(least: int) -> int:
    """Rows start 72 entries apart modulo a page, so that they use different cache sets."""
    return least + (72 - least) % 512
