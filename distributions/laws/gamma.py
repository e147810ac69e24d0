"""The gamma law, which includes Erlang's and the exponential."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.distributions.laws.law import Law, Pair, running_products
from sojourn.distributions.laws.phases import Phases


@dataclass(frozen=True)
class Gamma(Law):
    """The law with the transform (rate / (rate + s))^shape. A whole `shape` counts its phases."""

    name = "gamma"
    noise = "gamma"
    shape: float
    rate: float

    def pdf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        x = self.rate * times
        return self.rate * np.exp(xlogy(self.shape - 1, x) - x - gammaln(self.shape))

    def cdf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc

        return gammainc(self.shape, self.rate * times)

    def sf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincc

        return gammaincc(self.shape, self.rate * times)

    def moment(self, order: int) -> float:
        return math.prod((self.shape + k) / self.rate for k in range(order))

    def moment_series(self, length: int) -> np.ndarray:
        k = np.arange(length - 1)
        return running_products((self.shape + k) / (k + 1) / self.rate)

    @property
    def abscissa(self) -> float:
        return -self.rate

    def transform(self, s: np.ndarray) -> np.ndarray:
        s = self._where_converging(s)
        if np.all(self.shape == 1):
            return self.rate / (self.rate + s)
        return np.where(self.shape == 0, 1, np.exp(-self.shape * complex_log1p(s / self.rate)))

    def transforms(self, s: np.ndarray) -> Pair:
        s = self._where_converging(s)
        if np.all(self.shape == 1):
            return self.rate / (self.rate + s), s / (self.rate + s)
        exponent = -self.shape * complex_log1p(s / self.rate)
        return np.exp(exponent), -np.expm1(exponent)

    def _where_converging(self, s: np.ndarray) -> np.ndarray:
        return np.where(s.real > self.abscissa, s, np.nan) if (s.real < 0).any() else s

    def ball_transform(self, s: Any) -> Any:
        return (self.rate / (self.rate + s)) ** self.shape

    @property
    def phase_count(self) -> int:
        return int(self.shape) if self.shape % 1 == 0 else 0

    @cached_property
    def phases(self) -> Phases:
        return Phases.in_line(np.eye(1, self.phase_count)[0], np.full(self.phase_count, self.rate))

    @property
    def variate_parameters(self) -> tuple[float, float]:
        return self.shape, 1 / self.rate

    @staticmethod
    def variate(shape: float, scale: float, gamma: float) -> float:
        return scale * gamma


def exponential(rate: float) -> Gamma:
    """Return the exponential law of this rate."""
    return Gamma(1.0, rate)


def complex_log1p(z: np.ndarray) -> np.ndarray:
    """Return log(1 + z). NumPy's loses the real part's digits, and SciPy's is slow to import."""
    x, y = z.real, z.imag
    with np.errstate(all="ignore"):
        near, far = np.log1p(x * (2 + x) + y * y) / 2, np.log(np.hypot(1 + x, y))
    return np.where(np.abs(z) < 0.5, near, far) + 1j * np.arctan2(y, 1 + x)
