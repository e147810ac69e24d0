"""Which ranks hold which part of the matrix, and getting it there.

A worker is a group of G ranks, of which rank p holds part p. The ranks of a node that hold the same
part share one copy of it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import MemoryGuard, format_bytes
from sojourn.cluster.shared import shared_arrays, shared_room
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.laplace.matrix import OrderedMatrix, Part, ordered_matrix
from sojourn.engine.laplace.shift import BoundaryArcs, Labels
from sojourn.engine.linear.absorbing import AbsorbingChain

_MATRIX_BYTES = 44, 8, 12
"""By state, by arc and by code."""
_BUILDING_BYTES = 100, 20, 12
_VECTOR_BYTES = 2 * 128 + 1
_MOST_ROWS = 1 << 31


def choose_group_size(chain: AbsorbingChain, wanted: int | None) -> int:
    """Check the wanted size, or find the least that fits in memory. Collective."""
    comm, node = chain.comm, chain.comm.node
    sizes = [size for size in range(1, comm.size + 1) if comm.size % size == 0]
    if wanted is not None and wanted not in sizes:
        raise InputError(
            f"`group_size={wanted}` does not divide the {comm.size} rank{'s' * (comm.size > 1)} "
            f"into equal groups; use {' or '.join(map(str, sizes))}, or another number of ranks"
        )
    counts = comm.sum([chain.arcs.rows, len(chain.arcs.sources), len(chain.arcs.rates)])
    free, room = MemoryGuard(comm).share * node.size, shared_room(node)
    for size in sizes if wanted is None else [wanted]:
        parts, matrix = min(size, node.size), counts @ _MATRIX_BYTES / size
        copies = parts if parts * matrix <= room else node.size
        solving = copies * matrix + node.size * _VECTOR_BYTES * chain.states / size
        needed = max(solving, parts * (counts @ _BUILDING_BYTES) / size)
        if not comm.any(needed > free or max(counts[0], counts[2]) / size >= _MOST_ROWS):
            return size
    advice = "use more nodes" if size == comm.size else "raise `group_size`, or leave it out"
    raise LimitError(
        f"not enough memory: with a group size of {size}, the Laplace solver needs "
        f"{format_bytes(comm.max(needed))} on a node, and one has {format_bytes(comm.min(free))}; "
        f"{advice}"
    )


@contextmanager
def placed_matrix(
    chain: AbsorbingChain, labels: Labels, group_size: int, progress: Progress
) -> Iterator[tuple[OrderedMatrix, Halo]]:
    """Yield this rank's part, and its halo within the group. Collective."""
    comm = chain.comm
    group = comm.split(comm.rank // group_size)
    sharers = comm.node.split(group.rank)
    try:
        part = _gather(chain, labels, group_size, group.rank if sharers.rank == 0 else -1)
        with comm.together():
            holds = sharers.rank == 0
            arrays = list(ordered_matrix(part)) if holds else []
        del part, labels
        holders = comm.node.sum(int(holds))
        with shared_arrays(sharers, arrays, progress, shared_room(comm.node) / holders) as views:
            matrix = OrderedMatrix(*views)
            yield matrix, Halo(group, len(matrix.row_of), matrix.ghosts.copy(), matrix.row_of)
    finally:
        group.free()
        sharers.free()


def placed_values(chain: AbsorbingChain, values: np.ndarray, group_size: int) -> np.ndarray:
    """Given a row for each owned state, return one for each of this rank's part. Collective."""
    comm = chain.comm
    wants = np.arange(comm.size) % group_size == comm.rank // (comm.size // group_size)
    return comm.exchange([values if wish else values[:0] for wish in wants])[0]


def _gather(chain: AbsorbingChain, labels: Labels, group_size: int, wanted: int) -> Part:
    """Send each rank's states to all that want the part they are in. Collective."""
    comm, arcs, halo = chain.comm, chain.arcs, chain.arcs.halo
    ranks_per_part = comm.size // group_size
    wants = comm.gather_counts(wanted) == comm.rank // ranks_per_part

    def send(array: np.ndarray) -> np.ndarray:
        return comm.exchange([array if wish else array[:0] for wish in wants])[0]

    def send_ends(ends: BoundaryArcs) -> BoundaryArcs:
        return BoundaryArcs(send(ends.rows + halo.first), send(ends.weights), send(ends.kinds))

    # A part's table is those of its ranks, one after the other.
    lengths = comm.gather_counts(len(labels.weights))
    first_code = lengths[comm.rank - comm.rank % ranks_per_part : comm.rank].sum()
    sources = arcs.sources
    if comm.size > 1:
        names = halo.to_global(np.arange(halo.extent))
        sources = names.astype(np.int32 if halo.total < _MOST_ROWS else np.int64)[sources]
    return Part(
        int(halo.offsets[max(wanted, 0) * ranks_per_part]),
        send(np.diff(arcs.starts)),
        send(sources),
        send(np.add(labels.codes, first_code, dtype=np.uint32, casting="unsafe")),
        send(labels.weights),
        send(labels.kinds),
        send(chain.operator().exit_rates() if chain.delays is None else np.zeros(0)),
        send(chain.leak()),
        send_ends(labels.start),
        send_ends(labels.final),
        send(chain.loss.indices + halo.first),
        send(chain.loss.values),
    )
