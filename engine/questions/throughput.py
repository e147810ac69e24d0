"""Throughputs as rewards: the firings that each state is expected to cause in a unit of time.

The mean of that reward is the throughput, at one time as in the long run. An immediate firing is
charged to the tangible state whose timed transition set it off. In a semi-Markov model rates are
probabilities, and so the reward is per visit.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import InputError, NotApplicable, suggestion
from sojourn.statespace.expressions import (
    Expr,
    Kind,
    apply,
    combine,
    constant,
    node,
    substitute,
    variable,
    walk,
)
from sojourn.statespace.languages.syntax.throughput import (
    THROUGHPUT,
    throughput_leaf,
    throughputs_in,
)
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import (
    Activity,
    Choice,
    CountMeasure,
    Model,
    Reward,
    alternatives,
    commands_of,
    enabled,
    total_rate,
)

if TYPE_CHECKING:
    from sojourn.statespace.generator.expander import Expander

_ZERO = constant(0.0)
_NAMES_SHOWN = 12


class Throughputs:
    """Turns measures that hold `throughput(NAME)` into rewards of one model."""

    def __init__(self, model: Model, needs_formulas: bool = False) -> None:
        """With `needs_formulas`, each reward must be one that can be compiled for simulation."""
        self._model, self._needs_formulas = model, needs_formulas

    def reward(self, name: str, measure: Expr) -> Reward:
        """Split a measure into what it reads of the state and what it counts of firings.

        Only a linear measure is taken: the mean of a ratio, say, is not the ratio of the means.
        """
        counted: dict[Expr, Expr] = {}
        for part in walk(measure):
            if part.op == THROUGHPUT:
                counted[part] = self._rate(part.value)
            elif counted.keys().isdisjoint(part.args):
                continue
            elif part.op in ("add", "sub", "neg"):
                counted[part] = apply(part.op, *(counted.get(arg, _ZERO) for arg in part.args))
            elif _is_scaling(part):
                counted[part] = apply(part.op, *(counted.get(arg, arg) for arg in part.args))
            else:
                raise InputError(
                    f"`measures`: in '{name}', a throughput may only be added, subtracted, or "
                    "scaled by a constant; ask for the parts as measures, and combine their means"
                )
        leaves = map(throughput_leaf, throughputs_in(measure))
        return Reward(name, substitute(measure, dict.fromkeys(leaves, _ZERO)), counted[measure])

    def _rate(self, name: str) -> Expr:
        """Return the expected firings of all the commands of this name, as an expression."""
        model = self._model
        named = [command for command in model.commands if command.name == name]
        if not named:
            known = [*dict.fromkeys(command.name for command in model.commands if command.name)]
            listing = ", ".join(known[:_NAMES_SHOWN]) or "none with a name"
            hint = suggestion(name, known) or f"; {model.source.name} has {listing}"
            raise InputError(f"`measures`: unknown transition or action '{name}'{hint}")
        if not (model.is_semi_markov or any(command.immediate for command in named)):
            return _timed_rate(model, name)
        if self._needs_formulas:
            raise NotApplicable(
                f"simulation cannot give throughput({name}), as that transition is immediate; "
                "leave `method` out"
            )
        state = tuple(variable(v.name, v.kind) for v in model.variables)
        return node("lookup", Kind.REAL, state, partial(self._listed_rate, name))

    def _listed_rate(self, name: str, *columns: np.ndarray) -> np.ndarray:
        """Count by listing the firings of some states, given a column for each variable."""
        from sojourn.statespace.generator.firings import firing_rates

        keys = self._expander.native.layout.pack(np.column_stack(columns))
        counted = CountMeasure(f"throughput({name})", frozenset([name]))
        return firing_rates(self._expander, keys, [counted])[0]

    @cached_property
    def _expander(self) -> Expander:
        from sojourn.statespace.compiler.native import NativeModel
        from sojourn.statespace.generator.expander import Expander

        return Expander(NativeModel(self._model, Layout(self._model.variables)))


def _is_scaling(expr: Expr) -> bool:
    """Whether an operation multiplies or divides by a constant."""
    if expr.op == "mul":
        return any(arg.is_constant for arg in expr.args)
    return expr.op == "div" and expr.args[1].is_constant


def _timed_rate(model: Model, name: str) -> Expr:
    """Return the total rate of a name's activities, where no higher priority shuts them out."""
    levels: dict[int, list[Activity]] = {}
    for activity in alternatives(Choice(model.activities)):
        if not (first := next(commands_of(activity))).immediate:
            levels.setdefault(first.priority, []).append(activity)
    rate = _ZERO
    for _, rivals in sorted(levels.items()):
        own = _named_rate(model, rivals, name)
        rate = own if rate is _ZERO else apply("if", enabled(Choice(tuple(rivals))), own, rate)
    return rate


def _named_rate(model: Model, activities: Sequence[Activity], name: str) -> Expr:
    """Add up the rates of the activities of this name. Commands that fire together share theirs."""
    rates = [total_rate(each) for each in activities if next(commands_of(each)).name == name]
    if model.drops_negative_rates:
        rates = [apply("max", rate, 0.0) for rate in rates]
    return combine("add", rates, 0.0)
