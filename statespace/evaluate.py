"""Expressions evaluated by NumPy, over many states at once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sojourn.core.errors import InputError
from sojourn.statespace.expressions import COMPARISONS, TO_INTEGER, Expr, Kind, walk

_DTYPES = {Kind.BOOL: np.bool_, Kind.INT: np.int64, Kind.REAL: np.float64}
_DIVISIONS = ("div", "quotient", "remainder", "fmod")
_LARGEST = 2.0**63
_UFUNCS: dict[str, Any] = {
    **COMPARISONS,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "if": np.where,
    "convert": np.asarray,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "min": lambda a, b: _minimum(a, b),
    "max": lambda a, b: -_minimum(-a, -b) if a.dtype.kind == "f" else np.maximum(a, b),
    "div": np.divide,
    "ieee_div": np.divide,
    "pow": lambda a, b: np.power(a, b if b.dtype.kind == "f" else np.maximum(b, 0)),
    "quotient": lambda a, b: (a - np.fmod(a, b)) // b,
    "remainder": np.fmod,
    "mod": np.mod,
    "bitand": np.bitwise_and,
    "bitor": np.bitwise_or,
    "bitxor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
}
_FROM_SCIPY = {"erf": "erf", "erfc": "erfc", "lgamma": "gammaln", "tgamma": "gamma"}


class Fault(InputError):
    """An expression has no value in the state at `index`."""

    def __init__(self, cause: str, index: int = 0) -> None:
        super().__init__(cause)
        self.index = index


def evaluate(root: Expr, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Evaluate for the variable values in `columns`; the result has their common shape.

    A fault counts only where C would meet it: not in the unused side of `and`, `or` or `if`.
    """
    values: dict[Expr, np.ndarray] = {}
    faults: dict[Expr, Any] = {}  # by state: 0, or 1 + a position in `culprits`
    culprits: list[Expr] = []
    with np.errstate(all="ignore"):
        for expr in walk(root):
            args = [values[arg] for arg in expr.args]
            if args:
                # A lookup in the user's array carries its own function.
                raw = (expr.value if expr.op == "lookup" else _function(expr.op))(*args)
                own = _own_fault(expr, args)
                if own is not None and np.any(own):
                    culprits.append(expr)
                    own = np.where(own, len(culprits), 0)
                else:
                    own = None
                fault = _first(_inherited(expr, args, faults), own)
                if fault is not None:
                    faults[expr] = fault
            else:
                raw = expr.value if expr.is_constant else columns[expr.value]
            values[expr] = np.asarray(raw).astype(_DTYPES[expr.kind], copy=False)
    shape = np.broadcast_shapes(*{np.shape(column) for column in columns.values()})
    if root in faults and math.prod(shape):
        codes = np.broadcast_to(faults[root], shape).ravel()
        if codes.any():
            index = int(np.argmax(codes != 0))
            raise Fault(_cause(culprits[int(codes[index]) - 1]), index)
    return np.broadcast_to(values[root], shape)


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """NumPy leaves open which of 0.0 and -0.0 is the smaller, and a division can tell."""
    least = np.minimum(a, b)
    return np.where(a == b, np.where(np.signbit(a), a, b), least) if a.dtype.kind == "f" else least


def _function(op: str) -> Any:
    if op in _FROM_SCIPY:
        from scipy import special

        return getattr(special, _FROM_SCIPY[op])
    return _UFUNCS.get(op) or getattr(np, op)


def _own_fault(expr: Expr, args: list[np.ndarray]) -> Any:
    if expr.op in _DIVISIONS:
        return args[1] == 0
    if expr.kind != Kind.INT:
        return None
    if expr.op == "mod":
        return args[1] < 1
    if expr.op in TO_INTEGER:
        return ~(np.abs(args[0]) < _LARGEST)
    if expr.op == "mul":
        return np.abs(args[0] * args[1].astype(float)) >= _LARGEST
    if expr.op == "pow":
        return (args[1] < 0) | (np.abs(args[0].astype(float) ** args[1]) >= _LARGEST)
    if expr.op in ("shl", "shr"):
        too_large = np.abs(args[0] * 2.0 ** args[1]) >= _LARGEST if expr.op == "shl" else False
        return (args[1] < 0) | (args[1] > 62) | too_large
    return None


def _cause(culprit: Expr) -> str:
    """A language can stand a division by zero in for another fault, which its `value` names."""
    if culprit.op == "mod":
        return "mod with a divisor below 1"
    usual = "division by zero" if culprit.op in _DIVISIONS else "a result that is no 64-bit integer"
    return culprit.value or usual


def _inherited(expr: Expr, args: list[np.ndarray], faults: dict[Expr, Any]) -> Any:
    result = None
    for position, arg in enumerate(expr.args):
        fault = faults.get(arg)
        if fault is not None and position and expr.op in ("and", "or", "if"):
            used = args[0] if expr.op != "or" and position == 1 else ~args[0]
            fault = np.where(used, fault, 0)
        result = _first(result, fault)
    return result


def _first(earlier: Any, later: Any) -> Any:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return np.where(earlier != 0, earlier, later)
