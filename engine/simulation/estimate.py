"""From a sample of passage times and its confidence band to a `Distribution`."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.distributions.quantiles import Interval
from sojourn.engine.simulation.confidence import CONFIDENCE
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.empirical import Empirical


class Band(Protocol):
    """Confidence limits of a CDF that hold at all times at once."""

    method: str
    half_width: float
    """The furthest that a limit lies from the sample's CDF."""

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper limit at each time."""

    def quantile_interval(self, share: float) -> list[float | None]:
        """Return the confidence interval of a quantile; None for an end beyond the sample."""


class _Sampled(Distribution):
    """A distribution that does not warn if sampling leaves its moments few digits."""

    band: Band

    def quantile_interval(self, level: float, time: float) -> Interval:
        """Return the order statistics around a quantile. The upper may lie beyond the sample."""
        low, high = self.band.quantile_interval(level)
        return (time if low is None else low), (math.inf if high is None else high)

    def std(self) -> float:
        """Return the standard deviation."""
        return self.std_and_error()[0] if self.moment_errors else super().std()


def sampled_distribution(
    sample: Empirical,
    density: Density,
    band: Band,
    details: Mapping[str, object],
    *,
    unit: float = 1.0,
    moments: Sequence[float] = (),
    moment_errors: Sequence[float] = (),
    arrival_error: float | None = None,
) -> Distribution:
    """Return the empirical distribution, with the facts of the sample added to `details`.

    `unit` is a typical time, in case the median is 0. The raw `moments`, if they were summed from
    the times themselves, stand in for the sample's. Errors are relative.
    """
    samples, horizon = sample.samples, sample.horizon
    unfinished = f"{sample.cut_off:,} of {samples:,} paths were under way at t = {horizon:g}"

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = sample.count(times)
        return density(times), count / samples, (samples - count) / samples

    def paths_for(share: float) -> int:
        return max(math.ceil(share * samples * (1 - 1e-15)), 1)

    def find_quantile(share: float, _rest: float) -> float:
        time = sample.time_of(paths_for(share))
        if time > horizon * (1 + 1e-9):
            raise LimitError(f"the {share:g} quantile is not known: {unfinished}")
        return time

    def find_moments(order: int) -> list[float]:
        if sample.lost:
            return [math.inf] * order
        if sample.cut_off:
            raise LimitError(f"the moments are not known: {unfinished}")
        return [*moments, *map(sample.moment, range(len(moments) + 1, order + 1))]

    return _Sampled(
        "simulation",
        curves,
        band.half_width,
        error_is_estimate=True,
        scale=min(sample.time_of(sample.arrived / 2) or unit, horizon) or 1.0,
        horizon=horizon,
        arrival_probability=None if sample.cut_off else sample.arrived / samples,
        arrival_probability_error=arrival_error,
        moments=find_moments(max(len(moments), 2)) if sample.lost or not sample.cut_off else [],
        moment_errors=[] if sample.lost else list(moment_errors),
        find_moments=find_moments,
        find_quantile=find_quantile,
        reaches=lambda share: paths_for(share) <= samples - sample.lost,
        band=band,
        details={
            "samples": samples,
            "arrived": sample.arrived,
            "lost": sample.lost,
            **details,
            "confidence": CONFIDENCE,
            "band_method": band.method,
            "quantile_intervals": {f"{p:g}": band.quantile_interval(p) for p in USUAL_QUANTILES},
        },
    )
