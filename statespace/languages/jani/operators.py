"""JANI's operators on numbers and truth values, with their static types."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from sojourn.statespace.expressions import Expr, Kind, apply, convert
from sojourn.statespace.languages.jani.json_text import JsonValue
from sojourn.statespace.languages.syntax.operators import FUNCTIONS, KIND_NAMES

_BOOLEANS, _NUMBERS, _ALIKE = (Kind.BOOL,), (Kind.INT, Kind.REAL), ()
_ONE, _TWO = ("exp",), ("left", "right")


class Operator(NamedTuple):
    operands: tuple[str, ...]
    kinds: tuple[Kind, ...]
    """Those that an operand may have. If none, the last two must both be numbers, or neither."""
    build: Callable[..., Expr]


def _power(base: Expr, exponent: Expr) -> Expr:
    """A real by JANI's rules, but converters from PRISM use whole constant ones as integers."""
    exact = apply("pow", base, exponent)
    return exact if exact.is_constant else apply("pow", convert(base, Kind.REAL), exponent)


def _sign(value: Expr) -> Expr:
    return apply("sub", apply("gt", value, 0), apply("lt", value, 0))


def _alike(operands: tuple[str, ...], kinds: tuple[Kind, ...], ops: dict[str, str]) -> dict:
    return {word: Operator(operands, kinds, partial(apply, op)) for word, op in ops.items()}


_PLAIN = ("floor", "ceil", "abs", "exp", "sin", "cos", "tan", "asin", "acos", "atan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
OPERATORS: dict[str, Operator] = {
    **_alike(_ONE, _BOOLEANS, {"¬": "not"}),
    **_alike(_TWO, _BOOLEANS, {"∧": "and", "\N{LOGICAL OR}": "or"}),
    **_alike(_TWO, _ALIKE, {"=": "eq", "≠": "ne"}),
    **_alike(_TWO, _NUMBERS, {"<": "lt", "≤": "le", ">": "gt", "≥": "ge"}),
    **_alike(_TWO, _NUMBERS, {"+": "add", "-": "sub", "*": "mul", "/": "ieee_div"}),
    **_alike(_TWO, _NUMBERS, {"min": "min", "max": "max"}),
    **_alike(_TWO, (Kind.INT,), {"%": "mod"}),
    **_alike(_ONE, _NUMBERS, {"trc": "trunc"} | {op: op for op in _PLAIN + _HYPERBOLIC}),
    **_alike(("if", "then", "else"), _ALIKE, {"ite": "if"}),
    "⇒": Operator(_TWO, _BOOLEANS, lambda a, b: apply("or", apply("not", a), b)),
    "pow": Operator(_TWO, _NUMBERS, _power),
    "log": Operator(_TWO, *FUNCTIONS["log"]),
    "sgn": Operator(_ONE, _NUMBERS, _sign),
}


def operate(where: JsonValue, word: str, operands: Sequence[Expr]) -> Expr:
    """Apply one of `OPERATORS` to operands of the right types."""
    _, kinds, build = OPERATORS[word]
    found = [operand.kind for operand in operands]
    if word == "ite" and found[0] != Kind.BOOL:
        raise where["if"].error(f"a condition must be a Boolean, not {KIND_NAMES[found[0]]}")
    if not (set(found) <= set(kinds) if kinds else found[-2:].count(Kind.BOOL) != 1):
        names = " and ".join(KIND_NAMES[kind] for kind in found[-2:])
        raise where.error(f"'{word}' does not apply to {names}")
    return build(*operands)
