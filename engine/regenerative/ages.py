"""Paths that begin in the long run, while a clock has been running for some time.

Let rounds begin at the rates x, and let a path begin at the rate x exp(Q u) A when the clock is u
old. Uniformized, that is the sum of P(N(u) = m) x P^m A. So the paths that have r left on their
clock come at the rate of the sum of x P^m A times

    remaining[m](r) = integral over u of P(N(u) = m) g(u + r)

for the law's density g. With the survival function in place of g, it counts those with more left.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sojourn.distributions import poisson
from sojourn.distributions.laws.panels import NODES, Panels, gauss_rule
from sojourn.engine.regenerative.process import NeedsPhases
from sojourn.engine.regenerative.rounds import Round
from sojourn.engine.regenerative.ticks import (
    PLAIN,
    Ticks,
    Weighting,
    poisson_edges,
    real_product,
    tick_chances,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_PANEL_TICKS = 3
"""The mean number of ticks in a panel before the bulk of the law, where ages are Poisson-like."""
_LEAST_PANELS = 8
"""The fewest such panels."""
_MOST_WORK = 1e9
"""The most nodes times states times terms of a first round."""
_MOST_PANELS = 1_000


class Aged(NamedTuple):
    """The paths that begin while one clock runs."""

    clock: int
    ticks: Ticks
    """Those of the long run."""
    entries: np.ndarray
    """x P^m A, by term m and state."""

    @property
    def weights(self) -> np.ndarray:
        """How many paths begin in each state."""
        return self.ticks.terms(PLAIN)[1] @ self.entries


class FirstRound:
    """What aged paths do until their clock runs out or is dropped, for any weighting."""

    def __init__(self, aged: Aged, ticks: Ticks, step: csr_array) -> None:
        """From their beginning on, they move by the matrix `step` at the rate of the `ticks`."""
        law, before = ticks.panels.law, aged.ticks
        bulk = law.kinks.max(initial=law.mean)
        edges = np.arange(0, bulk, min(_PANEL_TICKS / before.rate, bulk / _LEAST_PANELS))
        ticks = Ticks(law, ticks.rate, ticks.last, edges)
        self.panels = panels = ticks.panels
        self.size = 2 * len(panels.nodes) * step.shape[0]
        """The work of one weighting, in multiplications."""
        if self.size * ticks.last > _MOST_WORK or len(panels.edges) > _MOST_PANELS:
            raise NeedsPhases("too much can happen during the rest of a service")
        self._at_nodes = np.zeros((2, len(panels.nodes), step.shape[0]))
        for sums, remaining in zip(self._at_nodes, _remaining(panels, before), strict=True):
            states = remaining @ aged.entries
            for chances in ticks.at_nodes.T:
                sums += chances[:, None] * states
                states = states @ step

    def run(self, weighting: Weighting) -> Round:
        """Return the firings and the time of these rounds."""
        weights = weighting.on(self.panels)
        return Round(*(real_product(weights, part) for part in self._at_nodes))


def _remaining(panels: Panels, ticks: Ticks) -> np.ndarray:
    """Return `remaining` for the density and the survival function, by node and term.

    It is carried from the last panel to the first, so that no integral crosses a kink.
    """
    found = np.zeros((2, len(panels.edges) - 1, NODES, ticks.last + 1))
    at_end = np.zeros((2, ticks.last + 1))
    for panel in reversed(range(found.shape[1])):
        start, end = panels.edges[panel : panel + 2]
        times = np.append(start, panels.nodes[panel * NODES :][:NODES])
        last = min(ticks.last, poisson.far_count(ticks.rate * (end - start), 12, 40))
        at_end[0, 0] += panels.masses[panels.atoms == end].sum()
        values = tick_chances(ticks.rate * (end - times), last) @ _shifts(at_end, last)
        values[..., : last + 1] += _within(panels, times, end, ticks.rate, last)
        at_end, found[:, panel] = values[:, 0], values[:, 1:]
    return found.reshape(2, -1, ticks.last + 1)


def _shifts(terms: np.ndarray, most: int) -> np.ndarray:
    """Return each row's terms after 0 to `most` more ticks. The last term keeps all beyond it."""
    padded = np.pad(terms, ((0, 0), (most, 0)))
    shifted = sliding_window_view(padded, terms.shape[1], axis=1)[:, ::-1].copy()
    shifted[..., -1] = terms[:, ::-1].cumsum(axis=1)[:, : most + 1]
    return shifted


def _within(panels: Panels, times: np.ndarray, end: float, rate: float, last: int) -> np.ndarray:
    """Return what clocks that run out by `end` add to `remaining` at these times."""
    spans, edges = end - times, poisson_edges(rate, last)
    edges = np.minimum(np.append(edges[edges < spans.max()], np.inf), spans[:, None])
    ages, weights = (part.reshape(len(times), -1) for part in gauss_rule(edges))
    distinct, which = np.unique(ages, return_inverse=True)
    lengths, sums = ages + times[:, None], np.zeros((2, len(times), len(distinct)))
    for row, values in zip(sums, (panels.density_at(lengths), panels.law.sf(lengths)), strict=True):
        np.add.at(row, (np.arange(len(times))[:, None], which), weights * values)
    return sums @ tick_chances(rate * distinct, last)
