"""Ordinary lumping: the states of a block have the same total rate into each other block.

The blocks then move as a Markov chain, from any start (Buchholz, "Exact and ordinary lumpability in
finite Markov chains"). Where rates agree only up to rounding, the rate out of a block is an average
of its states' rates. So it is as if each rate of the lumped chain were off by `Arcs.rate_error`.
All functions are collective.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import kernel
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.operators.arcs.lumping.blocks import Blocks
from sojourn.engine.operators.arcs.lumping.refinement import Refinement
from sojourn.engine.operators.arcs.lumping.rows import Rows, arcs_of, block_rates
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

_LARGEST_DIFFERENCE = 64 * ROUNDING


class Lumped(NamedTuple):
    blocks: Blocks
    arcs: Arcs
    leaks: list[Weights]
    values: list[np.ndarray]


def lumped(
    arcs: Arcs,
    leaks: Sequence[Weights],
    values: Sequence[np.ndarray],
    rounds: float,
    progress: Progress,
) -> Lumped | None:
    """Lump states that agree in each of `leaks` and `values`; None if `rounds` do not suffice."""
    refinement = Refinement(arcs, True, progress)
    for leak in leaks:
        refinement.add_leak(leak)
    for column in values:
        refinement.separate(np.add(column, 0.0, dtype=float))
    return refinement.coarsest(rounds, partial(_checked, arcs, leaks, values))


def _checked(
    arcs: Arcs, leaks: Sequence[Weights], values: Sequence[np.ndarray], blocks: Blocks
) -> Lumped | None:
    comm, halo, kept = arcs.comm, blocks.halo, [blocks.of_leaders(column) for column in values]
    if any(comm.any((blocks.spread(k) != v).any()) for k, v in zip(kept, values, strict=True)):
        return None
    if blocks.count == arcs.halo.total:
        return Lumped(blocks, arcs, list(leaks), kept)
    found = block_rates(blocks, _rows_out(arcs, leaks, blocks), skips_own=True)
    if not found.difference <= _LARGEST_DIFFERENCE:
        return None
    exits = [found.ends == blocks.count + k for k in range(len(leaks))]
    inner = found.ends < blocks.count
    ends, sources, rates = (
        found.ends[inner],
        found.rows[inner] + np.int64(halo.first),
        found.rates[inner],
    )
    if comm.size > 1:
        ends, sources, rates = comm.route(halo.owners(ends), ends, sources, rates)
    quotient = replace(
        arcs_of(comm, halo.owned, ends - halo.first, sources, rates),
        numbers=None if arcs.numbers is None else blocks.least(arcs.numbers),
        rate_error=arcs.rate_error + 1.01 * (found.difference + ROUNDING * found.is_rounded),
    )
    leaving = [Weights(found.rows[at].astype(np.int64), found.rates[at]) for at in exits]
    return Lumped(blocks, quotient, leaving, kept)


def _rows_out(arcs: Arcs, leaks: Sequence[Weights], blocks: Blocks) -> Rows:
    """List the arcs by their source. Leak k leads to the block `blocks.count + k`."""
    halo, comm, groups = arcs.halo, arcs.comm, len(blocks.firsts)
    cut = np.flatnonzero(arcs.sources >= arcs.rows) if len(halo.ghosts) else np.zeros(0, np.int64)
    origins = halo.to_global(arcs.sources[cut])
    ends = blocks.numbers[blocks.groups[np.searchsorted(arcs.starts, cut, "right") - 1]]
    origins, ends, rates = comm.route(
        halo.owners(origins), origins, ends, arcs.rates[arcs.codes[cut]]
    )
    origins = np.concatenate([origins - halo.first, *(leak.indices for leak in leaks)])
    rates = np.concatenate([arcs.rates, rates, *(leak.values for leak in leaks)])
    exits = (np.full(len(leak.indices), blocks.count + k) for k, leak in enumerate(leaks))
    further, ends = np.unique(np.concatenate([ends, *exits]), return_inverse=True)
    # A block that has states here goes by the number of their group.
    order = np.argsort(blocks.numbers)
    known = np.append(blocks.numbers[order], -1)
    at = np.searchsorted(known[:-1], further)
    places = np.where(
        known[at] == further, np.append(order, 0)[at], groups + np.arange(len(further))
    )

    degrees = replace(arcs, rates=np.ones(len(arcs.rates))).outflow().astype(np.int64)
    for leak in leaks:
        np.add.at(degrees, leak.indices, 1)
    starts = offsets_of(degrees)
    degrees[:] = starts[:-1]
    out = mapped_zeros(starts[-1], np.int32), mapped_zeros(starts[-1], np.uint32)
    local = arcs.starts, arcs.sources, arcs.codes, blocks.groups
    _transpose(*local, origins, places[ends], len(arcs.rates), degrees, *out)
    return Rows(starts, *out, rates, np.append(blocks.numbers, further))


@kernel
def _transpose(
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    groups: np.ndarray,
    other_sources: np.ndarray,
    other_ends: np.ndarray,
    first_other_code: int,
    cursors: np.ndarray,
    ends: np.ndarray,
    new_codes: np.ndarray,
) -> None:
    """Place each arc from an owned state, then the others, at the cursor of its source."""
    for row in range(len(groups)):
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            source = np.uint32(sources[arc])
            if source < len(groups):
                at = np.uint64(cursors[source])
                ends[at], new_codes[at] = groups[row], codes[arc]
                cursors[source] += 1
    for k in range(len(other_sources)):
        at = np.uint64(cursors[other_sources[k]])
        ends[at], new_codes[at] = other_ends[k], first_other_code + k
        cursors[other_sources[k]] += 1
