"""The matrices of a chain of blocks, laid out for Gauss-Seidel sweeps.

A stage is some long runs, which are vector work, and then single arcs, in a loop without a branch.
A matrix between two blocks is one stage. A triangle of a block's links to itself is a row of
stages, in the order of levels: an arc's level is above those of all arcs into its source. So the
sweep is exactly that of the scalar method, but neighbouring arcs seldom wait for each other.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import kernel
from sojourn.core.simd import LANES
from sojourn.statespace.blocks.links import Links, Matrices
from sojourn.statespace.blocks.pool import joined, new_pool, with_sequences

_MOST_WASTE = 1.5
"""The most arcs of a union of matrices, over those of a block that it serves."""
_UNIONS_TRIED = 8
"""How many of the latest unions a block may join."""


class Runs(NamedTuple):
    """Runs of arcs, by column. Their rates are to be multiplied by the scale in their slot."""

    sources: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    slots: np.ndarray
    rates: np.ndarray

    def at(self, places: np.ndarray) -> Runs:
        return Runs(*(column[places] for column in self))


class Stages(NamedTuple):
    """Stage s has the long runs `long_starts[s]:long_starts[s + 1]`, and likewise single arcs."""

    long_starts: np.ndarray
    longs: Runs
    single_starts: np.ndarray
    singles: Runs


class Triangles(NamedTuple):
    """Triangle k is the stages `starts[k]:starts[k + 1]`."""

    starts: np.ndarray
    stages: Stages


class Unions(NamedTuple):
    """Lists of matrices, each of which holds those of some blocks' links to themselves.

    Guards on upper variables switch a few small matrices on and off in very many combinations. One
    union serves them all, with a scale of 0 in the slots of the matrices that a block lacks.
    """

    matrices: list[list[int]]
    sizes: np.ndarray
    """By union, the size of its blocks."""
    of_blocks: np.ndarray
    slots: np.ndarray
    """By link from a block to itself, the place of its matrix in the block's union."""


def unions_of(links: Links) -> Unions:
    """Find few unions for the owned blocks."""
    graph, arc_counts = links.graph, links.matrices.arc_counts.tolist()
    own = np.flatnonzero(graph.sources == links.ends)
    cuts, numbers = np.searchsorted(own, graph.starts), graph.delays[graph.codes[own]].astype(int)
    words = np.insert(numbers, cuts[:-1], links.sizes[: graph.rows])
    pool, kinds = with_sequences(new_pool(1), cuts + np.arange(graph.rows + 1), words)

    unions: list[dict[int, int]] = []
    most_arcs: list[float] = []
    by_size: dict[int, list[int]] = defaultdict(list)
    sizes, of_kinds, slots = [], [], []
    starts, words = pool.members()
    for kind in range(pool.count):
        size, *used = words[starts[kind] : starts[kind + 1]].tolist()
        most = _MOST_WASTE * sum(arc_counts[matrix] for matrix in set(used))
        for union in by_size[size][-_UNIONS_TRIED:]:
            arcs = sum(arc_counts[matrix] for matrix in {*unions[union], *used})
            if arcs <= min(most, most_arcs[union]):
                break
        else:
            by_size[size].append(union := len(unions))
            unions.append({})
            sizes.append(size)
            most_arcs.append(most)
        most_arcs[union] = min(most_arcs[union], most)
        of_kinds.append(union)
        slots += [unions[union].setdefault(matrix, len(unions[union])) for matrix in used]

    by_link = np.zeros(len(graph.sources), np.uint32)
    by_link[own] = joined(np.array(slots, int), starts - np.arange(pool.count + 1), kinds)
    return Unions(
        [*map(list, unions)], np.array(sizes, int), np.array(of_kinds, int)[kinds], by_link
    )


def crossings(links: Links, precision: type) -> Stages:
    """Lay out each matrix that joins two blocks, as the stage of its number."""
    graph, count = links.graph, len(links.matrices.starts) - 1
    used = np.unique(graph.delays[graph.codes[graph.sources != links.ends]]).astype(int)
    runs, which = _runs_of(links.matrices, used)
    runs, parents = _chopped(runs, np.where(runs.lengths < LANES, 1, runs.lengths))
    return _stages(runs, used[which][parents], count, precision)


def triangles(links: Links, unions: Unions, is_upper: bool, precision: type) -> Triangles:
    """Lay out each union's arcs that lead to a later state, or else to an earlier one."""
    counts = np.array([*map(len, unions.matrices)], int)
    numbers = np.array([matrix for union in unions.matrices for matrix in union], int)
    runs, which = _runs_of(links.matrices, numbers)
    owners = np.repeat(np.arange(len(counts)), counts)[which]
    runs = runs._replace(slots=which - offsets_of(counts)[owners])
    kept = np.flatnonzero(runs.ends < runs.sources if is_upper else runs.ends > runs.sources)
    runs, owners = runs.at(kept), owners[kept]

    # No run may reach its own ends.
    runs, parents = _chopped(runs, np.abs(runs.ends - runs.sources))
    runs, grandparents = _chopped(runs, np.where(runs.lengths < LANES, 1, runs.lengths))
    owners = owners[parents[grandparents]]

    tops = offsets_of(unions.sizes)
    sources, ends = runs.sources + tops[owners], runs.ends + tops[owners]
    order = np.argsort(-ends - runs.lengths if is_upper else ends, kind="stable")
    levels = np.empty(len(order), np.int64)
    _find_levels(order, sources, ends, runs.lengths, np.zeros(tops[-1], np.int64), levels)

    # A block has fewer levels than states. A level without a long run extends the stage before it.
    levels += tops[owners]
    begins = np.zeros(tops[-1] + 1, np.bool_)
    begins[tops], begins[levels[runs.lengths > 1]] = True, True
    stage_at, order = np.cumsum(begins) - 1, np.argsort(levels, kind="stable")
    stages = _stages(runs.at(order), stage_at[levels[order]], stage_at[-1], precision)
    return Triangles(stage_at[tops].astype(np.uint64), stages)


def _runs_of(matrices: Matrices, numbers: np.ndarray) -> tuple[Runs, np.ndarray]:
    """Return the runs of some matrices, and for each the place of its matrix among them."""
    runs = joined(matrices.runs, matrices.starts, numbers)
    which = np.repeat(np.arange(len(numbers)), np.diff(matrices.starts)[numbers])
    return Runs(runs["source"], runs["end"], runs["length"], 0 * which, runs["rate"]), which


def _chopped(runs: Runs, longest: np.ndarray) -> tuple[Runs, np.ndarray]:
    """Cut each run into pieces of its `longest` length. Return them, and each one's run."""
    counts = -(-runs.lengths // longest)
    parents = np.repeat(np.arange(len(counts)), counts)
    runs, longest = runs.at(parents), longest[parents]
    shifts = (np.arange(len(parents)) - offsets_of(counts)[parents]) * longest
    lengths = np.minimum(runs.lengths - shifts, longest)
    return Runs(runs.sources + shifts, runs.ends + shifts, lengths, runs.slots, runs.rates), parents


def _stages(runs: Runs, stages: np.ndarray, count: int, precision: type) -> Stages:
    """Part the long runs from the single arcs, given the rising stage of each."""

    def part(mask: np.ndarray) -> tuple[np.ndarray, Runs]:
        chosen = runs.at(np.flatnonzero(mask))
        starts = offsets_of(np.bincount(stages[mask], minlength=count)).astype(np.uint64)
        kinds = np.uint32, np.uint32, np.uint32, np.uint32, precision
        with np.errstate(over="ignore"):
            return starts, Runs._make(map(np.astype, chosen, kinds))

    return Stages(*part(runs.lengths > 1), *part(runs.lengths == 1))


@kernel
def _find_levels(
    order: np.ndarray,
    sources: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    ready: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Give each run the first level at which its sources are `ready`, in the sweep's `order`."""
    for run in order:
        level = 0
        for state in range(sources[run], sources[run] + lengths[run]):
            level = max(level, ready[state])
        for state in range(ends[run], ends[run] + lengths[run]):
            ready[state] = max(ready[state], level + 1)
        levels[run] = level
