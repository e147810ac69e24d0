"""What a passage or a transient asks of x(t) = x(0) exp(Q t), and what a method must offer."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.stepping.stepper import StepMatrix
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.chain import Weights

DIGITS = 1e-7
"""The relative error that a small value may have."""
SMALLEST = 1e-200
"""Below this, no value is asked to have digits."""
DENSITY, CDF, SURVIVAL = range(3)


class Observed(NamedTuple):
    """By column and time."""

    values: np.ndarray
    errors: np.ndarray
    vector_errors: np.ndarray
    """By time: of x(t), in the 1-norm."""


class Evolution(Protocol):
    """A method at work on one problem. `cover` and `next_time` are collective."""

    @property
    def name(self) -> str:
        """As in the table of methods."""

    @property
    def horizon(self) -> float:
        """The latest time that it covers."""

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        """Get these times right; values below `floor` need no digits.

        Return False if it stops after about `seconds`. Those are modelled, never timed, so that
        all ranks and all runs choose alike.
        """

    def observe(self, times: np.ndarray) -> Observed:
        """Return the columns as well as they are known now. Errors may be infinite."""

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        """By time: whether, for all that it can tell, a value above `floor` has too few digits."""

    def next_time(self, time: float, share: float) -> float:
        """Suggest where to look for a quantile that lies beyond `time`."""

    def estimates(self, times: np.ndarray) -> bool:
        """Whether any of the errors at these times is only an estimate."""

    def save(self) -> None:
        """Put the work so far in the checkpoint, if there is one. Collective."""

    def details(self) -> dict[str, Any]:
        """Return the work done, in JSON values."""


@dataclass(eq=False)
class PassageProblem:
    """The columns are the DENSITY, the CDF and the SURVIVAL function."""

    operator: Operator
    start: Weights
    arrival: Weights
    loss: Weights
    lost_at_start: float
    limit: float
    """Of the CDF; 1 if it is not known."""
    lifetime: Callable[[bool], float]
    """The mean time to arrive or be lost; NaN if unknown. True allows a solve. Collective."""

    def observables(self) -> Iterator[np.ndarray]:
        return (part.dense(self.operator.rows) for part in (self.arrival, self.loss))

    def columns(self, values: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        """Combine x's mass, then its products with the observables, and their integrals from 0.

        Nothing is subtracted, so errors combine in the same way. `offsets` are still to be added.
        """
        return np.array([values[1], integrals[1], values[0] + integrals[2]])

    @property
    def offsets(self) -> np.ndarray:
        return np.array([0.0, 0.0, self.lost_at_start])

    def sizes(self, times: np.ndarray) -> np.ndarray:
        """Return by column and time what the tolerance, and an error of x, are multiplied by."""
        with np.errstate(all="ignore"):
            return np.array([100 / times, np.ones(len(times)), np.ones(len(times))])

    @property
    def needs_digits(self) -> np.ndarray:
        return np.array([False, True, True])

    @property
    def rare_observables(self) -> list[int]:
        """Those that are not negative, and matter however small they are."""
        return [0, 1]


@dataclass(eq=False)
class TransientProblem:
    """Each measure f has the columns f, f - c and (f - c)^2, where c is its mean at the start.

    A variance far below the square of the mean survives only if taken about a nearby value.
    """

    operator: Operator
    start: Weights
    measures: Sequence[np.ndarray]
    limit: Callable[[], tuple[np.ndarray, np.ndarray] | None]
    """Finds the limit of x(t) and the bounds on its entries, if it can. Collective."""
    is_cumulative: bool = False
    """Whether the columns are integrals from time 0."""

    def __post_init__(self) -> None:
        comm, start = self.operator.comm, self.start
        self.centres = comm.sum(np.array([f[start.indices] @ start.values for f in self.measures]))
        ends = [(float(f.max(initial=0)), -float(f.min(initial=0))) for f in self.measures]
        highest, lowest = comm.max(np.array(ends)).T
        spread = np.maximum(highest - self.centres, lowest + self.centres)
        self.largest = np.column_stack([np.maximum(highest, lowest), spread, spread**2]).ravel()
        """By column: a bound on the size of its observable."""
        self.needs_digits = np.outer(lowest == 0, [True, False, False]).ravel()
        self.rare_observables = np.flatnonzero(self.needs_digits).tolist()
        self.offsets = np.zeros(len(self.largest))

    def observables(self) -> Iterator[np.ndarray]:
        for values, centre in zip(self.measures, self.centres, strict=True):
            yield from (values, values - centre, (values - centre) ** 2)

    def columns(self, values: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        return (integrals if self.is_cumulative else values)[1:]

    def sizes(self, times: np.ndarray) -> np.ndarray:
        return np.outer(self.largest, times if self.is_cumulative else np.ones(len(times)))


Problem = PassageProblem | TransientProblem


def step_matrix(job: Job, problem: Problem) -> StepMatrix:
    """Collective."""
    with job.progress.stage("slice"):
        return StepMatrix(problem.operator, problem.observables(), job.copies)


def negligible(tolerance: float) -> float:
    """Return the probability that a method may lose, so that a tail of 1e-13 keeps its digits."""
    return max(tolerance * 1e-11, SMALLEST)


def least_with_digits(problem: Problem, tolerance: float) -> float:
    """Likewise, but relative to the chance of arriving."""
    limit = problem.limit if isinstance(problem, PassageProblem) else 1.0
    return max(negligible(tolerance) * limit, SMALLEST)


def lacks_digits(
    problem: Problem, found: Observed, times: np.ndarray, floor: float, tolerance: float
) -> np.ndarray:
    """By time: whether a value that may be above `floor` has too few digits.

    A negligible error is none, except in the CDF at the last time.
    """
    allowed = np.full(found.values.shape, negligible(tolerance))
    if isinstance(problem, PassageProblem):
        allowed[CDF] = least_with_digits(problem, tolerance)
        allowed[CDF, times == times.max()] = SMALLEST
    rows, digits = problem.needs_digits, max(DIGITS, tolerance)
    values, errors = found.values[rows], found.errors[rows]
    least = digits * floor or allowed[rows] * problem.sizes(times)[rows]
    return ((values + errors > floor) & (errors > np.maximum(digits * values, least))).any(axis=0)


def likely_time(problem: PassageProblem, share: float, may_solve: bool) -> float:
    """Return the quantile, and a little more, of an exponential time with the passage's mean."""
    part = min(share / problem.limit, 1 - 1e-16)
    return min(-1.5 * math.log1p(-part) * problem.lifetime(may_solve), sys.float_info.max)
