"""The expressions in a net: GreatSPN's `If[#P > 0, a, b]`, PIPE's `ceil(#(P) / 2)`, and numbers."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from sojourn.core.errors import BadConstant, InputError, Place
from sojourn.statespace.expressions import Expr, Kind, apply, constant, convert
from sojourn.statespace.languages.overrides import no_value
from sojourn.statespace.languages.petri.net import MOST_TOKENS
from sojourn.statespace.languages.syntax.grammar import FUNCTIONS, KIND_NAMES
from sojourn.statespace.languages.syntax.options import TRUTHS
from sojourn.statespace.languages.syntax.parsing import (
    Grammar,
    Syntax,
    Term,
    evaluate,
    number,
    parse_expression,
)
from sojourn.statespace.languages.syntax.tokens import NAME, Cursor, Document, Word, quote, similar
from sojourn.statespace.limits import check_depth

_WORDS = re.compile(
    rf"(?P<place>#\s*{NAME}|(?:#|cap)\s*\((?:[^()]|\([^()]*\))*+\))"
    rf"|{NAME}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|;\s*ever\b|<->|->|[<>!=]=|&&|\|\||\S"
)
# GreatSPN's `when c: a; ever b;` is read as `(c ? a : b)`.
_RESPELT = {"[": "(", "]": ")", "when": "(", ":": "?", ";ever": ":", ";": ")", '"': "'"}
_GRAMMAR = Grammar(
    binary={"<->": 1, "->": 2, "||": 3, "&&": 4, "+": 7, "-": 7, "*": 8, "/": 8, "%": 8}
    | dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 6),
    prefix={"!": 5, "-": 9},
    reserved=(),
)
_rounded = FUNCTIONS["round"][1]


def _remainder(a: Expr, b: Expr) -> Expr:
    return apply("fmod" if Kind.REAL in (a.kind, b.kind) else "remainder", a, b)


def _binomial(n: Expr, k: Expr) -> Expr:
    def log_factorial(x: Expr) -> Expr:
        return apply("lgamma", apply("add", x, 1))

    below = apply("add", log_factorial(k), log_factorial(apply("sub", n, k)))
    ways = _rounded(apply("exp", apply("sub", log_factorial(n), below)))
    return apply("if", apply("and", apply("le", 0, k), apply("le", k, n)), ways, 0)


def _same(arity: int, *names: str) -> dict[tuple[str, int], Callable[..., Expr]]:
    return {(name, arity): partial(apply, name) for name in names}


_SYMBOLS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "&&": "and", "||": "or", "<->": "eq"}
_SYMBOLS |= {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_OPERATIONS: dict[tuple[str, int], Callable[..., Expr]] = {
    **{(symbol, 2): partial(apply, op) for symbol, op in _SYMBOLS.items()},
    **_same(1, "abs", "ceil", "floor", "exp", "log", "sqrt"),
    **_same(1, "sin", "cos", "tan", "asin", "acos", "atan"),
    **_same(2, "min", "max", "pow"),
    **_same(3, "if"),
    ("?", 3): partial(apply, "if"),
    ("-", 1): partial(apply, "neg"),
    ("!", 1): partial(apply, "not"),
    ("->", 2): lambda a, b: apply("or", apply("not", a), b),
    ("%", 2): _remainder,
    ("mod", 2): _remainder,
    ("fract", 2): partial(apply, "div"),
    ("round", 1): _rounded,
    ("factorial", 1): lambda n: _rounded(apply("tgamma", apply("add", n, 1))),
    ("binomial", 2): _binomial,
}
"""By name in lower case, and number of operands."""


class Parameter(NamedTuple):
    """A named expression in the file. Without a text, it must be given a value."""

    where: Place
    kind: Kind
    text: str | None


class Formulas:
    """Reads expressions over a net's parameters and places."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        given: Mapping[str, bool | int | float],
        divides_integers: bool = False,
    ) -> None:
        """With `divides_integers`, `/` drops the remainder wherever an integer is wanted."""
        self.parameters, self.divides_integers = parameters, divides_integers
        self.values = {
            name: _given(name, given[name], parameter.kind)
            for name, parameter in parameters.items()
            if name in given
        }
        self.markings: dict[str, Expr] = {}
        """By what follows the `#`: a place, or a place, a comma and a colour."""
        self.capacities: dict[str, Expr] = {}
        self._defining: list[str] = []
        self._known: dict[tuple[str, Kind], Expr] = {}

    def read(self, text: str, kind: Kind, where: Place, what: str) -> Expr:
        """Read an expression of this kind. One that depends on the marking is rounded down."""
        if (text, kind) not in self._known:
            document = Document(f"{where}, {what}", text.replace("\n", " "), is_option=True)
            syntax = _parsed(document)
            whole = set(_integer_terms(syntax)) if kind != Kind.REAL else set()
            expr = evaluate(syntax, partial(self._meaning, document, whole))
            is_fraction = expr.is_constant and expr.value % 1 != 0
            if (kind == Kind.BOOL != expr.kind) or (kind == Kind.INT and is_fraction):
                raise where.error(f"{what} must be {KIND_NAMES[kind]}, not {quote(text)}")
            if kind == Kind.INT and expr.is_constant and abs(expr.value) > MOST_TOKENS:
                raise where.error(f"{what} is too large; the limit is {MOST_TOKENS:,}")
            self._known[text, kind] = convert(expr, kind)
        return self._known[text, kind]

    def amount(self, text: str, kind: Kind, where: Place, what: str) -> Expr:
        """Read a number that must not be negative."""
        expr = self.read(text, kind, where, what)
        if expr.is_constant and not 0 <= expr.value < float("inf"):
            raise where.error(f"{what} must be finite and not negative, but is {expr.value}")
        return expr

    def count(self, text: str, where: Place, what: str) -> int:
        """Read an integer that must be known before there is a marking."""
        expr = self.amount(text, Kind.INT, where, what)
        if not expr.is_constant:
            raise where.error(f"{what} must be a constant, which {quote(text)} is not")
        return expr.value

    def named_values(self) -> dict[str, Expr]:
        """Return the parameters that have values. A fault in one that is not used does no harm."""
        for name in self.parameters:
            try:
                self.parameter(name)
            except InputError:
                self._defining.clear()
        return dict(self.values)

    def parameter(self, name: str) -> Expr:
        """Return a parameter's value, which is worked out when it is first needed."""
        if name not in self.values:
            where, kind, text = self.parameters[name]
            if text is None:
                raise where.error(no_value({name: kind}, "template"))
            if name in self._defining:
                raise where.error(f"{quote(name)} is defined by itself")
            self._defining.append(name)
            check_depth(len(self._defining), where, "definitions")
            self.values[name] = self.read(text, kind, where, f"the value of {quote(name)}")
            self._defining.pop()
        return self.values[name]

    def _meaning(
        self, document: Document, whole: set[Term], term: Term, operands: Sequence[Expr]
    ) -> Expr:
        if term.form == "number":
            return number(document, term.at, term.text)
        if term.form == "string":
            return self._of_place(document, term)
        if term.form == "name":
            if term.text not in self.parameters and term.text.lower() in TRUTHS:
                return TRUTHS[term.text.lower()]
            return self.parameter(document.among(Word(term.text, term.at), self.parameters, "name"))
        name = term.text.lower()
        if (name, term.arity) not in _OPERATIONS:
            cause = f"there is no function {quote(term.text)} of {term.arity} argument(s)"
            raise document.error(term.at, cause)
        is_whole = term in whole and all(operand.kind != Kind.REAL for operand in operands)
        if name in ("/", "fract") and is_whole and self.divides_integers:
            return apply("quotient", *operands)
        if name == "pow" and not is_whole:
            operands = [convert(operand, Kind.REAL) for operand in operands]
        return _OPERATIONS[name, term.arity](*operands)

    def _of_place(self, document: Document, term: Term) -> Expr:
        text = term.text.removeprefix('"')
        table = self.markings if text[0] == "#" else self.capacities
        inside = text[1:] if text[-1] != ")" else text[text.index("(") + 1 : -1]
        name = ",".join(part.strip() for part in inside.split(","))
        if name not in table:
            cause = f"there is no place {quote(name)}{similar(name, table)}"
            raise document.error(term.at, cause if table else "this cannot depend on the marking")
        return table[name]


def _given(name: str, value: bool | int | float, kind: Kind) -> Expr:
    is_whole = value % 1 == 0 and abs(value) <= MOST_TOKENS
    if isinstance(value, bool) or (kind == Kind.INT and not is_whole):
        wanted = "a 32-bit integer" if kind == Kind.INT else "a number"
        cause = f"`constants`: {name} must be {wanted}, not {str(value).lower()}"
        raise BadConstant(cause).blaming(name)
    return convert(constant(value), kind)


def _parsed(document: Document) -> Syntax:
    words = []
    for match in _WORDS.finditer(document.text):
        # The parser takes whatever begins with a quote for one operand.
        text = f'"{match[0]}' if match["place"] else "".join(match[0].split())
        words.append(Word(_RESPELT.get(text, text), match.start()))
    cursor = Cursor.over(document, words)
    syntax = parse_expression(cursor, _GRAMMAR)
    cursor.finish()
    return syntax


def _integer_terms(syntax: Syntax) -> Iterator[Term]:
    """Yield the terms of an integer expression that are not inside a rounding."""
    are_whole = [True]
    for term in reversed(syntax.terms):
        is_whole = are_whole.pop()
        if is_whole:
            yield term
        rounds = term.form == "call" and term.text.lower() in ("floor", "ceil", "round")
        are_whole += [is_whole and not rounds] * term.arity
