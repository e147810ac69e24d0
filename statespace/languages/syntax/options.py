"""Expressions that stand alone, such as a question's target, and the names that they can use."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from sojourn.core.errors import InputError
from sojourn.statespace.expressions import FALSE, TRUE, Expr, apply, variable
from sojourn.statespace.languages.syntax.grammar import GRAMMAR, operate, parse_alone
from sojourn.statespace.languages.syntax.parsing import Term, evaluate, number
from sojourn.statespace.languages.syntax.throughput import (
    THROUGHPUT,
    read_throughput,
    throughput_leaf,
)
from sojourn.statespace.languages.syntax.tokens import NAME, Document, quote, similar
from sojourn.statespace.languages.text import clean
from sojourn.statespace.model import Activity, Choice, can_fire

_C_OPERATORS = {"==": "= ", "&&": "& ", "||": "| "}
TRUTHS = {"true": TRUE, "false": FALSE}

type Labels = Mapping[str, Callable[[], Expr]]
"""Conditions by name. Each is built only when it is used."""


def built_in_labels(is_initial: Expr, activities: tuple[Activity, ...]) -> Labels:
    """Return the labels that every model has: "init" and "deadlock"."""
    return {
        "init": lambda: is_initial,
        "deadlock": lambda: apply("not", can_fire(Choice(activities))),
    }


def parse_option(values: Mapping[str, Expr], labels: Labels, text: str, option: str) -> Expr:
    """Read an option's expression. A bare name is a label only if it is nothing else."""
    document = Document(option, text, is_option=True)
    meaning = partial(option_meaning, document, {**TRUTHS, **values}, labels)
    return evaluate(parse_alone(document, GRAMMAR._replace(operand=read_throughput)), meaning)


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
    labels: Labels,
    term: Term,
    operands: Sequence[Expr],
) -> Expr:
    """Return what a term means, given its operands and the names that it may use."""
    if term.form == "number":
        return number(document, term.at, term.text)
    if term.form == THROUGHPUT:
        return throughput_leaf(term.text)
    if term.form not in ("name", "string"):
        return operate(document, term, operands)
    name = term.text.strip('"')
    if name in labels and (term.form == "string" or name not in values):
        return labels[name]()
    if name in values:
        return values[name]
    what = "label" if term.form == "string" else "name"
    listing = "; the model's labels include " + ", ".join([*labels][:12])
    hint = similar(name, [*values, *labels]) or listing
    raise document.error(term.at, f"unknown {what} {quote(name)}{hint}")


def checked_name(name: Any, what: str) -> str:
    if isinstance(name, str) and re.fullmatch(NAME, clean(name)) and name not in ("true", "false"):
        with suppress(InputError):  # a keyword
            parse_option({clean(name): TRUE}, {}, f"({name})", what)
            return clean(name)
    raise InputError(f"{name!r:.60} cannot name {what}; use letters, digits and _, and no keyword")


def label_name(name: Any) -> str:
    if not (isinstance(name, str) and clean(name).isprintable() and name and '"' not in name):
        raise InputError(f"{name!r:.60} cannot name a label; use printable text without quotes")
    return clean(name)
