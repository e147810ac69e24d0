"""Inverting the means of measures over time. Unlike a CDF, they may rise and fall for ever."""

import functools
import math
from functools import partial

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.simd import LANES
from sojourn.distributions.bands import BAND_RATIO, INVERTERS, SHORTEST
from sojourn.distributions.euler import aliasing
from sojourn.distributions.inversion import SAME_TIME
from sojourn.engine.laplace.jumps import Jumps
from sojourn.engine.laplace.oscillations import CycleOscillations
from sojourn.engine.laplace.points import TransformValues

_MOST_JUMPS = 4096
"""Each costs an exponential per s-point."""
_PERIODS = 4
_ROUNDING = 2e-16
_NOTHING = np.zeros(0, complex)


class MeanCurves:
    """Those of measures between -1 and 1, whose transforms `points` gives. Collective."""

    def __init__(
        self,
        points: TransformValues,
        jumps: Jumps,
        oscillations: CycleOscillations,
        method: str,
        tolerance: float,
        most_points: int,
    ) -> None:
        self.points, self.oscillations, self.tolerance = points, oscillations, tolerance
        self.inverter = INVERTERS[method]
        self.most_points = min(most_points, self.inverter.most_points)
        self.is_all_jumps = jumps.unfollowed <= tolerance / 10
        if not self.is_all_jumps:
            sizes = np.append(np.inf, np.abs(jumps.heights[1:]).max(axis=1))
            kept = np.sort(np.argsort(-sizes, kind="stable")[: min(_MOST_JUMPS, (sizes > 0).sum())])
            jumps = jumps._replace(times=jumps.times[kept], heights=jumps.heights[kept])
        self.jumps, self.periods = jumps, oscillations.periods
        if (delays := points.solver.kinds.delays) is not None:
            # A mixture of fixed delays keeps a rhythm, however irregular it is as a whole.
            owners, lengths, _ = delays.atoms()
            gaps = np.abs(np.diff(lengths))[np.diff(owners) == 0]
            self.periods = np.unique(np.append(self.periods, gaps[gaps > 0]))
        self._of_jumps = functools.lru_cache(maxsize=64)(self._transform_of_jumps)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the estimates of their errors, by measure and time."""
        passed = np.searchsorted(self.jumps.times * (1 - SAME_TIME), times, "right")
        means = self.jumps.heights.cumsum(axis=0)[passed - 1].T
        errors = np.zeros(means.shape) + 4 * _ROUNDING * passed
        if self.is_all_jumps:
            return means, errors + 2 * self.jumps.unfollowed * (times > 0)
        left = times >= SHORTEST
        while left.any():
            # Horizons are powers of sqrt(2), so that a repeated run asks for the same points.
            last = float(times[left].max())
            horizon = max(2 ** (min(math.ceil(2 * math.log2(last)), 2047) / 2), last)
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
        band = self.inverter.band(partial(self._sample, column), horizon, self.tolerance, 1.0)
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
                leaked = 3 * aliasing(self.tolerance) * self.inverter.has_aliasing
                return values, truncation + noise + unseen + leaked

    def _sample(
        self, column: int, s: np.ndarray, likely: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A residual r changes the transform by at most r |s| / Re s."""
        values, errors = self.points.sample(s, likely)
        if not np.isfinite(values[:, column]).all():
            raise ConvergenceError(
                "the Laplace transform has no finite value; look for a cycle whose delays are all 0"
            )
        smooth = values[:, column] - self._of_jumps(s.tobytes())[:, column]
        return smooth, errors * np.abs(s) / s.real + 2 * _ROUNDING

    def _transform_of_jumps(self, points: bytes) -> np.ndarray:
        s, (times, heights, _) = np.frombuffer(points, complex), self.jumps
        alive = np.flatnonzero(times < 50 / s.real.min())
        pieces = np.array_split(alive, len(alive) * len(s) // (1 << 20) + 1)
        return np.sum([np.exp(-np.outer(s, times[at])) @ heights[at] for at in pieces], axis=0)

    def _unseen_steps(self, frequency: float, horizon: float) -> float:
        """Estimate the height of the steps that are too short for a series of this frequency.

        With every delay's transform replaced by its modulus at the frequency of a period, only the
        paths that keep that rhythm are left. The seventh difference over s = c, 2c, .. weighs their
        activity by exp(-ct) (1 - exp(-ct))^7, which picks out the times of the band.
        """
        unseen, damping, rate = (
            self.periods[self.periods * frequency < 2 * math.pi],
            4 / horizon,
            0.0,
        )
        signs = [(-1) ** k * math.comb(LANES - 1, k) for k in range(LANES)]
        for period in unseen[-_PERIODS:]:
            probes = damping * np.arange(1, LANES + 1) - 2j * math.pi / period
            activity = self.points.sample(probes, _NOTHING)[0][:, -1].real
            rate = max(rate, LANES * damping * (activity @ signs - 1e-10 * activity[0]))
        return min(24 * rate / frequency, 1.0) if rate else 0.0
