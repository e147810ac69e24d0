"""The confidence limits that simulations report: of a mean, of a probability and of a whole CDF."""

import math

import numpy as np

from sojourn.core.errors import InputError

CONFIDENCE = 0.95
NORMAL_ERRORS = 1.959963984540054
"""The standard errors on each side of a normal estimate that hold the `CONFIDENCE`."""


def check_samples(samples: int) -> None:
    """Refuse a sample size that gives no estimate."""
    if samples < 1:
        raise InputError(f"`samples` must be at least 1, not {samples}")


def student(count: int, miss: float = (1 - CONFIDENCE) / 2) -> float:
    """Return the standard errors that the mean of `count` values exceeds with the chance `miss`."""
    from scipy.special import stdtrit

    return -float(stdtrit(count - 1, miss))


def wilson_half_width(shares: np.ndarray, samples: int) -> np.ndarray:
    """Return the longer side of Wilson's interval of a probability. It is not 0 at 0 and 1."""
    weight = NORMAL_ERRORS**2 / samples
    reach = np.sqrt(weight * shares * (1 - shares) + weight**2 / 4)
    return (reach + weight * np.abs(0.5 - shares)) / (1 + weight)


def independent_half_width(samples: int) -> float:
    """Return how far the CDF of independent samples may lie from the true one, at any time.

    This is Dvoretzky, Kiefer and Wolfowitz's inequality, with Massart's constant.
    """
    return math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * samples))
