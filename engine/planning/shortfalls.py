"""How an answer about a network can fall short by the cut of its queues.

The first cut neglects about the tolerance, which leaves a small answer no digits.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sojourn.distributions import poisson
from sojourn.engine.job import DEFAULT_TOLERANCE, Record
from sojourn.statespace.networks.network import Network

_DIGITS = 1e-6
"""The share of a figure that a cut may neglect, at the default tolerance."""
_NOTHING = 1e-30
"""A figure of 0 is believed once no more than this is neglected."""
_QUICK_STATES = 20_000
"""A chain up to this size is solved again even if early times could hardly meet its cut."""


class Figure(NamedTuple):
    """One reported number, and the neglected probability at which its relative error reaches 1."""

    name: str
    ruinous_mass: float
    time: float = math.inf
    """How long the network has run from its initial state, if that is all that matters."""


class CutTooCoarse(NamedTuple):
    """A cut that may spoil the digits of a figure."""

    figure: Figure
    neglected: float
    cut: int
    """The power of ten that the next cut may neglect."""

    @property
    def warning(self) -> str:
        return (
            f"the unbounded queues are cut where they neglect a mass of {self.neglected:.1e}, "
            f"which may spoil the digits of {self.figure.name}; no finer cut could be used"
        )


def cut_shortfall(
    figures: Iterable[Figure],
    network: Network,
    queue_bounds: Mapping[str, int],
    record: Record,
    tolerance: float,
    has_receded: bool,
) -> CutTooCoarse | None:
    """Judge the cut in a record. If it `has_receded`, an earlier refinement did not suffice."""
    neglected = record.neglected_mass or 0.0
    digits = _DIGITS * max(tolerance / DEFAULT_TOLERANCE, 1)

    def allowed(figure: Figure) -> float:
        return figure.ruinous_mass * digits or _NOTHING

    def risk(figure: Figure) -> float:
        if figure.time == math.inf or (record.states or 0) <= _QUICK_STATES:
            return neglected
        # Early values are small, but then too few jobs have arrived to meet a cut.
        room = min(queue_bounds[s.name] for s in network.stations if s.capacity is None)
        room -= sum(station.initial for station in network.stations)
        return min(neglected, poisson.tail_bound(arrival_rate(network) * figure.time, room + 1))

    if not (spoilt := [figure for figure in figures if risk(figure) > allowed(figure)]):
        return None
    goal = min(map(allowed, spoilt)) / 10
    if has_receded:  # as the mean of a fast-growing measure does
        goal = min(goal, neglected**1.5)
    worst = min(spoilt, key=lambda figure: figure.ruinous_mass)
    return CutTooCoarse(worst, neglected, math.floor(math.log10(max(goal, 1e-300))))


def arrival_rate(network: Network) -> float:
    """Return the rate at which jobs enter a network."""
    return sum(station.arrivals for station in network.stations)
