"""The chain that a passage needs. All functions are collective.

From the initial state, it stops where the passage ends. A passage with a source needs the whole
chain, for the sources' weights. That has eliminated all vanishing states, as a stored chain has: if
the passage can end in one, a second chain is generated.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import InputError
from sojourn.engine.job import Job
from sojourn.engine.operators.storage import changeable_operator, operator_of
from sojourn.engine.planning.chains import (
    Need,
    Planned,
    chain_of,
    has_begun_chain,
    is_generated_ctmc,
    planned_chain,
)
from sojourn.engine.planning.forecast import ONLY_BUILT, Use
from sojourn.engine.planning.placement import repartition_for_solve
from sojourn.engine.quantities import Passage, Transient
from sojourn.engine.reduction.drift import Hopeless, hopeless_states
from sojourn.engine.reduction.vanishing import ending_model, seen_vanishing, watching
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import Expr
from sojourn.statespace.invariants import linear_conditions, value_bounds
from sojourn.statespace.model import Model
from sojourn.statespace.reduction.reduce import Kept

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.demands import Demand

_INSTANT = "instant"
"""The checkpoint's subfolder for a passage that can end without a timed transition."""


def passage_chain(
    job: Job,
    model: Model,
    passage: Passage,
    use: Use = ONLY_BUILT,
    demand: Callable[[], Demand] | None = None,
    also_reads: Sequence[Expr] = (),
) -> Planned:
    """Plan as much of a model's chain as one passage needs."""
    reads = [passage.target, passage.avoid, passage.source, *also_reads]
    if passage.source is not None:
        is_probed = model.settings.weights == "probe"
        watched = [passage.ends] if is_probed else [passage.source, passage.ends]
        use = use._replace(may_solve=use.may_solve or has_weights(model, passage.source))
        need = Need(reads, kept_for_weights(model, passage), use=use)
        planned = _keeping_first_moves(job, watching(model, watched), passage, need)
        check_source(job, planned.chain, passage.source)
        repartition_for_solve(job, planned.chain)
        return planned
    ending, need = (
        ending_model(model, passage),
        Need(reads, stop=passage.ends, demand=demand, use=use),
    )
    if ending.kept_vanishing is None:
        return _keeping_first_moves(job, ending, passage, need)
    need = need._replace(reads=None)
    if model.source.stored is not None or has_begun_chain(job):
        return planned_chain(job, watching(model, [passage.ends]), need)
    return planned_chain(saving_instant_ends(job), ending, need)


def hopeless_for(
    job: Job, model: Model, target: Expr, horizon: float
) -> tuple[Job, Hopeless | None]:
    """Find states from which paths are all but sure to miss a target, and the job without them."""
    if not is_generated_ctmc(model) or has_begun_chain(job):
        return job, None
    with job.progress.stage("compile"):  # unlike nodes might round to different cuts
        found = job.comm.broadcast(hopeless_states(model, target, horizon))
    return job.within(f"drift-{found.level:.6g}") if found else job, found


def with_vanishing_ends(job: Job, chain: Chain, passage: Passage, start: Weights) -> Chain | None:
    """Return a chain from `start` in place of one that has eliminated ends of the passage."""
    if passage.ends not in seen_vanishing(job, chain):
        return None
    job.progress.detail("the passage can end in a vanishing state, so it needs a chain of its own")
    model = ending_model(chain.model, passage)
    model = replace(model, source=replace(model.source, stored=None), watched=())
    if passage.source is not None:
        share, ranges = (chain.variables_of(start.indices), start.values), chain.layout.ranges
        packed = [
            replace(v, low=ranges[v.name][0], high=ranges[v.name][1]) for v in model.variables
        ]
        model = replace(model, variables=tuple(packed), starts=lambda _rank, _ranks: iter([share]))
    if not chain.reusable:
        changeable_operator(chain)  # which frees its memory
    job.record.stored_chain = None
    return chain_of(saving_instant_ends(job), model, passage.ends)


def saving_instant_ends(job: Job) -> Job:
    """Return the job that uses no pieces of a chain in which every path makes a timed move."""
    checkpoint = job.checkpoint
    if checkpoint and checkpoint.pieces.relative_to(checkpoint.folder).name == _INSTANT:
        return job
    return job.within(_INSTANT)


def check_source(job: Job, chain: Chain, source: Expr) -> None:
    """Refuse a source of vanishing states alone: the long run spends no time in those."""
    if source not in seen_vanishing(job, chain):
        return
    if not chain.comm.any(chain.where(source, "`source`").any()):
        raise InputError(
            f"`source` holds only in vanishing states of {chain.model.source.name}, and no time "
            "is spent in those; name tangible states, or make one of them the model's initial "
            "state and leave out `source`"
        )
    job.progress.warn("`source` also holds in vanishing states; only the tangible ones are sources")


def has_weights(model: Model, source: Expr | None) -> bool:
    """Whether a source may be several states. It is not if it gives each variable one value."""
    if source is None:
        return False
    names = [variable.name for variable in model.variables]
    lows, highs = value_bounds(model.variables, *linear_conditions(source, names))
    return lows != highs


def kept_for_weights(model: Model, quantity: Passage | Transient) -> Kept:
    """Return what a reduction must keep of idle transitions, for the weights of the sources."""
    by_jumps = (quantity.weights or model.settings.weights) == "jump"
    return Kept.JUMP if by_jumps and quantity.source is not None else Kept.NOTHING


def _keeping_first_moves(job: Job, model: Model, passage: Passage, need: Need) -> Planned:
    """Whether a path starts where it ends shows only in the chain, so that may be made twice."""
    while True:
        planned = planned_chain(job, model, need)
        kept = planned.reduction.keeps
        need = need._replace(keep=_kept_for_starts(planned.chain, passage, kept))
        if kept >= need.keep:
            return planned
        del planned


def _kept_for_starts(chain: Chain, passage: Passage, kept: Kept) -> Kept:
    """Any transition ends a path that starts in a target or an avoided state and stays there.

    But in a target with only self-loops it has arrived at once, so those must be true ones.
    """
    if kept == Kept.JUMP or passage.start_counts:
        return Kept.NOTHING
    starts = chain.initial.indices
    if passage.source is not None:
        starts = np.flatnonzero(chain.where(passage.source, "`source`"))
    arrived = starts[chain.where(passage.target, "`target`")[starts]]
    avoided = chain.where(passage.avoid, "`avoid`")[starts]
    if not chain.comm.any(len(arrived) or avoided.any()):
        return Kept.NOTHING
    if kept == Kept.NOTHING:
        return Kept.LOOP
    operator = operator_of(chain)
    only_loops = (operator.backward(loops=True) > 0) & (operator.backward() == 0)
    return Kept.JUMP if chain.comm.any(only_loops[arrived].any()) else Kept.LOOP
