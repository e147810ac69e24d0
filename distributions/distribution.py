"""The distribution of a passage time: the one result type of the engine and the comparators."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.core.errors import InputError, LimitError
from sojourn.core.precision import ROUNDING
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.distributions.quantiles import Crossing, Interval
from sojourn.distributions.variates import InverseCdf, uniform_draws

Curves = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""Maps a 1-d array of finite times, none negative, to (pdf, cdf, survival function)."""

_HIGHEST = np.array([[math.inf], [1.0], [1.0]])
"""The most that a density, a CDF and a survival function can be."""
_LEAST_MOMENT_ERROR = 4 * ROUNDING
_GOOD_STD, _POOR_STD = 1e-9, 1e-6
"""Relative errors of a standard deviation: from where to try `find_std`, and to warn."""


class FewDigits(str):
    """The warning about a value that is not right to 6 digits."""

    @classmethod
    def about(cls, subject: str, evidence: str) -> FewDigits:
        return cls(f"{subject} has few digits or none: {evidence}")


class Unsettled(str):
    """The warning about a simulation that may not have reached equilibrium."""


class Trapped(str):
    """The warning that names a state from which a simulated path can reach no target."""


class FurtherError(NamedTuple):
    """A part of a passage time's error that does not arise in the method that solved it."""

    source: Source
    size: Callable[[np.ndarray, np.ndarray], Any]
    """Maps times, and the probabilities found there, to absolute errors. It rises with both."""
    is_estimate: bool = False


@dataclass(eq=False)
class Distribution:
    """A passage time, with the methods of a frozen `scipy.stats` distribution.

    If some paths never arrive, `cdf` tends to less than 1, and the moments and the quantiles above
    that limit are infinite.
    """

    method: str
    curves: Curves = field(repr=False)
    error_bound: float | None
    """The method's own error in the CDF; `budget` has the whole. None if that is not known."""
    error_is_estimate: bool = False
    scale: float = 1.0
    """A typical time, where the search for quantiles starts."""
    horizon: float = math.inf
    """The last time that `curves` can give."""
    arrival_probability: float | None = 1.0
    """The limit of the CDF, or None if it is not known."""
    arrival_probability_error: float | None = None
    """Relative, as are the `moment_errors`. None or empty where a method has no bound."""
    loss_probability: float | None = None
    """The limit of the survival function, where it was found without subtraction."""
    loss_probability_error: float | None = None
    """Absolute."""
    moment_errors: list[float] = field(default_factory=list)
    moments: list[float] = field(default_factory=list)
    """The raw moments known so far, from the first."""
    find_moments: Callable[[int], Sequence[float]] | None = field(default=None, repr=False)
    find_std: Callable[[float], tuple[float, float]] | None = field(default=None, repr=False)
    """Maps the mean to `std_and_error`, where the raw moments overflow or nearly cancel."""
    find_quantile: Callable[[float, float], float] | None = field(default=None, repr=False)
    """For a method that knows better than a search on `curves`. It takes the shares that have and
    have not arrived: the smaller one has the digits."""
    errors: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = field(
        default=None, repr=False
    )
    """The absolute errors of the CDF and of the survival function, at times `curves` has given."""
    reaches: Callable[[float], bool] | None = field(default=None, repr=False)
    """Whether the CDF may reach a value, for a method that can tell without knowing its limit."""
    band: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = field(
        default=None, repr=False
    )
    """A confidence band around the CDF, for a simulation."""
    has_curve: bool = True
    """False if only moments were asked for, and the curve is left until someone asks for it."""
    is_bound: bool | None = None
    """For a curve that is meant to lie below the true CDF, whether it is sure to."""
    is_return_time: bool = False
    """Whether some paths start in the target, and are timed until they enter it again."""
    refused_share: float | None = None
    """Of the arrivals that would start a network's timing, those that find their station full."""
    further_errors: list[FurtherError] = field(default_factory=list)
    furthest: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """The latest time and the highest value of the CDF that have been asked for."""
    beyond_doubles: dict[int, str] = field(default_factory=dict)
    """By order, the moments that no double holds, in decimal. Order 0 is the chance of arriving."""
    details: dict[str, Any] = field(default_factory=dict)
    """Facts about the run, fit for JSON."""
    warnings: list[str] = field(default_factory=list)

    @property
    def budget(self) -> ErrorBudget | None:
        """The error of the CDF at all times asked about so far; None if it is not known."""
        if self.error_bound is None:
            return None
        return self._budget(self.error_bound, *self.furthest[:, None]).worst()

    def budgets(self, times: np.ndarray, curves: np.ndarray) -> tuple[ErrorBudget, ErrorBudget]:
        """Return the errors of the CDF and of the survival function, given `curves_at(times)`."""
        _, cdf, survival = curves
        own = (np.full(len(times), self.error_bound or 0.0),) * 2
        if self.band is not None:
            lower, upper = self.band(times)
            own = (np.maximum(cdf - lower, upper - cdf),) * 2
        elif self.errors is not None and len(times):
            own = self.errors(times)
        return self._budget(own[0], times, cdf), self._budget(own[1], times, survival)

    def _budget(self, own: Any, times: np.ndarray, probabilities: np.ndarray) -> ErrorBudget:
        source = Source.METHOD if self.band is None else Source.SAMPLING
        budget = ErrorBudget.of(source, own, self.error_is_estimate)
        for source, size, is_estimate in self.further_errors:
            budget = budget.plus(source, size(times, probabilities), is_estimate)
        return budget

    def curves_at(self, times: np.ndarray) -> np.ndarray:
        """Return the rows of `curves` within their ranges, and let `budget` cover these times."""
        found = np.array(self.curves(times)).clip(0.0, _HIGHEST)
        self._asked_about(times.max(initial=0.0), found[1].max(initial=0.0))
        return found

    def _asked_about(self, time: float, cdf: float) -> None:
        np.maximum(self.furthest, (time, cdf), out=self.furthest)

    def follow(self, solved: Distribution) -> None:
        """Take over what a distribution behind this one has learnt of its method and its error."""
        self.method, self.error_is_estimate = solved.method, solved.error_is_estimate
        self.error_bound = max(self.error_bound or 0.0, solved.error_bound or 0.0)
        self.details |= solved.details

    def widen(self, of_moments: Sequence[float], of_limit: float) -> None:
        """Add to the relative errors of the moments, and to the absolute one of the CDF's limit."""
        pairs = zip_longest(self.moment_errors, of_moments, fillvalue=0.0)
        self.moment_errors = [own + more for own, more in pairs]
        if of_limit and self.arrival_probability:
            relative = of_limit / self.arrival_probability
            self.arrival_probability_error = (self.arrival_probability_error or 0.0) + relative
            self.loss_probability_error = (self.loss_probability_error or 0.0) + of_limit

    def pdf(self, t: ArrayLike) -> Any:
        """Return the probability density at `t`, a time or an array of times."""
        return self._evaluate(t, 0)

    def cdf(self, t: ArrayLike) -> Any:
        """Return the probability of having arrived by `t`, a time or an array of times."""
        return self._evaluate(t, 1)

    def sf(self, t: ArrayLike) -> Any:
        """Return the probability of not having arrived by `t`, a time or an array of times."""
        return self._evaluate(t, 2)

    def ppf(self, p: ArrayLike) -> Any:
        """Return the time by which a share `p` has arrived; `p` may be an array."""
        return _for_each(p, lambda p: self.quantile(p, 1 - p))

    def isf(self, p: ArrayLike) -> Any:
        """Return the time at which a share `p` has yet to arrive; `p` may be an array."""
        return _for_each(p, lambda p: self.quantile(1 - p, p))

    def logpdf(self, t: ArrayLike) -> Any:
        """Return the logarithm of `pdf` at `t`, a time or an array of times."""
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(t))

    def logcdf(self, t: ArrayLike) -> Any:
        """Return the logarithm of `cdf` at `t`, a time or an array of times."""
        return _logarithm(self.cdf(t), self.sf(t))

    def logsf(self, t: ArrayLike) -> Any:
        """Return the logarithm of `sf` at `t`, a time or an array of times."""
        return _logarithm(self.sf(t), self.cdf(t))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """Return the times between which the middle share `confidence` arrives; may be arrays."""
        outside = (1 - np.asarray(confidence, float)) / 2
        if ((outside < 0) | (outside > 0.5)).any():
            raise InputError(f"the confidence must lie between 0 and 1, not {confidence!r}")
        return self.ppf(outside), self.isf(outside)

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Any = None) -> Any:
        """Draw random times. A path that never arrives gives infinity.

        `size` is a count or a shape; without it, one number is returned. `random_state` is a seed,
        a NumPy `Generator` or a `RandomState`; by default NumPy's global one.
        """
        levels = uniform_draws(size, random_state)
        return self._inverse(levels.ravel()).reshape(levels.shape)[()]

    @cached_property
    def _inverse(self) -> InverseCdf:
        return InverseCdf(self)

    def median(self) -> float:
        """Return the time by which half have arrived."""
        return float(self.ppf(0.5))

    def covering_time(self, share: float) -> float:
        """Return where a grid must end to show this share of the arrivals."""
        level = share * (self.arrival_probability or 0.0)
        return self.quantile(level, 1 - level)

    def arrivals_quantile(self, share: float) -> tuple[float, Interval | None]:
        """Return the time by which a share of those that ever arrive have, and its interval."""
        level = share * (self.arrival_probability or 0.0)
        time = self.quantile(level, 1 - level)
        return time, self.quantile_interval(level, time)

    def moment(self, order: int) -> float:
        """Return the raw moment E[T^order], for a whole `order` from 0 up."""
        if order > len(self.moments):
            if self.find_moments is None:
                raise InputError(f"moment {order} was not computed; ask for moments={order}")
            self.moments = [float(value) for value in self.find_moments(order)]
        return self.moments[order - 1] if order else 1.0

    def mean(self) -> float:
        """Return E[T]."""
        return self.moment(1)

    def var(self) -> float:
        """Return the variance, E[T^2] - E[T]^2."""
        spread = self.std()
        if math.isinf(spread * spread) and spread < math.inf:
            raise LimitError(f"the variance passes 1.8e308; the standard deviation is {spread:g}")
        return spread * spread

    def std(self) -> float:
        """Return the standard deviation. A warning says so if it has under 6 digits."""
        spread, error = self.std_and_error()
        text = FewDigits.about(
            "the standard deviation", f"it is {spread:.3g} to within {error:.0e}"
        )
        if error > _POOR_STD * spread and text not in self.warnings:
            self.warnings.append(text)
        return spread

    def std_and_error(self) -> tuple[float, float]:
        """Return the standard deviation and its absolute error."""
        mean = self.mean()
        if mean in (0, math.inf):
            return mean, 0.0
        found, is_squarable = (0.0, math.inf), 1e-150 < mean < 1e150
        if is_squarable:
            if (second := self.moment(2)) == math.inf:
                return math.inf, 0.0
            error = max([_LEAST_MOMENT_ERROR, *self.moment_errors[:2]])
            found = std_of_moments(mean, second, error)
        if self.find_std is not None and found[1] > _GOOD_STD * found[0]:
            found = min(found, self.find_std(mean), key=lambda pair: pair[1])
        if found[1] == math.inf:
            raise LimitError(
                "the second moment lies outside the range of floating-point numbers; use a unit of "
                f"time nearer to the mean, {mean:g}"
            )
        return found

    def _evaluate(self, t: ArrayLike, which: int) -> Any:
        times = np.asarray(t, float)
        values = np.where(times < 0, (0.0, 0.0, 1.0)[which], np.nan)
        if self.arrival_probability is not None:
            limit = self.arrival_probability
            lost = 1 - limit if self.loss_probability is None else self.loss_probability
            values[times == math.inf] = np.clip((0.0, limit, lost)[which], 0, 1)
        inside = (times >= 0) & (times < math.inf)
        if inside.any():
            if times[inside].max() > self.horizon:
                raise self.beyond_horizon(f"t = {times[inside].max():g}")
            values[inside] = self.curves_at(times[inside])[which]
        return values[()]

    def quantile(self, below: float, above: float) -> float:
        """Return the time by which a share `below` has arrived, and a share `above` has not.

        Every quantile passes through here. One that the curve contradicts is sought anew on it.
        """
        if not (below >= 0 and above >= 0):
            return math.nan
        if below == 0:
            return 0.0
        if self._never_reaches(below, above):
            return math.inf
        crossing = self._crossing(below, above)
        if self.find_quantile is None:
            time = self._searched(crossing, self.scale)
        elif not self._bears_out(crossing, time := self.find_quantile(below, above)):
            time = self._searched(crossing, time if 0 < time < math.inf else self.scale)
        if time < math.inf:
            self._asked_about(time, below)
        return time

    def quantile_interval(self, level: float, time: float) -> Interval | None:
        """Return the times that hold the true quantile, given `time = ppf(level)`.

        They allow for the whole error budget. A method with no error figure gets None.
        """
        if (budget := self.budget) is None:
            return None
        if level == 0:
            return 0.0, 0.0
        crossing, limit = self._crossing(level, 1 - level), self.arrival_probability
        if time < math.inf:
            return crossing.earliest(time), crossing.latest(time, self.scale)
        doubt = budget.total + (self.arrival_probability_error or 0.0)
        if level == 1 or (limit is not None and level > limit + doubt):
            return math.inf, math.inf
        return crossing.earliest(float(self.furthest[0])), math.inf

    def _crossing(self, below: float, above: float) -> Crossing:
        last = min(self.horizon, sys.float_info.max)
        return Crossing(below, above, self.curves, self.budgets, last)

    def _never_reaches(self, below: float, above: float) -> bool:
        """A share that equals the limit is never reached, whichever way the limit was rounded."""
        limit = self.arrival_probability
        if self.loss_probability is not None and above < 1e-3:  # then these have the digits
            if above <= self.loss_probability * (1 + 1e-10):
                return True
        elif above == 0 or (limit is not None and limit < 1 and below >= limit * (1 - 1e-13)):
            return True
        return limit is None and self.reaches is not None and not self.reaches(below)

    def _bears_out(self, crossing: Crossing, time: float) -> bool:
        if time == math.inf:
            return not crossing.is_passed_before(float(self.furthest[0]))
        return (time == 0 and not self.has_curve) or crossing.is_at(time)

    def _searched(self, crossing: Crossing, start: float) -> float:
        time = crossing.search(start)
        if time == math.inf and self.horizon < math.inf:
            raise self.beyond_horizon(f"the {crossing.below:.12g} quantile")
        if time == math.inf and None not in (self.arrival_probability, self.error_bound):
            raise beyond_doubles(f"the {crossing.below:g} quantile")
        return time

    def beyond_horizon(self, what: str) -> LimitError:
        return LimitError(
            f"{what} lies beyond t = {self.horizon:g}, where this result ends; "
            "ask for it in `times` or `quantiles`"
        )


def std_of_moments(mean: float, second: float, error: float) -> tuple[float, float]:
    """Return the standard deviation and its error, from raw moments of this relative `error`."""
    variance, uncertainty = max(second - mean * mean, 0.0), 3 * error * second
    spread = math.sqrt(variance)
    return spread, uncertainty / max(spread, math.sqrt(uncertainty)) if uncertainty else 0.0


def beyond_doubles(what: str) -> LimitError:
    return LimitError(
        f"{what} lies beyond t = {sys.float_info.max:.1e}, the largest floating-point number; "
        "use a larger unit of time"
    )


def _logarithm(share: Any, rest: Any) -> Any:
    """Near 1, the digits of a share are in what it leaves."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rest < 0.5, np.log1p(-rest) + 0.0, np.log(share))[()]


def _for_each(given: ArrayLike, function: Callable[[float], float]) -> Any:
    values = np.asarray(given, float)
    return np.reshape([function(value) for value in values.ravel().tolist()], values.shape)[()]
