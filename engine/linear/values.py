"""A value for each state, with its bound."""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm

KEPT_DIGITS = 1e-7
"""The relative error that a small value should keep within."""


class ByState(NamedTuple):
    """Arrays have an entry for each owned state."""

    values: np.ndarray
    errors: np.ndarray
    """Absolute."""
    is_estimate: bool = False

    @property
    def upper(self) -> np.ndarray:
        return self.values + self.errors

    def relative_error(self, comm: Comm) -> float:
        """Return the largest; infinite if a value of 0 has an error. Collective."""
        inexact = self.errors > 0
        with np.errstate(divide="ignore", over="ignore"):
            return float(comm.max((self.errors[inexact] / self.values[inexact]).max(initial=0.0)))


def largest(comm: Comm, values: np.ndarray) -> float:
    """Of values that are not negative. Collective."""
    return float(comm.max(float(values.max(initial=0.0))))
