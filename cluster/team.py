"""The ranks of a node as a team that works on the same arrays.

The memory is a file without a name, which each rank maps. Unlike an MPI window, it goes back to the
system with the last array that views it, with no collective call. It needs no room in /dev/shm.
"""

import ctypes
import mmap
import os
import resource
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import mapped_file, mapped_zeros, use_huge_pages
from sojourn.core.errors import InputError

Shape = tuple[tuple[int, ...], Any]
"""Of an array: its dimensions and its type."""
_CLOSE_ON_EXEC = 1
"""Linux's MFD_CLOEXEC."""


class Team:
    """`Team()` is this rank alone, with private memory. All methods are collective."""

    def __init__(self, comm: Comm | None = None) -> None:
        self.comm = comm or Comm()

    @classmethod
    def of_node(cls, comm: Comm) -> Team:
        """Return the ranks of this node, or this one alone if they cannot share memory."""
        if comm.size == 1:
            return cls()
        with comm.together():
            is_allowed = _may_share()
        node = comm.node
        if node.size == 1 or node.any(not is_allowed) or _shared_pages(node, 1) is None:
            return cls()
        return cls(node)

    def disband(self) -> None:
        """Leave each rank alone. It must copy the team's arrays before it changes them."""
        self.comm = Comm()

    def zeros(self, shapes: Sequence[Shape]) -> list[np.ndarray]:
        """Return arrays that all ranks of the team see. Each starts a page."""
        if self.comm.size == 1:
            return [mapped_zeros(*shape) for shape in shapes]
        counts = [int(np.prod(dimensions)) for dimensions, _ in shapes]
        sizes = np.array([np.dtype(kind).itemsize for _, kind in shapes]) * counts
        offsets = offsets_of((sizes // mmap.PAGESIZE + 1) * mmap.PAGESIZE).tolist()
        pages = _shared_pages(self.comm, offsets[-1])
        if pages is None:
            raise MemoryError
        return [
            np.frombuffer(pages, kind, count, offset).reshape(dimensions)
            for (dimensions, kind), count, offset in zip(shapes, counts, offsets, strict=False)
        ]

    def joined(self, parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Join each array with those of the other ranks, in their order, along its first axis.

        `parts` is used up, so that each array's memory is free once it has been copied.
        """
        if self.comm.size == 1:
            return parts
        told = self.comm.gather_objects([(len(part), part.dtype) for part in parts.values()])
        shapes, firsts = [], []
        for name, by_rank in zip(parts, zip(*told, strict=True), strict=True):
            lengths, kinds = zip(*by_rank, strict=True)
            shapes.append(((sum(lengths), *parts[name].shape[1:]), np.result_type(*set(kinds))))
            firsts.append(sum(lengths[: self.comm.rank]))
        wholes = dict(zip(parts, self.zeros(shapes), strict=True))
        for (name, whole), first in zip(wholes.items(), firsts, strict=True):
            mine = whole[first : first + len(parts[name])]
            use_huge_pages(mine)
            mine[:] = parts.pop(name)
        self.comm.barrier()
        return wholes


def _may_share() -> bool:
    """Under a limit on files or on addresses, a rank might not be able to map the node's arrays."""
    choice = os.environ.get("SOJOURN_SHARED_MEMORY") or "1"
    if choice not in ("0", "1"):
        raise InputError(f"SOJOURN_SHARED_MEMORY is '{choice}'; give 0 or 1")
    limits = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_FSIZE)}
    return choice == "1" and limits == {resource.RLIM_INFINITY}


def nameless_file() -> int:
    """Open a file in memory. A Python that was built for old systems lacks `os.memfd_create`."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None)
    if create is None or (descriptor := create(b"sojourn", _CLOSE_ON_EXEC)) < 0:
        raise OSError("no file without a name can be made")
    return descriptor


def _shared_pages(comm: Comm, size: int) -> np.ndarray | None:
    """Map the same zeroed bytes on all ranks, or return None on all. Collective."""
    with ExitStack() as files:
        offer = pages = None
        with suppress(OSError):
            if comm.rank == 0:
                made = nameless_file()
                files.callback(os.close, made)
                os.ftruncate(made, size)
                offer = f"/proc/{os.getpid()}/fd/{made}", os.fstat(made)
        offer = comm.broadcast(offer)
        with suppress(OSError):
            # In a container of its own, a rank may know another process by that number.
            if offer and os.path.samestat(os.stat(offer[0]), offer[1]):
                opened = os.open(offer[0], os.O_RDWR)
                files.callback(os.close, opened)
                pages = mapped_file(opened, size)
        return None if comm.any(pages is None) else pages
