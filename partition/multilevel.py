"""Multilevel partitioning: coarsen together, let a library split the result, and refine it back."""

import math

import numpy as np

from sojourn.cluster.halo import Halo
from sojourn.core.progress import Progress
from sojourn.partition.baselines import stripes
from sojourn.partition.coarsening import cluster_labels
from sojourn.partition.graph import Graph, contract, locate
from sojourn.partition.libraries import by_kahypar, by_metis
from sojourn.partition.refinement import refine

_GROWTH = 32
"""The most that a cluster weighs, in mean vertices of the level below."""
_IMBALANCE = 0.045
"""The share by which a part may be heavier than the mean."""
_VERTICES_PER_PART = 64
_LARGE = 2_000_000
"""A graph of more vertices gets fewer rounds of refinement."""


def multilevel(
    states: Graph, count: int, method: str, progress: Progress, *, coarsest: int = 30_000
) -> np.ndarray:
    """Return each owned state's part, by the method "metis" or "hypergraph". Collective."""
    comm, total = states.comm, states.comm.sum(states.loads.sum())
    if count >= states.halo.total:
        return np.arange(states.halo.owned, dtype=np.int32) + np.int32(states.halo.first)
    enough = max(coarsest, _VERTICES_PER_PART * count)
    graph = states
    levels: list[tuple[Graph, Halo, np.ndarray]] = []  # each with the way to its clusters
    while (size := graph.halo.total) > enough:
        progress.advance(len(levels), None, f"coarsening {size:,} vertices")
        labels = cluster_labels(graph, int(total * min(_GROWTH / size, 3 / enough)))
        coarse, clusters = contract(graph, labels)
        levels.append((graph, *locate(comm, coarse.halo.owned, clusters)))
        del labels, clusters
        graph = coarse
        if graph.halo.total > 0.9 * size:
            break

    if graph.halo.total < 4 * count:  # too few for the libraries to give each part some
        parts = stripes(comm, graph.loads, count)
    elif method == "metis":
        parts = by_metis(graph, count)
    else:
        clusters = graph.names()[: graph.halo.owned]
        for _, halo, places in reversed(levels):
            clusters = halo.extended(clusters)[places]
        parts = by_kahypar(states, clusters, graph, count)

    # The load limit is at least max(mean part + mean state, heaviest state).
    least_limit = math.ceil(total / count + total / states.halo.total)
    least_limit = max(least_limit, comm.max(states.loads.max(initial=0)))
    while True:
        progress.advance(len(levels), None, f"refining {graph.halo.total:,} vertices")
        # Each level leaves the next some room, which saves it rounds of rebalancing.
        slack = _IMBALANCE * max(1 - len(levels) / 8, 0.5)
        heaviest = max(int((1 + slack) * total / count), least_limit)
        parts = refine(graph, parts, count, heaviest, allowed_loss=_schedule(graph))
        if not levels:
            return parts
        graph, halo, places = levels.pop()
        parts = halo.extended(parts)[places]


def _schedule(graph: Graph) -> list[float]:
    """Return the allowed loss in each round of refinement. It falls, so the search converges."""
    large = graph.halo.total > _LARGE
    if graph.of_states:
        return [0.0] * (4 if large else 12)
    return [0.5, 0.25, 0.25] if large else [0.5] * 6 + [0.25] * 3 + [0.0]
