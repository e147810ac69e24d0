"""The partitions that look at no arcs: the paper's linear and randomised ones."""

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.partition.hashing import scrambled


def stripes(comm: Comm, loads: np.ndarray, count: int) -> np.ndarray:
    """Cut the states, in order, into runs of equal load. Collective."""
    totals = offsets_of(comm.gather_counts(loads.sum()))
    middles = totals[comm.rank] + np.cumsum(loads) - loads / 2
    return (middles * (count / max(totals[-1], 1))).astype(np.int32)


def scattered(halo: Halo, count: int) -> np.ndarray:
    """Give each owned state a part at random."""
    return (scrambled(halo.first + np.arange(halo.owned), 7) % count).astype(np.int32)
