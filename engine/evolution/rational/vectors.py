"""The rational method for whole vectors, in either direction.

Each state is a column, so a window is as large as its basis. What it knows of the problem's times
is therefore read out at once, and the window is dropped.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.engine.evolution.driver import State
from sojourn.engine.evolution.problem import BACKWARD_FLOOR, Observed, VectorProblem, lacks_digits
from sojourn.engine.evolution.rational.arnoldi import Origin
from sojourn.engine.evolution.rational.backward import BackwardResolvent
from sojourn.engine.evolution.rational.march import POWER, KrylovMarch
from sojourn.engine.evolution.rational.window import KrylovWindow
from sojourn.engine.job import Job

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved


class _Entries(NamedTuple):
    """The `Readings` of a whole vector: its norm, and then each owned entry."""

    problem: VectorProblem
    copies: int = 3

    def of(self, vector: np.ndarray) -> np.ndarray:
        return np.append(self.problem.norm(np.abs(vector)), vector)

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        return self.of(np.abs(vector))

    def shares(self, readings: np.ndarray) -> np.ndarray:
        return np.maximum(readings[1:] / readings[0], BACKWARD_FLOOR) * (readings[1:] > 0)


class _Readout(NamedTuple):
    """What some windows knew of a problem's times. It can stand in for them."""

    times: np.ndarray
    found: Observed
    inherited: float
    power: int = POWER

    def holds(self, times: np.ndarray) -> np.ndarray:
        return times > 0

    def observe(self, _: object, times: np.ndarray) -> Observed:
        return Observed(*(part[..., np.searchsorted(self.times, times)] for part in self.found))


class VectorKrylov(KrylovMarch):
    """The rational method for a `VectorProblem`."""

    problem: VectorProblem

    def __init__(self, job: Job, problem: VectorProblem) -> None:
        super().__init__(job, problem, _Entries(problem), problem.start, [])
        self._unproven = 0.0
        """What iterative solves may add to the error of any state."""
        if problem.is_backward:
            self.title, self.resolvent_type = "the values of all states", BackwardResolvent
        self.resume(f"{problem.name}-by-solves", 2 * len(problem.times) + 2)

    def keep(self, window: KrylovWindow) -> None:
        times, windows = self.problem.times, [*self.windows, window]
        inherited = max(each.inherited for each in windows)
        self.windows = [_Readout(times, self.best(windows, times), inherited)]
        if not (self.problem.is_backward or self.is_eliminating):
            # Forwards, iteration is right only in the 1-norm, and more windows cannot mend that.
            self._unproven, self.tried = self.allowed / 10, times.tolist()

    def observe(self, times: np.ndarray) -> Observed:
        found = super().observe(times)
        return found._replace(errors=found.errors + self._unproven)

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        if self._unproven:
            return lacks_digits(self.problem, self.observe(times), times, floor, self.job.tolerance)
        return super().lacks_digits(times, floor)

    def state(self) -> State:
        origin, (values, errors, norms) = self.marched, self.best(self.windows, self.problem.times)
        inherited = max((window.inherited for window in self.windows), default=0.0)
        facts = {"times": self.problem.times.tolist(), "tried": self.tried, "built": self.built}
        facts |= {"errors": [origin.error, inherited, self._unproven], "marched": origin.time}
        vectors = [origin.vector, origin.integrals[1:], *values.T, *errors.T]
        return np.concatenate(vectors), facts, norms[:, None]

    def restore(self, saved: Saved) -> str | None:
        vectors, facts, table = saved
        if table is None or facts["times"] != (times := self.problem.times).tolist():
            return None
        vector, integrals, *columns = np.split(vectors, 2 * len(times) + 2)
        values, errors = np.split(np.transpose(columns), 2, axis=1)
        error, inherited, self._unproven = facts["errors"]
        self.marched = Origin(facts["marched"], vector, np.append(0.0, integrals), error)
        self.windows = [_Readout(times, Observed(values, errors, table[:, 0]), inherited)]
        self.tried, self.built = facts["tried"], facts["built"]
        return f"{self.built} windows"
