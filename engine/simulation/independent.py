"""Confidence limits from the times of independent paths."""

import math

import numpy as np

from sojourn.distributions.quantiles import Interval
from sojourn.engine.simulation.confidence import (
    beyond_largest,
    independent_half_width,
    mean_margin,
    quantile_ranks,
)
from sojourn.engine.simulation.empirical import Empirical

_TAIL = 17
"""The longest times, from which the weight of the tail is judged."""


class IndependentLimits:
    """The `Limits` of independent paths, of a model that leaves out the probability `neglected`."""

    method = "Dvoretzky-Kiefer-Wolfowitz"

    def __init__(self, sample: Empirical, neglected: float = 0.0) -> None:
        self._sample, self._neglected = sample, neglected
        self.half_width = independent_half_width(sample.samples) + (sample.resolution + neglected)

    def band(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return limits of one width, but for the paths that were cut off at the horizon."""
        sample, times, width = self._sample, np.asarray(times, float), self.half_width
        cdf = sample.count(times.ravel()).reshape(times.shape) / sample.samples
        unknown = np.where(times > sample.horizon, sample.cut_off / sample.samples, 0.0)
        return np.maximum(cdf - width, 0.0), np.minimum(cdf + unknown + width, 1.0)

    def ranks(self, level: float, of_arrivals: bool = False) -> tuple[int, int]:
        paths = self._sample.arrived if of_arrivals else self._sample.samples
        first, _ = quantile_ranks(paths, level - self._neglected)
        return first, quantile_ranks(paths, level + self._neglected)[1]

    def moment(self, order: int) -> Interval:
        """Return limits that allow for a time of 0, and for one beyond all that were seen."""
        sample, count = self._sample, self._sample.samples
        times = np.array([sample.time_of(rank) for rank in range(count, 0, -1)[:_TAIL]])
        if not (longest := times[0]):
            return 0.0, math.inf
        # In units of the longest time, no power overflows.
        mean, square = sample.moment(order, longest), sample.moment(2 * order, longest)
        reaches = mean, beyond_largest((times / longest) ** order)
        below, above = mean_margin(count, count * max(square - mean**2, 0.0), reaches)
        with np.errstate(all="ignore"):
            low, high = np.array([mean - below, mean + above]) * longest**order
        return float(np.fmax(low, 0.0)), float(np.fmin(high, math.inf))
