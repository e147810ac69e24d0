"""Where to go on reading after a property that cannot be parsed.

Semicolons are optional, a property may span lines, and a faulty one may leave brackets open. So
the breaks between properties are told from the layout alone, without the grammar.
"""

from collections.abc import Container

from sojourn.statespace.languages.syntax.grammar import GRAMMAR
from sojourn.statespace.languages.syntax.tokens import Cursor

DECLARING = ("const", "formula", "label")
_OPENERS, _CLOSERS = ("(", "[", "{"), (")", "]", "}")
_CONTINUING = {*GRAMMAR.binary, *_CLOSERS, "[", "{", "?", ":", ",", "U", "W"}
"""The words with which no property begins."""


def is_named(cursor: Cursor, index: int) -> bool:
    """Whether a property's name stands at this index, as in "name": ..."""
    word = cursor.words[index]
    return word.startswith('"') and len(word) > 1 and cursor.words[index + 1] == ":"


def statement_starts(cursor: Cursor, operators: Container[str]) -> list[int]:
    """Return the indices of the words that seem to begin a statement, and then that of the end.

    `operators` are the words, such as P, with which most properties begin.
    """
    words, offsets, document = cursor.words, cursor.offsets, cursor.document
    starts, opened = [0], list[int]()
    for index, word in enumerate(words[:-1]):
        is_after_semicolon = words[index - 1] == ";"
        is_on_new_line = index > 0 and "\n" in document.text[offsets[index - 1] : offsets[index]]
        if is_after_semicolon or is_on_new_line:
            if (is_after_semicolon and is_on_new_line) or _surely_begins(cursor, index, operators):
                starts.append(index)
                opened.clear()
            elif is_after_semicolon or word in operators or not _goes_on(cursor, index, starts[-1]):
                starts.append(index)
        if word in _OPENERS:
            opened.append(index)
        elif word in _CLOSERS and opened:
            opening = opened.pop()
            while starts[-1] > opening:  # what a pair of brackets holds belongs together
                starts.pop()
    return [*starts, len(words) - 1]


def _surely_begins(cursor: Cursor, index: int, operators: Container[str]) -> bool:
    """Whether there is a declaration or a name, or else the likes of P=? that is no argument."""
    word, before = cursor.words[index], cursor.words[index - 1]
    if word in DECLARING or is_named(cursor, index):
        return True
    is_query = word in operators and cursor.words[index + 1 : index + 3] == ["=", "?"]
    return is_query and before not in (*_OPENERS, ",")


def _goes_on(cursor: Cursor, index: int, start: int) -> bool:
    """Whether the line that begins at `index` continues the statement that begins at `start`."""
    word = cursor.words[index]
    if word == cursor.words[index + 1] and word in ("<", ">", "==", "-", "*"):
        return False  # a rule across the page, or a coalition such as <<1>>
    columns = [cursor.document.place(cursor.offsets[at]).column for at in (start, index)]
    return word in _CONTINUING or columns[1] > columns[0]
