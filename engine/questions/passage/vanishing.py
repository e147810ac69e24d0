"""Passages that may end in a vanishing state, which the generator must then keep.

From the initial state, it keeps them from the outset. A whole chain, which is stored or gives the
sources their weights, has eliminated them: if a passage ends in one, a second chain is generated.
Functions that take a job or a chain are collective.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from sojourn.core.errors import InputError
from sojourn.engine.job import Job
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.planning.reduced import chain_to_passage, has_saved_chain
from sojourn.engine.quantities import Passage
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import FALSE, Expr, Kind, apply, convert, variables_in
from sojourn.statespace.invariants import linear_conditions, value_bounds
from sojourn.statespace.model import Command, Model


def passage_chain(job: Job, model: Model, passage: Passage) -> Chain:
    """Return the whole chain for a passage with a source, and else at least what it needs."""
    if passage.source is not None:
        is_probed = model.settings.weights == "probe"
        watched = [passage.ends] if is_probed else [passage.source, passage.ends]
        return chain_to_passage(job, watching(model, watched), passage)
    ending = ending_model(model, passage)
    if ending.kept_vanishing is None:
        return chain_to_passage(job, ending, passage, passage.ends)
    if model.source.stored is not None or has_saved_chain(job):
        return chain_of(job, watching(model, [passage.ends]), passage.ends)
    keep_pieces_apart(job)
    return chain_of(job, ending, passage.ends)


def with_vanishing_ends(job: Job, chain: Chain, passage: Passage, start: Weights) -> Chain | None:
    """Return a chain from `start` in place of one that has eliminated ends of the passage."""
    if passage.ends not in seen_vanishing(job, chain):
        return None
    job.progress.note("the passage can end in a vanishing state, so it needs a chain of its own")
    model = ending_model(chain.model, passage)
    model = replace(model, source=replace(model.source, stored=None), watched=())
    if passage.source is not None:
        share, ranges = (chain.variables_of(start.indices), start.values), chain.layout.ranges
        packed = [
            replace(v, low=ranges[v.name][0], high=ranges[v.name][1]) for v in model.variables
        ]
        model = replace(model, variables=tuple(packed), starts=lambda _rank, _ranks: iter([share]))
    if not chain.reusable:
        chain.changeable_arcs()  # which frees its memory
    keep_pieces_apart(job)
    job.record.stored_chain = None
    return chain_of(job, model, passage.ends)


def check_source(job: Job, chain: Chain, source: Expr) -> None:
    """The long run spends no time in a vanishing state, so that gets no weight as a source."""
    if source not in seen_vanishing(job, chain):
        return
    if not chain.comm.any(chain.where(source, "`source`").any()):
        raise InputError(
            f"`source` holds only in vanishing states of {chain.model.source.name}, and no time "
            "is spent in those; name tangible states, or make one of them the model's initial "
            "state and leave out `source`"
        )
    job.progress.warn("`source` also holds in vanishing states; only the tangible ones are sources")


def ending_model(model: Model, passage: Passage) -> Model:
    """Return the model that keeps the vanishing states in which the passage ends."""
    immediate = [command for command in model.commands if command.immediate]
    kept = passage.ends if _may_fire_where(model, immediate, passage.ends) else None
    return replace(model, kept_vanishing=kept, start_counts=passage.start_counts)


def watching(model: Model, conditions: Iterable[Expr]) -> Model:
    """Return the model that watches those conditions which an immediate command might undo."""
    immediate = [command for command in model.commands if command.immediate]

    def may_be_undone(condition: Expr) -> bool:
        read = variables_in(condition)
        writers = [c for c in immediate if any(name in read for name, _ in c.updates)]
        return _may_fire_where(model, writers, condition)

    return replace(model, watched=tuple(filter(may_be_undone, conditions))) if immediate else model


def holds_initially(chain: Chain, condition: Expr) -> bool:
    """Evaluate in the model's one initial state, which need not be a state of the chain."""
    if condition is FALSE:
        return False
    key = chain.layout.initial_key()
    return bool(chain.layout.evaluate(convert(condition, Kind.BOOL), key, "the question")[0])


def keep_pieces_apart(job: Job) -> None:
    """Use no further pieces at the top of a checkpoint.

    Those are of a chain without vanishing states, in which every path makes a timed transition.
    """
    if job.checkpoint is not None:
        job.checkpoint.descend("instant")


def _may_fire_where(model: Model, commands: Sequence[Command], condition: Expr) -> bool:
    """False only if, in some variable, each guard contradicts each side of the condition."""
    if not commands:
        return False
    names = [variable.name for variable in model.variables]
    parts, seen = [condition], set()
    while parts:
        if (part := parts.pop()) in seen:
            continue
        seen.add(part)
        if part.op == "or":
            parts += part.args
            continue
        for command in commands:
            both = linear_conditions(apply("and", command.guard, part), names)
            if all(
                low <= high for low, high in zip(*value_bounds(model.variables, *both), strict=True)
            ):
                return True
    return False


def seen_vanishing(job: Job, chain: Chain) -> frozenset[Expr]:
    """Return the watched conditions that hold in a vanishing state. A file does not record it."""
    if chain.seen_vanishing is None and chain.model.watched:
        from sojourn.statespace.compiler.native import NativeModel
        from sojourn.statespace.generator.expander import Expander

        with job.progress.stage("explore"):
            keys = chain.keys[chain.arcs.outflow() > 0]
            with chain.comm.together():
                expander = Expander(NativeModel(chain.model, chain.layout))
                expander.from_initial()
                while len(keys):
                    keys = keys[len(expander.expand(keys).degrees) :]
            chain.seen_vanishing = expander.seen_vanishing(chain.comm)
    return chain.seen_vanishing or frozenset()
