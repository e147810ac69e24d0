"""The chain as a distributed undirected graph, and its contraction to a coarser one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.core import simd
from sojourn.core.jit import inline, kernel
from sojourn.partition.bulk import Bulk, light_sizes
from sojourn.statespace.arcs import Arcs, Arrays

_HEAVIEST_EDGE = np.iinfo(np.int32).max
_NOTHING = np.empty(0, np.int32)


class Edges(NamedTuple):
    """Vertex v has the neighbours `starts[v]:starts[v + 1]`: int32 local indices, in any order."""

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    """int32, or empty if all are 1."""
    successors: np.ndarray = _NOTHING
    """Unless the vertices are clusters: how many of the first neighbours are its successors.
    With the vertex itself, they are the pins of its column's net. The rest are predecessors."""


@dataclass(eq=False)
class Graph:
    """A rank's vertices with their edges. A vertex is a state, a block, or a cluster."""

    halo: Halo
    edges: Edges
    loads: np.ndarray
    """int64: the matrix entries that each owned vertex stands for."""
    of_states: bool
    """Whether the vertices are states."""
    sizes: np.ndarray | None = None
    """If the vertices are blocks: the states of each owned one."""

    @property
    def comm(self) -> Comm:
        """The ranks that share the vertices."""
        return self.halo.comm

    def names(self) -> np.ndarray:
        """Return the global index of each owned vertex and ghost."""
        halo = self.halo
        return np.concatenate([np.arange(halo.first, halo.first + halo.owned), halo.ghosts])

    def loads_by(
        self, parts: np.ndarray, count: int, among: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Add up by part the loads of some owned vertices, given their `parts`. Collective."""
        sums = np.zeros(count, np.int64)
        np.add.at(sums, parts, self.loads[among])
        return np.asarray(self.comm.sum(sums))


@inline
def weight_of(edges: Edges, at: Any) -> int:
    """Return the weight of the edge at position `at`."""
    return edges.weights[at] if len(edges.weights) else 1


@inline
def fetch_ahead(edges: Edges, vertices: np.ndarray, k: int) -> None:
    """Prefetch for a loop over scattered vertices, which is at its k-th."""
    last = len(vertices) - 1
    simd.prefetch(edges.starts, vertices[min(k + 16, last)])
    at = edges.starts[vertices[min(k + 8, last)]]
    for line in (at, at + 16):
        simd.prefetch(edges.neighbours, line)
        if len(edges.weights):
            simd.prefetch(edges.weights, line)


def locate(comm: Comm, owned: int, indices: np.ndarray) -> tuple[Halo, np.ndarray]:
    """Return a halo that covers some global indices, and their local indices in it. Collective."""
    first = offsets_of(comm.gather_counts(owned))[comm.rank]
    local = np.subtract(indices, first, out=np.empty(len(indices), np.int32), casting="unsafe")
    if comm.size == 1:
        return Halo(comm, owned), local
    foreign = np.flatnonzero((indices < first) | (indices >= first + owned))
    ghosts, which = np.unique(indices[foreign], return_inverse=True)
    local[foreign] = owned + which
    return Halo(comm, owned, ghosts), local


def graph_of(arcs: Arcs, bulk: Bulk | None = None) -> Graph:
    """Join states that an arc joins; arcs both ways give two edges. Collective.

    With a `bulk`, the vertices are blocks, and an edge weighs what its source would have to send.
    """
    comm, owned = arcs.comm, arcs.rows
    at = np.flatnonzero(arcs.sources >= owned)
    heads = np.searchsorted(arcs.starts, at, "right") - 1
    distinct = (at == arcs.starts[heads]) | (arcs.sources[at] != arcs.sources[at - 1])
    tails, heads = arcs.halo.to_global(arcs.sources[at[distinct]]), heads[distinct]
    tails, heads = comm.route(arcs.halo.owners(tails), tails, heads + arcs.halo.first)
    tails -= arcs.halo.first
    halo, local = locate(comm, owned, np.concatenate([arcs.halo.ghosts, heads]))
    ghosts, heads = np.split(local, [len(arcs.halo.ghosts)])

    loads, successors = np.ones(owned, np.int64), np.zeros(owned, np.int32)
    np.add.at(successors, tails, np.int32(1))
    _count_edges(arcs.starts, arcs.sources, loads, successors)
    starts = offsets_of(loads + successors - 1)
    edges = Edges(starts, mapped_zeros(starts[-1], np.int32), _NOTHING, successors)
    _place_edges(arcs.starts, arcs.sources, ghosts, (tails, heads), edges)
    if bulk is None:
        return Graph(halo, edges, loads, True)
    rows = np.repeat(np.arange(owned), np.diff(starts))
    is_outward = np.arange(len(rows)) < (starts[:-1] + successors)[rows]
    sent = halo.extended(light_sizes(comm, bulk.states))
    edges = edges._replace(weights=sent[np.where(is_outward, rows, edges.neighbours)])
    return Graph(halo, edges, bulk.entries, False, bulk.states)


@inline
def is_entry(starts: np.ndarray, sources: np.ndarray, row: int, arc: int) -> bool:
    """Whether an arc is a matrix entry of its own: not a self-loop, nor parallel to the last."""
    return sources[arc] != row and (arc == starts[row] or sources[arc] != sources[arc - 1])


@kernel
def _count_edges(
    starts: np.ndarray, sources: np.ndarray, loads: np.ndarray, successors: np.ndarray
) -> None:
    """Add each state's distinct predecessors to `loads`, and count its owned `successors`."""
    for row in range(len(loads)):
        for arc in range(starts[row], starts[row + 1]):
            if is_entry(starts, sources, row, arc):
                loads[row] += 1
                if sources[arc] < len(loads):
                    successors[np.uint32(sources[arc])] += 1


@kernel
def _place_edges(
    starts: np.ndarray, sources: np.ndarray, ghosts: np.ndarray, foreign: Arrays, edges: Edges
) -> None:
    """Fill each state's list of neighbours: its successors, and then its predecessors.

    `ghosts` renames the arcs' ghosts; `foreign` has the ends of the arcs that other ranks hold.
    """
    tails, heads = foreign
    owned, cursors = len(edges.successors), edges.starts.copy()
    for row in range(owned):
        at = edges.starts[row] + edges.successors[row]
        for arc in range(starts[row], starts[row + 1]):
            if is_entry(starts, sources, row, arc):
                source = np.uint32(sources[arc])
                if source < owned:
                    edges.neighbours[np.uint64(cursors[source])] = row
                    cursors[source] += 1
                edges.neighbours[at] = source if source < owned else ghosts[source - owned]
                at += 1
    for arc in range(len(tails)):
        edges.neighbours[cursors[tails[arc]]] = heads[arc]
        cursors[tails[arc]] += 1


def totals(halo: Halo, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add values up by local index, over all ranks. Ghosts get their sums too. Collective."""
    sums = np.zeros(halo.extent, np.int64)
    np.add.at(sums, indices, values)
    halo.reverse(sums)
    halo.forward(sums)
    return sums


def contract(graph: Graph, labels: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Merge owned vertices by label, which is the global index of any vertex. Collective.

    Return the coarse graph, in order of label, and each owned vertex's global index in it.
    """
    comm, owned = graph.comm, graph.halo.owned
    directory, slots = locate(comm, owned, labels)
    loads = totals(directory, slots, graph.loads)[:owned]
    count = int(np.count_nonzero(loads))
    first = offsets_of(comm.gather_counts(count))[comm.rank]
    coarse = directory.extended(np.cumsum(loads > 0) + (first - 1))[slots]
    loads = loads[loads > 0]

    halo, local = locate(comm, count, graph.halo.extended(coarse))
    edges = _merged(graph.edges, local[:owned], local, halo.extent, halo.extent)
    if comm.size > 1:
        halo, edges, rows = _send_ghost_rows(halo, edges)
        edges = _merged(edges, rows, np.arange(halo.extent, dtype=np.int32), count, halo.extent)
    return Graph(halo, edges, loads, False), coarse


def _send_ghost_rows(halo: Halo, edges: Edges) -> tuple[Halo, Edges, np.ndarray]:
    """Swap the rows of ghosts for those that other ranks have for ours. Uses `edges` up.

    Return the new halo, the rows, and the owned vertex of each.
    """
    comm, owned, kept = halo.comm, halo.owned, edges.starts[halo.owned]
    lengths = np.diff(edges.starts[owned:])
    cuts = edges.starts[owned + halo.ghost_cuts[1:-1]] - kept
    lengths, _ = comm.exchange(np.split(lengths, halo.ghost_cuts[1:-1]))
    names, _ = comm.exchange(np.split(halo.to_global(edges.neighbours[kept:]), cuts))
    weights, _ = comm.exchange(np.split(edges.weights[kept:], cuts))
    wider, local = locate(comm, owned, np.concatenate([halo.ghosts, names]))
    del names
    ghosts, arrived = np.split(local, [len(halo.ghosts)])
    neighbours = edges.neighbours[:kept]
    foreign = neighbours >= owned
    neighbours[foreign] = ghosts[neighbours[foreign] - owned]
    joined = Edges(
        offsets_of(np.concatenate([np.diff(edges.starts[: owned + 1]), lengths])),
        np.concatenate([neighbours, arrived]),
        np.concatenate([edges.weights[:kept], weights]),
    )
    return wider, joined, np.concatenate([np.arange(owned), halo.shared]).astype(np.int32)


def _merged(edges: Edges, rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> Edges:
    """Add row v into row `rows[v]`, with neighbour u renamed `columns[u]`. Loops vanish."""
    # Room for the worst case costs nothing until it is touched.
    room = [mapped_zeros(len(edges.neighbours) + 1, np.int32) for _ in range(2)]
    merged = Edges(np.zeros(height + 1, np.int64), *room)
    _merge_rows(edges, grouped(rows, height), columns, np.zeros(width, np.int64), merged)
    return Edges(merged.starts, *(array[: merged.starts[-1]] for array in room))


@kernel
def grouped(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort: return where each group starts, and the positions of its members."""
    cursors, members = np.zeros(count + 2, np.int64), np.empty(len(groups), np.int32)
    for group in groups:
        cursors[group + 2] += 1
    for group in range(count):
        cursors[group + 2] += cursors[group + 1]
    for member in range(len(groups)):
        members[cursors[groups[member] + 1]] = member
        cursors[groups[member] + 1] += 1
    return cursors[:-1], members


@kernel
def _merge_rows(
    edges: Edges, groups: Arrays, columns: np.ndarray, sums: np.ndarray, merged: Edges
) -> None:
    """Set merged[r, c] = sum of edges[v, u] over v in group r and columns[u] = c, for c != r.

    Group r is `members[firsts[r]:firsts[r + 1]]`. `sums` is scratch space, all zero.
    """
    firsts, members = groups
    count = 0
    for row in range(len(firsts) - 1):
        begin, sums[row] = count, 1  # so that the row never lists itself
        for k in range(firsts[row], firsts[row + 1]):
            fetch_ahead(edges, members, k)
            member = members[k]
            for at in range(np.uint64(edges.starts[member]), np.uint64(edges.starts[member + 1])):
                column = np.uint32(columns[np.uint32(edges.neighbours[at])])
                merged.neighbours[np.uint64(count)] = column
                count += sums[column] == 0
                sums[column] += weight_of(edges, at)
        for at in range(np.uint64(begin), np.uint64(count)):
            column = np.uint32(merged.neighbours[at])
            merged.weights[at], sums[column] = min(sums[column], _HEAVIEST_EDGE), 0
        sums[row], merged.starts[row + 1] = 0, count
