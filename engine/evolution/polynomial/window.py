"""What one series knows of a span of time. It is small, and the same on all ranks."""

from typing import NamedTuple

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.operators.arcs.stepping.stepper import DROPPED, MASS, OBSERVED, SIZE

_NEXT_TERM = 24
"""Times the size of the last two terms, this bounds what the step not taken would change."""


class Sums(NamedTuple):
    """Of x, by value or integral, then by mass or observable, then by time."""

    values: np.ndarray
    estimates: np.ndarray
    """Of their errors, from how much their own terms cancel."""
    bound: np.ndarray
    """By time: on the error of x, with what has left it, in the 1-norm."""

    @classmethod
    def initial(cls, step: np.ndarray) -> Sums:
        values = np.array([observed(step).T, 0 * observed(step).T])
        return cls(values, 4 * ROUNDING * np.abs(values), np.full(1, 4 * ROUNDING))

    def later(self, largest: np.ndarray) -> Sums:
        """Return what they say of all later times: only the mass under way can move."""
        left = 2 * max(self.values[0, 0, 0], 0.0)
        moving = left * np.array([largest, np.ones(len(largest))])[..., None]
        return Sums(self.values, self.estimates + moving, self.bound + left)


def observed(steps: np.ndarray) -> np.ndarray:
    """Return the mass and the observables, of the stepper's sums."""
    return steps[:, [MASS, *range(OBSERVED, steps.shape[1])]]


class SeriesWindow:
    def __init__(
        self, start: float, rate: float, series: FaberSeries, before: Sums, steps: np.ndarray
    ) -> None:
        """A is Q / `rate`. `before` holds at `start`. `steps` has the stepper's sums by term."""
        self.start, self.rate, self.series, self.before, self.steps = (
            start,
            rate,
            series,
            before,
            steps,
        )
        self.end = start + series.length / rate
        self.momenta = series.momenta()

    def faults(self) -> np.ndarray:
        """Return up_k |d_k| for each step taken."""
        later = self.steps[1:]
        return (ROUNDING * later[:, SIZE] + later[:, DROPPED]) / (1 + self.momenta[: len(later)])

    def truncation(self, times: np.ndarray) -> np.ndarray:
        """Bound what the terms not found would add, given the time that K spends at the last."""
        return _NEXT_TERM * self.steps[-2:, SIZE].max() * times

    def sums(self, lengths: np.ndarray, largest: np.ndarray) -> Sums:
        """Return them at these z. `largest` bounds the size of each observable."""
        steps, width = self.steps, len(largest)
        is_last = np.arange(len(steps)) == len(steps) - 1
        others = np.append(self.faults(), 0.0), is_last, steps[:, SIZE], steps[:, DROPPED]
        terms = np.column_stack([observed(steps), np.abs(observed(steps)), *others])
        means, _ = self.series.means(self.momenta, terms, lengths)
        (_, _, size, _), (faults, at_last, _, dropped) = means[:, 2 * width :]
        values, sizes = means[:, :width], means[:, width : 2 * width]
        values[1] /= self.rate
        sizes[1] /= self.rate
        # A weight is a product of as many factors as it is far from the likeliest term.
        of_weights = ROUNDING * (40 * np.sqrt(lengths) + 100)
        of_times = ROUNDING * 6 * np.minimum(len(steps), lengths + 1)
        lost, before = self.truncation(at_last), self.before
        bound = faults + lost + of_weights * size + of_times * np.abs(values[0, 0] - steps[0, MASS])
        estimates = sizes * (of_weights + ROUNDING * lengths)
        estimates[0] += np.outer(largest, lost + dropped)
        estimates[1] += np.outer(largest > 0, lost + dropped)
        with np.errstate(all="ignore"):  # what was off by some share stays so
            share = np.nan_to_num(before.estimates[0, 0] / np.abs(before.values[0, 0]), nan=0.0)
        estimates += np.minimum(share, 1.0) * np.abs(values)
        values[1] += before.values[1]
        estimates[1] += before.estimates[1]
        return Sums(values, estimates, bound + before.bound)
