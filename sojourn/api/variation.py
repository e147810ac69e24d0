"""Reading the values that constants are to take."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import InputError, LimitError

type Value = bool | int | float
type Point = dict[str, Value]
"""A value for each varied name. A name may be those of several constants, joined by "+"."""

MOST_POINTS = 10_000
_EXACT_INTEGERS = 2**53
"""From here on every double is whole."""
_SWEEP_FORMS = "NAME=V1,V2,.. or NAME=START:STOP:STEP"


@dataclass(frozen=True)
class Variation:
    """The values of each name. A sweep takes all combinations, and the last name runs fastest."""

    values: dict[str, list[Value]]
    reaches_tails: bool = False
    """Whether passages are followed far into their tails, for a logarithmic plot."""

    @property
    def points(self) -> list[Point]:
        rows = itertools.product(*self.values.values())
        return [dict(zip(self.values, row, strict=True)) for row in rows]


class Batching(NamedTuple):
    """How a question answers several points in one call, as for a constant that only bounds time.

    All functions take the subject, one more argument, and the question's other keywords.
    """

    names: Callable[..., Collection[str]]
    """Given the varied constants' names, returns those that one call can vary."""
    ask: Callable[..., Sequence[Any]]
    """Given a list of constants by name, returns a result for each. The keyword `constants` has
    the first of them."""
    read: Callable[..., Any]
    """Given a point's constants, some of which may not be the model's, returns the model."""


type Vary = str | Sequence[str] | Mapping[str, Any] | Variation


def read_variation(given: Vary) -> Variation:
    """Read "NAME=VALUES", a list of such texts, or a dictionary of texts or numbers by name."""
    if isinstance(given, Variation):
        return given
    values = {name: _values(name, item) for name, item in _by_name(given, _SWEEP_FORMS).items()}
    _check_count(math.prod(map(len, values.values())))
    return Variation(values)


def read_range(given: Vary) -> tuple[str, int | float, int | float]:
    """Read "NAME=LOW:HIGH", or a dictionary of one name and its two ends."""
    (name, ends), *others = _by_name(given, "NAME=LOW:HIGH").items()
    if others:
        raise InputError("`vary`: size takes one range; join names that share it, as in a+b=1:8")
    if isinstance(ends, range) and ends:
        ends = ends[0], ends[-1]
    values = _listed(name, ends.split(":") if isinstance(ends, str) else ends)
    if len(values) != 2 or any(isinstance(value, bool) for value in values):
        raise InputError(f"`vary`: size needs two numbers, as in {name}=LOW:HIGH, not {ends!r}")
    return name, min(values), max(values)


def constants_at(point: Point) -> dict[str, Value]:
    return {name: value for joined, value in point.items() for name in names_in(joined)}


def names_in(joined: str) -> list[str]:
    return [name.strip() for name in joined.split("+")]


def read_value(option: str, name: str, text: str) -> Value:
    """Read a constant's value as the command line gives it."""
    if text.strip().lower() in ("true", "false"):
        return text.strip().lower() == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    raise InputError(f"{option}: {name} must be a number, true or false, not '{text}'")


def _as_written(number: Fraction) -> int | float:
    """Return a value of a range as a user would give it: a whole one as an integer.

    That matters where a constant has no declared type, as N / 2 then drops the remainder.
    """
    return int(number) if number % 1 == 0 and abs(number) < _EXACT_INTEGERS else float(number)


def _by_name(given: Any, forms: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(name), item) for name, item in given.items()]
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        for text in texts:
            if not (isinstance(text, str) and text.count("=") == 1):
                raise InputError(f"`vary`: {text!r} needs the form {forms}, with one NAME")
        pairs = [(name.strip(), item) for name, item in (text.split("=") for text in texts)]
    names = [name for joined, _ in pairs for name in names_in(joined)]
    if not (names and all(names)):
        raise InputError(f"`vary` needs the name of a constant, as in {forms}")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"`vary`: {repeated[0]} is given twice")
    return dict(pairs)


def _values(name: str, given: Any) -> list[Value]:
    if isinstance(given, str):
        parts = filter(str.strip, given.split(","))
        values = [value for part in parts for value in _stepped(name, part)]
    else:
        values = _listed(name, given)
    if not values:
        raise InputError(f"`vary`: {name} has no values; write {_SWEEP_FORMS}")
    return list(dict.fromkeys(values))


def _listed(name: str, given: Any) -> list[Value]:
    is_many = isinstance(given, Iterable) and getattr(given, "ndim", None) != 0
    items = list(itertools.islice(given, MOST_POINTS + 1)) if is_many else [given]
    _check_count(len(items))
    values = []
    for item in items:
        value = item.item() if isinstance(item, np.generic) else item
        value = read_value("`vary`", name, value) if isinstance(value, str) else value
        if not (isinstance(value, int | float) and abs(value) < 1e308):
            raise InputError(f"`vary`: {name} must be a finite number, true or false, not {item!r}")
        values.append(value)
    return values


def _stepped(name: str, text: str) -> list[Value]:
    """Read one value, or a range. Its steps are exact, so that the third of 0.1 is 0.3."""
    parts = _listed(name, text.split(":"))
    if len(parts) == 1:
        return parts
    is_whole = all(type(part) is int for part in parts)
    parts += [1] * (len(parts) == 2 and is_whole)
    if len(parts) != 3 or any(isinstance(part, bool) for part in parts):
        raise InputError(f"`vary`: '{text}' needs three numbers, as in {name}=START:STOP:STEP")
    start, stop, step = (Fraction(repr(part)) for part in parts)
    if not step or (stop - start) / step < 0:
        raise InputError(
            f"`vary`: steps of {parts[2]} do not lead {name} from {parts[0]} to {parts[1]}"
        )
    count = math.floor((stop - start) / step + Fraction(1, 10**9)) + 1
    _check_count(count)
    return [(int if is_whole else _as_written)(start + k * step) for k in range(count)]


def _check_count(points: int) -> None:
    if points > MOST_POINTS:
        raise LimitError(f"`vary` gives more than {MOST_POINTS:,} points; take larger steps")
