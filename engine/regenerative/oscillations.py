"""Guards against the ripples that regular clocks leave in a curve, which a short series misses."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.distributions.euler import NO_POINTS, Sampler
from sojourn.distributions.laws import Law

_PHASE_SPREAD = 14.0
"""A phase of half this deviation damps a ripple by 2e-11, at a quarter of a band's horizon."""


class Ripples:
    """The oscillations at the mean of each law, as a series asks for them."""

    def __init__(self, laws: Sequence[Law], sample: Sampler, most_points: int) -> None:
        self.sample, self.most_points = sample, most_points
        self.frequencies = np.array([2 * math.pi / law.mean for law in laws])
        self.spreads = np.array([law.squared_cv * law.mean for law in laws])
        """The variance that a run of rounds gains in a unit of time."""

    def least_frequency(self, horizon: float) -> float:
        """Return twice the frequency of the ripples that last, and that a series can reach."""
        lasts = self.frequencies * np.sqrt(self.spreads * horizon) <= _PHASE_SPREAD
        in_reach = self.frequencies * horizon <= self.most_points / 2
        return 2 * float(self.frequencies.max(initial=0.0, where=lasts & in_reach))

    def unresolved_error(self, frequency: float, damping: float, relative: bool = False) -> float:
        """Estimate the height of the unresolved ripples in the CDF, over the density.

        At their frequency w and the damping c, |L(c + iw) - L(2c + iw)| / L(c) is the share of
        paths that keep the rhythm for as long as the band. A ripple is about 8 / w times that.
        """
        lasts = self.frequencies * np.sqrt(self.spreads / damping) <= _PHASE_SPREAD
        error = 0.0
        for unseen in self.frequencies[lasts & (self.frequencies > frequency)].tolist():
            points = np.array([damping, damping + 1j * unseen, 2 * damping + 1j * unseen])
            (whole, early, earlier), errors = self.sample(points, NO_POINTS)
            if (periodic := abs(early - earlier)) > errors[1:].sum():
                error += 8 * periodic / max(abs(whole), periodic) / unseen
        return error
