"""Typed expression trees, shared by all model languages.

Equal trees are the same object, so a formula used a thousand times is stored, walked and compiled
once. Build them with `constant`, `variable` and `apply`, which folds what is constant.
"""

import math
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from enum import IntEnum
from typing import Any


class Kind(IntEnum):
    """The type of a value. Each converts silently to those after it."""

    BOOL = 0
    INT = 1
    REAL = 2
    TRANSFORM = 3  # a function of the Laplace variable; never evaluated in a state


class Expr:
    """A node: `op` applied to `args`. A leaf keeps its number or its variable's name in `value`."""

    __slots__ = ("__weakref__", "args", "kind", "op", "value")
    op: str
    kind: Kind
    args: tuple[Expr, ...]
    value: Any

    @property
    def is_constant(self) -> bool:
        """Whether this is a leaf that holds a number or a truth value."""
        return self.op == "constant"

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, self.args))})" if self.args else str(self.value)


_nodes: weakref.WeakValueDictionary[Any, Expr] = weakref.WeakValueDictionary()


def node(op: str, kind: Kind, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """Return the one node with these fields, unchecked and unfolded."""
    # As numbers, 0.0 equals -0.0, and NaN does not equal itself.
    identity = (op, kind, args, value.hex() if type(value) is float else value)
    found = _nodes.get(identity)
    if found is None:
        found = _nodes[identity] = Expr()
        found.op, found.kind, found.args, found.value = op, kind, args, value
    return found


def constant(value: bool | int | float) -> Expr:
    """Return the leaf for a number or a truth value."""
    if isinstance(value, float):
        return node("constant", Kind.REAL, value=float(value))
    return node("constant", Kind.BOOL if isinstance(value, bool) else Kind.INT, value=value)


def variable(name: str, kind: Kind = Kind.INT) -> Expr:
    """Return the leaf for a state variable."""
    return node("variable", kind, value=name)


TRUE, FALSE = constant(True), constant(False)
LAPLACE_VARIABLE = node("s", Kind.TRANSFORM, value="s")
TRANSFORMS = {"expLT": 1, "detLT": 1} | dict.fromkeys(
    ("uniformLT", "erlangLT", "gammaLT", "weibullLT", "lognormalLT", "paretoLT"), 2
)
"""Transforms of standard delays, by the number of their parameters. The last argument is s."""


def _truncated_quotient(a: int, b: int) -> int:
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, float):
        return math.pow(base, exponent)
    if exponent < 0 or (exponent > 63 and abs(base) > 1):
        raise OverflowError
    return base**exponent


def _ieee_quotient(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


def _modulo(a: int, b: int) -> int:
    if b < 1:
        raise ValueError
    return a % b


def _extreme(choose: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """As IEEE 754's minimum and maximum: NaN spreads, and -0.0 is below 0.0."""
    return lambda a, b: b if math.isnan(b) else choose(a, b, key=lambda x: (x, math.copysign(1, x)))


def _shift(shift: Callable[[int, int], int]) -> Callable[[int, int], int]:
    return lambda value, bits: shift(value, bits if bits < 63 else -1)


COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_ANY = 1 << 65
_OFFSETS = {"eq": (0, 0), "lt": (-_ANY, -1), "le": (-_ANY, 0), "gt": (1, _ANY), "ge": (0, _ANY)}
"""The least and the most that a comparison of integers allows, relative to its right side."""
ARITHMETIC = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "min": _extreme(min),
    "max": _extreme(max),
    "pow": _power,
}
"""Integer if all arguments are, else real."""
INTEGER = {
    "quotient": _truncated_quotient,  # C's /
    "remainder": lambda a, b: a - b * _truncated_quotient(a, b),  # C's %
    "mod": _modulo,  # never negative
    "bitand": operator.and_,
    "bitor": operator.or_,
    "bitxor": operator.xor,
    "shl": _shift(operator.lshift),
    "shr": _shift(operator.rshift),
}
TO_INTEGER = {"floor": math.floor, "ceil": math.ceil, "trunc": math.trunc}
"""The ways to round a real to an integer."""
MATH = {
    name: getattr(math, name)
    for name in (
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "hypot", "fmod"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "erf", "erfc", "lgamma"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "copysign"),
    )
} | {"tgamma": math.gamma}
"""Real functions, under their names in the C library."""
_LOGIC = {"and": operator.and_, "or": operator.or_, "not": operator.not_}
_DIVISION = {"div": operator.truediv, "ieee_div": _ieee_quotient}
"""Of reals. To divide by zero is a fault in the first, and gives infinity or NaN in the second."""
_FOLD: dict[str, Any] = COMPARISONS | ARITHMETIC | INTEGER | TO_INTEGER | MATH | _LOGIC | _DIVISION


def convert(expr: Expr, kind: Kind) -> Expr:
    """Convert as C does: nonzero is true, true is 1, and reals are cut towards zero."""
    if expr.kind == kind or Kind.TRANSFORM in (kind, expr.kind):
        return expr
    if kind == Kind.BOOL:
        return apply("ne", expr, constant(0))
    if kind < expr.kind:
        return apply("trunc", expr)
    if expr.is_constant:
        return constant(int(expr.value) if kind == Kind.INT else float(expr.value))
    return node("convert", kind, (expr,))


def apply(op: str, *operands: Expr | bool | int | float) -> Expr:
    """Build `op(operands)`, converting operands as C does; a stricter language checks them first.

    `op` is a key of the tables above, or "if" (condition, then, else). All take one or two
    operands, but for "if" and the transforms. What cannot be folded, such as mod(1, 0), stays a
    node: it is an error only if it is ever evaluated.
    """
    args = [arg if isinstance(arg, Expr) else constant(arg) for arg in operands]
    first, last = args[0], args[-1]
    if first.kind == last.kind and first.op != "constant" and last not in (TRUE, FALSE):
        result = _PLAIN_RESULTS.get((op, first.kind))
        if result is not None:
            return node(op, result, tuple(args))
    if op == "if":
        kind = max(args[1].kind, args[2].kind)
        test, then, otherwise = convert(args[0], Kind.BOOL), *(convert(a, kind) for a in args[1:])
        if test.is_constant:
            return then if test.value else otherwise
        return node(op, kind, (test, then, otherwise))
    widest = max(Kind.INT, *(arg.kind for arg in args))
    if op in TRANSFORMS or widest == Kind.TRANSFORM:
        return node(op, Kind.TRANSFORM, tuple(convert(arg, Kind.REAL) for arg in args))
    if op in TO_INTEGER and widest == Kind.INT:
        return convert(args[0], Kind.INT)
    operand_kind, kind = _signature(op, widest)
    args = [convert(arg, operand_kind) for arg in args]
    if op == "ieee_div" and args[1].is_constant and args[1].value:
        op = "div"
    if op in ("and", "or"):
        neutral = constant(op == "and")
        if args[0].is_constant:
            return args[1] if args[0] is neutral else args[0]
        if args[1] is neutral:
            return args[0]
    if all(arg.is_constant for arg in args):
        try:
            value = _FOLD[op](*(arg.value for arg in args))
            if kind != Kind.INT or abs(value) < 1 << 63:
                return constant(value)
        except ArithmeticError, ValueError:
            pass
    return node(op, kind, tuple(args))


def _signature(op: str, widest: Kind) -> tuple[Kind, Kind]:
    """Return the kind of an operation's operands, and that of its result."""
    if op in COMPARISONS:
        return widest, Kind.BOOL
    if op in ARITHMETIC:
        return widest, widest
    if op in INTEGER:
        return Kind.INT, Kind.INT
    if op in TO_INTEGER:
        return Kind.REAL, Kind.INT
    return (Kind.BOOL, Kind.BOOL) if op in _LOGIC else (Kind.REAL, Kind.REAL)


_PLAIN_RESULTS: dict[tuple[str, Kind], Kind] = {
    (op, kind): _signature(op, max(kind, Kind.INT))[1]
    for op in COMPARISONS | ARITHMETIC | _LOGIC
    for kind in (Kind.BOOL, Kind.INT, Kind.REAL)
    if _signature(op, max(kind, Kind.INT))[0] == kind
}
"""A short cut for `apply`: the kind of the result, where operands need no conversion."""


def combine(op: str, operands: Iterable[Expr], empty: bool | int | float) -> Expr:
    """Apply a binary `op` from left to right over any number of operands."""
    result = None
    for operand in operands:
        result = operand if result is None else apply(op, result, operand)
    return constant(empty) if result is None else result


def walk(
    *roots: Expr, skip: Container[Expr] = (), within: Container[str] | None = None
) -> Iterator[Expr]:
    """Yield each distinct node once, after its arguments, without recursion.

    With `within`, go into the arguments of only those operations.
    """
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        expr, expanded = stack.pop()
        if expanded:
            yield expr
        elif expr not in seen and expr not in skip:
            seen.add(expr)
            stack.append((expr, True))
            if within is None or expr.op in within:
                stack.extend((arg, False) for arg in reversed(expr.args))


def conjuncts(condition: Expr) -> list[Expr]:
    """Return the distinct terms that `and` joins in a condition, from left to right."""
    return [term for term in walk(condition, within=("and",)) if term.op != "and"]


def as_range(
    test: Expr, variables: Container[str] = ("variable",), constants: Container[str] = ("constant",)
) -> tuple[Expr, Expr, int, int] | None:
    """Read a test as `bound + below <= subject <= bound + above`, if it says no more than that.

    Return (subject, bound, below, above). The first two are nodes of these kinds, and no reals.
    """
    if test.op in variables:
        return test, constant(1), 0, 0
    if test.op == "not" and test.args[0].op in variables:
        return test.args[0], constant(0), 0, 0
    if test.op in _OFFSETS and test.args[0].kind == Kind.INT:
        left, right = (arg.args[0] if arg.op == "convert" else arg for arg in test.args)
        below, above = _OFFSETS[test.op]
        if left.op in variables and right.op in constants:
            return left, right, below, above
        if left.op in constants and right.op in variables:
            return right, left, -above, -below
    return None


def variables_in(*roots: Expr) -> set[str]:
    """Return the names of the variables that the expressions read."""
    return {expr.value for expr in walk(*roots) if expr.op == "variable"}


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Replace nodes, and fold what becomes constant."""
    new = dict(replacements)
    for expr in walk(root, skip=replacements):
        args = [new[arg] for arg in expr.args]
        if args == list(expr.args):
            new[expr] = expr
        elif expr.op == "convert":
            new[expr] = convert(args[0], expr.kind)
        else:
            new[expr] = apply(expr.op, *args)
    return new[root]
