"""Names that are given in Python, checked so that an expression can use them."""

import re
from contextlib import suppress
from typing import Any

from sojourn.core.errors import InputError
from sojourn.statespace.expressions import TRUE
from sojourn.statespace.languages.syntax.options import parse_option
from sojourn.statespace.languages.syntax.tokens import NAME
from sojourn.statespace.languages.text import clean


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
