"""Checking a partition: all states of a lump must have the same total rate to each lump.

A rank compares each row with the first of its group. The owner of a lump then compares those.
Sums are kept in two doubles, so that equal ones compare equal whatever the order of their terms.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import inline, kernel
from sojourn.engine.operators.diagonal import batches
from sojourn.engine.operators.double_double import add_exactly
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.engine.operators.lumping.matrix import Piece
from sojourn.statespace.arcs import Arcs, ArcsBuilder, Arrays, sort_rows
from sojourn.statespace.blocks.pool import joined
from sojourn.statespace.codebook import Codebook

_USUAL_ENDS = 8
"""The room that each row has at first. It costs nothing until it is touched."""


class Rows(NamedTuple):
    """Row i has the total rate `sums[codes[k]]` to `ends[k]`, for its k in `starts`."""

    starts: np.ndarray
    ends: np.ndarray
    codes: np.ndarray
    sums: np.ndarray
    """Each is a double, and what rounding has taken from it."""

    def as_arcs(self, comm: Comm) -> Arcs:
        """Return arcs from the ends, which are global indices, into the rows. Collective."""
        builder = ArcsBuilder(comm, np.diff(self.starts))
        codes = builder.encode(self.sums[:, 0])
        for at in batches(len(self.ends)):
            builder.put_coded(at.start, self.ends[at], codes.take(self.codes[at]))
        return builder.finish()


class LumpRates(NamedTuple):
    """The total rates of the first state of each owned lump."""

    rows: Rows
    difference: float
    """The largest between two states of a lump, relative. Infinite if one lacks a rate."""
    is_rounded: bool


def lump_rates(
    lumps: Lumps, pieces: Iterable[Piece], names: np.ndarray, skips_own: bool
) -> LumpRates:
    """Compare the rows of each lump's states. Collective.

    `names` has the global index of each end. `skips_own` leaves out the rates within a lump.
    """
    comm = lumps.comm
    with comm.together():
        rows, difference = _first_rows(pieces, len(lumps.firsts), len(names), skips_own)
    if (difference := comm.max(difference)) < math.inf and comm.size > 1:
        names = names.astype(np.int32 if lumps.count < 2**31 else np.int64)
        rows = rows._replace(ends=names[rows.ends])
        sort_rows(rows.starts, rows.ends, rows.codes)
        places, others = _at_owners(lumps, rows, np.flatnonzero(~lumps.leads))
        _, rows = _at_owners(lumps, rows, np.flatnonzero(lumps.leads))
        difference += comm.max(_difference(others, rows, places))
    return LumpRates(rows, difference, comm.any(rows.sums[:, 1].any()))


def _first_rows(
    pieces: Iterable[Piece], groups: int, ends: int, skips_own: bool
) -> tuple[Rows, float]:
    """Return the first row of each group, and the largest difference of another from it."""
    book, known, difference = Codebook(2), 0, 0.0
    starts = np.zeros(groups + 1, np.int64)
    kept_ends, kept_codes = (mapped_zeros(_USUAL_ENDS * groups, t) for t in (np.int32, np.uint32))
    scratch = mapped_zeros((ends, 2), np.float64), np.empty(ends + 1, np.uint32)
    for piece in pieces:
        new_ends, sums = np.empty_like(piece.ends), np.empty((len(piece.ends), 2))
        used, earlier = starts[known], known
        known = _sum_first_rows(piece, skips_own, scratch, earlier, (starts, new_ends, sums))
        count = starts[known] - used
        kept_ends = _appended(kept_ends, used, new_ends[:count])
        kept_codes = _appended(kept_codes, used, book.encode(sums[:count]))
        rows = Rows(starts, kept_ends, kept_codes, book.rows.view(np.float64))
        difference = max(difference, _compare(piece, skips_own, scratch, earlier, rows))
        if difference == math.inf:
            break
    used = starts[known]
    return Rows(starts, kept_ends[:used], kept_codes[:used], book.rows.view(np.float64)), difference


def _appended(array: np.ndarray, used: int, new: np.ndarray) -> np.ndarray:
    """Put entries behind those in use, in a larger array if need be."""
    if used + len(new) > len(array):
        array, old = mapped_zeros(4 * (used + len(new)), array.dtype), array
        array[:used] = old[:used]
    array[used : used + len(new)] = new
    return array


def _at_owners(lumps: Lumps, rows: Rows, groups: np.ndarray) -> tuple[np.ndarray, Rows]:
    """Send some groups' rows to the owners of their lumps. Return the lump of each that arrives."""
    comm, groups = lumps.comm, groups[np.argsort(lumps.numbers[groups], kind="stable")]
    parts = np.split(groups, np.searchsorted(lumps.numbers[groups], lumps.halo.offsets[1:-1]))
    numbers, counts = comm.exchange([lumps.numbers[part] for part in parts])
    lengths, _ = comm.exchange([rows.starts[p + 1] - rows.starts[p] for p in parts], counts)
    ends, counts = comm.exchange([joined(rows.ends, rows.starts, part) for part in parts])
    recoded = [_recoded(joined(rows.codes, rows.starts, part), rows.sums) for part in parts]
    codes, _ = comm.exchange([codes for codes, _ in recoded], counts)
    sums, sizes = comm.exchange([sums for _, sums in recoded])
    for rank, (first, end) in enumerate(itertools.pairwise(offsets_of(counts))):
        codes[first:end] += np.uint32(sizes[:rank].sum())
    return numbers - lumps.halo.first, Rows(offsets_of(lengths), ends, codes, sums)


def _recoded(codes: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep only the sums that are used, unless they are all fewer than their codes."""
    if len(sums) <= len(codes):
        return codes, sums
    return np.arange(len(codes), dtype=np.uint32), sums[codes]


def _difference(rows: Rows, leaders: Rows, places: np.ndarray) -> float:
    """Compare each row with that at its place among the `leaders`. Their ends are sorted."""
    if not np.array_equal(np.diff(rows.starts), np.diff(leaders.starts)[places]):
        return math.inf
    if not np.array_equal(rows.ends, joined(leaders.ends, leaders.starts, places)):
        return math.inf
    codes, worst = joined(leaders.codes, leaders.starts, places), 0.0
    for at in batches(len(codes)):
        sums = leaders.sums.take(codes[at], axis=0)
        high, low = (rows.sums.take(rows.codes[at], axis=0) - sums).T
        worst = max(worst, (np.abs(high + low) / sums[:, 0]).max())
    return worst


@inline
def _add_row(piece: Piece, skips_own: bool, scratch: Arrays, row: int) -> int:
    """Add a row's rates to the totals of their ends. List those ends, and count them."""
    totals, touched = scratch
    count, skipped = 0, piece.groups[row] if skips_own else -1
    for at in range(np.uint64(piece.starts[row]), np.uint64(piece.starts[row + 1])):
        end, rate = np.uint32(piece.ends[at]), piece.rates[piece.codes[at]]
        if rate != 0 and end != skipped:
            touched[np.uint32(count)] = end
            count += totals[end, 0] == 0
            totals[end, 0], totals[end, 1] = add_exactly(totals[end, 0], totals[end, 1], rate)
    return count


@kernel
def _sum_first_rows(
    piece: Piece, skips_own: bool, scratch: Arrays, known: int, kept: Arrays
) -> int:
    """Sum by end the first row of each group after the `known` ones. Count the groups known then.

    `kept` has the starts of all groups, and room for the new ends and sums.
    """
    totals, touched = scratch
    starts, ends, sums = kept
    used = np.uint64(0)
    for row in range(len(piece.groups)):
        if piece.groups[row] == known:
            count = _add_row(piece, skips_own, scratch, row)
            for k in range(count):
                end = ends[used] = touched[k]
                sums[used, 0], sums[used, 1] = add_exactly(totals[end, 0], 0.0, totals[end, 1])
                totals[end, 0] = totals[end, 1] = 0.0
                used += np.uint64(1)
            starts[known + 1] = starts[known] + count
            known += 1
    return known


@kernel
def _compare(piece: Piece, skips_own: bool, scratch: Arrays, known: int, firsts: Rows) -> float:
    """Return the largest relative difference of a row's sums from those of its group's first."""
    totals, worst = scratch[0], 0.0
    for row in range(len(piece.groups)):
        group = np.uint32(piece.groups[row])
        if group == known:
            known += 1
            continue
        first, last = firsts.starts[group], firsts.starts[group + np.uint32(1)]
        if _add_row(piece, skips_own, scratch, row) != last - first:
            return np.inf
        for at in range(np.uint64(first), np.uint64(last)):
            end, code = np.uint32(firsts.ends[at]), firsts.codes[at]
            high, low = firsts.sums[code, 0], firsts.sums[code, 1]
            gap = abs((totals[end, 0] - high) + (totals[end, 1] - low))
            if totals[end, 0] == 0:
                return np.inf
            if gap > worst * high:
                worst = gap / high
            totals[end, 0] = totals[end, 1] = 0.0
    return worst
