"""Transforms whose errors are small beside themselves, on any line where they converge.

No path weighs more at s than at c = Re s, so the solution y(c) is an envelope of y(s). Sweeps go on
until no row changes by more than a share d of its own value. The residual is then within d y(c) in
every row, and the error of any sum over paths within d N times its envelope, where N is the mean
number of steps of those paths. Multiplying each step by 1 + i h puts h N in the imaginary part.

Elimination does not subtract at c > 0, and keeps these digits however large N is.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from sojourn.cluster.farm import Poll
from sojourn.core.precision import ROUNDING
from sojourn.core.simd import LANES
from sojourn.engine.laplace.solver import MOST_WORK, Solved, TransformSolver
from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.labels import mirrored
from sojourn.engine.operators.transforms.sweeps import SETTLED

_COMPLEX_STEP = 2.0**-60
"""The h above."""
_STEP_ROUNDING = 2 * ROUNDING
"""The relative error that one step of a path, or of an elimination, adds to its weight."""
_FIRST_SWEEPS = 200
"""The sweeps' allowance, until they have once failed to settle."""
_SWEEP_WORK = 2e9
"""The sweeps' allowance for a batch that cannot be eliminated cheaply, in states and arcs."""
_MOST_SWEEPS = 10_000
_MANY_STEPS = 1e3
"""The N from which a cheap elimination is worth its digits."""
_TOO_MANY_STEPS = 1e5
"""The N from which a costly one is."""
_ARRIVED, _UNDER_WAY, _LOST = range(3)
"""The rows of the sums that are read off a solution."""


class _Envelope(NamedTuple):
    """The solution at 8 real s-points."""

    s: np.ndarray
    sums: np.ndarray
    errors: np.ndarray
    """The errors of the `sums` at any s with these real parts. Infinite if they diverge."""
    sweeps: int
    """The sweeps that it took to settle, or 0 if it was eliminated."""


class RelativeSolver:
    """Solves the system of a `TransformSolver` to a relative tolerance. Collective."""

    def __init__(self, solver: TransformSolver) -> None:
        self.solver, self.system, self.comm = solver, solver.system, solver.comm
        self._envelope: _Envelope | None = None
        self._sweeps = _FIRST_SWEEPS
        self._lost, self._lost_error = 0.0, 0.0
        self._underflow = 1e-320 * max(self.system.fastest_rate, 1.0) * self.system.size

    def find_loss(self) -> float:
        """Return the chance of getting lost on the way, or infinity if it cannot be found."""
        sums, errors, _ = self._solve(np.zeros(1, complex), lambda: None)
        self._lost, self._lost_error = float(sums[_LOST, 0].real), float(errors[_LOST, 0])
        if self._lost_error > 1e-8 * self._lost + 1e-300:
            self._lost_error = np.inf  # so that every `complement` fails
            return np.inf
        return self._lost

    def transform(self, points: np.ndarray, poll: Poll = lambda: None) -> Solved:
        """Return what `TransformSolver.solve` does. The error is infinite where it fails."""
        sums, errors, effort = self._solve(points, poll)
        return Solved(sums[_ARRIVED], errors[_ARRIVED], effort)

    def transform_or_ordinary(self, points: np.ndarray, poll: Poll = lambda: None) -> Solved:
        """Return the `transform`, or where that fails its values to an absolute tolerance."""
        solved = self.transform(points, poll)
        return solved if np.isfinite(solved.errors).all() else self.solver.solve(points, poll)

    def complement(self, points: np.ndarray, poll: Poll = lambda: None) -> Solved:
        """Return L(0) - L(s), which is s times the transform of P(t < T < infinity).

        It is the sum over all moves of their visits times 1 - h(s), less what is yet to be lost.
        If paths can get lost, `find_loss` must have been called.
        """
        sums, errors, effort = self._solve(points, poll)
        values = points * sums[_UNDER_WAY] - (self._lost - sums[_LOST])
        errors = np.abs(points) * errors[_UNDER_WAY] + errors[_LOST] + self._lost_error
        return Solved(values, errors, effort)

    def _solve(
        self, points: np.ndarray, poll: Poll
    ) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        padded, effort = lanes.padded(points), Counter[str]()
        sums, errors = np.empty((3, len(padded)), complex), np.empty((3, len(padded)))
        with np.errstate(all="ignore"):
            for first in range(0, len(padded), LANES):
                at = slice(first, first + LANES)
                if self._envelope is None or (self._envelope.s != padded[at].real).any():
                    self._envelope = self._find_envelope(padded[at].real, poll)
                _, sums[:, at], errors[:, at], sweeps = self._envelope
                if padded[at].imag.any() and np.isfinite(errors[:, at]).any():
                    sums[:, at] = self._batch(padded[at], sweeps, poll)[0]
                effort["gauss_seidel" if sweeps else "direct"] += len(points[at])
        # A last delay that does not converge shows only in the sum of the arrivals.
        failed = ~(np.isfinite(sums) & np.isfinite(errors)).all(axis=0)
        sums[:, failed], errors[:, failed] = 0, np.inf
        passes = {"sweeps": self.system.take_passes()}
        return sums[:, : len(points)], errors[:, : len(points)], {**effort, **passes}

    def _find_envelope(self, s: np.ndarray, poll: Poll) -> _Envelope:
        """Sweep, and eliminate instead where that is slow or loses digits."""
        solver, states = self.solver, self.system.halo.total
        if not solver.eliminates_at_once():
            found, steps = self._swept_envelope(s, poll)
            has_cycles = np.isinf(steps) | (steps > _MANY_STEPS + states)
            if not has_cycles.any():
                return found
            if not solver.planned(solver.cheap_work):
                most = int(np.clip(_SWEEP_WORK / self.system.size, _FIRST_SWEEPS, _MOST_SWEEPS))
                if np.isinf(steps).any() and self._sweeps < most:
                    self._sweeps = most
                    found, steps = self._swept_envelope(s, poll)
                # To the left of 0, sweeps may fail because the transform does not exist.
                is_too_long = ((steps > _TOO_MANY_STEPS) & (s >= 0)).any()
                if not (is_too_long and solver.planned(MOST_WORK)):
                    return found
        sums = self._batch(s + 0j, 0, poll)[0].real
        errors = _STEP_ROUNDING * (8 + states) * sums + self._underflow
        return _Envelope(s, sums, np.where(self._converges(), errors, np.inf), 0)

    def _swept_envelope(self, s: np.ndarray, poll: Poll) -> tuple[_Envelope, np.ndarray]:
        """Return the envelope that sweeps find, and N: infinite where they do not settle."""
        sums, settled, sweeps = self._batch(s + 0j, self._sweeps, poll, 1 + 1j * _COMPLEX_STEP)
        weighted, sums, converges = np.abs(sums.imag) / _COMPLEX_STEP, sums.real, self._converges()
        # Where h N times a sum underflows, N is taken to be the most that the sweeps could take.
        weighted = np.where(sums > 1e-295, weighted, sums * sweeps * self.system.halo.total)
        errors = 2 * (SETTLED + _STEP_ROUNDING) * (sums + weighted) + self._underflow
        steps = np.where(converges & (sums > 1e-295), weighted / sums, 0).max(axis=0)
        errors = np.where(settled & converges, errors, np.inf)
        return _Envelope(s, sums, errors, sweeps), np.where(settled, steps, np.inf)

    def _converges(self) -> np.ndarray:
        """By lane: y = a + y U has a solution without negative rows only if the series does."""
        y = self.system.y[:, :LANES]
        valid = (y.min(axis=0, initial=0.0) >= 0) & np.isfinite(y.max(axis=0, initial=0.0))
        return np.asarray(self.comm.sum((~valid).astype(np.int64))) == 0

    def _batch(
        self, points: np.ndarray, sweeps: int, poll: Poll, factor: complex = 1
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the three sums, which lanes have settled, and the sweeps taken (0: eliminate)."""
        system, kinds, settled = self.system, self.system.kinds, np.ones(LANES, np.bool_)
        complements = kinds.complements(points)
        system.load(points, factor * kinds.values(points))
        if sweeps:
            settled, sweeps = system.settle(poll, sweeps)
        else:
            self.solver.eliminate(complements, poll)
        if kinds.delays is None:
            under_way = lanes.unpacked(system.y.sum(axis=0))
        else:
            # (1 - h(s)) / s is the transform of a delay's survival function.
            survivals = lanes.packed(np.where(points == 0, 0, complements / mirrored(points)))
            under_way = system.on_moves(survivals) + system.on_start(survivals)
        sums = np.array([system.arrived(), under_way, system.lost()])
        return self.comm.sum(sums), settled, sweeps
