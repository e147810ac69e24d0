"""JANI's expressions: what the names of a model mean, and its operators with their types."""

import math
from collections import ChainMap
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from sojourn.core.errors import InputError
from sojourn.statespace import limits
from sojourn.statespace.expressions import Expr, Kind, apply, constant, convert
from sojourn.statespace.languages.jani.json_text import JsonValue
from sojourn.statespace.languages.syntax.c_operators import fault
from sojourn.statespace.languages.syntax.grammar import FUNCTIONS, KIND_NAMES
from sojourn.statespace.languages.syntax.tokens import quote, similar

_KINDS = {"bool": Kind.BOOL, "int": Kind.INT, "real": Kind.REAL}
_NAMED_NUMBERS = {"e": math.e, "π": math.pi}
_LARGEST_EXACT = 2.0**53
"""Up to here, a double holds every integer."""
_FEATURES = {
    **dict.fromkeys(("array", "aa", "av", "ac"), "arrays"),
    **dict.fromkeys(("datatype", "option", "da", "dv", "oa", "ov", "empty"), "datatypes"),
    **dict.fromkeys(("clock", "continuous", "der"), "clocks and continuous variables"),
    "nondet": "nondeterministic selections",
    "let": "named expressions",
}

OtherOperator = Callable[[JsonValue, str], Expr | None]
"""Reads an operator that only properties have, or returns None."""
_BOOLEANS, _NUMBERS, _ALIKE = (Kind.BOOL,), (Kind.INT, Kind.REAL), ()
_ONE, _TWO = ("exp",), ("left", "right")


class Operator(NamedTuple):
    operands: tuple[str, ...]
    kinds: tuple[Kind, ...]
    """The kinds that an operand may have. If none, the last two are both numbers, or neither."""
    build: Callable[..., Expr]


def _power(base: Expr, exponent: Expr) -> Expr:
    """Return a real, by JANI's rules; but a constant power of integers keeps all its digits."""
    exact = apply("pow", base, exponent)
    return exact if exact.is_constant else apply("pow", convert(base, Kind.REAL), exponent)


def _modulo(value: Expr, divisor: Expr) -> Expr:
    """Return the remainder that is not negative. Storm allows reals, though JANI does not."""
    if Kind.REAL not in (value.kind, divisor.kind):
        return apply("mod", value, divisor)
    rest = apply("fmod", value, divisor)
    rest = apply("if", apply("lt", rest, 0), apply("add", rest, divisor), rest)
    return apply("if", apply("gt", divisor, 0), rest, fault("the divisor of % is not positive"))


def _sign(value: Expr) -> Expr:
    return apply("sub", apply("gt", value, 0), apply("lt", value, 0))


def _alike(operands: tuple[str, ...], kinds: tuple[Kind, ...], ops: dict[str, str]) -> dict:
    return {word: Operator(operands, kinds, partial(apply, op)) for word, op in ops.items()}


_PLAIN = ("floor", "ceil", "abs", "exp", "sin", "cos", "tan", "asin", "acos", "atan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_OPERATORS: dict[str, Operator] = {
    **_alike(_ONE, _BOOLEANS, {"¬": "not"}),
    **_alike(_TWO, _BOOLEANS, {"∧": "and", "\N{LOGICAL OR}": "or"}),
    **_alike(_TWO, _ALIKE, {"=": "eq", "≠": "ne"}),
    **_alike(_TWO, _NUMBERS, {"<": "lt", "≤": "le", ">": "gt", "≥": "ge"}),
    **_alike(_TWO, _NUMBERS, {"+": "add", "-": "sub", "*": "mul", "/": "ieee_div"}),
    **_alike(_TWO, _NUMBERS, {"min": "min", "max": "max"}),
    **_alike(_ONE, _NUMBERS, {"trc": "trunc"} | {op: op for op in _PLAIN + _HYPERBOLIC}),
    **_alike(("if", "then", "else"), _ALIKE, {"ite": "if"}),
    "⇒": Operator(_TWO, _BOOLEANS, lambda a, b: apply("or", apply("not", a), b)),
    "pow": Operator(_TWO, _NUMBERS, _power),
    "%": Operator(_TWO, _NUMBERS, _modulo),
    "log": Operator(_TWO, *FUNCTIONS["log"]),
    "sgn": Operator(_ONE, _NUMBERS, _sign),
}
_NEGATION = Operator(_ONE, _NUMBERS, partial(apply, "neg"))
"""Storm's "-" of one operand."""


def _operator(given: JsonValue, word: str) -> Operator:
    is_negation = word == "-" and "left" not in given.raw and "exp" in given.raw
    return _NEGATION if is_negation else _OPERATORS[word]


class MissingConstant(InputError):
    """An expression needs a constant that has no value."""


class DeclaredType(NamedTuple):
    kind: Kind
    low: JsonValue | None = None
    high: JsonValue | None = None


def declared_type(declaration: JsonValue) -> DeclaredType:
    given = declaration["type"]
    if isinstance(given.raw, dict) and given["kind"].text == "bounded":
        given.only("kind", "base", "lower-bound", "upper-bound")
        kind = _KINDS[given["base"].among(("int", "real"), "base")]
        return DeclaredType(kind, given.get("lower-bound"), given.get("upper-bound"))
    word = given["kind"] if isinstance(given.raw, dict) else given
    _refuse_feature(word)
    return DeclaredType(_KINDS[word.among(_KINDS, "type")])


def _refuse_feature(word: JsonValue) -> None:
    if word.text in _FEATURES:
        raise word.error(f"{_FEATURES[word.text]} are not supported")


class JaniScope:
    """The names of the model, of an automaton or of a call.

    A constant that lacks a value stands for its error, as only some properties may need it.
    """

    def __init__(self, outer: JaniScope | None = None) -> None:
        self.values: ChainMap[str, Expr | MissingConstant] = ChainMap()
        self.functions: ChainMap[str, _Function] = ChainMap()
        self.used: set[str] = set()
        self._calls: list[_Function] = []
        if outer is not None:
            self.values, self.functions = outer.values.new_child(), outer.functions.new_child()
            self.used, self._calls = outer.used, outer._calls

    @property
    def known(self) -> dict[str, Expr]:
        """The names that have values."""
        return {name: value for name, value in self.values.items() if isinstance(value, Expr)}

    def declare(self, declaration: JsonValue, value: Expr | MissingConstant) -> None:
        if (name := declaration["name"].text) in self.values.maps[0]:
            raise declaration.error(f"{quote(name)} is already declared")
        self.values[name] = value

    def declare_functions(self, owner: JsonValue) -> None:
        for name, declaration in owner.named("functions").items():
            self.functions[name] = _Function(declaration, self, {})

    def typed(
        self, given: JsonValue, kind: Kind, what: str, other: OtherOperator | None = None
    ) -> Expr:
        return _as_kind(given, self.expression(given, other), kind, what)

    def fixed(self, given: JsonValue, kind: Kind, what: str) -> Expr:
        """Read a value that must be known before there is a state."""
        if not (expr := self.typed(given, kind, what)).is_constant:
            raise given.error(f"{what} depends on the state, or cannot be computed")
        return expr

    def expression(self, root: JsonValue, other: OtherOperator | None = None) -> Expr:
        """Translate without recursion, as generated expressions nest deeply."""
        done: list[Expr] = []
        waiting: list[tuple[JsonValue, int | None]] = [(root, None)]
        while waiting:
            given, arity = waiting.pop()
            if not isinstance(given.raw, dict) or "op" not in given.raw:
                done.append(self._leaf(given))
                continue
            word = given["op"].text
            if arity is not None:
                operands = [done.pop() for _ in range(arity)][::-1]
                operation = self._call if word == "call" else _operate
                done.append(operation(given, operands))
            elif word == "call" or word in _OPERATORS:
                keys = () if word == "call" else _operator(given, word).operands
                parts = [given[key] for key in keys] or given.each("args")
                waiting += [(given, len(parts)), *((part, None) for part in reversed(parts))]
            elif (found := other(given, word) if other else None) is not None:
                done.append(found)
            else:
                _refuse_feature(given["op"])
                hint = similar(word, _OPERATORS)
                raise given.error(f"the operator {quote(word)} is not supported here{hint}")
        return done[0]

    def lookup(self, given: JsonValue) -> Expr:
        if isinstance(given.raw, dict):
            _refuse_feature(given["op"])
        value = self.values[name := given.among(self.values, "name")]
        self.used.add(name)
        if isinstance(value, MissingConstant):
            raise MissingConstant(*value.args)
        return value

    def _leaf(self, given: JsonValue) -> Expr:
        raw = given.raw
        if isinstance(raw, str):
            return self.lookup(given)
        if isinstance(raw, int | float):
            if not abs(raw) < 1e308:
                raise given.error("this number is not finite")
            return constant(raw if abs(raw) < 1 << 63 else float(raw))
        if given.get("distribution") is not None:
            raise given.error("sampling from a distribution is not supported")
        if (name := given.get("constant")) is None:
            raise given.error("'op' is missing")
        return constant(_NAMED_NUMBERS[name.among(_NAMED_NUMBERS, "constant")])

    def _call(self, call: JsonValue, arguments: list[Expr]) -> Expr:
        function = self.functions[name := call["function"].among(self.functions, "function")]
        declaration, key = function.declaration, tuple(arguments)
        if key in function.results:
            return function.results[key]
        if any(function is caller for caller in self._calls):
            raise call.error(f"{quote(name)} calls itself; recursion is not supported")
        limits.check_depth(len(self._calls), call.place, "function calls")
        call.expand(_size(declaration.raw), f"calling {quote(name)}")
        inner, parameters = JaniScope(function.scope), declaration.each("parameters")
        if len(parameters) != len(arguments):
            raise call.error(f"{quote(name)} takes {len(parameters)} arguments, not {len(key)}")
        for parameter, given, value in zip(parameters, call.each("args"), key, strict=True):
            kind = declared_type(parameter).kind
            inner.declare(parameter, _as_kind(given, value, kind, "this argument"))
        self._calls.append(function)
        try:
            kind = declared_type(declaration).kind
            function.results[key] = inner.typed(declaration["body"], kind, "the result")
        finally:
            self._calls.pop()
        return function.results[key]


class _Function(NamedTuple):
    declaration: JsonValue
    scope: JaniScope
    results: dict[tuple[Expr, ...], Expr]


def _size(raw: object) -> int:
    parts = [raw]
    for part in parts:
        parts += part.values() if isinstance(part, dict) else part if isinstance(part, list) else ()
    return len(parts)


def _as_kind(given: JsonValue, expr: Expr, kind: Kind, what: str) -> Expr:
    """An integer serves as a real, and a real as an integer wherever it is whole.

    Storm types the quotients and the powers of integers as integers, and writes files that do.
    """
    is_whole = expr.is_constant and abs(expr.value) < 1 << 63 and expr.value == int(expr.value)
    is_fraction = expr.kind > kind and expr.is_constant and not is_whole
    if (expr.kind == Kind.BOOL) != (kind == Kind.BOOL) or is_fraction:
        raise given.error(f"{what} must be {KIND_NAMES[kind]}, not {KIND_NAMES[expr.kind]}")
    converted = convert(expr, kind)
    if expr.kind <= kind or is_whole:
        return converted
    is_in_range = apply("le", apply("abs", expr), _LARGEST_EXACT)
    is_exact = apply("and", is_in_range, apply("eq", converted, expr))
    return apply(
        "if", is_exact, converted, fault("a fraction, or a real above 2^53, stands for an integer")
    )


def _operate(where: JsonValue, operands: Sequence[Expr]) -> Expr:
    """Apply one of `_OPERATORS` to operands of the right types."""
    word = where["op"].text
    _, kinds, build = _operator(where, word)
    found = [operand.kind for operand in operands]
    if word == "ite" and found[0] != Kind.BOOL:
        raise where["if"].error(f"a condition must be a Boolean, not {KIND_NAMES[found[0]]}")
    if not (set(found) <= set(kinds) if kinds else found[-2:].count(Kind.BOOL) != 1):
        names = " and ".join(KIND_NAMES[kind] for kind in found[-2:])
        raise where.error(f"'{word}' does not apply to {names}")
    return build(*operands)
