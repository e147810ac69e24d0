"""Partitioning into any number of parts, whatever the number of ranks."""

import importlib.util

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.partition.baselines import scattered, stripes
from sojourn.partition.bulk import Bulk
from sojourn.partition.graph import Graph, graph_of
from sojourn.partition.multilevel import multilevel
from sojourn.statespace.arcs import Arcs

MOST_PARTS = 1 << 20


def check_installed(comm: Comm, method: str) -> None:
    """Refuse a method whose library is missing on any rank. Collective."""
    with comm.together():
        if method == "hypergraph" and importlib.util.find_spec("mtkahypar") is None:
            raise InputError(
                "`partition='hypergraph'` needs Mt-KaHyPar: install it with "
                "`pip install mtkahypar` (the extra [hypergraph]), or use `partition='metis'`"
            )


def graph_for(arcs: Arcs, method: str, bulk: Bulk | None = None) -> Graph:
    """Build the graph, if there is memory for the method to work on it. Collective."""
    per_arc = 10 if method in ("stripes", "random") else 22 if arcs.comm.size == 1 else 28
    needed = per_arc * len(arcs.sources) + 50 * arcs.rows + 180 * len(arcs.halo.ghosts)
    guard = MemoryGuard(arcs.comm)
    with arcs.comm.together():
        guard.require(needed, f"`partition='{method}'`")
    return graph_of(arcs, bulk)


def parts_of(graph: Graph, count: int, method: str, progress: Progress) -> np.ndarray:
    """Return each owned vertex's part, by any method but "auto". Collective."""
    if method == "random":
        return scattered(graph.halo, count)
    if method == "stripes" or count == 1:
        return stripes(graph.comm, graph.loads, count)
    return multilevel(graph, count, method, progress)
