"""What is known of the law of a delay X: its curves, moments, transform, phases and variates."""

import math
import sys
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from sojourn.distributions.laws.phases import Phases

Pair = tuple[np.ndarray, np.ndarray]

ABOVE_ZERO = sys.float_info.min
"""The lower limit of a parameter that must be positive."""


class Law:
    """The law of a time X that is never negative.

    A law is a frozen dataclass of its parameters, so equal laws compare equal. Its `repr` is part
    of the digest in a network's stored chain, so its name and fields must stay as they are.

    The parameters may be columns, which stand for one law in each row. `least`, `abscissa`,
    `moment_series` and the transforms then give a row for each.
    """

    name: ClassVar[str]
    """What messages call it."""

    def pdf(self, times: np.ndarray) -> np.ndarray:
        """Return the density of a law that has a formula for it."""
        raise NotImplementedError

    def cdf(self, times: np.ndarray) -> np.ndarray:
        """Return P(X <= t)."""
        return 1 - self.sf(times)

    def sf(self, times: np.ndarray) -> np.ndarray:
        """Return P(X > t)."""
        raise NotImplementedError

    @property
    def least(self) -> float:
        """The greatest time that X is never below."""
        return 0.0

    @property
    def atoms(self) -> Pair | None:
        """The values of a discrete law, in rising order, and their masses. Otherwise None."""
        return None

    @property
    def kinks(self) -> np.ndarray:
        """The times above 0 at which the CDF or the density jumps, in rising order."""
        times = self.atoms[0] if self.atoms else np.array([self.least])
        return times[times > 0]

    def moment(self, order: int) -> float:
        """Return E[X^order]."""
        raise NotImplementedError

    def moment_series(self, length: int) -> np.ndarray:
        """Return E[X^k] / k! for k below `length`, which overflows far later than E[X^k]."""
        raise NotImplementedError

    @cached_property
    def mean(self) -> float:
        """E[X]."""
        return self.moment(1)

    @property
    def squared_cv(self) -> float:
        """The variance over the square of the mean."""
        return max(self.moment(2) / self.mean / self.mean - 1, 0.0)

    @property
    def tail_index(self) -> float:
        """The order from which the moments are infinite."""
        return math.inf

    def transforms(self, s: np.ndarray) -> Pair:
        """Return L(s) = E[exp(-s (X - least))], and 1 - L(s) without cancellation at small s.

        Without `least`, L does not underflow at large s. Both are NaN to the left of `abscissa`.
        """
        raise NotImplementedError

    def transform(self, s: np.ndarray) -> np.ndarray:
        """Return L(s) alone, which some laws find faster."""
        return self.transforms(s)[0]

    def transform_and_tail(self, s: np.ndarray) -> Pair:
        """Return L(s), and the transform of the survival function, (1 - E[exp(-s X)]) / s."""
        value, complement = self.transforms(s)
        lost = np.exp(-s * self.least) * complement - np.expm1(-s * self.least)
        return value, np.divide(lost, s, out=np.full_like(lost, self.mean), where=s != 0)

    @property
    def abscissa(self) -> float:
        """The real part of s to the right of which the transform can be found."""
        return 0.0

    def ball_transform(self, s: Any) -> Any:
        """Return E[exp(-s X)] by its formula, where s is not 0. It and the parameters are balls."""
        raise NotImplementedError

    @property
    def phase_count(self) -> int:
        """The number of `phases`, or 0 if the law is not phase-type."""
        return 0

    @property
    def phases(self) -> Phases:
        """The Markov chain whose time to absorption has this law."""
        raise NotImplementedError

    @property
    def is_exponential(self) -> bool:
        """Whether the law is memoryless."""
        return self.phase_count == 1

    noise: ClassVar[Literal["none", "uniform", "normal", "gamma"]] = "uniform"
    """The standard variate that `variate` is given. A gamma one has `first` as its shape."""
    lower_limits: ClassVar[tuple[float, float]] = (0.0, 0.0)
    """The least `variate_parameters` with which `variate` draws from this law."""

    @property
    def variate_parameters(self) -> tuple[float, float]:
        """The two numbers that `variate` takes: by default, the law's own."""
        first, second = (getattr(self, name) for name in self.__match_args__)  # type: ignore[attr-defined]
        return first, second

    @staticmethod
    def variate(first: float, second: float, noise: float, /) -> float:
        """Turn a standard variate into one of this law. Numba compiles it: use only `math`."""
        raise NotImplementedError


def running_products(factors: np.ndarray) -> np.ndarray:
    """Return 1, the first factor, the product of the first two, and so on, along the last axis."""
    return np.cumulative_prod(factors, axis=-1, include_initial=True)
