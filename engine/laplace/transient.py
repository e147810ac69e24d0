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
from sojourn.engine.linear.start import StartError
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.operator import Exits
from sojourn.engine.planning.reduced import chain_to_transient
from sojourn.engine.quantities import Transient
from sojourn.engine.questions.sources import start_of
from sojourn.engine.questions.transient import OverTime
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.delays.laws import DelayLaws
from sojourn.statespace.model import Model

_WORST_USABLE = 1e-2
_ROWS = 1 << 16


def _measures(method: str, job: Job, model: Model, question: Transient) -> OverTime:
    return inverted_measures(method, job, chain_to_transient(job, model, question), question)


def inverted_measures(method: str, job: Job, whole: Chain, question: Transient) -> OverTime:
    """Collective. The errors are relative to how far a measure can stray from its first mean."""
    comm, times = job.comm, question.times
    values = np.column_stack([whole.values(e, name) for name, e in question.measures.items()]) + 0.0
    start = start_of(job, whole, question.source, question.weights, lambda: [*np.abs(values.T)])
    chain, count = _endless_passage(whole, start.weights, question), len(question.measures)
    centres = comm.sum(start.weights.values @ values[start.weights.indices])
    spans = comm.max(np.abs(values - centres).max(axis=0, initial=0.0))
    scaled = (values - centres) / np.where(spans, spans, 1)
    # The square of a measure with two values follows from its mean.
    low, high = comm.min(scaled.min(axis=0, initial=1)), comm.max(scaled.max(axis=0, initial=-1))
    has_more = comm.max(((scaled > low) & (scaled < high)).any(axis=0).astype(np.int64)) > 0
    with job.progress.stage("solve"):
        columns = np.hstack([scaled, scaled[:, has_more] ** 2])
        found, errors, details = _inverted(job, chain, columns, times, method)
    _check(job, method, times, errors)
    means = found[:count].clip(low[:, None], high[:, None])
    squares = (low + high)[:, None] * means - (low * high)[:, None]
    squares[has_more] = found[count:]
    errors = errors[:count] + StartError(comm, start).total + 2 * whole.model.neglected_mass
    least, most = (
        comm.min(values.min(axis=0, initial=np.inf)),
        comm.max(values.max(axis=0, initial=-np.inf)),
    )
    centres, spans = centres[:, None], spans[:, None]
    return OverTime(
        method,
        (centres + spans * means).clip(least[:, None], most[:, None]),
        spans**2 * np.maximum(squares - means**2, 0),
        spans * errors + 4e-16 * np.abs(centres),
        np.inf,
        True,
        details,
    )


EULER, LAGUERRE = partial(_measures, "euler"), partial(_measures, "laguerre")


def _endless_passage(whole: Chain, start: Weights, question: Transient) -> AbsorbingChain:
    """Return the chain as the solver takes it: no path arrives, and one that stops is lost."""
    absorbing = whole.where(question.absorbing, "the excluded condition")
    arcs = whole.changeable_arcs()
    if whole.delays is None:
        arcs.drop_loops()
    if question.absorbing is not None:
        arcs.make_absorbing(absorbing)
    final = Exits(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int32))
    return AbsorbingChain(
        ArcOperator(arcs), start, final, Weights.of(1.0 * (arcs.outflow() == 0)), 0, whole.delays
    )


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
