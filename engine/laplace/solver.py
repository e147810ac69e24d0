"""The transform L(s) of a passage time at given s-points, and the choice of how to solve for it.

Gauss-Seidel sweeps come first. If they converge slowly, elimination takes over where it is cheap,
and else BiCGSTAB; if that fails too, elimination gets a far larger allowance.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.cluster.farm import Poll
from sojourn.cluster.memory import available_bytes
from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.precision import ROUNDING
from sojourn.core.simd import LANES
from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.elimination import Elimination, within_components
from sojourn.engine.operators.transforms.sweeps import FLOOR, FLOW, RESIDUAL
from sojourn.engine.operators.transforms.system import TransformSystem
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.engine.laplace.krylov import BatchedBicgstab

MOST_ITERATIONS = 10_000
"""The most iterations of BiCGSTAB, unless `max_iterations` is given."""
MOST_WORK = 2e9
"""The most multiplications of an elimination that nothing else can replace."""
MOST_FACTOR_ENTRIES = 1e8
_CHEAP_WORK = 100
"""The multiplications for each state and arc, up to which elimination beats slow sweeps."""
_FACTORINGS = 200
"""What the s-points of a passage cost, in factorings of a real matrix."""
_FIRST_PASSES = 300
"""The sweeps' allowance, in passes over the matrix."""
_LATER_PASSES = 20
"""The sweeps' allowance once they have been slow, in passes over the matrix."""
_ROUND = 200
"""The iterations of BiCGSTAB between two checks of its residual."""
_FLOW_ROUNDING = ROUNDING
"""The estimated error of L(s), for each unit of flow that a sweep rounds."""
_STIFF = 100
"""Steps within a component, from which their rounding is worth avoiding."""
_FAR = 10.0
"""The Re s beyond which L(s) is about f(0) / s, so that its allowed error shrinks as 1 / s."""

Reader = Callable[[np.ndarray], np.ndarray]
"""Maps 8 s-points that have just been solved to this rank's share of their values."""


class Solved(NamedTuple):
    """The values of a transform at some s-points, their errors, and what they took."""

    values: np.ndarray
    errors: np.ndarray
    effort: dict[str, float]
    """Passes over the matrix under "sweeps", and s-points under the name of each method."""


class TransformSolver:
    """Solves a system to an absolute tolerance. Collective in the system's group."""

    def __init__(
        self,
        system: TransformSystem,
        options: LinearOptions,
        tolerance: float,
        mass: float = 1.0,
        memory_share: float = 1.0,
    ) -> None:
        """`tolerance` is relative to `mass`, the chance of arriving."""
        self.system, self.comm, self.options = system, system.comm, options
        self.tolerance, self.mass, self.memory_share = tolerance * mass, mass, memory_share
        self.cheap_work = _CHEAP_WORK * system.size + 1e5
        self._elimination: Elimination | None = None
        self._krylov: BatchedBicgstab | None = None
        self._work_tried, self._sweeps_were_slow = 0.0, False
        is_free = options.solver == "auto" and options.max_iterations is None
        self._may_eliminate = self.comm.size == 1 and (is_free or options.solver == "direct")

    def solve(
        self, points: np.ndarray, poll: Poll = lambda: None, read: Reader | None = None
    ) -> Solved:
        """Return exp(s shift) L(s), and bounds on its errors but for an estimate of rounding.

        A point below the real axis asks for an envelope; see `mirrored`. With `read`, the values
        are what that makes of y.
        """
        system, s, effort = self.system, lanes.padded(points), Counter[str]()
        table, complements = system.kinds.values(s), cache(partial(system.kinds.complements, s))
        values, errors = [], np.empty(len(s))
        for first in range(0, len(s), LANES):
            at = slice(first, first + LANES)
            system.load(s[at], table[:, at], self.tolerance / np.maximum(s[at].real / _FAR, 1))
            if (method := self._iterate(poll)) == "direct":
                self.eliminate(complements()[:, at], poll)
            values.append(self.comm.sum(read(s[at]) if read else system.arrived()))
            errors[at] = system.work.sums[RESIDUAL] + self._rounding()
            effort[method] += len(points[at])
        count, passes = len(points), {"sweeps": system.take_passes()}
        return Solved(np.concatenate(values)[:count], errors[:count], {**effort, **passes})

    def _iterate(self, poll: Poll) -> str:
        """Solve by iteration and name the method, or return "direct" with a plan ready."""
        if self.eliminates_at_once():
            return "direct"
        passes = _LATER_PASSES if self._sweeps_were_slow else _FIRST_PASSES
        passes = min(passes, self.options.max_iterations or passes)
        converged = self.system.sweep(poll, True, passes)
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
        return self._elimination is not None and (is_cheap or self.options.solver != "auto")

    def _try_bicgstab(self, poll: Poll) -> bool:
        """Say if it converged. Its failure is an error only if elimination cannot take over."""
        try:
            self._bicgstab(poll, self.options.max_iterations or MOST_ITERATIONS)
        except ConvergenceError, LimitError:
            if not self.planned(MOST_WORK):
                raise
            return False
        return True

    def _rounding(self) -> np.ndarray:
        return _FLOW_ROUNDING * self.mass * self.system.work.sums[FLOW]

    def _loses_digits(self, leeway: float = 1.0) -> bool:
        """Whether rounding exceeds the tolerance because of many steps in cycles."""
        _, flow, entered = self.system.work.sums
        is_stiff = flow > _STIFF * entered
        return bool((is_stiff & (self._rounding() > leeway * self.tolerance)).any())

    def _bicgstab(self, poll: Poll, limit: int) -> None:
        """Run rounds of BiCGSTAB, each checked by a sweep, whose bound is what counts."""
        from sojourn.engine.laplace.krylov import VECTORS, BatchedBicgstab

        system, work, done, length = self.system, self.system.work, 0, _ROUND
        if self._krylov is None:
            if self.comm.any(not self._fits((VECTORS + 1) * system.halo.extent)):
                raise LimitError(
                    "sweeps converge too slowly on this chain, and memory is too short for "
                    "BiCGSTAB; use more nodes and a larger `group_size`"
                )
            self._krylov = BatchedBicgstab(system)
        work.nonzero[:] = 1
        before = np.full(LANES, np.inf)
        while True:
            system.sweep(poll, False, 0, 1)
            residual, flow, _ = work.sums.copy()
            # Rounding leaves more behind in a Krylov method than in sweeps.
            stalled = bool((residual > 0.5 * before)[residual > system.allowed].all())
            if system.has_converged(100 * FLOOR if stalled else 2 * FLOOR):
                return
            if done >= limit or not np.isfinite(residual).all():
                raise ConvergenceError(
                    f"the transform solver left a residual of {residual.max():.1e} after "
                    f"{done:,} iterations; {self._advice()}"
                )
            if stalled:
                length, done = 2 * length, done + length // 2
                system.sweep(poll, False, length // 2)
            goal = 0.1 * (system.allowed + FLOOR * flow) / np.maximum(residual, 1e-300)
            steps = self._krylov.improve(goal, max(1, min(length, limit - done)), poll)
            system.visited += 4 * steps * system.size // self.comm.size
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
            f"{MOST_ITERATIONS:,}, or make the model smaller or less stiff"
        )

    def _fits(self, rows: int) -> bool:
        return rows * lanes.WIDTH * 8 <= self.memory_share * available_bytes()

    def planned(self, most_work: float) -> bool:
        """Whether elimination has a plan. Look for one of up to `most_work` multiplications."""
        if self._elimination is None and self._may_eliminate and most_work > self._work_tried:
            from sojourn.engine.linear.elimination.pattern import analyse

            self._work_tried, inner = most_work, within_components(self.system)
            # A step with k entries counts as k (k + 1) / 2 here, and as k^2 in a `Pattern`.
            if pattern := analyse(inner, 2 * most_work, MOST_FACTOR_ENTRIES, _FACTORINGS):
                found = Elimination(self.system, pattern.position, pattern.columns, pattern.later)
                self._elimination = found if self._fits(sum(found.scratch_rows)) else None
        return self._elimination is not None

    def eliminate(self, complements: np.ndarray, poll: Poll) -> None:
        """Solve at the loaded s-points by the elimination that has been `planned`."""
        assert self._elimination is not None
        self._elimination.solve(complements)
        poll()
