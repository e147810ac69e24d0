"""Vectors in a checkpoint. Entries are saved by state number, so any partition can read them."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.checked_files import CheckedFile, Share, spans
from sojourn.cluster.checkpoint import Checkpoint
from sojourn.cluster.comm import Comm

_MIXER = np.uint64(0x9E3779B97F4A7C15)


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

    def __init__(self, checkpoint: Checkpoint, name: str, comm: Comm, numbers: np.ndarray) -> None:
        self.checkpoint, self.name, self.comm, self.numbers = checkpoint, name, comm, numbers
        own = sum(_digest(numbers[span]) for span in spans(0, len(numbers)))
        self._signature = [comm.sum(len(numbers)), f"{sum(comm.gather_objects(own)) % 2**64:x}"]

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
        length = len(vector) if self.comm.size == job.size or job.rank == 0 else 0
        parts, shape = list(spans(0, length)), (int(np.count_nonzero(vector[:length])),)
        arrays: dict[str, np.ndarray | Share] = {
            "states": Share(shape, np.int64, (self.numbers[p][vector[p] != 0] for p in parts)),
            "values": Share(shape, np.float64, (vector[p][vector[p] != 0] for p in parts)),
        }
        if table is not None:
            arrays["table"] = table[:0] if job.rank else table
        self.checkpoint.save(self.name, {**facts, "over": self._signature}, arrays, supersedes)

    def restore(self) -> Saved | None:
        """Return None if there is no such vector over just these states."""
        return self.checkpoint.restore(self.name, self._read)

    def _read(self, file: CheckedFile) -> Saved | None:
        if file.facts["over"] != self._signature:
            return None
        with self.checkpoint.comm.together():
            stripe = file.stripe("states", self.comm)
            states, values = file.read("states", stripe), file.read("values", stripe)
            table = file.read("table") if "table" in file else None
        return Saved(_looked_up(self.comm, states, values, self.numbers), file.facts, table)


def _digest(numbers: np.ndarray) -> int:
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * _MIXER
    return int(((mixed ^ (mixed >> np.uint64(29))) * _MIXER).sum())


def _looked_up(
    comm: Comm, states: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return the values of the `wanted` states, or 0. State k is kept by rank k mod size."""
    kept = np.zeros(comm.max(int(wanted.max(initial=0))) // comm.size + 1)
    if comm.size == 1:
        kept[states] = values
        return kept[wanted]
    for part in spans(0, comm.max(len(states))):
        places, keepers = np.divmod(states[part], comm.size)
        places, arrived = comm.route(keepers, places, values[part])
        kept[places] = arrived
    vector = np.empty(len(wanted))
    for part in spans(0, comm.max(len(wanted))):
        places, keepers = np.divmod(wanted[part], comm.size)
        asked = np.arange(len(places)) + part.start
        places, asked, askers = comm.route(keepers, places, asked, np.full(len(places), comm.rank))
        asked, answers = comm.route(askers, asked, kept[places])
        vector[asked] = answers
    return vector
