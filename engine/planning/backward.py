"""Expected values at later times and up to them, from every state. All collective."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.core.precision import ROUNDING, UNDERFLOW
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import KEPT_DIGITS, ByState, largest
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.lumping import affordable_rounds, products_to_reach
from sojourn.engine.planning.chains import replicates
from sojourn.engine.planning.stepping import values_over_time
from sojourn.statespace.arcs import Arcs

_Times = Sequence[float] | np.ndarray


def expected_later(
    job: Job, arcs: Arcs, moving: np.ndarray, given: ByState, times: _Times
) -> list[ByState]:
    """Return for each time the mean of `given` (>= 0) at the state that the chain is then in.

    Only the states of the mask `moving` have their transitions.
    """
    comm, arcs, nothing = arcs.comm, ArcOperator(arcs).only_from(moving).arcs, np.zeros(arcs.rows)
    found = _evolved(job, arcs, given.values, nothing, times, "values")
    most, share = largest(comm, given.errors), given.relative_error(comm)
    if share <= KEPT_DIGITS:
        inherited = [share * each.upper for each in found]
    else:
        inherited = [
            each.upper for each in _evolved(job, arcs, given.errors, nothing, times, "errors")
        ]
    return [
        ByState(
            np.where(moving, each.values, given.values),
            np.where(moving, each.errors + np.minimum(errors, most), given.errors),
            given.is_estimate or each.is_estimate,
        )
        for each, errors in zip(found, inherited, strict=True)
    ]


def accumulated(job: Job, arcs: Arcs, rates: np.ndarray, times: _Times) -> list[ByState]:
    """Return for each time the mean integral up to it of `rates` (>= 0), along the chain's path."""
    arcs = ArcOperator(arcs).only_from(np.ones(arcs.rows, np.bool_)).arcs
    return _evolved(job, arcs, np.zeros(arcs.rows), rates, times, "integrals")


def _evolved(
    job: Job, arcs: Arcs, start: np.ndarray, rates: np.ndarray, times: _Times, name: str
) -> list[ByState]:
    """Solve from x = `start`, of which or of `rates` one is 0. `name` is for the checkpoint."""
    comm, start, rates = arcs.comm, np.asarray(start, float), np.asarray(rates, float)
    rising, places = np.unique(np.asarray(times, float), return_inverse=True)
    fastest, later = largest(comm, arcs.outflow()), rising[rising > 0]
    size = max(largest(comm, start), largest(comm, rates) / (fastest or 1.0))
    if not (fastest and size and len(later)):
        return [ByState(start + time * rates, 2 * ROUNDING * time * rates) for time in times]
    unit = 2.0 ** (math.frexp(size)[1] - 1)
    with job.progress.stage("solve"):
        scaled = _on_fewest_states(job, arcs, start / unit, rates / unit, later, name)
    found = [ByState(start.copy(), np.zeros(arcs.rows))] * (len(rising) - len(later))
    for each in scaled:
        errors = each.errors * unit + UNDERFLOW * (each.errors > 0)
        found.append(ByState(each.values * unit, errors, each.is_estimate))
    return [found[place] for place in places]


def _on_fewest_states(
    job: Job, arcs: Arcs, start: np.ndarray, rates: np.ndarray, times: np.ndarray, name: str
) -> list[ByState]:
    """Lump the chain if that pays, and give each rank a copy if it is small."""
    blocks = None
    if rounds := affordable_rounds(
        job.lump, ArcOperator(arcs), products_to_reach(ArcOperator(arcs), times[-1])
    ):
        from sojourn.engine.operators.arcs.lumping.ordinary import lumped

        with job.progress.stage("lump"):
            smaller = lumped(arcs, [], [start, rates], rounds, job.progress)
        if smaller is not None:
            blocks, arcs, (start, rates) = smaller.blocks, smaller.arcs, smaller.values
    owned = slice(None)
    if replicates(job, arcs):
        owned = slice(arcs.halo.first, arcs.halo.first + arcs.rows)
        start, rates = map(arcs.comm.gather_arrays, (start, rates))
        arcs = arcs.gathered()
    found = values_over_time(job, ArcOperator(arcs), start, rates, times, name)
    spread = blocks.spread if blocks else np.asarray
    return [
        ByState(spread(each.values[owned]), spread(each.errors[owned]), each.is_estimate)
        for each in found
    ]
