"""Inverting the means of measures over time. Unlike a CDF, they may rise and fall for ever."""

import math
from functools import lru_cache, partial

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.precision import ROUNDING
from sojourn.core.simd import LANES
from sojourn.distributions.bands import BAND_RATIO, BANDS, SHORTEST, horizon_for
from sojourn.distributions.steps import Steps
from sojourn.engine.laplace.oscillations import CycleOscillations
from sojourn.engine.laplace.points import TransformValues

_PERIODS = 4
"""How many of the longest unresolved periods are probed for steps."""
_JUMP_ROUNDING = 8 * ROUNDING
"""The error that each jump adds to a mean."""
_TRANSFORM_ROUNDING = 4 * ROUNDING
"""The error of taking the jumps out of a transform."""


class MeanCurves:
    """The means of measures between -1 and 1, from their transforms and jumps. Collective."""

    def __init__(
        self,
        points: TransformValues,
        jumps: Steps,
        unfollowed: float,
        series: str,
        tolerance: float,
    ) -> None:
        """`unfollowed` is the probability of the moving paths that the `jumps` leave out."""
        self.points, self.unfollowed, self.tolerance = points, unfollowed, tolerance
        self.oscillations, self.new_band = CycleOscillations(points), BANDS[series]
        self.most_points = min(points.most_in_band, self.new_band.most_points)
        self.is_all_jumps = unfollowed <= tolerance / 10
        if not self.is_all_jumps:
            jumps = jumps.largest(np.append(np.inf, np.abs(jumps.heights[1:]).max(axis=1)))
        self.jumps, self.periods = jumps, self.oscillations.periods
        if (delays := points.system.kinds.delays) is not None:
            # A mixture of fixed delays keeps a rhythm, however irregular it is as a whole.
            owners, lengths, _ = delays.atoms()
            gaps = np.abs(np.diff(lengths))[np.diff(owners) == 0]
            self.periods = np.unique(np.append(self.periods, gaps[gaps > 0]))
        # All measures ask for the same s-points, which go in as bytes since they are hashed.
        self._of_jumps = lru_cache(64)(lambda s: jumps.transform(np.frombuffer(s, complex)))

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the estimates of their errors, by measure and time."""
        passed = self.jumps.passed(times)
        means = self.jumps.heights.cumsum(axis=0)[passed - 1].T
        errors = np.zeros(means.shape) + _JUMP_ROUNDING * passed
        if self.is_all_jumps:
            return means, errors + 2 * self.unfollowed * (times > 0)
        left = times >= SHORTEST
        while left.any():
            horizon = horizon_for(float(times[left].max()))
            own = left & (times > horizon / BAND_RATIO)
            for column in range(len(means)):
                smooth, error = self._band(column, horizon, times[own])
                means[column, own] += smooth
                errors[column, own] += error
            left &= ~own
        return means, errors

    def _band(
        self, column: int, horizon: float, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a measure's mean without its jumps, and the error, from one series."""
        band = self.new_band(partial(self._sample, column), horizon, self.tolerance, 1.0)
        wanted = self.oscillations.least_frequency(horizon)
        while True:
            band.refine(min(wanted, self.most_points / 2 / horizon))
            with np.errstate(all="ignore"):
                _, values, truncation, noise = band.estimate(times)
            unseen = self._unseen_steps(band.frequency, horizon)
            if band.frequency < self.oscillations.lasting_frequency(horizon):
                unseen = 1.0
            is_done = (truncation + unseen <= np.maximum(self.tolerance / 2, noise)).all()
            if (is_done and band.frequency >= wanted) or band.points >= self.most_points:
                return values, truncation + noise + unseen + 3 * band.leakage

    def _sample(
        self, column: int, s: np.ndarray, likely: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a measure's transform without its jumps. A residual r is worth r |s| / Re s."""
        values, errors = self.points.sample(s, likely)
        if not np.isfinite(values[:, column]).all():
            raise ConvergenceError(
                "the Laplace transform has no finite value; look for a cycle whose delays are all 0"
            )
        smooth = values[:, column] - self._of_jumps(s.tobytes())[:, column]
        return smooth, errors * np.abs(s) / s.real + _TRANSFORM_ROUNDING

    def _unseen_steps(self, frequency: float, horizon: float) -> float:
        """Estimate the height of the steps that are too short for a series of this frequency.

        With every delay's transform replaced by its modulus at the frequency of a period, only the
        paths that keep that rhythm are left. The seventh difference over s = c, 2c, .. weighs their
        activity by exp(-ct) (1 - exp(-ct))^7, which picks out the times of the band.
        """
        unseen = self.periods[self.periods * frequency < 2 * math.pi]
        damping, rate = 4 / horizon, 0.0
        signs = [(-1) ** k * math.comb(LANES - 1, k) for k in range(LANES)]
        for period in unseen[-_PERIODS:]:
            probes = damping * np.arange(1, LANES + 1) - 2j * math.pi / period
            activity = self.points.sample(probes)[0][:, -1].real
            rate = max(rate, LANES * damping * (activity @ signs - 1e-10 * activity[0]))
        return min(24 * rate / frequency, 1.0) if rate else 0.0
