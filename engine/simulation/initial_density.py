"""The density of a passage time at t = 0, which the first transition decides."""

import math
from dataclasses import replace

import numpy as np

from sojourn.core.errors import SojournError
from sojourn.engine.simulation.dynamics import ARRIVED, LOST, ModelDynamics, SuccessorMatrix
from sojourn.engine.simulation.starts import ListedStarts
from sojourn.statespace.chain import DelayTable
from sojourn.statespace.expressions import variables_in

_FAR = np.array([1e30, 1e60], complex)
"""Two values of s that stand for infinity."""


def model_initial_density(
    dynamics: ModelDynamics, keys: np.ndarray, weights: np.ndarray
) -> float | None:
    """Return the density for these start states; None if it can only be estimated."""
    model, layout, expander = dynamics.model, dynamics.layout, dynamics.expander
    parts = []
    try:
        keys, weights = _under_way(dynamics, keys, weights / weights.sum())
        for part, batch in expander.batches(keys):
            _, ends, rates, tags = batch
            rows = part.start + batch.rows
            arrives = layout.evaluate(dynamics.target, ends, "the target")
            kept = arrives | model.is_semi_markov
            parts.append((rows[kept], (weights[rows] * rates)[kept], tags[kept], arrives[kept]))
    except SojournError:  # on an arc that no path took
        return None
    if not parts:
        return 0.0
    rows, flows, tags, arrives = map(np.concatenate, zip(*parts, strict=True))
    if not model.is_semi_markov:
        return math.fsum(flows)
    masks = np.array([layout.mask_of(variables_in(c.delay or c.guard)) for c in model.commands])
    read = np.column_stack([tags, keys[rows] & masks[tags]])
    distinct, delays = np.unique(read, axis=0, return_inverse=True)
    table = DelayTable(model, layout, distinct[:, 0], distinct[:, 1:])
    return _with_delays(table, delays.ravel(), flows * arrives)


def _under_way(
    dynamics: ModelDynamics, keys: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states and weights of the paths that have not ended at time 0."""
    layout, expander, entered = dynamics.layout, dynamics.expander, dynamics.model.start_counts
    if np.array_equal(keys, layout.initial_key()):  # no other start can be vanishing
        keys, weights, vanishes = expander.from_initial()
        entered |= vanishes
    ended = layout.evaluate(dynamics.target, keys, "the target")
    if entered:
        ended |= layout.evaluate(dynamics.avoid, keys, "the states to avoid")
    else:
        ended[ended.copy()] = ~expander.have_way_out(keys[ended])
    return keys[~ended], weights[~ended]


def matrix_initial_density(
    matrix: SuccessorMatrix, delays: DelayTable | None, starts: ListedStarts
) -> float | None:
    """Return the density of a stored chain's passage; None if it can only be estimated."""
    degrees = np.diff(matrix.firsts)
    weights = np.repeat(np.bincount(starts.keys[:, 0], starts.weights, len(degrees)), degrees)
    entered = matrix.values[0, matrix.ends]
    flows = weights * matrix.rates * (entered == ARRIVED)
    if delays is None:
        return math.fsum(flows[flows > 0])
    first = (weights > 0) & (entered != LOST)
    return _with_delays(delays, matrix.delays[first], flows[first])


def _with_delays(table: DelayTable, delays: np.ndarray, flows: np.ndarray) -> float | None:
    """Weigh each delay's own density at 0, the limit of s L(s), by its flow into the target.

    If a first step can take no time, later ones count too, and the density is left unknown.
    """
    from sojourn.statespace.delays.laws import DelayLaws

    used, which = np.unique(delays, return_inverse=True)
    try:
        distinct = DelayLaws(replace(table, commands=table.commands[used], keys=table.keys[used]))
        limits = (_FAR * distinct.shifted(_FAR)).real * (distinct.least == 0)[:, None]
    except SojournError:
        return None
    near, far = limits[distinct.of_row[which]].T
    if not (far <= near * (1 + 1e-9)).all():  # an atom at 0, or a density without bound
        return None
    density = math.fsum(flows * far * (far >= near * (1 - 1e-9)))
    return float(f"{density:.14g}")
