"""Conditions that may hold in a vanishing state, which the generator would eliminate unseen."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from sojourn.engine.job import Job
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.quantities import Passage
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import FALSE, Expr, Kind, apply, convert, variables_in
from sojourn.statespace.invariants import linear_conditions, value_bounds
from sojourn.statespace.model import Command, Model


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
    """Return the watched conditions that hold in a vanishing state. Collective.

    A stored chain does not record them, so its states are expanded once more.
    """
    if chain.seen_vanishing is None and chain.model.watched:
        from sojourn.statespace.compiler.native import NativeModel
        from sojourn.statespace.generator.expander import Expander

        with job.progress.stage("explore"):
            keys = chain.keys[operator_of(chain).backward(loops=True) > 0]
            with chain.comm.together():
                expander = Expander(NativeModel(chain.model, chain.layout))
                expander.from_initial()
                while len(keys):
                    keys = keys[len(expander.expand(keys).degrees) :]
            chain.seen_vanishing = expander.seen_vanishing(chain.comm)
    return chain.seen_vanishing or frozenset()
