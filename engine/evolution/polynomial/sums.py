"""A window that keeps only a few sums of its terms, and so can answer any time within it."""

from typing import NamedTuple

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.evolution.polynomial.window import Window, weight_error
from sojourn.engine.operators.stepper import DROPPED, MASS, OBSERVED, SIZE

_NEXT_TERM = 24
"""Times the size of the last two terms, this bounds what the step not taken would change."""


class Sums(NamedTuple):
    """Sums over x: by value or integral, then by mass or observable, then by time."""

    values: np.ndarray
    estimates: np.ndarray
    """Estimates of their errors, from how much their own terms cancel."""
    bound: np.ndarray
    """By time, a bound on the error of x, with what has left it, in the 1-norm."""

    @classmethod
    def initial(cls, step: np.ndarray) -> Sums:
        """Return the sums at time 0, from the stepper's."""
        values = np.array([observed(step).T, 0 * observed(step).T])
        return cls(values, 4 * ROUNDING * np.abs(values), np.full(1, 4 * ROUNDING))

    @property
    def mass(self) -> float:
        """The probability that is under way at the first time."""
        return float(self.values[0, 0, 0])

    def later(self, largest: np.ndarray) -> Sums:
        """Return what these sums say of all later times: only the mass under way can move."""
        left = 2 * max(self.mass, 0.0)
        moving = left * np.array([largest, np.ones(len(largest))])[..., None]
        return Sums(self.values, self.estimates + moving, self.bound + left)


def observed(steps: np.ndarray) -> np.ndarray:
    """Return the mass and the observables, of the stepper's sums."""
    return steps[:, [MASS, *range(OBSERVED, steps.shape[1])]]


class SumsWindow(Window):
    """A window of a forward march, with the `Sums` that hold `before` it."""

    def __init__(
        self, start: float, rate: float, series: FaberSeries, terms: np.ndarray, before: Sums
    ) -> None:
        super().__init__(start, rate, series, terms)
        self.before = before
        self._asked: tuple[bytes, Sums] | None = None

    def truncation(self, times: np.ndarray) -> np.ndarray:
        """Bound what the terms not found would add, given the time that K spends at the last."""
        return _NEXT_TERM * self.terms[-2:, SIZE].max() * times

    def final_sums(self, lengths: np.ndarray, largest: np.ndarray) -> Sums:
        """Return the `sums` of a closed window. The last are kept, as a curve is read often."""
        if self._asked is None or self._asked[0] != lengths.tobytes():
            self._asked = lengths.tobytes(), self.sums(lengths, largest)
        return self._asked[1]

    def sums(self, lengths: np.ndarray, largest: np.ndarray) -> Sums:
        """Return the sums at these z. `largest` bounds the size of each observable."""
        steps, width = self.terms, len(largest)
        is_last = np.arange(len(steps)) == len(steps) - 1
        others = np.append(self.faults(), 0.0), is_last, steps[:, SIZE], steps[:, DROPPED]
        terms = np.column_stack([observed(steps), np.abs(observed(steps)), *others])
        means, _ = self.series.means(self.momenta, terms, lengths)
        (_, _, size, _), (faults, at_last, _, dropped) = means[:, 2 * width :]
        values, sizes = means[:, :width], means[:, width : 2 * width]
        values[1] /= self.rate
        sizes[1] /= self.rate
        of_weights = weight_error(lengths)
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
