"""The service times that users give to the formulas of single queues, checked and made laws."""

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
from sojourn.distributions.laws import Deterministic, Law, Pair
from sojourn.solvers.closed_forms.panels import survival_transform
from sojourn.statespace.networks.traffic import Unstable

__all__ = ["Transform"]


@dataclass(frozen=True)
class Transform:
    """A service time X, given by its Laplace transform.

    `function` maps an array of complex s to E[exp(-s X)]. `moments` lists the raw moments of X from
    the first: the mean at least, and for moment k of a wait, k + 1 of them.
    """

    function: Callable[[np.ndarray], np.ndarray]
    moments: Sequence[float]


def positive(name: str, value: Any) -> float:
    """Check that an argument is a positive number, and return it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not 1e-100 <= (number := float(value)) <= 1e100:
        raise InputError(f"{name} must be above 0 and finite, not {value!r}")
    return number


def require_stable(load: float) -> float:
    """Check that a single server can cope with its load, and return that."""
    if not load < 1:
        raise Unstable(f"the queue is unstable: its load is {load:.6g}, and must be below 1")
    return load


def as_service(given: Any) -> Law:
    """Return the law of a constant, a continuous `scipy.stats` distribution, or a `Transform`."""
    if isinstance(given, numbers.Real):
        return Deterministic(positive("the service time", given))
    if isinstance(given, Transform):
        return TransformLaw(given)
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
        return ScipyLaw(given)


class ScipyLaw(Law):
    """A continuous distribution of `scipy.stats`, whose transform is integrated for Re s > 0."""

    least = 0.0
    tail_index = math.inf

    def __init__(self, given: Any) -> None:
        if np.ndim(median := given.ppf(0.5)):
            raise InputError("the service time must be one distribution, not an array of them")
        least, most = float(given.ppf(0.0)), float(given.ppf(1.0))
        if not least >= 0:
            raise InputError("the service time must have valid parameters, and never be negative")
        self.least, self.initial_density = least, float(given.pdf(least))
        self._moment = functools.cache(given.moment)
        self._tail = survival_transform(
            lambda x: given.sf(least + x),
            lambda x: given.pdf(least + x),
            median - least,
            most - least,
        )
        if most == math.inf:
            self.tail_index = _tail_index(given) * (1 - 1e-9)

    def moment(self, order: int) -> float:
        value = float(self._moment(order)) if order < self.tail_index else math.inf
        return value if value > 0 else math.inf  # scipy's word for a divergent one may be NaN

    def transforms(self, s: np.ndarray) -> Pair:
        complement = s * self._tail(s)
        return 1 - complement, complement


def _tail_index(given: Any) -> float:
    """Return a if the survival function falls as t^-a: scipy may integrate what diverges."""
    with warnings.catch_warnings(action="ignore"):
        near, far = math.log(1e40) / np.diff(np.log(given.isf(np.array([1e-40, 1e-80, 1e-120]))))
    return float(far) if far > 0 and abs(near / far - 1) < 1e-3 else math.inf


class TransformLaw(Law):
    """The law of a `Transform`. Its 1 - L(s) is a subtraction, and so loses digits at small s."""

    def __init__(self, given: Transform) -> None:
        self._function = given.function
        self._moments = [float(moment) for moment in np.atleast_1d(given.moments)]
        mean = positive("a Transform's first moment", next(iter(self._moments), None))
        at_zero, near = given.function(np.array([1e-12, 1e-6], complex) / mean)
        if not (abs(at_zero - 1) < 1e-9 and abs((1 - near) / 1e-6 - 1) < 0.05):
            raise InputError(
                "a Transform's function must be 1 at s = 0, with a slope of minus its mean"
            )

    def moment(self, order: int) -> float:
        if order > len(self._moments):
            raise InputError(f"this needs {order} moments of the service time in its Transform")
        return self._moments[order - 1]

    def transforms(self, s: np.ndarray) -> Pair:
        value = np.asarray(self._function(s), complex)
        return value, 1 - value
