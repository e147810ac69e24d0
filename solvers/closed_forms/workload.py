"""The work that Poisson streams of jobs bring to one server, and the busy periods that it makes.

U(w) is the sum of lambda (1 - B*(w)) / w over the streams, where B is the service time. The busy
root w of s solves Takacs's equation, w = s + w U(w). A time that is stretched by the busy periods
of the arrivals during it has its transform taken at w.
"""

import math
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_series

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.laws import Law
from sojourn.solvers.closed_forms.parts import ComplexFunction

_MOST_STEPS = 200
"""The secant steps that a busy root may take."""


@dataclass(frozen=True)
class Workload:
    """Poisson streams of jobs."""

    streams: tuple[tuple[Law, float], ...] = ()
    """Service laws, each with the rate of the arrivals that have it."""

    def __add__(self, other: Workload) -> Workload:
        return Workload(self.streams + other.streams)

    @property
    def rate(self) -> float:
        """The rate of all arrivals."""
        return math.fsum(rate for _, rate in self.streams)

    @property
    def load(self) -> float:
        """The work that arrives in a unit of time: U(0)."""
        return math.fsum(rate * law.mean for law, rate in self.streams)

    def transform(self, w: np.ndarray) -> np.ndarray:
        """Return U(w)."""
        return sum((rate * law.transform_and_tail(w)[1] for law, rate in self.streams), 0 * w)

    def series(self, count: int) -> arb_series:
        """Return U about 0, from so many moments of each law."""
        terms = [arb(0)] * count
        for law, rate in self.streams:
            for k in range(count):
                if not math.isfinite(moment := law.moment(k + 1)):
                    raise LimitError(
                        f"a service time's moment {count} passes 1e308; ask for fewer `moments`"
                    )
                terms[k] += arb(moment) * rate * (-1) ** k / math.factorial(k + 1)
        return arb_series(terms)

    def root(self, s: np.ndarray) -> np.ndarray:
        """Return the busy root of each s."""
        return _busy_root(s, self.rate, self.transform) if self.streams else s

    def root_series(self, s: arb_series, count: int) -> arb_series:
        """Return the busy root about s = 0, from so many moments of each law."""
        return (s - s * self.series(count)).reversion() if self.streams else s


def _busy_root(s: np.ndarray, rate: float, work: ComplexFunction) -> np.ndarray:
    """Solve by secants, which must stay in the disc where |H*(s)| <= H*(Re s).

    H is the busy period. To the left of 0, the root is NaN where the transform does not converge.
    """

    def residual(w: np.ndarray, s: np.ndarray) -> np.ndarray:
        return s + w * work(w) - w

    radius = np.full(len(s), rate)
    for real in np.unique(s.real[s.real < 0]).tolist():
        radius[s.real == real] += real - _negative_root(real, work)
    root, unsolved = np.full(len(s), complex(np.nan)), np.flatnonzero(np.isfinite(radius))
    s, radius = s[unsolved], radius[unsolved]
    before = s + rate
    missed = residual(before, s)
    w = before + missed
    for _ in range(_MOST_STEPS):
        misses = residual(w, s)
        root[unsolved] = w + misses
        # Once the steps stall, they show the rounding in the transform.
        has_stalled = np.abs(misses) >= np.abs(missed)
        noise = 1e-15 * np.abs(w) + (4e-16 * rate + 2e-14 * np.abs(w)) * has_stalled
        if not (go_on := np.abs(misses) > noise).any():
            return root
        with np.errstate(all="ignore"):
            secant = w - misses * (w - before) / (misses - missed)
        after = np.where(np.abs(secant - s - rate) <= radius, secant, w + misses)
        unsolved, s, radius, before, missed, w = (
            column[go_on] for column in (unsolved, s, radius, w, misses, after)
        )
    if s.real.max() >= 0:
        raise ConvergenceError(f"the busy period's equation does not converge at s = {s[0]:.6g}")
    root[unsolved] = np.nan
    return root


def _negative_root(s: float, work: ComplexFunction) -> float:
    """Solve for s < 0. The residual is concave: secants from the right never pass its last root."""
    before, missed, w = 0.0, s, s
    for _ in range(_MOST_STEPS):
        misses = s + w * float(work(np.array([w + 0j]))[0].real) - w
        if abs(misses) <= 1e-14 * -w:
            return w
        if not misses > missed:
            break
        before, missed, w = w, misses, w - misses * (w - before) / (misses - missed)
    return math.nan
