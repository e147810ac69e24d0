"""Complex arithmetic on 8 s-points at once, for use inside kernels.

A row of an array holds 8 real parts, then 8 imaginary parts. In a kernel it is a pair of vectors.
"""

from typing import Any

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.core import simd
from sojourn.core.jit import inline
from sojourn.core.simd import LANES

WIDTH = 2 * LANES
"""The doubles in a row."""


def new_rows(count: int) -> np.ndarray:
    """Return zeros, aligned so that no vector straddles two cache lines."""
    return mapped_zeros((count, WIDTH), np.float64)


def padded(points: np.ndarray) -> np.ndarray:
    """Repeat the last s-point until the lanes are full."""
    return np.append(points, np.full(-len(points) % LANES, points[-1]))


def packed(values: np.ndarray) -> np.ndarray:
    """Turn complex values, 8 along the last axis, into rows."""
    return np.concatenate([values.real, values.imag], axis=-1)


def unpacked(rows: np.ndarray) -> np.ndarray:
    """Undo `packed`."""
    return rows[..., :LANES] + 1j * rows[..., LANES:]


@inline
def real(number: float) -> Any:
    """Return number + 0i in every lane."""
    return simd.splat(number), simd.splat(0.0)


@inline
def load(array: np.ndarray, row: Any) -> Any:
    """Return array[row] as (real parts, imaginary parts)."""
    at = np.int64(row) * WIDTH
    return simd.load(array, at), simd.load(array, at + LANES)


@inline
def store(array: np.ndarray, row: Any, z: Any) -> None:
    """Set array[row] = z."""
    at = np.int64(row) * WIDTH
    simd.store(array, at, z[0])
    simd.store(array, at + LANES, z[1])


@inline
def add(a: Any, b: Any) -> Any:
    """Return a + b."""
    return simd.add(a[0], b[0]), simd.add(a[1], b[1])


@inline
def subtract(a: Any, b: Any) -> Any:
    """Return a - b."""
    return simd.subtract(a[0], b[0]), simd.subtract(a[1], b[1])


@inline
def scaled(z: Any, number: float) -> Any:
    """Return z times a real number."""
    factor = simd.splat(number)
    return simd.multiply(z[0], factor), simd.multiply(z[1], factor)


@inline
def multiply_add(a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""
    minus = simd.multiply(a[1], simd.splat(-1.0))
    return (
        simd.multiply_add(minus, b[1], simd.multiply_add(a[0], b[0], c[0])),
        simd.multiply_add(a[1], b[0], simd.multiply_add(a[0], b[1], c[1])),
    )


@inline
def multiply(a: Any, b: Any) -> Any:
    """Return a * b."""
    return multiply_add(a, b, real(0.0))


@inline
def reciprocal(z: Any) -> Any:
    """Return 1 / z, as conj(z) / |z|^2."""
    square = simd.multiply_add(z[0], z[0], simd.multiply(z[1], z[1]))
    factor = simd.divide(simd.splat(1.0), square)
    return simd.multiply(z[0], factor), simd.multiply(simd.multiply(z[1], simd.splat(-1.0)), factor)


@inline
def size(z: Any) -> Any:
    """Return |Re z| + |Im z|, which is at least |z|."""
    return simd.add(simd.absolute(z[0]), simd.absolute(z[1]))


@inline
def scaled_reciprocal(z: Any) -> Any:
    """Return 1 / z, also where |z|^2 would overflow or underflow."""
    factor = simd.divide(simd.splat(1.0), size(z))
    re, im = reciprocal((simd.multiply(z[0], factor), simd.multiply(z[1], factor)))
    return simd.multiply(re, factor), simd.multiply(im, factor)


@inline
def all_below(a: Any, limit: Any) -> bool:
    """Whether every lane of a real vector is below its limit."""
    return simd.total(simd.zero_below(a, limit)) == 0


@inline
def tally(sums: np.ndarray, row: int, amount: Any) -> None:
    """Add a real vector to a row of 8."""
    simd.store(sums, row * LANES, simd.add(simd.load(sums, row * LANES), amount))
