"""Ordinary lumping: the states of a lump have the same total rate into each other lump.

The lumps then move as a Markov chain, from any start (Buchholz, "Exact and ordinary lumpability in
finite Markov chains"). Where rates agree only up to rounding, the rate out of a lump is an average
of its states' rates. So it is as if each rate of the lumped chain were off by `Arcs.rate_error`.
All functions are collective.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.operators.arcs.transposition import transposed
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.engine.operators.lumping.refinement import Refinement
from sojourn.engine.operators.lumping.rows import Rows, arcs_of, lump_rates, rows_of
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

_LARGEST_DIFFERENCE = 64 * ROUNDING
"""Relative, between the rates of two states that count as alike."""

type _Quotient = tuple[Lumps, Arcs, list[Weights], list[np.ndarray]]
"""The lumps, the arcs among them, and the leaks and values that each lump shares."""


def lumped(
    arcs: Arcs, leaks: list[Weights], values: list[np.ndarray], rounds: float, progress: Progress
) -> _Quotient | None:
    """Lump states that agree in each of `leaks` and `values`; None if `rounds` do not suffice."""
    refinement = Refinement(arcs, True, progress, leaks)
    for column in values:
        refinement.separate(np.add(column, 0.0, dtype=float))
    return refinement.coarsest(rounds, partial(_checked, arcs, leaks, values))


def _checked(
    arcs: Arcs, leaks: list[Weights], values: list[np.ndarray], lumps: Lumps
) -> _Quotient | None:
    comm, halo, kept = arcs.comm, lumps.halo, [lumps.of_leaders(column) for column in values]
    if any(comm.any((lumps.spread(k) != v).any()) for k, v in zip(kept, values, strict=True)):
        return None
    if lumps.count == arcs.halo.total:
        return lumps, arcs, leaks, kept
    inner = lump_rates(lumps, rows_of(transposed(arcs), lumps), skips_own=True)
    leaving = [lump_rates(lumps, _leak_rows(leak, arcs.rows), skips_own=False) for leak in leaks]
    difference = max(found.difference for found in (inner, *leaving))
    if not difference <= _LARGEST_DIFFERENCE:
        return None
    is_rounded = any(found.is_rounded for found in (inner, *leaving))
    quotient = replace(
        transposed(arcs_of(comm, halo.owned, inner.rows, inner.ends, inner.rates)),
        numbers=None if arcs.numbers is None else lumps.least(arcs.numbers),
        rate_error=arcs.rate_error + 1.01 * (difference + ROUNDING * is_rounded),
    )
    lumped_leaks = [Weights(found.rows.astype(np.int64), found.rates) for found in leaving]
    return lumps, quotient, lumped_leaks, kept


def _leak_rows(leak: Weights, states: int) -> Rows:
    """List a leak by state, as rates into one lump."""
    starts = offsets_of(np.bincount(leak.indices, minlength=states))
    codes = np.argsort(leak.indices, kind="stable").astype(np.uint32)
    return Rows(starts, np.zeros(len(codes), np.int32), codes, leak.values, np.zeros(1, np.int64))
