"""TOML text: parsing it, finding where a key stands, and writing a network back."""

import json
import numbers
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from sojourn.core.errors import Place
from sojourn.statespace.languages.text import place_in

KeyPath = tuple[str, ...]

_TOKEN = re.compile(
    r"""\#[^\n]* | \"\"\"(?s:.*?)\"\"\" | '''(?s:.*?)''' | "(?:[^"\\\n]|\\.)*" | '[^'\n]*'
    | (?P<word>[\w\u0300-\u036f-]+) | [][{}=.,\n]""",
    re.VERBOSE,
)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse TOML, with accented letters allowed in bare keys as well as in quoted ones."""

    def quote(token: re.Match[str]) -> str:
        return f'"{token[0]}"' if token["word"] and not token[0].isascii() else token[0]

    try:
        return tomllib.loads(_TOKEN.sub(quote, text))
    except RecursionError:
        raise Place(name).error("brackets are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        cause, lines = error.msg[0].lower() + error.msg[1:], text.split("\n")
        if error.doc.startswith(("/", "*"), error.pos):
            cause = "a value cannot be a formula; write its number, as in 0.25 for 1/4"
        elif cause.startswith(("invalid value", "expected newline")):
            cause += '; write numbers as in 0.5 or 1e-3, and words in quotes, as in "ps"'
        line, column = error.lineno, error.colno
        if error.pos >= len(error.doc):
            line, column = len(text.rstrip().split("\n")), 0
        raise Place(name, line, column, lines[line - 1]).error(f"not valid TOML: {cause}") from None
    except ValueError:
        raise Place(name).error("not valid TOML: a number has too many digits") from None


def key_place(text: str, name: str, *path: str) -> Place:
    """Return where a key of a valid TOML text first stands, or else the nearest table around it."""
    offsets = dict(reversed([*_keys(text)]))
    while path and path not in offsets:
        path = path[:-1]
    return place_in(text, name, offsets[path]) if path else Place(name)


def _keys(text: str) -> Iterator[tuple[KeyPath, int]]:
    """Yield the full path and the offset of each part of each key."""
    table: KeyPath = ()
    path: KeyPath = ()
    brackets: list[KeyPath | None] = []  # an inline table's path, or None for an array
    reading = "key"
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word[0] in "#.":
            continue
        if word == "\n":
            if not brackets:
                reading, path = "key", table
        elif word == "[" and reading != "value":
            reading, path = "header", ()
        elif word == "]" and reading == "header":
            table = path
        elif word in "[{":
            brackets.append(path if word == "{" else None)
            reading = "key" if word == "{" else "value"
        elif word in "]}=":
            reading = "value"
            if word != "=" and brackets:
                brackets.pop()
        elif word == ",":
            if brackets and brackets[-1] is not None:
                reading, path = "key", brackets[-1]
        elif reading != "value":
            key = word if token["word"] else next(iter(tomllib.loads(f"{word} = 0")))
            path = (*path, unicodedata.normalize("NFC", key))
            yield path, token.start()


def network_text(data: Mapping[str, Any]) -> str:
    """Write a valid description of a network as TOML that reads back to the same numbers."""

    def lines(table: Mapping[str, Any]) -> str:
        return "".join(f"{_key(k)} = {_value(v)}\n" for k, v in table.items() if k != "stations")

    stations = (f"[stations.{_key(name)}]\n{lines(s)}" for name, s in data["stations"].items())
    return "\n".join([lines(data), *stations]).lstrip()


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value))
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    return "[" + ", ".join(map(_value, value)) + "]"
