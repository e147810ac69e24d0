"""The figures that a question asks of a passage time, read off its distribution."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import COVERED, USUAL_QUANTILES, covering_grid
from sojourn.distributions.quantiles import Interval


class Tabulation(NamedTuple):
    """A distribution with its curves, quantiles and moments where they were asked for."""

    distribution: Distribution
    times: np.ndarray
    has_default_times: bool
    curves: np.ndarray
    """The pdf, the cdf and the survival function, by time."""
    quantiles: dict[float, float]
    moments: list[float]
    moment_errors: list[float | None]
    """Relative; None where the method has no bound."""

    @property
    def quantile_intervals(self) -> dict[float, Interval]:
        """By level, the times that hold the true quantile. Empty if the error is not known.

        They are found anew at each reading, so that they cover all that the budget has by then.
        """
        interval_of = self.distribution.quantile_interval
        found = {level: interval_of(level, time) for level, time in self.quantiles.items()}
        return {level: interval for level, interval in found.items() if interval is not None}


def tabulated(
    distribution: Distribution,
    times: np.ndarray | None = None,
    levels: Sequence[float] = (),
    moments: int = 0,
) -> Tabulation:
    """Evaluate a distribution; by default on a grid over its bulk, and at the usual quantiles."""
    grid = times
    if grid is None:
        grid = _covering_times(distribution) if distribution.has_curve else np.zeros(0)
    curves = distribution.curves_at(grid)
    # Default quantiles are given only where they need no further solving.
    reached, limit = curves[1].max(initial=0.0), distribution.arrival_probability
    known = (p for p in USUAL_QUANTILES if p < reached or (limit is not None and limit < p))
    quantiles = {level: float(distribution.ppf(level)) for level in levels or known}
    distribution.moment(moments)
    found = distribution.moments[: moments or 1]
    errors: list[float | None] = [*distribution.moment_errors, *[None] * len(found)]
    return Tabulation(
        distribution, grid, times is None, curves, quantiles, found, errors[: len(found)]
    )


def _covering_times(distribution: Distribution) -> np.ndarray:
    last = math.inf
    if distribution.arrival_probability:
        with suppress(LimitError):
            last = distribution.covering_time(COVERED)
    times = covering_grid(
        last if 0 < last < math.inf else min(distribution.horizon, distribution.scale)
    )
    return times[times <= distribution.horizon]
