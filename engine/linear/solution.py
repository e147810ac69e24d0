"""What a linear solve returns: values with a true bound on each, over any range."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.precision import SUMMING, UNDERFLOW
from sojourn.engine.operators.diagonal import batches

LOOSEST = 1e-6
"""Where rounding keeps a solution from its tolerance, this much is accepted, and reported."""
KEPT_DIGITS = 1e-7
"""The relative error that a small value should keep within."""


class Bounded(NamedTuple):
    """The number value * 2^power, which is off by at most `error`, relative to it."""

    value: float
    error: float
    power: int = 0

    def __float__(self) -> float:
        """Return the nearest double: infinite or 0 beyond their range."""
        try:
            return math.ldexp(self.value, self.power)
        except OverflowError:
            return math.inf

    def times(self, other: Bounded) -> Bounded:
        """Return the product of two numbers, with the bound of that."""
        value, power = math.frexp(self.value * other.value)
        error = self.error + other.error + self.error * other.error + SUMMING
        return Bounded(value, error, self.power + other.power + power)

    def text(self) -> str:
        """Write the number in decimal, whatever its size."""
        decades, rest = divmod(math.log10(self.value) + self.power * math.log10(2), 1)
        return f"{10**rest:.6f}e{decades:.0f}"


@dataclass(frozen=True, eq=False)
class Solution:
    """A forward solve's vector, whose entries may span more than the range of doubles.

    Owned state i has values[i] * 2^powers[i], and the bound errors[i] is on that scale too.
    """

    values: np.ndarray
    errors: np.ndarray
    powers: np.ndarray | int = 0
    residual: float = 0.0
    """The flow that is out of balance, over all flow."""
    solver: str = "direct"
    iterations: int = 0

    def on_one_scale(self, comm: Comm, states: np.ndarray | None = None) -> Solution:
        """Rescale to the one power that suits the masked states; others become 0. Collective."""
        values, errors, powers = self.values, self.errors, self.powers
        if states is not None:
            values, errors = np.where(states, values, 0.0), np.where(states, errors, 0.0)
        if isinstance(powers, np.ndarray):
            present = values > 0
            top = comm.max(int(powers.max(initial=-(2**40), where=present)))
            shifts = (powers - top).clip(-2000, 0).astype(np.int32)
            errors = np.ldexp(errors, shifts) + np.where(present, UNDERFLOW, 0.0)
            values, powers = np.ldexp(values, shifts), top
        return replace(self, values=values, errors=errors, powers=powers)

    def total(self, comm: Comm, weights: np.ndarray | None = None) -> Bounded:
        """Return the product with `weights` (or ones), none of which is negative. Collective."""
        is_wide = isinstance(self.powers, np.ndarray) and weights is not None
        part = self.on_one_scale(comm, np.asarray(weights) > 0 if is_wide else None)
        weights = np.broadcast_to(1.0, len(part.values)) if weights is None else weights
        value, error = dot(comm, weights, part.values), dot(comm, weights, part.errors)
        relative = error / value + SUMMING if value else math.inf if error else 0.0
        return Bounded(value, relative, int(part.powers))


class ByState(NamedTuple):
    """A backward solve's value for each owned state, with its absolute error."""

    values: np.ndarray
    errors: np.ndarray
    is_estimate: bool = False
    """Whether the errors are estimates, and not bounds."""

    @property
    def upper(self) -> np.ndarray:
        return self.values + self.errors

    def relative_error(self, comm: Comm) -> float:
        """Return the largest relative error; infinite if a value of 0 has an error. Collective."""
        inexact = self.errors > 0
        with np.errstate(divide="ignore", over="ignore"):
            return largest(comm, self.errors[inexact] / self.values[inexact])


def largest(comm: Comm, values: np.ndarray) -> float:
    """Return the largest value on any rank, or 0 if none is positive. Collective."""
    return float(comm.max(float(values.max(initial=0.0))))


def dot(comm: Comm, weights: np.ndarray, values: np.ndarray) -> float:
    """Return a product over all ranks, summed pairwise, with no long temporary. Collective."""
    own = math.fsum(float((weights[part] * values[part]).sum()) for part in batches(len(values)))
    return math.fsum(comm.gather_objects(own))
