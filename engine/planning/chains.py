"""Where a chain comes from, and which rank holds what of it. All functions are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.background import expect_kernels
from sojourn.cluster.team import Team
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.statespace.arcs import SMALL_STATES, Arcs
from sojourn.statespace.chain import Chain, ReadyModel
from sojourn.statespace.expressions import Expr
from sojourn.statespace.limits import check_states
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile
    from sojourn.statespace.generator.generate import Watcher

_SHARED_ENTRIES = 20_000
"""With fewer states and arcs, a step is too short to share."""


def chain_of(job: Job, model: Model, stop: Expr | None = None, *, reusable: bool = False) -> Chain:
    """Generate or load a chain. States where `stop` holds may be left without successors.

    One that is not `reusable` answers a single question, which may cut it down to save memory.
    """
    progress, stored = job.progress, model.source.stored
    if stored is not None and stored.holds(model):
        with progress.stage("load"):
            chain = stored.load(job.comm, model, job.max_states, progress)
        job.record.stored_chain = stored.name
    else:
        if stored is not None:
            progress.note(f"this question needs another chain of the network in {stored.name}")
        whole = partial(_kept if job.checkpoint else _new, job, model, stop)
        chain = job.rival(whole) if job.rival else whole(None)
        if model.has_choices:
            from sojourn.engine.reduction.choices import check_choices

            with progress.stage("explore"):
                check_choices(chain, progress)
    return noted(job, chain, reusable)


def noted(job: Job, chain: Chain, reusable: bool = False) -> Chain:
    """Make this the chain that the job reports on, and whose vectors it saves."""
    solvers = ("eliminate",) if chain.states <= SMALL_STATES else ("iterate", "lump")
    expect_kernels(job.comm.rank, *solvers)
    if job.checkpoint:
        chain.arcs.numbers = chain.arcs.halo.first + np.arange(chain.arcs.rows)
    for warning in chain.warnings:
        job.progress.warn(warning)
    is_reduced = job.record.reduction is not None
    if chain.deadlocks and chain.model.drops_negative_rates and not is_reduced:  # as DNAmaca warns
        job.progress.warn(f"{chain.deadlocks:,} of the states are deadlocks")
    job.record.states, job.record.whole_chain = chain.states, chain.stop is None and not is_reduced
    job.record.reused_states = chain.has_reused_states or None
    chain.reusable = reusable
    return chain


def _new(job: Job, model: Model, stop: Expr | None, watcher: Watcher | None) -> Chain:
    if isinstance(model, ReadyModel):
        check_states(model.states, job.max_states)
        with job.progress.stage("load"):
            return model.load(job.comm, job.progress)
    from sojourn.statespace.generator.generate import generate

    return generate(
        job.comm,
        model,
        stop=stop,
        max_states=job.max_states,
        progress=job.progress,
        checkpoint=job.checkpoint,
        watcher=watcher,
        spaces=job.state_spaces,
    )


def _kept(job: Job, model: Model, stop: Expr | None, watcher: Watcher | None) -> Chain:
    from sojourn.statespace.generator.resume import PIECE
    from sojourn.statespace.stored.contents import KIND, chain_contents, read_chain

    def read(file: CheckedFile) -> Chain:
        return read_chain(job.comm, file, model, stop, job.max_states, job.progress)

    checkpoint = job.checkpoint
    assert checkpoint is not None
    chain = checkpoint.restore("chain", read, KIND)
    if chain is None:
        chain = _new(job, model, stop, watcher)
        checkpoint.save("chain", *chain_contents(chain), supersedes=PIECE, kind=KIND)
    else:
        checkpoint.resumed(f"the chain of {chain.states:,} states")
    return chain


def repartition(job: Job, chain: Chain, products: float) -> None:
    """Share the chain out anew, if that was asked for or pays over so many multiplications."""
    owners = new_owners(job, chain.arcs, products)
    if owners is not None:
        from sojourn.partition.migration import Migration

        with job.progress.stage("partition"):
            Migration(chain.arcs.halo, owners).move_chain(chain)


def new_owners(job: Job, arcs: Arcs, products: float) -> np.ndarray | None:
    if arcs.comm.size == 1:
        return None
    with job.progress.stage("partition"):
        return ArcOperator(arcs).new_owners(job.partition, products, job.progress)


def steps_to_balance(job: Job, steps: float) -> float:
    """Return how many of these steps depend on the owners: none, if all ranks share memory."""
    return 0.0 if Team.of_node(job.comm).comm.size == job.comm.size else steps


def replicates(job: Job, arcs: Arcs) -> bool:
    """Whether a chain is so small that each rank is quicker with its own copy."""
    return job.partition == "auto" and arcs.is_small()


@contextmanager
def sharing_steps(job: Job, arcs: Arcs) -> Iterator[None]:
    """Within this, the ranks of a node divide each step of a chain that they all hold whole.

    Afterwards each can go on alone.
    """
    comm, team = job.comm, Team()
    if arcs.comm.size < comm.size and arcs.rows + len(arcs.sources) >= _SHARED_ENTRIES:
        team = Team.of_node(comm)
        # Teams of different sizes would round differently, and might then choose differently.
        if comm.min(team.comm.size) < comm.max(team.comm.size):
            team.disband()
    job.copies = team
    try:
        yield
    finally:
        team.disband()
        job.copies = None
