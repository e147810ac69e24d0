"""The transitions of a distributed chain, stored with the state that they enter.

This is the transposed rate matrix in compressed rows. Row j lists the states that lead to the owned
state j, in rising order of their local index: owned states first, then ghosts (see `Halo`).
Parallel arcs and self-loops stay as they are. An arc's code indexes `rates` and `delays`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import kernel
from sojourn.statespace.codebook import Codebook

_SHORT_GAP = 64
"""The longest gap between ghosts that is bridged."""

type Arrays = tuple[np.ndarray, ...]
"""Arrays that belong together, as one argument of a kernel."""


@dataclass(eq=False)
class Arcs:
    """The transitions into this rank's states."""

    halo: Halo
    starts: np.ndarray
    """int64: row j's arcs are `starts[j]:starts[j + 1]`."""
    sources: np.ndarray
    """int32 local indices."""
    codes: np.ndarray
    """Unsigned, and as narrow as the number of rates allows. Each rank has its own codes."""
    rates: np.ndarray
    """By code. Probabilities, in a semi-Markov chain."""
    delays: np.ndarray
    """By code: int32 rows of the chain's delay table. Zeros in a CTMC."""
    numbers: np.ndarray | None = None
    """With a checkpoint only: each owned state's global index before any was moved or pruned."""
    rate_error: float = 0.0
    """How far, relative, lumping may have moved each rate. Every error bound allows for it."""

    @property
    def comm(self) -> Comm:
        return self.halo.comm

    @property
    def rows(self) -> int:
        return self.halo.owned

    @property
    def arrays(self) -> Arrays:
        """The starts, sources, codes and rates, as kernels take them."""
        return self.starts, self.sources, self.codes, self.rates

    def outflow(self, into: np.ndarray | None = None, loops: bool = True) -> np.ndarray:
        """Return each owned state's total rate, weighted by `into` at its ends. Collective."""
        into = np.ones(self.rows, np.bool_) if into is None else into
        totals = np.zeros(self.halo.extent)
        _add_columns(self.arrays, into, loops, totals)
        self.halo.reverse(totals)
        return totals[: self.rows]

    def inflow(self, weights: np.ndarray, loops: bool = True) -> np.ndarray:
        """Return the product of the row vector `weights` and the rate matrix. Collective."""
        totals = np.empty(self.rows)
        _add_rows(self.arrays, self.halo.extended(weights), loops, totals)
        return totals

    def degrees(self) -> np.ndarray:
        """Count the arcs out of each owned state. Collective."""
        return replace(self, rates=np.ones(len(self.rates))).outflow().astype(np.int64)

    def distinct_pairs(self) -> int:
        """Count the ordered pairs of states that an arc joins. Collective."""
        return self.comm.sum(_count_distinct(self.starts, self.sources))

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the arcs of these rows, in order, and each row's count."""
        counts = self.starts[rows + 1] - self.starts[rows]
        shifts = np.repeat(self.starts[rows] - offsets_of(counts)[:-1], counts)
        return shifts + np.arange(len(shifts)), counts

    def copy(self) -> Arcs:
        """Return arcs that may be changed without changing these."""
        starts, sources, codes = self.starts.copy(), self.sources.copy(), self.codes.copy()
        return replace(self, starts=starts, sources=sources, codes=codes)

    def restrict(
        self,
        keep: np.ndarray,
        closed: np.ndarray,
        loops: bool = True,
        moving: np.ndarray | None = None,
    ) -> None:
        """Keep only the masked states, and no arc into a `closed` one. In place, and collective.

        With the mask `moving`, only its states keep their arcs.
        """
        old, kept = self.halo, int(np.count_nonzero(keep))
        first = offsets_of(self.comm.gather_counts(kept))[self.comm.rank]
        renamed = np.zeros(old.extent, np.int32)
        np.cumsum(keep, dtype=np.int32, out=renamed[: old.owned])
        renamed[: old.owned] *= keep
        renamed -= 1
        # Ghosts need their new global index, which the owner knows.
        offered = renamed[old.shared].astype(np.int64)
        offered[offered >= 0] += first
        ghosts = old.answer(offered)
        renamed[old.owned :][ghosts >= 0] = kept + np.flatnonzero(ghosts >= 0)
        used = np.zeros(len(ghosts), np.bool_)
        as_source = renamed if moving is None else np.where(old.extended(moving), renamed, -1)
        count = _compact(self.arrays, renamed, as_source, closed, loops, kept, used)
        self.starts = self.starts[: kept + 1]
        self.sources, self.codes = self.sources[:count], self.codes[:count]
        if not used.all():
            _rename_ghosts(self.sources, kept, kept - 1 + np.cumsum(used))
        self.halo = Halo(self.comm, kept, ghosts[used])
        self.numbers = None if self.numbers is None else self.numbers[keep]

    def bridge_gaps(self) -> None:
        """Fill gaps between ghosts if that adds under 1%: runs need no copy. Collective."""
        ghosts = self.halo.ghosts
        steps = np.diff(ghosts, append=ghosts[-1:] + 1)
        spans = np.where(steps <= _SHORT_GAP, steps, 1)
        if len(ghosts) < spans.sum() <= 1.01 * len(ghosts):
            places = offsets_of(spans)[:-1]
            bridged = np.repeat(ghosts - places, spans) + np.arange(spans.sum())
            if not np.any(self.halo.owners(bridged) == self.comm.rank):
                _rename_ghosts(self.sources, self.rows, self.rows + places)
                ghosts = bridged
        self.halo = Halo(self.comm, self.rows, ghosts)

    def gathered(self, gather: Callable[[np.ndarray], np.ndarray] | None = None) -> Arcs:
        """Return all arcs as a chain of this rank's own. Collective.

        Every rank gets them, unless another way to `gather` arrays leaves some out.
        """
        if self.comm.size == 1:
            return self
        gather, sources = gather or self.comm.gather_arrays, self.halo.to_global(self.sources)
        whole = ArcsBuilder(Comm(), gather(np.diff(self.starts)))
        whole.put(0, *map(gather, (sources, self.rates[self.codes], self.delays[self.codes])))
        numbers = None if self.numbers is None else gather(self.numbers)
        return replace(whole.finish(), numbers=numbers, rate_error=self.rate_error)


class ArcsBuilder:
    """Takes this rank's arcs in pieces, so that no wide copy of them all is ever needed."""

    def __init__(self, comm: Comm, counts: np.ndarray) -> None:
        """`counts` is the number of arcs into each owned state. Collective."""
        self.comm, self.starts = comm, offsets_of(counts)
        self._first = offsets_of(comm.gather_counts(len(counts)))[comm.rank]
        self._sources = mapped_zeros(self.starts[-1], np.int32)
        self._book = Codebook(2)
        self._codes = mapped_zeros(self.starts[-1], self._book.dtype)
        self._foreign = [(np.empty(0, np.int64), np.empty(0, np.int64))]

    def put(self, at: int, sources: np.ndarray, rates: np.ndarray, delays: ArrayLike = 0) -> None:
        """Set the arcs from position `at` on. Sources are global indices, in any order in a row."""
        self.put_coded(at, sources, self.encode(rates, delays))

    def encode(self, rates: np.ndarray, delays: ArrayLike = 0) -> np.ndarray:
        """Return the code of each pair of a rate and a delay."""
        labels = np.empty((len(rates), 2), np.int64)
        labels[:, 0], labels[:, 1] = np.asarray(rates, np.float64).view(np.int64), delays
        return self._book.encode(labels)

    def put_coded(self, at: int, sources: np.ndarray, codes: np.ndarray) -> None:
        """Like `put`, with codes from `encode`."""
        self._codes = self._codes.astype(self._book.dtype, copy=False)
        self._codes[at : at + len(codes)] = codes
        local = sources.astype(np.int64) - self._first
        foreign = np.flatnonzero(local.view(np.uint64) >= len(self.starts) - 1)  # or below 0
        self._sources[at : at + len(codes)] = local
        self._foreign.append((at + foreign, local[foreign] + self._first))

    def finish(self) -> Arcs:
        """Return the arcs, once all have been put. Collective."""
        owned, labels = len(self.starts) - 1, self._book.rows
        positions, indices = map(np.concatenate, zip(*self._foreign, strict=True))
        ghosts, which = np.unique(indices, return_inverse=True)
        self._sources[positions] = owned + which
        sort_rows(self.starts, self._sources, self._codes)
        table = labels[:, 0].copy().view(np.float64), labels[:, 1].astype(np.int32)
        return Arcs(Halo(self.comm, owned, ghosts), self.starts, self._sources, self._codes, *table)


@kernel
def _add_columns(arcs: Arrays, rows: np.ndarray, loops: bool, totals: np.ndarray) -> None:
    """totals[i] += sum of rate(i, j) over the masked rows j; i = j counts only with `loops`."""
    starts, sources, codes, rates = arcs
    for row in range(len(rows)):
        if rows[row]:
            for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                if loops or sources[arc] != row:
                    totals[np.uint32(sources[arc])] += rates[codes[arc]] * rows[row]


@kernel
def _add_rows(arcs: Arrays, weights: np.ndarray, loops: bool, totals: np.ndarray) -> None:
    """totals[j] = sum of weights[i] * rate(i, j) over i; i = j counts only with `loops`."""
    starts, sources, codes, rates = arcs
    for row in range(len(totals)):
        total = 0.0
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if loops or sources[arc] != row:
                total += rates[codes[arc]] * weights[np.uint32(sources[arc])]
        totals[row] = total


@kernel
def _count_distinct(starts: np.ndarray, sources: np.ndarray) -> int:
    """Count the distinct pairs (source, row). Each row's sources are sorted."""
    count = 0
    for row in range(len(starts) - 1):
        for arc in range(starts[row], starts[row + 1]):
            count += arc == starts[row] or sources[arc] != sources[arc - 1]
    return count


@kernel
def _compact(
    arcs: Arrays,
    renamed: np.ndarray,
    as_source: np.ndarray,
    closed: np.ndarray,
    loops: bool,
    kept: int,
    used_ghosts: np.ndarray,
) -> int:
    """Renumber rows by `renamed` and sources by `as_source`, in place. Count the arcs left.

    Arcs go if an end is renamed -1, if they enter a `closed` row, or if they are self-loops and
    `loops` is false. `used_ghosts` marks the ghosts that are still sources.
    """
    starts, sources, codes, _ = arcs
    count = end = np.uint64(0)
    for row in range(len(closed)):
        begin, end = end, np.uint64(starts[row + 1])
        new_row = renamed[row]
        if new_row < 0:
            continue
        unwanted = -1 if loops else new_row
        for arc in range(begin, begin if closed[row] else end):
            source = as_source[np.uint32(sources[arc])]
            sources[count], codes[count] = source, codes[arc]
            count += np.uint64((source >= 0) & (source != unwanted))
            if source >= kept:
                used_ghosts[source - kept] = True
        starts[new_row + 1] = count
    return count  # type: ignore[return-value]


@kernel
def _rename_ghosts(sources: np.ndarray, owned: int, names: np.ndarray) -> None:
    """Replace each ghost index g among `sources` by names[g - owned]."""
    for arc in range(len(sources)):
        if sources[arc] >= owned:
            sources[arc] = names[sources[arc] - owned]


@kernel
def sort_rows(starts: np.ndarray, sources: np.ndarray, codes: np.ndarray) -> None:
    """Shell-sort each row: simple insertion for the short ones, which are nearly all."""
    for row in range(len(starts) - 1):
        first, end = starts[row], starts[row + 1]
        gap = 1
        while 9 * gap < end - first:
            gap = 3 * gap + 1
        while gap:
            for arc in range(first + gap, end):
                source, code, at = sources[arc], codes[arc], arc
                while at - gap >= first and sources[at - gap] > source:
                    sources[at], codes[at] = sources[at - gap], codes[at - gap]
                    at -= gap
                sources[at], codes[at] = source, code
            gap //= 3
