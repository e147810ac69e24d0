"""BiCGSTAB (van der Vorst) on the fixed point of a symmetric sweep, for 8 s-points at once.

SciPy's solves one system at a time, on one rank.
"""

import numpy as np

from sojourn.cluster.farm import Poll
from sojourn.core import simd
from sojourn.core.jit import kernel
from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.system import TransformSystem

VECTORS = 7
"""The vectors that it needs beside y."""
_DIVERGED = 1e6
"""The growth of its residual at which a lane is given up."""


class BatchedBicgstab:
    """Improves the solution of a system whose sweeps are slow. Collective in its group."""

    def __init__(self, system: TransformSystem) -> None:
        self.system, self.halo = system, system.halo
        with system.comm.together():
            self.vectors = [lanes.new_rows(self.halo.extent) for _ in range(VECTORS)]

    def improve(self, reduction: np.ndarray, iterations: int, poll: Poll) -> int:
        """Move y until each lane's residual has shrunk by its factor. Count the iterations.

        A lane that gets there, or breaks down, stops. One that gains nothing keeps its y.
        """
        x, r, shadow, p, v, t, best = self.vectors
        work = self.system.work
        work.nonzero[:] = 1
        self._apply(work.y, r, with_start=True)
        r *= -1
        x[:], best[:], shadow[:], p[:] = 0, 0, r, r
        rho = self._dot(r, r)
        first = least = rho.real
        active, done = first > 0, 0
        with np.errstate(all="ignore"):
            while active.any() and done < iterations:
                self._apply(p, v)
                alpha = _masked(rho / self._dot(shadow, v), active)
                self._update(x, 1, p, alpha)
                self._update(r, 1, v, -alpha)
                self._apply(r, t)
                omega = _masked(self._dot(t, r) / self._dot(t, t), active)
                self._update(x, 1, r, omega)
                self._update(r, 1, t, -omega)
                size, before, rho = self._dot(r, r).real, rho, self._dot(shadow, r)
                if (gains := size < 0.5 * least).any():
                    least = np.where(gains, size, least)
                    self._update(best, ~gains, x, gains)
                beta = rho / before * alpha / omega
                active &= (least > reduction**2 * first) & np.isfinite(beta) & (beta != 0)
                active &= size < _DIVERGED**2 * first
                self._update(p, 1, v, -omega)
                self._update(p, _masked(beta, active), r, active)
                done += 1
                poll()
        self._update(work.y, 1, best, 1)
        return done

    def _apply(self, x: np.ndarray, out: np.ndarray, with_start: bool = False) -> None:
        """Set `out` to x minus a sweep of x."""
        out[:] = x
        self.system.sweep_both_ways(out, with_start)
        self._update(out, -1, x, 1)

    def _dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return lanes.unpacked(self.halo.comm.sum(_dot(a, b, self.halo.owned)))

    def _update(self, x: np.ndarray, keep: object, other: np.ndarray, take: object) -> None:
        factors = np.empty((2, simd.LANES), complex)
        factors[0], factors[1] = keep, take
        _combine(x, other, lanes.packed(factors), self.halo.owned)


def _masked(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    return np.where(active & np.isfinite(values), values, 0)


@kernel
def _combine(x: np.ndarray, other: np.ndarray, factors: np.ndarray, rows: int) -> None:
    """Set x = factors[0] x + factors[1] other in the first `rows` rows, lane by lane."""
    keep, take = lanes.load(factors, 0), lanes.load(factors, 1)
    for row in range(rows):
        kept = lanes.multiply(keep, lanes.load(x, row))
        lanes.store(x, row, lanes.multiply_add(take, lanes.load(other, row), kept))


@kernel
def _dot(a: np.ndarray, b: np.ndarray, rows: int) -> np.ndarray:
    """Return the sum of conj(a) b, as one row."""
    total, result = lanes.real(0.0), np.empty(lanes.WIDTH)
    for row in range(rows):
        re, im = lanes.load(a, row)
        conjugate = re, simd.multiply(im, simd.splat(-1.0))
        total = lanes.multiply_add(conjugate, lanes.load(b, row), total)
    lanes.store(result, 0, total)
    return result
