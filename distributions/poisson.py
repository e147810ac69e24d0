"""Poisson probabilities, and bounds on their tails."""

import math

import numpy as np

from sojourn.distributions.roots import first_integer


def tail_bound(mean: float, steps: int) -> float:
    """Bound the probability of `steps` or more, by the first term and a geometric series."""
    if steps <= mean:
        return 1.0
    if mean == 0:
        return 0.0
    excess = steps - mean
    # Stirling's lower bound on steps! keeps this an upper bound, and free of cancellation.
    exponent = excess - steps * math.log1p(min(excess / mean, 1e300))
    first_term = math.exp(exponent) / math.sqrt(2 * math.pi * steps)
    return min(1.0, first_term * (steps + 1) / (excess + 1))


def steps_needed(mean: float, tail: float) -> float:
    """Return the fewest steps whose tail bound is within `tail`."""
    if mean > 1e15:
        return mean
    last = far_count(mean, 40, 400)
    return first_integer(lambda steps: tail_bound(mean, steps) <= tail, int(mean), last)


def chernoff_cut(mean: float, tail: float) -> tuple[int, float]:
    """Return the least n with P(N > n) <= `tail` by Chernoff's bound, and that bound.

    The bound is P(N >= k) <= exp(-mean) (e mean / k)^k, for k above the mean.
    """

    def bound(count: int) -> float:
        return math.exp((count + 1) * (1 + math.log(mean / (count + 1))) - mean)

    count = first_integer(lambda n: bound(n) <= tail, int(mean), far_count(mean, 40, 600))
    return count, bound(count)


def far_count(mean: float, deviations: float, margin: int) -> int:
    """Return a count so many standard deviations, and a margin, above the mean."""
    return int(mean + deviations * math.sqrt(mean)) + margin


def probabilities(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return exp(-mean) mean^count / count!, elementwise. `scipy.stats` is slow to import."""
    from scipy.special import gammaln, xlogy

    return np.exp(xlogy(count, mean) - mean - gammaln(count + 1))
