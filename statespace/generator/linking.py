"""Making the arcs between sorted states.

The successors that one command gives to sorted states are nearly sorted too, so each is found a
step or two from the last. Arcs wait in blocks, which are freed as the transposed matrix fills.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.gathering import merged_table
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import MemoryGuard, mapped_zeros, release_free_memory
from sojourn.core.errors import LimitError
from sojourn.core.jit import inline, kernel
from sojourn.core.progress import Progress
from sojourn.core.simd import prefetch
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import DelayTable
from sojourn.statespace.codebook import Codebook
from sojourn.statespace.expressions import variables_in
from sojourn.statespace.generator.expander import Batch, Expander
from sojourn.statespace.keys import compare_rows, gallop, search

_BLOCK_ARCS = 1 << 21
"""The arcs whose codes fill one huge page of memory."""
_ROUND_BATCHES = 8
"""All ranks do the same work between exchanges, wherever in their stripes the remote arcs lie."""
_DELAY_BYTES = 256
"""For a row of the table of delays, and its transforms."""
_REMOTE = -1
_AHEAD = 32
"""Rows to prefetch. Each command reads its own stream, and those are too many for the processor."""

_Stripe = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A rank's sorted keys; by command, the row after the last one found; and at row + 2, its arcs."""


class _ArcBlock(NamedTuple):
    """The arcs of consecutive states: where each leads, and its code."""

    first_state: int
    ends: np.ndarray
    codes: np.ndarray


class _Linker:
    def __init__(
        self, comm: Comm, expander: Expander, keys: np.ndarray, is_inner: np.ndarray | None
    ) -> None:
        self.comm, self.expander, self.keys, self.is_inner = comm, expander, keys, is_inner
        self.first = offsets_of(comm.gather_counts(len(keys)))[comm.rank]
        native = expander.native
        self.delay_masks = None
        if not native.model.is_markov:
            reads = (variables_in(c.delay) if c.delay else () for c in native.commands)
            self.delay_masks = np.array([native.layout.mask_of(names) for names in reads])
        self.codebook = Codebook(1 if self.delay_masks is None else 2 + keys.shape[1])
        self.degrees = mapped_zeros(len(keys), np.int32)
        self.counts = mapped_zeros(len(keys) + 2, np.int64)
        self.stripe = keys, np.zeros(len(native.commands), np.int64), self.counts
        self.blocks: deque[_ArcBlock] = deque()
        self.block_used = self.done = 0
        self.received: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def labels(self, batch: Batch) -> np.ndarray:
        """Return what tells arcs apart: the rate, and the command and variables of a delay."""
        rates = batch.rates.view(np.int64)[:, None]
        if self.delay_masks is None:
            return rates
        states = np.repeat(self.keys[self.done :][: len(batch.degrees)], batch.degrees, axis=0)
        return np.hstack([rates, batch.tags[:, None], states & self.delay_masks[batch.tags]])

    def expand(self) -> Batch:
        """Return the arcs of the next states."""
        if self.is_inner is None:
            return self.expander.expand(self.keys[self.done :])
        ahead = self.is_inner[self.done :][: len(self.expander.buffer.degrees)]
        rows = np.flatnonzero(ahead)
        batch = self.expander.expand(self.keys[self.done + rows])
        count = len(batch.degrees)
        degrees = np.zeros(rows[count] if count < len(rows) else len(ahead), np.int32)
        degrees[rows[:count]] = batch.degrees
        return batch._replace(degrees=degrees)

    def link_batch(self) -> np.ndarray:
        """Link some more states. Return their remote arcs, as rows of source, tag, key, label."""
        batch = self.expand()
        labels = self.labels(batch)
        codes = self.codebook.encode(labels)
        block = self.blocks[-1] if self.blocks else None
        has_room = block and self.block_used + len(codes) <= len(block.ends)
        if not (block and has_room and block.codes.dtype == self.codebook.dtype):
            size = max(len(codes), min(_BLOCK_ARCS, len(self.keys) * self.expander.native.room))
            ends = mapped_zeros(size, np.int32)
            block = _ArcBlock(self.done, ends, mapped_zeros(size, self.codebook.dtype))
            self.blocks.append(block)
            self.block_used = 0
        place = slice(self.block_used, self.block_used + len(codes))
        block.codes[place] = codes
        remote = _locate(self.stripe, batch.keys, batch.tags, block.ends[place])
        rows = np.searchsorted(batch.degrees.cumsum(), remote, "right") if len(remote) else remote
        sources = rows + self.first + self.done
        self.degrees[self.done : self.done + len(batch.degrees)] = batch.degrees
        self.done, self.block_used = self.done + len(batch.degrees), place.stop
        return np.column_stack([sources, batch.tags[remote], batch.keys[remote], labels[remote]])

    def deliver(self, remote: np.ndarray, splitters: np.ndarray) -> None:
        """Send remote arcs to the owners of their ends. Collective."""
        key = slice(2, 2 + self.keys.shape[1])
        owners = search(splitters, np.ascontiguousarray(remote[:, key]), "right")
        (remote,) = self.comm.route(owners, remote)
        ends, tags = np.empty(len(remote), np.int32), remote[:, 1].astype(np.int32)
        _locate(self.stripe, np.ascontiguousarray(remote[:, key]), tags, ends)
        codes = self.codebook.encode(remote[:, key.stop :]).astype(self.codebook.dtype)
        self.received.append((remote[:, 0].copy(), ends, codes))

    def transpose(self) -> tuple[Halo, np.ndarray, np.ndarray, np.ndarray]:
        """Collective. Owned sources go in first, then ghosts, which leaves each row sorted."""
        owned, cursors = len(self.keys), self.counts[1:]
        np.cumsum(self.counts, out=self.counts)
        sources = mapped_zeros(self.counts[-1], np.int32)
        codes = mapped_zeros(self.counts[-1], self.codebook.dtype)
        while self.blocks:
            first, ends, block_codes = self.blocks.popleft()
            degrees = self.degrees[first : self.blocks[0].first_state if self.blocks else owned]
            block_codes = block_codes.astype(codes.dtype, copy=False)
            _scatter(first, degrees, ends, block_codes, cursors, sources, codes)
        del self.degrees
        foreign, ends, remote_codes = map(np.concatenate, zip(*self.received, strict=True))
        self.received.clear()
        order = np.argsort(foreign, kind="stable")
        foreign = foreign[order]
        firsts = np.flatnonzero(np.diff(foreign, prepend=-1))
        degrees = np.diff(firsts, append=len(foreign)).astype(np.int32)
        remote_codes = remote_codes[order].astype(codes.dtype)
        _scatter(owned, degrees, ends[order], remote_codes, cursors, sources, codes)
        return Halo(self.comm, owned, foreign[firsts]), self.counts[:-1], sources, codes

    def delay_table(self) -> tuple[np.ndarray, DelayTable | None]:
        """Collective. Return each code's row in the table, and the table."""
        if self.delay_masks is None:
            return np.zeros(self.codebook.count, np.int32), None
        mine, position = np.unique(self.codebook.rows[:, 1:], axis=0, return_inverse=True)
        most = self.comm.min(MemoryGuard(self.comm).share) // _DELAY_BYTES
        (table,) = merged_table(self.comm, lambda rows: [np.unique(rows, axis=0)[: most + 1]], mine)
        if len(table) > most:
            raise LimitError(
                f"not enough memory: each rank needs all distinct delays, and has room for "
                f"{most:,}; let the delays read fewer variables, or use fewer ranks on a node"
            )
        rows = search(table, mine)[position.ravel()].astype(np.int32)
        model, layout = self.expander.native.model, self.expander.native.layout
        return rows, DelayTable(model, layout, table[:, 0].copy(), table[:, 1:].copy())


def link(
    comm: Comm,
    expander: Expander,
    keys: np.ndarray,
    splitters: np.ndarray,
    progress: Progress,
    is_inner: np.ndarray | None = None,
) -> tuple[Arcs, DelayTable | None, np.ndarray]:
    """Return the arcs among all ranks' sorted `keys`, their delays, and the states that have none.

    Rank r holds the keys from `splitters[r - 1]` to before `splitters[r]`. With the mask
    `is_inner`, only its states get arcs. Collective.
    """
    linker = _Linker(comm, expander, keys, is_inner)
    while True:
        remote = [np.empty((0, 2 + keys.shape[1] + linker.codebook.rows.shape[1]), np.int64)]
        with comm.together():  # states that were found with other rates may fail only here
            while linker.done < len(keys) and len(remote) <= _ROUND_BATCHES:
                remote.append(linker.link_batch())
                progress.advance(linker.done, len(keys))
        linker.deliver(np.concatenate(remote), splitters)
        if not comm.any(linker.done < len(keys)):
            break
    dead_ends = np.flatnonzero(linker.degrees == 0)
    dead_ends = dead_ends if is_inner is None else dead_ends[is_inner[dead_ends]]
    release_free_memory()
    halo, starts, sources, codes = linker.transpose()
    release_free_memory()
    delays, table = linker.delay_table()
    rates = linker.codebook.rows[:, 0].copy().view(np.float64)
    return Arcs(halo, starts, sources, codes, rates, delays), table, dead_ends


@kernel
def _locate(stripe: _Stripe, keys: np.ndarray, tags: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Set `ends` to each key's row, and count it. Return the positions of other ranks' keys."""
    remote = np.empty(len(keys), np.int64)
    if stripe[0].shape[1] == 1 and keys.shape[1] == 1:
        return remote[: _locate_arcs(stripe, keys, tags, ends, remote)]
    return remote[: _locate_arcs(stripe, keys, tags, ends, remote)]


@inline
def _locate_arcs(
    stripe: _Stripe, keys: np.ndarray, tags: np.ndarray, ends: np.ndarray, remote: np.ndarray
) -> int:
    """Do the work of `_locate`, and return how many keys are `remote`."""
    ordered, hints, counts = stripe
    missing, last = 0, len(ordered) - 1
    for arc in range(len(keys)):
        tag = np.uint32(tags[arc])
        row = max(hints[tag], 0)  # spares numba its test for a negative index
        if row > last or compare_rows(ordered, row, keys, arc) != 0:
            if (
                last < 0
                or compare_rows(ordered, 0, keys, arc) > 0
                or compare_rows(ordered, last, keys, arc) < 0
            ):
                ends[arc], remote[missing] = _REMOTE, arc
                missing += 1
                continue
            row = gallop(ordered, row, keys, arc)
        ends[arc], hints[tag] = row, row + 1
        prefetch(ordered, (row + _AHEAD) * ordered.shape[1])
        prefetch(counts, row + _AHEAD)
        counts[np.uint64(row + 2)] += 1
    return missing


@kernel
def _scatter(
    first_source: int,
    degrees: np.ndarray,
    ends: np.ndarray,
    codes: np.ndarray,
    cursors: np.ndarray,
    row_sources: np.ndarray,
    row_codes: np.ndarray,
) -> None:
    """Transpose by counting sort: append each local arc to the row of its end, at `cursors`."""
    begin = np.uint64(0)
    for state in range(len(degrees)):
        end = begin + np.uint64(degrees[state])
        for arc in range(begin, end):
            if ends[arc] != _REMOTE:
                row = np.uint32(ends[arc])
                at = np.uint64(cursors[row])
                prefetch(cursors, row + _AHEAD)
                prefetch(row_sources, at + np.uint64(3 * _AHEAD))
                prefetch(row_codes, at + np.uint64(6 * _AHEAD))
                row_sources[at], row_codes[at] = first_source + state, codes[arc]
                cursors[row] = at + np.uint64(1)
        begin = end
