"""Bounds from a few solutions of an inner model (Brandwajn, Fast Decomposition in Large
Stochastic Models).

Jobs alternate between a delay and a subnetwork that admits a limited number. With m jobs admitted
the subnetwork completes u(m) per unit of time. Where u is concave, a chord lies below it between
its two points and above it elsewhere. A faster subnetwork holds stochastically fewer jobs, so the
bounds on u carry over to the outer model.
"""

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from sojourn.core.errors import InputError, LimitError
from sojourn.core.precision import ROUNDING
from sojourn.statespace.networks.birth_death import stationary

__all__ = ["Decomposition", "decomposition_bounds"]

_INNER_ERROR = 1e6 * ROUNDING
"""The relative rounding error allowed in u: no sign of convexity, and added to the bounds."""
_LARGEST_POPULATION = 10**6


@dataclass(frozen=True)
class Decomposition:
    """A decomposition's estimates, with a (lower, upper) pair for each by name in `bounds`."""

    throughput: float
    jobs: float
    """The mean number of jobs in the subnetwork or waiting for admission."""
    response_time: float
    bounds: Mapping[str, tuple[float, float]] | None
    """None if u is not concave. The estimates are then those of the full decomposition."""
    points: Mapping[int, float]
    """The values of u that were computed."""
    iterations: int
    probabilities: np.ndarray = field(repr=False, compare=False)
    """The estimated distribution of `jobs`."""
    warnings: tuple[str, ...] = ()


def decomposition_bounds(
    inner: Callable[[int], float],
    population: int,
    think_time: float,
    *,
    admission_limit: int | None = None,
    tolerance: float = 1e-3,
    spread: int = 3,
    largest_offset: int = 5,
) -> Decomposition:
    """Bound the full decomposition of a delay and a subnetwork, from few solutions of the latter.

    `inner(m)` returns u(m), the subnetwork's throughput with m jobs; it is called at few m, and
    once at each. `population` jobs alternate between the subnetwork and a delay of mean
    `think_time`. At most `admission_limit` are inside at once; by default all may be.

    Each round adds the level that matters most and those `spread` away from it; if that level is
    known, the nearest unknown one within `largest_offset`. It ends when neither bound on the mean
    number of jobs moves by a share `tolerance`, or no level is left to choose.
    """
    limit = checked_limit(population, admission_limit)
    if not (isinstance(think_time, numbers.Real) and 0 < think_time < math.inf):
        raise InputError(f"think_time must be a number above 0, not {think_time!r}")
    if not tolerance >= 0:
        raise InputError(f"tolerance must be 0 or more, not {tolerance!r}")
    points: dict[int, float] = {}
    outer = functools.partial(_outer_model, population, float(think_time))

    def evaluate(levels: Iterable[int]) -> None:
        for level in sorted({level for level in levels if 1 <= level <= limit} - points.keys()):
            rate = inner(level)
            if not (isinstance(rate, numbers.Real) and 0 < float(rate) < math.inf):
                raise InputError(
                    f"the inner model gave {rate!r} for {level} jobs, not a rate above 0"
                )
            points[level] = float(rate)

    # The level below the limit shows whether u still rises there: the bound u(M) presumes it.
    evaluate([*np.linspace(1, limit, 6).round().astype(int).tolist(), limit - 1])
    jobs = np.arange(population + 1)
    admitted = np.minimum(jobs[1:], limit) - 1
    previous, iterations = np.full(2, math.inf), 0
    while (convex_at := _first_convexity(points)) is None:
        iterations += 1
        lower, upper = _envelope(points)
        fast, slow = outer(upper), outer(lower)
        means = np.array([fast @ jobs, slow @ jobs])
        payoff = np.abs(upper[admitted] * fast[1:] - lower[admitted] * slow[1:])
        best = int(admitted[payoff.argmax()]) + 1
        nearby = sorted(
            range(best - largest_offset, best + largest_offset + 1), key=lambda m: abs(m - best)
        )
        unknown = [m for m in nearby if 1 <= m <= limit and m not in points]
        if not unknown or (np.abs(means - previous) < tolerance * means).all():
            ends = map(_widened, _measures(fast, think_time), _measures(slow, think_time))
            bounds = dict(zip(("throughput", "jobs", "response_time"), ends, strict=True))
            middle, known = outer((lower + upper) / 2), dict(sorted(points.items()))
            return Decomposition(*_measures(middle, think_time), bounds, known, iterations, middle)
        previous = means
        evaluate([unknown[0] - spread, unknown[0], unknown[0] + spread])
    evaluate(range(1, limit + 1))
    curve = np.array([points[level] for level in range(1, limit + 1)])
    return _in_full(curve, population, float(think_time), convex_at)


def of_curve(curve: np.ndarray, jobs: int, think_time: float, tolerance: float) -> Decomposition:
    """Decompose where all of u(1), .., u(M) is known, so that concavity is checked throughout."""
    rates = dict(enumerate(curve.tolist(), 1))
    if convex_at := _first_convexity(rates):
        return _in_full(curve, jobs, think_time, convex_at)
    return decomposition_bounds(
        rates.__getitem__, jobs, think_time, admission_limit=len(rates), tolerance=tolerance
    )


def _in_full(curve: np.ndarray, jobs: int, think_time: float, convex_at: int) -> Decomposition:
    """Solve the outer model from all of u, which is not concave at the level `convex_at`."""
    warning = (
        f"the subnetwork's throughput is not concave near {convex_at} jobs, so there are no "
        f"bounds; this is the full decomposition, from all {len(curve)} levels"
    )
    points, found = dict(enumerate(curve.tolist(), 1)), _outer_model(jobs, think_time, curve)
    return Decomposition(*_measures(found, think_time), None, points, 0, found, (warning,))


def _first_convexity(points: Mapping[int, float]) -> int | None:
    """Return the first level at which u lies below the chord of its two neighbours."""
    x, u = np.array(sorted(points.items())).T
    chords = u[:-2] + (u[2:] - u[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    below = u[1:-1] < chords * (1 - _INNER_ERROR)
    return int(x[1:-1][below][0]) if below.any() else None


def checked_limit(population: int, admission_limit: int | None) -> int:
    """Check the population, and return how many of its jobs are admitted at once."""
    limit = population if admission_limit is None else admission_limit
    for name, count in (("the population", population), ("the admission limit", limit)):
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")
    if population > _LARGEST_POPULATION:
        raise LimitError(f"decomposition takes at most {_LARGEST_POPULATION:,} jobs")
    return int(min(limit, population))


def _envelope(points: Mapping[int, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds of section 2 on u(1), .., u(M)."""
    x, u = np.array(sorted(points.items())).T
    levels = np.arange(1, x[-1] + 1)
    lower = np.interp(levels, x, u)
    if len(x) == len(levels):
        return lower, lower
    slopes = np.diff(u) / np.diff(x)
    left = np.minimum(np.searchsorted(x, levels, "right") - 1, len(slopes) - 1)
    before, after = np.append(np.nan, slopes)[left], np.append(slopes, np.nan)[left + 1]
    upper = np.fmin(
        u[left] + before * (levels - x[left]), u[left + 1] + after * (levels - x[left + 1])
    )
    upper[x.astype(int) - 1] = u
    return lower, np.maximum(lower, upper)


def _outer_model(population: int, think_time: float, curve: np.ndarray) -> np.ndarray:
    """Return the distribution of the jobs outside the delay, a birth and death process."""
    jobs = np.arange(population)
    return stationary((population - jobs) / think_time / curve[np.minimum(jobs, len(curve) - 1)])


def _measures(distribution: np.ndarray, think_time: float) -> tuple[float, float, float]:
    """Return the throughput, and the mean jobs and mean time outside the delay."""
    counts = np.arange(len(distribution))
    jobs, throughput = float(distribution @ counts), float(distribution @ counts[::-1] / think_time)
    return throughput, jobs, jobs / throughput


def _widened(*ends: float) -> tuple[float, float]:
    return min(ends) * (1 - _INNER_ERROR), max(ends) * (1 + _INNER_ERROR)
