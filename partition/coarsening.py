"""Clustering by size-constrained label propagation (Meyerhenke, Sanders and Schulz).

Clusters span ranks freely. Each vertex chooses once, in one of a few turns. In a turn all see the
same labels, so the clusters are the same on any number of ranks.
"""

import numpy as np

from sojourn.core.jit import kernel
from sojourn.partition.graph import Edges, Graph, fetch_ahead, locate, totals, weight_of
from sojourn.partition.hashing import scrambled

_TURNS = 5
_PACK = 4
"""The consecutive vertices that are merged where label propagation finds no clusters."""
_NOISE = 1.5
"""Each label's score is multiplied by a random factor in [1, 1 + _NOISE).

Without it, all vertices of a lattice choose the same direction, and clusters are long and thin.
"""


def cluster_labels(graph: Graph, heaviest: int) -> np.ndarray:
    """Label the owned vertices, for clusters of a load up to about `heaviest`. Collective."""
    comm, halo, owned = graph.comm, graph.halo, graph.halo.owned
    labels, sizes = graph.names(), halo.extended(graph.loads)
    table = np.zeros((8 * np.diff(graph.edges.starts).max(initial=0) + 256, 2), np.int64)
    turns = (scrambled(labels[:owned]) % _TURNS).astype(np.uint8)
    for turn in range(_TURNS):
        movers = np.flatnonzero(turns == turn)
        labels[movers] = _best_labels(
            graph.edges, graph.loads, movers, labels, sizes, heaviest, table
        )
        halo.forward(labels)
        directory, slots = locate(comm, owned, labels)
        sizes = totals(directory, slots[:owned], graph.loads)[slots]
    labels, loads = labels[:owned], sizes[:owned]

    # Around a vertex of high degree, clusters overfill or stay single. Group those by index.
    loose, alone = loads > 3 * heaviest, loads == graph.loads
    if comm.sum(np.count_nonzero(alone | loose)) > halo.total // 2:
        loose |= alone
    packed = np.flatnonzero(loose)
    names = packed + halo.first
    labels[packed] = np.where(2 * graph.loads[packed] <= heaviest, names - names % _PACK, names)
    return labels


@kernel
def _best_labels(
    edges: Edges,
    loads: np.ndarray,
    movers: np.ndarray,
    labels: np.ndarray,
    sizes: np.ndarray,
    heaviest: int,
    table: np.ndarray,
) -> np.ndarray:
    """Give each mover the cluster with room that maximises edge weight * size * noise.

    `sizes` is the load of each vertex's cluster. `table` is an empty hash table of (label, weight).
    """
    chosen, used = np.empty(len(movers), np.int64), np.empty(len(table), np.uint32)
    for k, vertex in enumerate(movers):
        fetch_ahead(edges, movers, k)
        begin, end = np.uint64(edges.starts[vertex]), np.uint64(edges.starts[vertex + 1])
        mask, own, load = 255, labels[vertex], loads[vertex]
        while mask < 4 * (end - begin):
            mask += mask + 1
        best, label = 0.0, own
        for at in range(begin, end):
            other = np.uint32(edges.neighbours[at])
            name = labels[other]
            bits = name * 0x2545F4914F6CDD1D
            slot = np.uint32(bits >> 32 & mask)
            while (table[slot, 1] != 0) & (table[slot, 0] != name):
                slot = np.uint32((slot + 1) & mask)
            table[slot, 0], used[at - begin] = name, slot
            table[slot, 1] += weight_of(edges, at)
            size = sizes[other] + load * (name != own)
            score = table[slot, 1] * (1 + _NOISE / 65536 * (bits >> 48 & 0xFFFF)) * size
            score *= (size <= heaviest) | (name == own)
            better = (score > best) | ((score == best) & (score > 0) & (name < label))
            best, label = (score, name) if better else (best, label)
        for slot in used[: end - begin]:
            table[slot, 1] = 0
        chosen[k] = label
    return chosen
