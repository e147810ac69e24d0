"""PRISM's expressions, which every language but DNAmaca uses: words, operators and types."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, compress

from sojourn.statespace.expressions import Expr, Kind, apply, combine
from sojourn.statespace.languages.syntax.parsing import (
    Grammar,
    Syntax,
    Term,
    check_arity,
    parse_expression,
)
from sojourn.statespace.languages.syntax.tokens import (
    COMMENT,
    END,
    NAME,
    Cursor,
    Document,
    Word,
    is_name,
    is_unclosed,
)

_CODE = (
    rf"{NAME}|\.\.|(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r'|"[^"\n]*"|<=>|->|=>|[<>!]=|&&|=='
)
_WORDS = re.compile(rf"({_CODE}|{COMMENT}|\S)")
_AFTER_LAST_COMMENT = rf"({_CODE}|//[^\n]*|/\*|\S)"
"""The words of a text in which no comment is closed."""
KEYWORDS = frozenset(
    {"bool", "const", "ctmc", "double", "endinit", "endmodule", "endrewards", "endsystem", "int"}
    | {"formula", "global", "init", "label", "module", "rewards", "stochastic", "system"}
)
GRAMMAR = Grammar(
    binary={"=>": 1, "<=>": 2, "|": 3, "&": 4, "=": 6, "!=": 6, "<": 7, "<=": 7, ">": 7, ">=": 7}
    | {"+": 8, "-": 8, "*": 9, "/": 9, "^": 10}
    | {"&&": 4, "==": 6},  # read only to be refused with advice
    prefix={"!": 5, "-": 11},
    reserved=KEYWORDS,
    rightward=("^", "=>"),
)
KIND_NAMES = {Kind.BOOL: "a Boolean", Kind.INT: "an integer", Kind.REAL: "a real number"}
_BOOLEANS, _NUMBERS = (Kind.BOOL,), (Kind.INT, Kind.REAL)
_PLURALS = {_BOOLEANS: "Booleans", _NUMBERS: "numbers", (Kind.INT,): "integers"}
_NUMERIC = {"+": "add", "-": "sub", "*": "mul", "/": "ieee_div", "^": "pow"}
_ORDER = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


def parse_alone(document: Document, grammar: Grammar = GRAMMAR) -> Syntax:
    """Read a text that is one expression."""
    cursor = tokenize(document)
    if cursor.words == ["init", END]:
        cursor.words[0] = '"init"'
    syntax = parse_expression(cursor, grammar)
    cursor.finish()
    return syntax


def tokenize(document: Document) -> Cursor:
    """Cut any text into words, with the old `func(f, x)` spelt `f(x)`.

    The `/*` of a comment that is never closed is a word, which no rule of the grammar accepts.
    """
    pieces = _WORDS.split(document.text)  # spaces and words, in turn
    if len(pieces) > 1 and is_unclosed(pieces[-2]):
        pieces[-2:] = re.split(_AFTER_LAST_COMMENT, pieces[-2] + pieces[-1])[1:]
    texts, offsets = pieces[1::2], [*accumulate(map(len, pieces))][:-1:2]
    if "//" in document.text or "/*" in document.text:
        is_code = [text == "/*" or not text.startswith(("//", "/*")) for text in texts]
        texts, offsets = [*compress(texts, is_code)], [*compress(offsets, is_code)]
    cursor = Cursor(document, texts, offsets)
    if "func" not in cursor.words:
        return cursor
    words: list[Word] = []
    while cursor.word != END:
        if cursor.peek(3) == "," and is_name(cursor.peek(2)) and cursor.accept("func", "("):
            words += [cursor.take(), Word("(", cursor.take().at)]
        else:
            words.append(cursor.take())
    return Cursor.over(document, words)


def _round(value: Expr) -> Expr:
    """Round to the nearest integer, and ties upwards."""
    return value if value.kind == Kind.INT else apply("floor", apply("add", value, 0.5))


_Rule = tuple[tuple[Kind, ...], Callable[..., Expr]]
_PREFIX: dict[str, _Rule] = {
    "!": (_BOOLEANS, partial(apply, "not")),
    "-": (_NUMBERS, partial(apply, "neg")),
}
_BINARY: dict[str, _Rule] = {
    **{word: (_NUMBERS, partial(apply, op)) for word, op in (_NUMERIC | _ORDER).items()},
    "&": (_BOOLEANS, partial(apply, "and")),
    "|": (_BOOLEANS, partial(apply, "or")),
    "<=>": (_BOOLEANS, partial(apply, "eq")),
    "=>": (_BOOLEANS, lambda a, b: apply("or", apply("not", a), b)),
}
FUNCTIONS: dict[str, _Rule] = {
    **{name: (_NUMBERS, partial(apply, name)) for name in ("floor", "ceil", "pow")},
    "min": (_NUMBERS, lambda *values: combine("min", values, 0)),
    "max": (_NUMBERS, lambda *values: combine("max", values, 0)),
    "round": (_NUMBERS, _round),
    "mod": ((Kind.INT,), partial(apply, "mod")),
    "log": (_NUMBERS, lambda x, base: apply("ieee_div", apply("log", x), apply("log", base))),
}
_ARITIES = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}


def operate(document: Document, term: Term, operands: Sequence[Expr]) -> Expr:
    """Apply an operator or a function to operands of the right types."""
    word = term.text
    if term.form == "if":
        if operands[0].kind != Kind.BOOL:
            found = KIND_NAMES[operands[0].kind]
            raise document.error(term.at, f"the condition of '?' must be a Boolean, not {found}")
        _check_alike(document, term, *operands[1:])
        return apply("if", *operands)
    if word in ("=", "!="):
        _check_alike(document, term, *operands)
        return apply("eq" if word == "=" else "ne", *operands)
    if word in ("==", "&&"):
        raise document.error(term.at, f"PRISM writes '{word[0]}', not '{word}'")
    if term.form == "call":
        document.among(Word(word, term.at), FUNCTIONS, "function")
        check_arity(document, term, _ARITIES.get(word))
    kinds, build = {"call": FUNCTIONS, "prefix": _PREFIX, "binary": _BINARY}[term.form][word]
    for operand in operands:
        if operand.kind not in kinds:
            cause = f"'{word}' applies to {_PLURALS[kinds]}, not to {KIND_NAMES[operand.kind]}"
            raise document.error(term.at, cause)
    if word == "mod" and document.first_grammar:
        return build(operands[0], apply("abs", operands[1]))
    return build(*operands)


def _check_alike(document: Document, term: Term, left: Expr, right: Expr) -> None:
    if (left.kind == Kind.BOOL) != (right.kind == Kind.BOOL):
        found = f"{KIND_NAMES[left.kind]} and {KIND_NAMES[right.kind]}"
        raise document.error(term.at, f"'{term.text}' needs two of one type, not {found}")
