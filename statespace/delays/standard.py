"""The standard transforms of DNAmaca, such as `expLT(rate, s)`, and the laws that they name."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.distributions import laws


class Standard(NamedTuple):
    """A standard transform. Both functions take its arguments before s, numbers or columns."""

    law: Callable[..., laws.Law]
    is_valid: Callable[..., np.ndarray]
    needs: str
    """What `is_valid` asks for, in a message's words."""


def _shape_and_scale(law: type[laws.Law]) -> Standard:
    return Standard(
        law,
        lambda shape, scale: (shape >= 0.05) & (scale > 0),
        "a shape of 0.05 or more and a scale above 0",
    )


STANDARD = {
    "expLT": Standard(laws.exponential, lambda rate: rate > 0, "a rate above 0"),
    "detLT": Standard(laws.Deterministic, lambda delay: delay >= 0, "a delay of 0 or more"),
    "uniformLT": Standard(
        laws.Uniform, lambda a, b: (a >= 0) & (a <= b), "limits with 0 <= a <= b"
    ),
    "erlangLT": Standard(
        lambda rate, stages: laws.Gamma(stages, rate),
        lambda rate, stages: (rate > 0) & (stages >= 0) & (stages % 1 == 0),
        "a rate above 0 and a whole number of stages (gammaLT takes any shape)",
    ),
    "gammaLT": Standard(
        lambda rate, shape: laws.Gamma(shape, rate),
        lambda rate, shape: (rate > 0) & (shape >= 0),
        "a rate above 0 and a shape of 0 or more",
    ),
    "weibullLT": _shape_and_scale(laws.Weibull),
    "lognormalLT": Standard(
        laws.Lognormal,
        lambda mu, sigma: (abs(mu) <= 500) & (sigma > 0) & (sigma <= 10),
        "a mu between -500 and 500, and a sigma above 0 and at most 10",
    ),
    "paretoLT": _shape_and_scale(laws.Pareto),
}
"""By name. `expressions.TRANSFORMS` tells the parsers how many arguments each takes."""
