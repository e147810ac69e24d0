"""The distribution that a window of a simulation shows."""

import math

import numpy as np

from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.empirical import Empirical
from sojourn.engine.simulation.networks.confidence import CONFIDENCE, ShareLimits, mean_and_margin
from sojourn.engine.simulation.networks.ensemble import Window
from sojourn.engine.simulation.paths import SIMULTANEOUS


class _Estimated(Distribution):
    def std(self) -> float:
        """Return the standard deviation. Nobody expects 6 digits of a simulation."""
        return self.std_and_error()[0]


class _SampleBand:
    """The limits of the CDF from each knot of a sample until the next, and before the first."""

    def __init__(self, sample: Empirical, limits: ShareLimits) -> None:
        self._knots = sample.knots
        through = np.r_[0, (sample.at + sample.between).cumsum()] / sample.samples
        before_next = through + np.r_[sample.between, 0] / sample.samples
        self._lower, self._upper = limits.lower(through), limits.upper(before_next)
        self.half_width = float(np.max([before_next - self._lower, self._upper - through]))

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.searchsorted(self._knots, np.asarray(times, float) * SIMULTANEOUS, "right")
        return self._lower[at], self._upper[at]

    def quantile_interval(self, share: float) -> list[float | None]:
        """Return when each limit reaches a share; None if it never does."""
        times = np.r_[0.0, self._knots]
        places = (np.searchsorted(limit, share) for limit in (self._upper, self._lower))
        return [float(times[at]) if at < len(times) else None for at in places]


def estimated_distribution(window: Window, seed: int) -> Distribution:
    """The window must have seen a timing. Collective."""
    sample, tally = window.sample(), window.tally
    timings, lost = sample.samples, sample.samples - sample.arrived
    band, density = _SampleBand(sample, ShareLimits(tally)), _density(sample)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = sample.count(times)
        return density(times), count / timings, (timings - count) / timings

    def find_quantile(share: float, _rest: float) -> float:
        return sample.time_of(max(math.ceil(share * timings * (1 - 1e-15)), 1))

    with np.errstate(over="ignore", invalid="ignore"):
        means, margins = mean_and_margin(tally.powers, tally.ended)
        moments = (means * window.unit ** np.arange(1, len(means) + 1)).tolist()
        errors = np.nan_to_num(margins / means, nan=0.0).tolist()

    def find_moments(order: int) -> list[float]:
        higher = map(sample.moment, range(len(moments) + 1, order + 1))
        return [math.inf] * order if lost else [*moments, *higher]

    details = _details(window, sample, seed)
    details["quantile_intervals"] = {f"{p:g}": band.quantile_interval(p) for p in USUAL_QUANTILES}
    if not lost:
        details["mean_interval"] = [moments[0] * (1 - errors[0]), moments[0] * (1 + errors[0])]
    arrived, margin = mean_and_margin(tally.through[:, -1], tally.ended)
    return _Estimated(
        "simulation",
        curves,
        band.half_width,
        error_is_estimate=True,
        scale=sample.time_of(sample.arrived / 2) or window.unit,
        arrival_probability=sample.arrived / timings,
        arrival_probability_error=float(margin / arrived) if lost and arrived else None,
        moments=find_moments(len(moments)),
        moment_errors=[] if lost else errors,
        find_moments=find_moments,
        find_quantile=find_quantile,
        band=band,
        details=details,
    )


def _density(sample: Empirical) -> Density:
    """It reaches back to time 0 if the least durations come as close to that as to each other."""
    times = sample.knots[sample.knots > 0][:32]
    return Density(sample, len(times) > 1 and times[0] < times[-1] / 2, math.inf)


def _details(window: Window, sample: Empirical, seed: int) -> dict[str, object]:
    ensemble, tally = window.ensemble, window.tally
    details: dict[str, object] = {
        "samples": sample.samples,
        "seed": seed,
        "arrived": sample.arrived,
        "lost": sample.samples - sample.arrived,
        "replications": ensemble.size,
        "events": ensemble.count("events"),
        "services": ensemble.count("services"),
        "warm_up_events": window.warm_up_events,
        "warm_up_time": window.warm_up_time,
        "confidence": CONFIDENCE,
        "band_method": "independent replications",
    }
    if tally.refused.any():
        details["refused_share"] = float(tally.refused.sum() / tally.offered.sum())
    return details
