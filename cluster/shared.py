"""Read-only arrays that the ranks of a node hold once.

They lie in the memory of a `Team`. Ranks that cannot form one, as in containers of their own, use
an MPI shared window. Where that fails too, each keeps a copy.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm, mpi, offsets_of, pieces, wait
from sojourn.cluster.memory import format_apart, format_bytes
from sojourn.cluster.team import Team
from sojourn.core.errors import SojournError
from sojourn.core.progress import Progress

_BACKING = "/dev/shm"
_ALIGNMENT = 64
_HEADROOM = 8 << 20
"""Bytes left for MPI's own buffers."""


def shared_room(node: Comm) -> float:
    """Return the bytes that the ranks of a node can share. Collective."""
    if Team.of_node(node).comm.size == node.size:
        return math.inf
    window, _ = _window(node, _ALIGNMENT)
    if window is None:
        return 0.0
    window.Free()
    room = math.inf  # if MPI backs its windows in some other way
    with suppress(OSError):
        status = os.statvfs(_BACKING)  # beyond its room, the system kills whoever writes
        room = max(status.f_bavail * status.f_frsize - _HEADROOM, 1)
    return node.min(float(room))


def _window(node: Comm, size: int) -> tuple[Any, np.ndarray | None]:
    """Return a window and its bytes on all ranks, or on none. Collective."""
    window = memory = None
    with suppress(mpi().Exception, ValueError):  # Open MPI has none without its component `sm`
        window = mpi().Win.Allocate_shared(size if node.rank == 0 else 0, 1, comm=node.raw)
        memory = np.frombuffer(window.Shared_query(0)[0], np.uint8, size)
    if not node.any(memory is None):
        window.Fence()  # type: ignore[union-attr]
        return window, memory
    if not node.any(window is None):
        window.Free()  # type: ignore[union-attr]
    return None, None


@contextmanager
def shared_arrays(
    comm: Comm, arrays: list[np.ndarray], progress: Progress, room: float | None = None
) -> Iterator[Sequence[np.ndarray]]:
    """Give ranks of one node the 1-d `arrays` of their rank 0, until the block ends. Collective.

    The list is emptied, so that each array's memory is free once it has been copied. If they need
    more than `room` bytes, every rank gets a copy of its own.
    """
    if comm.size == 1:
        yield arrays
        return
    shapes = comm.broadcast([(len(array), array.dtype) for array in arrays])
    sizes = [length * dtype.itemsize for length, dtype in shapes]
    offsets = offsets_of([-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes])
    total, window, memory = int(offsets[-1]) + _ALIGNMENT, None, None
    room = comm.broadcast(shared_room(comm) if room is None else room)
    if total <= room:
        if (team := Team.of_node(comm)).comm.size > 1:
            (memory,) = team.zeros([((total,), np.uint8)])
        else:
            window, memory = _window(comm, total)
    is_shared = memory is not None
    if memory is None:
        progress.warn(_why_copied(total, room))
        with comm.together():
            memory = np.empty(total, np.uint8)
    views = [
        memory[offset : offset + size].view(dtype)
        for offset, size, (_, dtype) in zip(offsets, sizes, shapes, strict=False)
    ]
    for view in views if comm.rank == 0 else ():
        view[:] = arrays.pop(0)
    if not is_shared:
        wait([comm.raw.Ibcast(piece) for piece in pieces(memory)])
    comm.barrier()
    if window is None:
        yield views
        return
    window.Fence()
    try:
        yield views
    except SojournError:  # all ranks raise these; after any other, freeing would wait for ever
        window.Free()
        raise
    comm.barrier()
    window.Free()


def _why_copied(total: int, room: float) -> str:
    if 0 < room < total:
        more, less = format_apart(total, room)
        return (
            f"{_BACKING} has room for {less} and the matrix needs "
            f"{more}, so every rank keeps its own copy; enlarge {_BACKING} "
            "(in Docker: --shm-size) to share one"
        )
    return (
        f"MPI cannot make a shared window, so every rank keeps its own copy of the matrix "
        f"({format_bytes(total)}); with Open MPI, add sm to OMPI_MCA_osc to share one"
    )
