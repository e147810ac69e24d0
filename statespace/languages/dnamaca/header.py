"""Sorts a `\\header` into macros, functions, named values and unused C++, and expands macros."""

import re
from typing import NamedTuple

from sojourn.core.errors import InputError, Place
from sojourn.statespace import limits
from sojourn.statespace.languages.syntax.tokens import Cursor, Document, Word, is_name

_LINE_END = re.compile(r"(?<!\\)\n|\Z")
_FOREIGN = (
    "class",
    "struct",
    "union",
    "enum",
    "template",
    "typedef",
    "namespace",
    "using",
    "extern",
)
_Token = tuple[str, int, frozenset[str]]
"""A word, its offset, and the macros that it came out of, which it cannot call again."""


class Macro(NamedTuple):
    parameters: list[str] | None
    body: list[str]


class Header:
    """What the headers define. Functions and values stay as words until they are used."""

    def __init__(self) -> None:
        self.macros: dict[str, Macro] = {}
        self.functions: dict[str, Cursor] = {}
        self.values: dict[str, Cursor] = {}
        self.refused: dict[str, tuple[str, Place]] = {}
        """Names that are defined in a way that cannot be followed."""
        self.mentioned: dict[str, tuple[str, Place]] = {}
        """Names that stand in C++ that was skipped, and which that may define."""
        self._branches: list[bool | None] = []  # whether each open #if holds; None if unknown

    def read(self, cursor: Cursor) -> None:
        """Take in a header's words, which end with its closing brace."""
        last, start, depth = len(cursor.words) - 2, 0, 0
        while cursor.index < last:
            if cursor.word == "#" and depth == 0:
                self._directive(_rest_of_line(cursor, last))
                start = cursor.index
                continue
            word = cursor.take().text
            depth += (word == "{") - (word == "}")
            if depth == 0 and (word in (";", "}") or cursor.index == last):
                if self._holds is not False:
                    self._declaration(cursor.excerpt(start, cursor.index))
                start = cursor.index

    def expand(self, cursor: Cursor) -> Cursor:
        """Return a fresh cursor over the expanded words. A macro's body stands where it is used."""
        document = cursor.document
        if self.macros.keys().isdisjoint(cursor.words):
            return cursor.excerpt(0, -1)
        tokens = zip(cursor.words, cursor.offsets, strict=True)
        pending: list[_Token] = [(word, at, frozenset()) for word, at in tokens]
        pending.reverse()
        words, offsets = [], []
        while len(pending) > 1:
            word, at, outer = pending.pop()
            macro = self.macros.get(word)
            is_called = macro and (macro.parameters is None or pending[-1][0] == "(")
            if macro is None or not is_called or word in outer:
                words.append(word)
                offsets.append(at)
                continue
            if word in self.refused:
                raise self.refusal(word, document.place(at))
            inner = outer | {word}
            document.limit(len(inner), limits.EXPRESSION_DEPTH, at, "macros are nested too deeply")
            arguments = {}
            if macro.parameters is not None:
                arguments = _arguments(document, word, at, macro.parameters, pending)
            pieces = [arguments.get(part, [(part, at, inner)]) for part in macro.body]
            document.expand(sum(map(len, pieces)) + len(inner) // 16, at, f"the macro '{word}'")
            for piece in reversed(pieces):
                pending += reversed(piece)
        return Cursor(document, words, offsets)

    def refusal(self, name: str, use: Place) -> InputError:
        what, place = self.refused.get(name) or self.mentioned[name]
        return use.error(
            f"'{name}' rests on C++ that Sojourn does not read: {what}, on line {place.line}"
        )

    @property
    def _holds(self) -> bool | None:
        return self._branches[-1] if self._branches else True

    def _directive(self, line: Cursor) -> None:
        directive, name = line.peek(1), Word(line.peek(2), line.at)
        if directive in ("if", "ifdef", "ifndef", "elif", "else", "endif"):
            self._branch(directive, line.words[2:-1])
        elif self._holds is False:
            return
        elif directive == "define" and is_name(name.text):
            self._macro(line)
        elif directive == "undef" and name.text in self.macros:
            self.refused[name.text] = "an #undef", line.document.place(name.at)

    def _branch(self, directive: str, test: list[str]) -> None:
        holds: bool | None = None
        if directive in ("ifdef", "ifndef") and test:
            is_known = test[0] not in self.refused and not test[0].startswith("__")
            holds = (test[0] in self.macros) == (directive == "ifdef") if is_known else None
        elif directive == "if" and test in (["0"], ["1"]):
            holds = test == ["1"]
        elif directive in ("elif", "else", "endif") and self._branches:
            before = self._branches.pop()
            if directive == "endif":
                return
            holds = not before if directive == "else" and before is not None else None
        elif directive != "if":
            return
        if self._holds is False or holds is False:
            self._branches.append(False)
        else:
            self._branches.append(self._holds and holds)

    def _macro(self, line: Cursor) -> None:
        name, place = line.words[2], line.document.place(line.at)
        macro = Macro(None, line.words[3:-1])
        if line.peek(3) == "(" and line.offsets[3] == line.offsets[2] + len(name):
            close = line.words.index(")") if ")" in line.words else len(line.words)
            macro = Macro([w for w in line.words[4:close] if w != ","], line.words[close + 1 : -1])
        if "#" in macro.body or not all(map(is_name, macro.parameters or ())):
            self.refused[name] = "a macro with #, ## or ...", place
        elif self._holds is None:
            self.refused[name] = "a definition under #if", place
        elif self.macros.get(name, macro) != macro:
            self.refused[name] = "a macro that is defined twice", place
        self.macros[name] = macro

    def _declaration(self, item: Cursor) -> None:
        words, place = item.words[:-1], item.document.place(item.at)
        split = next((i for i, word in enumerate(words) if word in ("(", "=", "[", "{")), 0)
        name, opener = words[split - 1], words[split]
        is_plain = (
            words[0] not in _FOREIGN and split > 1 and is_name(name) and words[split - 2] != ":"
        )
        if is_plain and (opener == "=" or (opener == "(" and words[-1] == "}")):
            if self._holds is None:
                self.refused[name] = "a definition under #if", place
            elif name in self.functions or name in self.values:
                self.refused[name] = "an overloaded name", place
            (self.values if opener == "=" else self.functions)[name] = item
        what = {"[": "an array", "(": "a function without a body", "=": "a list of declarations"}
        reason = f"'{words[0]}'" if words[0] in _FOREIGN else what.get(opener, "a declaration")
        is_function = is_plain and opener == "("
        for word in filter(is_name, [name] if is_function else words):
            self.mentioned.setdefault(word, (reason, place))


def _rest_of_line(cursor: Cursor, last: int) -> Cursor:
    start, match = cursor.index, _LINE_END.search(cursor.document.text, cursor.at)
    assert match is not None
    while cursor.index < last and cursor.at < match.start():
        cursor.index += 1
    return cursor.excerpt(start, cursor.index)


def _arguments(
    document: Document, name: str, at: int, parameters: list[str], pending: list[_Token]
) -> dict[str, list[_Token]]:
    """Take a call's bracketed arguments off the end of `pending`."""
    pending.pop()
    arguments: list[list[_Token]] = [[]]
    depth = 0
    while pending[-1][0] != ")" or depth:
        token = pending.pop()
        if not pending:
            raise document.error(at, f"this call of the macro '{name}' is never closed with ')'")
        depth += (token[0] == "(") - (token[0] == ")")
        if token[0] == "," and not depth:
            arguments.append([])
        else:
            arguments[-1].append(token)
    pending.pop()
    if arguments == [[]] and not parameters:
        return {}
    if len(arguments) != len(parameters):
        cause = f"the macro '{name}' takes {len(parameters)} argument(s), not {len(arguments)}"
        raise document.error(at, cause)
    return dict(zip(parameters, arguments, strict=True))
