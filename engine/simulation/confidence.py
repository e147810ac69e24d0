"""The confidence limits that simulations report: of means, probabilities, quantiles and CDFs."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.core.errors import InputError

CONFIDENCE = 0.95
NORMAL_ERRORS = 1.959963984540054
"""The standard errors on each side of a normal estimate that hold the `CONFIDENCE`."""
FEWEST_WITNESSES = 4
"""The independent samples that must differ from the rest, for their spread to count."""
_MISS = (1 - CONFIDENCE) / 2
"""The chance that one end of an interval fails."""
_MANY_EVENTS = 50
"""From this many rare events on, their sum is taken to be normal."""


def check_samples(samples: int) -> None:
    """Refuse a sample size that gives no estimate."""
    if samples < 1:
        raise InputError(f"`samples` must be at least 1, not {samples}")


def student(count: int, miss: float = _MISS) -> float:
    """Return the standard errors that the mean of `count` values exceeds with the chance `miss`."""
    from scipy.special import stdtrit

    return -float(stdtrit(count - 1, miss))


def mean_margin(count: int, squares: ArrayLike, reach: ArrayLike) -> Any:
    """Return how far the true mean may lie to one side of that of `count` independent values.

    `squares` is the sum of their squared deviations, and `reach` the furthest that a value is
    expected to lie to that side. Student's margin fails for a skewed law: a sample that lacks the
    rare large values has both too low a mean and too small a spread. At worst, all the spread comes
    from k = squares / reach^2 events of the size `reach`. So unless k is large, the margin is that
    of a Poisson count: reach * (the upper quantile of a gamma law of shape k + 1, less k) / count.
    """
    from scipy.special import gammaincinv

    squares, reach = np.broadcast_arrays(np.asarray(squares, float), reach)
    if count < 2:
        return np.full(squares.shape, np.inf)[()]
    normal = student(count) * np.sqrt(squares / (count - 1) / count)
    with np.errstate(all="ignore"):
        events = squares / reach / reach
        poisson = reach * (gammaincinv(events + 1, 1 - _MISS) - events) / count
    return np.where(events < _MANY_EVENTS, np.maximum(normal, poisson), normal)[()]


def beyond_largest(largest: np.ndarray) -> float:
    """Return the mean of the values beyond a sample, as a multiple of the sample's largest.

    `largest` are its few largest values, in falling order and none negative. Their tail is taken to
    fall as x^(-1/g), where g is Hill's estimate plus its standard error. The multiple is then
    1 / (1 - g), and infinite if such a tail has no mean.
    """
    if len(largest) < 2 or not largest[-1] > 0:
        return math.inf
    ratios = np.log(largest[:-1]) - math.log(largest[-1])
    index = float(ratios.mean()) * (1 + 1 / math.sqrt(len(ratios)))
    return 1 / (1 - index) if index < 1 else math.inf


def quantile_ranks(samples: int, level: float) -> tuple[int, int]:
    """Return the ranks of the two independent samples between which a true quantile lies.

    The count of samples below it is binomial. The ranks 0 and `samples` + 1 stand for open ends.
    """
    from scipy.special import betainc

    def chance_below(rank: int) -> float:
        return float(betainc(rank, samples - rank + 1, min(max(level, 0.0), 1.0)))

    ranks = range(1, samples + 1)
    first = bisect_left(ranks, True, key=lambda rank: chance_below(rank) < 1 - _MISS)
    return first, 1 + bisect_left(ranks, True, key=lambda rank: chance_below(rank) <= _MISS)


def wilson_half_width(shares: Any, samples: int) -> Any:
    """Return the longer side of Wilson's interval of a probability. It is not 0 at 0 and 1."""
    weight = NORMAL_ERRORS**2 / samples
    reach = np.sqrt(weight * shares * (1 - shares) + weight**2 / 4)
    return (reach + weight * np.abs(0.5 - shares)) / (1 + weight)


def independent_half_width(samples: int) -> float:
    """Return how far the CDF of independent samples may lie from the true one, at any time.

    This is Dvoretzky, Kiefer and Wolfowitz's inequality, with Massart's constant.
    """
    return math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * samples))
