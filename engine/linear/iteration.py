"""Driving the residual of the balance equations down. That alone proves nothing; see `proof`.

A Krylov method does the work. Its own residual drifts, and it can diverge when drift in the chain
dominates, so it runs in rounds: each starts from the true residual, and a round that gains nothing
is followed by twice as many Gauss-Seidel sweeps as the last time.

Rounds on a large chain are in single precision, until one of them gains too little.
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
SINGLE_STATES = 200_000
"""From so many states on, rounds are tried in single precision."""
_DIVERGED = 1e4
"""A round ends once its residual is so many times its best."""
_DEEPEST_ROUND = 1e-14
"""The most by which one round tries to shrink the residual."""
_PEAK_OVER_MEAN = 30.0
"""A first guess at the largest scaled residual over their root mean square."""
_STEPS_PER_DIGIT = 8
"""A first round that is slower than this gives up singles: drift would magnify their rounding."""
_GRACE_STEPS = 24
"""The steps before that is judged, as the residual of a large chain rises at first."""
_LEEWAY = 30
"""A residual that gets no smaller counts as rounding, up to so many times the usual."""
_IDLE_ROUNDS = 3
"""An iteration has stalled after this many rounds in a row that do not halve the residual."""


class Corrector(Protocol):
    """Finds corrections d with d (D - R) = residual. See `Bicgstab` and `Petsc`."""

    name: str

    def load(self, residual: np.ndarray, scale: np.ndarray | None, may_round: bool) -> None:
        """Begin a round on a copy of this residual, which with `may_round` may be in singles."""

    def relax(self, sweeps: int) -> None:
        """Take damped Gauss-Seidel sweeps."""

    def iterate(self, enough: Callable[[float], bool], resumes: bool) -> None:
        """Take steps until `enough(relative size of the remaining residual)`, or a breakdown.

        With `resumes`, the residual is the true one of the last round, whose search may go on.
        """

    def add_correction(self, x: np.ndarray) -> None:
        """Add the correction so far to x."""

    def unload(self) -> None:
        """End the round, and free its vectors."""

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
    """Rising states whose residuals are left out of the maximum."""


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
        self._rounding = 0.0
        """The size that rounding x to doubles leaves of that residual."""
        self._may_round = self.equations.operator.states >= SINGLE_STATES
        """Whether rounds may be in single precision."""
        self._has_iterated = False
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
        if inflow is not None and not self.comm.any(x.any()):
            residual, uncertainty = inflow, 0.0
        else:
            residual, uncertainty = operator.residual(x, diagonal, inflow, goal.scale)
        if goal.scale is None:
            self._measure_sum(x, residual)
        else:
            self._measure_scaled(x, residual, goal.scale, goal.exempt)
            self.uncertainty = self.comm.max(math.inf if math.isnan(uncertainty) else uncertainty)
        return residual

    def _measure_sum(self, x: np.ndarray, residual: np.ndarray) -> None:
        sums = np.zeros(2)
        for part, rates in self.equations.diagonal.in_batches():
            sums += np.abs(residual[part]).sum(), np.abs(x[part]) @ rates
        missing, whole = self.comm.sum(sums)
        self.size = self._mean_size = missing / whole if whole else math.inf
        self._rounding = FLOOR

    @np.errstate(over="ignore")
    def _measure_scaled(
        self, x: np.ndarray, residual: np.ndarray, scale: np.ndarray, exempt: np.ndarray
    ) -> None:
        squares, largest = 0.0, np.zeros(2)
        for part, rates in self.equations.diagonal.in_batches():
            sizes, flows = np.abs(residual[part]) / scale[part], np.abs(x[part]) * rates
            squares += sizes @ sizes
            first, last = np.searchsorted(exempt, [part.start, part.stop])
            sizes[exempt[first:last] - part.start] = 0.0
            largest = np.maximum(largest, [sizes.max(), (flows / scale[part]).max()])
        self._mean_size = math.sqrt(self.comm.sum(squares) / self.equations.operator.states)
        self.size, flow = self.comm.max(np.where(np.isnan(largest), math.inf, largest))
        self._rounding = 3 * FLOOR * flow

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
        sweeps, idle, ratio, least_mean = 4, 0, _PEAK_OVER_MEAN, self._mean_size
        resumes = False
        while not (self.size <= goal.size or self.size < (_LEEWAY if idle else 1) * self._rounding):
            if self.allowance.used >= last or (idle >= _IDLE_ROUNDS and self._has_begun_well()):
                raise self.failure("stalls", Stalled)
            before, mean_before = self.size, self._mean_size
            if idle:
                sweeps = min(2 * sweeps, 1024)
                self.relax(x, residual, goal.scale, sweeps)
                residual = self.residual(x, inflow, goal)
            size = self.size if goal.scale is None else ratio * self._mean_size
            reduction = max(min(goal.size / size / 2, 0.1), _DEEPEST_ROUND) if size else 0.1
            self.method.load(residual, goal.scale, self._may_round)
            del residual
            left = self._round(x, reduction, 50 + 4 * sweeps, last, resumes)
            if adjust is not None:
                adjust(x)
            residual = self.residual(x, inflow, goal)
            ratio = max(self.size / self._mean_size, 1.0) if self._mean_size else 1.0
            idle = 0 if self.size < before / 2 or self._mean_size < least_mean / 2 else idle + 1
            least_mean = min(least_mean, self._mean_size)
            # Singles must gain something, and half of the digits that they believe they have.
            has_gained = self._mean_size < mean_before * min(math.sqrt(left), 0.5)
            resumes = has_gained and not idle
            if not (has_gained or self.size <= max(goal.size, _LEEWAY * self._rounding)):
                self._may_round = False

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

    def relax(
        self, x: np.ndarray, residual: np.ndarray, scale: np.ndarray | None, sweeps: int
    ) -> None:
        """Take Gauss-Seidel sweeps from x, of this residual. They are slow, but cannot diverge."""
        sweeps = self._count(sweeps)
        self.method.load(residual, scale, self._may_round)
        self.method.relax(sweeps)
        self.method.add_correction(x)
        self.method.unload()

    def _round(
        self, x: np.ndarray, reduction: float, idle_steps: int, last: float, resumes: bool
    ) -> float:
        """Run the loaded method until its residual has shrunk by `reduction`, or gets no better.

        Return the share of the residual that is left, by the method's own account.
        """
        allowance, is_trial = self.allowance, self._may_round and not self._has_iterated
        self._has_iterated = True
        best, best_at, left, began = 1.0, allowance.used, 1.0, allowance.used

        def enough(remaining: float) -> bool:
            nonlocal best, best_at, left
            left = remaining
            if left < best:
                best, best_at = left, allowance.used
            self._count(1, x, left)
            self.progress.advance(-math.log10(max(best, reduction)), -math.log10(reduction))
            is_lost = not left < _DIVERGED * best or allowance.used > best_at + idle_steps
            digits_due = (allowance.used - began - _GRACE_STEPS) / _STEPS_PER_DIGIT
            if is_trial and -math.log10(max(best, reduction)) < digits_due:
                self._may_round, is_lost = False, True
            return left <= reduction or is_lost or allowance.used >= last

        self.method.iterate(enough, resumes)
        if left < 1:
            self.method.add_correction(x)
        self.method.unload()
        return left

    def _count(self, iterations: int, x: np.ndarray | None = None, left: float = 1.0) -> int:
        """Return how many of these iterations are allowed. A round on x has `left` its residual."""
        allowance = self.allowance
        if self._kept and self._kept[0].checkpoint.due():
            snapshot, kept = self._kept
            if x is kept and left < 1:
                self.method.add_correction(kept := kept.copy())
            snapshot.save(kept, {"iterations": allowance.used})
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
