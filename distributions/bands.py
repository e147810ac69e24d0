"""The series that together cover the times asked for, each accurate in absolute terms.

A band is one series, which serves the times up to its horizon. Bands are added and lengthened until
the error at every time that was asked for is within the tolerance.
"""

import math
from typing import Protocol

import numpy as np

from sojourn.distributions.euler import FourierBand, Sampler, keep_better
from sojourn.distributions.laguerre import LaguerreBand

Band = FourierBand | LaguerreBand

BANDS: dict[str, type[Band]] = {"euler": FourierBand, "laguerre": LaguerreBand}
BAND_RATIO = 4
"""A band is made accurate from its horizon over this, up to its horizon."""
SHORTEST = 1e-300
"""The s-points for a shorter time would overflow."""


def horizon_for(time: float) -> float:
    """Round a time up to a power of sqrt(2), so that a repeated run asks for the same s-points."""
    return max(2 ** (min(math.ceil(2 * math.log2(time)), 2047) / 2), time)


class Oscillations(Protocol):
    """What a caller knows of oscillations in the CDF that are too fast for a short series."""

    def least_frequency(self, horizon: float) -> float:
        """Return the angular frequency that a band of this horizon must resolve."""

    def unresolved_error(self, frequency: float, damping: float, relative: bool = False) -> float:
        """Return the error that faster ones leave in the CDF, divided by the density.

        With `relative`, it must hold where the transform at `damping` is tiny.
        """


class Bands:
    """The bands of a distribution without atoms, which has the probability `mass`."""

    def __init__(
        self,
        sample: Sampler,
        mass: float,
        method: str,
        tolerance: float,
        most_points: int,
        oscillations: Oscillations | None,
    ) -> None:
        self.sample, self.mass, self.tolerance = sample, mass, tolerance
        self.method, self.oscillations = BANDS[method], oscillations
        self.most_points = min(most_points, self.method.most_points)
        self._unresolved: dict[Band, float] = {}
        """Each band, with the error of the oscillations that it misses, over the density."""

    @property
    def horizon(self) -> float:
        """The last time that any band serves."""
        return max((band.horizon for band in self._unresolved), default=0.0)

    def estimate(self, times: np.ndarray) -> np.ndarray:
        """Return the rows of an `Estimate`, with the aliasing in its noise."""
        found = self._best(times)
        leakage = max((band.leakage for band in self._unresolved), default=0.0)
        found[3] += leakage * np.abs(self.mass - found[1])
        return found

    def refine(self, times: np.ndarray, tolerance: float, whole: float) -> bool:
        """Refine to a share of `whole`, the latest time first. Say if anything changed."""
        goal, changed = tolerance * whole / 2, False

        def inaccurate(times: np.ndarray, found: np.ndarray) -> np.ndarray:
            _, cdf, truncation, noise = found
            # A small CDF that exceeds its error must also be right to 1000 * tolerance, relative.
            allowed = np.where(cdf > truncation, np.minimum(goal, 1e3 * tolerance * cdf), goal)
            return times[truncation > np.maximum(allowed, noise)]

        times = np.unique(times)
        while len(times := inaccurate(times, self._best(times))):
            band = self._band_for(float(times[-1]))
            own = times[times > band.horizon / BAND_RATIO]
            times = times[: -len(own)]
            while len(own) and band.points < self.most_points:
                self._lengthen(band)
                own, changed = inaccurate(own, self._from_band(band, own)), True
        return changed

    def could_refine(self, time: float) -> bool:
        """Whether the band for a time may take more s-points."""
        return self._band_for(time).points < self.most_points

    def _best(self, times: np.ndarray) -> np.ndarray:
        """Take each time from the band that knows it best."""
        best = np.zeros((4, len(times)))
        best[2] = np.inf
        for band in sorted(self._unresolved, key=lambda band: band.horizon):
            # A band is accurate near its horizon, so much wider ones are skipped.
            useful = (times > band.horizon / BAND_RATIO**2) | np.isinf(best[2])
            at = np.flatnonzero((times <= band.horizon * (1 + 1e-9)) & useful)
            if len(at):
                keep_better(best, at, self._from_band(band, times[at]))
        return best

    def _from_band(self, band: Band, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            found = np.array(band.estimate(times))
        if self._unresolved[band]:
            found[2] += self._unresolved[band] * np.abs(found[0])
        return found

    def _band_for(self, time: float) -> Band:
        fitting = [band for band in self._unresolved if time <= band.horizon < time * BAND_RATIO]
        if fitting:
            return min(fitting, key=lambda band: band.horizon)
        return self.method(self.sample, horizon_for(time), self.tolerance, self.mass)

    def _lengthen(self, band: Band) -> None:
        oscillations = self.oscillations
        wanted = oscillations.least_frequency(band.horizon) if oscillations else 0.0
        wanted = min(wanted, self.most_points / 2 / band.horizon)
        band.refine(wanted)
        while band.frequency < wanted and band.points < self.most_points:
            band.refine(wanted)
        self._unresolved[band] = (
            oscillations.unresolved_error(band.frequency, band.damping) if oscillations else 0.0
        )
