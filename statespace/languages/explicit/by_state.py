"""Sets of states and measures that are given as arrays, or by the states' names."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.core.errors import InputError
from sojourn.statespace.expressions import Expr, Kind, node, variable
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.text import clean
from sojourn.statespace.model import Model


def as_array(given: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(sorted(given) if isinstance(given, Set) else given)
    except TypeError, ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be text, or an array of numbers or Booleans")
    return array


def digest_of(array: np.ndarray) -> str:
    digest = hashlib.sha256(array.dtype.str.encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).data)
    return digest.hexdigest()


def _values_of(given: Any, states: int, what: str) -> np.ndarray:
    """Copy one value per state, as Booleans, 64-bit integers or finite doubles."""
    array = as_array(given, what)
    if array.shape not in ((states,), (states, 1), (1, states)):
        raise InputError(f"{what} needs one value for each of {states:,} states, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} has a value that is not finite")
    is_whole = array.dtype.kind in "iu" and max(-int(array.min()), int(array.max())) < 1 << 62
    return array.ravel().astype(np.int64 if is_whole else bool if array.dtype == bool else float)


def state_name(given: Any) -> str:
    """Spell a cell or a frame's label as an expression can quote it."""
    text = clean(str(given))
    if not text.isprintable():
        text = re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1f\x7f]", "", text)
    text = " ".join(text.split())
    # How a spreadsheet is kept from taking text for a number or a formula.
    text = re.sub(r"""^="(.*)"$|^'(?=[-+=@])""", r"\1", text)
    return re.sub(r"^(-?\d+)\.0$", r"\1", text).replace('"', "'")


def whole_numbers(names: Sequence[str]) -> list[int]:
    """Return the names as numbers, if all of them are."""
    are_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name) for name in names)
    return [int(name) for name in names] if are_whole else []


@dataclass(frozen=True)
class States:
    """How a chain's states are referred to. Where their names are numbers, a number is a name."""

    count: int
    first: int = 0
    names: Sequence[str] = ()

    def mask(self, given: Any, what: str) -> np.ndarray:
        """Read a set of states: a Boolean mask, numbers or names."""
        if self.names:
            items = np.asarray(list(given) if isinstance(given, Set) else given, object).ravel()
            if len(items) and all(isinstance(item, bool | np.bool_) for item in items):
                return self.values(given, what)
            if whole_numbers(self.names) or any(isinstance(item, str) for item in items):
                mask = np.zeros(self.count, np.bool_)
                mask[self._positions(items, what)] = True
                return mask
        first, states = self.first, self.count
        array = as_array(given, what)
        if array.dtype.kind == "b":
            return _values_of(array, states, what)
        if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
            raise InputError(f"{what} must be a flat list of states, or a Boolean mask")
        array, last = array.ravel(), first + states - 1
        if len(array) == states > 2 and np.isin(array, (0, 1)).all():
            raise InputError(f"{what}: this looks like a mask of 0 and 1; give it as Booleans")
        for wrong in array[~((array >= first) & (array <= last) & (array == np.floor(array)))][:1]:
            raise InputError(f"{what}: {wrong} is not a state; they run from {first} to {last}")
        mask = np.zeros(states, np.bool_)
        mask[array.astype(np.int64) - first] = True
        return mask

    def values(self, given: Any, what: str) -> np.ndarray:
        """Read a value for each state. A dictionary or a series gives them by name, or else 0."""
        if not (self.names and _is_by_name(given, self._position)):
            return _values_of(given, self.count, what)
        keys, listed = zip(*given.items(), strict=True)
        some = _values_of(listed, len(keys), what)
        values = np.zeros(self.count, some.dtype)
        values[self._positions(keys, what)] = some
        return values

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    def _positions(self, keys: Any, what: str) -> list[int]:
        names = [state_name(key) for key in keys]
        for name in names:
            if name not in self._position:
                hint = similar(name, self.names)
                raise InputError(f"{what}: no state is named {quote(name)}{hint}")
        return [self._position[name] for name in names]


def spelt_out(given: Any) -> np.ndarray | None:
    """Return a set or a measure as texts, if it goes by the states' names."""
    if _is_by_name(given, {}):
        return np.array([f"{key}: {value}" for key, value in given.items()])
    if isinstance(given, Collection) and getattr(given, "dtype", np.dtype(object)).kind in "OU":
        items = list(given) if getattr(given, "ndim", 1) == 1 else []
        if any(isinstance(item, str) for item in items):
            return np.array(sorted(map(str, items)))
    return None


def _is_by_name(given: Any, names: Mapping[str, int]) -> bool:
    """A series whose index only counts its rows is an array, unless the states are named so."""
    if not (hasattr(given, "items") and len(given)):
        return False
    keys = [state_name(key) for key, _ in given.items()]
    only_counts = keys == [*map(str, range(len(keys)))] and not isinstance(given, Mapping)
    return not only_counts or all(key in names for key in keys)


def kind_of(values: np.ndarray) -> Kind:
    return {"b": Kind.BOOL, "i": Kind.INT, "f": Kind.REAL}[values.dtype.kind]


def array_expression(model: Model, given: Any, what: str, is_set: bool) -> Expr:
    """Return the expression that looks a state's value up by its number."""
    if not model.numbers_its_states:
        raise InputError(
            f"{what} must be an expression in the model's language, as text; only the states of "
            "a matrix have numbers"
        )
    number = model.variables[0]
    first = number.low
    states = States(number.high - first + 1, first, model.state_names)
    values = states.mask(given, what) if is_set else states.values(given, what)
    return node("lookup", kind_of(values), (variable(number.name),), lambda at: values[at - first])
