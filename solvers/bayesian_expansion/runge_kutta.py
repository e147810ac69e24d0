"""Two explicit steps for p' = p T(p). Each returns the new vector and an estimate of its error.

SciPy's integrators do not keep probabilities positive, and its stiff ones need the Jacobian.
"""

import functools
from collections.abc import Callable

import numpy as np

Derivative = Callable[[np.ndarray], np.ndarray]

POSITIVE_REACH = 6.0
"""`positive_step` keeps probabilities positive while step times exit rate is at most this."""
POSITIVE_STAGES = 10


def positive_step(
    derivative: Derivative, start: np.ndarray, slope: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Take Ketcheson's fourth-order step: a convex combination of ten steps of Casale's eq. 16."""
    stage, third_order = start.copy(), start.copy()
    for number, weight in enumerate((0.2, 0, 0, 0.3, 0, 0, 0.2, 0, 0.3, 0)):
        if number:
            slope = derivative(stage)
        stage = stage + step / 6 * slope
        if weight:
            third_order += step * weight * slope
        if number == 4:
            halfway = 0.04 * start + 0.36 * stage
            stage = 0.6 * start + 0.4 * stage
    end = halfway + 0.6 * stage
    return end, end - third_order


def chebyshev_stages(reach: float) -> int:
    """Return enough stages for a step whose length times the largest exit rate is `reach`."""
    stages = max(int((2 * reach / 0.65) ** 0.5), 2)
    while _chebyshev_factors(stages)[0] < 2 * reach:  # no eigenvalue is over twice an exit rate
        stages += 1 + stages // 32
    return stages


def chebyshev_step(
    derivative: Derivative, start: np.ndarray, slope: np.ndarray, step: float, stages: int
) -> tuple[np.ndarray, np.ndarray]:
    """Take a second-order step whose stable length grows with the square of its stages.

    Sommeijer, Shampine and Verwer's RKC, with strong damping for the sake of complex eigenvalues.
    """
    _, first, factors = _chebyshev_factors(stages)
    before, last = np.zeros_like(start), first * step * slope  # both less `start`
    for of_last, of_before, of_slope, of_first_slope in factors:
        after = derivative(start + last)
        after *= of_slope * step
        after += of_last * last
        after += of_before * before
        after += of_first_slope * step * slope
        before, last = last, after
    end = start + last
    return end, 0.4 * step * (slope + derivative(end)) - 0.8 * last


@functools.cache
def _chebyshev_factors(stages: int, damping: float = 5.0) -> tuple[float, float, np.ndarray]:
    """Return the length of the stable interval, the first stage's factor, and the others'."""
    w0 = 1 + damping / stages**2
    angle, degree = np.arccosh(w0), np.maximum(np.arange(stages + 1), 2)
    slopes = degree * np.sinh(degree * angle) / np.sinh(angle)
    curvatures = (degree**2 * np.cosh(degree * angle) - w0 * slopes) / (w0**2 - 1)
    w1, b = slopes[-1] / curvatures[-1], curvatures / slopes**2
    a = 1 - b * np.cosh(np.arange(stages + 1) * angle)
    ratios = 2 * b[2:] / b[1:-1]
    factors = np.column_stack([ratios * w0, -b[2:] / b[:-2], ratios * w1, -a[1:-1] * ratios * w1])
    return (w0 + 1) / w1, b[1] * w1, factors
