"""BiCGSTAB (van der Vorst) on the Gauss-Seidel preconditioned balance equations.

It only proposes corrections, which true residuals then judge. So a round may run in single
precision, which halves its memory and its traffic, and gains some digits at a time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.cluster.vectors import PAD, Vector
from sojourn.core import simd
from sojourn.core.jit import kernel
from sojourn.core.simd import LANES
from sojourn.engine.linear.equations import Equations
from sojourn.engine.operators.diagonal import batches
from sojourn.engine.operators.sweeps import Sweeps, weights_at

_SHADOW_SLICES = 2039
"""The shadow vector repeats, so it stays in the cache; a prime period matches no model's."""
_VECTORS = 7.5
"""Those of a round, with its scratch and its weights, and half a vector of ghosts."""
_BYTES_BESIDE = 24
"""What the proof holds for each state during a round, beside x: three vectors of doubles."""
DAMPING = 0.95
"""Undamped sweeps can oscillate for ever on a periodic chain that spans ranks."""
_LEAST_COSINE = 0.7
"""Sleijpen and van der Vorst's floor, which keeps the method going when drift dominates."""
_DEEPEST_SINGLE = 1e-5
"""The most by which a round in singles shrinks its residual."""
_DEEPEST_SLOW = 1e-3
"""That of a slow round. The less it has drifted from the true residual, the better it resumes."""
_SLOW_STEPS = 15
"""The steps from which a round is slow, so that a true residual is cheap beside it."""
_LARGEST_SINGLE = 4e6
"""A correction in singles that is so many times its residual is mostly rounding, and is dropped."""
_SINGLE_RANGE = 1e20
"""The widest range of scales and exit rates, together, that a round in singles can weigh."""
_SINGLE_NOISE = 1e-32
"""Added to a residual in singles, whose largest entry is 1: subnormal numbers can be very slow."""


class _Search(NamedTuple):
    """What lets the next round go on with the Krylov space of one that has run out of digits."""

    shadow: np.ndarray
    direction: np.ndarray
    unit: float


class Bicgstab:
    """The built-in Krylov method. `Corrector` says what each method does."""

    name = "bicgstab"

    def __init__(self, equations: Equations) -> None:
        self._operator, self._diagonal = equations.operator, equations.diagonal
        self.comm = self._operator.comm
        self._random = np.random.default_rng(self.comm.rank)
        self._by_precision: dict[type, Sweeps] = {}
        self._paused: _Search | None = None

    def scaling(self) -> Bicgstab:
        return self

    def load(self, residual: np.ndarray, scale: np.ndarray | None, may_round: bool) -> None:
        unit, top = self._units(residual, scale) if may_round else (0.0, 1.0)
        precision = np.float32 if unit else np.float64
        self._sweeps, self._unit = self._sweeps_in(precision), unit or 1.0
        self._vectors = Vector.zeros(self._operator.halo, 6, precision)
        # The direction p has memory of its own, as it may outlast the round.
        self._vectors.insert(2, *Vector.zeros(self._operator.halo, 1, precision))
        r, weights = self._vectors[1], self._vectors[-1]
        # The sweeps and all rounding are blind to a scaling of the states, so to measure residuals
        # against `scale` takes only weights in the inner products.
        self._weights = np.ones(2 * LANES, precision) if scale is None else weights.padded
        for part, rates in self._diagonal.in_batches():
            given = residual[part] / rates
            r.owned[part] = given * (1 / unit) + _SINGLE_NOISE if unit else given
            if scale is not None:
                weights.owned[part] = rates / scale[part] * top
        self._sweeps.solve_lower(r, r)
        self._first_square = math.inf

    def unload(self) -> None:
        del self._vectors, self._weights

    def _units(self, residual: np.ndarray, scale: np.ndarray | None) -> tuple[float, float]:
        """Return the largest residual and scale, or 0 and 1 if singles lack the range."""
        rates, scale = self._diagonal.high, np.ones(1) if scale is None else scale
        highest = [residual.max(initial=0), scale.max(initial=0), rates.max(initial=1)]
        lowest = [residual.min(initial=0), scale.min(initial=np.inf), rates.min(initial=1)]
        highest, lowest = self.comm.max(np.array([highest, np.negative(lowest)])).tolist()
        unit = max(highest[0], lowest[0])
        fits = highest[1] * highest[2] < _SINGLE_RANGE * lowest[1] * lowest[2]
        return (unit, highest[1]) if fits and unit > 1e-300 else (0.0, 1.0)

    def _sweeps_in(self, precision: type) -> Sweeps:
        if precision not in self._by_precision:
            self._by_precision[precision] = self._operator.sweeps(self._diagonal, precision)
            guard, entry = MemoryGuard(self.comm), np.dtype(precision).itemsize
            with self.comm.together():
                guard.require(
                    (_VECTORS * entry + _BYTES_BESIDE) * self._operator.rows, "the linear solve"
                )
        return self._by_precision[precision]

    def relax(self, sweeps: int) -> None:
        y, r, _, _, t, scratch, _ = self._vectors
        ones = np.ones(2 * LANES, y.padded.dtype)
        for remaining in reversed(range(sweeps)):
            if remaining:
                self._sweeps.apply(r, t, scratch, np.ones(LANES), ones)
            _relax(y.padded, r.padded, t.padded, DAMPING)

    def add_correction(self, x: np.ndarray) -> None:
        y, _, _, _, t, _, _ = self._vectors
        if y.padded.dtype == np.float32:
            square, _ = _subtract(y.padded, 0.0, y.padded, np.ones(LANES), self._weights)
            if not self.comm.sum(square) < _LARGEST_SINGLE**2 * self._first_square:
                return
        self._sweeps.solve_upper(y, t)
        for part in batches(len(x)):
            x[part] += t.owned[part] * np.float64(self._unit)

    def iterate(self, enough: Callable[[float], bool], resumes: bool) -> None:
        comm, apply, weights = self.comm, self._sweeps.apply, self._weights
        _, residual, direction, first_image, second_image, scratch, _ = self._vectors
        y, r, p, v, t = (vector.padded for vector in self._vectors[:5])
        is_single, steps = y.dtype == np.float32, 0
        # A random shadow sees every mode; the first residual may share a symmetry of the model.
        shadow = self._random.uniform(-1, 1, _SHADOW_SLICES * LANES)
        p[:], paused, self._paused = r, self._paused, None
        if resumes and paused and is_single:
            shadow = paused.shadow
            np.multiply(paused.direction, paused.unit / self._unit, out=p)
        del paused
        first, rho = comm.sum(np.array(_subtract(r, 0.0, r, shadow, weights)))
        self._first_square = first
        while rho != 0 and math.isfinite(rho):
            pivot = comm.sum(apply(direction, first_image, scratch, shadow, weights))[2]
            if pivot == 0:
                return
            alpha = rho / pivot
            s_s, s_shadow = comm.sum(np.array(_subtract(r, alpha, v, shadow, weights)))
            t_s, t_t, t_shadow = comm.sum(apply(residual, second_image, scratch, shadow, weights))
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
            steps += 1
            if is_single and left < (_DEEPEST_SINGLE if steps < _SLOW_STEPS else _DEEPEST_SLOW):
                self._paused = _Search(shadow, p, self._unit)
                return


@kernel
def _subtract(
    r: np.ndarray, alpha: float, v: np.ndarray, shadow: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Set r -= alpha v. Return its weighted products with itself and with the shadow."""
    square = overlap = simd.splat(0.0)
    place, factor = 0, r.dtype.type(-alpha)
    for at in range(PAD, len(r), LANES):
        s = simd.multiply_add(factor, simd.load(v, at), simd.load(r, at))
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
    number = y.dtype.type
    a, b, o = number(alpha), number(beta), number(omega)
    for at in range(len(y)):
        s, direction = r[at], p[at]
        y[at] += a * direction + o * s
        r[at] = residual = s - o * t[at]
        p[at] = residual + b * (direction - o * v[at])


@kernel
def _relax(y: np.ndarray, r: np.ndarray, t: np.ndarray, damping: float) -> None:
    """Set y += damping r, and r -= damping t."""
    for at in range(len(y)):
        y[at] += damping * r[at]
        r[at] -= damping * t[at]
