"""The transforms of the standard delays, less their least values.

Arguments have a row for each set of parameters, and results a column for each s as well.
"""

import math
from collections.abc import Callable

import numpy as np

from sojourn.distributions import skewed
from sojourn.statespace.delays.series import Series

INTEGRATED: dict[str, Callable[[float, np.ndarray], skewed.Pair]] = {
    "weibullLT": skewed.weibull_transform,
    "lognormalLT": skewed.lognormal_transform,
    "paretoLT": skewed.pareto_transform,
}
"""These have no formula, and are not found to the left of 0."""


def least_delay(op: str, arguments: list[np.ndarray]) -> np.ndarray:
    if op in ("detLT", "uniformLT"):
        return arguments[0]
    return arguments[1] if op == "paretoLT" else np.zeros(arguments[0].shape)


def standard_series(op: str, arguments: list[np.ndarray], length: int, stand_in: float) -> Series:
    """Expand the whole transform. A moment that is infinite counts as `stand_in` times its unit."""
    first, last, orders = arguments[0], arguments[-1], np.arange(length)
    if op in INTEGRATED:
        from scipy.special import gammaln

        if op == "lognormalLT":
            logs = orders * first + (orders * last) ** 2 / 2
        elif op == "weibullLT":
            logs = orders * np.log(last) + gammaln(1 + orders / first)
        else:
            moments = np.where(orders < first, first / (first - orders), stand_in)
            logs = orders * np.log(last) + np.log(moments)
        return Series((-1.0) ** orders * np.exp(logs - gammaln(orders + 1)))
    first, last, zero = first[:, 0], last[:, 0], np.zeros(len(first))
    if op not in ("detLT", "uniformLT"):
        return Series.line(zero + 1, 1 / first, length).power(-last if op != "expLT" else -1)
    delay = Series.line(zero, -first, length).exp()
    spread = Series.line(zero, first - last, length).exp().terms / (orders + 1)
    return delay.times(Series(spread))


def standard_value(op: str, arguments: list[np.ndarray], s: np.ndarray) -> np.ndarray:
    first = arguments[0]
    if op in INTEGRATED:
        return _integrated(op, arguments, s)[0]
    if op == "expLT":
        return first / (first + s)
    if op in ("erlangLT", "gammaLT"):
        return np.where(arguments[1] == 0, 1, np.exp(-arguments[1] * log1p(s / first)))
    width = (arguments[-1] - first) * s
    return np.where(width == 0, 1, -np.expm1(-width) / width)


def standard_change(op: str, arguments: list[np.ndarray], s: np.ndarray) -> np.ndarray:
    """Return `standard_value` - 1, without cancellation."""
    first = arguments[0]
    if op in INTEGRATED:
        return -_integrated(op, arguments, s)[1]
    if op == "expLT":
        return -s / (first + s)
    if op in ("erlangLT", "gammaLT"):
        return np.expm1(-arguments[1] * log1p(s / first))
    width = (arguments[-1] - first) * s
    spread = np.zeros(width.shape, complex)
    for order in range(14, 0, -1):
        spread = -width * (spread + 1 / math.factorial(order + 1))
    return np.where(np.abs(width) < 0.4, spread, -np.expm1(-width) / width - 1)


def log1p(z: np.ndarray) -> np.ndarray:
    """NumPy's loses the real part's digits for small complex z."""
    small = 0.5 * np.log1p(z.real * (2 + z.real) + z.imag**2) + 1j * np.arctan2(z.imag, 1 + z.real)
    return np.where(np.abs(z) < 0.5, small, np.log(1 + z))


def _integrated(op: str, arguments: list[np.ndarray], s: np.ndarray) -> np.ndarray:
    """Return the values and their complements. Rows of one shape are integrated together."""
    shapes, scales = arguments
    if op == "lognormalLT":
        shapes, scales = scales, np.exp(shapes)
    found = np.empty((2, len(shapes), len(s)), complex)
    for shape in np.unique(shapes).tolist():
        rows = shapes[:, 0] == shape
        distinct, which = np.unique(scales[rows, 0], return_inverse=True)
        pair = INTEGRATED[op](shape, np.outer(distinct, s).ravel())
        found[:, rows] = np.reshape(pair, (2, len(distinct), len(s)))[:, which]
    return found
