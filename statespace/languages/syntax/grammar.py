"""The words and operators of PRISM's expressions, which every language but DNAmaca uses."""

import re
from itertools import accumulate, compress

from sojourn.statespace.languages.syntax.parsing import Grammar, Syntax, parse_expression
from sojourn.statespace.languages.syntax.tokens import (
    COMMENT,
    END,
    NAME,
    Cursor,
    Document,
    Word,
    is_comment,
)

_WORDS = re.compile(
    rf"({NAME}|{COMMENT}|\.\.|(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r'|"[^"\n]*"|<=>|->|=>|[<>!]=|&&|==|\S)'
)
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


def parse_alone(document: Document) -> Syntax:
    """Read a text that is one expression."""
    cursor = tokenize(document)
    if cursor.words == ["init", END]:
        cursor.words[0] = '"init"'
    syntax = parse_expression(cursor, GRAMMAR)
    cursor.finish()
    return syntax


def tokenize(document: Document) -> Cursor:
    """Cut a text into words, with the old `func(f, x)` spelt `f(x)`."""
    pieces = _WORDS.split(document.text)  # spaces and words, in turn
    texts, offsets = pieces[1::2], [*accumulate(map(len, pieces))][:-1:2]
    if "//" in document.text or "/*" in document.text:
        pairs = zip(texts, offsets, strict=True)
        is_code = [text[0] != "/" or not is_comment(document, text, at) for text, at in pairs]
        texts, offsets = [*compress(texts, is_code)], [*compress(offsets, is_code)]
    cursor = Cursor(document, texts, offsets)
    if "func" not in cursor.words:
        return cursor
    words: list[Word] = []
    while cursor.word != END:
        if cursor.peek(3) == "," and cursor.accept("func", "("):
            words += [cursor.name("a function's name"), Word("(", cursor.take().at)]
        else:
            words.append(cursor.take())
    return Cursor.over(document, words)
