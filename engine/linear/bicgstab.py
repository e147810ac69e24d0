"""BiCGSTAB (van der Vorst) on the Gauss-Seidel preconditioned balance equations."""

import math
from collections.abc import Callable

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.cluster.vectors import PAD, Vector
from sojourn.core import simd
from sojourn.core.jit import kernel
from sojourn.core.simd import LANES
from sojourn.engine.linear.equations import Equations
from sojourn.engine.operators.sweeps import weights_at

_SHADOW_SLICES = 2039
"""The shadow vector repeats, so it stays in the cache; a prime period matches no model's."""
_BYTES_PER_STATE = 112
"""Seven vectors here, three for the proof, and four while the true residual is found."""
DAMPING = 0.95
"""Undamped sweeps can oscillate for ever on a periodic chain that spans ranks."""
_LEAST_COSINE = 0.7
"""Sleijpen and van der Vorst's floor, which keeps the method going when drift dominates."""
_ONES = np.ones(2 * LANES)


class Bicgstab:
    """The built-in Krylov method. `Corrector` says what each method does."""

    name = "bicgstab"

    def __init__(self, equations: Equations) -> None:
        operator = equations.operator
        self.comm, self.exit_rates = operator.comm, equations.exit_rates
        guard, transitions = MemoryGuard(self.comm), operator.entries - operator.rows
        with self.comm.together():
            guard.require(_BYTES_PER_STATE * operator.rows + 2 * transitions, "the linear solve")
        self.sweeps = operator.sweeps(self.exit_rates)
        self._random = np.random.default_rng(self.comm.rank)
        vectors = Vector.zeros(operator.halo, 6)
        self._y, self._r, self._p, self._v, self._t, self._weights = vectors

    def scaling(self) -> Bicgstab:
        return self

    def _load(self, residual: np.ndarray) -> None:
        np.divide(residual, self.exit_rates, out=self._r.owned)
        self.sweeps.solve_lower(self._r, self._r)

    def relax(self, residual: np.ndarray, sweeps: int) -> np.ndarray:
        self._load(residual)
        self._y.padded[:] = 0.0
        for remaining in reversed(range(sweeps)):
            if remaining:
                self.sweeps.apply(self._r, self._t, _ONES, _ONES)
            _relax(self._y.padded, self._r.padded, self._t.padded, DAMPING)
        return self.correction()

    def correction(self) -> np.ndarray:
        self.sweeps.solve_upper(self._y, self._t)
        return self._t.owned

    def iterate(
        self, residual: np.ndarray, scale: np.ndarray | None, enough: Callable[[float], bool]
    ) -> None:
        comm, apply = self.comm, self.sweeps.apply
        y, r, p, v, t = (x.padded for x in (self._y, self._r, self._p, self._v, self._t))
        self._load(residual)
        del residual
        # The sweeps and all rounding are blind to a scaling of the states, so to measure residuals
        # against `scale` takes only weights in the inner products.
        weights = _ONES
        if scale is not None:
            np.divide(self.exit_rates, scale, out=self._weights.owned)
            weights = self._weights.padded
        # A random shadow sees every mode; the first residual may share a symmetry of the model.
        shadow = self._random.uniform(-1, 1, _SHADOW_SLICES * LANES)
        y[:], p[:] = 0.0, r
        first, rho = comm.sum(np.array(_subtract(r, 0.0, r, shadow, weights)))
        while rho != 0 and math.isfinite(rho):
            pivot = comm.sum(apply(self._p, self._v, shadow, weights))[2]
            if pivot == 0:
                return
            alpha = rho / pivot
            s_s, s_shadow = comm.sum(np.array(_subtract(r, alpha, v, shadow, weights)))
            t_s, t_t, t_shadow = comm.sum(apply(self._r, self._t, shadow, weights))
            if not math.isfinite(t_t):
                return
            omega = beta = 0.0
            if t_t > 0:
                least = _LEAST_COSINE * math.sqrt(s_s / t_t)
                omega = math.copysign(max(abs(t_s / t_t), least), t_s)
            rho, previous = s_shadow - omega * t_shadow, rho
            if omega:
                beta = rho / previous * alpha / omega
            _advance(y, r, p, v, t, alpha, beta, omega)
            left = math.sqrt(max(s_s - 2 * omega * t_s + omega**2 * t_t, 0.0) / first)
            if enough(left) or omega == 0:
                return


@kernel
def _subtract(
    r: np.ndarray, alpha: float, v: np.ndarray, shadow: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Set r -= alpha v. Return its weighted products with itself and with the shadow."""
    square = overlap = simd.splat(0.0)
    place = 0
    for at in range(PAD, len(r), LANES):
        s = simd.multiply_add(simd.splat(-alpha), simd.load(v, at), simd.load(r, at))
        simd.store(r, at, s)
        s = simd.multiply(s, weights_at(weights, at))
        square = simd.multiply_add(s, s, square)
        overlap = simd.multiply_add(s, simd.load(shadow, place), overlap)
        place = place + LANES if place + LANES < len(shadow) else 0
    return simd.total(square), simd.total(overlap)


@kernel
def _advance(
    y: np.ndarray,
    r: np.ndarray,
    p: np.ndarray,
    v: np.ndarray,
    t: np.ndarray,
    alpha: float,
    beta: float,
    omega: float,
) -> None:
    """Set y += alpha p + omega r, then r -= omega t, then p = r + beta (p - omega v)."""
    for at in range(len(y)):
        s, direction = r[at], p[at]
        y[at] += alpha * direction + omega * s
        r[at] = residual = s - omega * t[at]
        p[at] = residual + beta * (direction - omega * v[at])


@kernel
def _relax(y: np.ndarray, r: np.ndarray, t: np.ndarray, damping: float) -> None:
    """Set y += damping r, and r -= damping t."""
    for at in range(len(y)):
        y[at] += damping * r[at]
        r[at] -= damping * t[at]
