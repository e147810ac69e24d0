"""Listing and counting the transitions of a chain of blocks."""

import itertools
from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import LimitError
from sojourn.core.jit import kernel
from sojourn.engine.operators.blocks.products import degrees
from sojourn.engine.operators.blocks.pruning import pruned
from sojourn.engine.operators.operator import Exits
from sojourn.statespace.arcs import Arcs, ArcsBuilder, Arrays
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.pool import new_pool, picked, with_sequences
from sojourn.statespace.limits import STRIPE_STATES

_BATCH_ARCS = 1 << 20
"""About so many arcs are listed at a time, with wide indices."""
_STATE_BYTES = 16
_ARC_BYTES = 6
_GHOST_ARC_BYTES = 48
"""What `ArcsBuilder` needs for an arc from another rank, until it has finished."""
_EXIT_BYTES = 40


def listed_arcs(links: Links) -> Arcs:
    """Return the same transitions as stored arcs, unless they cannot fit. Collective."""
    _check_room(links)
    graph, builder = links.graph, ArcsBuilder(links.comm, degrees(links))
    origins = graph.halo.extended(links.halo.first + links.firsts[: graph.rows])
    arcs_before = builder.starts[links.firsts[: graph.rows + 1]]
    cuts = np.flatnonzero(np.diff(arcs_before // _BATCH_ARCS, prepend=-1))
    for first, last in itertools.pairwise([*cuts.tolist(), graph.rows]):
        link, run = _runs_of(links, slice(graph.starts[first], graph.starts[last]))
        codes = builder.encode(graph.rates[graph.codes[link]] * run["rate"]).astype(np.int64)
        rows = links.firsts[links.ends[link]] + run["end"] - links.firsts[first]
        laid_out = origins[graph.sources[link]] + run["source"], rows, run["length"].copy(), codes
        cursors = builder.starts[links.firsts[first] : links.firsts[last]] - arcs_before[first]
        placed = np.empty((2, arcs_before[last] - arcs_before[first]), np.int64)
        _place_arcs(laid_out, cursors, *placed)
        builder.put_coded(arcs_before[first], *placed)
    return replace(builder.finish(), numbers=None if links.numbers is None else links.numbers[:])


def exits(links: Links, origins: np.ndarray, ends: np.ndarray) -> Exits:
    """List the transitions from one mask of states into another. Collective."""
    back = pruned(links, moving=origins, closed=~ends).reversed
    guard, graph, arcs = MemoryGuard(links.comm), back.graph, int(back.arc_counts.sum())
    with links.comm.together():
        guard.require(_EXIT_BYTES * arcs, f"a list of {arcs:,} transitions")
    link, run = _runs_of(back, slice(0, len(graph.sources)))
    firsts = back.firsts[back.ends[link]] + run["end"] - offsets_of(run["length"])[:-1]
    sources = np.repeat(firsts, run["length"]) + np.arange(arcs)
    rates = np.repeat(graph.rates[graph.codes[link]] * run["rate"], run["length"])
    return Exits(sources, rates, np.zeros(arcs, np.int32))


def distinct_pairs(links: Links) -> int:
    """Count the ordered pairs of states that an arc joins. Collective.

    The links between two blocks are a bundle, and only distinct bundles of matrices are counted.
    """
    graph, (run_starts, runs) = links.graph, links.matrices
    pairs = links.ends.astype(np.int64) << 32 | graph.sources
    firsts = np.flatnonzero(np.diff(pairs, prepend=-1, append=-2))
    matrices = graph.delays[graph.codes].astype(np.int64)
    bundles, kinds = with_sequences(new_pool(1), firsts, matrices)
    starts, matrices = bundles.members()
    places, chosen = picked(run_starts, matrices)
    run, kind = runs[chosen], np.repeat(np.arange(bundles.count), np.diff(places[starts]))
    # Each diagonal of each bundle gets a stretch of one line, on which its runs are intervals.
    _, diagonals = np.unique((kind << 32) + run["end"] - run["source"], return_inverse=True)
    lows = diagonals << 32 | run["source"]
    order = np.argsort(lows, kind="stable")
    lows, highs = lows[order], np.maximum.accumulate((lows + run["length"])[order])
    gains = highs - np.maximum(lows, np.append(0, highs)[:-1])
    return links.comm.sum(int(gains @ np.bincount(kinds)[kind[order]]))


def _runs_of(links: Links, part: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the link of each run of some links, and those runs."""
    graph, (run_starts, runs) = links.graph, links.matrices
    starts, chosen = picked(run_starts, graph.delays[graph.codes[part]])
    return np.repeat(np.arange(part.start, part.stop), np.diff(starts)), runs.take(chosen)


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
