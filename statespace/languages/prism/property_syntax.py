"""The grammar of properties: PRISM's expressions, with P, S, R and filters among the operands."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sojourn.statespace import limits
from sojourn.statespace.languages.prism.syntax import Definition, read_definition
from sojourn.statespace.languages.syntax.grammar import FUNCTIONS, GRAMMAR, tokenize
from sojourn.statespace.languages.syntax.parsing import Syntax, Term, parse_expression
from sojourn.statespace.languages.syntax.tokens import COMMENT, END, Cursor, Document, Word, is_name

_OPERATORS = {f"{name}{extreme}": name for name in "PSRT" for extreme in ("", "min", "max")}
_OPERATORS |= dict.fromkeys(("LRA", "LRAmin", "LRAmax"), "S")
_RELATIONS = ("<", "<=", ">", ">=")
_UNARY, _BINARY = ("X", "F", "G"), ("U", "W", "R")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_LTL = "LTL is not covered: a path may have one of X, F, G, U, W and R, around state formulas"


class Path(NamedTuple):
    form: str
    """X, F, G, U, W or R; for rewards also I, C or S."""
    left: Syntax | None = None
    right: Syntax | None = None
    first: Syntax | None = None
    last: Syntax | None = None
    is_negated: bool = False


@dataclass
class Operator:
    """P, S, R, T or filter, as it was written. A filter's `path.right` is its value."""

    name: str
    at: int
    refusal: str = ""
    reward: Syntax | None = None
    relation: str = ""
    threshold: Syntax | None = None
    path: Path = field(default_factory=lambda: Path(""))
    filtering: str = ""
    states: Syntax | None = None


class Statement(NamedTuple):
    name: Word | None
    text: str
    syntax: Syntax


class PropertyText:
    """The declarations and the properties of a file or an option, with no name looked up yet."""

    def __init__(self, document: Document, is_taken: Callable[[str], bool]) -> None:
        """`is_taken` says whether the model uses a word, such as T or F, as a name."""
        self.document, self._cursor, self._is_taken = document, tokenize(document), is_taken
        self.definitions: list[Definition] = []
        self.labels: list[Definition] = []
        self.statements: list[Statement] = []
        self.operators: list[Operator] = []
        """A term of the form "operator" has its number in this list as its text."""
        self._grammar, self._depth = GRAMMAR._replace(operand=self._operand), 0
        cursor = self._cursor
        while cursor.word != END:
            if cursor.word in ("const", "formula", "label"):
                found = self.labels if cursor.word == "label" else self.definitions
                found.append(read_definition(cursor, self._grammar))
            elif not cursor.accept(";"):
                self._statement()

    def _statement(self) -> None:
        cursor, name = self._cursor, None
        if cursor.word.startswith('"') and len(cursor.word) > 1 and cursor.peek(1) == ":":
            name = Word(cursor.word[1:-1], cursor.at)
            cursor.index += 2
        syntax, last = self._expression(), cursor.index - 1
        end = cursor.offsets[last] + len(cursor.words[last])
        if cursor.word not in (";", END) and "\n" not in self.document.text[end : cursor.at]:
            raise cursor.unexpected("an operator, ';' or a new line")
        text = re.sub(rf'("[^"\n]*")|{COMMENT}', r"\1", self.document.text[syntax.at : end])
        self.statements.append(Statement(name, " ".join(text.split()), syntax))

    def _expression(self, *then: str) -> Syntax:
        syntax = parse_expression(self._cursor, self._grammar)
        self._cursor.expect(*then)
        return syntax

    def _operand(self, cursor: Cursor) -> Term | None:
        word, at, following = cursor.word, cursor.at, cursor.peek(1)
        if self._begins_operator(cursor.index):
            read = self._operator
        elif word == "filter" and following == "(":
            read = self._filter
        elif (word, following) in (("E", "["), ("A", "["), ("multi", "(")):
            read = self._foreign
        elif is_name(word) and following == "(" and word not in FUNCTIONS:
            return Term("name", cursor.take().text, at)  # as in F<=T (s=1)
        else:
            return None
        limits.check_depth(self._depth, self.document.place(at), "properties")
        self._depth += 1
        self.operators.append(read(Operator(cursor.take().text, at)))
        self._depth -= 1
        return Term("operator", str(len(self.operators) - 1), at)

    def _begins_operator(self, index: int) -> bool:
        word = self._cursor.words[index]
        ahead = [*self._cursor.words[index + 1 : index + 4], END, END, END]
        if word not in _OPERATORS:
            return False
        if ahead[0] == "{" or ahead[:2] == ["=", "?"]:
            return True
        if ahead[0] not in _RELATIONS:
            return False
        is_declared = self._is_taken(word) or any(d.name.text == word for d in self.definitions)
        return ahead[2] == "[" or not (is_declared or word == "T" or self._follows_operand(index))

    def _follows_operand(self, index: int) -> bool:
        """Whether the word is where R means release. That is never at the start of a line."""
        cursor = self._cursor
        gap = self.document.text[cursor.offsets[index - 1] : cursor.offsets[index]]
        if index == 0 or "\n" in gap:
            return False
        before = cursor.words[index - 1]
        is_value = before[-1] in ')]"' or before[-1].isalnum() or before[-1] == "_"
        return cursor.words[index] == "R" and is_value and before not in _UNARY + _BINARY

    def _closing(self, opening: int) -> int:
        """Return the index of the bracket that closes this one."""
        cursor = self._cursor
        waiting: list[str] = []
        for index in range(opening, len(cursor.words)):
            word = cursor.words[index]
            if word in _CLOSERS:
                waiting.append(_CLOSERS[word])
            elif word in _CLOSERS.values() or word in (END, ";"):
                if word != waiting[-1]:
                    cursor.index = index
                    raise cursor.unexpected(f"'{waiting[-1]}'")
                waiting.pop()
                if not waiting:
                    break
        return index

    def _foreign(self, operator: Operator) -> Operator:
        self._cursor.index = self._closing(self._cursor.index) + 1
        operator.refusal = "CTL's E and A are not covered; use P>0 or P>=1"
        if operator.name == "multi":
            operator.refusal = "a CTMC has no choices, so `multi` has nothing to trade"
        return operator

    def _filter(self, operator: Operator) -> Operator:
        cursor = self._cursor
        cursor.expect("(")
        word = cursor.take().text
        operator.filtering = {"+": "sum", "&": "forall", "|": "exists"}.get(word, word)
        cursor.expect(",")
        operator.path = Path("", right=self._expression())
        operator.states = self._expression() if cursor.accept(",") else None
        cursor.expect(")")
        return operator

    def _operator(self, operator: Operator) -> Operator:
        cursor, operator.name = self._cursor, _OPERATORS[operator.name]
        if operator.name == "R" and cursor.accept("{"):
            operator.reward = self._expression("}")
            if cursor.word in ("min", "max"):
                cursor.take()
        if not cursor.accept("=", "?"):
            if cursor.word not in _RELATIONS:
                raise cursor.unexpected("'=?' or a threshold such as '>=0.9'")
            operator.relation, operator.threshold = cursor.take().text, self._expression()
        if cursor.word != "[":
            raise cursor.unexpected("'['")
        end = self._closing(cursor.index)
        cursor.take()
        read = {"P": self._path, "S": self._condition}.get(operator.name, self._accumulation)
        if isinstance(path := read(end), str):
            operator.refusal, cursor.index = path, end
        else:
            operator.path = path
            self._old_filter(operator)
        cursor.expect("]")
        return operator

    def _old_filter(self, operator: Operator) -> None:
        cursor = self._cursor
        if cursor.accept("{"):
            operator.states = self._expression("}")
            ends = {
                word for _ in range(2) for word in ("min", "max") if cursor.accept("{", word, "}")
            }
            alone = "forall" if operator.relation else "state"
            operator.filtering = "range" if len(ends) == 2 else next(iter(ends), alone)

    def _condition(self, _: int) -> Path | str:
        return Path("S", right=self._expression())

    def _accumulation(self, end: int) -> Path | str:
        cursor = self._cursor
        if cursor.accept("I", "=") or cursor.accept("C", "<=") or cursor.accept("C", "<"):
            return Path(cursor.words[cursor.index - 2], last=self._expression())
        if cursor.word in ("C", "S", "LRA") and cursor.peek(1) in ("]", "{"):
            return Path("C" if cursor.take().text == "C" else "S")
        if not any(self._temporal_words(cursor.index, end)):
            raise cursor.unexpected("'F', 'C', 'C<=', 'I=' or 'S'")
        path = self._path(end)
        if isinstance(path, Path) and path != Path("F", right=path.right):
            return "a reward is gathered until a plain F, with no time bound; use C<= for a time"
        return path

    def _temporal_words(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Yield the index of each, and its depth in brackets. Nested operators have their own."""
        words, index, depth = self._cursor.words, start, 0
        while index < end:
            word, following = words[index], words[index + 1]
            depth += (word == "(") - (word == ")")
            if word in ("[", "{"):
                index = self._closing(index)
            elif word in _UNARY + _BINARY and not self._begins_operator(index):
                begins_operand = following[:1] in '"(![' or following[:1].isalnum()
                is_between = word in _BINARY and words[index - 1][-1] not in "[(!&|=<>+-*/,?:"
                if not self._is_taken(word) or begins_operand or is_between:
                    yield index, depth
            index += 1

    def _path(self, end: int) -> Path | str:
        cursor, is_negated, brackets = self._cursor, False, 0
        if len(found := list(self._temporal_words(cursor.index, end))) > 1:
            return _LTL
        if not found:
            raise cursor.unexpected("a path formula with X, F, G, U, W or R")
        ((index, depth),) = found
        form = cursor.words[index]
        while brackets < depth or (form in _UNARY and cursor.index < index):
            if cursor.accept("!"):
                is_negated = not is_negated
            elif cursor.word == "(" and cursor.words[self._closing(cursor.index) + 1] in ")]{":
                brackets += cursor.accept("(")
            else:
                return _LTL
        left = self._expression(form) if form in _BINARY else None
        cursor.index = index + 1
        if cursor.word in ("{", "^"):
            return "a bound on a reward, rather than on time, is not covered"
        first, last = self._window()
        return Path(form, left, self._expression(*")" * brackets), first, last, is_negated)

    def _window(self) -> tuple[Syntax | None, Syntax | None]:
        cursor = self._cursor
        if cursor.accept("["):
            return self._expression(","), self._expression("]")
        if cursor.word not in (*_RELATIONS, "="):
            return None, None
        relation, time = cursor.take().text[0], self._expression()
        return None if relation == "<" else time, None if relation == ">" else time
