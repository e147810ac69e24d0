"""The mixed Poisson terms of a clock's law G, for uniformization at a rate q.

With N(t) the Poisson count of ticks, and a function f of the clock's age:

    firing[k] = integral of f(t) P(N(t) = k) dG(t)
    waiting[k] = integral of f(t) P(N(t) = k) (1 - G(t)) dt

The last term takes P(N(t) >= k), since a heavy tail leaves no k from which the rest is small.
"""

import math
import sys
from typing import NamedTuple, Protocol

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.distributions.laws import Law, Pair
from sojourn.distributions.laws.panels import NODES, Panels
from sojourn.engine.regenerative.process import NeedsPhases

_ROOT_STEP = 0.75
"""The width of a panel in sqrt(q t), where every Poisson term has a deviation of 1/2."""
_ROOT_MARGIN = 9.0
"""So far beyond sqrt(k), the term k has fallen by exp(-81) or more."""
_MOST_ENTRIES = 40_000_000
"""The most terms times nodes."""
_LARGEST_EXPONENT = 600.0
"""Growth is capped here, so that a term of 0 stays 0."""


class Weighting(Protocol):
    """A function f of the time since a round began."""

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return f at these times."""

    def on(self, panels: Panels) -> np.ndarray:
        """Return the weights that integrate a function at the nodes against f."""

    def of_stays(self, rates: np.ndarray) -> np.ndarray:
        """Return the integral of f(t) exp(-rate t) for each rate."""


class Discount(NamedTuple):
    """The weighting exp(-s t), which gives Laplace transforms."""

    s: complex = 0.0
    until: float = math.inf
    """It is 0 after this time, from the end of its panel on."""

    def at(self, times: np.ndarray) -> np.ndarray:
        sizes = self._sizes(times) * (times <= self.until)
        return sizes * np.exp(-1j * self.s.imag * times) if self.s.imag else sizes

    def on(self, panels: Panels) -> np.ndarray:
        weights = panels.wave_weights(self.s.imag) if self.s.imag else panels.weights
        is_kept = np.repeat(panels.edges[:-1] <= self.until, NODES)
        return weights * is_kept * self._sizes(panels.nodes)

    def of_stays(self, rates: np.ndarray) -> np.ndarray:
        shifted = rates + (self.s if self.s.imag else self.s.real)
        return 1 / np.where(shifted.real > 0, shifted, np.nan)

    def _sizes(self, times: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(-self.s.real * times, _LARGEST_EXPONENT))


class Power(NamedTuple):
    """The weighting t^order / order!, which gives moments. It is 0 from `until` on."""

    order: int
    until: float = math.inf

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.where(times < self.until, times**self.order, 0.0) / math.factorial(self.order)

    def on(self, panels: Panels) -> np.ndarray:
        return panels.weights * self.at(panels.nodes)

    def of_stays(self, rates: np.ndarray) -> np.ndarray:
        return rates ** -(self.order + 1.0)


class Instant(NamedTuple):
    """The weighting that picks the rounds which last exactly this `time`."""

    time: float

    def at(self, times: np.ndarray) -> np.ndarray:
        return 1.0 * (times == self.time)

    def on(self, panels: Panels) -> np.ndarray:
        return 0 * panels.weights

    def of_stays(self, rates: np.ndarray) -> np.ndarray:
        return 0 * rates


PLAIN = Power(0)
"""The weighting 1, which gives probabilities and mean times."""


class Ticks:
    """The terms 0 to `last` of one law, at one rate."""

    def __init__(self, law: Law, rate: float, last: int, edges: np.ndarray | None = None) -> None:
        """The panels get further `edges`, if any are given."""
        self.rate, self.last = rate, last
        more_edges = np.append(poisson_edges(rate, last), [] if edges is None else edges)
        self.panels = panels = Panels(law, more_edges)
        if (last + 1) * (len(panels.nodes) + len(panels.atoms)) > _MOST_ENTRIES:
            raise NeedsPhases(f"the {law.name} law spans too many events of the chain")
        self.at_nodes = tick_chances(rate * panels.nodes, last)
        self._at_atoms = tick_chances(rate * panels.atoms, last)

    @property
    def error(self) -> float:
        """The relative error of a usual term. That of P(N = k) grows as log k! does."""
        usual = min(self.rate * self.panels.law.mean, self.last) + 2
        return self.panels.error + 2 * ROUNDING * usual * math.log(usual)

    def terms(self, weighting: Weighting) -> Pair:
        """Return `firing` and `waiting`."""
        panels, weights = self.panels, weighting.on(self.panels)
        firing, waiting = real_product(
            weights * np.array([panels.density, panels.survival]), self.at_nodes
        )
        return firing + (weighting.at(panels.atoms) * panels.masses) @ self._at_atoms, waiting


def poisson_edges(rate: float, last: int) -> np.ndarray:
    """Return the edges of panels that resolve P(N(t) = k) for every k up to `last`."""
    return np.arange(0, math.sqrt(last) + _ROOT_MARGIN, _ROOT_STEP) ** 2 / rate


def tick_chances(means: np.ndarray, last: int) -> np.ndarray:
    """Return P(N = k) by mean and k, and in the last column P(N >= `last`)."""
    from scipy.special import gammainc, gammaln

    counts, logs = np.arange(last + 1), np.log(np.maximum(means, sys.float_info.min))
    chances = np.exp(logs[..., None] * counts - gammaln(counts + 1) - means[..., None])
    chances[..., -1] = gammainc(last, means)
    return chances / chances.sum(axis=-1, keepdims=True)


def real_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return rows @ matrix, without a complex copy of the real matrix."""
    if np.iscomplexobj(rows):
        real, imaginary = np.array([rows.real, rows.imag]) @ matrix
        return real + 1j * imaginary
    return rows @ matrix
