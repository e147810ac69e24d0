"""A figure with its error, and how a summary writes it: to the digits that the error leaves.

JSON and files keep every digit.
"""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any, NamedTuple

import numpy as np

from sojourn.distributions.quantiles import Interval, largest_distance

MOST_DIGITS = 10
"""No figure gets more, however small its error is."""
FEW_DIGITS = 6
"""The most that a figure gets in a wide table."""
APPROXIMATE_DIGITS = 4
"""Those of an approximation whose error is not known."""
NO_DIGIT = "no right digit"
_LOOSEST = math.sqrt(10)
"""By how many units a digit may be off, if it is printed without its error."""
_UNDERFLOW = 1e-200
"""An error below this only allows for underflow, so a value of 0 stands."""
_LONGEST_WHOLE = 1e6
"""From here on, a number that is rounded to tens or more gets an exponent in place of zeros."""


class Below(str):
    """A table's cell for a figure with no right digit. It gives the most that its size can be."""


class Reported(NamedTuple):
    """A value, and its absolute error; None if that is not known."""

    value: Any
    error: float | None = 0.0
    interval: Interval | None = None
    """What holds the true value, where that says more than the error, as for a simulation."""

    def rounded(self, most: int = MOST_DIGITS) -> str:
        """Write the value alone, to at `most` so many digits. Its last is off by 3 at worst."""
        value, error = self.value, self.error
        if not _is_finite_float(value):
            return shown(value)
        if error is None:
            return f"{value:.{min(most, APPROXIMATE_DIGITS)}g}"
        if not math.isfinite(error):
            return NO_DIGIT
        if not self.has_digit:
            size = abs(value) + error if self.interval is None else self.interval[1]
            return Below(f"<{_rounded_up(size)}")
        return _written(value, _LOOSEST * error, most)

    def stated(self, most: int = MOST_DIGITS) -> str:
        """Write the value with its interval, or with an error that covers its rounding too."""
        value, error = self.value, self.error
        if self.interval is not None and self.interval[0] < self.interval[1]:
            return self._with_interval(*self.interval, most)
        if not (_is_finite_float(value) and error and math.isfinite(error)):
            return self.rounded(most)
        if not self.has_digit:
            return f"{NO_DIGIT} ({self.rounded()})"
        text = _written(value, error, most)
        return f"{text} ± {_rounded_up(error + abs(float(text) - value))}" if value else text

    def cell(self, most: int = MOST_DIGITS) -> str:
        """Write the value for a table: with its error, unless that lies below its last digit."""
        is_short = self.interval is None and not self.has_digit
        is_sharp = _is_finite_float(self.value) and not _limits(self.error or 0.0, self.value, most)
        return self.rounded(most) if is_short or is_sharp else self.stated(most)

    @property
    def has_digit(self) -> bool:
        """Whether the value is a finite number, and its error leaves it a digit."""
        error = self.error or 0.0
        is_zero = self.value == 0 and error < _UNDERFLOW
        return _is_finite_float(self.value) and (_LOOSEST * error <= abs(self.value) or is_zero)

    def _with_interval(self, low: float, high: float, most: int) -> str:
        if not self.has_digit:
            return f"{NO_DIGIT} ({span(low, high, most)})"
        value = _written(self.value, (high - low) / 2, most)
        return f"{value} ({span(low, high, most)})"


def span(low: float, high: float, most: int = MOST_DIGITS) -> str:
    """Write an interval. Its ends are rounded outwards, at the first digit of its half-width."""
    half_width = (high - low) / 2 if high < math.inf else low / 100
    start = _written(low, half_width, most, ROUND_FLOOR)
    if high == math.inf:
        return f"at least {start}"
    return f"{start} to {_written(high, half_width, most, ROUND_CEILING)}"


def probability(value: float, error: float | None) -> Reported:
    """Return the figure of a probability, which rounding may have carried just past 0 or 1."""
    figure = Reported(min(max(float(value), 0.0), 1.0), error)
    if error is None or figure.has_digit or value + error <= 1:
        return figure
    return figure._replace(interval=(max(figure.value - error, 0.0), 1.0))


def quantile(time: float, interval: Interval | None, is_sampled: bool) -> Reported:
    """Return the figure of a quantile. It shows its interval if that is sampled, or wide."""
    if interval is None:
        return Reported(time, None)
    figure = Reported(time, largest_distance(time, interval))
    return figure._replace(interval=interval) if is_sampled or not figure.has_digit else figure


def density_beside(
    shares: Iterable[Reported], time: float, density: float, worst: float | None
) -> Reported:
    """Return the figure of a density, from the `shares` before and after its time.

    No method bounds its error. It gets the relative error of the smaller share, or at time 0 the
    `worst` error of the CDF, and no less than would go unseen in the CDF by then.
    """
    (smaller, error, _), density = min(shares), max(float(density), 0.0)
    if error is None or worst is None:
        return Reported(density, None)
    if time == 0:
        return Reported(density, worst * density)
    return Reported(density, error * max(density / (smaller or math.inf), 1 / time))


def variance_beside(mean: Reported, variance: float | None) -> Reported:
    """Return the figure of a variance. No method bounds its error, so its mean's stands in.

    A square moves by twice the deviation times as much, and an indicator's variance by as much.
    """
    if not (variance and variance > 0) or mean.error is None:
        return Reported(variance, None)
    return Reported(variance, mean.error * max(2 * math.sqrt(variance), 1.0))


def shown(value: Any) -> str:
    """Write a value that has no error: a count, a time that was asked for, or a text."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return f"{value:.{MOST_DIGITS}g}".replace("inf", "infinite")
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def percent(level: float) -> str:
    """Write a quantile's level, as in "99.9%"."""
    return f"{100 * level:.12g}%"


def _is_finite_float(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)


def _limits(error: float, value: float, most: int) -> bool:
    """Whether an error reaches into the first `most` digits of a value."""
    return error > 0 and (value == 0 or error >= 10.0 ** (Decimal(value).adjusted() + 1 - most))


def _written(value: float, error: float, most: int, rounding: str = ROUND_HALF_EVEN) -> str:
    """Round a value at the first digit of its error, to at least 1 and at `most` so many digits."""
    exact, is_limited = Decimal(repr(float(value))), _limits(error, value, most)
    first = exact.adjusted()
    last = min(Decimal(error).adjusted(), first) if is_limited else first + 1 - most
    exact = exact.quantize(Decimal(f"1e{last}"), rounding)
    near, digits = float(exact), len(exact.as_tuple().digits)
    if last > 0 and abs(near) < _LONGEST_WHOLE:
        return f"{near:.0f}"
    # Zeros at the end are kept only where they show how far the value is known.
    text = f"{near:#.{digits}g}" if is_limited and near else f"{near:.{digits}g}"
    return text.replace(".e", "e").removesuffix(".")


def _rounded_up(size: float) -> str:
    """Write a size to one digit, and no smaller than it is."""
    return f"{float(Context(1, ROUND_CEILING).create_decimal(repr(float(size)))):g}"
