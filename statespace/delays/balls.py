"""A delay's transform in ball arithmetic, at any precision."""

import operator
from collections.abc import Callable

from flint import acb

from sojourn.statespace.delays.standard import STANDARD
from sojourn.statespace.delays.transforms import Formula
from sojourn.statespace.expressions import Expr

_OPERATIONS: dict[str, Callable[..., acb]] = {
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "exp": acb.exp,
    "log": acb.log,
    "sqrt": acb.sqrt,
}


def ball_value(formula: Formula, row: int, s: acb) -> acb:
    """Return the transform for one set of parameters, at an s that is not 0."""
    values: dict[Expr, acb] = {}
    for node in formula.nodes:
        args = [values[arg] for arg in node.args]
        if node.op == "variable":
            values[node] = acb(float(formula.parameters[row, int(node.value)]))
        elif node.op == "s":
            values[node] = s
        elif node.op in STANDARD:
            values[node] = STANDARD[node.op].law(*args[:-1]).ball_transform(s)
        else:
            values[node] = _OPERATIONS[node.op](*args)
    return values[formula.root]
