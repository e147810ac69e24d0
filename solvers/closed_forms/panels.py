"""The Laplace transform of any survival function.

Polynomials are fitted to it on panels, and those are transformed exactly (Filon's idea).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from sojourn.core.errors import ConvergenceError
from sojourn.distributions.laws.uniform import step_and_ramp

_DEGREE = 11
"""The degree of each panel's polynomial."""
_NODES = 24
"""The nodes of Gauss's rule on a panel."""
_MOST_PANELS = 10_000
"""How many panels may wait to be halved."""
_FAST_OSCILLATION = 12.0
"""From this |s| times half a panel, integration by parts is exact to rounding; below it, Gauss."""
_FIT = 1e-14
"""The error that a panel's polynomial may have."""
_KEPT_WIDTHS = 16
"""For so many widths of straight panels, the exponentials are kept."""

Function = Callable[[np.ndarray], np.ndarray]


class _Panels(NamedTuple):
    """Intervals of time, each with a polynomial."""

    left: np.ndarray
    right: np.ndarray
    series: np.ndarray
    """Legendre coefficients, a row for each panel."""

    def where(self, chosen: np.ndarray) -> _Panels:
        return _Panels(*(column[chosen] for column in self))


def survival_transform(
    survival: Function, density: Function, typical: float, end: float
) -> Function:
    """Return the transform, for Re s > 0, of a survival function that is 0 from `end` on."""
    edges = [0.0, min(2.0 ** math.frexp(typical)[1], end)]
    while edges[-1] < min(end, 1e40 * typical) and survival(np.array(edges[-1])) > 1e-18:
        edges.append(min(2 * edges[-1], end))
    panels = _fitted(survival, np.array(edges), typical)
    # Halving spends some 20 panels on each corner. With an edge there, a histogram's bin takes one.
    if len(corners := _jumps(density, panels)):
        panels = _fitted(survival, np.union1d(edges, corners), typical)
    is_straight = np.abs(panels.series[:, 2:]).max(axis=1) < _FIT * panels.series[:, 0] + 1e-15
    straight, curved = _of_lines(panels.where(is_straight)), _of_curves(panels.where(~is_straight))
    return lambda s: (straight(s.ravel()) + curved(s.ravel())).reshape(s.shape)


def _fitted(survival: Function, edges: np.ndarray, typical: float) -> _Panels:
    """Halve the panels between these edges until their polynomials fit."""
    nodes = np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)  # with the ends, so no corner hides
    fit = np.linalg.inv(legendre.legvander(nodes, _DEGREE)).T
    left, right = edges[:-1], edges[1:]
    accepted: list[_Panels] = []
    while len(left):
        half = (right - left) / 2
        series = survival(left[:, None] + half[:, None] * (1 + nodes)) @ fit
        if len(left) > _MOST_PANELS or not np.isfinite(series).all() or len(accepted) > 200:
            raise ConvergenceError(
                "the service time's distribution is too rough to transform; a histogram may have "
                f"{_MOST_PANELS // 2:,} bins"
            )
        weight = np.minimum(half / np.clip(left, 1e-5 * typical, typical), 1)
        good = np.abs(series[:, -2:]).max(axis=1) * weight < _FIT
        accepted.append(_Panels(left, right, series).where(good))
        middle = (left + half)[~good]
        left, right = np.append(left[~good], middle), np.append(middle, right[~good])
    return _Panels(*(np.concatenate(column) for column in zip(*accepted, strict=True)))


def _jumps(density: Function, panels: _Panels) -> np.ndarray:
    """Return where the density jumps: follow the half that changes more, while the change lasts."""
    inner = panels.where((panels.left > 0) & (panels.right < panels.right.max()))
    low, high = inner.left, inner.right
    at_low, at_high = density(low), density(high)
    least_change = np.abs(at_high - at_low) / 16 + 1e-9 * (at_low + at_high)
    while (high - low > np.spacing(low)).any():
        middle = (low + high) / 2
        at_middle = density(middle)
        is_left = np.abs(at_middle - at_low) > np.abs(at_high - at_middle)
        low, at_low = np.where(is_left, [low, at_low], [middle, at_middle])
        high, at_high = np.where(is_left, [middle, at_middle], [high, at_high])
        lasts = np.abs(at_high - at_low) > least_change
        low, high, at_low, at_high, least_change = (
            column[lasts] for column in (low, high, at_low, at_high, least_change)
        )
    return high


def _of_lines(panels: _Panels) -> Function:
    """Transform straight panels, each a step and a ramp. Horner's rule sums from the right."""
    left, right, series = panels.where(np.argsort(-panels.left))
    mean, slope = series[:, :2].T
    widths, gaps = right - left, left - np.append(left[1:], 0.0)
    rows = np.column_stack([widths, widths * (mean + slope), -2 * widths * slope, gaps]).tolist()

    def transform(s: np.ndarray) -> np.ndarray:
        # Equal bins have only a few widths, which differ by rounding.
        delay = functools.lru_cache(_KEPT_WIDTHS)(lambda gap: np.exp(-s * gap))
        shapes = functools.lru_cache(_KEPT_WIDTHS)(lambda width: step_and_ramp(s * width))
        total = np.zeros(len(s), complex)
        for width, height, drop, gap in rows:
            step, ramp = shapes(width)
            total = (total + height * step + drop * ramp) * delay(gap)
        return total

    return transform


def _of_curves(panels: _Panels) -> Function:
    """Transform curved panels: by Gauss's rule, or by parts where they oscillate fast."""
    left, right, series = panels
    half, (nodes, weights) = (right - left) / 2, legendre.leggauss(_NODES)
    weighted = legendre.legval(nodes, series.T) * weights
    slopes = [legendre.legder(series.T, order) for order in range(_DEGREE + 1)]
    ends = np.array([legendre.legval([-1.0, 1.0], slope) for slope in slopes])

    def transform(s: np.ndarray) -> np.ndarray:
        total = np.zeros(len(s), complex)
        for panel in range(len(left)):
            alive = s.real * left[panel] < 50
            slow = alive & (np.abs(s) * half[panel] < _FAST_OSCILLATION)
            places = left[panel] + half[panel] * (1 + nodes)
            total[slow] += np.exp(-np.outer(s[slow], places)) @ weighted[panel] * half[panel]
            if len(fast := s[alive & ~slow]):
                # Neighbours share an edge exactly, so their terms cancel at any frequency.
                sums = polynomial.polyval(1 / (fast * half[panel]), ends[:, panel])
                first, last = sums * np.exp(-np.outer([left[panel], right[panel]], fast))
                total[alive & ~slow] += (first - last) / fast
        return total

    return transform
