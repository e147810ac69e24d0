"""Driving the residual of the balance equations down. That alone proves nothing; see `proof`.

A Krylov method does the work. Its own residual drifts, and it can diverge when drift in the chain
dominates, so it runs in rounds: each starts from the true residual, and a round that gains nothing
is followed by twice as many Gauss-Seidel sweeps as the last time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.progress import Progress
from sojourn.engine.linear.equations import Equations

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Snapshot

FLOOR = 4e-16
"""The residual, relative to the flows, that rounding alone leaves."""
_DIVERGED = 1e4
"""A round ends once its residual is so many times its best."""
_DEEPEST_ROUND = 1e-14
"""The most by which one round tries to shrink the residual."""
_PEAK_OVER_MEAN = 30.0
"""A first guess at the largest scaled residual over their root mean square."""
_IDLE_ROUNDS = 3
"""An iteration has stalled after this many rounds in a row that do not halve the residual."""


class Corrector(Protocol):
    """Finds corrections d with d (D - R) = residual. See `Bicgstab` and `Petsc`."""

    name: str

    def relax(self, residual: np.ndarray, sweeps: int) -> np.ndarray:
        """Return the correction that damped Gauss-Seidel sweeps make."""

    def iterate(
        self, residual: np.ndarray, scale: np.ndarray | None, enough: Callable[[float], bool]
    ) -> None:
        """Take steps until `enough(relative size of the remaining residual)`, or a breakdown."""

    def correction(self) -> np.ndarray:
        """Return the correction so far. It is valid until the iteration goes on."""

    def scaling(self) -> Corrector:
        """Return a method that heeds `scale`. Others reach only 1e-14 of the largest flow."""


class Stalled(ConvergenceError):
    """Iteration gains nothing any more, as on a chain with a well."""


@dataclass
class Allowance:
    """The iterations that all the parts of one solve may take together."""

    limit: int
    goes_on: Callable[[int], bool] = lambda used: True
    """Whether iterating still beats what else could be done. Collective."""
    used: int = 0
    persistent: bool = False
    """Whether to go on when rounds gain nothing."""


class Goal(NamedTuple):
    """A size of the residual r: sum |r| / sum |x| D, or with a `scale`, max |r| / scale."""

    size: float
    scale: np.ndarray | None = None
    exempt: np.ndarray = np.zeros(0, np.int64)
    """States whose residuals are left out of the maximum."""


@dataclass(eq=False)
class Iteration:
    """Improves solutions of one system by rounds of a `Corrector`. Methods are collective."""

    equations: Equations
    method: Corrector
    allowance: Allowance
    progress: Progress

    def __post_init__(self) -> None:
        self.comm = self.equations.operator.comm
        self.size = math.inf
        """The size of the last true residual, as its `Goal` measures that."""
        self.uncertainty = 0.0
        """What the rounding of that residual may add to a scaled size."""
        self._mean_size = math.inf
        self._kept: tuple[Snapshot, np.ndarray] | None = None

    @property
    def bound(self) -> float:
        """A true bound on the scaled size of the last residual."""
        return self.size + self.uncertainty

    def keep(self, x: np.ndarray, snapshot: Snapshot | None) -> None:
        """Take x from the checkpoint if it is there, and from now on save it when that is due."""
        self._kept = (snapshot, x) if snapshot else None
        if snapshot and (saved := snapshot.restore()):
            x[:], done = saved.vector, saved.facts["iterations"]
            snapshot.checkpoint.resumed(f"a linear solve, after {done:,} iterations")

    def residual(self, x: np.ndarray, inflow: np.ndarray | None, goal: Goal) -> np.ndarray:
        """Return the true residual, and note its size."""
        operator, diagonal = self.equations.operator, self.equations.diagonal
        residual, uncertainty = operator.residual(x, diagonal, inflow, goal.scale)
        sizes = np.abs(residual)
        if goal.scale is None:
            whole = np.abs(x) @ self.equations.exit_rates
            missing, whole = self.comm.sum(np.array([sizes.sum(), whole]))
            self.size = missing / whole if whole else math.inf
        else:
            with np.errstate(over="ignore"):
                sizes /= goal.scale
                squares = self.comm.sum(sizes @ sizes)
            self._mean_size = math.sqrt(squares / operator.states)
            sizes[goal.exempt] = 0.0
            largest = np.array([sizes.max(initial=0.0), uncertainty])
            self.size, self.uncertainty = self.comm.max(np.nan_to_num(largest, nan=math.inf))
        return residual

    def improve(
        self,
        x: np.ndarray,
        inflow: np.ndarray | None,
        goal: Goal,
        most: float = math.inf,
        adjust: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        """Improve x in place until the goal is met, or rounding is all that is left.

        It counts as stalled after `most` iterations. `adjust` may change x after each round.
        """
        residual = self.residual(x, inflow, goal)
        last = math.inf if self.allowance.persistent else self.allowance.used + most
        sweeps, idle, ratio = 4, 0, _PEAK_OVER_MEAN
        while not (self.size <= goal.size or self._is_rounding(x, goal, 30 if idle else 1)):
            if self.allowance.used >= last or (idle >= _IDLE_ROUNDS and self._has_begun_well()):
                raise self.failure("stalls", Stalled)
            before = self.size
            if idle:
                sweeps = min(2 * sweeps, 1024)
                self.relax(x, residual, sweeps)
                residual = self.residual(x, inflow, goal)
            size = self.size if goal.scale is None else ratio * self._mean_size
            reduction = max(min(goal.size / size / 2, 0.1), _DEEPEST_ROUND) if size else 0.1
            self._round(x, residual, goal, reduction, 50 + 4 * sweeps, last)
            del residual
            if adjust is not None:
                adjust(x)
            residual = self.residual(x, inflow, goal)
            ratio = max(self.size / self._mean_size, 1.0) if self._mean_size else 1.0
            idle = 0 if self.size < before / 2 else idle + 1

    def refined(self, inflow: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Return x + d, rounded, where the residual of that sum is within `allowed`."""
        x, correction, goal = np.zeros(len(inflow)), np.zeros(len(inflow)), Goal(1.0, allowed)
        self.method, self._kept = self.method.scaling(), None
        self.improve(x, inflow, goal)
        if self.size > goal.size:
            self.improve(correction, self.residual(x, inflow, goal), goal)
        if not self.size <= 10 * goal.size:
            raise self.ill_conditioned()
        return x + correction

    def _has_begun_well(self) -> bool:
        """A chain that drifts gains nothing at first, and then all at once: that is no stall."""
        return self.size < 1e-4 and not self.allowance.persistent

    def _is_rounding(self, x: np.ndarray, goal: Goal, leeway: float) -> bool:
        if goal.scale is None:
            return self.size < leeway * FLOOR
        largest = self.comm.max((self.equations.flows(x) / goal.scale).max(initial=0.0))
        return self.size < 3 * leeway * FLOOR * largest

    def relax(self, x: np.ndarray, residual: np.ndarray, sweeps: int) -> None:
        """Take Gauss-Seidel sweeps from x, of this residual. They are slow, but cannot diverge."""
        x += self.method.relax(residual, self._count(sweeps))

    def _round(
        self,
        x: np.ndarray,
        residual: np.ndarray,
        goal: Goal,
        reduction: float,
        idle_steps: int,
        last: float,
    ) -> None:
        """Run the Krylov method until its residual has shrunk by `reduction`, or gets no better."""
        allowance = self.allowance
        best, best_at, left = 1.0, allowance.used, 1.0

        def enough(remaining: float) -> bool:
            nonlocal best, best_at, left
            left = remaining
            if left < best:
                best, best_at = left, allowance.used
            self._count(1, x, left)
            self.progress.advance(-math.log10(max(best, reduction)), -math.log10(reduction))
            is_lost = not left < _DIVERGED * best or allowance.used > best_at + idle_steps
            return left <= reduction or is_lost or allowance.used >= last

        self.method.iterate(residual, goal.scale, enough)
        if left < 1:
            x += self.method.correction()

    def _count(self, iterations: int, x: np.ndarray | None = None, left: float = 1.0) -> int:
        """Return how many of these iterations are allowed. A round on x has `left` its residual."""
        allowance = self.allowance
        if self._kept and self._kept[0].checkpoint.due():
            snapshot, kept = self._kept
            so_far = kept + self.method.correction() if x is kept and left < 1 else kept
            snapshot.save(so_far, {"iterations": allowance.used})
        if allowance.used >= allowance.limit or not allowance.goes_on(allowance.used):
            self.size *= min(left, 1.0)
            raise self.failure(f"did not converge in {allowance.used:,} iterations")
        iterations = min(iterations, allowance.limit - allowance.used)
        allowance.used += iterations
        return iterations

    def failure(
        self, what: str, kind: type[ConvergenceError] = ConvergenceError
    ) -> ConvergenceError:
        """Return the error that says what the system does, with the last residual."""
        return kind(f"the linear system {what} (residual {self.size:.1e})")

    def ill_conditioned(self) -> ConvergenceError:
        """Return the error for a residual that is as small as it gets, and still too large."""
        return self.failure("is too ill-conditioned to iterate on", Stalled)
