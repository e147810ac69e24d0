"""Sums over the quasi product form of eq. 3, without ever listing the network's states."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.solvers.quasi_product_form.dag import Dag, Stations

_MOST_TERMS = 10**8


class Factor(NamedTuple):
    """An array with an axis for each station of `scope`, found under `key`."""

    key: Hashable
    scope: Stations


class Eliminations:
    """Plans variable eliminations once, sharing their common steps, and then runs them often."""

    def __init__(self, dag: Dag, sizes: Sequence[int]) -> None:
        self._dag, self._sizes = dag, sizes
        self._nodes: dict[Stations, tuple[Stations, Stations]] = {}
        self._known: dict[tuple[frozenset[Factor], Stations], Factor] = {}
        self._steps: list[tuple[Hashable, list[tuple[Hashable, list[int]]], list[int]]] = []

    def expectation(self, functions: Sequence[Factor]) -> Factor:
        """Plan the mean of a product of functions."""
        nodes = self._dag.ancestors(i for function in functions for i in function.scope)
        return self._eliminate([*map(self._conditional, nodes), *functions], ())

    def conditional_expectation(self, function: Factor, given: Stations) -> tuple[Factor, Factor]:
        """Plan the numerator and the denominator of a function's mean, given other stations."""
        nodes = self._dag.ancestors(function.scope + given)
        # A factor that no chain of unknown stations ties to the function would cancel.
        hidden, tied = set(function.scope), []
        while found := [node for node in nodes if hidden.intersection(self._dag.family(node))]:
            tied += found
            nodes = [node for node in nodes if node not in found]
            hidden.update(i for node in found for i in self._dag.family(node) if i not in given)
        factors = [self._conditional(node) for node in tied]
        return self._eliminate([*factors, function], given), self._eliminate(factors, given)

    def run(
        self, marginals: Mapping[Stations, np.ndarray], functions: Mapping[Any, np.ndarray]
    ) -> dict[Hashable, np.ndarray]:
        """Return the arrays of all planned factors, by key."""
        arrays: dict[Hashable, np.ndarray] = dict(functions)
        for node, (home, family) in self._nodes.items():
            # An integrator's trial values can dip below 0, and their ratios would be wild.
            joint = sum_onto(np.maximum(marginals[home], 0), home, family)
            given = joint.sum(axis=tuple(map(family.index, node)), keepdims=True)
            arrays["conditional", node] = joint / np.maximum(given, 1e-300)
        for key, operands, kept in self._steps:
            arguments: list[Any] = [x for name, axes in operands for x in (arrays[name], axes)]
            arrays[key] = np.einsum(*arguments, kept)
        return arrays

    def _conditional(self, node: Stations) -> Factor:
        if node not in self._nodes:
            self._nodes[node] = self._dag.home(node), self._dag.family(node)
        return Factor(("conditional", node), self._dag.family(node))

    def _eliminate(self, factors: list[Factor], kept: Stations) -> Factor:
        """Sum out the other stations, always that one first whose factors span least."""
        while hidden := [i for i in _span(factors) if i not in kept]:
            tying = {i: [factor for factor in factors if i in factor.scope] for i in hidden}
            station = min(hidden, key=lambda i: (self._terms(tying[i]), -i))
            scope = tuple(i for i in _span(tying[station]) if i != station)
            factors = [factor for factor in factors if station not in factor.scope]
            factors.append(self._product(tying[station], scope))
        return factors[0] if len(factors) == 1 else self._product(factors, _span(factors))

    def _terms(self, factors: list[Factor]) -> int:
        return math.prod(self._sizes[i] for i in _span(factors))

    def _product(self, factors: list[Factor], scope: Stations) -> Factor:
        while len(factors) > 8:  # einsum takes only so many operands
            factors = [*factors[8:], self._product(factors[:8], _span(factors[:8]))]
        identity = (frozenset(factors), scope)
        if identity not in self._known:
            if self._terms(factors) > _MOST_TERMS:
                raise LimitError(
                    f"this DAG ties {len(_span(factors))} stations into one sum of "
                    f"{self._terms(factors):.2g} terms; leave out some edges, or let it be auto"
                )
            axis = _span(factors).index
            operands = [(factor.key, [*map(axis, factor.scope)]) for factor in factors]
            self._known[identity] = Factor(len(self._steps), scope)
            self._steps.append((len(self._steps), operands, [*map(axis, scope)]))
        return self._known[identity]


def _span(factors: Iterable[Factor]) -> Stations:
    return tuple(sorted({i for factor in factors for i in factor.scope}))


def sum_onto(array: np.ndarray, scope: Stations, kept: Iterable[int]) -> np.ndarray:
    """Sum over the stations that are not kept. Axes before those of `scope` stay."""
    axes = tuple(axis - len(scope) for axis, i in enumerate(scope) if i not in kept)
    return array.sum(axis=axes) if axes else array
