"""From a sample of passage times and its confidence limits to a `Distribution`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sojourn.core.errors import LimitError, first_few
from sojourn.distributions.distribution import Distribution, FewDigits
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.distributions.quantiles import Interval, largest_distance
from sojourn.engine.simulation.confidence import CONFIDENCE
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.empirical import Empirical

_MOST_NAMED = 5
"""The quantiles that one warning names."""
_ADVICE = "raise `samples`, or use a method that does not simulate"


class Limits(Protocol):
    """What a sample says about the true distribution, with the `CONFIDENCE`."""

    method: str
    half_width: float
    """The furthest that the band lies from the sample's CDF."""

    def band(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper limit of the CDF, which hold at all times at once."""

    def ranks(self, level: float, of_arrivals: bool = False) -> tuple[int, int]:
        """Return the ranks of the times around a quantile, of all paths or of those that arrive.

        An open end has the rank 0, or one more than the number of those paths.
        """

    def moment(self, order: int) -> Interval | None:
        """Return the limits of a raw moment if they are known, given that all paths arrived."""


@dataclass(eq=False, kw_only=True)
class _Sampled(Distribution):
    """A distribution that warns of each quantile and moment that its sample cannot give."""

    sample: Empirical
    limits: Limits

    def ppf(self, p: ArrayLike) -> Any:
        times = super().ppf(p)
        levels = np.unique(p).tolist()
        self._flag([f"{level:.15g}" for level in levels if self._is_open(level, 1 - level)])
        return times

    def isf(self, p: ArrayLike) -> Any:
        times = super().isf(p)
        shares = np.unique(p)[::-1].tolist()
        self._flag([f"1 - {share:.15g}" for share in shares if self._is_open(1 - share, share)])
        return times

    def quantile_interval(self, level: float, time: float = math.nan) -> Interval:
        """Return the order statistics around a quantile. An open end is 0 or infinity."""
        return self.sample.times_around(*self.limits.ranks(level))

    def arrivals_quantile(self, level: float) -> tuple[float, Interval]:
        sample, (first, last) = self.sample, self.limits.ranks(level, of_arrivals=True)
        if sample.is_open(first, last):
            self._flag([f"{level:.15g}"], " of those that arrive")
        return sample.time_of(_rank(level, sample.arrived)), sample.times_around(first, last)

    def _is_open(self, below: float, above: float) -> bool:
        return below > 0 and above > 0 and self.sample.is_open(*self.limits.ranks(below))

    def _flag(self, levels: list[str], among: str = "") -> None:
        """Warn that the quantiles at these levels have an interval with an open end."""
        if len(levels) == 1:
            subject = f"the {levels[0]} quantile{among} is"
        else:
            subject = f"the quantiles at {first_few(levels, _MOST_NAMED)} are"
        if levels:
            self._warn(f"{subject} beyond the reach of the samples, and may be far off; {_ADVICE}")

    def moment(self, order: int) -> float:
        found = super().moment(order)
        self.judge_moments(order)
        return found

    def judge_moments(self, order: int) -> None:
        """Find the errors of all known moments. Warn of the first to `order` that has no digit."""
        if self.sample.arrived < self.sample.samples:
            return
        for each in range(len(self.moment_errors) + 1, len(self.moments) + 1):
            if (interval := self.limits.moment(each)) is not None:
                moment = self.moments[each - 1]
                error = largest_distance(moment, interval)
                self.moment_errors.append(error / moment if 0 < moment < math.inf else math.inf)
        poor = (each for each, error in enumerate(self.moment_errors[:order], 1) if error >= 1)
        if (first := next(poor, None)) and (interval := self.limits.moment(first)):
            subject = "the mean" if first == 1 else f"moment {first}, like any higher one,"
            end = f"{interval[1]:.2g}" if interval[1] < math.inf else "infinity"
            self._warn(
                f"{subject} rests on times that were seen too seldom, and may be anything from "
                f"{interval[0]:.2g} to {end}; {_ADVICE}"
            )

    def std(self) -> float:
        """Return the standard deviation. Sampling never leaves it 6 digits, so none are asked."""
        return self.std_and_error()[0]

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(FewDigits(text))


def sampled_distribution(
    sample: Empirical,
    density: Density,
    limits: Limits,
    details: Mapping[str, object],
    *,
    unit: float = 1.0,
    moments: Sequence[float] = (),
    arrival_error: float | None = None,
) -> Distribution:
    """Return the empirical distribution, with the facts of the sample added to `details`.

    `unit` is a typical time, in case the median is 0. The raw `moments`, if they were summed from
    the times themselves, stand in for the sample's. `arrival_error` is relative.
    """
    samples, horizon = sample.samples, sample.horizon
    unfinished = f"{sample.cut_off:,} of {samples:,} paths were under way at t = {horizon:g}"

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = sample.count(times)
        return density(times), count / samples, (samples - count) / samples

    def find_quantile(share: float, _rest: float) -> float:
        time = sample.time_of(_rank(share, samples))
        if time > horizon * (1 + 1e-9):
            raise LimitError(f"the {share:g} quantile is not known: {unfinished}")
        return time

    def find_moments(order: int) -> list[float]:
        if sample.lost:
            return [math.inf] * order
        if sample.cut_off:
            raise LimitError(f"the moments are not known: {unfinished}")
        return [*moments, *map(sample.moment, range(len(moments) + 1, order + 1))]

    found = _Sampled(
        "simulation",
        curves,
        limits.half_width,
        error_is_estimate=True,
        scale=min(sample.time_of(sample.arrived / 2) or unit, horizon) or 1.0,
        horizon=horizon,
        arrival_probability=None if sample.cut_off else sample.arrived / samples,
        arrival_probability_error=arrival_error,
        moments=find_moments(max(len(moments), 2)) if sample.lost or not sample.cut_off else [],
        find_moments=find_moments,
        find_quantile=find_quantile,
        reaches=lambda share: _rank(share, samples) <= samples - sample.lost,
        band=limits.band,
        details={"samples": samples, "arrived": sample.arrived, "lost": sample.lost, **details},
        sample=sample,
        limits=limits,
    )
    found.judge_moments(1)
    if sample.arrived == samples:
        found.details["mean_interval"] = list(limits.moment(1) or ())
    found.details |= {"confidence": CONFIDENCE, "band_method": limits.method}
    found.details["quantile_intervals"] = {
        f"{level:g}": [end if end < math.inf else None for end in found.quantile_interval(level)]
        for level in USUAL_QUANTILES
    }
    return found


def _rank(share: float, paths: int) -> int:
    """Return the fewest paths that make up a share of all."""
    return max(math.ceil(share * paths * (1 - 1e-15)), 1)
