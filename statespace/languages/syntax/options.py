"""An expression that stands alone, such as a question's target, over given names and labels."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial

from sojourn.core.errors import InputError
from sojourn.statespace.expressions import Expr, variable
from sojourn.statespace.languages.syntax.grammar import parse_alone
from sojourn.statespace.languages.syntax.operators import operate
from sojourn.statespace.languages.syntax.parsing import Term, evaluate, number
from sojourn.statespace.languages.syntax.tokens import Document, quote, similar

_C_OPERATORS = {"==": "= ", "&&": "& ", "||": "| "}


def parse_option(
    values: Mapping[str, Expr], labels: Mapping[str, Callable[[], Expr]], text: str, option: str
) -> Expr:
    """Read an option's expression. A bare name is a label only if it is nothing else."""
    document = Document(option, text, is_option=True)
    return evaluate(parse_alone(document), partial(option_meaning, document, values, labels))


def in_plain_syntax(text: str, names: Collection[str]) -> str:
    """Respell C's operators, and put quotes around those of the `names` that need them."""
    text = unicodedata.normalize("NFC", text)
    awkward = [name for name in names if name in text and _needs_quotes(name, names)]
    bare = (rf"(?<![\w.]){re.escape(name)}(?![\w.])" for name in sorted(awkward, key=len)[::-1])
    return re.sub(
        "|".join([r'"[^"]*"', *map(re.escape, _C_OPERATORS), *bare]),
        lambda word: f'"{word[0]}"' if word[0] in awkward else _C_OPERATORS.get(word[0], word[0]),
        text,
    )


def _needs_quotes(name: str, names: Collection[str]) -> bool:
    """Whether the name, left bare, would mean nothing: a keyword, or one such as web-1."""
    try:
        parse_option({other: variable(other) for other in names}, {}, f"({name})", "")
    except InputError:
        return True
    return False


def option_meaning(
    document: Document,
    values: Mapping[str, Expr],
    labels: Mapping[str, Callable[[], Expr]],
    term: Term,
    operands: Sequence[Expr],
) -> Expr:
    if term.form == "number":
        return number(document, term.at, term.text)
    if term.form not in ("name", "string"):
        return operate(document, term, operands)
    name = term.text.strip('"')
    if name in labels and (term.form == "string" or name not in values):
        return labels[name]()
    if name in values:
        return values[name]
    what = "label" if term.form == "string" else "name"
    hint = similar(name, [*values, *labels]) or _listing(labels)
    raise document.error(term.at, f"unknown {what} {quote(name)}{hint}")


def _listing(labels: Iterable[str]) -> str:
    return "; the model's labels include " + ", ".join([*labels][:12])
