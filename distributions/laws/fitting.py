"""Phase-type laws that come ever closer to any law, where an answer depends on it.

A fit is a line of phases that a job enters anywhere (Cumani's canonical form). Once the rates are
chosen, its survival function is linear in the chances of each entry, so least squares finds those.
The errors that it makes small are relative ones, as a rare event may rest on a rare service time.
"""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from sojourn.distributions.laws.gamma import Gamma
from sojourn.distributions.laws.law import Law
from sojourn.distributions.laws.phases import Phases
from sojourn.distributions.roots import bisect, bracket

PHASES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
"""By order, the phases of a fit. A law that varies little gets more."""
_NARROW = 1 / 40
"""Below this squared coefficient of variation, all phases have one rate."""
_LATTICE_REACH = 3
"""How many means such phases may span."""
_REGULAR = 0.2
"""Below this one, there are twice as many phases."""
_POINTS_PER_OCTAVE = 24
"""At how many times in each doubling the curves are compared."""
_RELATIVE = 0.9
"""An error at a share p weighs p to minus this power, so that the bulk is the closer fit."""
_USUAL_START = 0.03
"""The share of the shortest times whose errors count absolutely, unless a focus asks for more."""
_MOMENT_WEIGHTS = (1e5, 1e5, 1e4, 10.0)
"""Those of the relative errors in the moments, from order 0."""
_SEARCH_STEPS = 60
"""How many lines are tried near the best of a grid."""


class Focus(NamedTuple):
    """The part of a law that an answer depends on."""

    rarest: float = 1e-6
    """The share of the longest times, or of the shortest, that can be left out."""
    earliest: float = math.inf
    """The least time that is asked about."""
    latest: float = math.inf
    """The time beyond which the law cannot act on the answer."""


@dataclass(frozen=True)
class Fit(Law):
    """A line of phases: phase k comes first with the chance `entries[k]`, and lasts `stays[k]`."""

    name = "fitted"
    entries: tuple[float, ...]
    stays: tuple[float, ...]
    misfit: float = 0.0
    """How far it is from the true law, in a measure that is the same for all fits of that law."""

    @classmethod
    def of(cls, entries: np.ndarray, stays: np.ndarray, mean: float) -> Fit:
        """Drop the phases that no job reaches, and scale to the mean."""
        first = int(np.flatnonzero(entries)[0])
        entries, stays = entries[first:] / entries.sum(), stays[first:]
        stays = stays * (mean / (entries @ _line_moments(stays, 1)))
        return cls(tuple(entries.tolist()), tuple(stays.tolist()))

    @property
    def phase_count(self) -> int:
        return len(self.stays)

    @cached_property
    def phases(self) -> Phases:
        return Phases.in_line(np.array(self.entries), 1 / np.array(self.stays))

    def moment(self, order: int) -> float:
        return float(self.phases.initial @ _line_moments(np.array(self.stays), order))


@functools.lru_cache(256)
def fit(law: Law, order: int, focus: Focus) -> Fit:
    """Return a phase-type law with this one's mean. It has more phases with each `order` from 0."""
    # Least squares keep more moments, but ripple beside an edge, which shows at a given time.
    has_edge = focus.earliest < math.inf and not law.sf(np.array([_LATTICE_REACH * law.mean]))[0]
    if law.squared_cv < _NARROW or has_edge:
        return _on_lattice(law, 4 * 2**order, focus.rarest)
    return _Target(law, PHASES[order] * (1 + (law.squared_cv < _REGULAR)), focus).best_fit()


def _line_moments(stays: np.ndarray, order: int) -> np.ndarray:
    """Return, by first phase, a raw moment of the time to the end of the line."""
    moments = np.ones(len(stays))
    for k in range(1, order + 1):
        moments = k * (stays * moments)[::-1].cumsum()[::-1]
    return moments


def _time_beyond(law: Law, share: float) -> float:
    """Return the time that this share of the delays exceeds."""

    def is_past(time: float) -> bool:
        return bool(law.sf(np.array([time]))[0] <= share)

    return bisect(is_past, *bracket(is_past, law.mean, 1e200), 30)[1]


def _on_lattice(law: Law, phases: int, rarest: float) -> Fit:
    """Round the time to whole phases. They add mean^2 / phases to the variance, so narrow it."""
    kept = math.sqrt(max(1 - 1 / (phases * law.squared_cv), 0.0)) if law.squared_cv else 0.0
    chances = np.eye(1, phases, phases - 1)[0]
    if kept:
        reach = 1 + kept * (_time_beyond(law, rarest) / law.mean - 1)
        count = min(math.ceil(phases * reach), _LATTICE_REACH * phases)
        edges = law.mean * (1 + ((np.arange(1, count) + 0.5) / phases - 1) / kept)
        chances = -np.diff([1.0, *law.sf(np.maximum(edges, 0.0)), 0.0])
    misfit = (1 - kept) / phases  # for a fixed time, the variance that the phases add
    return replace(Fit.of(chances[::-1], np.ones(len(chances)), law.mean), misfit=misfit)


class _Target:
    """A law's curve at the times where a fit must follow it. Its mean is the unit of time."""

    def __init__(self, law: Law, phases: int, focus: Focus) -> None:
        unit = law.mean
        self.unit, self.phases = unit, phases
        rarest = max(focus.rarest, 0.1 ** (phases + 1))  # more would only spoil the bulk
        start = float(law.cdf(np.array([min(focus.earliest / 2, 1e100 * unit)]))[0])
        start = min(max(start, rarest, 1e-12), _USUAL_START) if start else _USUAL_START
        self.first = min(max(_time_beyond(law, 1 - start / 10) / unit, 1e-9), 0.1)
        end = _time_beyond(law, rarest) / unit
        end = _time_beyond(law, rarest / end) / unit  # a long service is met more often
        self.last = 2 * max(min(end, focus.latest / unit), 4.0)
        self.octaves = math.ceil(math.log2(self.last / self.first))
        self.first = self.last / 2**self.octaves
        within = self.first * (1 + np.arange(1, _POINTS_PER_OCTAVE + 1) / _POINTS_PER_OCTAVE)
        times = self.times = np.outer(2.0 ** np.arange(self.octaves), within).ravel()

        self.survival, cdf = law.sf(unit * times), law.cdf(unit * times)
        self.is_early = cdf < 0.5
        # Phases blur each time, so a tail that falls faster than that cannot be followed.
        blurred = self.survival * Gamma(phases, phases).sf(times[:, None] / times)
        floors = np.maximum(blurred.max(axis=1), rarest / end)
        smaller = np.where(self.is_early, cdf, self.survival)
        self.weights = np.maximum(smaller, np.where(self.is_early, start, floors)) ** -_RELATIVE
        # A moment beyond the mean may rest on times that do not matter.
        count = 2 if self.last < end else len(_MOMENT_WEIGHTS)
        moments = [1.0, *(law.moment(k) / unit**k for k in range(1, count))]
        self.moments = [moment for moment in moments if moment < math.inf]
        self.goal = np.append(smaller * self.weights, _MOMENT_WEIGHTS[: len(self.moments)])

    def best_fit(self) -> Fit:
        """Search the lines whose stays fall in a geometric progression, which may be bent."""
        from scipy.optimize import minimize

        widest = math.log(self.last / self.first)
        shortest = max(self.first / 4, self.phases**-3)  # less would only make the chain stiff

        def stays_of(logs: np.ndarray) -> np.ndarray:
            reach, spread, bend = np.exp(np.clip(logs, [-5, 0, -2], [30, widest, 3]))
            stays = spread ** (np.linspace(1, 0, self.phases) ** bend)
            return np.maximum(stays * (reach / stays.sum()), shortest)

        def residual(logs: np.ndarray) -> float:
            return math.log(self._entries(stays_of(logs))[1] + 1e-12)

        reaches = np.linspace(0.2, math.log(self.last), 5)
        grid = product(reaches, widest * np.array([0.03, 0.25, 0.5, 0.75]), (-0.4, 0.3, 1.0))
        best = min(map(np.array, grid), key=residual)
        simplex = best + np.vstack([np.zeros(3), np.diag([0.4, widest / 10, 0.4])])
        options = {"initial_simplex": simplex, "maxfev": _SEARCH_STEPS}
        stays = stays_of(minimize(residual, best, method="Nelder-Mead", options=options).x)
        entries = self._entries(stays)[0]
        gaps = np.abs(self._survivals(stays) @ entries - self.survival)
        return replace(
            Fit.of(entries, stays, self.unit), misfit=float(np.trapezoid(gaps, self.times))
        )

    def _entries(self, stays: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the best chances of entering a line at each phase, and their weighted error."""
        from scipy.optimize import nnls

        curves = self._survivals(stays)
        curves[self.is_early] = 1 - curves[self.is_early]
        held = [
            _MOMENT_WEIGHTS[k] * _line_moments(stays, k) / moment
            for k, moment in enumerate(self.moments)
        ]
        system = np.vstack([curves * self.weights[:, None], *held])
        sizes = np.linalg.norm(system, axis=0)
        entries, residual = nnls(system / sizes, self.goal, maxiter=100 * len(stays))
        return entries / sizes, residual

    def _survivals(self, stays: np.ndarray) -> np.ndarray:
        """Return, by time and by first phase, the chance of not having ended.

        Only positive numbers are added and multiplied, so tiny chances keep their digits.
        """
        from scipy.linalg import expm

        generator, span = Phases.in_line(stays, 1 / stays).generator(), self.first
        stride, early = expm(span / _POINTS_PER_OCTAVE * generator), [np.ones(len(stays))]
        for _ in range(_POINTS_PER_OCTAVE):
            early.append(stride @ early[-1])
        # `within` has the even times up to `span`, and `leap` moves them on by as much.
        within, leap, octaves = np.array(early[1:]), expm(span * generator), []
        for _ in range(self.octaves):
            octaves.append(within @ leap.T)
            within, leap, span = np.vstack([within, octaves[-1]])[1::2], leap @ leap, 2 * span
            np.fill_diagonal(leap, np.exp(-span / stays))  # which squaring would wear down
        return np.vstack(octaves)
