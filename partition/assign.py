"""Choosing which rank owns which states for a run.

Most runs keep the stripes that they have. They decide so from a few counts, and load no kernels.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.progress import Progress
from sojourn.partition.baselines import scattered, stripes

if TYPE_CHECKING:
    from sojourn.statespace.arcs import Arcs

METHODS = ("auto", "stripes", "metis", "hypergraph", "random")


@dataclass(frozen=True)
class Costs:
    """Seconds on one core. They are fixed, not timed, so that a run repeats its choice."""

    multiply: float = 0.6e-9
    """Per matrix entry, with the states in order."""
    scattering: float = 0.9
    """The share that `multiply` grows by if no state keeps the next one on its rank."""
    near: float = 4e-9
    """Per halo element, within a node."""
    far: float = 12e-9
    """Per halo element, between nodes."""
    move: float = 40e-9
    """Per matrix entry, as is `metis`."""
    metis: float = 300e-9
    move_setup: float = 0.02
    metis_setup: float = 2.0
    metis_halo: float = 0.15
    """The share of the stripes' halo that METIS is expected to leave."""


COSTS = Costs()


def new_owners(
    arcs: Arcs, method: str, products: float, progress: Progress, *, costs: Costs = COSTS
) -> np.ndarray | None:
    """Return the rank that should own each owned state, or None to leave all. Collective.

    `products` is the number of multiplications that the run expects to make.
    """
    comm = arcs.comm
    if comm.size == 1 or arcs.halo.total == 0:
        return None
    if method == "auto":
        return _cheapest(arcs, min(products, 1e15), progress, costs)
    if method == "random":
        owners = scattered(arcs.halo, comm.size)
    elif method == "stripes":
        owners = _even_stripes(arcs)
    else:
        from sojourn.partition.methods import graph_for, parts_of

        owners = parts_of(graph_for(arcs, method), comm.size, method, progress)
    return owners if comm.any((owners != comm.rank).any()) else None


def _even_stripes(arcs: Arcs) -> np.ndarray:
    return stripes(arcs.comm, np.diff(arcs.starts) + 1, arcs.comm.size)


def _cheapest(arcs: Arcs, products: float, progress: Progress, costs: Costs) -> np.ndarray | None:
    """Compare whole runs by their slowest rank: as it is, in even stripes, and after METIS."""
    comm, halo, entries = arcs.comm, arcs.halo, len(arcs.sources) + arcs.rows
    element = costs.near if comm.node.size == comm.size else costs.far
    exchange = element * (len(halo.ghosts) + len(halo.shared)) / 2
    mine = [entries, exchange, entries * costs.multiply + exchange, element]
    most, exchange, step, element = comm.max(np.array(mine, float))
    even = comm.sum(entries) / comm.size * costs.multiply
    move = costs.move_setup + costs.move * most
    kept, striped = products * step, move + products * (even + exchange)

    expected = even * (1 + costs.scattering / 2) + costs.metis_halo * exchange
    if costs.metis_setup + costs.metis * most + move + products * expected < min(kept, striped):
        owners, step = _try_metis(arcs, element, progress, costs)
        # The partitioner's own time is spent by now, whatever is chosen.
        if (saving := min(kept, striped) - move - products * step) > 0:
            progress.note(f"partition: metis, to save about {saving:.2g} s")
            return owners
    if striped < kept:
        progress.note(f"partition: even stripes, to save about {kept - striped:.2g} s")
        return _even_stripes(arcs)
    return None


def _try_metis(
    arcs: Arcs, element: float, progress: Progress, costs: Costs
) -> tuple[np.ndarray | None, float]:
    """Return METIS's owners and the time of a multiplication: infinite, if memory is short."""
    from sojourn.partition.methods import graph_for, parts_of
    from sojourn.partition.traffic import traffic_of

    comm = arcs.comm
    try:
        graph = graph_for(arcs, "metis")
    except LimitError:
        return None, np.inf
    owners = parts_of(graph, comm.size, "metis", progress)
    traffic = traffic_of(graph, owners, comm.size)
    # The vector kernel is fastest on long runs of consecutive states.
    broken = comm.sum(np.count_nonzero(np.diff(owners))) / arcs.halo.total
    work = traffic.entries * costs.multiply * (1 + costs.scattering * broken)
    return owners, float((work + element * (traffic.sent + traffic.received) / 2).max())
