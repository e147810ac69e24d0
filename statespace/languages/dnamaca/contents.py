"""Reads the C text of a block as an expression, a number or statements."""

import math

from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.languages.dnamaca.blocks import Block
from sojourn.statespace.languages.dnamaca.lexer import tokenize
from sojourn.statespace.languages.dnamaca.macros import expand
from sojourn.statespace.languages.dnamaca.scope import Frame, Scope
from sojourn.statespace.languages.dnamaca.syntax import Statement, read_expression, read_statements
from sojourn.statespace.languages.syntax.parsing import Syntax
from sojourn.statespace.languages.syntax.tokens import Document


def syntax_in(scope: Scope, block: Block) -> Syntax:
    cursor = expand(scope.header, block.texts[-1])
    syntax = read_expression(cursor)
    cursor.accept(";")
    if not cursor.accept("}"):
        raise cursor.unexpected("an operator or '}'")
    cursor.finish()
    return syntax


def statements_in(scope: Scope, block: Block) -> list[Statement]:
    cursor = expand(scope.header, block.texts[-1])
    statements = read_statements(cursor)
    cursor.finish()
    return statements


def expression_in(scope: Scope, block: Block, kind: Kind | None = None) -> Expr:
    return Frame(scope).value(syntax_in(scope, block), kind)


def condition_in(scope: Scope, owner: Block, keyword: str) -> Expr | None:
    """Read an optional condition. Empty braces are as good as none."""
    block = owner.find(keyword)
    if block is None or block.texts[0].word == "}":
        return None
    return expression_in(scope, block, Kind.BOOL)


def number_in(scope: Scope, block: Block, least: float = -math.inf) -> float:
    expr = expression_in(scope, block)
    if not expr.is_constant or not math.isfinite(expr.value):
        cause = "must be a finite number that does not depend on the state"
        raise block.document.error(block.at, f"\\{block.keyword} {cause}")
    if expr.value < least:
        raise block.document.error(block.at, f"\\{block.keyword} must be at least {least:g}")
    return expr.value


def integer_in(scope: Scope, block: Block, least: float = -math.inf) -> int:
    value = number_in(scope, block, least)
    if value != int(value) or abs(value) >= 1 << 62:
        raise block.document.error(block.at, f"\\{block.keyword} must be an integer, not {value}")
    return int(value)


def parse_option(scope: Scope, text: str, option: str) -> Expr:
    document = Document(option, text, is_option=True)
    cursor = expand(scope.header, tokenize(document))
    syntax = read_expression(cursor)
    cursor.finish()
    return Frame(scope, document).value(syntax)
