"""A start distribution that a linear solve has found, and what its errors do to an answer."""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.statespace.chain import Weights

_SHARES = np.append(0.0, 10.0 ** np.arange(-13, -3))
"""The values of d that `StartError` tries."""


class Start(NamedTuple):
    """The weights of the states that a question starts in, with their errors."""

    weights: Weights
    errors: Weights
    """Bounds on the weights' errors. Empty if they were not found by a solve."""

    @classmethod
    def exact(cls, weights: Weights) -> Start:
        """Return a start that has no error."""
        return cls(weights, Weights.of(np.zeros(0)))

    def part(self, entries: np.ndarray, scale: float = 1.0) -> Start:
        """Return the masked entries, divided by `scale`."""

        def part_of(whole: Weights) -> Weights:
            kept = entries[: len(whole.indices)]
            return Weights(whole.indices[kept], whole.values[kept] / scale)

        return Start(part_of(self.weights), part_of(self.errors))


class StartError:
    """What the errors of a start can do to the mean of an observable f >= 0, at any time.

    If errors <= d * weights + rest, then that is at most d * mean + sum(rest) * max(f).
    """

    def __init__(self, comm: Comm, start: Start) -> None:
        """The errors' indices are those of the weights, if there are any."""
        errors, weights = start.errors.values, start.weights.values[: len(start.errors.values)]
        self.rests = comm.sum([np.maximum(errors - share * weights, 0).sum() for share in _SHARES])
        self.total = float(self.rests[0])

    def of(self, means: np.ndarray, largest: float = 1.0) -> np.ndarray:
        """Bound the errors of these means, of an observable that is at most `largest`."""
        return (np.multiply.outer(means, _SHARES) + largest * self.rests).min(axis=-1)
