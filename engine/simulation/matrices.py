"""Stored chains, gathered on every rank and sorted by source, so that a path can follow them."""

from collections.abc import Sequence

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import MemoryGuard, format_apart
from sojourn.core.errors import LimitError
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.operators.operator import Operator
from sojourn.engine.simulation.dynamics import ARRIVED, LOST, MatrixDynamics, SuccessorMatrix
from sojourn.engine.simulation.starts import ListedStarts
from sojourn.statespace.chain import DelayTable, Weights

_BYTES_PER_ARC = 80
"""At the peak, while the transitions are sorted."""
_BYTES_PER_STATE = 48

_Columns = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The sources, ends, rates and delays of transitions."""


def passage_matrix(chain: AbsorbingChain) -> tuple[MatrixDynamics, ListedStarts]:
    """Gather the chain, and add a state for arrival and one for loss. Collective."""
    _require_room(chain.moves, len(chain.final.sources) + len(chain.loss.indices), 1)
    whole = chain.gathered()
    final, loss, goal = whole.final, whole.loss, whole.moves.rows
    arrivals = final.sources, np.full(len(final.sources), goal), final.rates, final.delays
    count = len(loss.indices)
    losses = loss.indices, np.full(count, goal + 1), loss.values, np.full(count, -1)
    entries = np.zeros((1, goal + 2))
    entries[0, goal:] = ARRIVED, LOST
    with chain.comm.together():
        matrix = _matrix([_columns(whole.moves), arrivals, losses], entries)
        dynamics = MatrixDynamics(matrix, chain.delays)
    later = whole.atom.rest * np.append(whole.start.values, whole.lost_at_start)
    start = Weights(np.r_[whole.start.indices, goal + 1, goal], np.r_[later, whole.atom.mass])
    return dynamics, _sampler(start)


def transient_matrix(
    moves: Operator, delays: DelayTable | None, start: Weights, measures: Sequence[np.ndarray]
) -> tuple[MatrixDynamics, ListedStarts]:
    """Gather a chain's transitions, its start and the values of the measures. Collective."""
    _require_room(moves, 0, len(measures))
    values = np.array([moves.comm.gather_arrays(np.asarray(part, float)) for part in measures])
    whole = moves.gathered()
    with moves.comm.together():
        matrix = _matrix([_columns(whole)], values.reshape(len(measures), whole.rows))
        dynamics = MatrixDynamics(matrix, delays)
    return dynamics, _sampler(start.gathered(moves.halo))


def _require_room(moves: Operator, other_arcs: int, measures: int) -> None:
    comm = moves.comm
    needed = _BYTES_PER_ARC * comm.sum(moves.entries - moves.rows + other_arcs)
    needed += (_BYTES_PER_STATE + 8 * measures) * moves.states
    share = comm.min(MemoryGuard(comm).share)
    if needed > share or moves.states > np.iinfo(np.int32).max - 2:
        more, less = format_apart(needed, share)
        raise LimitError(
            f"to simulate a matrix, each rank needs all of it: {more}, of "
            f"{less} free. Simulate the model's own file, or use `method='auto'`"
        )


def _columns(whole: Operator) -> _Columns:
    listed = whole.listed()
    ends = np.repeat(np.arange(listed.rows, dtype=np.int32), np.diff(listed.starts))
    return listed.sources, ends, listed.rates[listed.codes], listed.delays[listed.codes]


def _matrix(parts: Sequence[_Columns], values: np.ndarray) -> SuccessorMatrix:
    """Sort on every column, since the order in which arcs come depends on the number of ranks."""
    kinds = (np.int32, np.int32, np.float64, np.int32)
    sources, ends, rates, delays = (
        np.concatenate(column, dtype=kind, casting="unsafe")
        for column, kind in zip(zip(*parts, strict=True), kinds, strict=True)
    )
    order = np.lexsort((delays, rates, ends, sources))
    order = order[rates[order] > 0]
    firsts = offsets_of(np.bincount(sources[order], minlength=values.shape[1]))
    return SuccessorMatrix(firsts, ends[order], rates[order], delays[order], values)


def _sampler(start: Weights) -> ListedStarts:
    return ListedStarts(Comm(), start.indices.astype(np.int64)[:, None], start.values)
