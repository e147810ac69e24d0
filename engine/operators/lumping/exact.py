"""Exact lumping: the states of a lump have one exit rate, and one total rate from each lump.

In an irreducible chain they are then equally likely in the long run, whatever is asked about them
(Buchholz, "Exact and ordinary lumpability in finite Markov chains"). All functions are collective.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.lumping.choice import Budget
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.engine.operators.lumping.matrix import Matrix
from sojourn.engine.operators.lumping.refinement import Marks, Search, coarsest
from sojourn.engine.operators.lumping.rows import lump_rates
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.codebook import Codebook

_SAME = 1e-28
"""The relative difference that sums in two doubles may have, if they are equal."""


type _Quotient = tuple[Lumps, Arcs, float]


def equally_likely(
    chain: Operator, entries: Matrix, rounds: float, progress: Progress
) -> _Quotient | None:
    """Return the lumps, their chain, and the relative error of taking their states as alike.

    A row of `entries` has the rates into its state. The chain has no leak. Return None if `rounds`
    do not suffice, or if no two states are alike.
    """
    exits, search = chain.diagonal(), Search(entries, False, Budget(chain, rounds), progress)

    def marks(_prime: int) -> Marks:
        return ((states, high + low) for states, high, low in _in_batches(exits))

    def checked(lumps: Lumps) -> _Quotient | Literal[False] | None:
        if lumps.count == chain.states:
            return False
        return _quotient(chain, entries, lumps) if _share_exits(lumps, exits) else None

    return coarsest(search, marks, checked) or None


def _in_batches(exits: Diagonal) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield runs of states, with the high and the low part of their exit rates."""
    lows = exits._replace(high=exits.low).in_batches()
    for states, high in exits.in_batches():
        yield states, high, next(lows)[1] if len(exits.low) else np.zeros(len(high))


def _share_exits(lumps: Lumps, exits: Diagonal) -> bool:
    """Compare each state's exit rate with the first of its group, and that with its lump's."""

    def differ(high: np.ndarray, low: np.ndarray, highs: np.ndarray, lows: np.ndarray) -> bool:
        return not (np.abs((high - highs) + (low - lows)) <= _SAME / 2 * high).all()

    highs, lows = np.empty((2, len(lumps.firsts)))
    is_wrong = False
    for states, high, low in _in_batches(exits):
        new = slice(*np.searchsorted(lumps.firsts, [states.start, states.stop]))
        firsts, groups = lumps.firsts[new] - states.start, lumps.groups[states].astype(np.intp)
        highs[new], lows[new] = high[firsts], low[firsts]
        is_wrong |= differ(high, low, highs[groups], lows[groups])
    is_wrong |= differ(highs, lows, lumps.as_led(highs), lumps.as_led(lows))
    return not lumps.comm.any(is_wrong)


def _quotient(chain: Operator, entries: Matrix, lumps: Lumps) -> _Quotient | None:
    comm, pieces = lumps.comm, entries.pieces(lumps.groups)
    found = lump_rates(lumps, pieces, lumps.numbers, skips_own=False)
    if not found.difference <= _SAME:
        return None
    arcs, everywhere = found.rows.as_arcs(comm), np.ones(lumps.halo.owned, np.bool_)
    arcs.restrict(everywhere, ~everywhere, loops=False)
    # The flow from I to J is that into each state of J, times |J|; it leaves |I| states.
    sizes, book = arcs.halo.extended(lumps.totals()), Codebook(1)
    ratios = np.repeat(sizes[: arcs.rows], np.diff(arcs.starts))
    ratios /= sizes[arcs.sources]
    codes = book.encode(arcs.rates[arcs.codes] * ratios).astype(book.dtype)
    roundings = found.is_rounded + 2.01 * comm.any((ratios != 1).any())
    arcs = replace(
        arcs,
        codes=codes,
        rates=book.rows[:, 0].copy().view(np.float64),
        delays=np.zeros(book.count, np.int32),
        numbers=None if chain.numbers is None else lumps.least(chain.numbers),
        rate_error=chain.rate_error + ROUNDING * roundings,
    )
    return lumps, arcs, 2 * ROUNDING + 4 * _SAME * chain.states
