"""The whole distribution at given times: the vectors of the steps, mixed by Poisson weights.

A time takes only the steps in a window around q t. Its weights follow one from another, starting
with 1, and are divided by their sum at the end. No term is negative, so errors are relative.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.problem import negligible
from sojourn.engine.evolution.uniformization.run import MOST_STEPS
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.stepper import DROPPED, StepMatrix, Stepper
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.chain import Weights

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Snapshot

_DEVIATIONS, _MARGIN, _OUTSIDE = 11, 50, 2e-26
"""A window's reach, and Bernstein's bound on the weight outside it."""
_MOST_KEPT = 32
_STEPS_BEFORE_LIMIT, _MOST_STEPS_IN_VAIN = 8000, 1 << 24
_BATCH_ENTRIES = 1 << 28

Limit = Callable[[], tuple[np.ndarray, np.ndarray] | None]


class Vectors(NamedTuple):
    """An entry is off by `relative` times itself, and all together by `absolute` more."""

    values: np.ndarray
    """By time and owned state."""
    relative: np.ndarray
    absolute: np.ndarray
    details: dict[str, Any]


def distributions(
    job: Job, operator: Operator, start: Weights, times: np.ndarray, limit: Limit
) -> Vectors:
    """`limit` finds that of the distribution, and the bounds on its entries. Collective."""
    with job.progress.stage("slice"):
        matrix = StepMatrix(operator, ())
    with job.progress.stage("solve"):
        snapshot = operator.arcs.snapshot(job.checkpoint, "by-state", vectors=1 + len(times))
        return _Mixture(job, Stepper(matrix), start, times, limit, snapshot).finished()


class _Mixture:
    def __init__(
        self,
        job: Job,
        stepper: Stepper,
        start: Weights,
        times: np.ndarray,
        limit: Limit,
        snapshot: Snapshot | None,
    ) -> None:
        self.job, self.stepper, self._find_limit = job, stepper, limit
        self._limit: tuple[np.ndarray, np.ndarray] | None = None
        with np.errstate(over="ignore"):
            self.means = np.minimum(times * stepper.matrix.rate, 1e300)
        reach = _DEVIATIONS * np.sqrt(self.means)
        self.first = np.floor(np.maximum(self.means - reach, 0.0))
        self.last = np.ceil(self.means + reach + _MARGIN)
        stepper.start(start)
        self.values = np.zeros((len(times), len(stepper.vector)))
        self.weights, self.totals, self.drifts = np.zeros((3, len(times)))
        self.dropped, self._next_check, self._has_asked = 0.0, _STEPS_BEFORE_LIMIT, False
        self._snapshot = snapshot
        self._restore()

    def _restore(self) -> None:
        saved = self._snapshot and self._snapshot.restore()
        if not (self._snapshot and saved):
            return
        assert saved.table is not None
        means, *by_time = saved.table
        # Another partition may add up the rates in another order.
        if np.allclose(means, self.means, rtol=1e-13, atol=0):
            self.first, self.last, self.weights, self.totals, self.drifts = by_time
            steps, self.dropped, self._next_check = saved.facts["at"]
            vectors = saved.vector.reshape(1 + len(means), len(self.stepper.vector))
            self.stepper.start(Weights.of(vectors[0]), steps)
            self.values = vectors[1:]
            self._snapshot.checkpoint.resumed(f"uniformization, after {steps:,} steps")

    def _save(self) -> None:
        if self._snapshot:
            table = [self.means, self.first, self.last, self.weights, self.totals, self.drifts]
            facts = {"at": [self.stepper.steps, self.dropped, self._next_check]}
            self._snapshot.save(np.append(self.stepper.vector, self.values), facts, np.array(table))

    def finished(self) -> Vectors:
        stepper, matrix = self.stepper, self.stepper.matrix
        while (is_open := self.last >= stepper.steps).any():
            goal, wait = self.last.max(), self.first[is_open].min() - stepper.steps
            if self._next_check <= stepper.steps and 2 * stepper.steps < goal:
                self._compare_with_limit()
                self._next_check += self._next_check // 8
            elif wait > 0:
                batch = min(1 + _BATCH_ENTRIES // matrix.entries, self._next_check // 8)
                self._advance(int(min(wait, batch)))
            else:
                self._mix(np.flatnonzero(is_open & (self.first < stepper.steps + _MOST_KEPT)))
            self.job.progress.advance(stepper.steps, goal if goal < MOST_STEPS else None, "steps")
            if self._snapshot and self._snapshot.checkpoint.due():
                self._save()
        self._save()
        self.values /= self.totals[:, None]
        roundings = matrix.roundings * (self.last + 4) + 8 * (self.last - self.first + _MOST_KEPT)
        lost = self.dropped + 1e-250 * matrix.entries * stepper.steps + 2 * _OUTSIDE
        details = {"steps": stepper.steps, "rate": matrix.rate, "entries": matrix.entries}
        return Vectors(self.values, np.expm1(ROUNDING * roundings), lost + self.drifts, details)

    def _advance(self, count: int) -> None:
        # Allowances of 1/(n + 100)^2 add up to less than 1/99, however many steps follow.
        allowed = 99 * negligible(self.job.tolerance) / (self.stepper.steps + count + 100) ** 2
        self.dropped += float(self.stepper.advance(count, allowed)[:, DROPPED].sum())

    def _mix(self, due: np.ndarray) -> None:
        """Take a few steps, and add them to these times in one product."""
        stepper, count = self.stepper, min(len(due), _MOST_KEPT)
        vectors, weights = np.empty((count, len(stepper.vector))), np.empty((count, len(due)))
        latest, means, first = self.weights[due], self.means[due], self.first[due]
        for row in range(count):
            latest = np.where(first == stepper.steps, 1.0, latest * means / max(stepper.steps, 1))
            vectors[row], weights[row] = stepper.vector, latest
            self._advance(1)
        self.weights[due] = latest
        self.totals[due] += weights.sum(axis=0)
        self.values[due] += weights.T @ vectors

    def _compare_with_limit(self) -> None:
        """No step leads away from the limit, so a vector near it will do for all later times."""
        stepper, steps = self.stepper, self.stepper.steps
        if not self._has_asked:
            self._save()
            self._limit, self._has_asked = self._find_limit(), True
        if self._limit is not None:
            limit, errors = self._limit
            distance = stepper.comm.sum((np.abs(stepper.vector - limit) + errors).sum())
            noise = stepper.matrix.roundings * ROUNDING * steps
            if distance <= self.job.tolerance / 4 + noise:
                later = self.first >= steps
                self.values[later], self.totals[later] = stepper.vector, 1.0
                self.drifts[later] = 2 * distance
                self.first[later] = self.last[later] = steps - 1
        if steps > _MOST_STEPS_IN_VAIN and self.last.max() > MOST_STEPS:
            raise LimitError(
                f"`by_state` would take {self.last.max():.3g} steps of uniformization, and the "
                f"limit is {MOST_STEPS:.0e}; ask for the states that matter as `measures`"
            )
