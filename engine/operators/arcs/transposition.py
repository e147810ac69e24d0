"""The arcs that the backward equations need. All functions are collective."""

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import kernel
from sojourn.statespace.arcs import Arcs


def only_from(arcs: Arcs, states: np.ndarray) -> Arcs:
    """Return a copy with the arcs out of the masked states, and without self-loops."""
    part, kept = arcs.copy(), arcs.halo.extended(states)
    count = _keep_sources(part.starts, part.sources, part.codes, kept)
    part.sources, part.codes = part.sources[:count], part.codes[:count]
    part.drop_loops()
    return part


def transposed(arcs: Arcs, twin_rate: float = 0.0) -> Arcs:
    """Return the arcs reversed, so that a row lists where its state leads.

    With a `twin_rate`, a rank's states are followed by a twin each, and lead to it at that rate.
    """
    halo, rows, twins = arcs.halo, arcs.rows, arcs.rows if twin_rate else 0
    first = halo.first * (2 if twin_rate else 1)
    cut = np.flatnonzero(arcs.sources >= rows) if len(halo.ghosts) else np.zeros(0, np.int64)
    origins = halo.to_global(arcs.sources[cut])
    ends = first + np.searchsorted(arcs.starts, cut, "right") - 1
    origins, ends, rates = arcs.comm.route(
        halo.owners(origins), origins, ends, arcs.rates[arcs.codes[cut]]
    )
    ghosts, ends = np.unique(ends, return_inverse=True)
    rates, codes = np.unique(rates, return_inverse=True)
    table = np.concatenate([arcs.rates, [twin_rate], rates])
    others = (
        np.append(np.arange(twins), origins - halo.first),
        rows + np.append(np.arange(twins), twins + ends),
        len(arcs.rates) + np.append(np.zeros(twins, np.int64), 1 + codes),
    )
    starts = offsets_of(np.append(arcs.degrees() + bool(twin_rate), np.zeros(twins, np.int64)))
    kind = np.promote_types(arcs.codes.dtype, np.min_scalar_type(len(table)))
    placed = mapped_zeros(starts[-1], np.int32), mapped_zeros(starts[-1], kind)
    _place_by_source(arcs.starts, arcs.sources, arcs.codes, *others, starts[:rows].copy(), *placed)
    delays, numbers = np.zeros(len(table), np.int32), None if twin_rate else arcs.numbers
    halo = Halo(arcs.comm, rows + twins, ghosts)
    return Arcs(halo, starts, *placed, table, delays, numbers, arcs.rate_error)


@kernel
def _keep_sources(
    starts: np.ndarray, sources: np.ndarray, codes: np.ndarray, kept: np.ndarray
) -> int:
    """Drop in place the arcs whose source is not `kept`, and return how many are left."""
    count = end = 0
    for row in range(len(starts) - 1):
        begin, end = end, starts[row + 1]
        for arc in range(begin, end):
            sources[count], codes[count] = sources[arc], codes[arc]
            count += kept[sources[arc]]
        starts[row + 1] = count
    return count


@kernel
def _place_by_source(
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    other_sources: np.ndarray,
    other_ends: np.ndarray,
    other_codes: np.ndarray,
    cursors: np.ndarray,
    ends: np.ndarray,
    placed_codes: np.ndarray,
) -> None:
    """Place each arc from an owned state, then the others, at the cursor of its source."""
    for row in range(len(cursors)):
        for arc in range(starts[row], starts[row + 1]):
            source = sources[arc]
            if source < len(cursors):
                ends[cursors[source]], placed_codes[cursors[source]] = row, codes[arc]
                cursors[source] += 1
    for k, source in enumerate(other_sources):
        ends[cursors[source]], placed_codes[cursors[source]] = other_ends[k], other_codes[k]
        cursors[source] += 1
