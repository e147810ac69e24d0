"""Where to cut unbounded queues, given the distributions of their lengths: guessed, or measured."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sojourn.statespace.networks.birth_death import stationary
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, NETWORK, Cuts, levels_of
from sojourn.statespace.networks.chain.steps import UNBOUNDED, NoChain
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.starts import QueueVectors
from sojourn.statespace.networks.traffic import most_jobs, open_flows

Lengths = Mapping[tuple[str, int], np.ndarray]
"""By cut, the probability of each length."""
LONGEST = 1_000_000
"""The most jobs at which a queue is cut by estimate."""
_HIGHEST_GUESS = 0.9
"""The load that is guessed for a queue that only losses upstream can keep stable."""


class Cut(NamedTuple):
    """Where a network's queues are cut, and what that costs."""

    cuts: Cuts
    neglected: float = 0.0
    """The probability of meeting a cut."""
    lengths: Lengths | None = None
    """The measured lengths from which `neglected` is estimated, if it is not a bound."""
    warnings: tuple[str, ...] = ()


def queue_lengths(network: Network, cuts: Cuts) -> QueueVectors:
    """Return the queue lengths that an exponential network can have within these cuts."""
    most = network.jobs or UNBOUNDED
    bounds = tuple(
        cuts.get((s.name, ALL_LEVELS), min(s.capacity or most, most)) for s in network.stations
    )
    return QueueVectors(bounds, network.jobs or cuts.get(NETWORK, sum(bounds)), network.is_closed)


def guessed_lengths(network: Network) -> Lengths:
    """Take each queue for a birth-death one, whose tail is longer if its service varies more."""
    flows = {name: open_flows(network, name) for name in network.open_classes}
    found: dict[tuple[str, int], np.ndarray] = {}
    queues = [(at, s) for at, s in enumerate(network.stations) if s.by_class and not s.fork]
    for at, station in queues:
        if most_jobs(network, station) < math.inf:
            continue
        closed = sum(network.population.get(name, 0) for name in station.by_class)
        levels = levels_of(network, station)
        inflows: dict[str, float] = {}
        for level, classes in enumerate(levels):
            inflows |= {name: flows[name][at] for name in classes if name in flows}
            key = station.name, level if level + 1 < len(levels) else ALL_LEVELS
            found[key] = np.append(np.zeros(closed), _birth_death(station, inflows))
    whole = [lengths for (_, level), lengths in found.items() if level == ALL_LEVELS]
    if len(whole) > 1 and not network.is_closed and sum(map(len, whole)) < 50_000:
        held = sum(station.capacity or 0 for _, station in queues)
        found[NETWORK] = np.append(np.zeros(held), functools.reduce(np.convolve, whole))
    return found


def _birth_death(station: Station, inflows: Mapping[str, float]) -> np.ndarray:
    if not (inflow := sum(inflows.values())):
        return 0.5 ** np.arange(1.0, 30)
    shares = [(flow / inflow, station.by_class[name]) for name, flow in inflows.items()]
    mean, second = (sum(p * h.service.moment(k) for p, h in shares if h.service) for k in (1, 2))
    impatience = min(handling.abandonment for share, handling in shares if share)
    if not impatience and inflow * mean >= station.top_speed:  # losses upstream may keep it stable
        inflow = _HIGHEST_GUESS * station.top_speed / mean
    variation = 1.0 if station.discipline == "ps" else min(second / mean / mean / 2, 8.0)
    count = 32
    while count <= LONGEST:
        jobs = np.arange(1, count + 1)
        busy, speeds = np.minimum(jobs, station.servers), np.array(station.speeds)
        completions = busy * speeds[np.minimum(jobs, len(speeds)) - 1] / mean
        deaths = completions + (jobs - busy) * impatience
        ratios = (inflow / deaths) ** np.where((jobs > busy) & (not impatience), 1 / variation, 1)
        lengths = stationary(ratios)
        if lengths[-1] < 1e-9:
            return lengths
        count *= 2
    raise NoChain(f"'{station.name}' may hold millions of jobs")


def risk(lengths: np.ndarray, cut: int) -> float:
    """Estimate what a cut changes: each job lost there is missed by about as many others."""
    return float(lengths[cut:].sum()) * (2 + cut)


def cut_for(lengths: np.ndarray, allowed: float) -> int:
    """Return the first cut with no more than this risk. The tail goes on as it ends."""
    lengths = np.trim_zeros(lengths, "b")
    risks = lengths[::-1].cumsum()[::-1] * (2 + np.arange(len(lengths)))
    last = len(lengths) - 1
    if risks[-1] <= allowed:
        return int(np.argmax(risks <= allowed))
    span = max(last // 4, 1)  # the last length holds what has been cut off, and is left out
    if last < 3 or not 0 < lengths[last - 1] < 0.999 * lengths[last - 1 - span]:
        return 2 * last + 4
    decay = math.log(lengths[last - 1] / lengths[last - 1 - span]) / span
    more = math.log(allowed / risks[-1]) / decay
    more += math.log1p(more / (2 + last)) / -decay
    return last + 1 + math.ceil(min(1.05 * more, 100 * last))


def cuts_for(lengths: Lengths, allowed: float) -> dict[tuple[str, int], int]:
    """Return cuts that share the allowed risk equally."""
    return {key: max(cut_for(each, allowed / len(lengths)), 1) for key, each in lengths.items()}


def queue_vectors(cuts: Cuts) -> float:
    """Count the ways in which the cut queues can be filled, by station and priority."""
    bounds = tuple(cut for key, cut in cuts.items() if key != NETWORK)
    return QueueVectors(bounds, min(cuts.get(NETWORK, sum(bounds)), sum(bounds))).size()
