"""The uniform law."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.distributions.laws.law import Law, Pair, running_products

_RAMP_SERIES = [(-1) ** k / math.factorial(k + 2) for k in reversed(range(14))]
"""The ramp's transform in powers of z, the highest first. It is exact for |z| below 1/2."""


@dataclass(frozen=True)
class Uniform(Law):
    """The law whose density is constant from `low` to `high`."""

    name = "uniform"
    abscissa = -math.inf
    low: float
    high: float

    def pdf(self, times: np.ndarray) -> np.ndarray:
        return ((times >= self.low) & (times < self.high)) / (self.high - self.low)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return np.clip((times - self.low) / (self.high - self.low), 0, 1)

    def sf(self, times: np.ndarray) -> np.ndarray:
        return np.clip((self.high - times) / (self.high - self.low), 0, 1)

    @property
    def least(self) -> float:
        return self.low

    @property
    def kinks(self) -> np.ndarray:
        return np.append(super().kinks, self.high)

    def moment(self, order: int) -> float:
        return sum(self.low**k * self.high ** (order - k) for k in range(order + 1)) / (order + 1)

    def moment_series(self, length: int) -> np.ndarray:
        terms = running_products(self.low / np.arange(1, length))
        for k in range(1, length):  # the sum of `moment`, by Horner's rule
            terms[..., [k]] = (self.high * terms[..., [k - 1]] + terms[..., [k]]) / (k + 1)
        return terms

    def transform(self, s: np.ndarray) -> np.ndarray:
        z = (self.high - self.low) * s
        return np.where(z == 0, 1, -np.expm1(-z) / z)

    def transforms(self, s: np.ndarray) -> Pair:
        z = (self.high - self.low) * s
        step, ramp = step_and_ramp(z)
        return np.where(z == 0, 1, step), z * ramp

    def ball_transform(self, s: Any) -> Any:
        z = (self.low - self.high) * s
        return (-self.low * s).exp() * (1 if self.low == self.high else z.expm1() / z)

    @staticmethod
    def variate(low: float, high: float, uniform: float) -> float:
        return low + (high - low) * uniform


def step_and_ramp(z: np.ndarray) -> Pair:
    """Return the Laplace transforms at z of 1 and of 1 - t, for t from 0 to 1."""
    step = -np.expm1(-z) / z
    ramp, is_small = (1 - step) / z, np.abs(z) < 0.5
    ramp[is_small] = np.polyval(_RAMP_SERIES, z[is_small])
    return step, ramp
