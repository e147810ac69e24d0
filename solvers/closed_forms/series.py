"""Moments from the power series of a transform about s = 0."""

import math
from collections.abc import Callable

from flint import arb_series, ctx

from sojourn.core.errors import ConvergenceError


def series_moments(transform: Callable[[arb_series, int], arb_series], count: int) -> list[float]:
    """Return the first raw moments, from `transform(s, count)`, which may lose one term."""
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
