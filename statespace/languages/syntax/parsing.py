"""The parser of infix expressions, for all languages that have them.

Dijkstra's shunting yard turns words into postfix order, so that neither parsing nor evaluation
recurses, however long an expression is.
"""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sojourn.statespace import limits
from sojourn.statespace.expressions import Expr, constant
from sojourn.statespace.languages.syntax.tokens import Cursor, Document, Word, is_name, quote


class Grammar(NamedTuple):
    """Operators by how tightly they bind, from 1 up."""

    binary: Mapping[str, int]
    prefix: Mapping[str, int]
    reserved: Container[str]
    c_types: Container[str] = ()
    """If there are any, casts, `a[i]` and `a->b` are read too."""
    rightward: Container[str] = ()
    """The binary operators that group to the right, as `?:` does. Each has a level to itself."""
    operand: Callable[[Cursor], Term | None] | None = None
    """Reads an operand of a kind that only this language has, if one comes next."""


class Term(NamedTuple):
    """An operation on the `arity` values before it."""

    form: str  # number, name, string, prefix, binary, if, call, index or cast
    text: str
    at: int
    arity: int = 0


class Syntax(NamedTuple):
    """An expression as it was written, in postfix order, and the offset of its first word."""

    terms: list[Term]
    at: int

    def names(self) -> Iterator[str]:
        """Yield the names that the expression reads."""
        return (term.text for term in self.terms if term.form == "name")


_OPEN = -1
"""How tightly an open bracket binds: no operator releases it."""
_CONDITIONAL = 0
"""How tightly `?:` binds."""
_TIGHTEST = 100
"""How tightly a cast binds."""
_ENDS = (")", ":", ";")
_CLOSERS = {"group": ")", "call": ")", "index": "]", "if": ":"}


def parse_expression(cursor: Cursor, grammar: Grammar) -> Syntax:
    """Read the longest expression that starts at the cursor."""
    index, words = cursor.index, cursor.words
    start = cursor.offsets[index]
    if words[index][:1].isdecimal() and words[index].isascii() and words[index + 1] in _ENDS:
        cursor.index += 1  # most expressions of a generated model are one number
        return Syntax([Term("number", words[index], start)], start)
    yard = _ShuntingYard(cursor, grammar)
    yard.read_operand()
    while yard.read_operator():
        yard.read_operand()
    return Syntax(yard.terms, start)


class _ShuntingYard:
    """Moves words to `terms`, and holds operators back until their operands are there."""

    def __init__(self, cursor: Cursor, grammar: Grammar) -> None:
        self.cursor, self.grammar = cursor, grammar
        self.terms: list[Term] = []
        self.waiting: list[tuple[int, Term]] = []
        self.depth = 0

    def read_operand(self) -> None:
        """Read prefixes and opening brackets, up to and including a number, name or string."""
        cursor, grammar = self.cursor, self.grammar
        while True:
            word, at = cursor.words[cursor.index], cursor.offsets[cursor.index]
            if is_name(word) and word not in grammar.reserved:
                if grammar.operand and (term := grammar.operand(cursor)):
                    self.terms.append(term)
                    return
                cursor.index += 1
                if self._read_name(word, at):
                    return
            elif word == "(":
                cursor.index += 1
                if not (cursor.words[cursor.index] in grammar.c_types and self._read_cast(at)):
                    self._open(Term("group", word, at))
            elif word in grammar.prefix:
                cursor.index += 1
                self.waiting.append((grammar.prefix[word], Term("prefix", word, at, 1)))
            elif "0" <= word.lstrip(".")[:1] <= "9" or (word[:1] == '"' and len(word) > 1):
                cursor.index += 1
                self.terms.append(Term("string" if word[0] == '"' else "number", word, at))
                return
            else:
                raise cursor.unexpected("an expression")

    def _read_name(self, name: str, at: int) -> bool:
        """Return whether the name is a whole operand, and does not open a bracket."""
        cursor = self.cursor
        if self.grammar.c_types and cursor.words[cursor.index] == "->":
            cursor.index += 1
            name += "->" + cursor.name("a variable").text
        following = cursor.words[cursor.index]
        if following == "(" and cursor.accept("(", ")"):
            self.terms.append(Term("call", name, at))
        elif following == "(" or (following == "[" and self.grammar.c_types):
            cursor.index += 1
            self._open(Term("call" if following == "(" else "index", name, at, 1))
            return False
        else:
            self.terms.append(Term("name", name, at))
        return True

    def _read_cast(self, at: int) -> bool:
        cursor, length = self.cursor, 1
        while cursor.peek(length) in self.grammar.c_types:
            length += 1
        if cursor.peek(length) != ")":
            return False
        name = " ".join(cursor.words[cursor.index : cursor.index + length])
        cursor.index += length + 1
        self.waiting.append((_TIGHTEST, Term("cast", name, at, 1)))
        return True

    def read_operator(self) -> bool:
        """Read closing brackets, then an operator. Return False at the expression's end."""
        cursor = self.cursor
        while True:
            word, at = cursor.words[cursor.index], cursor.offsets[cursor.index]
            binding = self.grammar.binary.get(word)
            if binding:
                self._release(binding + 1)
                if not (word in self.grammar.rightward and self._groups_right(word, at)):
                    self._release(binding)
                self.waiting.append((binding, Term("binary", word, at, 2)))
                break
            if word == "?":
                self._release(_CONDITIONAL + 1)
                self._open(Term("if", word, at, 3))
                break
            self._release(_CONDITIONAL)
            if not self.waiting:
                return False
            opened = self.waiting.pop()[1]
            if word == "," and opened.form == "call":
                self.waiting.append((_OPEN, opened._replace(arity=opened.arity + 1)))
                break
            cursor.expect(_CLOSERS[opened.form])
            self.depth -= 1
            if opened.form == "if":
                self.waiting.append((_CONDITIONAL, opened))
                return True
            if opened.form != "group":
                self.terms.append(opened)
        cursor.index += 1
        return True

    def _groups_right(self, word: str, at: int) -> bool:
        """Whether this is the second operator in the likes of a^b^c, and binds first."""
        if not self.waiting or self.waiting[-1][0] != self.grammar.binary[word]:
            return False
        return not self.cursor.document.keeps_first_reading(at, f"grouped '{word}' to the left")

    def _open(self, term: Term) -> None:
        self.waiting.append((_OPEN, term))
        self.depth += 1
        cause = "brackets are nested too deeply"
        self.cursor.document.limit(self.depth, limits.EXPRESSION_DEPTH, term.at, cause)

    def _release(self, binding: int) -> None:
        waiting = self.waiting
        while waiting and waiting[-1][0] >= binding:
            self.terms.append(waiting.pop()[1])


def evaluate(syntax: Syntax, meaning: Callable[[Term, Sequence[Expr]], Expr]) -> Expr:
    """Build an expression from the `meaning` of each term, given its operands."""
    stack: list[Expr] = []
    for term in syntax.terms:
        if term.arity:
            stack[-term.arity :] = [meaning(term, stack[-term.arity :])]
        else:
            stack.append(meaning(term, ()))
    return stack[0]


def check_arity(document: Document, call: Term, arity: int | None) -> None:
    """Refuse a call with another number of arguments. None allows any number but 0."""
    if call.arity != arity if arity is not None else not call.arity:
        wanted = f"{'1 or more' if arity is None else arity} argument{'s' * (arity != 1)}"
        raise document.error(call.at, f"'{call.text}' takes {wanted}, not {call.arity}")


def number(document: Document, at: int, text: str, base: int = 10) -> Expr:
    """Read an integer in `base`, or a decimal real."""
    try:
        value = int(text, base) if text.isdigit() or base != 10 else float(text)
    except ValueError:
        raise document.error(at, f"{quote(text)} is not a valid number") from None
    if isinstance(value, int) and value >= 1 << 63:
        raise document.error(at, "this integer is too large; write it as a real, such as 1e20")
    if math.isinf(value):
        raise document.error(at, "this number is too large for a double")
    return constant(value)


def needed_first(
    document: Document, name: Word, needs: Callable[[str], Iterable[Word]], done: Container[str]
) -> Iterator[str]:
    """Yield the definitions that `name` rests on, each after those it needs, and then `name`.

    The caller adds each one to `done`. A circular definition is an error.
    """
    path = {name.text: iter(needs(name.text))}
    while path:
        current = next(reversed(path))
        needed = next((word for word in path[current] if word.text not in done), None)
        if needed is None:
            yield path.popitem()[0]
        elif needed.text in path:
            circle = [*path][[*path].index(needed.text) :]
            shown = " -> ".join([*circle[:8], *["..."] * (len(circle) > 8), needed.text])
            raise document.error(needed.at, f"'{needed.text}' is defined by itself: {shown}")
        else:
            path[needed.text] = iter(needs(needed.text))
