"""Phase-type laws that come ever closer to any law, with its mean and mostly its variance.

A fit is a line of phases that a job enters anywhere (Cumani's canonical form). Once the rates are
chosen, its survival function is linear in the chances of each entry, so least squares finds those.
"""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sojourn.distributions.laws.law import Law
from sojourn.distributions.laws.phases import Phases
from sojourn.distributions.roots import bisect, bracket

_NARROW = 1 / 40
"""Below this squared coefficient of variation, all phases have one rate."""
_EVEN_POINTS = 256
"""How many evenly spaced times the survival functions are compared at."""
_POINTS_PER_OCTAVE = 4
"""How many more are in each doubling of time, for the start and the tail."""


@dataclass(frozen=True)
class Fit(Law):
    """A line of phases: phase k comes first with the chance `entries[k]`, and lasts `stays[k]`."""

    name = "fitted"
    entries: tuple[float, ...]
    stays: tuple[float, ...]
    misfit: float = 0.0
    """The area between its survival function and the true one, over the mean."""

    @classmethod
    def of(cls, entries: np.ndarray, stays: np.ndarray, mean: float) -> Fit:
        """Drop the phases that no job reaches, and scale to the mean."""
        entries = np.where(entries > 1e-14 * entries.max(), entries, 0.0)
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
def fit(law: Law, order: int) -> Fit:
    """Return a phase-type law near this one. Each `order` from 0 has 2 to 4 times the phases."""
    if law.squared_cv < _NARROW:
        return _on_lattice(law, 16 * 4**order)
    return _by_least_squares(law, 4 * 2**order * (1 + (law.squared_cv < 0.2)))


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


def _on_lattice(law: Law, phases: int) -> Fit:
    """Round the time to whole phases. They add mean^2 / phases to the variance, so narrow it."""
    kept = math.sqrt(max(1 - 1 / (phases * law.squared_cv), 0.0)) if law.squared_cv else 0.0
    chances = np.eye(1, phases, phases - 1)[0]
    if kept:
        reach = 1 + kept * (_time_beyond(law, 1e-7) / law.mean - 1)
        count = min(math.ceil(phases * reach), 3 * phases)
        edges = law.mean * (1 + ((np.arange(1, count) + 0.5) / phases - 1) / kept)
        chances = -np.diff([1.0, *law.sf(np.maximum(edges, 0.0)), 0.0])
    # As far as a deterministic time is from its fit, or less.
    misfit = 0.8 / math.sqrt(phases) * (1 - kept)
    return replace(Fit.of(chances[::-1], np.ones(len(chances)), law.mean), misfit=misfit)


def _by_least_squares(law: Law, phases: int) -> Fit:
    """Try lines that reach ever further, and whose early phases last ever longer."""
    from scipy.optimize import nnls

    unit, last = law.mean, max(2 * _time_beyond(law, 1e-7), 8 * law.mean) / law.mean
    first = min(max(_time_beyond(law, 1 - 1e-3) / unit, 1e-6), 0.02)
    step = min(1.5 * _time_beyond(law, 1e-2) / unit, 6.0) / _EVEN_POINTS
    octaves = math.ceil(math.log2(last / first))
    times = _grid(step, first, octaves)
    order, survival = np.argsort(times), law.sf(unit * times)
    # A long tail counts, as it fills queues.
    weights = 1 / np.sqrt(np.maximum(survival, np.exp(-times)).clip(1e-4))
    moments = np.array([law.moment(k) / unit**k for k in (1, 2, 3)])
    trusts = np.array([3e3, 3e2, 1.0]) * np.isfinite(moments)
    goal = np.concatenate([survival * weights, [1e4], trusts])

    def attempt(reach: float, growth: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        stays = growth ** (np.arange(phases)[::-1] / (phases - 1))
        stays *= reach / stays.sum()
        basis = _line_survivals(stays, step, first, octaves)
        held = [trusts[k - 1] * _line_moments(stays, k) / moments[k - 1] for k in (1, 2, 3)]
        system = np.vstack([basis * weights[:, None], np.full(phases, 1e4), *held])
        entries, residual = nnls(system, goal, maxiter=100 * phases)
        return residual, entries, stays, basis

    reaches = np.geomspace(max(moments[1], 1.05), max(last / 2, 2 * moments[1]), 7)
    spread = max(last / first, 10.0)
    growths = [1.0, *np.geomspace(3, spread, 7)]
    attempts = (attempt(reach, growth) for reach in reaches for growth in growths)
    _, entries, stays, basis = min(attempts, key=lambda found: found[0])
    misfit = np.trapezoid(np.abs(basis @ entries - survival)[order], times[order])
    return replace(Fit.of(entries, stays, unit), misfit=float(misfit))


def _grid(step: float, first: float, octaves: int) -> np.ndarray:
    """Return even times, then geometric ones."""
    within = first * 2 ** (np.arange(_POINTS_PER_OCTAVE) / _POINTS_PER_OCTAVE)
    geometric = np.outer(2.0 ** np.arange(octaves), within).ravel()
    return np.append(step * np.arange(1, _EVEN_POINTS + 1), geometric)


def _line_survivals(stays: np.ndarray, step: float, first: float, octaves: int) -> np.ndarray:
    """Return, by time of that grid and by first phase, the chance of not having ended."""
    from scipy.linalg import expm

    generator = Phases.in_line(stays, 1 / stays).generator()
    stride, rows = expm(step * generator), [np.ones(len(stays))]
    for _ in range(_EVEN_POINTS):
        rows.append(stride @ rows[-1])
    powers = expm(np.multiply.outer(_grid(step, first, 1)[_EVEN_POINTS:], generator))
    for _ in range(octaves):
        rows += list(powers.sum(axis=2))
        powers = powers @ powers
    return np.array(rows[1:])
