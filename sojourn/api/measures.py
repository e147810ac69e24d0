"""What `steady` and `transient` share: the table of all states, and a checkpoint's label."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from sojourn.api.arguments import recorded
from sojourn.core.errors import InputError, NotApplicable
from sojourn.engine.questions.measures import MeasuresQuestion
from sojourn.statespace.expressions import Expr, variable
from sojourn.statespace.model import Model
from sojourn.statespace.networks.fitting import unfitted_laws
from sojourn.statespace.networks.network import Network


def measures_label(question: MeasuresQuestion) -> dict[str, Any]:
    """Return the measures that were asked for, in JSON values."""
    by_state = {"by_state": True} if question.columns else {}
    return {"measures": list(map(recorded, question.measures.values())), **by_state}


def columns_by_state(
    subject: Model | Network, by_state: Any, has_measures: bool
) -> Callable[[Model], dict[str, Expr]] | None:
    """Return what names the states in a table of all their probabilities, if one is wanted.

    It is for a matrix without measures, as there is nothing else to ask for.
    """
    if by_state not in (True, False):
        raise InputError(f"`by_state` must be True or False, not {by_state!r}")
    if by_state and isinstance(subject, Network) and unfitted_laws(subject):
        raise NotApplicable(
            f"`by_state` needs a chain that is exact, and {subject.source.name} has service times "
            "that would be fitted by phases; ask for the queue lengths that matter as `measures`"
        )
    is_listed = isinstance(subject, Model) and subject.numbers_its_states
    return partial(_columns, subject) if by_state or (is_listed and not has_measures) else None


def _columns(subject: Model | Network, model: Model) -> dict[str, Expr]:
    """A network's state is its queue lengths, whatever phases and orders its chain keeps."""
    if isinstance(subject, Model):
        return dict(model.shown) or {v.name: variable(v.name, v.kind) for v in model.variables}
    columns = {}
    for name in subject.names:
        with suppress(InputError):  # a fork has no length but those of its branches
            columns[name] = model.parse(f'"{name}"', "`by_state`")
    return columns
