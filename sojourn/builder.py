"""Models and networks made in Python, without a file."""

import json
import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sojourn.api.arguments import whole_number
from sojourn.core.errors import InputError
from sojourn.statespace.languages.syntax.options import checked_name, label_name
from sojourn.statespace.languages.text import clean
from sojourn.statespace.load import read_source
from sojourn.statespace.model import Model, Source
from sojourn.statespace.networks.network import Network

type Value = str | bool | int | float
"""A number, a truth value, or an expression in PRISM's syntax."""


class ModelBuilder:
    """Collects the parts of a model for `build`. Each method returns the builder.

    A value is a number, a truth value, or an expression in PRISM's syntax, as text.

    Args:
        name: What messages and results call the model.
    """

    def __init__(self, name: str = "model") -> None:
        self._name = str(name)
        self._description: dict[str, Any] = {"transitions": []}
        self._description |= {part: {} for part in ("constants", "variables", "formulas", "labels")}

    def constant(self, name: str, value: Value) -> Self:
        """Name a value, which a question's `constants` can override.

        Args:
            name: Letters, digits and _, as for variables and formulas.
            value: Its default. It may use the constants before it.
        """
        self._description["constants"][self._new(name, "a constant")] = _text(value, name)
        return self

    def variable(self, name: str, low: Value, high: Value, initial: Value | None = None) -> Self:
        """Add an integer variable or, from False to True, a Boolean one.

        Args:
            name: Its name in expressions and updates.
            low: Its least value. This, `high` and `initial` may use constants.
            high: Its greatest value. An update that leaves the range is an error.
            initial: Its value in the initial state; by default `low`.
        """
        given = {"low": low, "high": high, "initial": low if initial is None else initial}
        entry = {key: _text(value, name) for key, value in given.items()}
        self._description["variables"][self._new(name, "a variable")] = entry
        return self

    def formula(self, name: str, expression: Value) -> Self:
        """Name an expression.

        Args:
            name: Its name in other expressions.
            expression: It may use constants, variables and the formulas before it.
        """
        self._description["formulas"][self._new(name, "a formula")] = _text(expression, name)
        return self

    def label(self, name: str, condition: Value) -> Self:
        """Name a set of states.

        Args:
            name: Any printable text without double quotes.
            condition: What holds in those states.
        """
        if label_name(name) in self._description["labels"]:
            raise InputError(f"{self._name}: the label '{name}' is already defined")
        self._description["labels"][label_name(name)] = _text(condition, name)
        return self

    def transition(
        self,
        name: str,
        *,
        when: Value = True,
        updates: Mapping[str, Value] | None = None,
        rate: Value | None = None,
        weight: Value | None = None,
        delay: str | None = None,
        priority: int = 1,
    ) -> Self:
        """Add a transition: exponential with a `rate`, immediate with only a `weight`, or general.

        Args:
            name: What messages call it.
            when: The condition under which it is enabled.
            updates: New values by variable, all computed from the old state.
            rate: The rate of an exponential transition.
            weight: Its relative chance of being chosen, if it is immediate or has a `delay`, where
                the default is 1.
            delay: The Laplace transform of the time that passes once it is chosen, such as
                "uniformLT(1, 2, s)".
            priority: Of the enabled transitions of a kind, immediate or timed, only those of the
                highest priority fire.
        """
        if (rate is None) == (weight is None and delay is None):
            raise InputError(
                f"{self._name}, transition '{name}': give either a rate, or a weight (it is then "
                "immediate), or a delay with an optional weight"
            )
        if not isinstance(updates or {}, Mapping):
            raise InputError(f"{name}: updates must be a dictionary, such as {{'n': 'n+1'}}")
        given = {"when": when, "rate": rate, "weight": weight, "delay": delay}
        self._description["transitions"].append(
            {key: _text(value, name) for key, value in given.items() if value is not None}
            | {
                "name": str(name),
                "updates": {clean(str(k)): _text(v, name) for k, v in (updates or {}).items()},
                "priority": whole_number(priority, f"the priority of '{name}'", 0, 2**31 - 1),
            }
        )
        return self

    def build(self) -> Model:
        """Check the parts, and return the model. The builder can be used further."""
        model = read_source(Source("builder", self._name, json.dumps(self._description)))
        assert isinstance(model, Model)
        return model

    def _new(self, name: str, what: str) -> str:
        name = checked_name(name, what)
        if any(name in self._description[part] for part in ("constants", "variables", "formulas")):
            raise InputError(f"{self._name}: '{name}' is already defined")
        return name


def _text(value: Any, owner: str) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Real):
        return repr(int(value) if isinstance(value, numbers.Integral) else float(value))
    if not isinstance(value, str):
        raise InputError(f"{owner}: give a number or an expression as text, not {value!r:.40}")
    return value


def network(
    stations: Mapping[str, Mapping[str, Any]],
    *,
    population: int | Mapping[str, int] | None = None,
    think_time: float | Mapping[str, float] | None = None,
    name: str = "network",
    classes: Mapping[str, Mapping[str, Any]] | None = None,
) -> Network:
    """Make a queueing network.

    Args:
        stations: By name, a dictionary with the keys of a station in the TOML form, such as
            `{"rate": 2.0, "routing": {"disk": 1.0}}`.
        population: The jobs of a closed network: a number, or one for each class. Without it the
            network is open.
        think_time: The mean time that a job of a closed network spends outside the stations in
            each cycle: a number, or one for each class. For mean values only.
        name: What messages and results call the network.
        classes: By name, a dictionary such as `{"priority": 2}`, for the classes that need one.
    """
    from sojourn.statespace.languages.network.reader import network_from_dict

    data = {"population": population, "think_time": think_time, "classes": classes}
    return network_from_dict(data | {"stations": stations}, name)
