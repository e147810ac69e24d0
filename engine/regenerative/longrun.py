"""The long run of a process with clocks, from the rounds between two that begin in one state.

All functions are collective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.core.precision import SUMMING
from sojourn.engine.job import Job
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.solution import LOOSEST, Solution
from sojourn.engine.operators.operator import TRANSIENT
from sojourn.engine.regenerative.process import NeedsPhases, Process
from sojourn.engine.regenerative.rounds import Rounds
from sojourn.engine.regenerative.visits import Visits
from sojourn.statespace.chain import Weights


class Equilibrium(NamedTuple):
    """The long run by owned state, for each unit of time. Its errors are estimates."""

    shares: Solution
    """The share of time in each state."""
    fired: Solution
    """How often a clock fires in each state."""
    begun: np.ndarray
    """How often a round begins in each state."""
    rounds: Rounds
    """With enough terms for `begun`. They may be those of a copy of the whole process."""


def equilibrium(job: Job, process: Process) -> Equilibrium:
    """Solve a process that ends up in one closed class, whatever its start."""
    owned = slice(None)
    if process.moves.is_small():
        owned = slice(process.moves.halo.first, process.moves.halo.first + process.moves.rows)
        process = process.gathered()
    hub, comm = _hub(job, process), process.comm
    visits = Visits(job, process, hub)
    begun = visits.solve(1.0 * hub)
    found, errors = visits.rounds.run(begun.values), visits.rounds.run(begun.errors)
    length, slack = comm.sum(np.array([found.time.sum(), errors.time.sum()]))
    relative = slack / length + visits.rounds.error + SUMMING

    def rates(values: np.ndarray, errors: np.ndarray) -> Solution:
        errors = errors + relative * values
        return replace(begun, values=values[owned] / length, errors=errors[owned] / length)

    shares, fired = rates(found.time, errors.time), rates(found.fired, errors.fired)
    return Equilibrium(shares, fired, begun.values[owned] / length, visits.rounds)


def _hub(job: Job, process: Process) -> np.ndarray:
    """Mask the one state in which most rounds would begin, if the clocks were exponential."""
    comm, chain = process.comm, process.stand_in
    classes = chain.closed_classes()
    last = comm.max(int(classes.max(initial=TRANSIENT)))
    if comm.any(((classes != last) & (classes != TRANSIENT)).any()):
        raise NeedsPhases("the long run depends on the start")
    start = Weights.of(1.0 * (chain.halo.first + np.arange(chain.rows) == last))
    options = replace(job.linear, checkpoint=None, tolerance=LOOSEST)
    shares = shares_of(comm, long_run(LongRun(chain, start), options, job.progress))
    begun = process.onward_if_exponential(shares.values)
    most = comm.max(float(begun.max(initial=0.0)))
    if not most:
        raise NeedsPhases("the chain comes to rest")
    numbers = chain.halo.first + np.arange(chain.rows)
    return numbers == comm.min(int(numbers.min(initial=chain.states, where=begun == most)))
