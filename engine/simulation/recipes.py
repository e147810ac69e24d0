"""Reading a Laplace transform as a recipe for drawing its delay.

A sum is a mixture, a product a convolution, 1 / (b + c s) an exponential stage, exp(-d s) a fixed
delay, and 1 / (c - L) a geometric number of repeats. Weights and parameters stay expressions of
the state, and so does the condition under which the reading is right.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from sojourn.distributions.laws import PARAMETRIC, Deterministic, Gamma, Law, Uniform
from sojourn.statespace.delays.standard import STANDARD
from sojourn.statespace.expressions import (
    LAPLACE_VARIABLE,
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    convert,
    walk,
)

MAYBE, JUMP, REPEAT, AGAIN, END = range(-5, 0)
"""The actions that steer a recipe. One from 0 up draws from that law of `PARAMETRIC`."""
_GAMMA, _FIXED = PARAMETRIC.index(Gamma), PARAMETRIC.index(Deterministic)
_LONGEST = 4096
"""The most steps that a recipe may have."""
_ZERO, _ONE = constant(0.0), constant(1.0)


class Step(NamedTuple):
    """One step of a recipe. A draw adds to the delay; its operands are `variate_parameters`.

    MAYBE goes on with probability `first`, or else jumps. REPEAT runs the steps up to its AGAIN
    `first` times. A jump counts from the step itself.
    """

    action: int
    first: Expr = _ZERO
    second: Expr = _ZERO
    jump: int = 0


@dataclass(frozen=True)
class Recipe:
    """Where `valid` holds, the transform is `mass` times that of the delay that `steps` draw."""

    mass: Expr
    steps: tuple[Step, ...] = ()
    valid: Expr = TRUE


class _Forms(NamedTuple):
    """What is known of an expression f of s."""

    recipe: Recipe | None = None
    reciprocal: Recipe | None = None
    line: tuple[Expr, Expr] | None = None
    """(b, c), if f = b + c s."""
    gap: tuple[Recipe, Recipe] | None = None
    """Two fixed delays, if f is their difference."""


def recipe_of(transform: Expr) -> Recipe | None:
    """Return the recipe for a transform's delay, or None if it has no known form."""
    forms: dict[Expr, _Forms] = {}
    for expr in walk(transform):
        found = _read(expr, [forms[arg] for arg in expr.args])
        if found.line and not found.reciprocal:
            found = found._replace(reciprocal=_stage(*found.line))
        too_long = any(recipe and len(recipe.steps) > _LONGEST for recipe in found[:2])
        forms[expr] = _Forms() if too_long else found
    return forms[transform].recipe


def _read(expr: Expr, args: list[_Forms]) -> _Forms:
    """Return the forms of an expression, given those of its arguments."""
    if expr.kind != Kind.TRANSFORM:
        value = convert(expr, Kind.REAL)
        return _Forms(Recipe(value), Recipe(apply("div", 1.0, value)), (value, _ZERO))
    if expr is LAPLACE_VARIABLE:
        return _Forms(line=(_ZERO, _ONE))
    if expr.op in STANDARD:
        return _Forms(_standard(expr.op, *expr.args[:-1]))
    if expr.op == "if":
        return _Forms(_chosen(expr.args[0], args[1].recipe, args[2].recipe))
    if expr.op == "neg":
        return _Forms(line=_scaled(args[0].line, "mul", constant(-1.0)))
    if expr.op == "exp":
        return _exponential(args[0].line)
    if expr.op == "sqrt":
        return _raised(args[0], constant(0.5))
    if expr.op == "pow" and expr.args[1].kind != Kind.TRANSFORM:
        return _raised(args[0], expr.args[1])
    if expr.op == "pow" and expr.args[0].kind != Kind.TRANSFORM:
        return _exponential(_scaled(args[1].line, "mul", apply("log", expr.args[0])))
    if expr.op in ("add", "sub"):
        return _sum(expr.op, *args)
    if expr.op in ("mul", "div"):
        return _product(expr, *args)
    return _Forms()


def _all(*conditions: Expr) -> Expr:
    return combine("and", conditions, True)


def _usable(value: Expr) -> Expr:
    return _all(apply("ge", value, 0.0), apply("lt", value, math.inf))


def _is_whole(value: Expr) -> Expr:
    return apply("eq", apply("floor", value), value)


def _provided(recipe: Recipe, condition: Expr) -> Recipe:
    return replace(recipe, valid=_all(recipe.valid, condition))


def _draw(law: type[Law], first: Expr, second: Expr = _ZERO, mass: Expr = _ONE) -> Recipe:
    """Return the recipe of one variate, given the law's `variate_parameters`."""
    conditions = [apply("le", first, second)] if law is Uniform else []
    for value, least in zip((first, second), law.lower_limits, strict=True):
        conditions += [apply("ge", value, least), apply("lt", value, math.inf)]
    return Recipe(mass, (Step(PARAMETRIC.index(law), first, second),), _all(*conditions))


def _standard(name: str, *arguments: Expr) -> Recipe:
    """Return the recipe of a standard transform. Its law holds expressions in place of numbers."""
    law = STANDARD[name].law(*arguments)
    if isinstance(law, Gamma):
        shape, scale = _as_expression(law.shape), apply("div", 1.0, law.rate)
        recipe = _draw(Gamma, shape, scale)
        return _provided(recipe, _is_whole(shape)) if name == "erlangLT" else recipe
    return _draw(type(law), *map(_as_expression, law.variate_parameters))


def _as_expression(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else constant(value)


def _stage(b: Expr, c: Expr) -> Recipe:
    """Return the recipe of 1 / (b + c s)."""
    return _draw(Gamma, _ONE, apply("div", c, b), apply("div", 1.0, b))


def _scaled(line: tuple[Expr, Expr] | None, op: str, by: Expr) -> tuple[Expr, Expr] | None:
    if line is None:
        return None
    b, c = (part if part is _ZERO else apply(op, part, by) for part in line)
    return b, c


def _exponential(line: tuple[Expr, Expr] | None) -> _Forms:
    """Return the forms of exp(b + c s): a fixed delay, or the reciprocal of one."""
    if line is None:
        return _Forms()
    b, c = line
    return _Forms(
        _draw(Deterministic, apply("neg", c), mass=apply("exp", b)),
        _draw(Deterministic, c, mass=apply("exp", apply("neg", b))),
    )


def _either(chance: Expr, first: Recipe, second: Recipe) -> tuple[Step, ...]:
    """Return the steps that follow `first` with this chance, and else `second`."""
    return (
        Step(MAYBE, convert(chance, Kind.REAL), jump=len(first.steps) + 2),
        *first.steps,
        Step(JUMP, jump=len(second.steps) + 1),
        *second.steps,
    )


def _chosen(test: Expr, then: Recipe | None, otherwise: Recipe | None) -> Recipe:
    unknown = Recipe(_ONE, valid=constant(False))
    then, otherwise = then or unknown, otherwise or unknown
    return Recipe(
        apply("if", test, then.mass, otherwise.mass),
        _either(test, then, otherwise),
        apply("if", test, then.valid, otherwise.valid),
    )


def _is_weight(part: Recipe) -> Expr:
    """Return the condition that a term can be part of a mixture."""
    return apply("or", apply("eq", part.mass, 0.0), _all(_usable(part.mass), part.valid))


def _sum(op: str, left: _Forms, right: _Forms) -> _Forms:
    if left.line and right.line:
        b, c = (apply(op, *pair) for pair in zip(left.line, right.line, strict=True))
        return _Forms(line=(b, c))
    first, second = left.recipe, right.recipe
    if first is None or second is None:
        return _Forms()
    if op == "add":
        mass = apply("add", first.mass, second.mass)
        steps = _either(apply("div", first.mass, mass), first, second)
        return _Forms(Recipe(mass, steps, _all(_is_weight(first), _is_weight(second))))
    fixed = all(step.action == _FIXED for step in first.steps + second.steps)
    repeats = None if first.steps else _geometric(first.mass, second)
    return _Forms(reciprocal=repeats, gap=(first, second) if fixed else None)


def _geometric(c: Expr, body: Recipe) -> Recipe:
    """Return the recipe of 1 / (c - body): the sum over n of body^n / c^(n + 1)."""
    chance, length = apply("div", body.mass, c), len(body.steps)
    return Recipe(
        apply("div", 1.0, apply("sub", c, body.mass)),
        (Step(MAYBE, chance, jump=length + 2), *body.steps, Step(JUMP, jump=-length - 1)),
        _all(body.valid, apply("ge", chance, 0.0), apply("lt", chance, 1.0)),
    )


def _both(first: Recipe | None, second: Recipe | None) -> Recipe | None:
    """Return the recipe of a product of transforms: one delay after the other."""
    if first is None or second is None:
        return None
    mass = apply("mul", first.mass, second.mass)
    return Recipe(mass, first.steps + second.steps, _all(first.valid, second.valid))


def _product(expr: Expr, left: _Forms, right: _Forms) -> _Forms:
    line = None
    if expr.args[1].kind != Kind.TRANSFORM:
        line = _scaled(left.line, expr.op, expr.args[1])
    elif expr.args[0].kind != Kind.TRANSFORM and expr.op == "mul":
        line = _scaled(right.line, "mul", expr.args[0])
    if expr.op == "mul":
        return _Forms(
            _both(left.recipe, right.recipe), _both(left.reciprocal, right.reciprocal), line
        )
    if left.gap and right.line and right.line[0] is _ZERO:
        return _Forms(_uniform(*left.gap, right.line[1]))
    return _Forms(_both(left.recipe, right.reciprocal), _both(left.reciprocal, right.recipe), line)


def _uniform(first: Recipe, second: Recipe, c: Expr) -> Recipe:
    """Return the recipe of (first - second) / (c s), for two fixed delays of the same mass."""
    a, b = (combine("add", (step.first for step in end.steps), 0.0) for end in (first, second))
    mass = apply("div", apply("mul", first.mass, apply("sub", b, a)), c)
    recipe = _draw(Uniform, apply("min", a, b), apply("max", a, b), mass)
    return _provided(recipe, apply("eq", first.mass, second.mass))


def _raised(base: _Forms, power: Expr) -> _Forms:
    up, down = base.recipe, base.reciprocal
    if up and (not power.is_constant or power.value >= 0):
        return _Forms(_power(up, power), _power(down, power))
    # A line has a reciprocal alone, and the sign of its power may depend on the state.
    negated = apply("neg", power)
    return _Forms(_power(down, negated), _power(up, negated) or _power(down, power))


def _power(base: Recipe | None, power: Expr) -> Recipe | None:
    """Return the recipe of a power of a transform: its delay, repeated."""
    if base is None:
        return None
    mass, valid = apply("pow", base.mass, power), _all(base.valid, _usable(power))
    if all(step.action in (_GAMMA, _FIXED) for step in base.steps):
        # These are infinitely divisible: the power multiplies the shape, or the time.
        steps = (step._replace(first=apply("mul", step.first, power)) for step in base.steps)
        return Recipe(mass, tuple(steps), valid)
    length = len(base.steps)
    loop = (Step(REPEAT, power, jump=length + 2), *base.steps, Step(AGAIN, jump=-length))
    return Recipe(mass, loop, _all(valid, _is_whole(power)))
