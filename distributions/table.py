"""The figures that a question asks of a passage time, read off its distribution."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import COVERED, USUAL_QUANTILES, covering_grid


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
