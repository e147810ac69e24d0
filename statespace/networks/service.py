"""The laws of service times. Equal laws compare equal, whatever the file called them."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np


class Phases(NamedTuple):
    """A phase-type law, sparse: from phase `origins[k]` to `ends[k]` at `rates[k]`."""

    initial: np.ndarray
    origins: np.ndarray
    ends: np.ndarray
    rates: np.ndarray
    exits: np.ndarray
    """By phase, the rate at which the service ends."""

    @classmethod
    def in_line(cls, initial: np.ndarray, rates: np.ndarray) -> Phases:
        """Each phase leads to the next, and the last one out."""
        origins, exits = np.arange(len(rates) - 1), np.zeros(len(rates))
        exits[-1] = rates[-1]
        return cls(initial, origins, origins + 1, rates[:-1], exits)

    def generator(self) -> np.ndarray:
        matrix = np.zeros((len(self.exits),) * 2)
        matrix[self.origins, self.ends] = self.rates
        return matrix - np.diag(matrix.sum(axis=1) + self.exits)


class ServiceLaw:
    name: ClassVar[str]

    @property
    def phase_count(self) -> int:
        """0 if the law is not phase-type."""
        return 0

    @property
    def phases(self) -> Phases:
        raise NotImplementedError

    def moment(self, order: int) -> float:
        raise NotImplementedError

    def sf(self, times: np.ndarray) -> np.ndarray:
        """Return P(X > t)."""
        raise NotImplementedError

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def squared_cv(self) -> float:
        return max(self.moment(2) / self.mean / self.mean - 1, 0.0)

    @property
    def is_exponential(self) -> bool:
        return self.phase_count == 1


@dataclass(frozen=True)
class Gamma(ServiceLaw):
    """With a whole `shape` it is Erlang's law, and with 1 the exponential."""

    name = "gamma"
    shape: float
    rate: float

    @property
    def phase_count(self) -> int:
        return int(self.shape) if self.shape % 1 == 0 else 0

    @cached_property
    def phases(self) -> Phases:
        return Phases.in_line(np.eye(1, self.phase_count)[0], np.full(self.phase_count, self.rate))

    def moment(self, order: int) -> float:
        return math.prod((self.shape + k) / self.rate for k in range(order))

    def sf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincc

        return gammaincc(self.shape, self.rate * times)


def exponential(rate: float) -> Gamma:
    return Gamma(1.0, rate)


@dataclass(frozen=True)
class PhaseType(ServiceLaw):
    """Every phase can be reached and left. The diagonal of `moves` is 0."""

    name = "phase-type"
    initial: tuple[float, ...]
    moves: tuple[tuple[float, ...], ...]
    exits: tuple[float, ...]

    @property
    def phase_count(self) -> int:
        return len(self.initial)

    @cached_property
    def phases(self) -> Phases:
        moves = np.array(self.moves, float)
        origins, ends = np.nonzero(moves)
        return Phases(
            np.array(self.initial), origins, ends, moves[origins, ends], np.array(self.exits)
        )

    def moment(self, order: int) -> float:
        generator, moments = self.phases.generator(), np.ones(self.phase_count)
        for k in range(1, order + 1):
            moments = k * np.linalg.solve(-generator, moments)
        return float(self.phases.initial @ moments)

    def sf(self, times: np.ndarray) -> np.ndarray:
        from scipy.linalg import expm

        exponentials = expm(np.multiply.outer(times, self.phases.generator()))
        return exponentials.sum(axis=-1) @ self.phases.initial


@dataclass(frozen=True)
class Deterministic(ServiceLaw):
    name = "deterministic"
    time: float

    def moment(self, order: int) -> float:
        return self.time**order

    def sf(self, times: np.ndarray) -> np.ndarray:
        return 1.0 * (times < self.time)


@dataclass(frozen=True)
class Uniform(ServiceLaw):
    name = "uniform"
    low: float
    high: float

    def moment(self, order: int) -> float:
        return sum(self.low**k * self.high ** (order - k) for k in range(order + 1)) / (order + 1)

    def sf(self, times: np.ndarray) -> np.ndarray:
        return np.clip((self.high - times) / (self.high - self.low), 0, 1)


@dataclass(frozen=True)
class Lognormal(ServiceLaw):
    """The logarithm of the time is normal, with mean `mu` and standard deviation `sigma`."""

    name = "lognormal"
    mu: float
    sigma: float

    @classmethod
    def of(cls, mean: float, cv: float) -> Lognormal:
        variance = math.log1p(cv * cv)
        return cls(math.log(mean) - variance / 2, math.sqrt(variance))

    def moment(self, order: int) -> float:
        return float(np.exp(order * self.mu + (order * self.sigma) ** 2 / 2))

    def sf(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        with np.errstate(divide="ignore"):
            return ndtr((self.mu - np.log(times)) / self.sigma)


@dataclass(frozen=True)
class Weibull(ServiceLaw):
    """P(X > t) = exp(-(t / scale)^shape)."""

    name = "weibull"
    shape: float
    scale: float

    @classmethod
    def of(cls, mean: float, cv: float) -> Weibull:
        from sojourn.distributions.roots import bisect

        def varies_less(log_shape: float) -> bool:
            inverse = math.exp(-log_shape)
            return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) < math.log1p(cv * cv)

        shape = math.exp(bisect(varies_less, -4.0, 12.0, 60)[1])
        return cls(shape, mean / math.gamma(1 + 1 / shape))

    def moment(self, order: int) -> float:
        return float(np.exp(order * math.log(self.scale) + math.lgamma(1 + order / self.shape)))

    def sf(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-((times / self.scale) ** self.shape))


@dataclass(frozen=True)
class Samples(ServiceLaw):
    """Each of the measured `times`, which are sorted, is as likely as any other."""

    name = "measured"
    digest: str
    times: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, times: np.ndarray) -> Samples:
        times = np.sort(np.asarray(times, float))
        return cls(hashlib.sha256(times.tobytes()).hexdigest(), times)

    def moment(self, order: int) -> float:
        return float(np.mean(self.times**order))

    def sf(self, times: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(self.times, times, "right") / len(self.times)
