"""Moments from the power series of a transform about s = 0."""

import math
from collections.abc import Callable

from flint import arb, arb_series, ctx

from sojourn.core.errors import ConvergenceError


def series_moments(transform: Callable[[arb_series], arb_series], count: int) -> list[float]:
    """Return the first raw moments. `transform` is given the series of s, and may lose a term."""
    outer, ctx.cap = ctx.cap, count + 2
    try:
        with ctx.workprec(512 + 128 * count):
            series = transform(arb_series([0, 1], prec=count + 2))
            moments = [series[k] * (-1) ** k * math.factorial(k) for k in range(1, count + 1)]
    finally:
        ctx.cap = outer
    if not all(moment.rel_accuracy_bits() > 60 for moment in moments):
        raise ConvergenceError("the moments lost their precision; choose a nearer unit of time")
    return [float(moment) for moment in moments]


def survival_series(moments: list[float]) -> arb_series:
    """Return (1 - B*(s)) / s, from the first moments of B. Later ones count as 0."""
    return arb_series([arb(m) * (-1) ** k / math.factorial(k + 1) for k, m in enumerate(moments)])
