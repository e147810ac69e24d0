"""Choosing which rank owns which states, or blocks, for a run.

Most runs keep the stripes that they have. They decide so from a few counts, and load no kernels.
"""

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS
from sojourn.partition.baselines import scattered, stripes
from sojourn.partition.bulk import Bulk
from sojourn.statespace.arcs import Arcs

_SCATTERING = 0.9
"""The share by which a product slows down if no state keeps the next one on its rank."""
_METIS_HALO = 0.15
"""The share of the stripes' halo that METIS is expected to leave."""


def new_owners(
    arcs: Arcs, method: str, products: float, progress: Progress, bulk: Bulk | None = None
) -> np.ndarray | None:
    """Return the rank that should own each owned state, or None to leave all. Collective.

    `products` is the number of multiplications that the run expects to make. With a `bulk`,
    the arcs are those of a graph of blocks, and each block gets an owner.
    """
    comm = arcs.comm
    if comm.size == 1 or arcs.halo.total == 0:
        return None
    if method == "auto":
        return _cheapest(arcs, min(products, 1e15), progress, bulk)
    if method == "random":
        owners = scattered(arcs.halo, comm.size)
    elif method == "stripes":
        owners = _even_stripes(arcs, bulk)
    else:
        from sojourn.partition.methods import graph_for, parts_of

        owners = parts_of(graph_for(arcs, method, bulk), comm.size, method, progress)
    return owners if comm.any((owners != comm.rank).any()) else None


def _even_stripes(arcs: Arcs, bulk: Bulk | None) -> np.ndarray:
    loads = np.diff(arcs.starts) + 1 if bulk is None else bulk.entries
    return stripes(arcs.comm, loads, arcs.comm.size)


def _cheapest(
    arcs: Arcs, products: float, progress: Progress, bulk: Bulk | None
) -> np.ndarray | None:
    """Compare whole runs by their slowest rank: as it is, in even stripes, and after METIS."""
    comm, halo, stored = arcs.comm, arcs.halo, len(arcs.sources) + arcs.rows
    entries, states, travelling = stored, halo.total, len(halo.ghosts) + len(halo.shared)
    if bulk is not None:
        sent = bulk.states[halo.shared]
        entries, states = int(bulk.entries.sum()), comm.sum(bulk.states.sum())
        travelling = int(sent.sum() + halo.answer(sent).sum())
    element = (COSTS.near_exchange if comm.node.size == comm.size else COSTS.far_exchange).each
    exchange = element * travelling / 2
    mine = [stored, exchange, COSTS.parallel_product.of(entries) + exchange, element]
    most, exchange, step, element = comm.max(np.array(mine, float))
    even = COSTS.parallel_product.of(comm.sum(entries) / comm.size)
    move = COSTS.migration.of(most)
    kept, striped = products * step, move + products * (even + exchange)

    expected = even * (1 + _SCATTERING / 2 * halo.total / states) + _METIS_HALO * exchange
    if COSTS.metis_partition.of(most) + move + products * expected < min(kept, striped):
        owners, step = _try_metis(arcs, element, progress, bulk)
        # The partitioner's own time is spent by now, whatever is chosen.
        if (saving := min(kept, striped) - move - products * step) > 0:
            progress.detail(f"partition: metis, to save about {saving:.2g} s")
            return owners
    if striped < kept:
        progress.detail(f"partition: even stripes, to save about {kept - striped:.2g} s")
        return _even_stripes(arcs, bulk)
    return None


def _try_metis(
    arcs: Arcs, element: float, progress: Progress, bulk: Bulk | None
) -> tuple[np.ndarray | None, float]:
    """Return METIS's owners and the time of a multiplication: infinite, if memory is short."""
    from sojourn.partition.methods import graph_for, parts_of
    from sojourn.partition.traffic import traffic_of

    comm = arcs.comm
    try:
        graph = graph_for(arcs, "metis", bulk)
    except LimitError:
        return None, np.inf
    owners = parts_of(graph, comm.size, "metis", progress)
    traffic = traffic_of(graph, owners, comm.size)
    # The vector kernel is fastest on long runs of consecutive states.
    broken = comm.sum(np.count_nonzero(np.diff(owners))) / traffic.states.sum()
    work = traffic.entries * COSTS.parallel_product.each * (1 + _SCATTERING * broken)
    return owners, float((work + element * (traffic.sent + traffic.received) / 2).max())
