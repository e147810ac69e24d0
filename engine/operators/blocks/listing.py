"""From links to stored arcs, for the methods that need each transition."""

import itertools

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import LimitError
from sojourn.core.jit import kernel
from sojourn.engine.operators.blocks.products import degrees
from sojourn.statespace.arcs import Arcs, ArcsBuilder, Arrays
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import picked
from sojourn.statespace.limits import STRIPE_STATES

_BATCH_ARCS = 1 << 20
"""About so many arcs are listed at a time, with wide indices."""
_STATE_BYTES = 16
_ARC_BYTES = 6
_GHOST_ARC_BYTES = 48
"""What `ArcsBuilder` needs for an arc from another rank, until it has finished."""


def listed_arcs(links: Links) -> Arcs:
    """Return the same transitions as stored arcs, unless they cannot fit. Collective."""
    graph, (run_starts, runs) = links.graph, links.matrices
    _check_room(links)
    builder = ArcsBuilder(links.comm, degrees(links))
    origins = graph.halo.extended(links.halo.first + links.firsts[: graph.rows])
    arcs_before = builder.starts[links.firsts[: graph.rows + 1]]
    cuts = np.flatnonzero(np.diff(arcs_before // _BATCH_ARCS, prepend=-1))
    for first, last in itertools.pairwise([*cuts.tolist(), graph.rows]):
        batch = slice(graph.starts[first], graph.starts[last])
        starts, chosen = picked(run_starts, graph.delays[graph.codes[batch]])
        link = np.repeat(np.arange(batch.start, batch.stop), np.diff(starts))
        run = runs[chosen]
        codes = builder.encode(graph.rates[graph.codes[link]] * run["rate"]).astype(np.int64)
        rows = links.firsts[links.ends[link]] + run["end"] - links.firsts[first]
        laid_out = origins[graph.sources[link]] + run["source"], rows, run["length"].copy(), codes
        cursors = builder.starts[links.firsts[first] : links.firsts[last]] - arcs_before[first]
        placed = np.empty((2, arcs_before[last] - arcs_before[first]), np.int64)
        _place_arcs(laid_out, cursors, *placed)
        builder.put_coded(arcs_before[first], *placed)
    return builder.finish()


def _check_room(links: Links) -> None:
    guard, states, arcs = MemoryGuard(links.comm), links.halo.owned, links.arc_counts
    from_ghosts = int(arcs[links.graph.sources >= links.graph.rows].sum())
    needed = _STATE_BYTES * states + _ARC_BYTES * int(arcs.sum()) + _GHOST_ARC_BYTES * from_ghosts
    with links.comm.together():
        guard.require(needed, f"listing every transition of {links.halo.total:,} states")
        if states > STRIPE_STATES:
            raise LimitError(f"one rank cannot list over {STRIPE_STATES:,} states; use more ranks")


@kernel
def _place_arcs(runs: Arrays, cursors: np.ndarray, sources: np.ndarray, codes: np.ndarray) -> None:
    """Put each arc of each run at the cursor of its row."""
    first_sources, first_rows, lengths, run_codes = runs
    for run in range(len(lengths)):
        for k in range(lengths[run]):
            row = np.uint64(first_rows[run] + k)
            at = np.uint64(cursors[row])
            sources[at], codes[at] = first_sources[run] + k, run_codes[run]
            cursors[row] += 1
