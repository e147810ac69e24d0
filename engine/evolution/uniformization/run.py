"""What passage and transient runs share: batches of steps, their record, and its error."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.precision import ROUNDING
from sojourn.distributions import poisson
from sojourn.engine.evolution.problem import (
    Observed,
    Problem,
    lacks_digits,
    negligible,
    step_matrix,
)
from sojourn.engine.evolution.uniformization.history import History
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.stepper import DROPPED, MASS, Stepper
from sojourn.statespace.chain import Weights

MOST_STEPS = 4e9
_BATCH_SECONDS = 0.2
_LARGEST_BATCH = 1 << 16


class Run:
    """An `Evolution`: a stepper, and the history of what a subclass makes of its sums."""

    name = "uniformization"

    def __init__(self, job: Job, problem: Problem) -> None:
        self.matrix = step_matrix(job, problem)
        self.stepper, self._problem = Stepper(self.matrix), problem
        self.rate, self.tolerance, self.progress = self.matrix.rate, job.tolerance, job.progress
        self.negligible = negligible(job.tolerance)
        self.seconds = 0.0
        """The work so far, as modelled."""
        self._start, self._width, self._batch = problem.start, len(problem.offsets), 8
        self._snapshot = problem.operator.arcs.snapshot(job.checkpoint, self.name)

    def reset(self) -> None:
        """Forget all steps."""
        self.history, self._saved_steps = History(self._width), 0
        self.mass, self.horizon = 1.0, 0.0
        self.dropped = self.mass_stepped = 0.0

    def begin_again(self) -> None:
        self.reset()
        self._record(self.stepper.start(self._start))

    def begin(self) -> None:
        """Take up the run in the checkpoint, or else begin a new one."""
        saved = self._snapshot and self._snapshot.restore()
        # Another partition may add up the rates in another order.
        if not (self._snapshot and saved and abs(saved.facts["rate"] / self.rate - 1) < 1e-13):
            self.begin_again()
            return
        self.reset()
        assert saved.table is not None
        self._saved_steps = steps = saved.facts["steps"]
        self.stepper.start(Weights.of(saved.vector), steps)
        self.history.restore(saved.table, steps + 1)
        self.restore(saved.facts)
        self._snapshot.checkpoint.resumed(f"uniformization, after {steps:,} steps")

    def save(self) -> None:
        """Put the steps taken so far in the checkpoint, if there is one."""
        if self._snapshot and self.stepper.steps > self._saved_steps:
            self._saved_steps = self.stepper.steps
            facts = self.facts() | {"rate": self.rate, "steps": self.stepper.steps}
            self._snapshot.save(self.stepper.vector, facts, self.history.rows)

    def facts(self) -> dict[str, Any]:
        """Return what a checkpoint holds beside the vector and the history."""
        facts = {"mass": self.mass, "dropped": self.dropped, "mass_stepped": self.mass_stepped}
        return facts | {"negligible": self.negligible}

    def restore(self, facts: dict[str, Any]) -> None:
        self.mass, self.dropped = facts["mass"], facts["dropped"]
        self.mass_stepped = facts["mass_stepped"]
        self.negligible = facts.get("negligible", negligible(self.tolerance))
        self.seconds = self.stepper.steps * self.stepper.step_seconds()

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def imbalance(self) -> float:
        """Return by how much the probability that is accounted for misses 1."""
        raise NotImplementedError

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        raise NotImplementedError

    def observe(self, times: np.ndarray) -> Observed:
        raise NotImplementedError

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        return lacks_digits(self._problem, self.observe(times), times, floor, self.tolerance)

    def is_hopeless(self, time: float) -> bool:
        """Whether it takes more steps than are allowed, for all that is known."""
        return self.rate * time > MOST_STEPS

    def next_time(self, time: float, share: float) -> float:
        return max(1.1 * time, 1 / self.rate) if self.horizon < math.inf else 8 * time

    def estimates(self, times: np.ndarray) -> bool:
        return False

    def details(self) -> dict[str, Any]:
        return {"steps": self.stepper.steps, "rate": self.rate, "entries": self.matrix.entries}

    def seconds_left(self, time: float) -> float:
        steps = poisson.steps_needed(min(self.rate * time, 1e300), self.tolerance)
        return max(steps - self.history.steps, 0) * self.stepper.step_seconds()

    def step_towards(self, goal: float) -> None:
        """Take a batch of steps. `goal` is the history's final length, or a guess at it."""
        done = self.history.steps
        if done >= MOST_STEPS:
            raise self.too_long(goal)
        count = int(max(1, min(self._batch, goal - done, 8 + done // 8)))
        self.seconds += count * self.stepper.step_seconds()
        began = perf_counter()
        # Allowances of 1/(n + 100)^2 add up to less than 1/99, however many steps follow.
        self._record(self.stepper.advance(count, 99 * self.negligible / (done + count + 100) ** 2))
        checkpoint = self._snapshot and self._snapshot.checkpoint
        # Ranks with a copy each of a small chain must take the same batches to save together.
        ranks = checkpoint.comm if checkpoint and checkpoint.is_open else self.stepper.ranks
        pace = ranks.max(perf_counter() - began) / count
        self._batch = int(np.clip(_BATCH_SECONDS / pace, 8, _LARGEST_BATCH))
        self.progress.advance(self.history.steps, goal if goal < MOST_STEPS else None, "steps")
        if checkpoint and checkpoint.due():
            self.save()

    def too_long(self, steps: float) -> LimitError:
        return LimitError(
            f"uniformization at rate {self.rate:g} would take {steps:.3g} steps, and its limit is "
            f"{MOST_STEPS:.0e}; leave `method` out"
        )

    def _record(self, sums: np.ndarray) -> None:
        self.history.extend(self.values_of(sums))
        self.mass = float(sums[-1, MASS])
        self.mass_stepped += float(sums[:, MASS].sum())
        self.dropped += float(sums[:, DROPPED].sum())

    def rounding(self, times: np.ndarray) -> tuple[np.ndarray, float]:
        """Bound what rounding has cost: by time relative to a sum of positive terms, and in all.

        No term is negative, so a step adds `roundings` to the relative error of each entry.
        """
        per_step, imbalance = self.matrix.roundings * ROUNDING, self.imbalance()
        absolute = per_step * (self.mass_stepped + 4)
        if not imbalance <= 100 * absolute + 1e-9:
            raise ConvergenceError(
                f"uniformization lost track of {imbalance:.1e} of the probability"
            )
        means = self.means(times)
        steps = np.minimum(means + 40 * np.sqrt(means) + 200, self.history.steps)
        return np.expm1(per_step * (steps + 4)), absolute + imbalance

    def means(self, times: np.ndarray) -> np.ndarray:
        """Return q t."""
        with np.errstate(over="ignore"):
            return np.minimum(times * self.rate, 1e300)

    def lost_digits(self) -> float:
        """Bound the probability that was dropped as negligible, or rounded to 0."""
        return self.dropped + 1e-250 * self.matrix.entries * self.history.steps
