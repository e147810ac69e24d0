"""One series, for one span of time: its weights, and the stepper's sums of its terms so far."""

from functools import cached_property

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.operators.stepper import DROPPED, SIZE, Recurrence, StepMatrix


class Window:
    """A series in A = Q / `rate`, from the time `start`. It is small, and the same on all ranks."""

    def __init__(self, start: float, rate: float, series: FaberSeries, terms: np.ndarray) -> None:
        self.start, self.rate, self.series = start, rate, series
        self.terms = terms
        """By term, the stepper's sums."""
        self.end = start + series.length / rate
        self.momenta = series.momenta()

    @cached_property
    def weights(self) -> np.ndarray:
        """By term: the chance that K of `series.py` ends there, and the time that it spends."""
        return self.series.weights(self.momenta)

    def next_steps(self, most: int, matrix: StepMatrix) -> Recurrence:
        """Return an even number of steps; none if the weights have run out.

        Batches are short, as only their ends can show that the window is complete or has failed.
        """
        chances, done = self.weights[0], len(self.terms) - 1
        missing = max(self.series.usual_terms - done, 4 + done // 100)
        count = int(min(most, 4 + done // 12, missing, len(chances) - done - 1)) & ~1
        # Every second step adds two terms to the sum, which halves that traffic.
        momenta, weights = self.momenta[done : done + count], np.zeros((count, 2))
        weights[1::2] = chances[done + 1 : done + count + 1].reshape(-1, 2)
        gains = (1 + momenta) * (matrix.rate / self.rate)
        return Recurrence(momenta, gains, weights, matrix.flow_roundings)

    def faults(self) -> np.ndarray:
        """Return the up_k |d_k| of `series.py`, for each step taken."""
        later = self.terms[1:]
        return (ROUNDING * later[:, SIZE] + later[:, DROPPED]) / (1 + self.momenta[: len(later)])

    def step_errors(self) -> float:
        """Bound what the faults so far add to the error at the window's end."""
        with np.errstate(all="ignore"):
            return float(self.faults() @ self.weights[1, : len(self.terms) - 1])


def weight_error(lengths: np.ndarray | float) -> np.ndarray:
    """Bound the relative error of a series' weights at these z.

    A weight is a product of as many factors as it is far from the likeliest term.
    """
    return np.asarray(ROUNDING * (40 * np.sqrt(lengths) + 100))
