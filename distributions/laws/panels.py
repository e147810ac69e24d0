"""Integrals against a law, by Gauss-Legendre rules on panels that follow its shape.

On each panel the density is a polynomial to within rounding, relative to its own size there. So
the far tail keeps its digits. Against exp(-i w t) that polynomial is integrated exactly (Filon's
rule), and the same nodes serve every frequency.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from sojourn.core.precision import SUMMING
from sojourn.distributions.laws.law import Law, Pair

NODES = 20
"""On each panel."""
_NEGLIGIBLE = 1e-60
"""The probability that may be left unresolved at each end of a law."""
_MOST_RISE = 6.0
"""The most by which the logarithm of the density may vary on a panel."""
_MOST_BEND = 0.1
"""The largest second Legendre coefficient of that logarithm."""
_HALVINGS = 32
"""Towards time 0, panels are halved so often; twice as often if the law has mass there."""
_KINK_HALVINGS = 10
"""The same on both sides of a law's least and greatest time."""
_FAST_PHASE = 30.0
"""From this phase over half a panel, the recurrence of spherical Bessel functions is stable."""

_POINTS, _WEIGHTS = legendre.leggauss(NODES)
_TO_LEGENDRE = (legendre.legvander(_POINTS, NODES - 1) * (np.arange(NODES) + 0.5)).T * _WEIGHTS
"""Maps values at the nodes to Legendre coefficients."""
_FINE_POINTS, _FINE_WEIGHTS = legendre.leggauss(48)
_FINE_LEGENDRE = legendre.legvander(_FINE_POINTS, NODES - 1) * _FINE_WEIGHTS[:, None]


def gauss_rule(edges: np.ndarray) -> Pair:
    """Return nodes and weights by panel, for rising edges along the last axis."""
    halves = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + halves * (1 + _POINTS), halves * _WEIGHTS


class Panels:
    """A law as its `density` and `survival` function at some `nodes`, and its atoms."""

    def __init__(self, law: Law, more_edges: np.ndarray) -> None:
        """`more_edges` resolve the functions that are to be integrated against the law."""
        self.law, self.edges = law, _resolving_edges(law, more_edges)
        self.nodes, self.weights = (part.ravel() for part in gauss_rule(self.edges))
        self.survival, self.density = law.sf(self.nodes), self.density_at(self.nodes)
        # The first panel is too short to matter, and a density may be infinite at 0.
        discrete: Pair = law.atoms or (np.zeros(1), law.cdf(self.edges[1:2]))
        self.atoms, self.masses = discrete
        self.density[:NODES] = 0

    def density_at(self, times: np.ndarray) -> np.ndarray:
        """Return the law's density, which is 0 if the law is discrete."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.law.pdf(times)) if self.law.atoms is None else 0 * times

    @property
    def neglected(self) -> float:
        """The probability that the panels may miss."""
        return 0.0 if self.edges[-1] == self.law.kinks.max(initial=0.0) else 2 * _NEGLIGIBLE

    @cached_property
    def error(self) -> float:
        """The relative error of an integral, as the law's mass and mean show it."""
        of_mass = self.weights @ self.density + self.masses.sum() - 1
        of_mean = self.weights @ self.survival / self.law.mean - 1
        return float(abs(of_mass) + abs(of_mean)) + SUMMING

    def wave_weights(self, frequency: float) -> np.ndarray:
        """Return the weights that integrate a function at the nodes against exp(-i w t)."""
        halves = np.diff(self.edges) / 2
        turned = halves * np.exp(-1j * frequency * self.edges[:-1])
        return (turned[:, None] * (_legendre_waves(frequency * halves) @ _TO_LEGENDRE)).ravel()


def _legendre_waves(phases: np.ndarray) -> np.ndarray:
    """Return the integral of P_n(x) exp(-i z (1 + x)) over [-1, 1], by phase z and degree n."""
    found = np.empty((len(phases), NODES), complex)
    is_slow = np.abs(phases) < _FAST_PHASE
    # The wave is 1 plus a rest, so that a short panel's rounding does not swamp that rest.
    found[is_slow] = np.expm1(-1j * np.outer(phases[is_slow], 1 + _FINE_POINTS)) @ _FINE_LEGENDRE
    found[is_slow, 0] += 2
    z = phases[~is_slow]
    bessels = [np.sin(z) / z, (np.sin(z) / z - np.cos(z)) / z]
    for degree in range(1, NODES - 1):
        bessels.append((2 * degree + 1) / z * bessels[-1] - bessels[-2])
    turns = np.outer(2 * np.exp(-1j * z), np.resize([1, -1j, -1, 1j], NODES))
    found[~is_slow] = turns * np.transpose(bessels)
    return found


def _resolving_edges(law: Law, more_edges: np.ndarray) -> np.ndarray:
    """Return edges at the law's kinks and in geometric series, halved where the density asks."""
    shortest = min(law.mean, more_edges[more_edges > 0].min(initial=math.inf)) / 2**_HALVINGS
    if law.cdf(np.array([shortest]))[0] > _NEGLIGIBLE:
        shortest /= 2**_HALVINGS
    doubling = [shortest]
    while law.sf(np.array(doubling[-1:]))[0] > _NEGLIGIBLE:
        doubling.append(2 * doubling[-1])
    kinks, steps = law.kinks, 0.5 ** np.arange(1, _KINK_HALVINGS + 1)
    near_kinks = np.append(np.outer(kinks[:1], 1 + steps), np.outer(kinks[-1:], 1 - steps))
    edges = np.unique(np.concatenate([[0.0], doubling, kinks, near_kinks, more_edges]))
    for _ in range(_HALVINGS):
        edges = edges[: np.argmax(law.sf(edges) <= _NEGLIGIBLE) + 1]
        if law.atoms is not None or not (is_rough := _rough_panels(law, edges)).any():
            break
        edges = np.union1d(edges, (edges[:-1] + np.diff(edges) / 2)[is_rough])
    return edges


def _rough_panels(law: Law, edges: np.ndarray) -> np.ndarray:
    """Mask the panels, but for the first, on which the density is far from any polynomial."""
    with np.errstate(all="ignore"):
        logs = np.log(law.pdf(gauss_rule(edges)[0]))
        bends = np.abs(logs @ _TO_LEGENDRE[2])
        is_smooth = (np.ptp(logs, axis=1) <= _MOST_RISE) & (bends <= _MOST_BEND)
    return ~is_smooth & (law.cdf(edges[1:]) > _NEGLIGIBLE) & (edges[:-1] > 0)
