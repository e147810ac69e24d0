"""Times that are, in each of several cases, a sum of independent parts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.distributions.distribution import Curves
from sojourn.solvers.closed_forms.service import ComplexFunction

RawMoments = Callable[[int], list[float]]
"""Maps a count to so many of them, from the first."""


@dataclass(frozen=True, eq=False)
class Part:
    """A time of at least `least`. Unless it has `atoms`, it has a density."""

    transform: ComplexFunction
    """Of the excess over `least`. NaN where it does not converge."""
    least: float = 0.0
    curves: Curves | None = None
    """If they are known without inversion."""
    atoms: tuple[np.ndarray, np.ndarray] | None = None
    """All its values, in rising order, and their masses."""
    rate: float = 0.0
    """Above 0 if it is exponential."""
    widths: tuple[float, ...] = ()
    """For each of these, it damps an oscillation of frequency w by about 1 / (w width)."""
    gap: float = math.inf
    """The least distance between the jumps or corners of the laws that it is made from."""
    corners: int = 0
    """How many the roughest of those laws has."""
    slack: float = 1.0
    """Rounding in the transform grows by up to 1 / slack."""
    is_difference: bool = False
    """Whether that rounding stays, however small the transform gets."""


class Case(NamedTuple):
    probability: float
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Sum:
    """The probabilities of its cases add up to 1."""

    cases: Sequence[Case]
    moments: RawMoments

    @classmethod
    def of(cls, part: Part, moments: RawMoments) -> Sum:
        return cls([Case(1.0, (part,))], moments)

    @classmethod
    def either(cls, options: Sequence[tuple[float, Sum]]) -> Sum:
        """Mix them in proportion to their weights. Cases of the same parts become one."""
        total, merged = math.fsum(weight for weight, _ in options), dict[tuple[Part, ...], float]()
        for weight, option in options:
            for probability, parts in option.cases:
                merged[parts] = merged.get(parts, 0.0) + weight / total * probability

        def moments(count: int) -> list[float]:
            terms = [w / total * np.array(option.moments(count)) for w, option in options if w]
            return np.sum(terms, axis=0).tolist()

        return cls([Case(share, parts) for parts, share in merged.items() if share], moments)

    def then(self, other: Sum) -> Sum:
        """Add an independent time."""
        cases = [Case(p * q, a + b) for p, a in self.cases for q, b in other.cases]
        return Sum(cases, lambda count: summed_moments(self.moments(count), other.moments(count)))


NO_TIME = Sum([Case(1.0)], lambda count: [0.0] * count)


def summed_moments(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """Return the raw moments of the sum of two independent times, from theirs."""
    first, second = [1.0, *first], [1.0, *second]
    return [
        sum(math.comb(k, i) * first[i] * second[k - i] for i in range(k + 1))
        for k in range(1, len(first))
    ]
