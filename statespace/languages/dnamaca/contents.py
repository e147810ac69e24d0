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


class BlockScope(Scope):
    """The names of a model, in terms of which it reads the last pair of braces of a block."""

    def syntax(self, block: Block) -> Syntax:
        """Parse a block that holds one expression."""
        cursor = expand(self.header, block.texts[-1])
        syntax = read_expression(cursor)
        cursor.accept(";")
        if not cursor.accept("}"):
            raise cursor.unexpected("an operator or '}'")
        cursor.finish()
        return syntax

    def statements(self, block: Block) -> list[Statement]:
        """Parse a block of statements."""
        cursor = expand(self.header, block.texts[-1])
        statements = read_statements(cursor)
        cursor.finish()
        return statements

    def expression(self, block: Block, kind: Kind | None = None) -> Expr:
        """Read an expression, and convert it to `kind` as C would."""
        return Frame(self).value(self.syntax(block), kind)

    def condition(self, block: Block | None) -> Expr | None:
        """Read an optional condition. Empty braces are as good as none."""
        return self.expression(block, Kind.BOOL) if block and block.texts[0].word != "}" else None

    def number(self, block: Block, least: float = -math.inf) -> float:
        """Read a constant number."""
        expr = self.expression(block)
        if not expr.is_constant or not math.isfinite(expr.value):
            raise block.error("must be a finite number that does not depend on the state")
        if expr.value < least:
            raise block.error(f"must be at least {least:g}")
        return expr.value

    def positive(self, block: Block) -> float:
        """Read a constant number above 0."""
        if (value := float(self.number(block))) <= 0:
            raise block.error(f"must be positive, not {value:g}")
        return value

    def integer(self, block: Block, least: float = -math.inf) -> int:
        """Read a constant integer."""
        value = self.number(block, least)
        if value != int(value) or abs(value) >= 1 << 62:
            raise block.error(f"must be an integer, not {value}")
        return int(value)

    def parse_option(self, text: str, option: str) -> Expr:
        """Read an expression that comes from an option, and not from the file."""
        document = Document(option, text, is_option=True)
        cursor = expand(self.header, tokenize(document))
        syntax = read_expression(cursor)
        cursor.finish()
        return Frame(self, document).value(syntax)
