"""Step functions of time: the atoms of a distribution, or the jumps in the means of measures.

A series converges to the middle of a jump, and slowly near it. So the jumps are taken out of a
transform before it is inverted, and added to the result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

SAME_TIME = 1e-12
"""Times that differ by less than this share are one: 0.1 + 0.2 is 0.3."""
MOST_STEPS = 4096
"""The most that are taken out of a transform. Each costs an exponential per s-point."""
_FADED = 50.0
"""The Re(s) t from which a step adds nothing to the transform."""
_MOST_EXPONENTS = 1 << 20
"""The most that are held at once."""


class Steps(NamedTuple):
    """The `times` of the steps in rising order, and the height of each: a number or a row."""

    times: np.ndarray
    heights: np.ndarray

    def passed(self, times: np.ndarray) -> np.ndarray:
        """Count the steps up to each time."""
        return np.searchsorted(self.times * (1 - SAME_TIME), times, "right")

    def largest(self, sizes: np.ndarray) -> Steps:
        """Keep up to `MOST_STEPS`: those of the largest positive `sizes`."""
        kept = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_STEPS, (sizes > 0).sum())])
        return Steps(self.times[kept], self.heights[kept])

    def transform(self, s: np.ndarray) -> np.ndarray:
        """Return the sum of height * exp(-s time), for s-points to the right of 0."""
        count = np.searchsorted(self.times, _FADED / float(s.real.min()))
        felt = Steps(self.times[:count], self.heights[:count])
        return np.sum([np.exp(powers) @ heights for powers, heights in felt.exponents(s)], axis=0)

    def exponents(self, s: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for a few steps at a time, -s time by s-point and step, and their heights."""
        count = len(self.times)
        for at in np.array_split(np.arange(count), count * len(s) // _MOST_EXPONENTS + 1):
            yield -np.outer(s, self.times[at]), self.heights[at]


def snapped(time: float, jumps: np.ndarray) -> float:
    """Return the jump that a quantile was found beside, or else the quantile itself."""
    return float(next(iter(jumps[np.abs(jumps - time) <= 4 * SAME_TIME * time]), time))


def sums_around(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mass before each index and the mass from it on, up to the index past the last."""
    return np.append(0.0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0.0)
