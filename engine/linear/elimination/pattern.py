"""Where elimination fills in, and what it will cost, before any rate is looked at."""

import math
from functools import cached_property

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import kernel
from sojourn.core.precision import ROUNDING
from sojourn.engine.costs import COSTS, Cost
from sojourn.engine.linear.elimination.ordering import (
    Adjacency,
    level_dissection,
    metis_dissection,
    symmetrised,
)
from sojourn.engine.linear.elimination.tree import (
    Supernodes,
    Tree,
    elimination_tree,
    group,
    supernodes,
)
from sojourn.engine.operators.operator import SparseRows

WIDEST = 48
"""The most steps in a supernode."""
_LEVEL_GAIN = 0.5
"""The share of the time of factoring that a dissection by levels can be expected to save."""
_METIS_GAIN = 0.2
"""The share that METIS can be expected to save after that."""
_HOPELESS = 30
"""If the quick orders exceed a limit by this factor, parts of the graph are ordered first."""


class Pattern:
    """The shape of the factors of a chain's arcs in one order, whatever the rates and the leak."""

    def __init__(self, graph: Adjacency, order: np.ndarray, parallel_arcs: int = 0) -> None:
        self._graph, self._parallel_arcs = graph, parallel_arcs
        self.tree: Tree = elimination_tree(graph, order)
        self.position = self.tree.position
        """By state: its step of elimination."""
        counts = self.tree.counts.astype(np.float64)
        self.entries = int(self.tree.counts.sum())
        """Below the diagonal."""
        self.work = float(np.square(counts).sum())
        """Multiply-adds."""
        self.seconds = (
            COSTS.pivot.of(graph.size) + COSTS.fill.of(self.entries) + COSTS.update.of(self.work)
        )
        """The modelled time of factoring."""

    @cached_property
    def _firsts(self) -> np.ndarray:
        return group(self.tree, WIDEST)

    @cached_property
    def supernodes(self) -> Supernodes:
        """The runs of steps that are factored together."""
        return supernodes(self._graph, self.tree, self._firsts)

    @property
    def relative_error(self) -> float:
        """A bound on `Factors.relative_error`, whatever the rates."""
        return self.error_with(self.entries)

    def error_with(self, nonzeros: int) -> float:
        """Return the bound that `factors.py` derives, if so many rates lead into earlier steps."""
        blocks = self._firsts[1:][np.diff(self._firsts) > 1] - 1
        delayed = min(int(self.tree.counts[blocks].sum()), nonzeros // 2)
        roundings = 6 * nonzeros + 2 * delayed + 2 * self._parallel_arcs + 11 * self._graph.size
        return math.expm1(1.001 * ROUNDING * roundings)

    @cached_property
    def columns(self) -> np.ndarray:
        """By step: where its entries begin in `later`."""
        return offsets_of(self.tree.counts)

    @cached_property
    def later(self) -> np.ndarray:
        """Step k is joined to the steps `later[columns[k]:columns[k + 1]]`, in rising order."""
        single = supernodes(self._graph, self.tree, np.arange(self._graph.size + 1))
        return np.delete(single.members, np.append(single.offsets[:-1], single.offsets[1:] - 1))


def analyse(
    matrix: SparseRows, most_work: float, most_entries: float, factorings: float = 1
) -> Pattern | None:
    """Order a chain that is whole on this rank. Return None if no order keeps within the limits.

    The states' own order is tried first, then a dissection by levels, then METIS: each only if it
    is likely to take less time than it saves in so many `factorings`.
    """

    def excess(pattern: Pattern) -> float:
        if pattern.work <= most_work and pattern.entries <= most_entries:
            return 0
        return max(2, pattern.work / max(most_work, 1), pattern.entries / max(most_entries, 1))

    def good_enough(pattern: Pattern, gain: float, ordering: Cost) -> bool:
        saving = gain * factorings * (pattern.seconds - COSTS.pivot.of(graph.size))
        return not excess(pattern) and saving <= ordering.of(len(graph.neighbours))

    def better(pattern: Pattern, order: np.ndarray) -> Pattern:
        other = Pattern(graph, order, parallel_arcs)
        return min(pattern, other, key=lambda each: (excess(each), each.seconds))

    graph, parallel_arcs = symmetrised(matrix)
    edges = len(graph.neighbours) // 2
    if edges > most_entries or edges**2 > most_work * max(graph.size, 1):  # even without fill
        return None
    best = Pattern(graph, np.arange(graph.size), parallel_arcs)
    if good_enough(best, _LEVEL_GAIN, COSTS.level_order):
        return best
    best = better(best, level_dissection(graph))
    if good_enough(best, _METIS_GAIN, COSTS.metis_order):
        return best
    if excess(best) > _HOPELESS:
        for part in (graph.among_first(graph.size // share) for share in (16, 4)):
            if excess(Pattern(part, metis_dissection(part))):
                return None
    best = better(best, metis_dissection(graph))
    return None if excess(best) else best


def band_work(matrix: SparseRows) -> float:
    """Return an upper bound on `Pattern.work` in the states' own order. Collective.

    All fill lies in the envelope: step k is joined at most to the later states that have a
    neighbour no later than k.
    """
    halo, comm = matrix.halo, matrix.halo.comm
    indices = np.append(np.arange(halo.first, halo.first + halo.owned), halo.ghosts)
    earliest = indices.copy()
    _lower_to_neighbours(matrix.starts, matrix.sources, indices, earliest)
    halo.reverse(earliest, np.minimum)
    earliest = earliest[: halo.owned]
    foreign = earliest < halo.first
    (arrived,) = comm.route(halo.owners(earliest[foreign]), earliest[foreign])
    opened = np.bincount(np.append(earliest[~foreign], arrived) - halo.first, minlength=halo.owned)
    still_open = comm.gather_counts(int(opened.sum()) - halo.owned)[: comm.rank].sum()
    return float(comm.sum(np.square(still_open + np.cumsum(opened - 1.0)).sum()))


@kernel
def _lower_to_neighbours(
    starts: np.ndarray, sources: np.ndarray, indices: np.ndarray, earliest: np.ndarray
) -> None:
    """Lower each state's `earliest` to the least index among its neighbours, either way."""
    for row in range(len(starts) - 1):
        for arc in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            source = np.uint32(sources[arc])
            if indices[source] < earliest[row]:
                earliest[row] = indices[source]
            if indices[row] < earliest[source]:
                earliest[source] = indices[row]
