"""The grammar of properties: PRISM's expressions, with P, S, R and filters among the operands."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from sojourn.core.errors import InputError, LimitError
from sojourn.statespace import limits
from sojourn.statespace.languages.prism.property_breaks import DECLARING, is_named, statement_starts
from sojourn.statespace.languages.prism.syntax import Definition, declared_word, read_definition
from sojourn.statespace.languages.syntax.grammar import FUNCTIONS, GRAMMAR, tokenize
from sojourn.statespace.languages.syntax.parsing import Syntax, Term, parse_expression
from sojourn.statespace.languages.syntax.tokens import COMMENT, END, Cursor, Document, Word, is_name

_OPERATORS = {f"{name}{extreme}": name for name in "PSRT" for extreme in ("", "min", "max")}
_OPERATORS |= dict.fromkeys(("LRA", "LRAmin", "LRAmax"), "S")
_RELATIONS = ("<", "<=", ">", ">=")
_UNARY, _BINARY = ("X", "F", "G"), ("U", "W", "R")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_FOREIGN = {
    **dict.fromkeys(("E[", "A["), "CTL's E and A are not covered; use P>0 or P>=1"),
    "multi(": "a CTMC has no choices, so `multi` has nothing to trade",
    "quantile(": "Storm's quantiles are not covered; `sojourn passage` gives those of a time",
}
"""Why these operators are refused, by their first two words."""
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

    @property
    def reward_name(self) -> str | None:
        """The name in R{"name"}; None if the reward is given by its number, or not at all."""
        terms = self.reward.terms if self.reward else []
        return terms[0].text[1:-1] if [term.form for term in terms] == ["string"] else None

    @property
    def expressions(self) -> list[Syntax]:
        """All that it evaluates."""
        number = self.reward if self.reward_name is None else None
        parts = (number, self.threshold, self.states, *self.path)
        return [part for part in parts if isinstance(part, Syntax)]


class Statement(NamedTuple):
    """A property as it was written. If it cannot be parsed, `refusal` says why."""

    name: Word | None
    """With its quotes."""
    text: str
    syntax: Syntax | None
    refusal: str = ""


class PropertyText:
    """The declarations and the properties of a file or an option, with no name looked up yet.

    A fault in one of them is noted, and reading goes on with the next.
    """

    def __init__(self, document: Document, is_taken: Callable[[str], bool]) -> None:
        """`is_taken` says whether the model uses a word, such as T or F, as a name."""
        self.document, self._is_taken = document, is_taken
        self.definitions: dict[str, Definition] = {}
        """Constants, formulas and labels by name. That of a label keeps its quotes."""
        self.faults: dict[str, str] = {}
        """Why some of the definitions cannot be parsed."""
        self.statements: list[Statement] = []
        self.operators: list[Operator] = []
        """A term of the form "operator" has its number in this list as its text."""
        self._names: dict[str, Word] = {}
        self._grammar, self._depth = GRAMMAR._replace(operand=self._operand), 0
        self._whole = whole = tokenize(document)
        while whole.word != END:
            if not whole.accept(";"):
                start = whole.index
                try:
                    self._statement(whole)
                except InputError, LimitError:
                    whole.index = self._starts[bisect_right(self._starts, start)]
                    self._statement_alone(whole.excerpt(start, whole.index))

    def terms_in(self, syntax: Syntax) -> Iterator[Term]:
        """Yield the terms of an expression, and those inside its operators but rewards' names."""
        waiting = [syntax]
        while waiting:
            for term in waiting.pop().terms:
                yield term
                if term.form == "operator":
                    waiting += self.operators[int(term.text)].expressions

    @cached_property
    def _starts(self) -> list[int]:
        return statement_starts(self._whole, {*_OPERATORS, "filter"})

    def _statement(self, cursor: Cursor) -> None:
        """Read a definition or a property, and add it only if all of it is sound."""
        self._cursor, self._depth = cursor, 0
        if cursor.word in DECLARING:
            name = self._declared(cursor)
            definition = read_definition(cursor, self._grammar)
            self._check_end()
            if name.text in self.definitions:
                self.document.check_distinct([self.definitions[name.text].name, name])
            self.definitions[name.text] = definition._replace(name=name)
            return
        heading, first = self._heading(cursor), cursor.index
        syntax = self._expression()
        self._check_end()
        if heading and self._names.setdefault(heading.text, heading) != heading:
            self.document.check_distinct([self._names[heading.text], heading])
        self.statements.append(Statement(heading, self._text(first, cursor.index), syntax))

    def _statement_alone(self, cursor: Cursor) -> None:
        """Read a faulty statement again, apart from what follows it, and note why it fails."""
        try:
            self._statement(cursor)
        except (InputError, LimitError) as error:
            cursor.index = 0
            name = self._declared(cursor)
            is_usable = name.text.startswith('"') if cursor.word == "label" else is_name(name.text)
            if cursor.word in DECLARING and is_usable:
                self.definitions[name.text] = Definition(name, None)
                self.faults[name.text] = error.one_line
            else:
                heading = self._heading(cursor)
                text = self._text(cursor.index, len(cursor.words) - 1).rstrip("; ")
                self.statements.append(Statement(heading, text, None, error.one_line))

    def _declared(self, cursor: Cursor) -> Word:
        index = declared_word(cursor.words, cursor.index)
        return Word(cursor.words[index], cursor.offsets[index])

    def _heading(self, cursor: Cursor) -> Word | None:
        """Step over the name of a property, if it has one."""
        if not is_named(cursor, cursor.index):
            return None
        name = cursor.take()
        cursor.take()
        return name

    def _check_end(self) -> None:
        cursor = self._cursor
        gap = self.document.text[cursor.offsets[cursor.index - 1] : cursor.at]
        if cursor.word not in (";", END) and "\n" not in gap:
            raise cursor.unexpected("an operator, ';' or a new line")

    def _text(self, first: int, stop: int) -> str:
        """Return a run of words as it was written, on one line and without comments."""
        words, offsets = self._cursor.words, self._cursor.offsets
        written = self.document.text[offsets[first] : offsets[stop - 1] + len(words[stop - 1])]
        return " ".join(re.sub(rf'("[^"\n]*")|{COMMENT}', r"\1", written).split())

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
        elif word + following in _FOREIGN:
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
        is_declared = self._is_taken(word) or word in self.definitions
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
        operator.refusal = _FOREIGN[operator.name + self._cursor.word]
        self._cursor.index = self._closing(self._cursor.index) + 1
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
            if cursor.word == "/":
                raise cursor.error(
                    "a ratio of rewards is not covered; divide two R=? [ S ] instead"
                )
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
            of_numbers = "range" if len(ends) == 2 else next(iter(ends), "state")
            operator.filtering = "forall" if operator.relation else of_numbers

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
