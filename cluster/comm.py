"""The communicator: the few collective operations that Sojourn needs, with or without MPI.

Every operation is non-blocking underneath and yields the core while it waits. That keeps
oversubscribed ranks usable, and lets Python see signals.
"""

import functools
import math
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sojourn.cluster import launch
from sojourn.cluster.failure import open_line, portable, prepare_rank
from sojourn.core.progress import on_compile

LARGEST_MESSAGE = 1 << 30
"""Bytes. Longer arrays travel in pieces, because MPI counts in 32 bits."""

_FEW_RANKS = 2
"""Up to this many ranks, a pass for each rank is quicker than sorting."""
_EXCHANGE_TAG = 1
_SPIN_SECONDS = 0.02  # a wait only yields for this long, and then sleeps
_COMPILE_SECONDS = 3.0
"""For so long after compiling, a wait is likely to be for a compiler, which needs the core."""
_compiled_at = [-math.inf]
on_compile.append(lambda: _compiled_at.append(time.perf_counter()))

prepare_rank()  # a script may fail on one rank before it has started MPI


def mpi() -> Any:
    """Import mpi4py's MPI module, which starts MPI."""
    from mpi4py import MPI

    return MPI


def wait(requests: list[Any]) -> None:
    """Wait for MPI requests without holding the core against other ranks."""
    if requests:
        wait_until(functools.partial(mpi().Request.Testall, requests))


def wait_until(is_over: Callable[[], bool]) -> None:
    """Wait for something that another rank brings about, without holding the core against it."""
    spin_until = time.perf_counter() + _SPIN_SECONDS
    while not is_over():
        if time.perf_counter() < spin_until:
            os.sched_yield()
        else:
            is_compiling = time.perf_counter() - _compiled_at[-1] < _COMPILE_SECONDS
            time.sleep(1e-3 if is_compiling else 2e-5)


def pieces(array: np.ndarray) -> list[np.ndarray]:
    """View a contiguous array as byte strings that MPI can count."""
    data = array.reshape(-1).view(np.uint8)
    return [data[at : at + LARGEST_MESSAGE] for at in range(0, len(data), LARGEST_MESSAGE)]


def offsets_of(counts: Any) -> np.ndarray:
    """Return where each of several runs starts, and where the last one ends."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


class Comm:
    """A group of ranks. `Comm()` is this process alone, and needs no MPI library.

    All methods are collective.
    """

    def __init__(self, raw: Any = None) -> None:
        self.raw = raw
        self.rank: int = 0 if raw is None else raw.Get_rank()
        self.size: int = 1 if raw is None else raw.Get_size()

    def sum(self, value: Any) -> Any:
        """Add a number or an array over all ranks."""
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        """Return the largest of a number, or of each entry of an array, over all ranks."""
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        """Return the least of a number, or of each entry of an array, over all ranks."""
        return self._reduce(value, "MIN")

    def any(self, value: Any) -> bool:
        """Return whether the value is true on any rank."""
        return bool(self.max(int(bool(value))))

    def _reduce(self, value: Any, operation: str) -> Any:
        result = np.array(value, order="C")
        if self.size > 1:
            wait([self.raw.Iallreduce(mpi().IN_PLACE, result, getattr(mpi(), operation))])
        return result if result.ndim else result.item()

    def barrier(self) -> None:
        """Wait until all ranks have come here."""
        if self.size > 1:
            wait([self.raw.Ibarrier()])

    def gather_objects[T](self, item: T) -> list[T]:
        """Give every rank the small Python objects of all ranks."""
        if self.size == 1:
            return [item]
        data = np.frombuffer(pickle.dumps(item), np.uint8)
        lengths = self.gather_counts(len(data))
        joined = np.empty(lengths.sum(), np.uint8)
        wait([self.raw.Iallgatherv(data, (joined, lengths.tolist()))])
        return [pickle.loads(part.tobytes()) for part in np.split(joined, lengths.cumsum()[:-1])]

    def broadcast[T](self, item: T, root: int = 0) -> T:
        """Give every rank the root's small Python object."""
        return self.gather_objects(item if self.rank == root else None)[root]  # type: ignore[return-value]

    def on_root[T](self, work: Callable[[], T]) -> T:
        """Let rank 0 do some work alone, and give every rank its result or its error."""
        found: Any = None
        with self.together():
            if self.rank == 0:
                found = work()
        return self.broadcast(found)

    def gather_counts(self, count: int) -> np.ndarray:
        """Give every rank one integer from each rank."""
        counts = np.full(self.size, count, np.int64)
        if self.size > 1:
            wait([self.raw.Iallgather(mpi().IN_PLACE, counts)])
        return counts

    def gather_arrays(self, array: np.ndarray) -> np.ndarray:
        """Give every rank the arrays of all ranks, joined in rank order."""
        return self.exchange([array] * self.size, self.gather_counts(len(array)))[0]

    def transpose(self, table: Any) -> np.ndarray:
        """Send row r of an integer table to rank r; row r of the result came from rank r."""
        table = np.ascontiguousarray(table, np.int64)
        if self.size == 1:
            return table
        received = np.empty_like(table)
        wait([self.raw.Ialltoall(table, received)])
        return received

    def exchange(
        self, outgoing: Sequence[np.ndarray], incoming: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Send `outgoing[r]` to rank r. Return what arrives, in rank order, and its counts.

        Pass the counts as `incoming` if they are known already.
        """
        if incoming is None:
            incoming = self.transpose(np.array([len(part) for part in outgoing]))
        if self.size == 1:
            return outgoing[0], incoming
        ends = offsets_of(incoming)
        received = np.empty((ends[-1], *outgoing[0].shape[1:]), outgoing[0].dtype)
        requests = []
        for step in range(1, self.size):
            origin, peer = (self.rank - step) % self.size, (self.rank + step) % self.size
            for piece in pieces(received[ends[origin] : ends[origin + 1]]):
                requests.append(self.raw.Irecv(piece, origin, _EXCHANGE_TAG))
            for piece in pieces(np.ascontiguousarray(outgoing[peer])):
                requests.append(self.raw.Isend(piece, peer, _EXCHANGE_TAG))
        received[ends[self.rank] : ends[self.rank + 1]] = outgoing[self.rank]
        wait(requests)
        return received, incoming

    def route(self, destination: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send item k of each array to rank `destination[k]`, keeping the order within a rank."""
        ranks = destination.astype(np.min_scalar_type(self.size))
        if self.size <= _FEW_RANKS:
            items = [np.flatnonzero(ranks == rank) for rank in range(self.size)]
        else:
            cuts = np.bincount(destination, minlength=self.size).cumsum()[:-1]
            items = np.split(np.argsort(ranks, kind="stable"), cuts)
        incoming = self.transpose(np.array([len(at) for at in items]))
        return [self.exchange([a.take(at, axis=0) for at in items], incoming)[0] for a in arrays]

    def split(self, colour: int) -> Comm:
        """Return the group of ranks that gave the same colour. The caller must `free` it."""
        self.barrier()
        return Comm(None if self.raw is None else self.raw.Split(colour, self.rank))

    def free(self) -> None:
        """Give this communicator and its `node` back to MPI, which may have only 2,048."""
        if (node := vars(self).pop("node", self)) is not self:
            node.free()
        if self.raw is not None:
            self.raw.Free()

    @functools.cached_property
    def node(self) -> Comm:
        """The ranks that share memory with this one. Collective on first use."""
        self.barrier()
        return self if self.size == 1 else Comm(self.raw.Split_type(mpi().COMM_TYPE_SHARED))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work; if it fails on any rank, raise the same error on all.

        The block itself must not communicate.
        """
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        self.raise_together(failure)

    def raise_together(self, failure: Exception | None) -> None:
        """Raise the lowest failing rank's error on every rank, if there is one."""
        if isinstance(failure, MemoryError):
            failure = portable(failure)
        first = self.min(self.size if failure is None else self.rank)
        if first == self.size:
            return
        shared: Any = self.broadcast(failure and portable(failure), first)
        raise failure if self.rank == first and failure is not None else shared


def node_cpus(comm: Comm) -> int:
    """Count the CPUs that the ranks of this node may use between them. Collective."""
    mine = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
    return len(set().union(*comm.node.gather_objects(mine)))


@functools.cache
def world() -> Comm:
    """Return all ranks of this job. MPI starts only under a launcher, or if the caller did it."""
    prepare_rank()
    if launch.current().is_alone and not launch.running_mpi():
        return Comm()
    everyone = launch.checked_world()
    open_line(everyone)
    return Comm(everyone.Dup())


def as_comm(comm: Any) -> Comm:
    """Accept None (all ranks), a `Comm` or an mpi4py communicator. Collective."""
    if comm is None:
        return world()
    if isinstance(comm, Comm):
        return comm
    prepare_rank()
    # A private duplicate keeps our messages apart from the caller's. It dies with the original.
    found = comm.Get_attr(_duplicate_key())
    if found is None:
        found = Comm(comm.Dup())
        comm.Set_attr(_duplicate_key(), found)
    return found


@functools.cache
def _duplicate_key() -> int:
    return mpi().Comm.Create_keyval(delete_fn=lambda _comm, _key, ours: ours.free())
