"""Arnoldi's process on M = (I - g Q)^-1 (van den Eshof and Hochbruck, "Preconditioning Lanczos
approximations to the matrix exponential").

It begins after a few solves that subtract nothing. They damp the fast modes, and show how rare each
state is. Where a rare observable matters, the inner product weights each state by that, so that
rounding is relative to the state's own probability.
"""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.cluster.memory import MemoryGuard, mapped_zeros
from sojourn.engine.evolution.rational.window import KrylovWindow
from sojourn.engine.linear.resolvent import Resolvent

_MOST_VECTORS, _FEWEST_VECTORS = 48, 12
_RARE = 1e-2


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a window starts."""

    time: float
    vector: np.ndarray
    integrals: np.ndarray
    error: float = 0.0


class Arnoldi:
    """All methods are collective."""

    def __init__(
        self,
        resolvent: Resolvent,
        observables: np.ndarray,
        rare: list[int],
        origin: Origin,
        power: int,
    ) -> None:
        """`observables` has a row of ones first. Those numbered in `rare` are not negative."""
        self.resolvent, self.observables, self.comm = resolvent, observables, resolvent.comm
        self.origin, self.power, self.integrals = origin, power, origin.integrals.copy()
        vector, seen = origin.vector, []
        for _ in range(power):
            times = resolvent.times(vector)
            seen.append(self.comm.sum(observables @ times))
            self.integrals += seen[-1]
            vector = times / resolvent.shift
        self.scale = self._scale(vector, rare, *seen[-2:])
        rows, guard = len(vector), MemoryGuard(self.comm)
        with self.comm.together():
            guard.require(8 * rows * (_FEWEST_VECTORS + 8), "the rational method")
        most = self.comm.min(min(_MOST_VECTORS, guard.share // (8 * rows + 1) - 8))
        self.basis = mapped_zeros((most + 1, rows), np.float64)
        self.hessenberg = np.zeros((most + 1, most))
        self.products, self.sizes = np.zeros((2, len(observables), most + 1))
        self.size, self.rest = 0, 1.0
        self.norm = self._append(vector / self.scale)

    def _scale(
        self, vector: np.ndarray, rare: list[int], before: np.ndarray, now: np.ndarray
    ) -> np.ndarray | float:
        """Return what each state is measured against."""
        mass = self.comm.sum(vector.sum())
        tops = self.comm.max(self.observables[rare].max(axis=1, initial=0.0))
        # One that still grows fast has yet to be reached, and says nothing of later times.
        shares = [
            now[row] / now[0] / top
            for row, top in zip(rare, tops, strict=True)
            if 0 < now[row] < (3 if self.power == 2 else math.inf) * before[row]
        ]
        if min(shares, default=1.0) >= _RARE:
            return mass or 1.0
        return vector + max(mass * min(shares) / self.resolvent.states, 1e-290)

    def _append(self, scaled: np.ndarray) -> float:
        norm = math.sqrt(self.comm.sum(scaled @ scaled))
        if norm:
            np.divide(scaled, norm, out=self.basis[self.size])
            vector = self.basis[self.size] * self.scale
            self.products[:, self.size] = self.comm.sum(self.observables @ vector)
            np.abs(vector, out=vector)
            self.sizes[:, self.size] = self.comm.sum([np.abs(o) @ vector for o in self.observables])
        return norm

    @property
    def is_invariant(self) -> bool:
        return not self.norm or self.rest <= self.resolvent.accuracy

    @property
    def is_full(self) -> bool:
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
        self.rest = column[self.size] = self._append(new)

    def window(self) -> KrylovWindow:
        size = max(self.size, 1)
        return KrylovWindow(
            self.origin.time,
            self.resolvent.shift,
            self.power,
            self.hessenberg[:size, :size].copy(),
            self.norm * self.products[:, :size],
            self.norm * self.sizes[:, :size],
            self.integrals,
            self.resolvent.accuracy,
            self.origin.error,
            self.is_invariant,
        )

    def origin_at(self, window: KrylovWindow, theta: float) -> Origin:
        thetas = np.array([theta])
        coordinates, (values, errors, truncation) = (
            window.coordinates(thetas)[0],
            window.raw(thetas),
        )
        vector = self.norm * coordinates[0, :, 0] @ self.basis[: self.size] * self.scale
        error = self.origin.error + float(truncation[0] + errors[0, 0, 0])
        time = self.origin.time + theta * window.shift
        return Origin(time, np.maximum(vector, 0.0), values[1, :, 0], error)
