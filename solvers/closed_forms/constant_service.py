"""The M/D/1 queue, whose jumps and corners defeat numerical inversion. Times are in services."""

import math

import numpy as np
from flint import arb, ctx

from sojourn.distributions import poisson
from sojourn.distributions.distribution import Curves
from sojourn.distributions.steps import sums_around

_ASYMPTOTIC = 80
"""From this many services on, the tail of the FCFS wait is one exponential, to 1e-50."""
_LONGEST = 1_000_000
"""The most services for which a tail is summed."""


def fcfs_wait(load: float) -> tuple[Curves, float, float]:
    """Return the FCFS wait, by Erlang's alternating sum: its curves, error bound and horizon."""
    bits = 400 + int(2 * _ASYMPTOTIC * (3 - math.log2(load)))

    def erlang(time: float) -> tuple[arb, arb]:
        cdf = pdf = arb(0)
        term, step = (arb(load) * time).exp() * (1 - arb(load)), (-arb(load)).exp()
        for served in range(int(time) + 1):
            x = (served - arb(time)) * load
            cdf += term * x**served
            pdf += term * load * (x**served - (served * x ** (served - 1) if served else 0))
            term *= step / (served + 1)
        return pdf, 1 - cdf

    with ctx.workprec(bits):
        last_pdf, last_survival = erlang(_ASYMPTOTIC)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = np.empty((2, len(times)))
        with ctx.workprec(bits):
            for at, time in enumerate(times.tolist()):
                if time < _ASYMPTOTIC:
                    values[:, at] = [*map(float, erlang(time))]
                else:
                    fall = (-last_pdf / last_survival * (min(time, 1e200) - _ASYMPTOTIC)).exp()
                    values[:, at] = float(last_pdf * fall), float(last_survival * fall)
        return values[0], 1 - values[1], values[1]

    return curves, 1e-15 / (1 - load), math.inf


def busy_period(load: float) -> tuple[Curves, float, float]:
    """Return curves, error and horizon of a busy period after its first service (Borel's law)."""
    later = np.arange(_length(load), dtype=float)
    masses = poisson.probabilities(later, load * (later + 1)) / (later + 1)
    survival, error, horizon = _tail(masses, 1.0)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left = survival[np.minimum(times + 1, len(masses)).astype(int)]
        return np.zeros(len(times)), 1 - left, left

    return curves, error, horizon


def lcfs_wait(load: float) -> tuple[Curves, float, float]:
    """Return curves, error and horizon of the LCFS wait: a residual service and whole ones."""
    nodes, weights = np.polynomial.legendre.leggauss(8)

    def density(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        share = np.divide(part, whole + part, out=np.ones(whole.shape), where=whole > 0)
        return load * share * poisson.probabilities(whole, load * (whole + part))

    def mass(whole: np.ndarray, part: np.ndarray | float) -> np.ndarray:
        """Integrate from whole + part to whole + 1."""
        half = np.broadcast_to((1 - part) / 2, whole.shape)
        return half * (weights @ [density(whole, 1 - half * (1 - node)) for node in nodes])

    masses = mass(np.arange(_length(load), dtype=float), 0.0)
    survival, error, horizon = _tail(masses, load)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whole, part = np.divmod(np.minimum(times, len(masses) - 1), 1)
        left = survival[whole.astype(int) + 1] + mass(whole, part)
        return density(whole, part), 1 - left, left

    return curves, error, horizon


def _length(load: float) -> int:
    """Return how many services make the tail negligible, if that is affordable."""
    return int(min(20 + 70 / max(load - 1 - math.log(load), 1e-12), _LONGEST))


def _tail(masses: np.ndarray, total: float) -> tuple[np.ndarray, float, float]:
    """Return the mass from each index on, its error bound, and the last time that it covers."""
    survival = sums_around(masses)[1]
    index = np.arange(len(masses)) + 2
    error = 1e-14 + 1e-15 * float(masses @ (index * np.log(index)))
    if len(masses) < _LONGEST:
        return survival, error + abs(total - survival[0]), math.inf
    return survival + (total - survival[0]), error, len(masses) - 2.0
