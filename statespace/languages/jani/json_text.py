"""JSON text, and values that know their path in it."""

import json
import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.statespace import limits
from sojourn.statespace.languages.syntax.tokens import Document, quote, similar
from sojourn.statespace.languages.text import clean

_STRING = r'"(?:[^"\\]|\\.)*+(?:"|\\?\Z)'
_AROUND_EXPRESSIONS = 12
"""The levels that a file has open where an expression begins, at most."""
_STEPS_SHOWN = 12
_TYPE_NAMES = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}


class JsonDocument(Document):
    """A JSON file. A position in it is not an offset, but what `JsonValue.at` gave."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(name, text)
        self.marked: list[JsonValue] = []

    def place(self, at: int) -> Place:
        """Return the path of a marked value."""
        return self.marked[at].place

    def root(self) -> JsonValue:
        """Parse the text, and refuse repeated keys and deep nesting."""
        self._check_depth()
        try:
            return JsonValue(self, json.loads(self.text, object_pairs_hook=self._object))
        except json.JSONDecodeError as error:
            cause = error.msg[0].lower() + re.sub(r"( starting)? at$", "", error.msg[1:])
            raise super().place(error.pos).error(f"this is not valid JSON: {cause}") from None
        except InputError:
            raise
        except ValueError:
            raise Place(self.name).error("a number has too many digits") from None
        except RecursionError:
            raise Place(self.name).error("it is nested too deeply for this Python") from None

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(members := dict(pairs)) < len(pairs):
            [(twice, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise Place(self.name).error(f"an object has the key {twice[:60]!a} twice")
        return members

    def _check_depth(self) -> None:
        outside = re.sub(_STRING, "", self.text, flags=re.DOTALL).encode("ascii", "ignore")
        marks = np.frombuffer(re.sub(rb"[^][{}\n]+", b"", outside), np.uint8)
        steps = np.isin(marks, list(b"[{")).astype(np.int32) - np.isin(marks, list(b"]}"))
        too_deep = steps.cumsum() > limits.EXPRESSION_DEPTH + _AROUND_EXPRESSIONS
        if too_deep.any():
            place = Place(self.name, 1 + int((marks[: too_deep.argmax()] == ord("\n")).sum()))
            cause = "an expression is nested too deeply"
            raise limits.past_limit(place, cause, limits.EXPRESSION_DEPTH)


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
        """Refuse other keys, which may carry a meaning. Tools mark their own with "x-"."""
        for key in self.of_type(dict):
            if key not in keys and key != "comment" and not key.startswith("x-"):
                hint = similar(key, keys)
                raise self.error(f"the key {key[:60]!a} is not supported here{hint}")
