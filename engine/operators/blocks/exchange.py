"""The exchange of ghost blocks, which travel whole.

A vector's ghosts are the entries of the ghost blocks of the graph, one block after the other.
"""

from typing import Any

import numpy as np

from sojourn.cluster.comm import offsets_of, wait
from sojourn.cluster.halo import as_slice, long_runs, parts_by_rank
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import joined


class BlockExchange:
    """A plan that has no array by state. Making it is local, and using it is collective."""

    def __init__(self, links: Links, only: np.ndarray | None = None) -> None:
        """With `only`, a mask of the ghost blocks, the others are left out. That is collective."""
        blocks, firsts = links.graph.halo, links.firsts
        if only is not None:
            is_kept = np.append(np.ones(blocks.owned, np.bool_), only)
            blocks, firsts = blocks.only(only), offsets_of(links.sizes[is_kept])
        self._blocks, self._firsts = blocks, firsts
        self.owned = links.halo.owned
        self.ghosts = int(firsts[-1]) - self.owned
        """The number of states in the ghost blocks."""
        sent = offsets_of(links.sizes[blocks.shared])
        self.shared = int(sent[-1])
        """The number of entries that this rank sends."""
        self._sent_blocks = [
            (rank, blocks.shared[run])
            for rank, part in parts_by_rank(blocks.shared_cuts)
            for run in long_runs(blocks.shared, part, sent[part.stop] - sent[part.start])
        ]
        places = firsts[blocks.owned :] - self.owned
        self._received = [
            (rank, slice(places[run.start], places[run.stop]))
            for rank, part in parts_by_rank(blocks.ghost_cuts)
            for run in long_runs(blocks.ghosts, part, places[part.stop] - places[part.start])
        ]

    def begin_forward(self, vector: np.ndarray, ghosts: np.ndarray | None = None) -> list[Any]:
        """Start to refresh the ghosts (by default `vector`'s own); finish with `comm.wait`.

        Until then, the owned entries must not change.
        """
        ghosts = vector[self.owned : self.owned + self.ghosts] if ghosts is None else ghosts
        incoming = ((rank, ghosts[at]) for rank, at in self._received)
        outgoing = ((rank, self._entries(vector, blocks)) for rank, blocks in self._sent_blocks)
        return self._blocks.post(incoming, outgoing)

    def forward(self, vector: np.ndarray) -> None:
        """Refresh the ghosts of a vector that has them behind its owned entries."""
        wait(self.begin_forward(vector))

    def ghosts_of(self, values: np.ndarray) -> np.ndarray:
        """Return the ghosts of the owned `values`."""
        ghosts = np.empty(self.ghosts, values.dtype)
        wait(self.begin_forward(values, ghosts))
        return ghosts

    def _entries(self, vector: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Return the entries of some owned blocks: a view, if the blocks are adjacent."""
        if isinstance(run := as_slice(blocks), slice):
            return np.ascontiguousarray(vector[self._firsts[run.start] : self._firsts[run.stop]])
        return joined(vector, self._firsts, blocks)
