"""Which ranks hold which part of the matrix, and getting it there.

A worker is a group of G ranks, of which rank p holds part p. The ranks of a node that hold the same
part share one copy of it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import MemoryGuard, format_apart
from sojourn.cluster.shared import shared_arrays, shared_room
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.engine.operators.transforms.labels import Labels
from sojourn.engine.operators.transforms.matrix import OrderedMatrix, by_row, ordered_arcs
from sojourn.engine.operators.transforms.system import TransformSystem
from sojourn.statespace.chain import Weights

_MATRIX_BYTES = 44, 8, 12
"""What the matrix takes for a state, an arc and a code."""
_BUILDING_BYTES = 100, 20, 12
"""The bytes for a state, an arc and a code while the matrix is being ordered."""
_VECTOR_BYTES = 2 * 128 + 1
"""What each rank's own vectors take for a state."""
_MOST_ROWS = 1 << 31
"""A part's states and codes are numbered in 32 bits."""


def choose_group_size(moves: ArcOperator, wanted: int | None) -> int:
    """Check the wanted size of a group, or find the least that fits in memory. Collective."""
    arcs, comm, node = moves.arcs, moves.comm, moves.comm.node
    sizes = [size for size in range(1, comm.size + 1) if comm.size % size == 0]
    if wanted is not None and wanted not in sizes:
        raise InputError(
            f"`group_size={wanted}` does not divide the {comm.size} rank{'s' * (comm.size > 1)} "
            f"into equal groups; use {' or '.join(map(str, sizes))}, or another number of ranks"
        )
    counts = comm.sum([arcs.rows, len(arcs.sources), len(arcs.rates)])
    free, room = MemoryGuard(comm).share * node.size, shared_room(node)
    for size in sizes if wanted is None else [wanted]:
        parts, matrix = min(size, node.size), counts @ _MATRIX_BYTES / size
        copies = parts if parts * matrix <= room else node.size
        solving = copies * matrix + node.size * _VECTOR_BYTES * moves.states / size
        needed = max(solving, parts * (counts @ _BUILDING_BYTES) / size)
        if not comm.any(needed > free or max(counts[0], counts[2]) / size >= _MOST_ROWS):
            return size
    advice = "use more nodes" if size == comm.size else "raise `group_size`, or leave it out"
    more, less = format_apart(comm.max(needed), comm.min(free))
    raise LimitError(
        f"not enough memory: with a group size of {size}, the Laplace solver needs "
        f"{more} on a node, and one has {less}; "
        f"{advice}"
    )


@contextmanager
def placed_system(
    chain: TimedChain, labels: Labels, group_size: int, progress: Progress
) -> Iterator[TransformSystem]:
    """Yield this rank's part of the system, in its group of ranks. Collective."""
    comm = chain.moves.comm
    group = comm.split(comm.rank // group_size)
    sharers = comm.node.split(group.rank)
    try:
        holds = sharers.rank == 0
        arrays = list(_gathered_part(chain, labels, group_size, group.rank if holds else -1))
        room = shared_room(comm.node) / comm.node.sum(int(holds))
        with shared_arrays(sharers, arrays, progress, room) as views:
            matrix = OrderedMatrix(*views)
            halo = Halo(group, len(matrix.row_of), matrix.ghosts.copy(), matrix.row_of)
            yield TransformSystem(matrix, halo, labels.table)
    finally:
        group.free()
        sharers.free()


def placed_values(comm: Comm, system: TransformSystem, values: np.ndarray) -> np.ndarray:
    """Turn values by owned state into values by row of the system, ghosts too. Collective."""
    send = _sender(comm, system.comm.size, system.comm.rank)
    return system.halo.extended(by_row(system.matrix.row_of, send(values)))


def _sender(comm: Comm, group_size: int, wanted: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return what joins the arrays of the ranks whose states form the `wanted` part."""
    wants = comm.gather_counts(wanted) == comm.rank // (comm.size // group_size)
    return lambda array: comm.exchange([array if wish else array[:0] for wish in wants])[0]


def _gathered_part(
    chain: TimedChain, labels: Labels, group_size: int, wanted: int
) -> OrderedMatrix:
    """Return the `wanted` part of the matrix, or for -1 an empty one. Collective."""
    arcs, halo, comm = chain.moves.arcs, chain.moves.halo, chain.moves.comm
    send, ranks_per_part = _sender(comm, group_size, wanted), comm.size // group_size
    first = int(halo.offsets[max(wanted, 0) * ranks_per_part])
    sources = arcs.sources
    if comm.size > 1:
        names = halo.to_global(np.arange(halo.extent))
        sources = send(names.astype(np.int32 if halo.total < _MOST_ROWS else np.int64)[sources])
    # A part's table of codes is those of its ranks, one after the other.
    lengths = comm.gather_counts(len(labels.weights))
    first_code = lengths[comm.rank - comm.rank % ranks_per_part : comm.rank].sum()
    codes = send(np.add(labels.codes, first_code, dtype=np.uint32, casting="unsafe"))
    counts, weights = send(np.diff(arcs.starts)), send(labels.weights)
    with comm.together():
        ordered = ordered_arcs(first, counts, sources, codes, weights)
    row_of, start, final, loss = ordered[0], labels.start, labels.final, chain.loss

    def entries(states: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        return [row_of[send(states + halo.first) - first], *map(send, columns)]

    leak = Weights(np.append(final.rows, loss.indices), np.append(final.weights, loss.values))
    exits = np.zeros(0)
    if chain.delays is None:
        exits = by_row(row_of, send(chain.moves.with_leak(leak).exit_rates()))
    begins = entries(*start)
    rising = np.argsort(begins[0], kind="stable")
    return OrderedMatrix._make(
        [
            *ordered,
            send(labels.kinds),
            exits,
            by_row(row_of, send(leak.dense(arcs.rows))),
            *(column[rising] for column in begins),
            *entries(*final),
            *entries(loss.indices, loss.values),
        ]
    )
