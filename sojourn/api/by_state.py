"""When a question gives the distribution by state, and what it calls the states."""

from contextlib import suppress
from typing import Any

from sojourn.api.finer_fits import needs_fit
from sojourn.core.errors import InputError, NotApplicable
from sojourn.statespace.expressions import Expr, variable
from sojourn.statespace.model import Model
from sojourn.statespace.networks.network import Network

NOTHING_TO_MEASURE = (
    "nothing to measure; give `measures` and an expression of the state, or `by_state=True` for "
    "the probability of every state"
)


def wants_states(subject: Model | Network, by_state: Any, has_measures: bool) -> bool:
    """Of a matrix there is nothing else to ask for, if no measure is given."""
    if by_state not in (True, False):
        raise InputError(f"`by_state` must be True or False, not {by_state!r}")
    if by_state and needs_fit(subject):
        raise NotApplicable(
            f"`by_state` needs a chain that is exact, and {subject.source.name} has service times "
            "that would be fitted by phases; ask for the queue lengths that matter as `measures`"
        )
    is_listed = isinstance(subject, Model) and subject.numbers_its_states
    return bool(by_state) or (is_listed and not has_measures)


def state_columns(subject: Model | Network, model: Model) -> dict[str, Expr]:
    """A network's state is its queue lengths, whatever phases and orders its chain keeps."""
    if isinstance(subject, Model):
        return dict(model.shown) or {v.name: variable(v.name, v.kind) for v in model.variables}
    columns = {}
    for name in subject.names:
        with suppress(InputError):  # a fork has no length but those of its branches
            columns[name] = model.parse(f'"{name}"', "`by_state`")
    return columns
