"""A whole distribution from the values of its survival function at a few times."""

import numpy as np


class HazardCurve:
    """The cumulative hazard -log S(t): rising cubic Hermite pieces, then a straight line.

    SciPy's `CubicHermiteSpline` takes one slope at each knot. Here the slope is limited on each
    side by itself, so that a flat piece does not spoil its neighbour.
    """

    def __init__(
        self, times: np.ndarray, cumulative_hazards: np.ndarray, hazards: np.ndarray
    ) -> None:
        cumulative_hazards = np.maximum.accumulate(np.append(0.0, cumulative_hazards[1:]))
        widths = np.diff(times)
        secants = np.diff(cumulative_hazards) / widths
        # A cubic piece rises throughout if neither end is over three times as steep as its secant.
        left, right = np.minimum(hazards[:-1], 3 * secants), np.minimum(hazards[1:], 3 * secants)
        self.times, self.last_hazard = times, hazards[-1]
        self._powers = np.array(
            [
                cumulative_hazards,
                np.append(left, hazards[-1]),
                np.append((3 * secants - 2 * left - right) / widths, 0.0),
                np.append((left + right - 2 * secants) / widths / widths, 0.0),
            ]
        )

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        piece = np.searchsorted(self.times, times, side="right") - 1
        since = times - self.times[piece]
        constant, linear, square, cube = self._powers[:, piece]
        with np.errstate(over="ignore"):
            decay = (constant + since * (linear + since * (square + since * cube))).clip(0)
        hazard = (linear + since * (2 * square + 3 * cube * since)).clip(0)
        survival = np.exp(-decay)
        return hazard * survival, -np.expm1(-decay), survival

    def moments(self, count: int) -> list[float]:
        """Integrate k t^(k-1) S(t): the pieces by Gauss's rule, and the tail exactly."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        half = np.diff(self.times)[:, None] / 2
        times = (self.times[:-1, None] + half * (nodes + 1)).ravel()
        weighted = (half * weights).ravel() * self(times)[2]
        end, (decay, hazard) = self.times[-1], self._powers[:2, -1]
        moments, tail = [], 0.0
        with np.errstate(over="ignore", divide="ignore"):
            for k in range(1, count + 1):
                tail = k * (end ** (k - 1) * np.exp(-decay) + tail) / hazard
                moments.append(float(k * weighted @ times ** (k - 1) + tail))
        return moments
