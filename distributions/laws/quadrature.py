"""The Laplace transforms of Weibull's, the lognormal and Pareto's laws, at unit scale.

Each time is exp(Z / k) for a Z with an analytic density. The integral over Z is moved off the real
axis, to where exp(-s t) decays, and the trapezoid rule then converges geometrically at any s.

Every function returns L(s), right to rounding beside L(Re s), and 1 - L(s), right beside itself.
Both are NaN to the left of 0.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sojourn.distributions.laws.law import Pair

_Function = Callable[[np.ndarray], np.ndarray]

_STEP = 1 / 8
"""The integrands are analytic within pi / 4 of the path, so the rule errs by exp(-39)."""
_DEPTH = 42.0
"""An integral ends where its terms have fallen by exp(-42)."""
_DEVIATIONS = 9.2
"""A normal density has fallen so far at this many standard deviations."""
_UNDERFLOW = 900.0
"""The exponential of minus this is 0, with room to spare."""
_MOST_TERMS = 1 << 18
"""How many terms are held at once."""


def weibull_transform(shape: float, s: np.ndarray) -> Pair:
    """Return L and 1 - L for the law with P(X > t) = exp(-t^shape)."""
    integral = partial(_integral, lambda z: z - np.exp(z), shape)
    last, width = math.log(70 + 5 / shape), min(math.sqrt(2 * _DEPTH * shape), _UNDERFLOW)

    def value(s: np.ndarray) -> np.ndarray:
        peak = np.clip(shape * np.log(shape / s.real), -_UNDERFLOW, 0)
        before = np.minimum(_DEPTH + width, _DEPTH / np.maximum(1 - s.real / shape, 0))
        return integral(s, peak - before, np.minimum(peak + width, 0) + last)

    log_moments = math.lgamma(1 + 1 / shape), math.lgamma(1 + 2 / shape)
    return _pair(s, value, lambda s: integral(s, -_DEPTH, last, complement=True), log_moments)


def lognormal_transform(sigma: float, s: np.ndarray) -> Pair:
    """Return L and 1 - L for a time whose logarithm is normal, with mean 0 and this deviation."""
    from scipy.special import lambertw

    integral = partial(_integral, lambda z: -(z * z + math.log(2 * math.pi)) / 2, 1 / sigma)

    def value(s: np.ndarray) -> np.ndarray:
        peak = -lambertw(s.real * sigma**2).real / sigma
        return integral(s, peak - _DEVIATIONS, peak + _DEVIATIONS)

    def complement(s: np.ndarray) -> np.ndarray:
        return integral(s, -_DEVIATIONS, _DEVIATIONS + sigma, complement=True)

    return _pair(s, value, complement, (sigma**2 / 2, 2 * sigma**2))


def pareto_transform(shape: float, s: np.ndarray) -> Pair:
    """Return L and 1 - L for a Pareto time less its least value: P(X > t) = (1 + t)^-shape."""
    from scipy.special import log1p

    def of_power(power: float, s: np.ndarray) -> np.ndarray:
        """Transform (1 + t)^-power."""
        size = np.abs(s)
        last = np.log(2 * _DEPTH) - np.log(size)
        if power > 2:
            last = np.minimum(last, math.log(2 * math.expm1(_DEPTH / (power - 1))))
        first = -np.log(1 + power + size) - _DEPTH
        return _integral(lambda z: z - power * log1p(np.exp(z)), 1.0, s, first, last)

    log_moments = (math.inf, math.inf)
    if shape > 2:
        log_moments = -math.log(shape - 1), math.log(2 / (shape - 1) / (shape - 2))
    return _pair(
        s, lambda s: shape * of_power(shape + 1, s), lambda s: s * of_power(shape, s), log_moments
    )


def _pair(
    s: np.ndarray, value: _Function, complement: _Function, log_moments: tuple[float, float]
) -> Pair:
    """Integrate the smaller of L and 1 - L. Very near 0, the series gives even the real part."""
    values, complements = np.full((2, len(s)), complex(np.nan))
    with np.errstate(all="ignore"):
        s = np.where(np.abs(s) < 1e300, s, 1e300) + 0.0
        first, second = np.exp(log_moments)
        is_tiny = (np.abs(s) * second < 1e-17 * first) | (np.abs(s) < 1e-305)
        at = (s.real >= 0) & ~is_tiny
        values[at] = value(s[at])
        complements[at] = 1 - values[at]
        at &= np.abs(complements) < 0.3
        complements[at] = complement(s[at])
        is_tiny &= s.real >= 0
        complements[is_tiny] = (s * first - s * second * s / 2)[is_tiny] if second < np.inf else 0
    values[at | is_tiny] = 1 - complements[at | is_tiny]
    return values, complements


def _integral(
    log_weight: _Function,
    k: float,
    s: np.ndarray,
    first: np.ndarray | float,
    last: np.ndarray | float,
    complement: bool = False,
) -> np.ndarray:
    """Integrate the weight of z times exp(-s exp(z / k)), or times 1 minus that."""
    narrowing, totals = min(k, 1.0), np.empty(len(s), complex)
    step = _STEP * narrowing
    starts = np.floor(np.broadcast_to(first, s.shape) / step)
    counts = np.ceil(last / step - starts) + 1
    pieces = int(len(s) * counts.max(initial=0) // _MOST_TERMS) + 1
    for at in filter(len, np.array_split(np.arange(len(s)), pieces)):
        points, nodes = s[at, None], np.arange(counts[at].max())
        z = np.minimum(nodes, counts[at, None]) + starts[at, None]
        z = z * step - 0.5j * narrowing * np.angle(points)
        log_times = z / k
        log_times.real = np.minimum(log_times.real, np.minimum(50 - np.log(np.abs(points)), 709))
        exponents = -points * np.exp(log_times)
        if complement:
            terms = -np.expm1(exponents) * np.exp(log_weight(z))
        else:
            terms = np.exp(exponents + log_weight(z))
        totals[at] = step * terms.sum(axis=1, where=nodes < counts[at, None])
    return totals
