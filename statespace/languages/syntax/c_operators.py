"""C's literals, operators and library functions, and the rules for the Laplace variable s.

DNAmaca uses them throughout, and the builder in the transforms of its delays.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial

from sojourn.statespace.expressions import (
    FALSE,
    LAPLACE_VARIABLE,
    MATH,
    TRANSFORMS,
    TRUE,
    Expr,
    Kind,
    apply,
    constant,
    convert,
    node,
)
from sojourn.statespace.languages.syntax.parsing import Term, check_arity, number
from sojourn.statespace.languages.syntax.tokens import Document, quote

_INTEGER = re.compile(r"(0[xX][0-9a-fA-F]+|[0-9]+)[uUlL]{0,3}")
_REAL = re.compile(r"([0-9.]++(?:[eE][-+]?[0-9]+)?)[fFlL]?")
_ON_BITS = {"&": "bitand", "|": "bitor", "^": "bitxor", "<<": "shl", ">>": "shr"}
_ON_INTEGERS = {"%": "remainder", **_ON_BITS}
_BINARY = {
    **{"+": "add", "-": "sub", "*": "mul", "/": "div", "&&": "and", "||": "or"},
    **{"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"},
    **_ON_INTEGERS,
}
_PREFIX: dict[str, Callable[[Expr], Expr]] = {
    "-": partial(apply, "neg"),
    "!": partial(apply, "not"),
    "+": lambda value: convert(value, max(value.kind, Kind.INT)),
    "~": partial(apply, "sub", -1),
}
_ON_TRANSFORMS = {"+", "-", "*", "/", "exp", "pow", "sqrt", "log"}
VALUES = {
    "true": TRUE,
    "false": FALSE,
    "M_PI": constant(math.pi),
    "M_E": constant(math.e),
    "M_LN2": constant(math.log(2)),
    "M_LN10": constant(math.log(10)),
    "M_SQRT2": constant(math.sqrt(2)),
}


def _on_reals(op: str) -> Callable[..., Expr]:
    return lambda *args: convert(apply(op, *(convert(a, Kind.REAL) for a in args)), Kind.REAL)


def _round(value: Expr) -> Expr:
    """Round to the nearest integer, and ties away from zero."""
    return apply("trunc", apply("add", value, apply("copysign", 0.5, value)))


_PAIRED = ("hypot", "fmod", "atan2", "copysign", "pow")
FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{f: (1 + (f in _PAIRED), _on_reals(f)) for f in (*MATH, "pow", "floor", "ceil", "trunc")},
    **{f: (parameters + 1, partial(apply, f)) for f, parameters in TRANSFORMS.items()},
    **{f: (2, partial(apply, f)) for f in ("min", "max")},
    **{f: (1, partial(apply, "abs")) for f in ("abs", "labs")},
    "fabs": (1, _on_reals("abs")),
    "fmin": (2, _on_reals("min")),
    "fmax": (2, _on_reals("max")),
    "round": (1, lambda value: convert(_round(value), Kind.REAL)),
    "lround": (1, _round),
}


def fault(cause: str, kind: Kind = Kind.INT) -> Expr:
    """Return what is an error to evaluate: a division by zero, with the true cause as its value."""
    return convert(node("quotient", Kind.INT, (constant(1), constant(0)), cause), kind)


def literal(document: Document, term: Term) -> Expr:
    """Read a number with C's bases and suffixes."""
    if integer := _INTEGER.fullmatch(term.text):
        digits = integer[1]
        base = 16 if digits[:2] in ("0x", "0X") else 8 if digits[0] == "0" else 10
        return number(document, term.at, digits, base)
    if real := _REAL.fullmatch(term.text):
        return convert(number(document, term.at, real[1]), Kind.REAL)
    raise document.error(term.at, f"{quote(term.text)} is not a valid number")


def cast(document: Document, at: int, value: Expr, kind: Kind) -> Expr:
    """Convert a value as C does. A function of s can only stay complex."""
    if value.kind == Kind.TRANSFORM and kind < Kind.REAL:
        raise document.error(at, "a function of s is complex: it is no integer or truth value")
    return convert(value, kind)


def choose(test: Expr, then: Expr, otherwise: Expr) -> Expr:
    """Return `test ? then : otherwise`, where either side may be a function of s."""
    if then is otherwise:
        return then
    if Kind.TRANSFORM in (then.kind, otherwise.kind):
        then, otherwise = convert(then, Kind.REAL), convert(otherwise, Kind.REAL)
    return apply("if", test, then, otherwise)


def with_delays(hint: str) -> str:
    """Add the names of the standard transforms to a hint at an unknown one."""
    listed = f"he known delays are {', '.join(TRANSFORMS)}"
    return f"{hint} T{listed}" if hint.endswith("?") else f"{hint}; t{listed}"


def operate(document: Document, term: Term, operands: Sequence[Expr]) -> Expr:
    """Apply an operator, or a function of the library."""
    word, widest = term.text, max((operand.kind for operand in operands), default=Kind.INT)
    if term.form == "if":
        return choose(cast(document, term.at, operands[0], Kind.BOOL), *operands[1:])
    if term.form == "call":
        check_arity(document, term, FUNCTIONS[word][0])
    if word in TRANSFORMS:
        if operands[-1] is not LAPLACE_VARIABLE or any(
            operand.kind == Kind.TRANSFORM for operand in operands[:-1]
        ):
            raise document.error(term.at, f"'{word}' takes s as its last argument, and only there")
    elif widest == Kind.TRANSFORM and word not in _ON_TRANSFORMS:
        cause = f"'{word}' does not apply to s, which is complex"
        raise document.error(term.at, f"{cause}; use + - * /, exp, log, pow and sqrt")
    if term.form == "call":
        return FUNCTIONS[word][1](*operands)
    if widest == Kind.REAL and (word in _ON_INTEGERS or word == "~"):
        advice = {"^": "; for a power, write pow(x, y)", "%": "; for reals, write fmod(x, y)"}
        raise document.error(term.at, f"'{word}' applies to integers{advice.get(word, '')}")
    if term.form == "prefix":
        return _PREFIX[word](operands[0])
    if word == "/" and widest <= Kind.INT:
        left, right = operands
        if left.is_constant and right.is_constant and 0 < abs(left.value) < abs(right.value):
            a, b = int(left.value), int(right.value)
            document.warn(term.at, f"{a}/{b} is 0, as in C; for a fraction, write {a}.0/{b}")
        return apply("quotient", left, right)
    return apply(_BINARY[word], *operands)
