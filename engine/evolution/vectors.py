"""What the stepping methods share when they find whole vectors, in either direction.

Backwards, a vector is stepped on the transpose of Q. An integral then solves x' = Q x + r. The
rates r are the values of twin states, which never change, so a stepper knows nothing of them.
"""

import math
from typing import Any

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.driver import State, SteppingMethod
from sojourn.engine.evolution.problem import (
    BACKWARD_FLOOR,
    DIGITS,
    Observed,
    VectorProblem,
    step_matrix,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState

STEPS_BEFORE_LIMIT = 1000
"""The steps of uniformization that are taken before the limit is solved for."""
WORTH_SETTLING = 1.0
"""The seconds of work that must be left, for that solve to pay."""
_SOLVING_OVER_STEPPING = 8
"""The time that solving for the limit may take, over that of the steps so far or of 1/4 s."""
_NEAR = DIGITS / 10
"""The share of its limit by which a settled value may drift."""


class VectorSteps:
    """The matrix that steps a whole vector in the direction of its problem.

    A stepper's vectors have the owned states first, and then any twins.
    """

    def __init__(self, job: Job, problem: VectorProblem, has_rates: bool) -> None:
        """Only a backward problem `has_rates`. Collective."""
        operator, self._twin_rate = problem.operator, 0.0
        if problem.is_backward:
            require_memory(problem, 12, arc_bytes=12)
            if has_rates:
                self._twin_rate = 2.0 ** math.frexp(operator.fastest_exit())[1]
            operator = operator.transposed(self._twin_rate)
        self.matrix = matrix = step_matrix(job, operator, ())
        self.roundings: float = matrix.roundings
        """What a step adds to the error of an entry, relative to its flows."""
        if problem.is_backward:  # the exit rates of a transpose are rounded only once
            self.roundings = matrix.row_roundings + 7 + 2 * operator.rate_error / ROUNDING

    def weights(self, vector: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return x as a stepper takes it, with the twins that add `rates` to it."""
        return np.append(vector, rates / self._twin_rate) if self._twin_rate else vector


def require_memory(problem: VectorProblem, vectors: int, arc_bytes: int = 0) -> None:
    """Refuse to go on unless so many vectors fit, and so many bytes for each arc. Collective."""
    operator = problem.operator
    guard = MemoryGuard(operator.comm)
    with operator.comm.together():
        needed = 8 * vectors * operator.rows + arc_bytes * operator.entries
        guard.require(needed, "the values of all states")


def start_and_rates(problem: VectorProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return x(0) and r of the equation x' = Q x + r that gives the problem's columns."""
    return problem.start * (not problem.gain), problem.start * problem.gain


class Answers:
    """The vectors at a problem's times, which a method finds in order. Methods are collective."""

    def __init__(self, problem: VectorProblem) -> None:
        self.problem, self.times = problem, problem.times
        self.vectors = 2 * len(self.times) + 2
        """How many vectors a checkpoint holds of the answers."""
        require_memory(problem, self.vectors)
        self._store = np.zeros((2, len(self.times) + 1, problem.operator.rows))
        """Values and errors, by time. Last come those that hold once x has settled."""
        self.values, self._errors = self._store
        self._vector_errors = np.zeros(len(self.times))
        """By time; 0 until it has an answer."""
        self.done, self.settled_at = 0, math.inf

    @property
    def open(self) -> slice:
        """The times that still need work."""
        return slice(self.done, int(np.searchsorted(self.times, self.settled_at)))

    @property
    def next_time(self) -> float:
        """The first time that still needs work; infinite if none does."""
        return float(self.times[self.open][:1].min(initial=math.inf))

    @property
    def horizon(self) -> float:
        """The last time up to which all have an answer."""
        done = self.done if len(self.times[self.open]) else len(self.times)
        return float(self.times[done - 1]) if done else 0.0

    def give(self, values: np.ndarray, errors: np.ndarray, absolute: float) -> None:
        """Answer the next time. Beside its `errors` by state, x has one of the norm `absolute`."""
        self._keep(self.done, values, errors + absolute, self.problem.norm(errors) + absolute)
        self.done += 1

    def _keep(self, at: int, values: np.ndarray, errors: np.ndarray, norm: float) -> None:
        """Where a time has been answered before, each state keeps the closer value."""
        if before := self._vector_errors[at]:
            is_closer = self._errors[at] < errors
            values = np.where(is_closer, self.values[at], values)
            errors, norm = np.minimum(self._errors[at], errors), min(norm, before)
        self.values[at], self._errors[at] = values, errors
        self._vector_errors[at] = max(norm, math.ulp(0.0))

    def settle(
        self, method: SteppingMethod, time: float, now: ByState, absolute: float = 0.0
    ) -> bool:
        """Answer all times from `time` on with the limit, if x is `now` so near that it stays so.

        `absolute` is as for `give`.
        """
        problem, limit = self.problem, self.problem.limit
        assert limit is not None
        allowed = _SOLVING_OVER_STEPPING * max(method.seconds, 0.25)
        found = limit.seek(min(allowed, method.seconds_left(self.times[-1])), method.save)
        noise = problem.norm(now.errors) + absolute
        drift = limit.drift(now.values, problem.norm, noise, _NEAR, now.errors)
        if found is None or drift is None:
            return False
        if problem.is_backward:  # each small value must have settled too, or it loses its digits
            known = now.errors + found.errors + absolute + _NEAR / 2 * found.values
            if problem.norm(np.abs(now.values - found.values) - known) > BACKWARD_FLOOR:
                return False
        errors = np.minimum(drift.distance, _NEAR * found.upper + drift.rest)
        self._store[:, -1] = found.values, found.errors + errors + absolute
        norm = problem.norm(found.errors) + drift.distance + absolute
        self._note_settled(time)
        for at in range(max(self.open.stop, self.done), len(self.times)):
            self._keep(at, self.values[-1], self._errors[-1], norm)
        return True

    def _note_settled(self, time: float) -> None:
        assert self.problem.limit is not None
        self.settled_at = time
        self.problem.limit.settled = time, ByState(self.values[-1], self._errors[-1])

    def observe(self, times: np.ndarray) -> Observed:
        """Return the answers at some of the problem's times."""
        at = np.searchsorted(self.times, times)
        errors, norms = self._errors[at], self._vector_errors[at]
        errors[norms == 0] = np.inf
        return Observed(self.values[at].T, errors.T, np.where(norms, norms, np.inf))

    def state(self, vectors: list[np.ndarray], facts: dict[str, Any], table: np.ndarray) -> State:
        """Add the answers to the state of the method that finds them."""
        facts |= {"times": self.times.tolist(), "errors": self._vector_errors.tolist()}
        facts |= {"done": self.done, "settled": [self.settled_at] * (self.settled_at < math.inf)}
        return np.concatenate([self._store.ravel(), *vectors]), facts, table

    def restore(self, vector: np.ndarray, facts: dict[str, Any]) -> np.ndarray | None:
        """Take the answers from a saved state, and return its other vectors end to end.

        Return None if it was saved for other times.
        """
        if facts.get("times") != self.times.tolist():
            return None
        own, others = np.split(vector, [self._store.size])
        self._store[:], self._vector_errors[:] = own.reshape(self._store.shape), facts["errors"]
        self.done = facts["done"]
        for time in facts["settled"]:
            self._note_settled(time)
        return others
