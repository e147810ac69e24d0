"""The Laguerre method (Abate, Choudhury and Whitt), with automatic scaling.

F(t) = exp(c t) sum q_n l_n(b t), where l_n(x) = exp(-x / 2) L_n(x). The q_n are the Taylor
coefficients of b G(s) / (1 - z) at s = c + b (1 + z) / (2 (1 - z)), with G the transform of F. One
FFT on the unit circle gives them all.
"""

import math

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.distributions.euler import Estimate, Sampler

_FIRST_POINTS = 64
_DAMPING = 5.0
"""c times the horizon."""
_FIRST_SCALE = 32.0
"""b times the horizon."""
_RECURRENCE_ROUNDING = 2 * ROUNDING
"""The relative error that a sum gains for each term, and for each unit of b t."""
_RESCALINGS = 2
"""The most changes of b before the number of points doubles."""


class LaguerreBand:
    """The Laguerre series for the times up to `horizon`, used in place of a `FourierBand`."""

    most_points = 2048
    handles_kinks = False
    leakage = 0.0

    def __init__(self, sample: Sampler, horizon: float, tolerance: float, mass: float) -> None:
        self.sample, self.horizon = sample, horizon
        self.damping, self.scale = _DAMPING / horizon, _FIRST_SCALE / horizon
        self.points = 0
        self._tried: list[float] = []
        self._circle, self._errors = np.zeros(0, complex), np.zeros(0)

    @property
    def frequency(self) -> float:
        """Oscillations up to this angular frequency show in the error estimate."""
        scale = self.scale * self.horizon
        return math.sqrt(max(self.points * scale - scale**2 / 4, 0.0)) / self.horizon

    def refine(self, frequency: float) -> None:
        """Change the scale b if the coefficients ask for it; otherwise double the points.

        A series that is to see a frequency needs a scale of about that much.
        """
        least = 2.0 ** math.floor(math.log2(max(frequency * self.horizon, 8))) / self.horizon
        better = max(self._better_scale() if self.points else self.scale, least)
        is_short = self.frequency < frequency or len(self._tried) > _RESCALINGS
        if self.points and (is_short or better in self._tried):
            circle, errors = np.empty(2 * self.points, complex), np.empty(2 * self.points)
            circle[1::2], errors[1::2] = self._circle, self._errors
            self.points, self._tried = 2 * self.points, [self.scale]
            circle[::2], errors[::2] = self._on_circle(2)
        else:
            self.points, self.scale = self.points or _FIRST_POINTS, better
            self._tried.append(better)
            circle, errors = self._on_circle(1)
        self._circle, self._errors = circle, errors
        self._coefficients = q = _taylor(circle)
        shorter, coarser = q.copy(), np.zeros(len(q))
        shorter[3 * len(q) // 4 :], coarser[: len(q) // 2] = 0, _taylor(circle[1::2])
        slope = self.damping * q + self.scale * (q / 2 - np.cumsum(q[::-1])[::-1])
        self._series = np.column_stack([slope, q, q - shorter, q - coarser])

    def _on_circle(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Sample every `step`-th point of the upper half circle, leaving out z = 1."""
        cotangent = 1 / np.tan(np.arange(1, self.points + 1, step) * (math.pi / 2 / self.points))
        s = self.damping + 0.5j * self.scale * cotangent
        values, errors = self.sample(s, s[:0])
        factor = (0.5 + 0.5j * cotangent) / (s / self.scale)
        return factor * values, np.abs(factor) * errors

    def _better_scale(self) -> float:
        """See where on the circle the late coefficients come from.

        Near z = 1 they are frequencies above b / 2, and near z = -1 below it. The series is
        shortest when neither side prevails.
        """
        late = np.zeros(2 * self.points)
        late[self.points :] = self._coefficients[self.points :] * np.hanning(self.points)
        energy = np.abs(np.fft.rfft(late)) ** 2
        if not energy.sum() > 0:
            return self.scale
        angles = (np.arange(len(energy)) + 0.5) * (math.pi / 2 / len(energy))
        octaves = float(energy @ -np.log2(np.tan(angles)) / energy.sum())
        better = self.scale * 2.0 ** np.clip(np.trunc(octaves / 1.5), -2, 2)
        return float(min(better, 2 * self.points / self.horizon))  # or it ends before the horizon

    def estimate(self, times: np.ndarray) -> Estimate:
        """Sum the series at these times, and estimate its error from two shorter ones."""
        # A change may vanish by chance at one time, but not at its neighbours too.
        x = self.scale * times
        wave = np.sqrt(x / self.points)
        nearby = np.concatenate([x, x + wave / 2, x + wave])
        around = _laguerre_sums(self._series, nearby, self.damping / self.scale * nearby)
        sums, growth = around[: len(times)], np.exp(self.damping * times)
        changes = np.abs(around[:, 2:]).reshape(3, -1, 2).max(axis=(0, 2))
        tail = 4 * np.abs(self._series[:, 2]).sum() * growth  # no |l_n| exceeds 1
        noise = 2 * math.hypot(*self._errors) / math.sqrt(self.points) * growth
        noise += _RECURRENCE_ROUNDING * (x + self.points) * np.abs(sums[:, 1])
        coarseness = np.maximum(4 * wave / x, 1)
        return Estimate(sums[:, 0], sums[:, 1], np.minimum(tail, 4 * changes) * coarseness, noise)


def _taylor(circle: np.ndarray) -> np.ndarray:
    """Return the coefficients q_n. At z = 1, s is infinite, and the function is F(0) = 0."""
    return np.fft.irfft(np.append(0, circle).conj())


def _laguerre_sums(series: np.ndarray, x: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Return exp(exponent) sum_n series[n] l_n(x), rescaling as the polynomials grow.

    `scipy.special.eval_laguerre` would overflow at large x, and starts afresh for each n.
    """
    block = np.empty((32, len(x)))
    sums, logs = np.zeros((len(x), series.shape[1])), exponent - x / 2
    value, step = np.ones(len(x)), np.zeros(len(x))
    for first in range(0, len(series), len(block)):
        for n in range(first, first + len(block)):
            block[n - first] = value
            step = (n * step - x * value) / (n + 1)  # in differences, which keeps small x exact
            value = value + step
        size = np.maximum(np.abs(value) + np.abs(step), 1)
        sums = (sums + block.T @ series[first : first + len(block)]) / size[:, None]
        value, step, logs = value / size, step / size, logs + np.log(size)
    return sums * np.exp(logs)[:, None]
