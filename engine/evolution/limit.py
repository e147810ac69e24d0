"""Whether a vector has settled at its limit L, so that no later time needs any work.

L does not move, and time raises no norm. So if |x - L| <= d L + e now, for a number d and a vector
e, then that holds for ever, with an e of no larger norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.engine.linear.solution import ByState


class Drift(NamedTuple):
    """Bounds on how far a vector is from its limit, from now on."""

    distance: float
    """The norm of the difference."""
    rest: float
    """The norm of the part of the difference that exceeds a given share of the limit."""


class Limit:
    """The limit of x(t), which is solved for on demand. All methods are collective."""

    def __init__(self, find: Callable[[float], ByState | None], tolerance: float) -> None:
        """`find` solves for the limit, if it can within so many modelled seconds."""
        self._find, self._tolerance, self._refused = find, tolerance, 0.0
        self.found: ByState | None = None
        self.settled: tuple[float, ByState] | None = None
        """A time, and values with errors that hold for x ever after it, once a method has them."""

    def seek(self, seconds: float, save: Callable[[], None]) -> ByState | None:
        """Return the limit, unless about so many seconds are too few. `save` precedes a solve."""
        if self.found is None and seconds > 4 * self._refused:
            save()
            self.found, self._refused = self._find(seconds), seconds
        return self.found

    def drift(
        self,
        vector: np.ndarray,
        norm: Callable[[np.ndarray], float],
        noise: float,
        share: float,
        errors: np.ndarray | float = 0.0,
    ) -> Drift | None:
        """Bound the drift of a vector with these `errors`, if it is within the tolerance.

        Rounding keeps the vector from getting nearer than `noise`.
        """
        if (limit := self.found) is None:
            return None
        gaps = np.abs(vector - limit.values) + limit.errors
        if not norm(gaps) <= self._tolerance / 4 * norm(vector) + noise:
            return None
        gaps += errors
        return Drift(norm(gaps), norm(np.maximum(gaps - share * (limit.values - limit.errors), 0)))
