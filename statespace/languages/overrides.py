"""The values that `constants` gives to a model's constants."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from sojourn.core.errors import BadConstant, UnknownConstant
from sojourn.statespace.expressions import Expr, Kind, constant
from sojourn.statespace.languages.syntax.operators import KIND_NAMES
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.text import clean
from sojourn.statespace.model import Source

EXAMPLE_VALUES = {Kind.BOOL: True, Kind.INT: 1, Kind.REAL: 1.0}
"""For a message that asks for a constant."""


def given_constants(source: Source, known: Collection[str]) -> dict[str, bool | int | float]:
    """Return the given values as plain finite numbers, once each is known to be the model's."""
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
    is_whole = value == int(value) and abs(value) < 1 << 63
    if isinstance(value, bool) != (kind == Kind.BOOL) or (kind == Kind.INT and not is_whole):
        raise BadConstant(
            f"`constants`: {name} must be {KIND_NAMES[kind]}, not {str(value).lower()}"
        ).blaming(name)
    return constant({Kind.BOOL: bool, Kind.INT: int, Kind.REAL: float}[kind](value))
