"""What an `Operator` offers for stepping a vector through time.

A step is one of the uniformized chain, x <- x (I + Q/q), or of a three-term recurrence in Q/q.
Each step returns a row of sums, whose columns are named here.
"""

from typing import NamedTuple, Protocol

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.statespace.chain import Weights

MASS = 0
"""The column with the sum of the vector."""
DROPPED = 1
"""The column with the 1-norm of what the step has dropped as negligible."""
SIZE = 2
"""In a recurrence, the column that bounds both the 1-norm and, over `ROUNDING`, the rounding."""
OBSERVED = 3
"""The first column of the vector's products with the observables."""

MARGIN = 1.02
"""q over the largest exit rate. Every state keeps a self-loop, so no oscillation lasts."""
FLUSHED = 1e-250
"""A step rounds smaller entries to 0, as subnormal numbers take a hundred times as long."""

type Values = np.ndarray | Weights
"""A vector over the owned states, dense or sparse."""


class Recurrence(NamedTuple):
    """The coefficients of x' = x + momentum (x - the x before) + gain x Q/q, by step."""

    momenta: np.ndarray
    gains: np.ndarray
    weights: np.ndarray
    """By step, the weights of x and of x' in the stepper's `total`."""
    roundings: float
    """What `SIZE` counts for each unit of flow."""


class StepMatrix(Protocol):
    """Q/q and some observables, laid out for many steps."""

    rate: float
    """The q."""
    entries: int
    """The number of states and transitions on all ranks."""
    product_seconds: float
    """The modelled time of a step that skips nothing."""
    row_roundings: int
    """The most roundings that a term goes through in the sum of a state's inflow."""
    roundings: int
    """The most that a step adds to an entry, with those in the sum of its exit rate."""
    flow_roundings: float
    """The most in x Q/q, relative to the flow out of the states."""

    def stepper(self, has_total: bool = False) -> Stepper:
        """Make a vector to step. A recurrence needs one with a `total`. Collective."""


class Stepper(Protocol):
    """A vector, step by step. Arrays have the owned states, and all methods are collective."""

    steps: int
    """How many steps lie behind the vector."""
    width: int
    """The number of sums that a step returns."""

    @property
    def matrix(self) -> StepMatrix:
        """The matrix that multiplies the vector."""

    @property
    def vector(self) -> np.ndarray:
        """The vector after the last step."""

    @property
    def previous(self) -> np.ndarray:
        """The vector before the last step."""

    @property
    def total(self) -> np.ndarray:
        """A recurrence's weighted sum of its terms. The caller may set it after `start`."""

    @property
    def ranks(self) -> Comm:
        """The ranks that must take the same batches of steps."""

    def step_seconds(self) -> float:
        """Model the time of the next step, which may skip states without probability."""

    def start(self, weights: Values, steps: int = 0, before: Values | None = None) -> np.ndarray:
        """Set the vector, as it is after `steps` steps, and the one `before`. Return its sums."""

    def advance(
        self, steps: int, negligible: float, recurrence: Recurrence | None = None
    ) -> np.ndarray:
        """Take steps, dropping at most `negligible` in each. Return their sums over all ranks."""
