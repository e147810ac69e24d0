"""Whether a window of a network's simulation shows the equilibrium, and whether there is one."""

import math
from collections.abc import Mapping

import numpy as np

from sojourn.engine.simulation.confidence import independent_half_width, student
from sojourn.engine.simulation.networks.blueprint import Blueprint
from sojourn.engine.simulation.networks.ensemble import Window
from sojourn.engine.simulation.networks.limits import ratio_and_error
from sojourn.statespace.networks.network import Station
from sojourn.statespace.networks.traffic import Unstable, onward, open_flows

_FALSE_ALARM = 1e-4
"""The chance that noise alone passes for a change."""
_LEAST_DRIFT = 0.05
"""A smaller change of a mean queue, in standard deviations, is none, even if there is no noise."""
_MOST_MEMORY = 0.5
"""The share of a queue's variance that may be left in its means over spans like the warm-up."""
_FEWEST_WARM_UPS = 2.5
"""A shorter window is held to the same share, as its memory cannot be seen to outlast it."""
_RESIDUAL_SERVICES = 3
"""The warm-up lasts at least so many mean residual service times."""
_LEAST_GROWTH = 0.3
"""A smaller relative rise of the queues from one window to the next raises no doubt."""
_LINEAR = 0.8
"""The power of time from which growth is steady. A stable queue fills as its square root."""
_LONG_QUEUE = 100
"""The jobs from which steady growth is suspect."""
_VERY_LONG_QUEUE = 2000
"""The jobs from which steady growth ends the run before its last window."""


class Prospects:
    """What the network's description says about how it fills."""

    def __init__(self, blueprint: Blueprint, samples: int) -> None:
        network = blueprint.network
        flows = {name: open_flows(network, name) for name in network.open_classes}
        places = {name: at for at, name in enumerate(network.names)}
        # Even in a closed class, the tasks that a join does not wait for may pile up.
        branches = [to for s in network.stations if s.quorum < len(s.fork) for to in s.fork]
        left_behind = {name: onward(network, name, branches, True) for name in network.population}
        self.jobs = float(network.jobs)
        """Roughly how many jobs the network holds."""
        self.warm_up_time, self.slowest = 0.0, ""
        """The time that the longest services and rarest visits need, and their station."""
        self.unbounded = np.zeros(len(blueprint.visits), bool)
        """By handling, whether its queue could grow for ever."""
        for row, (station, name) in enumerate(blueprint.visits):
            handling = station.by_class[name]
            if gaps := handling.interarrival:
                self._wait_for(_RESIDUAL_SERVICES * gaps.mean * (gaps.squared_cv - 1) / 2, station)
            if (law := handling.service) is None:
                continue
            if station.servers < math.inf and not (handling.abandonment or station.capacity):
                self.unbounded[row] = name in flows or station.name in left_behind[name]
            needed = _RESIDUAL_SERVICES * law.mean * (1 + law.squared_cv) / 2 / max(station.speeds)
            if name in flows:
                flow = flows[name][places[station.name]]
                held = min(flow * law.mean, station.servers)
                if (excess := flow - station.top_speed / law.mean) > 0:
                    held += excess / handling.abandonment if handling.abandonment else math.inf
                held = min(held, station.capacity or math.inf)
                self.jobs += held if held < math.inf else 0.0
                needed = max(needed, 1 / flow) if flow * law.mean * samples > 10 else 0.0
            elif not network.population[name]:
                continue
            self._wait_for(needed, station)

    def _wait_for(self, time: float, station: Station) -> None:
        if time > self.warm_up_time:
            self.warm_up_time, self.slowest = time, station.name


def doubt(window: Window, prospects: Prospects, samples: int, bunching: float) -> str | None:
    """Say why a window of an even number of parts may not show the equilibrium. Collective."""
    visits, tally = window.ensemble.blueprint.visits, window.tally
    drifting = _drifting_queues(window, _LEAST_DRIFT * np.sqrt(tally.queue_variances))
    if drifting.any():
        return f"the queue at '{visits[drifting.argmax()][0].name}' was still changing"
    warm_ups = (window.ensemble.steps - window.warm_up) / window.warm_up
    memory = tally.memories * max(warm_ups, _FEWEST_WARM_UPS)
    if memory.max() > _MOST_MEMORY:
        return f"the replications disagree on the queue at '{visits[memory.argmax()][0].name}'"
    if window.warm_up_time < prospects.warm_up_time:
        return f"the services at '{prospects.slowest}' are too long or too rare for so short a run"
    if (overdue := window.overdue()) > max(bunching, window.timings / samples):
        return f"{overdue:,} timings took longer than the whole warm-up"
    shares = ratio_and_error(tally.through, tally.ended)[0]
    early, late = window.halves()
    surplus = late.through - early.through - np.outer(late.ended - early.ended, shares)
    if _differ(surplus, independent_half_width(samples) * tally.ended.mean() / 2).any():
        return "the timings were still changing"
    return None


def _drifting_queues(window: Window, least: np.ndarray | float) -> np.ndarray:
    """Mark the handlings whose mean queue differs by `least` between the halves of a window."""
    early, late = window.halves()
    return _differ(late.queues - early.queues, least)


def _differ(differences: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Mark the columns whose mean over the replications is surely not 0, and above `least`."""
    rows, columns = differences.shape
    errors = differences.std(axis=0, ddof=1) / math.sqrt(rows)
    noise = student(rows, _FALSE_ALARM / columns) * errors
    return np.abs(differences.mean(axis=0)) > np.maximum(noise, least)


class GrowthWatch:
    """Follows the queues that have no bound from window to window.

    It takes their sum, as under priorities the excess can swing from one queue to another.
    """

    def __init__(self, prospects: Prospects) -> None:
        self.prospects, self._time = prospects, 0.0
        self._totals = np.zeros(1)
        """By replication, their mean sum in the window before."""
        self.suspicion: Unstable | None = None
        """The error to raise, while the queues grow in step with time."""

    def state(self) -> dict[str, np.ndarray]:
        """Return what a checkpoint must keep of the earlier windows."""
        found = {"time": self._time, "totals": self._totals, "suspicion": str(self.suspicion or "")}
        return {name: np.array(value) for name, value in found.items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from a `state`."""
        self._time, self._totals = float(state["time"]), state["totals"]
        self.suspicion = Unstable(text) if (text := str(state["suspicion"])) else None

    def doubt(self, window: Window) -> str | None:
        """Say if the queues have grown since the last window. A window's halves may not show it."""
        if not self._time:
            return None
        queues = window.tally.queues * self.prospects.unbounded
        growth = queues.sum(axis=1) - self._totals
        least = _LEAST_GROWTH * (1 + self._totals.mean())
        if growth.mean() < 0 or not _differ(growth[:, None], least).any():
            return None
        station = window.ensemble.blueprint.visits[queues.mean(axis=0).argmax()][0]
        return f"the queue at '{station.name}' was still growing, and may be unstable"

    def check(self, window: Window, is_last: bool) -> None:
        """Raise `Unstable` if two windows in a row, or the last, show steady growth."""
        blueprint, tally = window.ensemble.blueprint, window.tally
        queues = tally.queues * self.prospects.unbounded
        totals, time = queues.sum(axis=1), window.warm_up_time + tally.span.mean() / 2
        is_steady = (
            self._time > 0
            and totals.mean() > self._totals.mean() * (time / self._time) ** _LINEAR
            and totals.mean() > max(2 * totals.std(), _LONG_QUEUE)
            and window.warm_up_time >= self.prospects.warm_up_time
            # While a bounded queue still fills or drains, it may hold others up only for now.
            and not (_drifting_queues(window, 1.0) & ~self.prospects.unbounded).any()
        )
        was_steady, self.suspicion = self.suspicion is not None, None
        self._time, self._totals = time, totals
        if not is_steady:
            return
        longest = queues.mean(axis=0)
        self.suspicion = Unstable(
            f"the network is unstable: the queue at '{blueprint.visits[longest.argmax()][0].name}' "
            f"grows steadily in simulation, to {longest.max():,.0f} jobs by t = {time:.3g}; give "
            "it more servers or a capacity"
        )
        if is_last or (was_steady and totals.mean() > _VERY_LONG_QUEUE):
            raise self.suspicion
