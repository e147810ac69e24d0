"""Marching through time in windows, each a series in Q from the end of the one before.

The march is the same in both directions. What is kept of a window, and how its error is bounded,
depends on whether a problem wants a few sums (`columns.py`) or whole vectors (`vectors.py`).
"""

from typing import Any

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.driver import SteppingMethod
from sojourn.engine.evolution.polynomial.pace import Pace
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.evolution.polynomial.window import Window
from sojourn.engine.job import Job
from sojourn.engine.operators.stepper import SIZE, Recurrence, StepMatrix

UNLIMITED = 1e308
"""The `longest` span of a window, where nothing limits that."""
_LEAST_GROWTH = 3.0
"""The terms may always be so many times larger than usual, on average."""
_MOST_GROWTH = 30.0
"""The terms may be up to this many times larger than usual, if the tolerance leaves room."""
_LONGEST_MARCH = 1e13
"""The q t beyond which rounding spoils a march."""
_STEP_COST = 1.25
"""A step of the recurrence, in steps of uniformization."""
_BATCH_SECONDS = 1.0
"""The most modelled time of a batch."""
_SPREAD = 1.4
"""The terms of a march, over those for its drift alone."""


class March[W: Window](SteppingMethod):
    """The base of the polynomial method. Its goals are times, and all methods are collective."""

    name, title = "polynomial", "the polynomial method"

    def __init__(self, job: Job, problem: Any, matrix: StepMatrix) -> None:
        super().__init__(job, problem, matrix.stepper(has_total=True))
        self.rewind()

    def rewind(self) -> None:
        """Forget all windows."""
        self.reached, self.pace = 0.0, Pace()
        self.open: W | None = None
        self.longest = UNLIMITED
        """The most time that the next window may span."""

    def rate_for(self, beta: float) -> float:
        """Return the scale of Q for a series on an ellipse of this width."""
        return self.rate

    def open_window(self, rate: float, series: FaberSeries, time: float) -> W:
        """Start the stepper on a new window, on the way to `time`."""
        raise NotImplementedError

    def take_steps(self, window: W, steps: Recurrence, time: float) -> np.ndarray:
        """Take a batch of a window's steps, and return their sums."""
        raise NotImplementedError

    def review(self, window: W, time: float, is_exhausted: bool) -> None:
        """After a batch, close the window, give it up, or leave it open."""
        raise NotImplementedError

    def step_seconds(self) -> float:
        """Model the time of the next step."""
        return _STEP_COST * self.stepper.step_seconds() + COSTS.series_term.fixed

    def seconds_left(self, time: float) -> float:
        beta, done = self.pace.beta, len(self.open.terms) if self.open else 0
        length = min(max(time - max(self.reached, self.horizon), 0.0) * self.rate_for(beta), 1e300)
        return max(FaberSeries(_SPREAD * beta, length).usual_terms - done, 0) * self.step_seconds()

    def advance(self, goal: float) -> None:
        window, matrix = self.open or self._next_window(goal), self.stepper.matrix
        # Batches decide where a window ends, so their size is not timed.
        most = int(np.clip(_BATCH_SECONDS * self.comm.size / matrix.product_seconds, 4, 256))
        sums = self.take_steps(window, window.next_steps(most, matrix), goal)
        self.open, window.terms = window, np.vstack([window.terms, sums])
        self.review(window, goal, is_exhausted=not len(sums))
        self.steps += len(sums)
        self.seconds += len(sums) * self.step_seconds()
        self.job.progress.advance(self.seconds, self.seconds + self.seconds_left(goal))

    def _next_window(self, time: float) -> W:
        rate = self.rate_for(self.pace.next_beta)
        if not time * rate < _LONGEST_MARCH and self.longest > time:
            raise LimitError(
                f"beyond q t = {_LONGEST_MARCH:.0e} rounding spoils the polynomial method",
                "leave `method` out",
            )
        span = min((time - self.reached) * (1 + 1e-14), self.longest)
        return self.open_window(rate, self.pace.series(span * rate), time)

    def allowed_growth(self, usual: float, size: float, length: float) -> float:
        """Return how many times its `usual` fault a step may have, for an x of this `size`.

        The whole march is `length` long, in z.
        """
        room = self.job.tolerance / 2 * size / max(usual * length, 1e-300)
        return min(max(room, _LEAST_GROWTH), _MOST_GROWTH)

    def has_grown(self, window: W, fault: float, negligible: float = 0.0) -> bool:
        """Whether the steps so far have cost more than a whole window with this mean `fault`."""
        series = window.series
        allowed = 2 * fault * series.length + negligible
        return series.beta < 1 and not window.step_errors() * (1 + series.rho) <= allowed

    def give_up(self, window: W, terms: int | None = None) -> None:
        """Drop a window that has grown, and learn from its first so many terms."""
        self.pace.grew(window.terms[1:terms, SIZE], window.series.length)
        self.open = None
