"""Times that are, in each of several cases, a sum of independent parts; and their moments."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from flint import arb_series, ctx

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Curves
from sojourn.distributions.laws import Law, Pair, PhaseType
from sojourn.distributions.laws.discrete import discrete_transforms
from sojourn.distributions.steps import sums_around

ComplexFunction = Callable[[np.ndarray], np.ndarray]
RawMoments = Callable[[int], list[float]]
"""Maps a count to so many raw moments, from the first."""

_MOST_PHASES = 64
"""A phase-type law's transform takes a dense solve at each s-point."""
_REGULAR = 0.2
"""The standard deviation over the mean, below which a law counts as periodic."""


@dataclass(frozen=True, eq=False)
class Part:
    """One term of a sum: a time of at least `least`. Unless it has `atoms`, it has a density."""

    transform: ComplexFunction
    """The Laplace transform of the excess over `least`. NaN where it does not converge."""
    least: float = 0.0
    curves: Curves | None = None
    """Its density, CDF and survival function, if they are known without inversion."""
    atoms: Pair | None = None
    """All its values, in rising order, and their masses."""
    rate: float = 0.0
    """Above 0 if it is exponential."""
    widths: tuple[float, ...] = ()
    """For each of these, it damps an oscillation of frequency w by about 1 / (w width)."""
    gap: float = math.inf
    """The least distance between the jumps or corners of the laws that it is made from."""
    corners: int = 0
    """How many jumps or corners the roughest of those laws has."""
    slack: float = 1.0
    """Rounding in the transform grows by up to 1 / slack."""
    is_difference: bool = False
    """Whether that rounding stays, however small the transform gets."""


class Case(NamedTuple):
    """With this probability, the time is the sum of these parts."""

    probability: float
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Sum:
    """A time that is a mixture of `cases`, whose probabilities add up to 1."""

    cases: Sequence[Case]
    moments: RawMoments

    @classmethod
    def of(cls, part: Part, moments: RawMoments) -> Sum:
        """Return the time that is always this one part."""
        return cls([Case(1.0, (part,))], moments)

    @classmethod
    def either(cls, options: Sequence[tuple[float, Sum]]) -> Sum:
        """Mix times in proportion to their weights. Cases of the same parts become one."""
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


def series_moments(transform: Callable[[arb_series, int], arb_series], count: int) -> list[float]:
    """Return raw moments from `transform(s, count)`, a series about 0 that may lose one term."""
    outer, ctx.cap = ctx.cap, count + 2
    try:
        with ctx.workprec(512 + 128 * count):
            series = transform(arb_series([0, 1], prec=count + 2), count)
            moments = [series[k] * (-1) ** k * math.factorial(k) for k in range(1, count + 1)]
    finally:
        ctx.cap = outer
    if not all(moment.rel_accuracy_bits() > 60 for moment in moments):
        raise ConvergenceError("the moments lost their precision; choose a nearer unit of time")
    return [float(moment) for moment in moments]


def own_service(law: Law) -> Sum:
    """Return the time of one service with this law."""
    return Sum.of(part_of(law), lambda count: [law.moment(k) for k in range(1, count + 1)])


@functools.lru_cache(maxsize=64)  # equal laws must give the same part, for cases to merge
def part_of(law: Law) -> Part:
    """Return a law as a part of a sum."""
    if law.atoms:
        return discrete_part(*law.atoms)
    is_general = isinstance(law, PhaseType)
    if is_general and law.phase_count > _MOST_PHASES:
        raise LimitError(f"the closed forms take a phase-type law of at most {_MOST_PHASES} phases")

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            pdf = law.pdf(times)
            return np.where(np.isnan(pdf), 0.0, pdf), law.cdf(times), law.sf(times)

    cv = math.sqrt(law.squared_cv)
    return Part(
        law.transform,
        law.least,
        None if is_general else curves,
        rate=1 / law.mean if law.is_exponential else 0.0,
        widths=(law.mean * max(cv, 1e-8) / (1 + cv**3),),
        gap=law.mean if cv < _REGULAR else math.inf,
    )


def discrete_part(values: np.ndarray, masses: np.ndarray) -> Part:
    """Return the part that takes these rising values with these probabilities."""
    transforms, gaps = discrete_transforms(values - values[0], masses), np.diff(values, prepend=0)
    gap = float(gaps.min(where=gaps > 0, initial=math.inf))
    least, atoms = float(values[0]), (values, masses)
    return Part(lambda s: transforms(s)[0], least, atoms=atoms, gap=gap, corners=len(values))


def residual_part(law: Law) -> Part:
    """Return what is left of a service at a random moment. Its density is P(X > t) / mean."""
    own, mean = part_of(law), law.mean

    def transform(s: np.ndarray) -> np.ndarray:
        return law.transform_and_tail(s)[1] / mean

    part = Part(transform, widths=(mean,), gap=own.gap, corners=own.corners)
    if own.atoms is None:
        return part
    knots, heights = np.append(0.0, own.atoms[0]), sums_around(own.atoms[1])[1] / mean
    below, above = sums_around(heights[:-1] * np.diff(knots))

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        density = heights[np.searchsorted(knots[1:], times, "right")]
        return density, np.interp(times, knots, below), np.interp(times, knots, above)

    return replace(part, curves=curves)
