"""Ordinary lumping: the states of a lump have the same total rate into each other lump.

The lumps then move as a Markov chain, from any start (Buchholz, "Exact and ordinary lumpability in
finite Markov chains"). Where rates agree only up to rounding, the rate out of a lump is an average
of its states' rates. So it is as if each rate of the lumped chain were off by `Arcs.rate_error`.
All functions are collective.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.operators.arcs.transposition import transposed
from sojourn.engine.operators.diagonal import batches
from sojourn.engine.operators.lumping.choice import Budget
from sojourn.engine.operators.lumping.lumps import Lumps, is_by_group
from sojourn.engine.operators.lumping.matrix import Matrix, Piece
from sojourn.engine.operators.lumping.refinement import Marks, Search, coarsest
from sojourn.engine.operators.lumping.residues import residues_of
from sojourn.engine.operators.lumping.rows import LumpRates, Rows, lump_rates
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

_LARGEST_DIFFERENCE = 64 * ROUNDING
"""Relative, between the rates of two states that count as alike."""


class Quotient(NamedTuple):
    """The lumps, the arcs among them, and the leaks and values that each lump shares."""

    lumps: Lumps
    arcs: Arcs | None
    """None if no two states are alike."""
    leaks: list[Weights]
    values: list[np.ndarray]


def lumped(
    chain: Operator,
    moves: Matrix,
    leaks: list[Weights],
    values: list[np.ndarray],
    rounds: float,
    progress: Progress,
) -> Quotient | None:
    """Lump states that agree in each of `leaks` and `values`; None if `rounds` do not suffice.

    A row of `moves` has the rates out of its state.
    """
    search = Search(moves, True, Budget(chain, rounds), progress)
    marks = partial(_marks, chain.comm, leaks, values)
    return coarsest(search, marks, partial(_checked, chain, moves, leaks, values))


def _marks(comm: Comm, leaks: list[Weights], values: list[np.ndarray], prime: int) -> Marks:
    for column in values:
        for at in batches(len(column)):
            yield at, np.add(column[at], 0.0, dtype=float)  # which makes -0 and 0 alike
    for kind, leak in enumerate(leaks, 1):
        rates, which = np.unique(leak.values, return_inverse=True)
        residues = residues_of(comm, rates, prime, True).astype(np.int64)
        states, places = np.unique(leak.indices, return_inverse=True)
        sums = np.zeros(len(states), np.int64)
        np.add.at(sums, places, residues[which])
        sums %= prime
        yield states[sums > 0], sums[sums > 0] + kind * prime


def _checked(
    chain: Operator, moves: Matrix, leaks: list[Weights], values: list[np.ndarray], lumps: Lumps
) -> Quotient | None:
    comm, kept = lumps.comm, [lumps.of_leaders(column) for column in values]
    for column, of_lumps in zip(values, kept, strict=True):
        if comm.any(not is_by_group(column, lumps.groups, lumps.by_group(of_lumps))):
            return None
    if lumps.count == chain.states:
        return Quotient(lumps, None, leaks, kept)
    found = [_leak_rates(lumps, leak, chain.rows) for leak in leaks]
    pieces = moves.pieces(lumps.groups)
    found.append(lump_rates(lumps, pieces, lumps.numbers, skips_own=True))
    difference = max(rates.difference for rates in found)
    if not difference <= _LARGEST_DIFFERENCE:
        return None
    is_rounded = any(rates.is_rounded for rates in found)
    reversed_arcs = found.pop().rows.as_arcs(comm)
    arcs = replace(
        transposed(reversed_arcs),
        numbers=None if chain.numbers is None else lumps.least(chain.numbers),
        rate_error=chain.rate_error + 1.01 * (difference + ROUNDING * is_rounded),
    )
    return Quotient(lumps, arcs, [_as_leak(rates.rows) for rates in found], kept)


def _leak_rates(lumps: Lumps, leak: Weights, states: int) -> LumpRates:
    """Compare a leak within each lump, as rates into one more lump."""
    if not lumps.comm.any(len(leak.indices)):
        nothing = np.zeros(0, np.int32)
        return LumpRates(Rows(np.zeros(1, int), nothing, nothing, np.zeros((0, 2))), 0.0, False)
    order = np.argsort(leak.indices, kind="stable").astype(np.uint32)
    indices = leak.indices[order]

    def pieces() -> Iterator[Piece]:
        for at in batches(states):
            first, end = np.searchsorted(indices, [at.start, at.stop])
            counts = np.bincount(indices[first:end] - at.start, minlength=at.stop - at.start)
            ends = np.zeros(end - first, np.int32)
            yield Piece(lumps.groups[at], offsets_of(counts), ends, order[first:end], leak.values)

    return lump_rates(lumps, pieces(), np.zeros(1, np.int64), skips_own=False)


def _as_leak(rows: Rows) -> Weights:
    return Weights(np.flatnonzero(np.diff(rows.starts)), rows.sums[rows.codes, 0])
