"""The part of C that models use: expressions, types, simple statements and functions."""

from collections.abc import Collection
from typing import NamedTuple

from sojourn.statespace import limits
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.syntax.parsing import Grammar, Syntax, Term, parse_expression
from sojourn.statespace.languages.syntax.throughput import read_throughput
from sojourn.statespace.languages.syntax.tokens import Cursor, Word

_KINDS = {
    "bool": Kind.BOOL,
    **dict.fromkeys(("char", "short", "int", "long", "signed", "unsigned"), Kind.INT),
    **dict.fromkeys(("float", "double", "complex", "Complex"), Kind.REAL),
}
_QUALIFIERS = ("const", "constexpr", "inline", "static", "register")
_TYPE_WORDS = frozenset([*_KINDS, *_QUALIFIERS])
_UNSUPPORTED = frozenset(
    {"for", "while", "do", "switch", "goto", "break", "continue", "throw", "try"}
    | {"struct", "class", "enum", "typedef", "auto", "void", "sizeof", "cout", "cerr", "printf"}
)
_LEVELS = ("||", "&&", "|", "^", "&", "== !=", "< <= > >=", "<< >>", "+ -", "* / %")
_GRAMMAR = Grammar(
    binary={word: level for level, words in enumerate(_LEVELS, 1) for word in words.split()},
    prefix=dict.fromkeys("!-+~", len(_LEVELS) + 1),
    reserved={"if", "else", "return"},
    c_types=_TYPE_WORDS - {"complex", "Complex"},
)
_COMPOUND = ("+=", "-=", "*=", "/=", "&=", "|=", "^=", "<<=", ">>=")


class Assignment(NamedTuple):
    target: Word
    element: Syntax | None
    value: Syntax


class Declaration(NamedTuple):
    name: Word
    kind: Kind
    value: Syntax | None


class Return(NamedTuple):
    value: Syntax


class Branching(NamedTuple):
    """`if .. else if .. else`, kept flat. With no arms it is a plain block."""

    at: int
    arms: list[tuple[Syntax, list[Statement]]]
    otherwise: list[Statement]


Statement = Assignment | Declaration | Return | Branching


class Function(NamedTuple):
    name: Word
    kind: Kind
    parameters: list[tuple[str, Kind]]
    body: list[Statement]
    size: int
    """Its length in words."""


def kind_of(type_words: Collection[str]) -> Kind | None:
    return max((_KINDS[word] for word in type_words if word in _KINDS), default=None)


def read_type(cursor: Cursor) -> list[str]:
    words: list[str] = []
    while cursor.word in _TYPE_WORDS:
        words.append(cursor.take().text)
        cursor.accept("<", "double", ">")
    if kind_of(words) is None:
        _refuse_unsupported(cursor)
        raise cursor.unexpected("a C type such as 'int' or 'double'", _KINDS)
    return words


def read_kind(cursor: Cursor) -> Kind:
    return max(_KINDS.get(word, Kind.BOOL) for word in read_type(cursor))


def read_expression(cursor: Cursor, has_throughputs: bool = False) -> Syntax:
    grammar = _GRAMMAR._replace(operand=read_throughput) if has_throughputs else _GRAMMAR
    syntax = parse_expression(cursor, grammar)
    if cursor.word == "=":
        raise cursor.error("'=' assigns; to compare, write '=='")
    return syntax


def read_statements(cursor: Cursor, depth: int = 0) -> list[Statement]:
    """Read statements up to and including a closing brace."""
    statements: list[Statement] = []
    while not cursor.accept("}"):
        statements += _statement(cursor, depth)
    return statements


def read_function(cursor: Cursor) -> Function:
    kind, name = read_kind(cursor), cursor.name("the function's name")

    def parameter() -> tuple[str, Kind]:
        is_constant, kind = cursor.word == "const", read_kind(cursor)
        if is_constant:
            cursor.accept("&")
        if cursor.word in ("&", "*"):
            raise cursor.error("Sojourn does not read references or pointers")
        return cursor.name("a parameter's name").text, kind

    cursor.expect("(")
    cursor.accept("void")
    parameters = [] if cursor.word == ")" else cursor.separated(",", parameter)
    cursor.expect(")", "{")
    return Function(name, kind, parameters, read_statements(cursor), len(cursor.words))


def read_declarations(cursor: Cursor) -> list[Declaration]:
    kind = read_kind(cursor)

    def declaration() -> Declaration:
        name = cursor.name("a variable's name")
        return Declaration(name, kind, read_expression(cursor) if cursor.accept("=") else None)

    return cursor.separated(",", declaration)


def _refuse_unsupported(cursor: Cursor) -> None:
    if cursor.word in _UNSUPPORTED and cursor.peek(1) != "=":
        cause = f"Sojourn does not read C++'s '{cursor.word}'"
        raise cursor.error(f"{cause}: only declarations, assignments, 'if' and 'return'")


def _statement(cursor: Cursor, depth: int) -> list[Statement]:
    word = cursor.word
    if word in ("{", "if"):
        limits.check_depth(depth + 1, cursor.document.place(cursor.at), "statements")
        return [_branching(cursor, depth + 1)]
    statements: list[Statement] = []
    if word == "return":
        cursor.take()
        statements.append(Return(read_expression(cursor)))
    elif word in _TYPE_WORDS and cursor.peek(1) not in ("=", "["):  # a place may be "complex"
        statements += read_declarations(cursor)
    elif word != ";":
        _refuse_unsupported(cursor)
        statements.append(_assignment(cursor))
    if cursor.word != "}":
        cursor.expect(";")
    return statements


def _branching(cursor: Cursor, depth: int) -> Branching:
    def body() -> list[Statement]:
        return read_statements(cursor, depth) if cursor.accept("{") else _statement(cursor, depth)

    at, arms = cursor.at, []
    while cursor.accept("if"):
        cursor.expect("(")
        test = read_expression(cursor)
        cursor.expect(")")
        arms.append((test, body()))
        if not cursor.accept("else"):
            return Branching(at, arms, [])
    return Branching(at, arms, body())


def _assignment(cursor: Cursor) -> Assignment:
    """Read `x = e`, and `x += e`, `x++` and the like as `x = x + e`."""
    step = cursor.take() if cursor.word in ("++", "--") else None
    name, at = cursor.name("an assignment")
    if cursor.accept("->"):
        name += "->" + cursor.name("a variable").text
    element = None
    if cursor.accept("["):
        element = read_expression(cursor)
        cursor.expect("]")
    if step is None and cursor.accept("="):
        return Assignment(Word(name, at), element, read_expression(cursor))
    if step or cursor.word in ("++", "--"):
        operator = step or cursor.take()
        operand = [Term("number", "1", at)]
    elif cursor.word in _COMPOUND or (cursor.word, cursor.peek(1)) == ("%", "="):
        operator = cursor.take()
        cursor.accept("=")
        operand = read_expression(cursor).terms
    else:
        raise cursor.unexpected("'='")
    old = [*element.terms, Term("index", name, at, 1)] if element else [Term("name", name, at)]
    symbol = operator.text[:-1] or operator.text
    terms = [*old, *operand, Term("binary", symbol, operator.at, 2)]
    return Assignment(Word(name, at), element, Syntax(terms, at))
