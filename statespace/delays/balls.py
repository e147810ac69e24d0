"""A delay's transform in ball arithmetic, at any precision."""

import operator
from collections.abc import Callable

from flint import acb

from sojourn.statespace.delays.transforms import Formula
from sojourn.statespace.expressions import Expr


def _uniform(a: acb, b: acb, s: acb) -> acb:
    return (-a * s).exp() * (1 if a == b else ((a - b) * s).expm1() / ((a - b) * s))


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
    "expLT": lambda rate, s: rate / (rate + s),
    "erlangLT": lambda rate, stages, s: (rate / (rate + s)) ** stages,
    "gammaLT": lambda rate, shape, s: (rate / (rate + s)) ** shape,
    "detLT": lambda delay, s: (-delay * s).exp(),
    "uniformLT": _uniform,
}


def ball_value(formula: Formula, row: int, s: acb) -> acb:
    """Return the transform for one set of parameters, at an s that is not 0."""
    values: dict[Expr, acb] = {}
    for node in formula.nodes:
        if node.op == "variable":
            values[node] = acb(float(formula.parameters[row, int(node.value)]))
        elif node.op == "s":
            values[node] = s
        else:
            values[node] = _OPERATIONS[node.op](*(values[arg] for arg in node.args))
    return values[formula.root]
