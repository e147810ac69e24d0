"""How a state is packed into a key: a row of 64-bit words.

The first variable takes the highest bits, so keys sort as the variables' values do. The sign bit
stays clear, which leaves -1 free to mark an empty slot.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sojourn.core.errors import InputError
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, Kind, variables_in
from sojourn.statespace.model import Model, Variable

_BITS = 63
_BATCH = 1 << 15
_DTYPES = {Kind.BOOL: np.bool_}


class Keys(Protocol):
    """The keys of some states: an array with a row for each, or what lists them on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, states: slice | np.ndarray, /) -> np.ndarray: ...


def key_batches(keys: Keys) -> Iterator[tuple[slice, np.ndarray]]:
    """List keys in runs of bounded length. Yield the states of each run, and their keys."""
    for first in range(0, len(keys), _BATCH):
        yield slice(first, first + _BATCH), keys[first : first + _BATCH]


@dataclass(frozen=True)
class Field:
    """Holds `value - low`, for values up to `high`."""

    word: int
    shift: int
    bits: int
    low: int
    high: int

    @property
    def mask(self) -> int:
        return ((1 << self.bits) - 1) << self.shift

    def unpack(self, keys: np.ndarray) -> np.ndarray:
        values = keys[:, self.word] >> self.shift
        values &= (1 << self.bits) - 1
        return values + self.low if self.low else values


class Layout:
    def __init__(
        self, variables: Iterable[Variable], ranges: Mapping[str, tuple[int, int]] | None = None
    ) -> None:
        """Pack each variable for its whole range, or for the part of it that `ranges` gives."""
        self.variables = {variable.name: variable for variable in variables}
        self.fields: dict[str, Field] = {}
        word, free = 0, _BITS
        for name, variable in self.variables.items():
            low, high = (ranges or {}).get(name, (variable.low, variable.high))
            bits = (high - low).bit_length()
            if bits > _BITS:
                raise InputError(f"the range of {name} needs more than {_BITS} bits")
            if bits > free:
                word, free = word + 1, _BITS
            free -= bits
            self.fields[name] = Field(word, free if bits else 0, bits, low, high)
        self.words = word + 1

    @property
    def ranges(self) -> dict[str, tuple[int, int]]:
        return {name: (field.low, field.high) for name, field in self.fields.items()}

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Turn rows of variable values into keys."""
        keys = np.zeros((len(values), self.words), np.int64)
        for column, field in zip(values.T, self.fields.values(), strict=True):
            keys[:, field.word] |= (column.astype(np.int64) - field.low) << field.shift
        return keys

    def initial_key(self) -> np.ndarray:
        return self.pack(np.array([[v.initial for v in self.variables.values()]], np.int64))

    def columns(
        self, keys: np.ndarray, names: Iterable[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Unpack the named variables, or all."""
        fields = self.fields if names is None else {name: self.fields[name] for name in names}
        return {name: field.unpack(keys) for name, field in fields.items()}

    def values(self, keys: np.ndarray) -> np.ndarray:
        """Turn keys into rows of variable values."""
        return np.column_stack(list(self.columns(keys).values()))

    def mask_of(self, names: Iterable[str]) -> np.ndarray:
        """Return the key bits that hold these variables."""
        mask = np.zeros(self.words, np.int64)
        for name in names:
            mask[self.fields[name].word] |= self.fields[name].mask
        return mask

    def describe(self, key: np.ndarray) -> str:
        def shown(name: str, value: int) -> str:
            is_bool = self.variables[name].kind == Kind.BOOL
            return f"{name}={str(bool(value)).lower() if is_bool else value}"

        return ", ".join(shown(name, column[0]) for name, column in self.columns(key[None]).items())

    def evaluate(self, expr: Expr, keys: Keys, what: str) -> np.ndarray:
        """Evaluate in each state, to booleans or finite floats. Errors call it `what`."""
        names = variables_in(expr)
        values = np.empty(len(keys), _DTYPES.get(expr.kind, np.float64))
        for states, batch in key_batches(keys):
            part = values[states]
            try:
                part[:] = evaluate(expr, self.columns(batch, names))
                if expr.kind == Kind.REAL and not np.isfinite(part).all():
                    raise Fault("a value that is not finite", int(np.argmin(np.isfinite(part))))
            except Fault as fault:
                state = self.describe(batch[fault.index])
                raise InputError(f"{what}: {fault} in the state ({state})") from None
        return values


class Overflow(Exception):
    """A variable without a declared range has left the range that was guessed for it."""

    def __init__(self, name: str, value: int) -> None:
        super().__init__(name, value)
        self.name, self.value = name, value


def compact_layout(model: Model, overflows: Iterable[Overflow] = ()) -> Layout:
    """Guess ranges for variables that declare none, wide enough for the overflows seen so far."""
    guessed = {v.name: v for v in model.variables if not v.declared}
    if not guessed or model.starts is not None:
        return Layout(model.variables)
    seen = {name: [0, variable.initial] for name, variable in guessed.items()}
    counters = set()
    for command in model.commands:
        for name, value in command.updates:
            if name in guessed and value.is_constant:
                seen[name].append(int(value.value))
            elif name in guessed:
                counters.add(name)
    # Tokens move between counters, so a size that one has held is likely in all the others.
    common = max((abs(value) for name in counters for value in seen[name]), default=0)
    reach = dict.fromkeys(counters, max(common, 1).bit_length())
    for overflow in overflows:
        seen[overflow.name].append(overflow.value)
        needed = abs(overflow.value).bit_length()
        reach = {name: max(bits, min(needed, bits + 2)) for name, bits in reach.items()}
        reach[overflow.name] = max(reach[overflow.name], 2 * needed)
    below_zero = any(overflow.value < 0 for overflow in overflows)

    def layout_with(spare: int) -> Layout:
        ranges = {}
        for name, variable in guessed.items():
            low, high = min(seen[name]), max(seen[name])
            if name in counters:
                high = max(high, (1 << (reach[name] + spare)) - 1)
                low = min(low, -high - 1) if low < 0 or below_zero else 0
            ranges[name] = (max(low, variable.low), min(high, variable.high))
        return Layout(model.variables, ranges)

    # Bits left over in the last word are free, and may save a restart.
    best = layout_with(0)
    for spare in range(1, _BITS if counters else 0):
        roomier = layout_with(spare)
        if roomier.words > best.words or roomier.ranges == best.ranges:
            break
        best = roomier
    return best
