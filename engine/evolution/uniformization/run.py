"""Uniformization for a few sums over the states: batches of steps, their history, and its error."""

import math
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.precision import ROUNDING
from sojourn.distributions import poisson
from sojourn.engine.evolution.driver import MOST_STEPS, State, SteppingMethod
from sojourn.engine.evolution.problem import negligible, step_matrix
from sojourn.engine.evolution.uniformization.history import History
from sojourn.engine.job import Job
from sojourn.engine.operators.stepper import DROPPED, FLUSHED, MASS

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved

SAME_RATE = 1e-13
"""How far q may differ in a resumed run, as another partition adds rates in another order."""
_BATCH_SECONDS = 0.2
"""About how long a batch takes, by the clock. No answer depends on it."""
_LARGEST_BATCH = 1 << 16
"""The most steps of a batch."""


def droppable(total: float, steps: int) -> float:
    """Return what a step may drop, up to the given one, so that all steps together drop `total`.

    Allowances of 1/(n + 100)^2 add up to less than 1/99, however many steps follow.
    """
    return 99 * total / (steps + 100) ** 2


class Run(SteppingMethod):
    """Steps of the uniformized chain, and a history of the columns that a subclass makes of them.

    Its goals are lengths of that history.
    """

    name = title = "uniformization"

    def __init__(self, job: Job, problem: Any) -> None:
        self.matrix = step_matrix(job, problem.operator, problem.observables())
        super().__init__(job, problem, self.matrix.stepper())
        self.negligible, self._batch = negligible(job.tolerance), 8

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        """Return the rows of the history for the stepper's sums of some new steps."""
        raise NotImplementedError

    def imbalance(self) -> float:
        """Return by how much the probability that is accounted for misses 1."""
        raise NotImplementedError

    def begin(self, piece: str = name) -> None:
        """Take up the run in this piece of the checkpoint, or else begin a new one."""
        if not self.resume(piece):
            self.begin_again()

    def begin_again(self) -> None:
        """Go back to time 0."""
        self.reset()
        self._record(self.stepper.start(self.problem.start))

    def reset(self) -> None:
        """Forget all steps."""
        self.history = History(len(self.problem.offsets))
        self.mass, self.horizon = 1.0, 0.0
        self.dropped = self.mass_stepped = 0.0

    def facts(self) -> dict[str, Any]:
        """Return what a checkpoint holds beside the vector and the history."""
        facts = {"mass": self.mass, "dropped": self.dropped, "mass_stepped": self.mass_stepped}
        return facts | {"negligible": self.negligible, "rate": self.rate, "steps": self.steps}

    def restore_facts(self, facts: dict[str, Any]) -> None:
        """Take back what `facts` gave."""
        self.mass, self.dropped = facts["mass"], facts["dropped"]
        self.mass_stepped, self.steps = facts["mass_stepped"], facts["steps"]
        self.negligible = facts.get("negligible", negligible(self.job.tolerance))

    def state(self) -> State:
        return self.stepper.vector, self.facts(), self.history.rows

    def restore(self, saved: Saved) -> str | None:
        if saved.table is None or not abs(saved.facts["rate"] / self.rate - 1) < SAME_RATE:
            return None
        self.reset()
        self.restore_facts(saved.facts)
        self.stepper.start(saved.vector, self.steps)
        self.history.restore(saved.table, self.steps + 1)
        self.seconds = self.steps * self.stepper.step_seconds()
        return f"{self.steps:,} steps"

    def next_time(self, time: float, share: float) -> float:
        return max(1.1 * time, 1 / self.rate) if self.horizon < math.inf else 8 * time

    def seconds_left(self, time: float) -> float:
        steps = poisson.steps_needed(float(self.jumps(time)), self.job.tolerance)
        return max(steps - self.history.steps, 0) * self.stepper.step_seconds()

    def advance(self, goal: float) -> None:
        done = self.history.steps
        count = int(max(1, min(self._batch, goal - done, 8 + done // 8)))
        self.seconds += count * self.stepper.step_seconds()
        began = perf_counter()
        self._record(self.stepper.advance(count, droppable(self.negligible, done + count)))
        checkpoint = self.snapshot and self.snapshot.checkpoint
        # Ranks with a copy each of a small chain must take the same batches to save together.
        ranks = checkpoint.comm if checkpoint and checkpoint.is_open else self.stepper.ranks
        pace = ranks.max(perf_counter() - began) / count
        self._batch = int(np.clip(_BATCH_SECONDS / pace, 8, _LARGEST_BATCH))
        self.job.progress.advance(self.history.steps, goal if goal < MOST_STEPS else None, "steps")

    def _record(self, sums: np.ndarray) -> None:
        self.history.extend(self.values_of(sums))
        self.steps, self.mass = self.stepper.steps, float(sums[-1, MASS])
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
        means = self.jumps(times)
        steps = np.minimum(means + 40 * np.sqrt(means) + 200, self.history.steps)
        return np.expm1(per_step * (steps + 4)), absolute + imbalance

    def lost_digits(self) -> float:
        """Bound the probability that was dropped as negligible, or rounded to 0."""
        return self.dropped + FLUSHED * self.matrix.entries * self.history.steps
