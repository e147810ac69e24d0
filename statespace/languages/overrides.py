"""The values that `constants` gives to a model's constants."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real

from sojourn.core.errors import BadConstant, UnknownConstant
from sojourn.statespace.expressions import Expr, Kind, constant, convert
from sojourn.statespace.languages.syntax.grammar import KIND_NAMES
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.text import clean
from sojourn.statespace.model import Source

_TYPES = {Kind.BOOL: bool, Kind.INT: int, Kind.REAL: float}


def given_constants(source: Source, known: Collection[str]) -> dict[str, bool | int | float]:
    """Return the given values as finite Python numbers, once each is known to be the model's."""
    values: dict[str, bool | int | float] = {}
    for spelling, value in source.constants.items():
        name = clean(spelling)
        if name not in known:
            listing = f"; it has {', '.join([*known][:20])}" if known else "; it has none"
            hint = similar(name, known) or listing
            cause = f"`constants`: {source.name} has no constant {quote(name)}{hint}"
            raise UnknownConstant(cause).blaming(spelling)
        if isinstance(value, bool):
            values[name] = value
        elif isinstance(value, Integral) and abs(int(value)) < 1 << 63:
            values[name] = int(value)
        elif isinstance(value, Real) and not isinstance(value, Integral) and math.isfinite(value):
            values[name] = float(value)
        else:
            raise BadConstant(
                f"`constants`: {name} must be a 64-bit integer, a finite real or a Boolean"
            ).blaming(spelling)
    return values


def constant_of_kind(name: str, value: bool | int | float, kind: Kind) -> Expr:
    """Return a given value as a constant of the declared type, or refuse it."""
    is_whole = value == int(value) and abs(value) < 1 << 63
    if isinstance(value, bool) != (kind == Kind.BOOL) or (kind == Kind.INT and not is_whole):
        raise BadConstant(
            f"`constants`: {name} must be {KIND_NAMES[kind]}, not {str(value).lower()}"
        ).blaming(name)
    return constant(_TYPES[kind](value))


def overridden(default: Expr, given: bool | int | float | None) -> Expr:
    """Return the value of a constant that declares no type. A real one stays real."""
    value = default if given is None else constant(given)
    return convert(value, max(value.kind, default.kind))


def no_value(kinds: Mapping[str, Kind], noun: str = "constant") -> str:
    """Say that these constants need values, and how to give them."""
    names, example = ", ".join(kinds), {name: _TYPES[kind](1) for name, kind in kinds.items()}
    subject = f"{noun}s {names} have" if len(kinds) > 1 else f"{noun} {names} has"
    return f"the {subject} no value; give yours as in `constants={example}`"
