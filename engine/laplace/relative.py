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
from sojourn.core.simd import LANES
from sojourn.engine.laplace import lanes
from sojourn.engine.laplace.solver import MOST_WORK, Solved, TransformSolver
from sojourn.engine.laplace.sweeps import SETTLED, arrivals, flow_on_arcs, settle

_COMPLEX_STEP = 2.0**-60
_ROUNDING = 2e-16
_FIRST_SWEEPS = 200
_SWEEP_WORK, _MOST_SWEEPS = 2e9, 10_000
"""For one batch that cannot be eliminated: in arcs and states, and in sweeps."""
_SWEEPS_PER_EXCHANGE = 8
_MANY_STEPS, _TOO_MANY_STEPS = 1e3, 1e5
"""From these on, a cheap and a costly elimination are worth their digits."""
_ARRIVED, _UNDER_WAY, _LOST = range(3)


class _Envelope(NamedTuple):
    """The solution at 8 real s-points."""

    s: np.ndarray
    sums: np.ndarray
    errors: np.ndarray
    """Of the `sums`, and of those at any s with these real parts. Infinite if they diverge."""
    sweeps: int
    """That it took to settle, or 0 if it was eliminated."""


class RelativeSolver:
    """Works in the arrays of a `TransformSolver`. Collective in its group."""

    def __init__(self, solver: TransformSolver) -> None:
        self.solver, self.matrix, self.comm = solver, solver.matrix, solver.comm
        self._envelope: _Envelope | None = None
        self._sweeps, self._visited = _FIRST_SWEEPS, 0
        self._lost, self._lost_error = 0.0, 0.0
        fastest = self.comm.max(self.matrix.exits.max(initial=1.0))
        self._underflow = 1e-320 * fastest * solver.size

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
        padded = np.append(points, np.full(-len(points) % LANES, points[-1]))
        sums, errors = np.empty((3, len(padded)), complex), np.empty((3, len(padded)))
        effort, self._visited = Counter[str](), 0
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
        passes = {"sweeps": self.comm.sum(self._visited) / self.solver.size}
        return sums[:, : len(points)], errors[:, : len(points)], {**effort, **passes}

    def _find_envelope(self, s: np.ndarray, poll: Poll) -> _Envelope:
        """Sweep, and eliminate instead where that is slow or loses digits."""
        solver = self.solver
        if not solver.eliminates_at_once():
            found, steps = self._swept_envelope(s, poll)
            has_cycles = np.isinf(steps) | (steps > _MANY_STEPS + solver.halo.total)
            if not has_cycles.any():
                return found
            if not solver.planned(solver.cheap_work):
                most = int(np.clip(_SWEEP_WORK / solver.size, _FIRST_SWEEPS, _MOST_SWEEPS))
                if np.isinf(steps).any() and self._sweeps < most:
                    self._sweeps = most
                    found, steps = self._swept_envelope(s, poll)
                # To the left of 0, sweeps may fail because the transform does not exist.
                if not ((steps > _TOO_MANY_STEPS) & (s >= 0)).any() or not solver.planned(
                    MOST_WORK
                ):
                    return found
        sums = self._batch(s + 0j, 0, poll)[0].real
        errors = _ROUNDING * (8 + solver.halo.total) * sums + self._underflow
        return _Envelope(s, sums, np.where(self._converges(), errors, np.inf), 0)

    def _swept_envelope(self, s: np.ndarray, poll: Poll) -> tuple[_Envelope, np.ndarray]:
        """Also return N, which is infinite where the sweeps have not settled."""
        sums, settled, sweeps = self._batch(s + 0j, self._sweeps, poll, 1 + 1j * _COMPLEX_STEP)
        weighted, sums, converges = np.abs(sums.imag) / _COMPLEX_STEP, sums.real, self._converges()
        # Where h N times a sum underflows, N is taken to be the most that the sweeps could take.
        weighted = np.where(sums > 1e-295, weighted, sums * sweeps * self.solver.halo.total)
        errors = (2 * SETTLED + 2 * _ROUNDING) * (sums + weighted) + self._underflow
        steps = np.where(converges & (sums > 1e-295), weighted / sums, 0).max(axis=0)
        errors = np.where(settled & converges, errors, np.inf)
        return _Envelope(s, sums, errors, sweeps), np.where(settled, steps, np.inf)

    def _converges(self) -> np.ndarray:
        """By lane: y = a + y U has a solution without negative rows only if the series does."""
        y = self.solver.workspace().y[: self.solver.halo.owned, :LANES]
        valid = (y.min(axis=0, initial=0.0) >= 0) & np.isfinite(y.max(axis=0, initial=0.0))
        return np.asarray(self.comm.sum((~valid).astype(np.int64))) == 0

    def _batch(
        self, points: np.ndarray, sweeps: int, poll: Poll, factor: complex = 1
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the three sums, which lanes have settled, and the sweeps taken (0: eliminate)."""
        solver, matrix, work = self.solver, self.matrix, self.solver.workspace()
        moduli = points.imag < 0
        s = np.where(moduli, points.conj(), points)
        complements = solver.kinds.complements(s, moduli)
        work.table[:] = lanes.packed(factor * solver.kinds.values(s, moduli))
        work.s[0], work.allowed[:], settled = lanes.packed(s), 0, np.ones(LANES, np.bool_)
        if sweeps:
            settled, sweeps = self._sweep(sweeps, poll)
        else:
            solver.eliminate(lanes.packed(complements))
            poll()
        if solver.kinds.delays is None:
            under_way = lanes.unpacked(work.y[: solver.halo.owned].sum(axis=0))
        else:
            # (1 - h(s)) / s is the transform of a delay's survival function.
            survivals = np.where(s == 0, 0, complements / s)
            delayed = work._replace(table=lanes.packed(survivals))
            under_way = lanes.unpacked(flow_on_arcs(matrix, delayed) + arrivals(matrix, delayed))
            under_way += matrix.start_weights @ survivals[matrix.start_kinds]
        arrived = lanes.unpacked(arrivals(matrix, work))
        lost = lanes.unpacked(matrix.loss_weights @ work.y[matrix.loss_rows])
        return self.comm.sum(np.array([arrived, under_way, lost])), settled, sweeps

    def _sweep(self, most: int, poll: Poll) -> tuple[np.ndarray, int]:
        halo, work = self.solver.halo, self.solver.workspace()
        ghosts, is_split = work.y[halo.owned :], self.comm.size > 1
        ghosts[:], done = 0, 0
        while True:
            settled = np.ones(LANES)
            taken, visited = settle(
                self.matrix, work, not done, _SWEEPS_PER_EXCHANGE if is_split else most, settled
            )
            self._visited += visited
            poll()
            if not is_split:
                return settled > 0, taken
            before = lanes.unpacked(ghosts)
            halo.forward(work.y)
            after, done = lanes.unpacked(ghosts), done + _SWEEPS_PER_EXCHANGE
            moving = (np.abs(after - before) > SETTLED * np.abs(after) + 1e-307).any(axis=0)
            settled = self.comm.sum((moving | (settled == 0)).astype(np.int64)) == 0
            if settled.all() or done >= most:
                return settled, done
