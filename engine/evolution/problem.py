"""What a question asks of x(t) = x(0) exp(Q t), and what a method must offer.

A problem names the columns that are wanted of x(t). Those of a passage or a transient are a few
sums over the states, which may be asked for at any time. A `VectorProblem` has a column for each
owned state, and fixes its times beforehand.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from sojourn.engine.evolution.limit import Limit
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import largest
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.stepper import StepMatrix, Values
from sojourn.statespace.chain import Weights

DIGITS = 1e-7
"""The relative error that a small value may have."""
SMALLEST = 1e-200
"""Below this, no value is asked to have digits."""
BACKWARD_FLOOR = 1e-30
"""The error that is negligible in a backward solve, whose values start from at most about 1."""
DENSITY, CDF, SURVIVAL = range(3)
"""The columns of a passage."""


class Observed(NamedTuple):
    """The values of a problem's columns and their absolute errors, by column and time."""

    values: np.ndarray
    errors: np.ndarray
    vector_errors: np.ndarray
    """By time, the error of x(t): in the 1-norm, or backwards in the maximum norm."""


class Evolution(Protocol):
    """A method at work on one problem. `cover` and `next_time` are collective."""

    @property
    def name(self) -> str:
        """The method's name in the table of methods."""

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
    """The time until the chain leaks. The columns are its DENSITY, CDF and SURVIVAL function."""

    operator: Operator
    start: Weights
    arrival: Weights
    loss: Weights
    lost_at_start: float
    limit: float
    """The limit of the CDF; 1 if it is not known."""
    lifetime: Callable[[bool], float]
    """The mean time to arrive or be lost; NaN if unknown. True allows a solve. Collective."""

    def observables(self) -> Iterable[Values]:
        """Return the vectors that x is multiplied by: the rates of arrival and of loss."""
        return self.arrival, self.loss

    def columns(self, values: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        """Combine x's mass, then its products with the observables, and their integrals from 0.

        Nothing is subtracted, so errors combine in the same way. `offsets` are still to be added.
        """
        return np.array([values[1], integrals[1], values[0] + integrals[2]])

    @property
    def offsets(self) -> np.ndarray:
        """By column, what it holds at time 0 apart from x."""
        return np.array([0.0, 0.0, self.lost_at_start])

    def sizes(self, times: np.ndarray) -> np.ndarray:
        """Return by column and time what the tolerance, and an error of x, are multiplied by."""
        with np.errstate(all="ignore"):
            return np.array([100 / times, np.ones(len(times)), np.ones(len(times))])

    @property
    def needs_digits(self) -> np.ndarray:
        """By column, whether its small values must be right relative to their own size."""
        return np.array([False, True, True])

    @property
    def rare_observables(self) -> list[int]:
        """The numbers of the observables that are not negative, and matter however small."""
        return [0, 1]


@dataclass(eq=False)
class TransientProblem:
    """The means of measures over time. Its methods are explained in `PassageProblem`.

    Each measure f has the columns f, f - c and (f - c)^2, where c is its mean at the start: a
    variance far below the square of the mean survives only if taken about a nearby value.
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

    def observables(self) -> Iterator[Values]:
        """Yield them one at a time, as each may be large."""
        for values, centre in zip(self.measures, self.centres, strict=True):
            yield values
            yield values - centre
            yield (values - centre) ** 2  # which NumPy does in place

    def columns(self, values: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        return (integrals if self.is_cumulative else values)[1:]

    def sizes(self, times: np.ndarray) -> np.ndarray:
        return np.outer(self.largest, times if self.is_cumulative else np.ones(len(times)))


@dataclass(eq=False)
class VectorProblem:
    """The whole vector at given times: x(0) exp(Q t), or backwards exp(Q t) x(0).

    The chain has no leak and no self-loop.
    """

    operator: Operator
    start: np.ndarray
    """It is not negative, and its norm lies between 1 and 2."""
    times: np.ndarray
    """Distinct and rising."""
    limit: Limit | None
    name: str
    """What its pieces of a checkpoint are called."""
    is_backward: bool = False
    gain: float = 0.0
    """If not 0, what is wanted backwards is the integral of x from time 0, times this."""

    def __post_init__(self) -> None:
        operator, is_held = self.operator, self.start > 0
        self.offsets = np.zeros(operator.rows)
        self.needs_digits = np.ones(operator.rows, np.bool_)
        self.only_rises = False
        """Whether no value ever falls, as it is an integral or the chance of having arrived."""
        if self.is_backward:
            self.needs_digits = operator.reaching(is_held)  # all other states have the value 0
            is_left = operator.comm.any(operator.exit_rates()[is_held].any())
            self.only_rises = bool(self.gain) or not is_left

    def norm(self, sizes: np.ndarray) -> float:
        """Return the norm that time cannot raise, of entries that are not negative. Collective."""
        comm = self.operator.comm
        return largest(comm, sizes) if self.is_backward else float(comm.sum(sizes.sum()))

    def columns(self, values: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        return self.gain * integrals[1:] if self.gain else values[1:]

    def sizes(self, times: np.ndarray) -> np.ndarray:
        by_time = self.gain * times if self.gain else np.ones(len(times))
        return np.broadcast_to(by_time, (self.operator.rows, len(times)))


ColumnProblem = PassageProblem | TransientProblem
Problem = ColumnProblem | VectorProblem


def dense_observables(problem: ColumnProblem) -> Iterator[np.ndarray]:
    """Yield each of a problem's observables with an entry for every owned state."""
    for values in problem.observables():
        yield values.dense(problem.operator.rows) if isinstance(values, Weights) else values


def step_matrix(job: Job, operator: Operator, observables: Iterable[Values]) -> StepMatrix:
    """Lay a chain out for stepping, as a stage of the job. Collective."""
    with job.progress.stage("slice"):
        return operator.step_matrix(observables, job.copies)


def negligible(tolerance: float) -> float:
    """Return the probability that a method may lose, so that a tail of 1e-13 keeps its digits."""
    return max(tolerance * 1e-11, SMALLEST)


def negligible_in(problem: Problem, tolerance: float) -> float:
    """Return the error that is negligible in a CDF, or in a problem's other rising columns."""
    if isinstance(problem, PassageProblem):
        return max(negligible(tolerance) * problem.limit, SMALLEST)
    if isinstance(problem, VectorProblem) and problem.only_rises:
        return min(negligible(tolerance), BACKWARD_FLOOR)
    return negligible(tolerance)


def on_any_rank(problem: Problem, by_time: np.ndarray) -> np.ndarray:
    """Join what the ranks have found in their columns. Collective only if those differ by rank."""
    if isinstance(problem, VectorProblem):
        return np.asarray(problem.operator.comm.max(by_time.astype(float)) > 0)
    return by_time


def lacks_digits(
    problem: Problem, found: Observed, times: np.ndarray, floor: float, tolerance: float
) -> np.ndarray:
    """By time: whether a value that may be above `floor` has too few digits.

    A negligible error is none, except in the CDF at the last time.
    """
    allowed = np.full(found.values.shape, negligible_in(problem, tolerance))
    if isinstance(problem, PassageProblem):
        allowed[SURVIVAL], allowed[CDF, times == times.max()] = negligible(tolerance), SMALLEST
    rows, digits = problem.needs_digits, max(DIGITS, tolerance)
    values, errors = found.values[rows], found.errors[rows]
    least = digits * floor or allowed[rows] * problem.sizes(times)[rows]
    lacks = (values + errors > floor) & (errors > np.maximum(digits * values, least))
    return on_any_rank(problem, lacks.any(axis=0))


def likely_time(problem: PassageProblem, share: float, may_solve: bool) -> float:
    """Return the quantile, and a little more, of an exponential time with the passage's mean."""
    part = min(share / problem.limit, 1 - 1e-16)
    return min(-1.5 * math.log1p(-part) * problem.lifetime(may_solve), sys.float_info.max)
