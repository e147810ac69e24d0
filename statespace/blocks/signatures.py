"""What expressions need to know of some of the variables: their signature.

Two blocks with the same values of it make the same function of the other variables out of those
expressions. It holds the largest parts that read nothing else, so `a + b + x > 3` needs only a + b.
"""

from collections.abc import Container, Iterable, Iterator

from sojourn.statespace.expressions import (
    COMPARISONS,
    TO_INTEGER,
    Expr,
    Kind,
    apply,
    combine,
    walk,
)

_DIVISIONS = ("div", "quotient", "remainder", "mod", "fmod")
_ASSOCIATIVE = ("and", "or", "min", "max")
_SUMS = ("add", "sub")


def signature(roots: Iterable[Expr], fixed: Container[str]) -> list[Expr]:
    """Return expressions of the `fixed` variables that hold all that the roots need of those."""
    pending = list(roots)
    reads_fixed, reads_others, seen = set[Expr](), set[Expr](), set[Expr]()
    for expr in walk(*pending):
        if expr.op == "variable":
            (reads_fixed if expr.value in fixed else reads_others).add(expr)
        for readers in (reads_fixed, reads_others):
            if not readers.isdisjoint(expr.args):
                readers.add(expr)
    found: dict[Expr, None] = {}
    while pending:
        expr = pending.pop()
        if expr in seen or expr not in reads_fixed:
            continue
        seen.add(expr)
        if expr not in reads_others:
            found.setdefault(expr)
            continue
        op, terms = _terms(expr)
        own = {term for term, _ in terms if term in reads_fixed and term not in reads_others}
        if op and len(own) > 1:
            signed = (term if plus else apply("neg", term) for term, plus in terms if term in own)
            found.setdefault(combine(op, signed, 0))
            terms = [(term, plus) for term, plus in terms if term not in own]
        pending += [term for term, _ in terms]
    return list(found)


def may_fault(*roots: Expr) -> bool:
    """Whether an expression may have no value. Products are taken to fit in 64 bits."""

    def may(expr: Expr) -> bool:
        if expr.op in _DIVISIONS:
            return not (expr.args[1].is_constant and expr.args[1].value > 0)
        return expr.kind == Kind.INT and expr.op in (*TO_INTEGER, "pow", "shl", "shr")

    return any(map(may, walk(*roots)))


def _terms(expr: Expr) -> tuple[str | None, list[tuple[Expr, bool]]]:
    """Return the operands with their signs, and the operation that may join any of them first."""
    is_whole = expr.args[0].kind == Kind.INT
    if is_whole and (expr.op in _SUMS or expr.op in COMPARISONS):
        sides = [(expr.args[0], True), (expr.args[1], expr.op == "add")]
        return "add", list(_flattened(sides, _SUMS))
    operands = [(arg, True) for arg in expr.args]
    if expr.op in _ASSOCIATIVE and expr.kind != Kind.REAL and not may_fault(expr):
        return expr.op, list(_flattened(operands, (expr.op,)))
    return None, operands


def _flattened(
    pending: list[tuple[Expr, bool]], ops: Container[str]
) -> Iterator[tuple[Expr, bool]]:
    while pending:
        expr, plus = pending.pop()
        if expr.op in ops:
            pending += [(expr.args[0], plus), (expr.args[1], plus != (expr.op == "sub"))]
        else:
            yield expr, plus
