"""JSON text, and values that know their path in it."""

import json
import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.statespace import limits
from sojourn.statespace.languages.syntax.tokens import Document, quote, similar
from sojourn.statespace.languages.text import clean, place_in

_STRING = r'"(?:[^"\\]|\\.)*+(?:"|\\?\Z)'
_DEEPEST = limits.EXPRESSION_DEPTH + 12
"""A file has at most 12 levels open where an expression begins."""
_STEPS_SHOWN = 12
_TYPE_NAMES = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}
_REMARKS = ("comment", "metadata", "version", "author", "description", "doi", "url")
"""Keys that only describe. So do those that begin with "x-", a tool's own, or with "$"."""
_CUT = "x-nested-too-deeply"
"""The key of the object that stands for a `_TooDeep` in the text."""


class _TooDeep(NamedTuple):
    """What is left of a value beyond the limit on nesting. It is an error only if it is read."""

    line: int


class JsonDocument(Document):
    """A JSON file. A position in it is not an offset, but what `JsonValue.at` gave."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(name, text)
        self.marked: list[JsonValue] = []

    def place(self, at: int) -> Place:
        """Return the path of a marked value."""
        return self.marked[at].place

    def root(self) -> JsonValue:
        """Parse the text, and refuse repeated keys."""
        text = _without_deep_values(self.text) if _is_too_deep(self.text) else self.text
        try:
            return JsonValue(self, json.loads(text, object_pairs_hook=self._object))
        except json.JSONDecodeError as error:
            cause = error.msg[0].lower() + re.sub(r"( starting)? at$", "", error.msg[1:])
            place = place_in(text, self.name, error.pos)
            raise place.error(f"this is not valid JSON: {cause}") from None
        except InputError:
            raise
        except ValueError:
            raise Place(self.name).error("a number has too many digits") from None
        except RecursionError:
            raise Place(self.name).error("it is nested too deeply for this Python") from None

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any] | _TooDeep:
        if len(members := dict(pairs)) < len(pairs):
            [(twice, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise Place(self.name).error(f"an object has the key {twice[:60]!a} twice")
        return _TooDeep(members[_CUT]) if _CUT in members else members


def _is_too_deep(text: str) -> bool:
    outside = re.sub(_STRING, "", text, flags=re.DOTALL).encode("ascii", "ignore")
    marks = np.frombuffer(re.sub(rb"[^][{}]+", b"", outside), np.uint8)
    return bool((np.where(np.isin(marks, list(b"[{")), 1, -1).cumsum() > _DEEPEST).any())


def _without_deep_values(text: str) -> str:
    """Replace each value that is nested beyond the limit by a mark. Lines keep their numbers."""
    pieces, depth, line, done = [], 0, 1, 0
    for match in re.finditer(rf"{_STRING}|[][{{}}\n]", text, re.DOTALL):
        word = match[0]
        line += word == "\n"
        depth += (word in "[{") - (word in "]}")
        if word in "[{" and depth == _DEEPEST + 1:
            pieces += [text[done : match.start()], f'{{"{_CUT}": {line}}}']
        elif word in "]}" and depth == _DEEPEST:
            done = match.end()
        elif word == "\n" and depth > _DEEPEST:
            pieces.append(word)
    return "".join(pieces) + (text[done:] if depth <= _DEEPEST else "")


class JsonValue:
    """A value of a JSON file, whose type is checked as it is read. Null counts as absent."""

    __slots__ = ("_key", "_parent", "document", "raw")

    def __init__(
        self, document: JsonDocument, raw: Any, parent: JsonValue | None = None, key: str | int = ""
    ) -> None:
        self.document, self.raw, self._parent, self._key = document, raw, parent, key

    @property
    def path(self) -> str:
        """The way to it from the root, such as "automata[0].edges"."""
        steps, value = [], self
        while value._parent is not None:
            steps.append(f"[{value._key}]" if isinstance(value._key, int) else f".{value._key}")
            value = value._parent
        steps.reverse()
        if len(steps) > _STEPS_SHOWN + 3:
            steps[_STEPS_SHOWN:-2] = [".."]
        return "".join(steps).removeprefix(".")

    @property
    def place(self) -> Place:
        """The file and the path, for a message."""
        name, path = self.document.name, self.path
        return Place(f"{name}, at {path}" if path else name)

    @property
    def at(self) -> int:
        """A new mark, which stands for this value where a `Document` takes an offset."""
        self.document.marked.append(self)
        return len(self.document.marked) - 1

    def error(self, cause: str) -> InputError:
        """Return an error that shows this value's path."""
        return self.place.error(cause)

    def warn(self, cause: str) -> None:
        """Note a warning about this value."""
        self.document.warn(self.at, cause)

    def expand(self, terms: int, what: str) -> None:
        """Count terms that this value adds to the file's own."""
        self.document.expand(terms, self.at, what)

    def of_type(self, wanted: type) -> Any:
        """Return the Python value, which must be of this type."""
        if not isinstance(self.raw, wanted):
            if isinstance(self.raw, _TooDeep):
                place = Place(self.document.name, self.raw.line)
                cause = "an expression is nested too deeply"
                raise limits.past_limit(place, cause, limits.EXPRESSION_DEPTH)
            found = "null" if self.raw is None else _TYPE_NAMES.get(type(self.raw), "a number")
            raise self.error(f"expected {_TYPE_NAMES[wanted]}, but found {found}")
        return self.raw

    def get(self, key: str) -> JsonValue | None:
        """Return a member of an object, if it has that."""
        raw = self.of_type(dict).get(key)
        return None if raw is None else JsonValue(self.document, raw, self, key)

    def __getitem__(self, key: str) -> JsonValue:
        if (member := self.get(key)) is None:
            raise self.error(f"'{key}' is missing")
        return member

    def each(self, key: str) -> list[JsonValue]:
        """Return the items of a member that is a list; none if it is absent."""
        if (member := self.get(key)) is None:
            return []
        items = enumerate(member.of_type(list))
        return [JsonValue(self.document, raw, member, index) for index, raw in items]

    def flag(self, key: str) -> bool:
        """Return a Boolean member; false if it is absent."""
        return (member := self.get(key)) is not None and member.of_type(bool)

    @property
    def text(self) -> str:
        """The value as a name."""
        text = clean(self.of_type(str))
        if not text.isprintable():
            raise self.error(f"{text[:60]!a} cannot be a name; use printable text")
        return text

    def among(self, known: Collection[str], what: str) -> str:
        """Return the value as a name, which must be one of the `known`."""
        if (name := self.text) not in known:
            raise self.error(f"unknown {what} {quote(name)}{similar(name, known)}")
        return name

    def named(self, key: str) -> dict[str, JsonValue]:
        """Return the items of a list by their "name", which must differ."""
        found: dict[str, JsonValue] = {}
        for item in self.each(key):
            if (first := found.setdefault(name := item["name"].text, item)) is not item:
                raise item.error(f"{quote(name)} is already declared at {first.path}")
        return found

    def only(self, *keys: str) -> None:
        """Refuse other keys, which may carry a meaning, unless they are remarks or empty."""
        for key, raw in self.of_type(dict).items():
            if key not in keys and not (
                raw in (None, []) or key in _REMARKS or key.startswith(("x-", "$"))
            ):
                hint = similar(key, keys)
                raise self.error(f"the key {key[:60]!a} is not supported here{hint}")
