"""General service times: their moments, and their Laplace transforms anywhere in Re s > 0."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, NotApplicable
from sojourn.solvers.closed_forms.panels import survival_transform

__all__ = ["Transform"]

ComplexFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transform:
    """A service time X, given by its Laplace transform.

    `function` maps an array of complex s to E[exp(-s X)]. `moments` lists the raw moments of X from
    the first: the mean at least, and for moment k of a wait, k + 1 of them.
    """

    function: ComplexFunction
    moments: Sequence[float]


@dataclass(frozen=True)
class Service:
    """A time of at least `least`, and what is known of its excess over that."""

    least: float
    moment: Callable[[int], float]
    excess: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Gives the transforms of its density and of its survival function."""
    initial_density: float | None = None
    is_constant: bool = False
    cancels: bool = False
    """Whether 1 - B*(s) comes from a subtraction, and so loses digits at small s."""

    def transforms(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return B*(s) exp(s least), and (1 - B*(s)) / s without cancellation at small s."""
        density, survival = self.excess(s)
        return density, np.exp(-s * self.least) * survival - np.expm1(-s * self.least) / s


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not 1e-100 <= (number := float(value)) <= 1e100:
        raise InputError(f"{name} must be above 0 and finite, not {value!r}")
    return number


def as_service(given: Any) -> Service:
    """Accept a constant, a `scipy.stats` distribution with a density, or a `Transform`."""
    if isinstance(given, numbers.Real):
        time = positive("the service time", given)
        return Service(time, lambda order: time**order, lambda s: (1 + 0 * s, 0 * s), 0.0, True)
    if isinstance(given, Transform):
        return _from_transform(given)
    if hasattr(given, "iccdf") and not isinstance(given, type):
        # SciPy's newer classes all have a `pmf`. A discrete one has an infinite `pdf` at its atoms.
        is_discrete = np.isinf(given.pdf(given.icdf(0.4321))).any()
        given = SimpleNamespace(
            pdf=given.pdf, sf=given.ccdf, ppf=given.icdf, isf=given.iccdf, moment=given.moment
        )
    else:
        is_discrete = hasattr(given, "pmf") and not isinstance(given, type)
    if is_discrete:
        raise NotApplicable(
            "a discrete service time has no smooth transform to invert; give a constant or a "
            "distribution with a density, or simulate a semi-Markov model"
        )
    complete = all(hasattr(given, name) for name in ("pdf", "sf", "ppf", "isf", "moment"))
    if not complete or isinstance(given, type) or getattr(given, "numargs", 0) > 0:
        raise InputError(
            "the service time must be a number, a frozen scipy.stats distribution such as "
            "stats.gamma(2, scale=0.1) or stats.Uniform(a=0, b=2), or a Transform"
        )
    with np.errstate(all="ignore"):
        return _from_scipy(given)


def _from_scipy(given: Any) -> Service:
    if np.ndim(median := given.ppf(0.5)):
        raise InputError("the service time must be one distribution, not an array of them")
    least, most = float(given.ppf(0.0)), float(given.ppf(1.0))
    if not least >= 0:
        raise InputError("the service time must have valid parameters, and never be negative")
    tail = survival_transform(
        lambda x: given.sf(least + x), lambda x: given.pdf(least + x), median - least, most - least
    )

    def excess(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        survival = tail(s)
        return 1 - s * survival, survival

    diverges_from = _tail_index(given) * (1 - 1e-9) if most == math.inf else math.inf

    @functools.cache
    def moment(order: int) -> float:
        value = float(given.moment(order)) if order < diverges_from else math.inf
        return value if value > 0 else math.inf  # scipy's word for a divergent one may be NaN

    return Service(least, moment, excess, float(given.pdf(least)))


def _tail_index(given: Any) -> float:
    """Return a if the survival function falls as t^-a: scipy may integrate what diverges."""
    with warnings.catch_warnings(action="ignore"):
        near, far = math.log(1e40) / np.diff(np.log(given.isf(np.array([1e-40, 1e-80, 1e-120]))))
    return float(far) if far > 0 and abs(near / far - 1) < 1e-3 else math.inf


def _from_transform(given: Transform) -> Service:
    moments = [float(moment) for moment in np.atleast_1d(given.moments)]
    mean = positive("a Transform's first moment", moments[0] if moments else None)
    at_zero, near = given.function(np.array([1e-12, 1e-6], complex) / mean)
    if not (abs(at_zero - 1) < 1e-9 and abs((1 - near) / 1e-6 - 1) < 0.05):
        raise InputError(
            "a Transform's function must be 1 at s = 0, with a slope of minus its mean"
        )

    def moment(order: int) -> float:
        if order > len(moments):
            raise InputError(f"this needs {order} moments of the service time in its Transform")
        return moments[order - 1]

    def excess(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density = np.asarray(given.function(s), complex)
        return density, (1 - density) / s

    return Service(0.0, moment, excess, cancels=True)
