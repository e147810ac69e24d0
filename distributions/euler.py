"""The Euler algorithm (Abate and Whitt), with one set of s-points for a whole band of times.

The trapezoid rule on the line Re s = A / 2T turns the inversion integral into a Fourier series of
period 2T, which serves every t up to T / 2. Euler summation averages the last partial sums with
binomial weights, which suits only t = T. Kaiser's weights suit the whole band.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.core.precision import ROUNDING

Sampler = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps s-points, and those likely to be wanted next, to the former's values and their errors."""

NO_POINTS = np.zeros(0, complex)

_FIRST_TERMS = 64
_SHORTER = 0.75
"""The share of its terms that a sum keeps, for the comparison that estimates its error."""
_SAFETY = 6.0
"""At a jump, the error is 5.5 times the change from a sum that is a quarter shorter."""
_RESOLVED = 16
"""The half waves of the last term that must fit before a time, or its error is scaled up."""
_MOST_WAVES = 1 << 20
"""The most values of waves that are held at once."""
_PHASE_ROUNDING = ROUNDING / 5
"""The typical error of a term that rounding its phase causes, as a share of the transform."""


class Estimate(NamedTuple):
    """What a series gives at some times. Both errors are those of the CDF."""

    pdf: np.ndarray
    cdf: np.ndarray
    truncation: np.ndarray
    """The error that more s-points would shrink."""
    noise: np.ndarray
    """The error that they would not."""

    @property
    def error(self) -> np.ndarray:
        """The whole error of the CDF."""
        return self.truncation + self.noise


def keep_better(best: np.ndarray, at: np.ndarray, found: np.ndarray) -> None:
    """Given rows of an `Estimate`, put `found` in the columns `at` where its error is less."""
    better = found[2:].sum(axis=0) < best[2:, at].sum(axis=0)
    best[:, at[better]] = found[:, better]


def aliasing(tolerance: float) -> float:
    """Return exp(-A), the weight with which the series' second period leaks into its first."""
    return tolerance / 8


def amplification(tolerance: float) -> float:
    """Return how much an error in the transform can grow on its way into the CDF."""
    return aliasing(tolerance) ** -0.25


class FourierSeries:
    """The series on the line Re s = `damping`, whose `half_period` is in units of `horizon`.

    The half period itself is never formed, as it may overflow.
    """

    def __init__(
        self, sample: Sampler, horizon: float, half_period: float, damping: float, sharpness: float
    ) -> None:
        self.sample, self.horizon, self.half_period = sample, horizon, half_period
        self.damping, self.sharpness = damping, sharpness
        self.values, self.errors = np.zeros(0, complex), np.zeros(0)
        self.points = 0

    @property
    def frequency(self) -> float:
        """Oscillations up to this angular frequency show in the error estimate."""
        return _SHORTER * math.pi * self.points / self.half_period / self.horizon

    def _line(self, first: int, last: int) -> np.ndarray:
        step = math.pi / self.half_period / self.horizon
        return self.damping + 1j * step * np.arange(first, last)

    def refine(self, frequency: float) -> None:
        """Take more terms (64, 96, 128, 192, and so on), and enough to see this frequency."""
        needed = frequency * self.horizon * self.half_period / (_SHORTER * math.pi)
        old = new = self.points
        while new == old or new < needed:
            new += 1 << new.bit_length() - 2 if new else _FIRST_TERMS
        values, errors = self.sample(self._line(old, new), self._line(new, 4 * new))
        self.values, self.errors = np.append(self.values, values), np.append(self.errors, errors)
        self.points, turns = new, self._line(0, new) * self.horizon * self.half_period
        self._size = max(float((np.abs(self.values) + self.errors).max()), 1e-300)
        values = self.values / self._size
        pdf, cdf = values / self.half_period, values / turns
        pdf[0], cdf[0], weights = pdf[0] / 2, cdf[0] / 2, _weights(new, self.sharpness)
        self._terms = np.vstack([weights[:3] * pdf, weights * cdf]).T.copy()
        self._tail = _SAFETY * np.abs(cdf[int(_SHORTER * new) :]).sum()
        # Rounding s, or the phase s t, changes a term by a share of about |s| t eps.
        errors = self.errors / self._size / np.abs(turns) + _PHASE_ROUNDING * np.abs(values)
        self._noise = 2 * float(np.linalg.norm(errors))

    def estimate(self, times: np.ndarray) -> Estimate:
        """Sum in three ways, and take for each time the one that has converged best."""
        parts = np.array_split(times / self.horizon, len(times) * self.points // _MOST_WAVES + 1)
        growth = np.exp(self.damping * times / 2)
        growth *= self._size * growth
        sums = np.vstack([self._waves(part) @ self._terms for part in parts]) * growth[:, None]
        # The modulus of a complex change has no chance zeros, as its real part would.
        errors = np.column_stack([self._tail * growth, _SAFETY * np.abs(sums[:, 6:])])
        rows, best = np.arange(len(times)), errors.argmin(axis=1)
        coarseness = _RESOLVED * self.half_period / self.points * (self.horizon / times)
        return Estimate(
            sums[rows, best].real / self.horizon,
            sums[rows, 3 + best].real,
            errors[rows, best] * np.maximum(coarseness, 1),
            self._noise * growth,
        )

    def _waves(self, shares: np.ndarray) -> np.ndarray:
        """Return exp(i k pi t / T) by t / horizon and k, with one exponential for 32 entries."""
        angles = (1j * math.pi / self.half_period) * shares[:, None, None]
        coarse = np.exp(angles * np.arange(0, self.points, 32)[:, None])
        return (coarse * np.exp(angles * np.arange(32))).reshape(len(shares), self.points)


class FourierBand(FourierSeries):
    """The series for the times up to `horizon`, to an absolute tolerance."""

    most_points = math.inf
    """The s-points beyond which more do not help."""
    handles_kinks = True

    def __init__(self, sample: Sampler, horizon: float, tolerance: float, mass: float) -> None:
        exponent = -math.log(aliasing(tolerance))
        super().__init__(sample, horizon, 2, exponent / 4 / horizon, exponent)
        self.mass, self.leakage = mass, aliasing(tolerance)
        """The weight with which later times leak into the series."""

    def refine(self, frequency: float) -> None:
        """Take more terms, and enough to see this frequency."""
        super().refine(frequency)
        # The aliasing error is exp(-A) F(t + 2T). It is taken out with F(T) in that place.
        later = self._terms[::2, 4].real.sum() - self._terms[1::2, 4].real.sum()
        self._later = min(later * self._size * math.exp(self.sharpness / 2), self.mass)

    def estimate(self, times: np.ndarray) -> Estimate:
        """Sum the series at these times, less the estimate of its aliasing."""
        found = super().estimate(times)
        leaked = self.leakage * np.maximum(found.cdf, self._later)
        return found._replace(cdf=found.cdf - leaked)


@functools.lru_cache(maxsize=32)
def _weights(terms: int, sharpness: float) -> np.ndarray:
    """Return the terms' weights in three sums, then in the last change of the latter two.

    The unweighted sum suits a transform that has died away. The averaged one suits times away from
    any kink. On a kink its error falls as 1 / terms, which Richardson's extrapolation removes.
    """
    full, shorter, shortest = (_taper(terms, _SHORTER**step, sharpness) for step in range(3))
    extrapolated = (full - _SHORTER * shorter) / (1 - _SHORTER)
    before = (shorter - _SHORTER * shortest) / (1 - _SHORTER)
    return np.array([np.ones(terms), full, extrapolated, full - shorter, extrapolated - before])


def _taper(terms: int, share: float, sharpness: float) -> np.ndarray:
    """Average the partial sums from a quarter of `share * terms` up to all of them."""
    place = (np.arange(terms) + 0.5) / (share * terms)
    inside = 1 - ((place - 0.625) / 0.375) ** 2
    kaiser = np.where(inside > 0, np.i0(sharpness * np.sqrt(np.abs(inside).clip(max=1))), 0)
    return np.cumsum(kaiser[::-1])[::-1] / kaiser.sum()
