"""Measures over time from their Laplace transforms, in a semi-Markov chain or a CTMC.

If y is the transform of the entries into each state, and h that of the stay there, then the mean of
f has the transform sum y f (1 - h) / s (Pyke, "Markov Renewal Processes with Finitely Many
States"). In a CTMC, the solver's y is already that of being in a state. The solver takes a state
that is never left as one whose weight is lost.
"""

from functools import partial
from typing import Any

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.precision import ROUNDING
from sojourn.distributions.accuracy import WORST_USABLE
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.distributions.euler import amplification
from sojourn.distributions.inversion import attainable
from sojourn.engine.job import Job
from sojourn.engine.laplace.means import MeanCurves
from sojourn.engine.laplace.points import ORDINARY, TransformValues
from sojourn.engine.laplace.solver import Reader, TransformSolver
from sojourn.engine.linear.start import Start, StartError
from sojourn.engine.operators.operator import Exits, Operator
from sojourn.engine.operators.storage import arc_operator
from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.engine.operators.transforms.labels import mirrored, unshifted_labels
from sojourn.engine.operators.transforms.paths import measure_jumps
from sojourn.engine.operators.transforms.placement import (
    choose_group_size,
    placed_system,
    placed_values,
)
from sojourn.engine.operators.transforms.system import TransformSystem
from sojourn.engine.quantities import OverTime
from sojourn.statespace.chain import DelayTable, Weights
from sojourn.statespace.delays.laws import DelayLaws

_CENTRING_ROUNDING = 4 * ROUNDING
"""The relative error of taking a measure's first mean out, and of adding it again."""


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
    comm, table, count = operator.comm, np.column_stack(values) + 0.0, len(values)
    # What is inverted is each measure less its first mean, scaled to lie between -1 and 1.
    centres = comm.sum(start.weights.values @ table[start.weights.indices])[:, None]
    least = comm.min(table.min(axis=0, initial=np.inf))[:, None]
    most = comm.max(table.max(axis=0, initial=-np.inf))[:, None]
    spans = np.maximum(most - centres, centres - least)
    scaled, low, high = ((f - centres) / np.where(spans, spans, 1) for f in (table.T, least, most))
    # The square of a measure with two values follows from its mean.
    has_more = comm.max(((scaled > low) & (scaled < high)).any(axis=1).astype(np.int64)) > 0
    with job.progress.stage("solve"):
        chain = _endless_passage(operator, delays, start.weights)
        columns = np.hstack([scaled.T, scaled[has_more].T ** 2])
        found, errors, details = _inverted(series, job, chain, columns, times)
    _check(job, series, times, errors)
    means = found[:count].clip(low, high)
    squares = (low + high) * means - low * high
    squares[has_more] = found[count:]
    variances = spans**2 * np.maximum(squares - means**2, 0)
    errors = spans * errors[:count] + _CENTRING_ROUNDING * np.abs(centres)
    budget = ErrorBudget.of(Source.METHOD, errors, is_estimate=True)
    budget = budget.plus(Source.START, spans * StartError(comm, start).total)
    means = (centres + spans * means).clip(least, most)
    return OverTime(series, means, variances, budget, None, details)


def _endless_passage(moves: Operator, table: DelayTable | None, start: Weights) -> TimedChain:
    """Return the chain as the solver takes it: no path arrives, and one that stops is lost."""
    if table is None:
        moves.drop_loops()
    final = Exits(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int32))
    stops = Weights.of(1.0 * (moves.backward(loops=True) == 0))
    delays = None if table is None else DelayLaws(table)
    return TimedChain(arc_operator(moves), start, final, stops, delays)


def _inverted(
    series: str, job: Job, chain: TimedChain, values: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Return the means of the columns of `values` by time, their errors, and the work's details."""
    comm, tolerance = chain.moves.comm, attainable(job.tolerance)
    group_size = choose_group_size(chain.moves, None)
    jumps, unfollowed = measure_jumps(chain, values, 2 * float(times.max()), 1e-10 * tolerance)
    activity = np.zeros(len(values)) if chain.delays is None else chain.activity(values)
    with placed_system(chain, unshifted_labels(chain), group_size, job.progress) as system:
        accuracy = tolerance / (8 * amplification(tolerance))
        solver = TransformSolver(system, job.linear, accuracy, 1.0, 1 / comm.node.size)
        read = _reader(system, placed_values(comm, system, np.column_stack([values, activity])))
        solves = {ORDINARY: partial(solver.solve, read=read)}
        points = TransformValues(job, comm, system, solves, 0.0, shape=(values.shape[1] + 1,))
        curves = MeanCurves(points, jumps, unfollowed, series, tolerance)
        return *curves.at(times), points.details()


def _reader(system: TransformSystem, columns: np.ndarray) -> Reader:
    """Return what reads s times the means' transforms off a solution, and last the activity's.

    `columns` go by row of the system: one for each measure, and last the activity.
    """
    values, kinds = np.ascontiguousarray(columns[:, :-1]), system.kinds
    activity = columns[: system.halo.owned, -1].copy()
    weighted = lanes.new_rows(1 if kinds.delays is None else len(columns))

    def read(points: np.ndarray) -> np.ndarray:
        if kinds.delays is None:
            sums = mirrored(points) * lanes.unpacked(values[: len(activity)].T @ system.y)
        else:
            staying = lanes.packed(kinds.complements(points))
            flows = (np.multiply(system.work.y, f[:, None], weighted) for f in values.T)
            sums = np.array([system.on_moves(staying, flow) for flow in flows])
        sums += system.lost(values)
        return np.vstack([sums, lanes.unpacked(activity @ system.y)]).T.copy()

    return read


def _check(job: Job, series: str, times: np.ndarray, errors: np.ndarray) -> None:
    """Refuse errors that leave an answer useless, and warn of those above the tolerance."""
    error, time = errors.max(), times[errors.max(axis=0).argmax()]
    where = f"about {error:.0e} of a measure's range near t = {time:.6g}"
    if not error <= WORST_USABLE:
        other = "euler" if series == "laguerre" else "simulation"
        raise ConvergenceError(
            f"jumps, kinks or a lasting rhythm leave the inversion off by {where}; use "
            f"`method='{other}'`"
        )
    if error > 2 * attainable(job.tolerance):
        job.progress.warn(f"a jump, a kink or rounding limits the accuracy to {where}")
