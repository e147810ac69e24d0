"""Checking a partition: all states of a lump must have the same total rate to each lump.

Sums are kept in two doubles, so that equal ones compare equal whatever the order of their terms.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import kernel
from sojourn.engine.operators.double_double import add_exactly
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.statespace.arcs import Arcs, ArcsBuilder, Arrays
from sojourn.statespace.rowset import numbered


class Rows(NamedTuple):
    """Row i has the rate `rates[codes[k]]` to lump `names[ends[k]]`, for its k in `starts`.

    An entry with a negative end does not count.
    """

    starts: np.ndarray
    ends: np.ndarray
    codes: np.ndarray
    rates: np.ndarray
    names: np.ndarray


class LumpRates(NamedTuple):
    """The total rates of the first state of each owned lump."""

    rows: np.ndarray
    ends: np.ndarray
    """Global indices of lumps."""
    rates: np.ndarray
    difference: float
    """The largest between two states of a lump, relative. Infinite if one lacks a rate."""
    is_rounded: bool


def rows_of(arcs: Arcs, lumps: Lumps) -> Rows:
    """Name the source of each arc by its lump. Self-loops do not count. Collective."""
    halo, groups = arcs.halo, len(lumps.numbers)
    names = np.append(lumps.numbers, halo.answer(lumps.numbers[lumps.groups[halo.shared]]))
    places, firsts = numbered(names[:, None])
    ends = mapped_zeros(len(arcs.sources), np.int32)
    _rename(arcs.starts, arcs.sources, np.append(lumps.groups, places[groups:]), ends)
    # With one type of code, the kernel that compares rows is compiled only once.
    return Rows(arcs.starts, ends, arcs.codes.astype(np.uint32), arcs.rates, names[firsts])


def lump_rates(lumps: Lumps, rows: Rows, skips_own: bool) -> LumpRates:
    """Compare the rows within each group, then the groups of each lump. Collective.

    `names` must begin with the lumps of the groups. `skips_own` leaves out rates within a lump.
    """
    comm, names = lumps.comm, rows.names
    which, ends, sums, difference = _first_rows(rows, lumps.groups, len(lumps.firsts), skips_own)
    if comm.size > 1:
        del rows
        owners = lumps.halo.owners(lumps.numbers)
        lengths = np.bincount(which, minlength=len(owners))
        numbers, lengths = comm.route(owners, lumps.numbers, lengths)
        ends, sums = comm.route(owners[which], names[ends], sums)
        places, firsts = numbered(ends[:, None])
        names, codes = ends[firsts], np.arange(sums.size, dtype=np.uint32)
        rows = Rows(2 * offsets_of(lengths), np.repeat(places, 2), codes, sums.ravel(), names)
        groups = (numbers - lumps.halo.first).astype(np.int32)
        which, ends, sums, across = _first_rows(rows, groups, lumps.halo.owned, False)
        difference = comm.max(difference) + comm.max(across)
    return LumpRates(which, names[ends], sums[:, 0].copy(), difference, comm.any(sums[:, 1].any()))


def arcs_of(
    comm: Comm, count: int, rows: np.ndarray, sources: np.ndarray, rates: np.ndarray
) -> Arcs:
    """Build the arcs from global `sources` into `count` owned `rows`, in any order. Collective."""
    builder = ArcsBuilder(comm, np.bincount(rows, minlength=count))
    order = np.argsort(rows, kind="stable")  # quick, as they mostly come in order
    builder.put(0, sources[order], rates[order])
    return builder.finish()


def _first_rows(
    rows: Rows, groups: np.ndarray, count: int, skips_own: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the group, end and sum of each entry of the groups' first rows, and the difference."""
    # Room for the worst case costs nothing until it is touched.
    which, ends = mapped_zeros((2, len(rows.ends)), np.int32)
    sums = mapped_zeros((len(rows.ends), 2), np.float64)
    totals, touched = np.zeros((len(rows.names), 2)), np.empty(len(rows.names) + 1, np.uint32)
    scratch = totals, touched, np.full((count, 2), -1)
    used, difference = _compare(rows, groups, skips_own, scratch, (which, ends, sums))
    return which[:used], ends[:used], sums[:used], difference


@kernel
def _rename(starts: np.ndarray, sources: np.ndarray, names: np.ndarray, ends: np.ndarray) -> None:
    """Set each arc's end to the name of its source, or to -1 for a self-loop."""
    for row in range(len(starts) - 1):
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            ends[arc] = -1 if sources[arc] == row else names[np.uint32(sources[arc])]


@kernel
def _compare(
    rows: Rows, groups: np.ndarray, skips_own: bool, scratch: Arrays, kept: Arrays
) -> tuple[int, float]:
    """Sum each row by end. Keep the first of each group, and compare the others with it.

    Return the entries kept, and the largest relative difference.
    """
    starts, ends, codes, rates, _ = rows
    totals, touched, spans = scratch
    kept_groups, kept_ends, kept_sums = kept
    used, worst = 0, 0.0
    for row in range(len(groups)):
        group, count = np.uint32(groups[row]), 0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            end, rate = np.uint32(ends[at]), rates[codes[at]]
            if rate != 0 and ends[at] >= 0 and not (skips_own and end == group):
                touched[count] = end
                count += totals[end, 0] == 0
                totals[end, 0], totals[end, 1] = add_exactly(totals[end, 0], totals[end, 1], rate)
        if spans[group, 0] < 0:
            spans[group, 0], spans[group, 1] = used, used + count
            for k in range(count):
                end = touched[k]
                kept_groups[used], kept_ends[used] = group, end
                high, low = add_exactly(totals[end, 0], 0.0, totals[end, 1])
                kept_sums[used, 0], kept_sums[used, 1] = high, low
                used += 1
        if spans[group, 1] - spans[group, 0] != count:
            return used, np.inf
        for k in range(np.uint64(spans[group, 0]), np.uint64(spans[group, 1])):
            end, high = np.uint32(kept_ends[k]), kept_sums[k, 0]
            gap = abs((totals[end, 0] - high) + (totals[end, 1] - kept_sums[k, 1]))
            if totals[end, 0] == 0:
                return used, np.inf
            if gap > worst * high:
                worst = gap / high
            totals[end, 0] = totals[end, 1] = 0.0
    return used, worst
