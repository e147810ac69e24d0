"""Cuts a DNAmaca file into words: backslash keywords and the tokens of C."""

import re

from sojourn.statespace.languages.syntax.tokens import COMMENT, NAME, Cursor, Document, is_comment

_WORDS = re.compile(
    rf"std::|{NAME}|\\(?:state|count)measure\s*\{{[^{{}}\n]*\}}|\\{NAME}|\\[%\n]|{COMMENT}"
    r"|0[xX]\w*|\.?[0-9](?:[eE][-+]|[\w.])*"
    r"""|"(?:\\.|[^"\\\n]){0,500}+"|'(?:\\.|[^'\\\n])'"""
    r"|->|\+\+|--|&&|\|\||<<=?|>>=?|[-+*/&|^<>=!]=|\S"
)
_OPERAND = re.compile(r"=|[ \t]*[\w(]")
_STRUCTURE = re.compile(r"[][(){};\n]")
_ARITHMETIC = re.compile(r"[ \t(]*(\w+)[ \t]*(?:[-+*<>=!&|?)\n]|\Z)")


def tokenize(document: Document) -> Cursor:
    """Leave out comments. A `%` starts one, unless that would cut a C expression short."""
    text = document.text
    words: list[str] = []
    offsets: list[int] = []
    doubtful = []
    start, code_until = 0, len(text) if document.is_option else 0
    while start < len(text):
        matches, start = _WORDS.finditer(text, start), len(text)
        for match in matches:
            word, at = match[0], match.start()
            if word == "%" and at >= code_until:
                if words and _is_between_operands(text, at, words[-1], offsets[-1]):
                    code_until = _closer(text, at)
                    doubtful += [at] * (code_until < at)
                if code_until <= at:
                    start = text.find("\n", at) + 1 or len(text)
                    break
            elif word[0] == "\\":
                if word[-1] == "}":  # a measure's name is free text
                    keyword, _, name = word[:-1].partition("{")
                    words += [keyword.rstrip(), "{", name.strip() or " "]
                    offsets += [at, at + len(keyword), at + len(keyword) + 1]
                    word, at = "}", match.end() - 1
                elif word == "\\\n":
                    continue
                elif word == "\\%":
                    word = "%"
            elif word == "std::" or (word[0] == "/" and is_comment(document, word, at)):
                continue
            words.append(word)
            offsets.append(at)
    known = set(words) if doubtful else set()
    for at in doubtful:
        operand = _ARITHMETIC.match(text, at + 1)
        if operand and (operand[1].isdigit() or operand[1] in known):
            document.warn(at, "this % starts a comment; if it is C's remainder, write \\%")
    return Cursor(document, words, offsets)


def _is_between_operands(text: str, at: int, previous: str, previous_at: int) -> bool:
    ends_operand = previous[0] != "\\" and (previous[-1].isalnum() or previous[-1] in "_)]")
    return ends_operand and "\n" not in text[previous_at:at] and bool(_OPERAND.match(text, at + 1))


def _closer(text: str, at: int) -> int:
    """Find where the rest of this line ends a statement or closes an earlier bracket, or -1."""
    depth = 0
    for match in _STRUCTURE.finditer(text, at):
        if match[0] == "\n":
            break
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth < 0 or (depth == 0 and match[0] == ";"):
            return match.start()
    return -1
