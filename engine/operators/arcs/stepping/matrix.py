"""Q/q as the step kernels read it: in blocks of slices, with the rows of a whole team joined."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import mapped_zeros, release_free_memory
from sojourn.cluster.team import Team
from sojourn.cluster.vectors import PAD, Layout
from sojourn.core.jit import kernel
from sojourn.core.precision import ROUNDING
from sojourn.core.simd import LANES
from sojourn.engine.costs import COSTS
from sojourn.engine.operators.arcs.segments import (
    WHOLE,
    Segments,
    additions,
    folded,
    segments_of,
    slice_patterns,
)
from sojourn.engine.operators.stepper import MARGIN
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.codebook import Codebook

SLICES = 32
"""The slices of a block."""
BLOCK = SLICES * LANES
"""The rows of a block."""

_SLICE_COST = 4
"""The work of a slice beside its segments, in segments."""
_MOST_LEADERS = BLOCK
"""A block that reads more blocks than this is never skipped, so that their lists stay short."""


class Blocks(NamedTuple):
    """The rows of a team. A column is a position in a vector of its `Layout`."""

    segments: Segments
    chances: np.ndarray
    """The tables that the segments' codes refer to, one for each rank."""
    tables: np.ndarray
    """By block, where its table starts."""
    diagonal: np.ndarray
    """By slice, the pattern of -D/q."""
    observables: np.ndarray
    """By block, observable and slice, a pattern."""
    patterns: np.ndarray
    observed: np.ndarray
    """By block and observable, whether any entry is not 0."""
    follower_starts: np.ndarray
    followers: np.ndarray
    """By block, the blocks that it leads to, itself among them."""
    always_due: np.ndarray
    """By block, whether it is computed whatever the others hold. It then follows none."""
    border: np.ndarray
    """By block, whether it reads ghosts that come in messages."""
    costs: np.ndarray


class SlicedMatrix:
    """Q/q and the observables, sliced for the kernel. `StepMatrix` explains its figures."""

    def __init__(
        self,
        arcs: Arcs,
        find_exit_rates: Callable[[], np.ndarray],
        observables: Iterable[np.ndarray],
        copies: Team | None,
    ) -> None:
        """Collective. The dense vectors are made one at a time, so none lives when memory peaks."""
        arcs.bridge_gaps()
        ones = replace(arcs, rates=np.ones(len(arcs.rates)))
        widest_column = arcs.comm.max(int(ones.outflow().max(initial=0.0)))
        self.halo, self.comm = arcs.halo, arcs.comm
        self.layout = Layout(arcs.halo, Team.of_node(arcs.comm), BLOCK)
        self.team = copies if copies and self.comm.size == 1 else self.layout.team
        """The ranks that share the vectors and the work."""
        exit_rates = find_exit_rates()
        self.rate: float = MARGIN * self.comm.max(exit_rates.max(initial=0.0)) or 1.0
        self.entries: int = self.comm.sum(len(arcs.sources) + arcs.rows)
        exit_rates /= -self.rate
        book = Codebook(LANES)
        book.encode(np.zeros(LANES))
        coded = [slice_patterns(exit_rates, book)]
        del exit_rates
        coded += [slice_patterns(values, book) for values in observables]
        parts = _dense_parts(self.layout, coded, book)
        del coded, book
        release_free_memory()
        in_row = _add_sparse_parts(parts, self.layout, arcs, self.rate)
        in_row, of_rates = self.comm.max(in_row), math.ceil(2 * arcs.rate_error / ROUNDING)
        self.row_roundings: int = in_row
        self.roundings: int = in_row + widest_column + of_rates + 8
        # Both the inflow and the outflow go through the sum over a row.
        self.flow_roundings = float(2 * in_row + widest_column + of_rates + 10)
        self.blocks: int = self.comm.sum(len(parts["costs"]))
        whole = self.layout.team.joined(parts)
        segments = Segments(
            whole.pop("starts"), whole.pop("columns"), whole.pop("masks", None), whole.pop("codes")
        )
        self.arrays = Blocks(segments, **whole)
        self.product_seconds = COSTS.product.of(self.entries)
        release_free_memory()


def _dense_parts(layout: Layout, coded: list[np.ndarray], book: Codebook) -> dict[str, np.ndarray]:
    """Return this rank's share of the diagonal and the observables, given their patterns."""
    blocks = -(-layout.slices // SLICES)
    codes = np.zeros((len(coded), blocks, SLICES), np.uint32)
    codes.reshape(len(coded), blocks * SLICES)[:, : len(coded[0])] = coded
    observed = np.ascontiguousarray(codes[1:].any(axis=2).T)
    codes += _before(layout.team.comm, book.count)
    patterns = mapped_zeros(book.rows.size, np.float64)
    patterns[:] = book.rows.view(np.float64).ravel()
    return {
        "diagonal": codes[0].ravel()[: layout.slices].copy(),
        "observables": codes[1:].swapaxes(0, 1).copy(),
        "patterns": patterns,
        "observed": observed,
    }


def _add_sparse_parts(parts: dict[str, np.ndarray], layout: Layout, arcs: Arcs, rate: float) -> int:
    """Add this rank's share of R/q. Return the most additions that a term of a row goes through."""
    team = layout.team.comm
    segments, chances = segments_of(arcs, WHOLE, layout), arcs.rates / rate
    patterned = folded(segments, chances)
    if not team.any(patterned is None) and patterned:
        segments, chances = patterned
    del patterned
    in_row = additions(segments, _widest_row(arcs.starts))
    edges = np.append(segments.starts[:-1:SLICES], segments.starts[-1])
    parts |= _dependencies(layout, edges, segments.columns)
    parts["costs"] = np.diff(edges) + _SLICE_COST * SLICES
    parts["tables"] = np.full(len(edges) - 1, _before(team, len(chances)))
    parts["chances"], parts["starts"] = chances, _joinable(team, segments.starts)
    parts["columns"], parts["codes"] = segments.columns, segments.codes
    if segments.masks is not None:
        parts["masks"] = segments.masks
    return in_row


def _dependencies(layout: Layout, edges: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    """Find which blocks follow this rank's, given where each block's segments start."""
    team, blocks, first = layout.team.comm, len(edges) - 1, layout.first // BLOCK
    pairs = mapped_zeros((_MOST_LEADERS + 2) * blocks, np.int64)
    always_due, border = np.zeros((2, blocks), np.bool_)
    readers = np.full(layout.end // BLOCK + 2, -1)
    count = _list_leaders(edges, columns, first, layout.end, readers, pairs, always_due, border)
    pairs = np.sort(pairs[:count])
    cuts = np.searchsorted(pairs, team.gather_counts(first)[1:] << 32)
    pairs = np.sort(team.exchange(np.split(pairs, cuts))[0])
    starts = np.searchsorted(pairs, (first + np.arange(blocks + 1)) << 32)
    return {
        "follower_starts": _joinable(team, starts),
        "followers": pairs.astype(np.uint32),
        "always_due": always_due,
        "border": border,
    }


@kernel
def _list_leaders(
    edges: np.ndarray,
    columns: np.ndarray,
    first: int,
    end: int,
    readers: np.ndarray,
    pairs: np.ndarray,
    always_due: np.ndarray,
    border: np.ndarray,
) -> int:
    """List and count the pairs (a block that is read) << 32 | (the block that reads it).

    Blocks are numbered from `first`. The team's rows stop at `end`, and then come ghosts.
    """
    count = 0
    for own in range(len(edges) - 1):
        block, before = first + own, count
        for at in range(edges[own] - 1, edges[own + 1]):
            top = np.int64(columns[at]) - PAD if at >= edges[own] else block * BLOCK
            if top >= end:
                border[own] = True
            elif count - before <= _MOST_LEADERS:
                for read in (max(top, 0) // BLOCK, min(top + LANES - 1, end - 1) // BLOCK):
                    if readers[read] != block:
                        readers[read], pairs[count] = block, read << 32 | block
                        count += 1
        if border[own] or count - before > _MOST_LEADERS:
            always_due[own], count = True, before
    return count


def _before(team: Comm, count: int) -> int:
    """Add up the counts of the lower ranks."""
    return int(offsets_of(team.gather_counts(count))[team.rank])


def _joinable(team: Comm, starts: np.ndarray) -> np.ndarray:
    """Shift the starts of runs in place, so that they hold once all ranks' runs are joined."""
    starts += _before(team, starts[-1])
    return starts[1:] if team.rank else starts


def _widest_row(starts: np.ndarray, batch: int = 1 << 18) -> int:
    parts = (starts[first : first + batch + 1] for first in range(0, len(starts) - 1, batch))
    return max((int(np.diff(part).max()) for part in parts), default=0)
