"""Reversing stored arcs, for whatever needs to know where each state leads."""

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import kernel
from sojourn.statespace.arcs import Arcs, Arrays


def transposed(arcs: Arcs, twin_rate: float = 0.0) -> Arcs:
    """Return the arcs reversed, without their delays. Collective.

    With a `twin_rate`, a rank's states are followed by a twin each, which enters it at that rate.
    """
    halo, rows, twins = arcs.halo, arcs.rows, arcs.rows if twin_rate else 0
    first = halo.first * (2 if twin_rate else 1)
    # An arc from a ghost goes to the rank that owns its source.
    cut = np.flatnonzero(arcs.sources >= rows) if len(halo.ghosts) else np.zeros(0, np.int64)
    origins = halo.to_global(arcs.sources[cut])
    ends = first + np.searchsorted(arcs.starts, cut, "right") - 1
    origins, ends, rates = arcs.comm.route(
        halo.owners(origins), origins, ends, arcs.rates[arcs.codes[cut]]
    )
    ghosts, ends = np.unique(ends, return_inverse=True)
    rates, codes = np.unique(rates, return_inverse=True)
    table = np.concatenate([arcs.rates, rates, [twin_rate] if twins else []])
    others = (
        np.append(np.arange(twins), origins - halo.first),
        rows + np.append(np.arange(twins), twins + ends),
        np.append(np.full(twins, len(table) - 1), len(arcs.rates) + codes),
    )
    starts = offsets_of(np.append(arcs.degrees() + bool(twin_rate), np.zeros(twins, np.int64)))
    kind = np.promote_types(arcs.codes.dtype, np.min_scalar_type(len(table)))
    placed = mapped_zeros(starts[-1], np.int32), mapped_zeros(starts[-1], kind)
    _place_by_source(arcs.arrays, others, starts[:rows].copy(), *placed)
    delays, numbers = np.zeros(len(table), np.int32), None if twin_rate else arcs.numbers
    halo = Halo(arcs.comm, rows + twins, ghosts)
    return Arcs(halo, starts, *placed, table, delays, numbers, arcs.rate_error)


@kernel
def _place_by_source(
    arcs: Arrays, others: Arrays, cursors: np.ndarray, ends: np.ndarray, placed_codes: np.ndarray
) -> None:
    """Place each arc from an owned state, then the others, at the cursor of its source."""
    starts, sources, codes, _ = arcs
    other_sources, other_ends, other_codes = others
    for row in range(len(cursors)):
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            source = np.uint32(sources[arc])
            if source < len(cursors):
                at = np.uint64(cursors[source])
                ends[at], placed_codes[at] = row, codes[arc]
                cursors[source] += 1
    for k, other in enumerate(other_sources):
        ends[cursors[other]], placed_codes[cursors[other]] = other_ends[k], other_codes[k]
        cursors[other] += 1
