"""Takacs's equation for the busy period H: w = s + lambda (1 - B*(w)), where H*(s) = B*(w).

A time that is stretched by the busy periods of arrivals during it has its transform taken at w.
Below, `work` is lambda (1 - B*(w)) / w.
"""

import math

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.solvers.closed_forms.service import ComplexFunction

_MOST_STEPS = 200


def busy_root(s: np.ndarray, rate: float, work: ComplexFunction) -> np.ndarray:
    """Solve by secants, which must stay in the disc where |H*(s)| <= H*(Re s).

    To the left of 0, the root is NaN where the transform does not converge.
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
    """The residual is concave, so secants from the right never pass its last root."""
    before, missed, w = 0.0, s, s
    for _ in range(_MOST_STEPS):
        misses = s + w * float(work(np.array([w + 0j]))[0].real) - w
        if abs(misses) <= 1e-14 * -w:
            return w
        if not misses > missed:
            break
        before, missed, w = w, misses, w - misses * (w - before) / (misses - missed)
    return math.nan
