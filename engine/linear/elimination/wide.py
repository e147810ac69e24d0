"""Numbers with the digits of a double and an exponent that never runs out.

A wide number is a pair of doubles, fraction * 2^power, with a whole power. Zero is (0, -inf). It is
normal if 1 <= |fraction| < 2; products and sums of normal numbers may stay as they come. Kernels
compute with `normal`, `plus` and `power_of_two`, which have no branch, and take doubles or the
vectors of `core.simd` alike.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sojourn.core.jit import inline
from sojourn.engine.operators.double_double import add_exactly

_BIAS = 1023
"""Of a double's exponent."""
_FRACTION_BITS = 52
_WHOLE = 2.0**_FRACTION_BITS
"""Adding this to a small whole number puts it into the low bits of a double."""
_PAST_DOUBLES = 2200
"""A shift by so many bits takes any double to 0 or to infinity."""

type Parts = tuple[np.ndarray, np.ndarray]
"""An array of wide numbers as kernels take it: the fractions, and the powers."""


@dataclass(frozen=True, eq=False)
class Wide:
    """An array of normal wide numbers."""

    fractions: np.ndarray
    powers: np.ndarray

    @staticmethod
    def of(doubles: np.ndarray, powers: np.ndarray | int = 0) -> Wide:
        """Return doubles * 2^powers, exactly."""
        halves, exponents = np.frexp(np.asarray(doubles, np.float64))
        return Wide(2 * halves, np.where(halves == 0, -np.inf, exponents - 1.0 + powers))

    def __len__(self) -> int:
        return len(self.fractions)

    def __getitem__(self, which: np.ndarray | slice) -> Wide:
        return Wide(self.fractions[which], self.powers[which])

    def log2(self) -> np.ndarray:
        """Return the logarithms to base 2, as doubles."""
        with np.errstate(divide="ignore"):
            return self.powers + np.log2(self.fractions)

    def top(self) -> int:
        """Return the power by which `scaled` brings the largest into [1, 2); 0 if all are 0."""
        largest = self.powers.max(initial=-np.inf)
        return int(largest) if largest > -np.inf else 0

    def scaled(self, powers: np.ndarray | int) -> np.ndarray:
        """Return the doubles self * 2^-powers: exact, unless they underflow or become inf."""
        shifts = np.clip(self.powers - powers, -_PAST_DOUBLES, _PAST_DOUBLES).astype(np.int32)
        with np.errstate(over="ignore", under="ignore"):
            return np.ldexp(self.fractions, shifts)


class _Emitter:
    """Emits LLVM instructions on doubles, or on vectors of them."""

    def __init__(self, builder: Any, real: Any) -> None:
        self.builder, self.real, self.word = builder, real, ir.IntType(64)
        if isinstance(real, ir.VectorType):
            self.word = ir.VectorType(self.word, real.count)

    def larger(self, a: Any, b: Any) -> Any:
        """Return b if a is NaN, as the difference of the powers of two zeros is."""
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def power_of_two(self, power: Any) -> Any:
        builder = self.builder
        biased = builder.fadd(self.larger(power, self.real(-_BIAS)), self.real(_WHOLE + _BIAS))
        bits = builder.shl(builder.bitcast(biased, self.word), self.word(_FRACTION_BITS))
        return builder.bitcast(bits, self.real)

    def plus(self, a: Any, a_power: Any, b: Any, b_power: Any) -> list[Any]:
        builder, power = self.builder, self.larger(a_power, b_power)
        a = builder.fmul(a, self.power_of_two(builder.fsub(a_power, power)))
        b = builder.fmul(b, self.power_of_two(builder.fsub(b_power, power)))
        return [builder.fadd(a, b), power]

    def normal(self, fraction: Any, power: Any) -> list[Any]:
        builder, real, word = self.builder, self.real, self.word
        bits = builder.bitcast(fraction, word)
        field = builder.and_(bits, word(0x7FF << _FRACTION_BITS))
        fraction = builder.or_(builder.xor(bits, field), builder.bitcast(real(1.0), word))
        biased = builder.lshr(field, word(_FRACTION_BITS))
        biased = builder.bitcast(builder.or_(biased, builder.bitcast(real(_WHOLE), word)), real)
        power = builder.fadd(power, builder.fsub(biased, real(_WHOLE + _BIAS)))
        zero = builder.icmp_unsigned("==", field, word(0))
        return [
            builder.select(zero, real(0.0), builder.bitcast(fraction, real)),
            builder.select(zero, real(-math.inf), power),
        ]


def _emitted(method: Any, result: Any, *arguments: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        found = method(_Emitter(builder, values[0].type), *values)
        return context.make_tuple(builder, result, found) if isinstance(found, list) else found

    return result(*arguments), build


@intrinsic
def larger(_context: Any, a: Any, b: Any) -> Any:
    """Return the larger power; b if a is NaN."""
    return _emitted(_Emitter.larger, a, a, a)


@intrinsic
def power_of_two(_context: Any, power: Any) -> Any:
    """Return 2^power for a power up to 1023; 0 if it is below -1022 or NaN."""
    return _emitted(_Emitter.power_of_two, power, power)


@intrinsic
def plus(_context: Any, a: Any, a_power: Any, b: Any, b_power: Any) -> Any:
    """Add two wide numbers, with one rounding."""
    return _emitted(_Emitter.plus, types.UniTuple(a, 2), a, a, a, a)


@intrinsic
def normal(_context: Any, fraction: Any, power: Any) -> Any:
    """Return the same wide number in normal form. The fraction must not be subnormal."""
    return _emitted(_Emitter.normal, types.UniTuple(fraction, 2), fraction, fraction)


@inline
def add_to(numbers: Parts, at: int, term: float, power: float) -> None:
    """Add term * 2^power to the wide number at `at`."""
    fractions, powers = numbers
    index = np.uint64(at)
    fractions[index], powers[index] = plus(fractions[index], powers[index], term, power)


@inline
def total(numbers: Parts, begin: int, end: int) -> tuple[float, float]:
    """Return the normal sum of a range, compensated so that it rounds once."""
    fractions, powers = numbers
    top, high, low = -math.inf, 0.0, 0.0
    for at in range(np.uint64(begin), np.uint64(end)):
        top = larger(powers[at], top)
    for at in range(np.uint64(begin), np.uint64(end)):
        high, low = add_exactly(high, low, fractions[at] * power_of_two(powers[at] - top))
    return normal(high + low, top)
