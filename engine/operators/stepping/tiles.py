"""Tiles: the runs of rows that a step computes, or skips, as a whole.

A tile is an aligned range of the vector that a team holds (see `Layout`). What is listed here by
tile is made by each rank for its own rows, and then joined.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import mapped_zeros
from sojourn.cluster.vectors import Layout
from sojourn.core import hints
from sojourn.core.jit import inline
from sojourn.core.simd import LANES
from sojourn.engine.operators.patterns import Coded, patterns_of
from sojourn.statespace.codebook import Codebook

_MOST_LEADERS = 256
"""A tile that reads more tiles than this is never skipped, so that their lists stay short."""


class Tiles(NamedTuple):
    """What a step knows of a team's tiles, whatever the storage form."""

    slices: int
    """The slices of a tile."""
    end: int
    """The slices of all tiles. The last tile may be short."""
    follower_starts: np.ndarray
    followers: np.ndarray
    """By tile, the tiles that it leads to, itself among them."""
    always_due: np.ndarray
    """By tile, whether it is computed whatever the others hold. It then follows none."""
    border: np.ndarray
    """By tile, whether it reads ghosts that come in messages."""
    costs: np.ndarray
    """By tile, its work, in any unit."""
    observed: np.ndarray
    """By tile and observable, a range of `places` and `codes`: the slices that are not all 0."""
    places: np.ndarray
    """Of each such slice, its number within its tile."""
    codes: np.ndarray
    """Of each such slice, its pattern."""
    patterns: np.ndarray


class Leaders(NamedTuple):
    """A list, in the making, of the tiles that each of this rank's tiles reads."""

    rows: int
    """The rows of a tile: a power of 2."""
    first: int
    """This rank's first tile. Tiles are numbered over the team, but index arrays from here."""
    end: int
    """The team's rows stop here, and then come ghosts."""
    readers: np.ndarray
    """By tile of the team, the last tile that has read it."""
    pairs: np.ndarray
    """(A tile that is read) << 32 | (the tile that reads it)."""
    starts: np.ndarray
    """By tile, where its pairs start."""
    always_due: np.ndarray
    border: np.ndarray


class Form(NamedTuple):
    """Q/q, as a storage form has laid it out for a team."""

    arrays: Any
    """What its part of the kernel reads."""
    layout: Layout
    rate: float
    """The q."""
    leaders: Leaders
    costs: np.ndarray
    """By tile of this rank."""
    row_roundings: int
    """The most roundings that a term goes through in the sum of a state's inflow."""
    exit_roundings: int
    """The same for the sum of its rates to other states."""


def new_leaders(layout: Layout, rows: int) -> Leaders:
    """Make the list for tiles of so many rows. A form's kernel fills it, tile after tile."""
    tiles = -(-(layout.last - layout.first) // rows)
    readers = np.full(layout.end // rows + 1, -1)
    pairs = mapped_zeros((_MOST_LEADERS + 1) * tiles, np.int64)  # untouched room costs nothing
    flags = np.zeros((2, tiles), np.bool_)
    starts = np.zeros(tiles + 1, np.int64)
    return Leaders(rows, layout.first // rows, layout.end, readers, pairs, starts, *flags)


@inline
def open_tile(leaders: Leaders, tile: int) -> None:
    """Begin the list of one of this rank's tiles. Every tile reads itself."""
    top = (leaders.first + tile) * leaders.rows
    leaders.starts[tile + 1] = leaders.starts[tile]
    note_read(leaders, tile, top, top)


@inline
def note_read(leaders: Leaders, tile: int, lowest: int, highest: int) -> None:
    """Note that the open tile reads these rows of the team's vector, and those between them."""
    reader, shift = leaders.first + tile, hints.lowest_bit(leaders.rows)
    if lowest >= leaders.end:
        leaders.border[tile] = leaders.always_due[tile] = True
    for read in range(max(lowest, 0) >> shift, (min(highest, leaders.end - 1) >> shift) + 1):
        count = leaders.starts[tile + 1]
        if leaders.readers[read] != reader and not leaders.always_due[tile]:
            leaders.readers[read], leaders.pairs[count] = reader, read << 32 | reader
            leaders.starts[tile + 1] = count + 1
            leaders.always_due[tile] = count - leaders.starts[tile] == _MOST_LEADERS
    if leaders.always_due[tile]:
        leaders.starts[tile + 1] = leaders.starts[tile]


def tiles_of(form: Form, coded: list[Coded], book: Codebook) -> Tiles:
    """Join the tiles of a team, with observables that are `coded` in a `book`. Collective."""
    layout, leaders = form.layout, form.leaders
    team, slices = layout.team, leaders.rows // LANES
    parts = _followers(team.comm, leaders)
    parts |= _observed(team.comm, coded, book, slices, len(form.costs))
    parts |= {"always_due": leaders.always_due, "border": leaders.border, "costs": form.costs}
    return Tiles(slices, layout.end // LANES, **team.joined(parts))


def _followers(team: Comm, leaders: Leaders) -> dict[str, np.ndarray]:
    """Turn the lists of leaders round, for the tiles of this rank."""
    pairs = np.sort(leaders.pairs[: leaders.starts[-1]])
    cuts = np.searchsorted(pairs, team.gather_counts(leaders.first)[1:] << 32)
    pairs = np.sort(team.exchange(np.split(pairs, cuts))[0])
    starts = np.searchsorted(pairs, (leaders.first + np.arange(len(leaders.starts))) << 32)
    return {"follower_starts": joinable(team, starts), "followers": pairs.astype(np.uint32)}


def _observed(
    team: Comm, coded: list[Coded], book: Codebook, slices: int, tiles: int
) -> dict[str, np.ndarray]:
    """Return this rank's share of the observables, for so many `tiles` of so many `slices`."""
    firsts = offsets_of([len(part.codes) for part in coded])
    firsts += before(team, firsts[-1])
    observed = np.empty((tiles, len(coded), 2), np.int64)
    for which, part in enumerate(coded):
        edges = np.searchsorted(part.slices, slices * np.arange(tiles + 1, dtype=np.uint32))
        observed[:, which] = firsts[which] + np.column_stack([edges[:-1], edges[1:]])
    places = [(part.slices % slices).astype(np.uint8) for part in coded]
    codes = np.concatenate([np.zeros(0, np.uint32), *(part.codes for part in coded)])
    codes += before(team, book.count)
    return {
        "observed": observed,
        "places": np.concatenate([np.zeros(0, np.uint8), *places]),
        "codes": codes,
        "patterns": patterns_of(book),
    }


def before(team: Comm, count: int) -> int:
    """Add up the counts of the lower ranks. Collective."""
    return int(offsets_of(team.gather_counts(count))[team.rank])


def joinable(team: Comm, starts: np.ndarray) -> np.ndarray:
    """Shift the starts of runs in place, so that they hold once all ranks' runs are joined."""
    starts += before(team, starts[-1])
    return starts[1:] if team.rank else starts
