"""Vectors in a checkpoint. Entries are saved by state number, so any partition can read them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from sojourn.cluster.checked_files import CheckedFile, Share, spans
from sojourn.cluster.checkpoint import Checkpoint
from sojourn.cluster.comm import Comm

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_WINDOW = 1 << 23
"""The entries that a rank keeps for the others at a time, while a vector is restored."""


class Numbers(Protocol):
    """An int64 number for each owned state: an array, or what lists them on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, states: slice, /) -> np.ndarray: ...


class Saved(NamedTuple):
    """What a snapshot gives back: this rank's part of the vector, the facts and the table."""

    vector: np.ndarray
    facts: dict[str, Any]
    table: np.ndarray | None


class Snapshot:
    """One named vector, with some facts and a table that are the same on all ranks.

    `comm` shares the vector out: it is the job's, or one rank's if each has a copy of the whole.
    All methods are collective over the job.
    """

    def __init__(
        self, checkpoint: Checkpoint, name: str, comm: Comm, numbers: Numbers, vectors: int = 1
    ) -> None:
        """The vector may consist of several `vectors` over the states, one after the other."""
        self.checkpoint, self.name, self.comm = checkpoint, name, comm
        self._numbers, self._vectors, rows = numbers, vectors, len(numbers)
        self._parts = [span for k in range(vectors) for span in spans(k * rows, (k + 1) * rows)]
        own, highest = 0, 0
        for names in map(self._names, self._parts):
            own, highest = own + _digest(names), max(highest, int(names.max()))
        self._signature = [comm.sum(vectors * rows), f"{sum(comm.gather_objects(own)) % 2**64:x}"]
        self._stride = comm.max(highest) // comm.size + 1
        """While a vector is restored, rank k looks after the k-th run of so many names."""

    def _names(self, part: slice) -> np.ndarray:
        """Return the numbers under which one of the parts of the vector is saved."""
        vector, first = divmod(part.start, len(self._numbers))
        return self._vectors * self._numbers[first : first + part.stop - part.start] + vector

    def beside(self, name: str) -> Snapshot:
        """Return the place for another vector over the same states. Not collective."""
        other = copy.copy(self)
        other.name = name
        return other

    def save(
        self,
        vector: np.ndarray,
        facts: Mapping[str, Any],
        table: np.ndarray | None = None,
        supersedes: str | None = None,
    ) -> None:
        """Write the vector's nonzero entries as one piece, and drop the pieces it `supersedes`."""
        job = self.checkpoint.comm
        parts = self._parts if self.comm.size == job.size or job.rank == 0 else []
        shape = (sum(int(np.count_nonzero(vector[p])) for p in parts),)
        arrays: dict[str, np.ndarray | Share] = {
            "states": Share(shape, np.int64, (self._names(p)[vector[p] != 0] for p in parts)),
            "values": Share(shape, np.float64, (vector[p][vector[p] != 0] for p in parts)),
        }
        if table is not None:
            arrays["table"] = table[:0] if job.rank else table
        self.checkpoint.save(self.name, {**facts, "over": self._signature}, arrays, supersedes)

    def restore(self) -> Saved | None:
        """Return None if there is no such vector over just these states."""
        return self.checkpoint.restore(self.name, self._read)

    def _read(self, file: CheckedFile) -> Saved | None:
        """Pass the entries from the file to their owners, through one window after another."""
        if file.facts["over"] != self._signature:
            return None
        comm, job, stride = self.comm, self.checkpoint.comm, self._stride
        with job.together():
            table = file.read("table") if "table" in file else None
            stripe = file.stripe("states", comm)
            stored = self._by_window(
                list(spans(stripe.start, stripe.stop)), lambda span: file.read("states", span)
            )
            vector = np.zeros(self._vectors * len(self._numbers))
        wanted = self._by_window(self._parts, self._names)
        for window, (offers, requests) in enumerate(zip(stored, wanted, strict=True)):
            kept = np.zeros(min(stride, _WINDOW))
            for span in self._in_step(offers):
                with job.together():
                    names, values = file.read("states", span), file.read("values", span)
                inside, keepers, places = self._within(window, names)
                places, values = comm.route(keepers, places, values[inside])
                kept[places] = values
            for part in self._in_step(requests):
                names = self._names(part) if part.stop else np.zeros(0, np.int64)
                inside, keepers, places = self._within(window, names)
                askers = np.full(len(places), comm.rank)
                places, inside, askers = comm.route(keepers, places, inside, askers)
                inside, answers = comm.route(askers, inside, kept[places])
                vector[part][inside] = answers
        return Saved(vector, file.facts, table)

    def _by_window(
        self, parts: Sequence[slice], names: Callable[[slice], np.ndarray]
    ) -> list[list[slice]]:
        """List for each window the parts that have a name in it."""
        found: list[list[slice]] = [[] for _ in range(0, self._stride, _WINDOW)]
        for part in parts:
            for window in np.flatnonzero(np.bincount(names(part) % self._stride // _WINDOW)):
                found[window].append(part)
        return found

    def _within(self, window: int, names: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return which names lie in a window, the ranks that keep them, and their places there."""
        keepers, places = np.divmod(names, self._stride)
        inside = np.flatnonzero(places // _WINDOW == window)
        return inside, keepers[inside], places[inside] - window * _WINDOW

    def _in_step(self, parts: list[slice]) -> list[slice]:
        """Add empty parts, so that all ranks have equally many."""
        return parts + [slice(0, 0)] * (self.comm.max(len(parts)) - len(parts))


def _digest(numbers: np.ndarray) -> int:
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * _MIXER
    return int(((mixed ^ (mixed >> np.uint64(29))) * _MIXER).sum())
