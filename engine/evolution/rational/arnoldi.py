"""Arnoldi's process on M = (I - g Q)^-1 (van den Eshof and Hochbruck, "Preconditioning Lanczos
approximations to the matrix exponential").

It begins after a few solves that subtract nothing. They damp the fast modes, and show how rare each
state is. Where a rare observable matters, the inner product weights each state by that, so that
rounding is relative to the state's own probability.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sojourn.cluster.memory import MemoryGuard, mapped_zeros
from sojourn.engine.evolution.rational.window import KrylovWindow
from sojourn.engine.linear.resolvent import Resolvent

_MOST_VECTORS = 48
"""The largest dimension of a space."""
_FEWEST_VECTORS = 12
"""There must be memory for a space of so many."""
_RARE = 1e-2
"""The share of x below which a reading is rare."""


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a window starts: x at a time, the integrals of its readings so far, and its error."""

    time: float
    vector: np.ndarray
    integrals: np.ndarray
    error: float = 0.0


class Readings(Protocol):
    """The numbers that a problem reads off a vector. The first is the vector's mass or norm."""

    @property
    def copies(self) -> int:
        """The memory of a basis vector with its readings, in vectors."""

    def of(self, vector: np.ndarray) -> np.ndarray:
        """Return the readings. Collective."""

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        """Return what they would be if none of their terms cancelled. Collective."""

    def shares(self, readings: np.ndarray) -> np.ndarray:
        """Return those readings that need digits, each over the most that it could be."""


class Arnoldi:
    """An orthonormal basis of a Krylov space of M, which grows. All methods are collective."""

    def __init__(
        self, resolvent: Resolvent, readings: Readings, origin: Origin, power: int
    ) -> None:
        """The space is that of x M^`power`, for the x of the `origin`."""
        self.resolvent, self.readings, self.comm = resolvent, readings, resolvent.comm
        self.origin, self.power, self.integrals = origin, power, origin.integrals.copy()
        vector, before, now = origin.vector, origin.integrals, origin.integrals
        for _ in range(power):
            times = resolvent.times(vector)
            before, now = now, readings.of(times)
            self.integrals += now
            vector = times / resolvent.shift
        self.scale = self._scale(vector, before, now)
        each, guard = 8 * len(vector) * readings.copies, MemoryGuard(self.comm)
        with self.comm.together():
            guard.require(each * (_FEWEST_VECTORS + 8), "the rational method")
        most = self.comm.min(min(_MOST_VECTORS, guard.share // (each + 1) - 8))
        self.basis = mapped_zeros((most + 1, len(vector)), np.float64)
        self.hessenberg = np.zeros((most + 1, most))
        self.products, self.sizes = mapped_zeros((2, most + 1, len(now)), np.float64)
        """By basis vector: its readings and their sizes, times `norm`."""
        self.size, self.rest = 0, 1.0
        self.norm = self._norm(vector / self.scale)
        self._append(vector / self.scale, self.norm)

    def _scale(self, vector: np.ndarray, before: np.ndarray, now: np.ndarray) -> np.ndarray | float:
        """Return what each state is measured against, given the last two solves' readings."""
        if not (mass := float(self.readings.of(vector)[0])):
            return 1.0
        # A reading that still grows fast has yet to be reached, and says nothing of later times.
        is_reached = now < 3 * before if self.power == 2 else before > 0
        shares = self.readings.shares(np.append(now[0], (now * is_reached)[1:]))
        least = self.comm.min(float(shares.min(initial=1.0, where=shares > 0)))
        if least >= _RARE:
            return mass
        return vector + max(mass * least / self.resolvent.states, 1e-290)

    def _norm(self, scaled: np.ndarray) -> float:
        return math.sqrt(self.comm.sum(scaled @ scaled))

    def _append(self, scaled: np.ndarray, norm: float) -> None:
        if norm:
            np.divide(scaled, norm, out=self.basis[self.size])
            vector = self.basis[self.size] * self.scale
            self.products[self.size] = self.norm * self.readings.of(vector)
            self.sizes[self.size] = self.norm * self.readings.sizes(vector)

    @property
    def is_invariant(self) -> bool:
        """Whether M leads nowhere outside the space."""
        return not self.norm or self.rest <= self.resolvent.accuracy

    @property
    def is_full(self) -> bool:
        """Whether the space can grow no more."""
        return self.is_invariant or self.size == self.hessenberg.shape[1]

    def extend(self) -> None:
        """Add a vector, orthogonalised twice by classical Gram-Schmidt."""
        basis, column = self.basis[: self.size + 1], self.hessenberg[:, self.size]
        sizes = np.abs(basis[-1]) * self.scale
        if isinstance(self.scale, np.ndarray):
            sizes += self.scale / math.sqrt(self.resolvent.states)
        else:
            sizes += self.comm.sum(sizes.sum()) / self.resolvent.states
        new = self.resolvent.signed_times(basis[-1] * self.scale, sizes)
        new /= self.resolvent.shift
        new /= self.scale
        for _ in range(2):
            overlaps = self.comm.sum(basis @ new)
            new -= overlaps @ basis
            column[: len(basis)] += overlaps
        self.size += 1
        self.rest = column[self.size] = self._norm(new)
        self._append(new, self.rest)

    def window(self) -> KrylovWindow:
        """Return what the space knows so far."""
        size = max(self.size, 1)
        return KrylovWindow(
            self.origin.time,
            self.resolvent.shift,
            self.power,
            self.hessenberg[:size, :size].copy(),
            self.products[:size].T,
            self.sizes[:size].T,
            self.integrals,
            self.resolvent.accuracy,
            self.origin.error,
            self.is_invariant,
        )

    def origin_at(self, window: KrylovWindow, theta: float) -> Origin:
        """Return the origin of a window that goes on from this space, `theta` shifts later."""
        thetas = np.array([theta])
        coordinates, _ = window.coordinates(thetas)
        values, errors, truncation = window.raw(thetas)
        vector = self.norm * coordinates[0, :, 0] @ self.basis[: self.size] * self.scale
        error = self.origin.error + float(truncation[0] + errors[0, 0, 0])
        time = self.origin.time + theta * window.shift
        return Origin(time, np.maximum(vector, 0.0), values[1, :, 0], error)
