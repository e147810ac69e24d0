"""The lognormal law, Weibull's and Pareto's, whose transforms have no formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.distributions.laws import quadrature
from sojourn.distributions.laws.law import ABOVE_ZERO, Law, Pair
from sojourn.distributions.roots import bisect


class Skewed(Law):
    """A law with a shape and a scale, whose transform is found by quadrature for Re s >= 0."""

    lower_limits = ABOVE_ZERO, ABOVE_ZERO

    def log_moment(self, order: Any) -> Any:
        """Return log E[X^order], for one order or for an array of them."""
        raise NotImplementedError

    def moment(self, order: int) -> float:
        return float(np.exp(self.log_moment(order)))

    def moment_series(self, length: int) -> np.ndarray:
        orders = np.arange(length)
        return np.exp(self.log_moment(orders) - _log_gamma(orders + 1))


@dataclass(frozen=True)
class Lognormal(Skewed):
    """The logarithm of the time is normal, with mean `mu` and standard deviation `sigma`."""

    name = "lognormal"
    noise = "normal"
    lower_limits = -1 / ABOVE_ZERO, ABOVE_ZERO
    mu: float
    sigma: float

    @classmethod
    def of(cls, mean: float, cv: float) -> Lognormal:
        """Return the law with this mean and coefficient of variation."""
        variance = math.log1p(cv * cv)
        return cls(math.log(mean) - variance / 2, math.sqrt(variance))

    def pdf(self, times: np.ndarray) -> np.ndarray:
        z = self._deviations(times)
        return np.exp(-z * z / 2) / (times * self.sigma * math.sqrt(2 * math.pi))

    def cdf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(self._deviations(times))

    def sf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(-self._deviations(times))

    def _deviations(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return (np.log(times) - self.mu) / self.sigma

    def log_moment(self, order: Any) -> Any:
        return order * self.mu + (order * self.sigma) ** 2 / 2

    def transforms(self, s: np.ndarray) -> Pair:
        return _integrated(quadrature.lognormal_transform, self.sigma, np.exp(self.mu), s)

    @staticmethod
    def variate(mu: float, sigma: float, normal: float) -> float:
        return math.exp(mu + sigma * normal)


@dataclass(frozen=True)
class Weibull(Skewed):
    """The law with P(X > t) = exp(-(t / scale)^shape)."""

    name = "weibull"
    shape: float
    scale: float

    @classmethod
    def of(cls, mean: float, cv: float) -> Weibull:
        """Return the law with this mean and coefficient of variation."""

        def varies_less(log_shape: float) -> bool:
            inverse = math.exp(-log_shape)
            return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) < math.log1p(cv * cv)

        shape = math.exp(bisect(varies_less, -4.0, 12.0, 60)[1])
        return cls(shape, mean / math.gamma(1 + 1 / shape))

    def pdf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import xlogy

        x = times / self.scale
        return self.shape / self.scale * np.exp(xlogy(self.shape - 1, x) - x**self.shape)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(-((times / self.scale) ** self.shape))

    def sf(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-((times / self.scale) ** self.shape))

    def log_moment(self, order: Any) -> Any:
        # A stored chain's digest may hold the mean, and the two logarithms can differ by rounding.
        log = np.log if np.ndim(self.scale) else math.log
        return order * log(self.scale) + _log_gamma(1 + order / self.shape)

    def transforms(self, s: np.ndarray) -> Pair:
        return _integrated(quadrature.weibull_transform, self.shape, self.scale, s)

    @staticmethod
    def variate(shape: float, scale: float, uniform: float) -> float:
        return scale * (-math.log(uniform)) ** (1 / shape)


@dataclass(frozen=True)
class Pareto(Skewed):
    """The law with P(X > t) = (scale / t)^shape, from t = `scale` on."""

    name = "pareto"
    shape: float
    scale: float

    def sf(self, times: np.ndarray) -> np.ndarray:
        return (self.scale / np.maximum(times, self.scale)) ** self.shape

    @property
    def least(self) -> float:
        return self.scale

    @property
    def tail_index(self) -> float:
        return self.shape

    def log_moment(self, order: Any) -> Any:
        with np.errstate(divide="ignore"):
            unscaled = self.shape / np.maximum(self.shape - order, 0.0)
        return order * np.log(self.scale) + np.log(unscaled)

    def transforms(self, s: np.ndarray) -> Pair:
        return _integrated(quadrature.pareto_transform, self.shape, self.scale, s)

    @staticmethod
    def variate(shape: float, scale: float, uniform: float) -> float:
        return scale * (1 / uniform) ** (1 / shape)


def _integrated(
    at_unit_scale: Callable[[float, np.ndarray], Pair], shapes: Any, scales: Any, s: np.ndarray
) -> Pair:
    """Return the transforms of one law, or of columns of them. Those of one shape go together."""
    if not np.ndim(shapes):
        return at_unit_scale(shapes, s * scales)
    found = np.empty((2, len(shapes), len(s)), complex)
    for shape in np.unique(shapes).tolist():
        rows = shapes[:, 0] == shape
        distinct, which = np.unique(scales[rows, 0], return_inverse=True)
        pair = at_unit_scale(shape, np.outer(distinct, s).ravel())
        found[:, rows] = np.reshape(pair, (2, len(distinct), len(s)))[:, which]
    return found[0], found[1]


def _log_gamma(x: Any) -> Any:
    """Return log Gamma(x). SciPy is slow to import, so one number does without it."""
    if not np.ndim(x):
        return math.lgamma(x)
    from scipy.special import gammaln

    return gammaln(x)
