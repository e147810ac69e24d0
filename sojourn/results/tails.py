"""A passage time's curves as a plot shows them, and the times at which they are drawn."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Distribution

_DEPTHS = (1e-5, 1e-9, 5e-13)
"""How far a grid reaches into each tail: as far down this list as the result can go."""
_SMOOTH = 50
"""Fewer times than this make no curve, so a plot adds its own."""


class Curve(NamedTuple):
    """Values over time, their absolute errors, and whether those are a simulation's band."""

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    is_sampled: bool


class Tails(NamedTuple):
    """The CDF and the survival function, each with its own absolute errors, and the density."""

    times: np.ndarray
    pdf: np.ndarray
    cdf: np.ndarray
    sf: np.ndarray
    cdf_errors: np.ndarray
    sf_errors: np.ndarray
    is_sampled: bool

    @classmethod
    def of(cls, distribution: Distribution, times: np.ndarray) -> Tails:
        """Evaluate a distribution at those of these times that it can give."""
        times = np.unique(times[times <= distribution.horizon])
        curves = distribution.curves_at(times)
        of_cdf, of_survival = (budget.total for budget in distribution.budgets(times, curves))
        cdf, survival = np.clip(curves[1:], 0, 1)
        is_sampled = distribution.band is not None
        return cls(times, curves[0], cdf, survival, of_cdf, of_survival, is_sampled)

    @property
    def cdf_curve(self) -> Curve:
        return Curve(self.times, self.cdf, self.cdf_errors, self.is_sampled)

    @property
    def sf_curve(self) -> Curve:
        return Curve(self.times, self.sf, self.sf_errors, self.is_sampled)


def smooth_times(times: np.ndarray, marks: Sequence[float], log: bool) -> np.ndarray:
    """Add the times of some `marks`, and enough others that a curve leads through them all."""
    wanted = np.append(times, marks)
    first, last = wanted.min(), wanted.max()
    if last == 0 or (len(times) >= _SMOOTH and (first, last) == (times.min(), times.max())):
        return wanted
    early = np.geomspace(wanted[wanted > 0].min(), last, 100) if log else ()
    return np.concatenate([wanted, early, np.linspace(0, last, 201)])


def tail_times(distribution: Distribution, times: np.ndarray) -> np.ndarray:
    """Extend a grid that covers the bulk of a distribution into both of its tails."""
    limit, first, last = distribution.arrival_probability, times.max() / 1e3, times.max()
    if not (limit and last):
        return times
    lost = distribution.loss_probability or 1 - limit
    with suppress(LimitError, ConvergenceError):
        for depth in _DEPTHS:
            first = min(first, distribution.covering_time(depth) or first)
    try:
        for depth in _DEPTHS[: 1 if lost > _DEPTHS[0] else None]:
            above = lost + depth * limit
            if (time := distribution.quantile(1 - above, above)) < math.inf:
                last = max(last, time)
    except LimitError, ConvergenceError:
        last = distribution.horizon if distribution.horizon < math.inf else last
    return np.append(np.geomspace(first, last, 120), np.linspace(0, last, 200))
