"""The transform L(s) of a passage time at given s-points, and the choice of how to solve for it.

Gauss-Seidel sweeps come first. If they converge slowly, elimination takes over where it is cheap,
and else BiCGSTAB; if that fails too, elimination gets a far larger allowance.
"""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.cluster.farm import Poll
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import available_bytes
from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.simd import LANES
from sojourn.engine.laplace import lanes
from sojourn.engine.laplace.matrix import OrderedMatrix
from sojourn.engine.laplace.sweeps import FLOOR, FLOW, RESIDUAL, Workspace, arrivals, gauss_seidel
from sojourn.engine.options import LinearOptions
from sojourn.statespace.delays.laws import DelayLaws

if TYPE_CHECKING:
    from sojourn.engine.laplace.direct import Plan
    from sojourn.engine.laplace.krylov import BatchedBicgstab

_SLICE = 1 << 19
"""Arcs between two polls."""
_FIRST_PASSES, _LATER_PASSES = 300, 20
"""The sweeps' allowance in passes over the matrix, before and after they have once been slow."""
_SWEEPS_PER_EXCHANGE = 32
_CHEAP_WORK, MOST_WORK = 100, 2e9
"""Of elimination: per arc and state, and in all."""
_ROUND, _ITERATIONS = 200, 10_000
_ROUNDING = 1e-16
_STIFF = 100
"""Steps within a component, from which their rounding is worth avoiding."""
_FAR = 10.0

Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps 8 s-points that have just been solved, and which are envelopes, to a rank's share."""


class Kinds(NamedTuple):
    """What the table of transforms is made from; see `Labels`."""

    delays: DelayLaws | None
    numbers: np.ndarray
    slacks: np.ndarray

    def values(self, s: np.ndarray, envelope: np.ndarray) -> np.ndarray:
        values = np.ones((len(self.numbers), len(s)), complex)
        if self.delays is not None:
            values = np.vstack([self.delays.shifted(s), np.ones(len(s))])[self.numbers]
            values *= np.exp(self._exponents(s))
        return np.where(envelope, np.abs(values), values)

    def complements(self, s: np.ndarray, envelope: np.ndarray) -> np.ndarray:
        """Return 1 - `values`, without cancellation."""
        if self.delays is None:
            return np.zeros((len(self.numbers), len(s)), complex)
        complement = np.vstack([self.delays.complement(s), np.zeros(len(s))])[self.numbers]
        complement = complement - (1 - complement) * np.expm1(self._exponents(s))
        return np.where(envelope, 1 - np.abs(1 - complement), complement)

    def _exponents(self, s: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            exponents = -np.outer(self.slacks, s)
        return np.where(exponents.real < -1e3, -1e3, exponents)


class Solved(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    effort: dict[str, float]
    """Passes over the matrix under "sweeps", and s-points under the name of each method."""


class TransformSolver:
    """Holds one part of the matrix. Collective in the group that holds the others."""

    def __init__(
        self,
        matrix: OrderedMatrix,
        halo: Halo,
        kinds: Kinds,
        options: LinearOptions,
        tolerance: float,
        mass: float = 1.0,
        memory_share: float = 1.0,
    ) -> None:
        """`tolerance` is relative to `mass`, the chance of arriving."""
        self.matrix, self.halo, self.comm, self.kinds = matrix, halo, halo.comm, kinds
        self.options, self.tolerance, self.mass = options, tolerance * mass, mass
        self.memory_share = memory_share
        self.size = max(1, self.comm.sum(halo.owned + len(matrix.sources)))
        self.largest = int(np.diff(matrix.bounds).max(initial=0))
        self.cheap_work = _CHEAP_WORK * self.size + 1e5
        self._work: Workspace | None = None
        self._plan: Plan | None = None
        self._krylov: BatchedBicgstab | None = None
        self._work_tried, self._sweeps_were_slow, self._visited = 0.0, False, 0
        self._allowed = np.zeros(LANES)
        is_free = options.solver == "auto" and options.max_iterations is None
        self._may_eliminate = self.comm.size == 1 and (is_free or options.solver == "direct")

    def solve(
        self, points: np.ndarray, poll: Poll = lambda: None, read: Reader | None = None
    ) -> Solved:
        """Return exp(s shift) L(s), and bounds on its errors but for an estimate of rounding.

        A point below the real axis asks for an envelope: every arc's transform is replaced by its
        modulus, so that no paths cancel. With `read`, the values are what that makes of y.
        """
        padded = np.append(points, np.full(-len(points) % LANES, points[-1]))
        envelope = padded.imag < 0
        s = np.where(envelope, padded.conj(), padded)
        table, complements = self.kinds.values(s, envelope), None
        values, errors = [], np.empty(len(s))
        work, self._visited = self.workspace(), 0
        effort: Counter[str] = Counter()
        for first in range(0, len(s), LANES):
            at = slice(first, first + LANES)
            work.table[:], work.s[0] = lanes.packed(table[:, at]), lanes.packed(s[at])
            # For large s, L(s) is about f(0) / s, so the allowed error shrinks as 1 / s too.
            self._allowed = self.tolerance / np.maximum(s[at].real / _FAR, 1)
            work.allowed[:] = self._allowed / (2 * self.halo.total)
            method = self._iterate(poll)
            if method == "direct":
                complements = (
                    self.kinds.complements(s, envelope) if complements is None else complements
                )
                self.eliminate(lanes.packed(complements[:, at]))
                poll()
            own = read(s[at], envelope[at]) if read else lanes.unpacked(arrivals(self.matrix, work))
            values.append(self.comm.sum(own))
            errors[at] = work.sums[RESIDUAL] + _ROUNDING * self.mass * work.sums[FLOW]
            effort[method] += len(points[at])
        passes = {"sweeps": self.comm.sum(self._visited) / self.size}
        return Solved(
            np.concatenate(values)[: len(points)], errors[: len(points)], {**effort, **passes}
        )

    def workspace(self) -> Workspace:
        if self._work is None:
            matrix, halo = self.matrix, self.halo
            with self.comm.together():
                nonzero = np.zeros(halo.extent, np.uint8)
                nonzero[halo.owned :] = 1
                rows = halo.extent, self.largest, len(self.kinds.numbers), 1
                y, inflow, table, s = map(lanes.new_rows, rows)
                foreign = np.flatnonzero(matrix.sources >= halo.owned)
                self._ghost_weights = np.bincount(
                    matrix.sources[foreign] - halo.owned,
                    matrix.weights[matrix.codes[foreign]],
                    len(halo.ghosts),
                )
            self._work = Workspace(
                y, nonzero, inflow, table, s, np.zeros(LANES), np.zeros((3, LANES))
            )
        return self._work

    def _iterate(self, poll: Poll) -> str:
        """Solve by iteration and name the method, or return "direct" with a plan ready."""
        if self.eliminates_at_once():
            return "direct"
        passes = _LATER_PASSES if self._sweeps_were_slow else _FIRST_PASSES
        converged = self._sweep(poll, True, min(passes, self.options.max_iterations or passes))
        if converged and not self._loses_digits():
            return "gauss_seidel"
        self._sweeps_were_slow = True
        if self.planned(self.cheap_work):
            return "direct"
        if not converged and not self._try_bicgstab(poll):
            return "direct"
        if self._loses_digits(30) and self.planned(MOST_WORK):
            return "direct"
        return "gauss_seidel" if converged else "bicgstab"

    def eliminates_at_once(self) -> bool:
        """Whether elimination was asked for, or has proved cheap at earlier s-points."""
        if self.options.solver == "direct" and not self.planned(10 * MOST_WORK):
            raise LimitError(
                "the chain is too large to eliminate, or is split over a group of ranks; leave "
                "`linear_solver` out"
            )
        is_cheap = self._work_tried <= self.cheap_work
        return self._plan is not None and (is_cheap or self.options.solver != "auto")

    def _try_bicgstab(self, poll: Poll) -> bool:
        """Say if it converged. Its failure is an error only if elimination cannot take over."""
        try:
            self._bicgstab(poll, self.options.max_iterations or _ITERATIONS)
        except ConvergenceError, LimitError:
            if not self.planned(MOST_WORK):
                raise
            return False
        return True

    def _loses_digits(self, leeway: float = 1.0) -> bool:
        """Whether rounding, eps * flow, exceeds the tolerance because of many steps in cycles."""
        _, flow, entered = self.workspace().sums
        rounding = _ROUNDING * self.mass * flow
        return bool(((flow > _STIFF * entered) & (rounding > leeway * self.tolerance)).any())

    def _has_converged(self, floor: float = 2 * FLOOR) -> bool:
        """Whether residual <= allowed + floor * flow, at every s-point."""
        sums = self.workspace().sums
        return bool((sums[RESIDUAL] <= self._allowed + floor * sums[FLOW]).all())

    def _sweep(self, poll: Poll, cold: bool, passes: float, sweeps: int = 1 << 40) -> bool:
        """Sweep for about so many passes over the matrix. Say if the bound has been met."""
        work, owned = self.workspace(), self.halo.owned
        ghosts, left = work.y[owned:], passes * self.size
        if self.comm.size > 1:
            sweeps = min(sweeps, _SWEEPS_PER_EXCHANGE, max(1, int(passes)))
        if cold:
            ghosts[:] = 0
        else:
            self.halo.forward(work.y)
        while True:
            visited, finished = self._sweep_components(poll, cold, sweeps, left)
            if not finished:
                return False
            if self.comm.size > 1:
                self._exchange_ghosts()
                visited = max(self.comm.sum(visited), self.size)
            cold, left = False, left - visited
            if self._has_converged() or left <= 0:
                return self._has_converged()

    def _sweep_components(
        self, poll: Poll, cold: bool, sweeps: int, most_arcs: float
    ) -> tuple[int, bool]:
        """Take each component once. Return the arcs visited, and whether the last was reached."""
        work = self.workspace()
        work.sums[:] = 0
        component, begun, visited = 0, False, 0
        last, one_pass = len(self.matrix.bounds) - 1, self.comm.size > 1 or sweeps == 1
        while component < last and (one_pass or visited < most_arcs):
            # A component that was begun is finished on its own, from its present y.
            bounds = self.matrix.bounds[: component + 2] if begun else self.matrix.bounds
            matrix = self.matrix._replace(bounds=bounds)
            budget = 1 << 62 if one_pass else int(min(_SLICE, most_arcs - visited + 1))
            component, more, begun = gauss_seidel(
                matrix, work, component, cold and not begun, sweeps, budget
            )
            visited += more
            poll()
        self._visited += visited
        if cold and component < last:  # the rest of y still belongs to the previous s-points
            work.y[self.matrix.bounds[component + begun] : self.halo.owned] = 0
        return visited, component >= last

    def _exchange_ghosts(self) -> None:
        """Add |change of a ghost| * (weight of its arcs) to the residual, over the whole group."""
        work = self.workspace()
        ghosts = work.y[self.halo.owned :]
        before = ghosts.copy()
        self.halo.forward(work.y)
        change = self._ghost_weights @ np.abs(ghosts - before)
        work.sums[RESIDUAL] += change[:LANES] + change[LANES:]
        work.sums[:] = self.comm.sum(work.sums)

    def _bicgstab(self, poll: Poll, limit: int) -> None:
        """Run rounds of BiCGSTAB, each checked by a sweep, whose bound is what counts."""
        from sojourn.engine.laplace.krylov import VECTORS, BatchedBicgstab

        work, done, length = self.workspace(), 0, _ROUND
        if self._krylov is None:
            if self.comm.any(not self._fits((VECTORS + 1) * self.halo.extent)):
                raise LimitError(
                    "sweeps converge too slowly on this chain, and memory is too short for "
                    "BiCGSTAB; use more nodes and a larger `group_size`"
                )
            self._krylov = BatchedBicgstab(self.matrix, self.halo)
        work.nonzero[:] = 1
        before = np.full(LANES, np.inf)
        while True:
            self._sweep(poll, False, 0, 1)
            residual, flow, _ = work.sums.copy()
            # Rounding leaves more behind in a Krylov method than in sweeps.
            stalled = bool((residual > 0.5 * before)[residual > self._allowed].all())
            if self._has_converged(100 * FLOOR if stalled else 2 * FLOOR):
                return
            if done >= limit or not np.isfinite(residual).all():
                raise ConvergenceError(
                    f"the transform solver left a residual of {residual.max():.1e} after "
                    f"{done:,} iterations; {self._advice()}"
                )
            if stalled:
                length, done = 2 * length, done + length // 2
                self._sweep(poll, False, length // 2)
            goal = 0.1 * (self._allowed + FLOOR * flow) / np.maximum(residual, 1e-300)
            steps = self._krylov.improve(work, goal, max(1, min(length, limit - done)), poll)
            self._visited += 4 * steps * self.size // self.comm.size
            before, done = residual, done + max(steps, 1)

    def _advice(self) -> str:
        """Name only what has not been tried, so that no two messages lead to each other."""
        if self.options.max_iterations is not None:
            return "raise `max_iterations`, or leave it out"
        if self.options.solver != "auto":
            return "leave `linear_solver` out, so that a small chain can be eliminated"
        cause = "split over ranks by `group_size`" if self.comm.size > 1 else "too large"
        return (
            f"the chain is {cause} and cannot be eliminated, so set `max_iterations` above "
            f"{_ITERATIONS:,}, or make the model smaller or less stiff"
        )

    def _fits(self, rows: int) -> bool:
        return rows * lanes.WIDTH * 8 <= self.memory_share * available_bytes()

    def planned(self, most_work: float) -> bool:
        """Whether elimination has a plan. Look for one of up to `most_work` multiplications."""
        if self._plan is None and self._may_eliminate and most_work > self._work_tried:
            from sojourn.engine.laplace.direct import plan_elimination

            self._work_tried, plan = most_work, plan_elimination(self.matrix, most_work)
            if plan is not None and self._fits(2 * plan.entries(self.matrix) + self.largest):
                self._plan = plan
                self._scratch = [
                    *map(lanes.new_rows, (2 * plan.entries(self.matrix), self.largest))
                ]
        return self._plan is not None

    def eliminate(self, complements: np.ndarray) -> None:
        from sojourn.engine.laplace.direct import eliminate

        work = self.workspace()
        assert self._plan is not None
        work.sums[:] = 0
        eliminate(self.matrix, work, self._plan, np.ascontiguousarray(complements), *self._scratch)
