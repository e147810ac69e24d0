"""Which rank holds what of a chain, and whether it is lumped first. All functions are collective.

Each choice weighs its cost against the work to come, counted in products with the generator.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.team import Team
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.operators.lumping.choice import affordable_rounds, products_to_reach
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.storage import operator_of, replicates
from sojourn.engine.quantities import Wanted
from sojourn.partition.migration import Migration
from sojourn.statespace.chain import Chain, Weights

_SHARED_ENTRIES = 20_000
"""With fewer states and transitions, a step is too short to share among ranks."""
_USUAL_STEPS, _CURVE_PRODUCTS = 1000, 2000
"""The work of a passage without times: for the choice of owners, and for that of lumping."""


class Placed(NamedTuple):
    """A chain as it is stepped: perhaps lumped, and perhaps whole on every rank."""

    operator: Operator
    start: Weights
    values: list[np.ndarray]
    of_states: Callable[[np.ndarray], np.ndarray]
    """Maps a vector over its states back to the owned states of the chain that it came from."""


def placed(
    job: Job,
    operator: Operator,
    values: Sequence[np.ndarray],
    products: float,
    start: Weights | None = None,
) -> Placed:
    """Lump states that agree in `values` if that pays, and copy a small chain to every rank.

    A forward solve has a `start`. Its lumped states may get new owners, and are not mapped back.
    """
    is_forward, values = start is not None, list(values)
    start, owned = start or Weights.of(np.zeros(0)), slice(None)
    lumped = None
    if rounds := affordable_rounds(job.lump, operator, products):
        with job.progress.stage("lump"):
            lumped = operator.lumped([], values, rounds, job.progress)
    if lumped:
        operator, start, values = lumped.operator, lumped.lumps.summed(start), lumped.values
        job.record.lumped_states = lumped.lumps.count
    spread = lumped.lumps.spread if lumped and not is_forward else np.asarray
    if replicates(job, operator):
        owned = slice(operator.halo.first, operator.halo.first + operator.rows)
        start, values = start.gathered(operator.halo), [*map(operator.comm.gather_arrays, values)]
        operator = operator.gathered()
    elif lumped and is_forward and (move := _migration(job, operator, _by_owner(job, products))):
        with job.progress.stage("partition"):
            start, values = move.carry_weights(start), list(map(move.carry, values))
            operator = operator.migrated(move)
    return Placed(operator, start, values, lambda vector: spread(vector[owned]))


def place_passage(job: Job, chain: AbsorbingChain, wanted: Wanted, is_farmed: bool) -> None:
    """Lump a passage's chain if that pays. Share it out, unless ranks take whole tasks."""
    solves = STATIONARY_PRODUCTS * (wanted.moments + (not chain.always_arrives()))

    def steps() -> float:
        if wanted.times is None:
            return 0.0
        return products_to_reach(chain.operator(), wanted.times.max())

    if chain.delays is None and job.lump != "never":
        products = steps() + solves
        if wanted.times is None:
            needs_curve = wanted.has_curve and (wanted.quantiles or not wanted.moments)
            products = _CURVE_PRODUCTS if needs_curve else STATIONARY_PRODUCTS
        if rounds := affordable_rounds(job.lump, chain.moves, products):
            with job.progress.stage("lump"):
                job.record.lumped_states = chain.lump(rounds, job.progress)
    job.admit(chain.states)
    if job.record.reduction:
        job.record.lumped_states = chain.states
    if is_farmed:
        return
    if replicates(job, chain.moves):
        chain.replicate()
    elif chain.comm.size > 1:
        products = _by_owner(job, steps() or _USUAL_STEPS) + solves
        if (owners := _new_owners(job, chain.moves, products)) is not None:
            with job.progress.stage("partition"):
                chain.migrate(owners)


def repartition_for_solve(job: Job, chain: Chain) -> None:
    """Share a chain out anew, if that was asked for or pays in one linear solve."""
    _repartition(job, chain, STATIONARY_PRODUCTS)


def repartition_for_steps(job: Job, chain: Chain, time: float) -> float:
    """Share a chain out anew, if that was asked for or pays. Return the products up to `time`."""
    products = products_to_reach(operator_of(chain), time)
    _repartition(job, chain, _by_owner(job, products))
    return products


@contextmanager
def sharing_steps(job: Job, operator: Operator) -> Iterator[Job]:
    """Yield a job in which the ranks of a node divide each step of a chain that all hold whole.

    Afterwards each can go on alone.
    """
    comm, team = job.comm, Team()
    if operator.comm.size < comm.size and operator.entries >= _SHARED_ENTRIES:
        team = Team.of_node(comm)
        # Teams of different sizes would round differently, and might then choose differently.
        if comm.min(team.comm.size) < comm.max(team.comm.size):
            team.disband()
    try:
        yield replace(job, copies=team)
    finally:
        team.disband()


def _repartition(job: Job, chain: Chain, products: float) -> None:
    if move := _migration(job, operator_of(chain), products):
        with job.progress.stage("partition"):
            move.move_chain(chain)


def _migration(job: Job, operator: Operator, products: float) -> Migration | None:
    owners = _new_owners(job, operator, products)
    return None if owners is None else operator.migration(owners)


def _new_owners(job: Job, operator: Operator, products: float) -> np.ndarray | None:
    if operator.comm.size == 1:
        return None
    with job.progress.stage("partition"):
        return operator.new_owners(job.partition, products, job.progress)


def _by_owner(job: Job, steps: float) -> float:
    """Return how many of these steps depend on the owners: none, if all ranks share memory."""
    return 0.0 if Team.of_node(job.comm).comm.size == job.comm.size else steps
