"""What a phase-type fit costs the figures of a passage time."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.distributions.budget import Source
from sojourn.distributions.distribution import Distribution, FurtherError
from sojourn.distributions.grids import COVERED
from sojourn.distributions.table import Tabulation
from sojourn.engine.planning.fit_errors import (
    FIT_GOAL,
    Coarser,
    FitError,
    fit_cost,
    neighbours,
    relative_errors,
    worst_nearby,
)
from sojourn.engine.quantities import Wanted

_GRID_POINTS = 200
"""At how many times a whole curve is compared."""
_BULK = 0.1
"""A probability from here on is given the largest error of the CDF."""
_MOST_GROWTH = 1e3
"""The largest factor by which a moment is thought to be able to grow still."""
_LEAST_BAND = 0.01
"""The least width of a simulation's band in a tail, as a share of that in the middle."""


def with_fit_error(
    fine: Tabulation, coarser: Sequence[Coarser[Tabulation]], wanted: Wanted
) -> tuple[Tabulation, FitError]:
    """Add a fit's cost to each error of a passage time, and judge the figures that are `wanted`."""
    found, cost = fine.distribution, _CurveCost(fine.distribution, coarser)
    times = np.zeros(0) if fine.has_default_times else fine.times
    levels = [level for level in wanted.quantiles if 0 < fine.quantiles[level] < math.inf]
    asked = np.append(times, [fine.quantiles[level] for level in levels])
    if fine.has_default_times and found.has_curve:
        cost.note(np.linspace(0, found.covering_time(COVERED), _GRID_POINTS), ceiling=0.0)
    errors = cost.note(asked, FIT_GOAL)
    found.further_errors.append(FurtherError(Source.FIT, cost, True))

    pdf, cdf, survival = found.curves(asked) if len(asked) else (asked,) * 3
    smaller = np.minimum(cdf, survival)
    shares = relative_errors(errors, smaller)
    relative = {
        f"the {'CDF' if cdf[at] < survival[at] else 'survival function'} at t = {time:g}": shares[
            at
        ]
        for at, time in enumerate(times)
    }
    for at, level in enumerate(levels, len(times)):
        # The density turns an error of the curve into one of the time, unless the curve is lost.
        of_time = relative_errors(errors[at], pdf[at] * asked[at]) if shares[at] < 0.5 else math.inf
        relative[f"the {level:.15g} quantile"] = float(of_time)

    of_moments, of_limit = _of_moments(fine, coarser), _of_limit(found, coarser)
    for order, error in enumerate(of_moments[: wanted.moments], 1):
        relative["the mean" if order == 1 else f"moment {order}"] = error
    if of_limit and (limit := found.arrival_probability) is not None:
        name = "the chance of arriving" if limit < 0.5 else "the chance of never arriving"
        rare = limit if limit < 0.5 else found.loss_probability or 1 - limit
        relative[name] = float(relative_errors(of_limit, rare))
    found.widen(of_moments, of_limit)
    pairs = zip(fine.moment_errors, of_moments, strict=True)
    fine = fine._replace(moment_errors=[(own or 0.0) + error for own, error in pairs])

    bands = np.minimum(3 * np.sqrt(smaller) + _LEAST_BAND, 1)
    coarseness = max(cost.worst, (errors / bands)[len(times) :].max(initial=0.0)) / FIT_GOAL
    text = f"{cost.worst:.1e} in the CDF"
    if not found.has_curve and of_moments:
        text = f"relative {max(of_moments):.1e} in a moment"
    return fine, FitError(cost.worst, text, coarseness, relative)


def _of_moments(fine: Tabulation, coarser: Sequence[Coarser[Tabulation]]) -> list[float]:
    """Return the relative errors of the moments. One that no other fit has given is not known."""
    errors = []
    for at, moment in enumerate(fine.moments):
        known = [Coarser(a.moments[at], caution) for a, caution in coarser if at < len(a.moments)]
        error = fit_cost(moment, known, _MOST_GROWTH * moment) if known else moment
        errors.append(float(error / moment) if 0 < moment < math.inf else 0.0)
    return errors


def _of_limit(found: Distribution, coarser: Sequence[Coarser[Tabulation]]) -> float:
    """Return the absolute error of the chance of arriving, judged at its smaller end."""
    limits = [found.arrival_probability, *(a.distribution.arrival_probability for a, _ in coarser)]
    if None in limits:
        return 0.0

    def rare(each: Distribution) -> float:
        limit = each.arrival_probability or 0.0
        return limit if (limits[0] or 0.0) < 0.5 else each.loss_probability or 1 - limit

    earlier = [Coarser(rare(answer.distribution), caution) for answer, caution in coarser]
    return float(fit_cost(rare(found), earlier, FIT_GOAL))


class _CurveCost:
    """The `FurtherError` of a fit. It keeps the coarser curves, to judge later times too."""

    def __init__(self, fine: Distribution, coarser: Sequence[Coarser[Tabulation]]) -> None:
        self.fine = fine
        self.coarser = [Coarser(answer.distribution, caution) for answer, caution in coarser]
        self.worst = 0.0
        """The largest error at the times that have been noted."""
        self._times, self._errors = np.zeros(0), np.zeros(0)

    def note(self, times: np.ndarray, ceiling: float) -> np.ndarray:
        """Return the errors at these times, and let the error of the whole CDF cover them."""
        errors = self._at(times, ceiling)
        self._times, self._errors = np.append(self._times, times), np.append(self._errors, errors)
        self.worst = float(self._errors.max(initial=0.0))
        return errors

    def __call__(self, times: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the errors of these values of the CDF or of the survival function."""
        if not self.fine.has_curve and not times.any():
            return np.zeros(len(times))
        errors = self._at(times, min(self.worst, FIT_GOAL) or FIT_GOAL)
        # The error of the CDF at the last time has to hold for the earlier ones too.
        is_cdf = probabilities >= self.fine.curves(times)[1] / 2
        earlier = np.where(self._times <= times[:, None], self._errors, 0).max(axis=1, initial=0.0)
        return np.maximum(errors, np.where(probabilities >= _BULK, self.worst, earlier * is_cdf))

    def _at(self, times: np.ndarray, ceiling: float) -> np.ndarray:
        """Compare the fits at whichever of the CDF and the survival function is the smaller."""
        if not len(times):
            return times
        last = min(each.horizon for each in (self.fine, *(each for each, _ in self.coarser)))
        near = np.minimum(neighbours(times), last)
        _, cdf, survival = self.fine.curves(near.ravel())

        def smaller(each: Distribution) -> np.ndarray:
            return np.where(cdf < survival, *each.curves(near.ravel())[1:]).reshape(near.shape)

        values = np.minimum(cdf, survival).reshape(near.shape)
        earlier = [Coarser(smaller(each), caution) for each, caution in self.coarser]
        return np.minimum(worst_nearby(fit_cost(values, earlier, ceiling), values), 1)
