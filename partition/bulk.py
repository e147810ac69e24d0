"""The weights with which a graph of blocks is partitioned."""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm

_TOTAL_SIZE = 1 << 24
"""Leaves room in 32 bits for over a hundred edges from each block."""


class Bulk(NamedTuple):
    """What each owned block stands for."""

    states: np.ndarray
    entries: np.ndarray
    """Its states, and the transitions into them."""


def light_sizes(comm: Comm, sizes: np.ndarray) -> np.ndarray:
    """Scale sizes down, rounding up, so that the libraries can add them in 32 bits. Collective."""
    unit = comm.sum(sizes.sum()) // _TOTAL_SIZE + 1
    return (-(-sizes // unit)).astype(np.int32)
