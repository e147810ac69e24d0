"""METIS and Mt-KaHyPar, which run on one rank, on a sample of bounded size."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.gathering import collected, dealt
from sojourn.partition.bulk import light_sizes
from sojourn.partition.graph import Graph
from sojourn.partition.hashing import uniforms

_IMBALANCE = 0.03
"""The share by which a library may make a part heavier than the mean."""


def by_metis(graph: Graph, count: int, *, most_edges: int = 4_000_000) -> np.ndarray:
    """Partition a graph of few vertices by edge cut. Collective."""
    comm, edges = graph.comm, graph.edges
    rows = graph.halo.first + np.repeat(np.arange(graph.halo.owned), np.diff(edges.starts))
    columns = graph.halo.to_global(edges.neighbours)
    weights = edges.weights if len(edges.weights) else np.ones(len(rows), np.int32)
    if comm.sum(len(rows)) > most_edges:
        # Keep an edge of weight w with probability min(1, w / unit), at weight max(w, unit):
        # the expected weight of each cut is unchanged. Both ends draw the same number.
        unit = comm.sum(weights.sum()) // most_edges + 1
        pairs = np.minimum(rows, columns) * graph.halo.total + np.maximum(rows, columns)
        kept = uniforms(pairs) * unit < weights
        rows, columns, weights = rows[kept], columns[kept], weights[kept].clip(min=unit)

    def solve(*arrays: np.ndarray) -> Any:
        from scipy.sparse import csr_array

        from sojourn.partition.metis import k_way_parts

        loads, rows, columns, weights = arrays
        matrix = csr_array((weights.astype(np.int64), (rows, columns)), (len(loads),) * 2)
        matrix.sum_duplicates()
        options = {"seed": 1, "ufactor": int(1000 * _IMBALANCE), "ncuts": 4 if count < 100 else 1}
        return k_way_parts(matrix, _capped_loads(loads, count), count, **options)

    return _on_one_rank(graph, solve, rows, columns, weights)


def by_kahypar(
    states: Graph, clusters: np.ndarray, graph: Graph, count: int, *, most_pins: int = 300_000
) -> np.ndarray:
    """Partition a graph of few vertices by the column-net cut of the states in them. Collective.

    `clusters` is each owned state's global index in `graph`. Nets are sampled if they are many.
    """
    halo, edges = states.halo, states.edges
    share = max(most_pins, 1000 * count) / states.comm.sum(edges.successors.sum() + halo.owned)
    nets = np.flatnonzero(uniforms(halo.first + np.arange(halo.owned)) < share)
    sent = np.ones(halo.owned, np.int32) if states.sizes is None else states.sizes
    sizes, sent = edges.successors[nets] + 1, light_sizes(states.comm, sent[nets])
    firsts = offsets_of(sizes)
    places = np.repeat(edges.starts[nets] - 1 - firsts[:-1], sizes) + np.arange(firsts[-1])
    others = np.ones(len(places), np.bool_)
    others[firsts[:-1]] = False
    pins = np.repeat(nets, sizes)
    pins[others] = edges.neighbours[places[others]]

    def solve(loads: np.ndarray, sizes: np.ndarray, sent: np.ndarray, pins: np.ndarray) -> Any:
        import mtkahypar
        from scipy.sparse import csr_array

        matrix = csr_array((np.ones(len(pins)), pins, offsets_of(sizes)), (len(sizes), len(loads)))
        matrix.sum_duplicates()
        can_be_cut = np.diff(matrix.indptr) > 1
        lists = matrix[can_be_cut].tolil().rows.tolist()
        context = _kahypar().context_from_preset(mtkahypar.PresetType.DETERMINISTIC)
        context.set_partitioning_parameters(count, _IMBALANCE, mtkahypar.Objective.KM1)
        context.logging = False
        mtkahypar.set_seed(1)
        weights = _capped_loads(loads, count).tolist(), sent[can_be_cut].tolist()
        hypergraph = _kahypar().create_hypergraph(context, len(loads), len(lists), lists, *weights)
        return hypergraph.partition(context).get_partition()

    return _on_one_rank(graph, solve, sizes, sent, halo.extended(clusters)[pins])


@functools.cache
def _kahypar() -> Any:
    import mtkahypar

    return mtkahypar.initialize(1, False)  # one thread: the other cores have ranks of their own


def _capped_loads(loads: np.ndarray, count: int) -> np.ndarray:
    """Fit loads into 32 bits, with none near a whole part's: both libraries fail on such a one."""
    loads = loads // (loads.sum() // 2**29 + 1) + (loads.sum() >= 2**29)
    while loads.max() > (limit := max(loads.sum() // (2 * count), 1)):
        loads = np.minimum(loads, limit)
    return loads


def _on_one_rank(graph: Graph, solve: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Call `solve` with all ranks' loads and arrays, and hand each rank its vertices' parts."""
    comm, parts = graph.comm, np.empty(0, np.int32)
    joined = [collected(comm, array) for array in (graph.loads, *arrays)]
    with comm.together():
        if comm.rank == 0:
            parts = np.array(solve(*joined), np.int32)
    return dealt(graph.halo, parts)
