"""The smallest model that these reductions find for a question."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sojourn.statespace.chain import ReadyModel
from sojourn.statespace.expressions import Expr
from sojourn.statespace.model import Choice, Copies, Model, alternatives, written_by
from sojourn.statespace.reduction.influence import without_idle_variables
from sojourn.statespace.reduction.pointers import with_flags
from sojourn.statespace.reduction.symmetry import find_copies, lookalikes

_NAMES_SHOWN = 4
_MOST_POINTERS = 4
"""The most variables that are tried as flags."""


class Kept(IntEnum):
    """What must be kept of a transition between two states that the question cannot tell apart."""

    NOTHING = 0
    LOOP = 1
    """The transition keeps its rate, though it may become a self-loop."""
    JUMP = 2
    """The transition keeps its rate, and must not become a self-loop."""


class Reduction(NamedTuple):
    """A smaller model for a question, and the variables that it does without."""

    model: Model
    dropped: tuple[str, ...] = ()
    keeps: Kept = Kept.JUMP
    """At least what was asked for."""

    @property
    def summary(self) -> str:
        """One line on what was done; empty if nothing was."""
        parts = [f"dropped {_listed(self.dropped)}"] * bool(self.dropped)
        parts += [f"counted {len(g)} copies of ({_listed(g[0])})" for g in self.model.copies]
        return _listed(parts, "; ")

    @property
    def digest(self) -> str:
        """Tells apart the reductions of one model."""
        identity = self.dropped, self.model.copies, int(self.keeps)
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:8]


def reduce_model(model: Model, question: Sequence[Expr], keep: Kept = Kept.NOTHING) -> Reduction:
    """Return a model in which the `question`'s expressions take the same course over time."""
    if model.has_choices and keep == Kept.NOTHING:
        return Reduction(replace(model, observed=tuple(question)), keeps=keep)
    if not _is_reducible(model):
        return Reduction(model)
    question = [*question, *(invariant for invariant, _ in model.invariants)]
    smaller = model
    if keep < Kept.JUMP:
        smaller = without_idle_variables(model, question, keeps_loops=keep == Kept.LOOP)
    names = {v.name for v in smaller.variables}
    dropped = tuple(v.name for v in model.variables if v.name not in names)
    smaller, copies = _with_most_copies(smaller, question)
    apart = tuple(group for group in copies if _moves_singly(smaller, group))
    if keep == Kept.JUMP and apart != copies:
        copies = tuple(group for group in apart if _is_alone(group, copies))
    elif dropped or apart != copies:
        return Reduction(_counting(smaller, copies), dropped, keep if dropped else Kept.LOOP)
    return Reduction(_counting(smaller, copies) if copies else model)


def _with_most_copies(model: Model, question: Sequence[Expr]) -> tuple[Model, tuple[Copies, ...]]:
    """Turn a variable into flags if it has a few values for each copy, and that reveals more."""
    classes = lookalikes(model)
    if all(len(alike) == 1 for alike in classes):
        return model, ()
    copies = find_copies(model, question)
    counted = {name for group in copies for copy in group for name in copy}
    sizes = [sum(v.name not in counted for v in alike) for alike in classes]
    loners = [
        v
        for v, *others in classes
        if not others and any(2 < size <= v.high - v.low + 1 <= 4 * size + 4 for size in sizes)
    ]
    flagged = model
    for v in loners[:_MOST_POINTERS]:
        flagged = with_flags(flagged, question, v.name) or flagged
    more = copies if flagged is model else find_copies(flagged, question)
    return (flagged, more) if _saving(more, model) > _saving(copies, model) else (model, copies)


def _saving(groups: Sequence[Copies], model: Model) -> int:
    """Return the number of orders of those copies that hold any of the model's own variables."""
    names = {v.name for v in model.variables}
    return math.prod(math.factorial(len(g)) for g in groups if not names.isdisjoint(g[0]))


def _is_reducible(model: Model) -> bool:
    """Whether it is a CTMC that is to be generated, in which all enabled commands race."""
    if isinstance(model, ReadyModel) or model.source.stored or len(model.variables) < 2:
        return False
    kinds = {(c.immediate, bool(c.delay or c.clock), c.priority) for c in model.commands}
    return len(kinds) == 1 and not any(kinds.pop()[:2])


def _moves_singly(model: Model, group: Copies) -> bool:
    """Whether no transition changes two copies, and so none can merely swap them."""
    copy_of = {name: number for number, copy in enumerate(group) for name in copy}
    return all(
        len({copy_of[name] for name in written_by(activity) if name in copy_of}) < 2
        for activity in alternatives(Choice(model.activities))
    )


def _is_alone(group: Copies, groups: Sequence[Copies]) -> bool:
    names = {name for copy in group for name in copy}
    return all(names.isdisjoint(copy) for other in groups if other != group for copy in other)


def _counting(model: Model, copies: tuple[Copies, ...]) -> Model:
    """Return the model that keeps these copies sorted, from its initial states on."""
    if not copies:
        return model
    column = {v.name: index for index, v in enumerate(model.variables)}
    groups = [np.array([[column[name] for name in copy] for copy in group]) for group in copies]

    def in_order(states: np.ndarray) -> np.ndarray:
        states = states.copy()
        for group in groups:
            values = states[:, group]  # by state, copy and variable
            order = np.lexsort(np.moveaxis(values, 2, 0)[::-1])
            states[:, group] = np.take_along_axis(values, order[:, :, None], axis=1)
        return states

    return replace(model.restated(model.variables, in_order), copies=copies)


def _listed(items: Sequence[str], separator: str = ", ") -> str:
    more = len(items) - _NAMES_SHOWN
    return separator.join(items[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
