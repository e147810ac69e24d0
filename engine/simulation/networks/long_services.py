"""What a run misses of the services that are too rare to have been drawn.

No sample shows these, but their laws do. After n draws, the longest share 3.7 / n of a law may
still be missing. In a line, a service of length x holds up about x jobs for about x each, so moment
k of a wait rests on moment k + 1 of the services, as in Takács's recursion for one server.
"""

import math

import numpy as np

from sojourn.engine.simulation.confidence import CONFIDENCE
from sojourn.engine.simulation.networks.blueprint import Blueprint
from sojourn.engine.simulation.networks.ensemble import Tally
from sojourn.statespace.networks.network import Station
from sojourn.statespace.networks.traffic import loads, open_flows

_MISSED = -math.log((1 - CONFIDENCE) / 2)
"""How often an event is expected in a run, if 2.5% of all runs lack it."""
_RATIOS = np.exp2(np.arange(-16, 101) / 4)
"""The times at which a law is tabulated, as multiples of its mean."""


class LongServices:
    """The tails of a network's service laws."""

    def __init__(self, blueprint: Blueprint) -> None:
        network, visits = blueprint.network, blueprint.visits
        flows = {name: open_flows(network, name) for name in network.open_classes}
        self._stations = []
        for at, (station, load) in enumerate(zip(network.stations, loads(network), strict=True)):
            if station.by_class and not station.fork:
                rows = [row for row, (visited, _) in enumerate(visits) if visited is station]
                own = [flows[name][at] if name in flows else math.nan for name in station.by_class]
                self._stations.append(_Services(station, rows, np.array(own), load))

    def share_of_timings(self, tally: Tally, kept_share: float) -> float:
        """Return the share of all timings that the missing services would hold up."""
        timings, found = max(tally.ended.sum() / kept_share, 1), 0.0
        for services in self._stations:
            if services.has_line:
                visiting = min(services.draws(tally).sum() / timings, 1.0)
                found += visiting * services.backlog * services.missing(tally, 1)
        return min(found, 1.0)

    def share_of_moment(self, tally: Tally, order: int, total_time: float) -> float:
        """Return the share of a moment that may be missing, if the timings add up to this time."""
        found = 0.0
        for services in self._stations:
            # A station adds no more to the timings than the time that jobs spend there.
            spent = tally.area[:, services.rows].sum()
            weight = 1.0 if spent >= total_time else spent / total_time
            if spent and order + services.has_line >= services.tail_index:
                return 1.0
            found = max(found, weight * services.missing(tally, order + services.has_line))
        return found


class _Services:
    """The service laws of one station.

    `rows` and `flows` have each class's handling and its rate of arrivals, NaN if it is closed.
    """

    def __init__(self, station: Station, rows: list[int], flows: np.ndarray, load: float) -> None:
        laws = [handling.service for handling in station.by_class.values() if handling.service]
        self.rows, self._flows, self._station = rows, flows, station
        self.has_line = station.servers < math.inf and station.discipline != "ps"
        self.backlog = load / (1 - load) if 0 < load < 1 and station.capacity is None else 1.0
        """The time for which a long service leaves jobs waiting, over its share of all work."""
        self.tail_index = min(law.tail_index for law in laws)
        self._means = np.array([law.mean for law in laws])
        self._survival = np.array([law.sf(law.mean * _RATIOS) for law in laws])

    def draws(self, tally: Tally) -> np.ndarray:
        """Return by class about how many services a run should have drawn."""
        span, station = float(tally.span.sum()), self._station
        busy = np.fmin(tally.area[:, self.rows].sum(axis=0), station.servers * span)
        closed = busy * max(station.speeds) / self._means
        return np.where(np.isnan(self._flows), closed, self._flows * span)

    def missing(self, tally: Tally, power: int) -> float:
        """Return the share of the services' moment of this order that a run may have missed."""
        expected = self.draws(tally)[:, None] * self._survival
        logs = power * np.log(np.outer(self._means, _RATIOS))

        def masses(beyond: np.ndarray) -> np.ndarray:
            return np.maximum(-np.diff(beyond, append=0.0), 0.0)

        whole, missed = masses(expected), masses(np.minimum(expected, _MISSED))
        if not whole.any():
            return 0.0
        powers = np.exp(np.minimum(logs - logs[whole > 0].max(), 0.0))
        return min(float((missed * powers).sum() / (whole * powers).sum()), 1.0)
