"""The chain of the smallest model that answers one question. All functions are collective."""

from collections.abc import Iterable, Sequence

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.quantities import Passage, Transient
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Expr
from sojourn.statespace.model import CountMeasure, Model, StateMeasure
from sojourn.statespace.reduction.reduce import Kept, Reduction, reduce_model


def chain_to_passage(job: Job, model: Model, passage: Passage, stop: Expr | None = None) -> Chain:
    """Whether a path starts where it ends shows only in the chain, so that may be made twice."""
    read = [passage.target, passage.avoid, passage.source]
    keep = _needed_by_weights(model, passage)
    while True:
        reduction = reduced(job, model, read, keep)
        chain = chain_of(job, reduction.model, stop)
        if reduction.keeps >= (keep := _needed_by_starts(chain, passage, reduction.keeps)):
            return chain
        del chain


def chain_to_transient(job: Job, model: Model, question: Transient) -> Chain:
    read = [*question.measures.values(), question.source, question.absorbing]
    return chain_of(job, reduced(job, model, read, _needed_by_weights(model, question)).model)


def chain_to_steady(
    job: Job, model: Model, measures: Sequence[StateMeasure | CountMeasure]
) -> Chain:
    read = [measure.expression for measure in measures if isinstance(measure, StateMeasure)]
    counts_firings = len(read) < len(measures)
    return chain_of(job, model if counts_firings else reduced(job, model, read).model)


def reduced(
    job: Job, model: Model, read: Iterable[Expr | None], keep: Kept = Kept.NOTHING
) -> Reduction:
    """Reduce a model, say so, and give the checkpoint a subfolder for the work on it."""
    reduction, checkpoint = Reduction(model), job.checkpoint
    if checkpoint is not None:
        checkpoint.branch("")
    if job.lump != "never" and not has_saved_chain(job):
        with job.progress.stage("compile"):
            reduction = reduce_model(model, [expr for expr in read if expr is not None], keep)
    job.record.reduction = reduction.summary or None
    if reduction.summary:
        job.progress.note(reduction.summary)
        if checkpoint is not None:
            checkpoint.branch(f"reduced-{reduction.digest}")
    return reduction


def has_saved_chain(job: Job) -> bool:
    if job.checkpoint is None:
        return False
    from sojourn.statespace.generator.resume import PIECE

    return any(map(job.checkpoint.holds, ("chain", PIECE)))


def _needed_by_weights(model: Model, question: Passage | Transient) -> Kept:
    by_jumps = (question.weights or model.settings.weights) == "jump"
    return Kept.JUMP if by_jumps and question.source is not None else Kept.NOTHING


def _needed_by_starts(chain: Chain, passage: Passage, kept: Kept) -> Kept:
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
    only_loops = (chain.arcs.outflow() > 0) & (chain.arcs.outflow(loops=False) == 0)
    return Kept.JUMP if chain.comm.any(only_loops[arrived].any()) else Kept.LOOP
