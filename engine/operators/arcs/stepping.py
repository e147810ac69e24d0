"""Q/q of stored arcs as the step kernels read it: in slices, with a whole team's rows joined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.memory import release_free_memory
from sojourn.cluster.team import Team
from sojourn.cluster.vectors import PAD, Ghosts, Layout
from sojourn.core.jit import kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.arcs.segments import WHOLE, Segments, additions, folded, segments_of
from sojourn.engine.operators.patterns import new_book, patterns_of, slice_patterns
from sojourn.engine.operators.stepper import MARGIN
from sojourn.engine.operators.stepping.tiles import (
    Form,
    Leaders,
    before,
    joinable,
    new_leaders,
    note_read,
    open_tile,
)
from sojourn.statespace.arcs import Arcs

TILE = 256
"""The rows of a tile."""
_SLICE_COST = 4
"""The work of a slice beside its segments, in segments."""
_MOST_ENTRIES = (1 << 31) - (1 << 20)
"""The most entries of a team's vector, so that a column has 31 bits."""


class Slices(NamedTuple):
    """The rows of a team. A column is a position in a vector of its `Layout`."""

    segments: Segments
    chances: np.ndarray
    """The tables that the segments' codes refer to, one for each rank."""
    tables: np.ndarray
    """By tile, where its table starts."""
    diagonal: np.ndarray
    """By slice, the pattern of -D/q."""
    patterns: np.ndarray


def sliced(arcs: Arcs, find_exit_rates: Callable[[], np.ndarray]) -> Form:
    """Lay out stored arcs for steps. Collective."""
    arcs.bridge_gaps()
    team, widest_column = Team.of_node(arcs.comm), int(arcs.degrees().max(initial=0))
    team = Team() if team.comm.sum(arcs.halo.extent) > _MOST_ENTRIES else team
    layout = Layout(arcs.halo, team, TILE, Ghosts.of(arcs.halo))
    exit_rates, book = find_exit_rates(), new_book()
    rate = MARGIN * arcs.comm.max(exit_rates.max(initial=0.0)) or 1.0
    exit_rates /= -rate
    diagonal = slice_patterns(exit_rates, book)
    diagonal = np.pad(diagonal, (0, layout.slices - len(diagonal))) + before(team.comm, book.count)
    parts = {"diagonal": diagonal, "patterns": patterns_of(book)}
    del exit_rates, diagonal, book
    release_free_memory()

    segments, chances = _segments(arcs, layout, rate)
    in_row = additions(segments, _widest_row(arcs.starts))
    edges = np.append(segments.starts[: -1 : TILE // LANES], segments.starts[-1])
    leaders, costs = new_leaders(layout, TILE), np.diff(edges) + _SLICE_COST * TILE // LANES
    _list_leaders(edges, segments.columns, leaders)
    parts["tables"] = np.full(len(costs), before(team.comm, len(chances)))
    parts["chances"], parts["starts"] = chances, joinable(team.comm, segments.starts)
    parts["columns"], parts["codes"] = segments.columns, segments.codes
    if segments.masks is not None:
        parts["masks"] = segments.masks
    del segments, chances
    whole = team.joined(parts)
    segments = Segments(
        whole.pop("starts"), whole.pop("columns"), whole.pop("masks", None), whole.pop("codes")
    )
    return Form(Slices(segments, **whole), layout, rate, leaders, costs, in_row, widest_column)


def _segments(arcs: Arcs, layout: Layout, rate: float) -> tuple[Segments, np.ndarray]:
    """Return this rank's share of R/q and its table: of patterns, if the whole team can fold."""
    segments, chances = segments_of(arcs, WHOLE, layout), arcs.rates / rate
    patterned = folded(segments, chances)
    if not layout.team.comm.any(patterned is None) and patterned:
        return patterned
    return segments, chances


@kernel
def _list_leaders(edges: np.ndarray, columns: np.ndarray, leaders: Leaders) -> None:
    """List what each tile reads, given where its segments start."""
    for tile in range(len(edges) - 1):
        open_tile(leaders, tile)
        for at in range(np.uint64(edges[tile]), np.uint64(edges[tile + 1])):
            top: Any = np.int64(columns[at]) - PAD
            note_read(leaders, tile, top, top + LANES - 1)


def _widest_row(starts: np.ndarray, batch: int = 1 << 18) -> int:
    parts = (starts[first : first + batch + 1] for first in range(0, len(starts) - 1, batch))
    return max((int(np.diff(part).max()) for part in parts), default=0)
