"""Uniformization for whole vectors, in either direction: the steps, mixed by Poisson weights.

A time takes only the steps in a window around q t. By Bernstein's inequality, a Poisson count of
mean m lies below m - sqrt(2 L m), or above m + sqrt(2 L m) + 2 L / 3, with a chance of at most e^-L
each. The weights follow one from another, and are divided by their sum at the end. No term is
negative, so errors are relative.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.driver import MOST_STEPS, State, SteppingMethod
from sojourn.engine.evolution.problem import SMALLEST, Observed, VectorProblem, negligible
from sojourn.engine.evolution.uniformization.run import SAME_RATE, droppable
from sojourn.engine.evolution.vectors import (
    STEPS_BEFORE_LIMIT,
    WORTH_SETTLING,
    Answers,
    VectorSteps,
    start_and_rates,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.operators.stepper import DROPPED, FLUSHED

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved

_FORWARD_TAIL = 1e-26
"""The e^-L for a distribution."""
_BACKWARD_TAIL = 1e-40
"""The e^-L for the values of states, where `SMALLEST` would take too long."""
_QUICK = 0.25
"""The seconds of a backward run in which even the smallest values get their digits."""
_FEWEST_KEPT = 8
"""The fewest vectors that are mixed in one product."""
_MOST_KEPT = 32
"""The most vectors that are mixed in one product."""
_BATCH_ENTRIES = 1 << 28
"""The most work of a batch between two windows."""


class VectorRun(SteppingMethod):
    """Uniformization for a `VectorProblem`. Its goals are times."""

    problem: VectorProblem
    name = "uniformization"
    steps_in_vain = 1 << 24

    def __init__(self, job: Job, problem: VectorProblem) -> None:
        self.direction = VectorSteps(job, problem, has_rates=bool(problem.gain))
        super().__init__(job, problem, self.direction.matrix.stepper())
        self.title = "the values of all states" if problem.is_backward else self.name
        self.answers, (start, self._rates) = Answers(problem), start_and_rates(problem)
        self._size, self._gain = problem.norm(start), problem.norm(self._rates) / self.rate
        """The norm of x is at most the first, plus the second for each step."""
        self._negligible = 0.0 if problem.is_backward else negligible(job.tolerance)
        self._means, self._dropped = self.jumps(problem.times), 0.0
        self._weights, self._totals = np.ones(len(self._means)), np.zeros(len(self._means))
        """By time: the weight of the latest step, and the sum of all so far."""
        self._next_check = STEPS_BEFORE_LIMIT
        self._place_windows(SMALLEST if problem.is_backward else _FORWARD_TAIL)
        last, each = problem.times[-1], self.stepper.matrix.product_seconds
        if problem.is_backward and self._seconds_left(last, each) > _QUICK:
            self._place_windows(_BACKWARD_TAIL)
        if not self.resume(f"{problem.name}-by-steps", self.answers.vectors + 1):
            self.stepper.start(self.direction.weights(start, self._rates))

    def _place_windows(self, tail: float) -> None:
        self._depth = -math.log(tail)
        reach = np.sqrt(2 * self._depth * self._means)
        self._first = np.floor(np.maximum(self._means - reach, 0.0))
        self._last = np.ceil(self._means + reach + 2 * self._depth / 3)

    @property
    def _vector(self) -> np.ndarray:
        return self.stepper.vector[: self.operator.rows]

    def observe(self, times: np.ndarray) -> Observed:
        return self.answers.observe(times)

    def seconds_left(self, time: float) -> float:
        return self._seconds_left(time, self.stepper.step_seconds())

    def _seconds_left(self, time: float, step_seconds: float) -> float:
        due = self.problem.times <= time
        left = np.maximum(self._last[due] - self.steps, 0.0)
        mixed = np.minimum(left, (self._last - self._first)[due]).sum()
        steps = left.max(initial=0.0)
        return float(steps * step_seconds + self._mixing_seconds(min(mixed, steps), mixed))

    def _mixing_seconds(self, steps: float, terms: float) -> float:
        return COSTS.backward_term.fixed * steps + COSTS.product.each * self.operator.states * terms

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        while self.answers.next_time <= (time := float(times.max())):
            yield time

    def advance(self, goal: float) -> None:
        answers, steps = self.answers, self.steps
        if (wait := self._first[answers.done] - steps) > 0:
            most = min(1 + _BATCH_ENTRIES // self.stepper.matrix.entries, 128 + steps // 8)
            self.seconds += min(wait, most) * self.stepper.step_seconds()
            self._step(int(min(wait, most)))
        else:
            begun = int(np.searchsorted(self._first, steps + _MOST_KEPT))
            self._mix(slice(answers.done, min(begun, answers.open.stop)))
        while answers.next_time < math.inf and self._last[answers.done] < self.steps:
            self._finish(answers.done)
        if self.steps >= self._next_check:
            self._next_check = self.steps + self.steps // 8
            self._try_to_settle()
        self.horizon, last = answers.horizon, self._last[-1]
        self.job.progress.advance(self.steps, last if last < MOST_STEPS else None, "steps")

    def _step(self, count: int) -> None:
        self.steps += count
        sums = self.stepper.advance(count, droppable(self._negligible, self.steps))
        self._dropped += float(sums[:, DROPPED].sum())

    def _mix(self, due: slice) -> None:
        """Take a few steps, and add them to these times in one product."""
        means, first, rows = self._means[due], self._first[due], self.operator.rows
        count = int(np.clip(len(means), _FEWEST_KEPT, _MOST_KEPT)) & ~1
        steps = self.steps + np.arange(count)[:, None]
        # The first weight is about the true one, so that none overflows.
        factors = np.where(steps == first, np.exp(-np.minimum(means, self._depth)), 1.0)
        factors = np.where(steps > first, means / np.maximum(steps, 1), factors)
        factors[0] *= self._weights[due]
        weights, vectors = factors.cumprod(axis=0), np.empty((count, rows))
        self._weights[due] = weights[-1]
        weights *= steps >= first
        self.seconds += count * self.stepper.step_seconds()
        self.seconds += self._mixing_seconds(count, weights.size)
        for row in range(0, count, 2):
            vectors[row] = self._vector
            self._step(2)
            vectors[row + 1] = self.stepper.previous[:rows]
        self._totals[due] += weights.sum(axis=0)
        self.answers.values[due] += weights.T @ vectors

    def _finish(self, at: int) -> None:
        values, mean = self.answers.values[at] / self._totals[at], self._means[at]
        of_weights = 8 * (self.steps - self._first[at])
        outside = math.exp(-self._depth) * min(mean, 1.0) * (self._size + self._gain * (mean + 1))
        self.answers.give(values, self._relative(of_weights) * values, self._lost() + 5 * outside)

    def _relative(self, other_roundings: float = 0.0) -> float:
        """Bound the error of an entry relative to its computed value."""
        roundings = self.direction.roundings * (self.steps + 4) + other_roundings
        share = math.expm1(ROUNDING * roundings)
        return share * (1 + 2 * share)

    def _lost(self) -> float:
        """Bound the norm of what was dropped as negligible, or rounded to 0."""
        return self._dropped + FLUSHED * self.stepper.matrix.entries * self.steps

    def _try_to_settle(self) -> None:
        """The limit can answer the times whose windows have not begun."""
        answers, last, width = self.answers, self.problem.times[-1], math.sqrt(2 * self._depth)
        time = ((width + math.sqrt(width**2 + 4 * self.steps + 4)) / 2) ** 2 / self.rate
        if self.problem.limit is None or 2 * time > last or answers.settled_at < math.inf:
            return
        rounding = ROUNDING * self.direction.roundings * self._means[-1]
        if rounding > self.job.tolerance or self.seconds_left(last) > WORTH_SETTLING:
            now = ByState(self._vector, self._relative() * self._vector)
            answers.settle(self, time, now, self._lost() + 4 * math.exp(-self._depth) * self._size)

    def state(self) -> State:
        table = np.array([self._means, self._first, self._last, self._weights, self._totals])
        facts = {"at": [self.steps, self._dropped, self._next_check, self._depth]}
        return self.answers.state([self._vector], facts, table)

    def restore(self, saved: Saved) -> str | None:
        vectors, facts, table = saved
        if table is None or table.shape != (5, len(self._means)):
            return None
        if not np.allclose(table[0], self._means, rtol=SAME_RATE, atol=0):
            return None
        if (vector := self.answers.restore(vectors, facts)) is None:
            return None
        _, self._first, self._last, self._weights, self._totals = table
        self.steps, self._dropped, self._next_check, self._depth = facts["at"]
        self.stepper.start(self.direction.weights(vector, self._rates), self.steps)
        self.horizon, self.seconds = self.answers.horizon, self.steps * self.stepper.step_seconds()
        return f"{self.steps:,} steps"
