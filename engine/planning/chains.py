"""From a model to the smallest chain that gives a quantity. All functions are collective.

The model is reduced to what the quantity reads. Its chain is then loaded or generated: whole, or
for a bounded time only a region of it, if that proves cheaper.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from sojourn.cluster.background import expect_kernels
from sojourn.engine.job import Job
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.admission import Admission
from sojourn.engine.planning.forecast import ONLY_BUILT, Room, Use, given_size, memory_for
from sojourn.engine.planning.forms import CHAIN, CUT, Form, form_for, saving_on, warn_of_arcs
from sojourn.statespace.chain import Chain, ReadyModel
from sojourn.statespace.expressions import Expr
from sojourn.statespace.limits import check_states
from sojourn.statespace.model import Model
from sojourn.statespace.reduction.reduce import Kept, Reduction, reduce_model
from sojourn.statespace.sizes import ChainSize

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile
    from sojourn.engine.reduction.projection.demands import Demand
    from sojourn.engine.reduction.projection.growth import Projection


class Need(NamedTuple):
    """What one quantity needs of a model's chain."""

    reads: Sequence[Expr | None] | None = None
    """The expressions whose course must be kept. None keeps every state apart."""
    keep: Kept = Kept.NOTHING
    """What must be kept of the transitions that change none of those expressions."""
    stop: Expr | None = None
    """Where paths end, so that states need no successors."""
    demand: Callable[[], Demand] | None = None
    """For a bounded time from the initial state, makes what a region would have to meet."""
    lists_chain: bool = False
    """Whether every state or transition will be listed, so that blocks would save nothing."""
    use: Use = ONLY_BUILT


class Planned(NamedTuple):
    """The chain that was chosen for a `Need`."""

    job: Job
    """It saves in the checkpoint's subfolder for this chain."""
    reduction: Reduction
    found: Chain | Projection

    @property
    def chain(self) -> Chain:
        """The whole chain, or the region as far as it has grown."""
        return self.found if isinstance(self.found, Chain) else self.found.chain


def planned_chain(job: Job, model: Model, need: Need) -> Planned:
    """Reduce a model, and find its whole chain or a region that meets the demand."""
    room = Room.of(job)
    job, reduction, found = whole_or_seed(job, model, need)
    asked = reduction.model, need.stop, need.use, room
    if not isinstance(found, Chain):
        with Admission(job, *asked).explaining(tries_region=True):
            found.finish()
    elif need.use.solves:
        unlumped, size = Admission(replace(job, lump="never"), *asked), _size_of(found)
        job = replace(job, admit=lambda states: unlumped.require(size.scaled_to(states)))
    return Planned(job, reduction, found)


def _size_of(chain: Chain) -> ChainSize:
    transitions = chain.comm.sum(operator_of(chain).entries) - chain.states
    storage = "arcs" if chain.cut is None else "blocks"
    return ChainSize(chain.states, transitions, chain.layout.words, storage=storage)


def whole_or_seed(job: Job, model: Model, need: Need) -> Planned:
    """Like `planned_chain`, but a region is grown only until it is sure to be the cheaper way."""
    reduction = reduction_for(job, model, need)
    job.record.reduction = reduction.summary or None
    if reduction.summary:
        job.progress.detail(reduction.summary)
    job = saving_for(job, reduction)
    found = _found(job, reduction.model, need)
    if isinstance(found, Chain):
        if found.model.copies != reduction.model.copies:  # blocks may do without a pair of copies
            reduction = reduction._replace(model=found.model)
            job.record.reduction = reduction.summary or None
        note_chain(job, found)
        job = saving_on(job, found)
    return Planned(job, reduction, found)


def chain_of(
    job: Job,
    model: Model,
    stop: Expr | None = None,
    lists_chain: bool = False,
    use: Use = ONLY_BUILT,
) -> Chain:
    """Load or generate the chain of a model as it is, for a `Need` of these parts.

    Work on it that saves vectors needs the job that `saving_on` gives.
    """
    chain = _found(job, model, Need(stop=stop, lists_chain=lists_chain, use=use))
    assert isinstance(chain, Chain)
    note_chain(job, chain)
    return chain


def reduction_for(job: Job, model: Model, need: Need) -> Reduction:
    """Return the smallest model that meets a need, unless a checkpoint has begun on the whole."""
    if need.reads is None or job.lump == "never" or has_begun_chain(job):
        return Reduction(model)
    with job.progress.stage("compile"):
        return reduce_model(model, list(filter(None, need.reads)), need.keep)


def saving_for(job: Job, reduction: Reduction) -> Job:
    """Return the job that saves its work on a reduced model apart from that on others."""
    return job.within(f"reduced-{reduction.digest}") if reduction.summary else job


def has_saved_chain(job: Job) -> bool:
    """Whether the checkpoint holds a finished chain, or its cut."""
    return job.checkpoint is not None and any(map(job.checkpoint.holds, (CHAIN, CUT)))


def has_begun_chain(job: Job) -> bool:
    """Whether the checkpoint holds a chain, or a search for its states."""
    if job.checkpoint is None:
        return False
    from sojourn.statespace.generator.resume import PIECE

    return has_saved_chain(job) or job.checkpoint.holds(PIECE)


def is_generated_ctmc(model: Model) -> bool:
    """Whether this is a CTMC whose states have yet to be found, so that a part of them may do."""
    is_ready = isinstance(model, ReadyModel) or model.source.stored is not None
    return model.is_markov and not (is_ready or model.has_choices)


def _may_be_region(model: Model) -> bool:
    """A region could not tell whether it has eliminated a watched state."""
    return is_generated_ctmc(model) and not model.watched


def note_chain(job: Job, chain: Chain) -> None:
    """Make this the chain that the job reports on, and whose vectors it saves.

    It is taken to answer one question, which may cut it down to save memory.
    """
    operator, record = operator_of(chain), job.record
    expect_kernels(job.comm.rank, *(["eliminate"] if operator.is_small() else ["iterate", "lump"]))
    if job.checkpoint:
        operator.number_states()
    for warning in chain.warnings:
        job.progress.warn(warning)
    is_reduced = record.reduction is not None
    if chain.deadlocks and chain.model.drops_negative_rates and not is_reduced:  # as DNAmaca warns
        job.progress.warn(f"{chain.deadlocks:,} of the states are deadlocks")
    record.states, record.whole_chain = chain.states, chain.stop is None and not is_reduced
    record.storage = "arcs" if chain.cut is None else "blocks"
    record.reused_states = chain.has_reused_states or None
    chain.reusable = False


def _found(job: Job, model: Model, need: Need) -> Chain | Projection:
    progress, stored = job.progress, model.source.stored
    form = form_for(job, model, need.lists_chain)
    if form.obstacle:
        warn_of_arcs(job, form.obstacle)
    if job.dry_run:
        from sojourn.engine.planning.dry_run import end_with_chain

        demand = need.demand if _may_be_region(model) else None
        end_with_chain(replace(job, storage=form.storage), model, need.stop, need.use, demand)
    if size := given_size(model):
        check_states(size.states, job.max_states)
        Admission(job, model, None, need.use).require(size)
    if stored is not None and stored.holds(model):
        job.record.stored_chain = stored.name
        with progress.stage("load"):
            return stored.load(job.comm, model, job.max_states, progress)
    if stored is not None:
        progress.note(f"this question needs another chain of the network in {stored.name}")
    found = (_checkpointed if job.checkpoint else _built)(job, model, need, form)
    if model.has_choices and isinstance(found, Chain):
        from sojourn.engine.reduction.choices import check_choices

        with progress.stage("explore"):
            check_choices(found, progress)
    return found


def _checkpointed(job: Job, model: Model, need: Need, form: Form) -> Chain | Projection:
    from sojourn.statespace.generator.resume import PIECE
    from sojourn.statespace.stored.contents import KIND, chain_contents, read_chain

    def read(file: CheckedFile) -> Chain:
        return read_chain(job.comm, file, model, need.stop, job.max_states, job.progress)

    checkpoint = job.checkpoint
    assert checkpoint is not None
    if form.cut is None and (chain := checkpoint.restore(CHAIN, read, KIND)):
        checkpoint.resumed(f"the chain of {chain.states:,} states")
        return chain
    found = _built(job, model, need, form)
    if not isinstance(found, Chain):
        return found
    if found.cut is None:
        checkpoint.save(CHAIN, *chain_contents(found), supersedes=PIECE, kind=KIND)
    elif found.cut != form.cut:
        checkpoint.save(CUT, {"upper": sorted(found.cut)}, {}, supersedes=PIECE)
    return found


def _in_file_order(job: Job, chain: Chain, use: Use) -> Chain:
    """Turn blocks into arcs if their cut reorders the variables, and memory is plentiful.

    Gauss-Seidel may take three times the iterations in another order than the file's.
    """
    from sojourn.statespace.generator.assembly import with_arcs

    if chain.cut is None or chain.cut.issuperset(list(chain.layout.fields)[: len(chain.cut)]):
        return chain
    size = _size_of(chain)._replace(storage="arcs")
    if 2 * memory_for(job, chain.model, size, use).needed > Room.of(job).free:
        return chain
    return with_arcs(chain, job.progress)


def _built(job: Job, model: Model, need: Need, form: Form) -> Chain | Projection:
    if isinstance(model, ReadyModel):
        with job.progress.stage("load"):
            return model.load(job.comm, job.progress)
    from sojourn.engine.planning.race import whole_or_region
    from sojourn.statespace.generator.generate import Search

    kept = job.checkpoint, job.state_spaces, form.storage, form.cut
    solves = need.use.solves or (need.use.may_solve and need.stop is None)
    search = Search(job.comm, model, need.stop, job.max_states, job.progress, *kept, solves)
    admission = Admission(replace(job, storage=form.storage), model, need.stop, need.use)
    search.review = admission.review
    with admission.explaining():
        if solves and form.storage == "auto" and job.lump == "never" and not need.demand:
            return _in_file_order(job, search.chain(), need.use)
        if not (need.demand and _may_be_region(model)):
            return search.chain()
        if form.storage == "blocks":
            if not search.code.endless_variables(job.comm):
                return search.chain()
            warn_of_arcs(job, "the chain is infinite")
        return whole_or_region(job, search, need.demand)
