"""`throughput(NAME)`, which an option's expression may hold in any language.

It is read as a leaf that no state can evaluate. A question puts a rate in its place, or refuses it.
"""

from sojourn.statespace.expressions import Expr, Kind, node, walk
from sojourn.statespace.languages.syntax.parsing import Term
from sojourn.statespace.languages.syntax.tokens import END, Cursor

THROUGHPUT = "throughput"
"""The function's name, the form of its `Term`, and the operation of its leaf."""


def read_throughput(cursor: Cursor) -> Term | None:
    """Read `throughput(NAME)` if it comes next. A name with spaces or brackets needs quotes."""
    at, words = cursor.at, []
    if not cursor.accept(THROUGHPUT, "("):
        return None
    while cursor.word not in (")", END):
        words.append(cursor.take().text.strip('"'))
    if not any(words):
        raise cursor.unexpected("the name of a transition or an action")
    cursor.expect(")")
    return Term(THROUGHPUT, "".join(words), at)


def throughput_leaf(name: str) -> Expr:
    """Return the leaf that stands for the firings of a transition or an action."""
    return node(THROUGHPUT, Kind.REAL, value=name)


def throughputs_in(expr: Expr) -> list[str]:
    """Return the names whose throughput an expression reads."""
    return [part.value for part in walk(expr) if part.op == THROUGHPUT]
