"""What all methods share: their offer to the chooser, their checkpoint, and the loop of steps.

Seconds are modelled, by `engine/costs.py`, so that all ranks and all runs choose alike.
"""

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.engine.evolution.problem import Observed, lacks_digits
from sojourn.engine.job import Job
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.stepper import Stepper

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Saved, Snapshot

MOST_STEPS = 4e9
"""The most steps of uniformization that a run may take."""

State = tuple[np.ndarray, dict[str, Any], np.ndarray | None]
"""What a checkpoint holds: vectors end to end, facts in JSON values, and perhaps a table."""


class Forecast(Enum):
    """How well a method knows its cost beforehand."""

    CERTAIN = auto()
    """It knows, and does all its work in one piece."""
    LIKELY = auto()
    """It has a guess, which improves as it goes."""
    UNKNOWN = auto()
    """It knows only the least that is worth a try."""


class Quote(NamedTuple):
    """What a method would take to cover some times, and what it can promise for that."""

    seconds: float
    """Infinite if the method does not serve."""
    rounding: float = 0.0
    """About the error that rounding would leave."""
    keeps_digits: bool = True
    """Whether small values come out right relative to their own size."""


class Offer(NamedTuple):
    """A method as the chooser sees it, before any of its code is loaded."""

    begin: Callable[[Job, Any, Any], Method]
    """Sets it to work on a problem. If uniformization is at work on that, it gets the run too."""
    quote: Callable[[Any, np.ndarray], Quote]
    """Says what some times would cost, given that run of uniformization. Collective."""
    forecast: Forecast
    is_proven: bool = True
    """Whether its errors are bounds, and not estimates."""
    serves: Callable[[Any], bool] = lambda _: True
    """Whether it can solve a problem."""


class Method:
    """The base of the methods. `Evolution` explains what they offer."""

    name: str
    title: str
    """What the note on a resumed run calls the method."""

    def __init__(self, job: Job, problem: Any) -> None:
        self.job, self.problem = job, problem
        self.operator: Operator = problem.operator
        self.comm, self.horizon = self.operator.comm, 0.0
        self.seconds = 0.0
        """The work so far."""
        self.snapshot: Snapshot | None = None
        self.has_unsaved_work = False

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        raise NotImplementedError

    def observe(self, times: np.ndarray) -> Observed:
        raise NotImplementedError

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        return lacks_digits(self.problem, self.observe(times), times, floor, self.job.tolerance)

    def next_time(self, time: float, share: float) -> float:
        return 2 * time

    def estimates(self, times: np.ndarray) -> bool:
        return False

    def details(self) -> dict[str, Any]:
        return {}

    def state(self) -> State:
        """Return all that is needed to go on from here."""
        raise NotImplementedError

    def restore(self, saved: Saved) -> str | None:
        """Go on from a saved state, and say how far that is. Return None if it is of no use."""
        raise NotImplementedError

    def resume(self, piece: str, vectors: int = 1) -> bool:
        """Take a piece of the checkpoint for so many vectors. Say if it held work. Collective."""
        self.snapshot = self.operator.snapshot(self.job.checkpoint, piece, vectors)
        if self.snapshot and (saved := self.snapshot.restore()) and (done := self.restore(saved)):
            self.snapshot.checkpoint.resumed(f"{self.title}, after {done}")
            return True
        return False

    def save(self) -> None:
        if self.snapshot and self.has_unsaved_work:
            self.has_unsaved_work = False
            self.snapshot.save(*self.state())

    def save_if_due(self) -> None:
        """Note that work was done, and save it if the interval is over or a signal has come."""
        self.has_unsaved_work = True
        if self.snapshot and self.snapshot.checkpoint.due():
            self.save()


class SteppingMethod(Method):
    """A method that multiplies a vector in batches of steps, between which it can stop or save."""

    steps_in_vain: float = math.inf
    """After so many steps, a run that would pass `MOST_STEPS` is given up."""

    def __init__(self, job: Job, problem: Any, stepper: Stepper) -> None:
        super().__init__(job, problem)
        self.stepper, self.rate = stepper, stepper.matrix.rate
        self.steps = 0

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        """Yield what each batch is to work towards, until the times are covered."""
        raise NotImplementedError

    def advance(self, goal: float) -> None:
        """Take one batch of steps."""
        raise NotImplementedError

    def seconds_left(self, time: float) -> float:
        """Return what it would take to reach `time` at the present pace. Collective."""
        raise NotImplementedError

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        until = self.seconds + seconds
        for goal in self.goals(times, floor):
            if self.seconds >= until:
                return False
            if seconds == math.inf:
                self.refuse_if_hopeless(float(times.max()))
            self.advance(goal)
            self.save_if_due()
        return True

    def jumps(self, times: np.ndarray | float) -> np.ndarray:
        """Return q t, the mean number of steps of the uniformized chain."""
        with np.errstate(over="ignore"):
            return np.minimum(np.multiply(times, self.rate), 1e300)

    def is_hopeless(self, time: float) -> bool:
        """Whether uniformization takes more steps than are allowed, for all that is known."""
        return bool(self.jumps(time) > MOST_STEPS)

    def refuse_if_hopeless(self, time: float) -> None:
        """Give up a hopeless run, once it has had its chance to end early."""
        if self.steps >= MOST_STEPS or (self.steps > self.steps_in_vain and self.is_hopeless(time)):
            raise LimitError(
                f"uniformization at rate {self.rate:g} would take {self.jumps(time):.3g} steps, "
                f"and its limit is {MOST_STEPS:.0e}",
                "ask for earlier times" if self.job.method == "auto" else "leave `method` out",
            )

    def details(self) -> dict[str, Any]:
        return {"steps": self.steps, "rate": self.rate, "entries": self.stepper.matrix.entries}
