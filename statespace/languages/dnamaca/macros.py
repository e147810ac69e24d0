"""Expands `#define` macros word by word, as C's preprocessor does."""

from sojourn.statespace import limits
from sojourn.statespace.languages.dnamaca.header import Header
from sojourn.statespace.languages.syntax.tokens import Cursor, Document

_Token = tuple[str, int, frozenset[str]]
"""A word, its offset, and the macros that it came out of, which it cannot call again."""


def expand(header: Header, cursor: Cursor) -> Cursor:
    """Return a fresh cursor over the expanded words. A macro's body stands where it is used."""
    document = cursor.document
    if header.macros.keys().isdisjoint(cursor.words):
        return cursor.excerpt(0, -1)
    pending: list[_Token] = [
        (word, at, frozenset()) for word, at in zip(cursor.words, cursor.offsets, strict=True)
    ]
    pending.reverse()
    words, offsets = [], []
    while len(pending) > 1:
        word, at, outer = pending.pop()
        macro = header.macros.get(word)
        if (
            macro is None
            or word in outer
            or (macro.parameters is not None and pending[-1][0] != "(")
        ):
            words.append(word)
            offsets.append(at)
            continue
        if word in header.refused:
            raise header.refusal(word, document.place(at))
        document.limit(len(outer) + 1, limits.EXPRESSION_DEPTH, at, "macros are nested too deeply")
        arguments = {}
        if macro.parameters is not None:
            arguments = _arguments(document, word, at, macro.parameters, pending)
        inner = outer | {word}
        pieces = [arguments.get(part, [(part, at, inner)]) for part in macro.body]
        document.expand(sum(map(len, pieces)) + len(inner) // 16, at, f"the macro '{word}'")
        for piece in reversed(pieces):
            pending += reversed(piece)
    return Cursor(document, words, offsets)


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
