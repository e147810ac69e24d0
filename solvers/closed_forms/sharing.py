"""The M/M/1 queue under processor sharing.

Harrison and Knottenbelt, "Quantiles of Sojourn Times", proposition 1. Time is measured in mean
service times. With r the smaller root of rho r^2 - (1 + rho + s) r + 1, everything is written in
d = 1 - r, which is small where the terms would cancel.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb, arb_series

from sojourn.distributions.distribution import Distribution
from sojourn.distributions.inversion import KnownParts, invert
from sojourn.solvers.closed_forms.parts import series_moments
from sojourn.solvers.closed_forms.service import positive, require_stable

__all__ = ["mm1_ps_response_time"]

_STEP = 1 / 8
_NODES = np.exp(np.arange(-64, 5, _STEP))
"""The sizes x of the trapezoid rule in log x, which converges geometrically on their integral."""


def mm1_ps_response_time(
    arrival_rate: float, service_rate: float, *, size: float | None = None, tolerance: float = 1e-10
) -> Distribution:
    """Return the response time of an M/M/1 queue under processor sharing.

    Jobs come at `arrival_rate`, and one that is alone is served at `service_rate`. With `size`, the
    result is for a job that needs just that much of the server's time; without, for any job.
    `tolerance` is the absolute error in the CDF that the numerical inversion aims at.
    """
    rate = positive("service_rate", service_rate)
    load = require_stable(positive("arrival_rate", arrival_rate) / rate)
    work = 1.0 if size is None else positive("size", size) * rate

    def transform(s: np.ndarray) -> np.ndarray:
        if size is None:
            return _any_size(load, s / rate)
        return _given_size(load, work, s / rate, np.sqrt, np.exp)

    def series(s: arb_series, count: int) -> arb_series:
        if size is None:
            return _any_size_series(arb(load), s / rate, count)
        shifted = _given_size(arb(load), work, s / rate, arb_series.sqrt, arb_series.exp)
        return shifted * (-s / rate * work).exp()

    if size is None:
        known = KnownParts(initial_density=-rate * (1 - load) * math.log1p(-load) / load)
    else:
        # If nobody comes or goes, a job that finds n others takes n + 1 times its size.
        fall = work * (1 + load) - math.log(load)
        found = np.arange(min(math.ceil(40 / fall), 10_000))
        masses = (1 - load) * np.exp(-load * work - fall * found)
        known = KnownParts(shift=size, atom_times=(found + 1.0) * size, atom_masses=masses)
    mean, tolerance = work / rate / (1 - load), positive("tolerance", tolerance)
    result = invert(transform, mean, known, tolerance=tolerance, accuracy=2e-15)
    result.method, result.find_moments = "exact", lambda count: series_moments(series, count)
    return result


def _roots(load: Any, s: Any, sqrt: Callable[[Any], Any]) -> tuple[Any, Any, Any, Any]:
    """Return r, 1 - r, 1 - rho r and 1 - rho r^2."""
    idle = 1 - load
    middle = 1 + load + s
    gap = middle * sqrt((idle * idle + s * (2 + 2 * load + s)) / (middle * middle))
    r, d = 2 / (middle + gap), 2 * s / (idle + s + gap)
    return r, d, idle + load * d, r * gap


def _given_size(load: Any, work: float, s: Any, sqrt: Callable, exp: Callable) -> Any:
    """Return the transform of proposition 1, for the time beyond the job's own size."""
    r, d, single, double = _roots(load, s, sqrt)
    below = single * single - load * d * d * exp(-double / r * work)
    return (1 - load) * double * exp(-d * load * work) / below


def _any_size(load: float, s: np.ndarray) -> np.ndarray:
    """Integrate proposition 1 over the size, along the ray on which size / r is real."""
    r, d, _, double = _roots(load, s, np.sqrt)
    total = np.zeros_like(s)
    for x in _NODES:
        below = (1 - load) * double - load * d * d * np.expm1(-x * double)
        total += x * math.exp(-x) / below
    return (1 - load) * r * double * _STEP * total


def _any_size_series(load: arb, s: arb_series, count: int) -> arb_series:
    """Expand `_any_size` in powers of a = rho d^2 / (1 - rho r)^2, which is of order s^2."""
    r, d, single, double = _roots(load, s, arb_series.sqrt)
    a = load * d * d / (single * single)
    total, power = 0 * s, 1 + 0 * s
    for k in range(count // 2 + 2):
        total, power = total + power / (1 + k * double), power * a
    return (1 - load) * r * double / (single * single) * total
