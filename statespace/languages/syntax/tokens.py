"""A text cut into words, and a cursor over them that knows where each one stands."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Container, Iterable
from itertools import accumulate
from typing import NamedTuple

from sojourn.core.errors import InputError, Place, suggestion
from sojourn.statespace import limits
from sojourn.statespace.languages.text import UNDECODED, UNDECODED_CAUSE, clean

END = ""
"""The word after the last."""
NAME = r"[^\W\d]\w*"
COMMENT = r"//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)"
_TYPOGRAPHIC = {
    **dict.fromkeys("\u2018\u2019\u2032\u00b4", "'"),
    **dict.fromkeys("\u201c\u201d\u201e", '"'),
    **dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-"),
    **{"\u2192": "->", "\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u00d7": "*"},
    "\u2026": "..",
}
_LONGEST_QUOTE = 60
_UNCLOSED = "this comment is never closed with */"


class Word(NamedTuple):
    """A word, and its offset in the document."""

    text: str
    at: int


class Document:
    """A model file or an option's value. It also keeps count of how far its text has expanded."""

    def __init__(
        self, name: str, text: str, is_option: bool = False, first_grammar: bool = False
    ) -> None:
        self.name, self.text, self.is_option = name, clean(text), is_option
        if len(self.text) > limits.FILE_BYTES:
            raise limits.past_limit(Place(name), "there are too many characters", limits.FILE_BYTES)
        self.first_grammar = first_grammar
        """See `Source.first_grammar`."""
        self.grammars_differ = False
        self.warnings: dict[str, None] = {}
        self._lines = self.text.split("\n")
        self._starts = [0, *accumulate(len(line) + 1 for line in self._lines)]
        self._expansion = 0

    def place(self, at: int) -> Place:
        """Return the line and the column of an offset."""
        line = bisect_right(self._starts, at)
        column = at - self._starts[line - 1] + 1
        return Place(self.name, 0 if self.is_option else line, column, self._lines[line - 1])

    def error(self, at: int, cause: str) -> InputError:
        """Return an error that points at an offset."""
        return self.place(at).error(cause)

    def warn(self, at: int, cause: str) -> None:
        """Note a warning about an offset, once."""
        self.warnings[f"{self.place(at)}: {cause}"] = None

    def keeps_first_reading(self, at: int, reading: str) -> bool:
        """Note a place where the two grammars differ, and return whether the first one holds."""
        self.grammars_differ = True
        if self.first_grammar:
            self.warn(
                at,
                f"this chain was stored by a release that {reading}, unlike PRISM, and it stays "
                "as it was; explore the model again to correct it",
            )
        return self.first_grammar

    def expand(self, terms: int, at: int, what: str) -> None:
        """Count terms that the text does not spell out, and refuse too many."""
        self._expansion += terms
        limit = limits.EXPANSION + limits.EXPANSION_PER_CHARACTER * len(self.text)
        self.limit(self._expansion, limit, at, f"{what} expands the model by too many terms")

    def limit(self, count: int, limit: int, at: int, cause: str) -> None:
        """Refuse a count that is above its limit."""
        if count > limit:
            raise limits.past_limit(self.place(at), cause, limit)

    def among(self, word: Word, known: Collection[str], what: str) -> str:
        """Return a word's text if it is known, and otherwise raise an error with a suggestion."""
        name, at = word
        if name not in known:
            raise self.error(at, f"unknown {what} {quote(name)}{similar(name, known)}")
        return name

    def check_distinct(self, names: Iterable[Word], verb: str = "defined") -> None:
        """Refuse the second occurrence of any name."""
        first: dict[str, int] = {}
        for name, at in sorted(names, key=lambda word: word.at):
            if name in first:
                line = self.place(first[name]).line
                raise self.error(at, f"'{name}' is already {verb} on line {line}")
            first[name] = at


def is_name(word: str) -> bool:
    """Whether a word begins as an identifier does."""
    return word[:1].isalpha() or word[:1] == "_"


def quote(word: str) -> str:
    """Put quotes around a word for a message, and cut a long one short."""
    return f"'{word if len(word) <= _LONGEST_QUOTE else word[:_LONGEST_QUOTE] + '...'}'"


def similar(name: str, known: Iterable[str]) -> str:
    """Suggest a name, unless it is so long that comparing would be slow."""
    return suggestion(name, known) if len(name) <= 2 * _LONGEST_QUOTE else ""


def is_unclosed(word: str) -> bool:
    """Whether a word opens a comment in C's style, and does not close it."""
    return word.startswith("/*") and not word.endswith("*/", 2)


def is_comment(document: Document, word: str, at: int) -> bool:
    """Whether a word is a comment in C's style. One that is never closed is an error."""
    if is_unclosed(word):
        raise document.error(at, _UNCLOSED)
    return word.startswith(("//", "/*"))


class Cursor:
    """Reads `words` from left to right. Their `offsets` point into the document."""

    def __init__(self, document: Document, words: list[str], offsets: list[int]) -> None:
        end = min(offsets[-1] + len(words[-1]), len(document.text)) if words else 0
        self.document = document
        self.words, self.offsets = [*words, END], [*offsets, end]
        self.index = 0

    @classmethod
    def over(cls, document: Document, words: list[Word]) -> Cursor:
        """Make a cursor from pairs of text and offset."""
        return cls(document, [word.text for word in words], [word.at for word in words])

    @property
    def word(self) -> str:
        """The next word, or `END`."""
        return self.words[self.index]

    @property
    def at(self) -> int:
        """The offset of the next word."""
        return self.offsets[self.index]

    def error(self, cause: str) -> InputError:
        """Return an error that points at the next word."""
        return self.document.error(self.at, cause)

    def excerpt(self, start: int, stop: int) -> Cursor:
        """Return a new cursor over a slice of the words."""
        return Cursor(self.document, self.words[start:stop], self.offsets[start:stop])

    def peek(self, ahead: int) -> str:
        """Return the word so many places after the next."""
        return self.words[min(self.index + ahead, len(self.words) - 1)]

    def take(self) -> Word:
        """Step over the next word, and return it."""
        word = Word(self.words[self.index], self.offsets[self.index])
        self.index += word.text != END
        return word

    def accept(self, *words: str) -> bool:
        """Step over these words if they come next."""
        start, end = self.index, self.index + len(words)
        found = self.words[start] == words[0] and tuple(self.words[start:end]) == words
        if found:
            self.index = end
        return found

    def expect(self, *words: str) -> None:
        """Step over these words, which must come next."""
        for word in words:
            if self.words[self.index] != word:
                raise self.unexpected(quote(word), [word])
            self.index += 1

    def name(self, what: str, reserved: Container[str] = ()) -> Word:
        """Read an identifier. An error says that `what` was expected."""
        if not is_name(self.word) or self.word in reserved:
            raise self.unexpected(what)
        return self.take()

    def separated[Item](self, separator: str, read: Callable[[], Item]) -> list[Item]:
        """Read one item or more, with a separator between them."""
        items = [read()]
        while self.accept(separator):
            items.append(read())
        return items

    def finish(self) -> None:
        """Check that an expression was all there is."""
        if self.word != END:
            raise self.unexpected("an operator or the end of the expression")

    def unexpected(self, wanted: str, keywords: Iterable[str] = ()) -> InputError:
        """Return the error for the next word, which may be a slip for one of the `keywords`."""
        word = self.word
        if word == UNDECODED:
            return self.error(UNDECODED_CAUSE)
        if word == "/*":
            return self.error(_UNCLOSED)
        if word == "\x1b":
            return self.error("this is a terminal's colour code; remove it")
        if word in _TYPOGRAPHIC:
            cause = f"{word} is a typographic character; write {_TYPOGRAPHIC[word]} in its place"
            return self.error(cause)
        if word == END:
            found = "the text ends"
        else:
            found = f"found {quote(word) if word.isprintable() else ascii(word[:_LONGEST_QUOTE])}"
        hint = similar(word, keywords) if len(word) > 2 else ""
        at = self.at
        if wanted == "';'" and self.index:  # it belongs after the last word, maybe lines above
            at = min(self.offsets[self.index - 1] + len(self.words[self.index - 1]), at)
        return self.document.error(at, f"expected {wanted}, but {found}{hint}")
