"""Whether a source condition names one state, decided without the state space."""

import math

import numpy as np

from sojourn.core.errors import InputError
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.expressions import Expr, Kind, convert
from sojourn.statespace.invariants import (
    affine_invariants,
    least_values,
    linear_conditions,
    value_bounds,
)
from sojourn.statespace.model import Model

_LARGEST = 1e7
"""The numbers for which a linear program in doubles surely tells neighbouring integers apart."""
_SLACK = 1e-3


def pinned_state(model: Model, source: Expr) -> np.ndarray | None:
    """Return the variables' values if at most one reachable state can meet the condition.

    It may fix every variable itself, or with the help of the model's conservation laws, as when a
    place holds all the tokens. Whether the state is in fact reachable is not checked.
    """
    if not model.activities:
        return None
    source = convert(source, Kind.BOOL)
    names = [variable.name for variable in model.variables]
    equal, above = linear_conditions(source, names)
    low, high = value_bounds(model.variables, equal, above)
    if low != high and model.starts is None and (equal or above):
        laws = affine_invariants(model)
        if laws:
            low = list(map(max, low, least_values(model)))
            low, high = _tightened(low, high, equal + laws, above)
    if low != high:
        return None
    columns = {name: np.array([value]) for name, value in zip(names, low, strict=True)}
    try:
        vanishing = evaluate(model.vanishing, columns).item()
        return None if vanishing or not evaluate(source, columns).item() else np.array(low)
    except InputError:
        return None


def _tightened(
    low: list[int], high: list[int], equal: list[list[int]], above: list[list[int]]
) -> tuple[list[int], list[int]]:
    """Pin the variables by linear programs, until one turns out to be free."""
    from scipy.optimize import linprog

    equalities = np.array(equal, float)
    limits = np.array(above or [[0] * len(equal[0])], float)
    if max(np.abs(equalities).max(), np.abs(limits).max()) > _LARGEST:
        return low, high
    low, high = low.copy(), high.copy()
    for index, direction in enumerate(np.eye(len(low))):
        if low[index] == high[index]:
            continue
        bounds = [
            [value if abs(value) <= _LARGEST else None for value in pair]
            for pair in zip(low, high, strict=True)
        ]
        rows = -limits[:, :-1], limits[:, -1], equalities[:, :-1], -equalities[:, -1]
        least, most = (linprog(sign * direction, *rows, bounds) for sign in (1, -1))
        if least.status or most.status:
            break
        value = math.ceil(least.fun - _SLACK)
        if value != math.floor(_SLACK - most.fun):
            break
        low[index] = high[index] = value
    return low, high
