"""Ways to bring the ranks' arrays together that spare each rank a copy of them all."""

from collections.abc import Callable, Sequence

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo

_FEW_ROWS = 1 << 16
"""A table of up to this many rows is sent to every rank without merging it first."""

Columns = Sequence[np.ndarray]


def collected(comm: Comm, array: np.ndarray) -> np.ndarray:
    """Give rank 0 the arrays of all ranks, in rank order, and the others nothing. Collective."""
    return comm.exchange([array] + [array[:0]] * (comm.size - 1))[0]


def dealt(halo: Halo, vector: np.ndarray) -> np.ndarray:
    """Give each rank its owned entries of rank 0's vector. The others' is empty. Collective."""
    return halo.comm.exchange(np.split(vector, halo.offsets[1:-1]))[0]


def merged_table(comm: Comm, merge: Callable[..., Columns], *columns: np.ndarray) -> Columns:
    """Give every rank what `merge` makes of the rows of all ranks. Collective.

    `merge` takes columns, which may be empty, and returns them without repeats. Ranks merge in
    pairs, so none holds much more than twice the result, however many have the same rows.
    """
    step = 2
    while step < comm.size and comm.sum(len(columns[0])) > _FEW_ROWS:
        keeper = np.full(len(columns[0]), comm.rank - comm.rank % step)
        merged = zip(merge(*comm.route(keeper, *columns)), columns, strict=True)
        # Of no rows, NumPy may make another type, and messages carry only bytes.
        columns, step = tuple(new.astype(old.dtype, copy=False) for new, old in merged), 2 * step
    return merge(*map(comm.gather_arrays, columns))
