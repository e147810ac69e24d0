"""The rational method for a passage or a transient."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from sojourn.engine.evolution.driver import State
from sojourn.engine.evolution.problem import ColumnProblem, Observed, dense_observables
from sojourn.engine.evolution.rational.arnoldi import Origin
from sojourn.engine.evolution.rational.march import Knowledge, KrylovMarch
from sojourn.engine.evolution.rational.window import KrylovWindow
from sojourn.engine.job import Job

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved


class _Products:
    """The `Readings` of a passage or a transient: x's mass, and its products with observables."""

    copies = 1

    def __init__(self, problem: ColumnProblem) -> None:
        self._comm = problem.operator.comm
        self.rows = np.array([np.ones(problem.operator.rows), *dense_observables(problem)], float)
        self.rare = [1 + row for row in problem.rare_observables]
        self._tops = self._comm.max(self.rows[self.rare].max(axis=1, initial=0.0))

    def of(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self._comm.sum(self.rows @ vector))

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        sizes = np.abs(vector)
        return np.asarray(self._comm.sum([np.abs(row) @ sizes for row in self.rows]))

    def shares(self, readings: np.ndarray) -> np.ndarray:
        return np.asarray(readings[self.rare] / readings[0] / np.where(self._tops, self._tops, 1.0))


class ColumnKrylov(KrylovMarch):
    """The rational method for a passage or a transient. Its windows are small, and all are kept."""

    def __init__(self, job: Job, problem: ColumnProblem) -> None:
        products, start = _Products(problem), problem.start.dense(problem.operator.rows)
        super().__init__(job, problem, products, start, [products.rows[k] for k in products.rare])
        self._last: tuple[tuple[object, ...], Observed] | None = None
        self.resume(self.name)

    def best(self, windows: Sequence[Knowledge], times: np.ndarray) -> Observed:
        """Remember the last answer: covering, reading and checking a time all ask for it."""
        asked = *windows, times.tobytes()
        if self._last is None or self._last[0] != asked:
            self._last = asked, super().best(windows, times)
        return self._last[1]

    def state(self) -> State:
        origin, windows = self.marched, cast(list[KrylovWindow], self.windows)
        facts = {"windows": [window.to_json() for window in windows], "tried": self.tried}
        facts["marched"] = [origin.time, origin.integrals.tolist(), origin.error]
        return origin.vector, facts, None

    def restore(self, saved: Saved) -> str | None:
        facts, (time, integrals, error) = saved.facts, saved.facts["marched"]
        self.windows = [KrylovWindow.from_json(window) for window in facts["windows"]]
        self.marched = Origin(time, saved.vector, np.array(integrals), error)
        self.tried, self.built = facts["tried"], len(self.windows)
        return f"{self.built} windows"
