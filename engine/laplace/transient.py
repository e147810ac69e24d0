"""Measures over time from their Laplace transforms, in a semi-Markov chain or a CTMC."""

from functools import partial
from typing import Any

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.distributions.euler import amplification
from sojourn.distributions.inversion import attainable
from sojourn.engine.job import Job
from sojourn.engine.laplace.jumps import measure_jumps
from sojourn.engine.laplace.means import MeanCurves
from sojourn.engine.laplace.occupancy import Occupancy
from sojourn.engine.laplace.oscillations import CycleOscillations
from sojourn.engine.laplace.placement import choose_group_size, placed_matrix, placed_values
from sojourn.engine.laplace.points import ORDINARY, TransformValues, band_points
from sojourn.engine.laplace.shift import unshifted_labels
from sojourn.engine.laplace.solver import Kinds, TransformSolver
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.start import Start, StartError
from sojourn.engine.operators.operator import Exits, Operator
from sojourn.engine.quantities import OverTime
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import DelayTable, Weights
from sojourn.statespace.delays.laws import DelayLaws

_WORST_USABLE = 1e-2
_ROWS = 1 << 16


def inverted_measures(
    series: str,
    job: Job,
    operator: Operator,
    delays: DelayTable | None,
    start: Start,
    values: list[np.ndarray],
    times: np.ndarray,
) -> OverTime:
    """Find measures over time by the "euler" or the "laguerre" `series`. Collective.

    `values` holds each measure by owned state, and `delays` is None for a CTMC. The `operator` is
    changed. The errors are those of the inversion and of the start's weights.
    """
    comm, table = operator.comm, np.column_stack(values) + 0.0
    chain, count = _endless_passage(operator, delays, start.weights), len(values)
    centres = comm.sum(start.weights.values @ table[start.weights.indices])
    spans = comm.max(np.abs(table - centres).max(axis=0, initial=0.0))
    scaled = (table - centres) / np.where(spans, spans, 1)
    # The square of a measure with two values follows from its mean.
    low, high = comm.min(scaled.min(axis=0, initial=1)), comm.max(scaled.max(axis=0, initial=-1))
    has_more = comm.max(((scaled > low) & (scaled < high)).any(axis=0).astype(np.int64)) > 0
    with job.progress.stage("solve"):
        columns = np.hstack([scaled, scaled[:, has_more] ** 2])
        found, errors, details = _inverted(job, chain, columns, times, series)
    _check(job, series, times, errors)
    means = found[:count].clip(low[:, None], high[:, None])
    squares = (low + high)[:, None] * means - (low * high)[:, None]
    squares[has_more] = found[count:]
    errors = errors[:count] + StartError(comm, start).total
    least, most = (
        comm.min(table.min(axis=0, initial=np.inf)),
        comm.max(table.max(axis=0, initial=-np.inf)),
    )
    centres, spans = centres[:, None], spans[:, None]
    return OverTime(
        series,
        (centres + spans * means).clip(least[:, None], most[:, None]),
        spans**2 * np.maximum(squares - means**2, 0),
        spans * errors + 4e-16 * np.abs(centres),
        np.inf,
        True,
        details,
    )


def _endless_passage(moves: Operator, delays: DelayTable | None, start: Weights) -> AbsorbingChain:
    """Return the chain as the solver takes it: no path arrives, and one that stops is lost."""
    if delays is None:
        moves.drop_loops()
    final = Exits(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int32))
    stops = Weights.of(1.0 * (moves.backward(loops=True) == 0))
    return AbsorbingChain(moves, start, final, stops, 0, delays)


def _inverted(
    job: Job, chain: AbsorbingChain, values: np.ndarray, times: np.ndarray, method: str
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    comm, tolerance, size = chain.comm, attainable(job.tolerance), choose_group_size(chain, None)
    delays = None if chain.delays is None else DelayLaws(chain.delays)
    jumps = measure_jumps(chain, delays, values, 2 * float(times.max()), 1e-10 * tolerance)
    labels = unshifted_labels(chain, delays)
    activity = _activity(chain.arcs, values) if delays else np.zeros(chain.arcs.rows)
    placed = placed_values(chain, np.column_stack([values, activity]), size)
    with placed_matrix(chain, labels, size, job.progress) as (matrix, halo):
        kinds = Kinds(delays, labels.delays, labels.slacks)
        accuracy = tolerance / (8 * amplification(tolerance))
        solver = TransformSolver(matrix, halo, kinds, job.linear, accuracy, 1.0, 1 / comm.node.size)
        solve = partial(solver.solve, read=Occupancy(solver, placed[:, :-1], placed[:, -1]))
        points = TransformValues(
            comm, solver, {ORDINARY: solve}, 0.0, job.checkpoint, job.progress, placed.shape[1:]
        )
        oscillations = CycleOscillations(chain, points)
        curves = MeanCurves(points, jumps, oscillations, method, tolerance, band_points(solver))
        return *curves.at(times), points.details()


def _activity(arcs: Arcs, values: np.ndarray) -> np.ndarray:
    """Return by state the mean of the most that its next transition changes any measure."""
    halo, totals = arcs.halo, np.zeros(arcs.halo.extent)
    extended = [halo.extended(np.ascontiguousarray(column)) for column in values.T]
    for first in range(0, arcs.rows, _ROWS):
        starts = arcs.starts[first : first + _ROWS + 1]
        at, ends = (
            slice(starts[0], starts[-1]),
            first + np.arange(len(starts) - 1).repeat(np.diff(starts)),
        )
        changes = np.max([np.abs(f[ends] - f[arcs.sources[at]]) for f in extended], axis=0)
        np.add.at(totals, arcs.sources[at], changes * arcs.rates[arcs.codes[at]])
    halo.reverse(totals)
    return totals[: arcs.rows]


def _check(job: Job, method: str, times: np.ndarray, errors: np.ndarray) -> None:
    error, time = errors.max(), times[errors.max(axis=0).argmax()]
    where = f"about {error:.0e} of a measure's range near t = {time:.6g}"
    if not error <= _WORST_USABLE:
        other = "euler" if method == "laguerre" else "simulation"
        raise ConvergenceError(
            f"jumps, kinks or a lasting rhythm leave the inversion off by {where}; use "
            f"`method='{other}'`"
        )
    if error > 2 * attainable(job.tolerance):
        job.progress.warn(f"a jump, a kink or rounding limits the accuracy to {where}")
