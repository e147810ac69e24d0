"""What a partition costs in each multiplication (Harrison and Knottenbelt, tables 1 and 2)."""

from dataclasses import dataclass

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.gathering import merged_table
from sojourn.core.jit import kernel
from sojourn.partition.graph import Edges, Graph

ENTRY_BYTES = 8
_BATCH_EDGES = 1 << 22


@dataclass(eq=False)
class Traffic:
    """The work and the messages of each part in one product, which are the same on all ranks.

    Entries are those of the matrix, with one diagonal entry a state.
    """

    states: np.ndarray
    """By part, as are `entries` and `remote`."""
    entries: np.ndarray
    remote: np.ndarray
    """The entries that multiply an element of another part."""
    senders: np.ndarray
    """By message, in order, as are `receivers` and `volumes`."""
    receivers: np.ndarray
    volumes: np.ndarray
    """The elements of the vector in each message."""

    @property
    def halo_bytes(self) -> int:
        """The bytes of all messages."""
        return ENTRY_BYTES * int(self.volumes.sum())

    @property
    def messages(self) -> int:
        """The number of messages."""
        return len(self.volumes)

    @property
    def local_fraction(self) -> float:
        """The share of all entries that need no other part."""
        return float(1 - self.remote.sum() / max(self.entries.sum(), 1))

    @property
    def imbalance(self) -> float:
        """The largest part's entries, over the mean."""
        return float(self.entries.max() / self.entries.mean()) if self.entries.any() else 1.0

    @property
    def sent(self) -> np.ndarray:
        """By part, the elements that it sends."""
        return np.bincount(self.senders, self.volumes, len(self.states)).astype(np.int64)

    @property
    def received(self) -> np.ndarray:
        """By part, the elements that it receives."""
        return np.bincount(self.receivers, self.volumes, len(self.states)).astype(np.int64)

    @property
    def local(self) -> np.ndarray:
        """By part, the share of its entries that need no other part."""
        return 1 - self.remote / np.maximum(self.entries, 1)

    @property
    def reused(self) -> np.ndarray:
        """By part, the share of its remote entries whose element is received for another entry."""
        return (self.remote - self.received) / np.maximum(self.remote, 1)


def traffic_of(graph: Graph, parts: np.ndarray, count: int) -> Traffic:
    """Measure a partition of the states, or blocks, into `count` parts. Collective."""
    comm, starts, extended = graph.comm, graph.edges.starts, graph.halo.extended(parts)
    remote, last_net = np.zeros(count, np.int64), np.full(count, -1, np.int64)
    pairs, volumes = np.empty((2, 0), np.int64)
    cuts = np.searchsorted(starts[:-1], np.arange(0, starts[-1], _BATCH_EDGES))
    for first, end in zip(cuts, [*cuts[1:], len(parts)], strict=False):
        found, senders = _halo_entries(graph.edges, first, end, extended, remote, last_net)
        times = np.ones(len(found)) if graph.sizes is None else graph.sizes[senders]
        pairs, volumes = _summed(np.append(pairs, found), np.append(volumes, times))
    pairs, volumes = merged_table(comm, _summed, pairs, volumes)
    states = comm.sum(np.bincount(parts, graph.sizes, count).astype(np.int64))
    entries = graph.loads_by(parts, count)
    return Traffic(states, entries, comm.sum(remote), pairs // count, pairs % count, volumes)


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, which = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(which, values).astype(np.int64)


@kernel
def _halo_entries(
    edges: Edges, first: int, end: int, parts: np.ndarray, remote: np.ndarray, last_net: np.ndarray
) -> np.ndarray:
    """List `sender * count + receiver`, above the vertex, for each one that travels.

    Count the remote entries too.
    """
    pairs, found = np.empty((2, edges.starts[end] - edges.starts[first]), np.int64), 0
    for state in range(first, end):
        for at in range(edges.starts[state], edges.starts[state] + edges.successors[state]):
            part = parts[edges.neighbours[at]]
            if part != parts[state]:
                remote[part] += 1
                pairs[0, found], pairs[1, found] = parts[state] * len(remote) + part, state
                found += last_net[part] != state
                last_net[part] = state
    return pairs[:, :found]


def densities(graph: Graph, parts: np.ndarray, count: int, *, bins: int = 400) -> np.ndarray:
    """Count the transposed matrix's entries in bins, as it is and sorted by part. Collective.

    Position p of n falls in bin `p * bins // n`, with fewer bins for fewer states.
    """
    halo, comm = graph.halo, graph.comm
    bins = max(min(bins, halo.total), 1)
    sizes = np.bincount(parts, minlength=count)
    firsts = offsets_of(comm.sum(sizes))[:-1] - offsets_of(sizes)[:-1]
    # Each rank adds up the sizes on earlier ranks for a share of the parts.
    width = -(-count // comm.size)
    table = comm.transpose(np.pad(sizes, (0, width * comm.size - count)).reshape(comm.size, width))
    firsts += comm.transpose(table.cumsum(axis=0) - table).ravel()[:count]
    order = np.argsort(parts.astype(np.min_scalar_type(count)), kind="stable")
    moved = np.empty(halo.owned, np.int64)
    moved[order] = firsts[parts[order]] + np.arange(halo.owned)
    pictures = np.zeros((2, bins, bins), np.int64)
    for picture, places in zip(pictures, (halo.first + np.arange(halo.owned), moved), strict=True):
        cells = halo.extended((places * bins // max(halo.total, 1)).astype(np.int32))
        _add_to_bins(graph.edges, cells, picture)
    return comm.sum(pictures)


@kernel
def _add_to_bins(edges: Edges, cells: np.ndarray, picture: np.ndarray) -> None:
    """Add 1 to picture[cells[j], cells[i]] for each entry (i, j), the diagonal included."""
    for state in range(len(edges.successors)):
        picture[cells[state], cells[state]] += 1
        for at in range(edges.starts[state], edges.starts[state] + edges.successors[state]):
            picture[cells[edges.neighbours[at]], cells[state]] += 1
