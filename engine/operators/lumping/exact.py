"""Exact lumping: the states of a lump have one exit rate, and one total rate from each lump.

In an irreducible chain they are then equally likely in the long run, whatever is asked about them
(Buchholz, "Exact and ordinary lumpability in finite Markov chains"). All functions are collective.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.operators.arcs.residuals import diagonal
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.engine.operators.lumping.refinement import Refinement
from sojourn.engine.operators.lumping.rows import arcs_of, lump_rates, rows_of
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

_SAME = 1e-28
"""The relative difference that sums in two doubles may have, if they are equal."""


type _Quotient = tuple[Lumps, Arcs, float]


def equally_likely(arcs: Arcs, rounds: float, progress: Progress) -> _Quotient | None:
    """Return the lumps, their chain, and the relative error of taking their states as alike.

    Return None if `rounds` do not suffice, or if no two states are alike.
    """
    refinement = Refinement(arcs, False, progress)
    high, low = diagonal(arcs, Weights.of(np.zeros(0)))
    if len(low):  # the pair is unique once the first is the rounded sum
        rounded = high + low
        high, low = rounded, np.add(high - rounded, low, out=low)
    refinement.separate(high)
    found = refinement.coarsest(rounds, partial(_checked, arcs, high, low))
    return found if found and found[0].count < arcs.halo.total else None


def _checked(arcs: Arcs, high: np.ndarray, low: np.ndarray, lumps: Lumps) -> _Quotient | None:
    comm, halo = arcs.comm, lumps.halo
    gaps = high - lumps.spread(lumps.of_leaders(high))
    low = low if len(low) else np.broadcast_to(0.0, len(high))
    gaps += low - lumps.spread(lumps.of_leaders(low))
    if comm.any((np.abs(gaps, out=gaps) > _SAME * high).any()):
        return None
    del gaps
    found = lump_rates(lumps, rows_of(arcs, lumps), skips_own=False)
    if not found.difference <= _SAME:
        return None
    # The flow from I to J is that into each state of J, times |J|; it leaves |I| states.
    sizes, between = lumps.totals(), found.ends != found.rows + np.int64(halo.first)
    rows, sources = found.rows[between], found.ends[between]
    needed, at = np.unique(sources, return_inverse=True)
    ratios = sizes[rows] / halo.fetched(sizes, needed)[at]
    quotient = replace(
        arcs_of(comm, halo.owned, rows, sources, found.rates[between] * ratios),
        numbers=None if arcs.numbers is None else lumps.least(arcs.numbers),
        rate_error=ROUNDING * (found.is_rounded + 2.01 * comm.any((ratios != 1).any())),
    )
    return lumps, quotient, 2 * ROUNDING + 4 * _SAME * arcs.halo.total
