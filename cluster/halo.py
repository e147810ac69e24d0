"""The halo: which entries of a distributed vector a rank needs from others, and their exchange.

A rank's copy of a vector holds its owned entries first, then its ghosts in order of global index.
Scattering forward refreshes ghosts from their owners; scattering in reverse folds ghosts into them.
"""

import itertools
from collections.abc import Iterable
from typing import Any, Final

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of, pieces, wait

_HALO_TAG = 2
_LONG_RUN = 4096
_Messages = Iterable[tuple[int, np.ndarray]]


class Halo:
    """An exchange plan, built once. Building it and all scatters are collective."""

    def __init__(
        self,
        comm: Comm,
        owned: int,
        ghosts: np.ndarray | None = None,
        places: np.ndarray | None = None,
    ) -> None:
        """Plan for `owned` entries here, and the sorted global indices `ghosts`.

        `places` says where vectors keep each owned entry, if not in order.
        """
        self.comm = comm
        self.owned = owned
        self.ghosts = np.empty(0, np.int64) if ghosts is None else ghosts
        self.offsets = offsets_of(comm.gather_counts(owned))
        self.first = int(self.offsets[comm.rank])
        self.total = int(self.offsets[-1])
        self.extent = owned + len(self.ghosts)
        self.ghost_cuts = np.searchsorted(self.ghosts, self.offsets)
        wanted, counts = comm.exchange(np.split(self.ghosts, self.ghost_cuts[1:-1]))
        wanted = wanted - self.first
        self.shared: Final = wanted if places is None else places[wanted].astype(np.int64)
        """The owned entries that other ranks need, rank by rank."""
        self.shared_cuts = offsets_of(counts)
        self._ghosts_by_owner = parts_by_rank(self.ghost_cuts)
        self._shared_by_reader = parts_by_rank(self.shared_cuts)
        # Long runs of entries, as between stripes, each go as a message straight from the vector.
        self._send_runs = [
            (rank, as_slice(self.shared[run]))
            for rank, at in self._shared_by_reader
            for run in long_runs(wanted, at, at.stop - at.start)
        ]
        self._receive_runs = [
            (r, run)
            for r, at in self._ghosts_by_owner
            for run in long_runs(self.ghosts, at, at.stop - at.start)
        ]

    def only(self, ghosts: np.ndarray) -> Halo:
        """Return the plan for a mask of the ghosts. Collective."""
        is_partial = self.comm.any(not ghosts.all())
        return Halo(self.comm, self.owned, self.ghosts[ghosts]) if is_partial else self

    def to_global(self, indices: np.ndarray) -> np.ndarray:
        """Turn local indices, of owned entries or ghosts, into global ones."""
        result = indices.astype(np.int64) + self.first
        foreign = np.flatnonzero(indices >= self.owned)
        result[foreign] = self.ghosts[indices[foreign] - self.owned]
        return result

    def owners(self, indices: np.ndarray) -> np.ndarray:
        """Return the rank that owns each global index."""
        return np.searchsorted(self.offsets, indices, side="right") - 1

    def begin_forward(self, vector: np.ndarray, ghosts: np.ndarray | None = None) -> list[Any]:
        """Start to refresh the ghosts (by default `vector`'s own); finish with `comm.wait`.

        Until then, the owned entries must not change.
        """
        ghosts = vector[self.owned : self.extent] if ghosts is None else ghosts
        outgoing = ((rank, np.ascontiguousarray(vector[at])) for rank, at in self._send_runs)
        return self.post(_parts(ghosts, self._receive_runs), outgoing)

    def forward(self, vector: np.ndarray) -> None:
        """Refresh the ghosts of `vector`. Its entries may be rows of a 2-d array."""
        wait(self.begin_forward(vector))

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of owned `values`, followed by their ghosts."""
        vector = np.empty((self.extent, *values.shape[1:]), values.dtype)
        vector[: self.owned] = values
        self.forward(vector)
        return vector

    def fetched(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Return the entries at any rising global indices, given the owned `values`."""
        first, end = np.searchsorted(indices, [self.first, self.first + self.owned])
        plan = Halo(self.comm, self.owned, np.delete(indices, slice(first, end)))
        own = values[indices[first:end] - self.first]
        return np.insert(plan.answer(values[plan.shared]), first, own)

    def answer(self, values: np.ndarray) -> np.ndarray:
        """Send one value for each entry of `shared`; return one for each ghost."""
        ghosts = np.empty((len(self.ghosts), *values.shape[1:]), values.dtype)
        wait(
            self.post(_parts(ghosts, self._ghosts_by_owner), _parts(values, self._shared_by_reader))
        )
        return ghosts

    def reverse(self, vector: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Fold the ghosts of `vector` into their owners' entries."""
        combine.at(vector, self.shared, self.collect(vector[self.owned :]))

    def collect(self, ghosts: np.ndarray) -> np.ndarray:
        """Send one value for each ghost; return one for each entry of `shared`."""
        incoming = np.empty((len(self.shared), *ghosts.shape[1:]), ghosts.dtype)
        outgoing = _parts(ghosts, self._ghosts_by_owner)
        wait(self.post(_parts(incoming, self._shared_by_reader), outgoing))
        return incoming

    def post(self, incoming: _Messages, outgoing: _Messages) -> list[Any]:
        """Start to receive and send contiguous arrays, each paired with the other rank."""
        raw = self.comm.raw
        return [
            *(raw.Irecv(p, rank, _HALO_TAG) for rank, part in incoming for p in pieces(part)),
            *(raw.Isend(p, rank, _HALO_TAG) for rank, part in outgoing for p in pieces(part)),
        ]


def _parts(array: np.ndarray, runs: list[tuple[int, slice]]) -> _Messages:
    return ((rank, array[at]) for rank, at in runs)


def long_runs(indices: np.ndarray, part: slice, entries: int) -> list[slice]:
    """Cut a part of rising indices at its gaps, unless its `entries` would be in short pieces."""
    gaps = part.start + 1 + np.flatnonzero(np.diff(indices[part]) > 1)
    if len(gaps) * _LONG_RUN > entries:
        return [part]
    return [slice(*ends) for ends in itertools.pairwise([part.start, *gaps.tolist(), part.stop])]


def as_slice(indices: np.ndarray) -> np.ndarray | slice:
    """Return a slice in place of indices that are consecutive."""
    return (
        slice(int(indices[0]), int(indices[-1]) + 1) if np.all(np.diff(indices) == 1) else indices
    )


def parts_by_rank(cuts: np.ndarray) -> list[tuple[int, slice]]:
    """Return each rank r whose part `cuts[r]:cuts[r + 1]` is not empty, with that part."""
    return [(int(r), slice(int(cuts[r]), int(cuts[r + 1]))) for r in np.flatnonzero(np.diff(cuts))]
