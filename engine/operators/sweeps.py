"""Symmetric Gauss-Seidel on each rank's own states, as a preconditioner in Eisenstat's form.

With the balance equations scaled to x = L x + U x + G x + b, where L and U are the triangles among
those states and G holds the entries of the ghosts, the preconditioned operator is

    (I - L)^-1 (I - L - U - G) (I - U)^-1 v  =  t + (I - L)^-1 (v - t - G t),    t = (I - U)^-1 v,

which reads each entry once.
"""

from typing import Any, Protocol

import numpy as np

from sojourn.cluster.vectors import Vector
from sojourn.core import simd
from sojourn.core.jit import inline
from sojourn.core.simd import LANES
from sojourn.statespace.arcs import Arrays


class Sweeps(Protocol):
    """A storage form's Gauss-Seidel sweeps."""

    def solve_upper(self, v: Vector, t: Vector) -> None:
        """Set t = (I - U)^-1 v. They may be the same vector."""

    def solve_lower(self, v: Vector, t: Vector) -> None:
        """Set t = (I - L)^-1 v. They may be the same vector."""

    def apply(
        self, v: Vector, out: Vector, scratch: Vector, other: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Set `out` to the preconditioned operator times v. Collective.

        Return the local products of `out` with v, itself and `other`, which is some whole slices,
        without padding, that repeat. v and `out` enter them times `weights`; see `weights_at`.
        """


@inline
def weights_at(weights: np.ndarray, at: int) -> Any:
    """Load a slice of padded weights. An array of two slices stands for all being alike."""
    return simd.load(weights, at if len(weights) > 2 * LANES else 0)


@inline
def finish_slice(
    vectors: Arrays, top: int, other: np.ndarray, place: int, weights: np.ndarray, products: Any
) -> Any:
    """Set t -= u in a slice of the `vectors` v, t and u, and add to the products of `apply`.

    Return those, and the next `place` in `other`.
    """
    v, t, u = vectors
    result, weight = simd.subtract(simd.load(t, top), simd.load(u, top)), weights_at(weights, top)
    simd.store(t, top, result)
    result = simd.multiply(result, weight)
    products = (
        simd.multiply_add(result, simd.multiply(simd.load(v, top), weight), products[0]),
        simd.multiply_add(result, result, products[1]),
        simd.multiply_add(result, simd.load(other, place), products[2]),
    )
    return products, place + LANES if place + LANES < len(other) else 0
