"""Where to cut the unbounded queues of an open network, and how much probability that costs.

A cut queue loses arrivals as a full buffer does. The whole and the cut network agree until a job
is first lost that way, so the chance of such a loss bounds the error of any probability.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sojourn.distributions import poisson
from sojourn.statespace.networks.birth_death import (
    LONGEST_QUEUE,
    NEGLIGIBLE,
    queue_distribution,
    too_many_jobs,
)
from sojourn.statespace.networks.coverage import has_product_form
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import downstream, upstream
from sojourn.statespace.networks.stability import (
    is_overloaded,
    never_slows,
    stable_traffic,
    traffic_bounds,
)
from sojourn.statespace.networks.starts import QueueVectors

_TIGHTEST, _LOOSEST = 1e-250, 1e-4
_FINE, _SMALL_REGION = 1e-22, 20_000
"""A cut finer than the first is made only in so few vectors of queue lengths."""
_UNREACHED = 1e-25
_LONGEST_CONVOLUTION = 100_000

Cut = Callable[[float, int], tuple[int, float]]
"""Maps the probability that may be lost, and a number of jobs to add, to a bound and its loss."""


@dataclass(frozen=True)
class Truncation:
    region: QueueVectors
    neglected_mass: float = 0.0
    warnings: tuple[str, ...] = ()


class _Cuts(NamedTuple):
    """The cuts of an open network."""

    queues: dict[int, Cut]
    """By index, for each unbounded station."""
    total: Cut | None
    """For the number of jobs in the network, if its distribution is known."""
    proved: bool = True
    """False if the probabilities are estimates rather than bounds."""


def truncate(
    network: Network,
    tolerance: float,
    *,
    affordable: float,
    horizon: float | None = None,
    timed: int | None = None,
    longest_asked: int = 0,
    conditioned: bool = False,
) -> Truncation:
    """Bound every queue: up to a `horizon` from the initial state, or else at equilibrium.

    `timed` is the station of a timing, and `longest_asked` the longest queue that the user asks
    about. A question that is `conditioned` on its sources may start at that length. The tolerance
    is relaxed, with a warning, to keep within `affordable` vectors of queue lengths.
    """
    if (region := _finite_region(network)) is not None:
        return Truncation(region)
    wanted = allowed = max(tolerance, _TIGHTEST)
    negligible = min(NEGLIGIBLE, 1e-20 * wanted)
    if horizon is None:
        cuts = _equilibrium_cuts(network, timed, negligible)
    else:
        cuts = _transient_cuts(network, horizon, negligible)
        assert cuts.total is not None
        longest_asked = min(longest_asked, cuts.total(min(wanted, _UNREACHED), 0)[0])
    head_start = sum(station.initial for station in network.stations) + conditioned * longest_asked
    margins = (not conditioned) * longest_asked, head_start

    result = _apply_cuts(network, cuts, allowed, *margins)
    while allowed < _FINE and result.region.size() > _SMALL_REGION:
        allowed = min(1e3 * allowed, _FINE)
        result = _apply_cuts(network, cuts, allowed, *margins)
    if result.region.total > LONGEST_QUEUE:
        raise too_many_jobs("the network")
    while allowed < _LOOSEST and result.region.size() > affordable and result.neglected_mass:
        allowed = min(10 * allowed, _LOOSEST)
        result = _apply_cuts(network, cuts, allowed, *margins)
    unproved = ["the mass neglected in queues behind finite buffers is an estimate"] * (
        not cuts.proved
    )
    return replace(result, warnings=(*coarse_cut_warning(result.neglected_mass, wanted), *unproved))


def _finite_region(network: Network) -> QueueVectors | None:
    """Return the queue lengths of a network that needs no cut: closed, or with finite buffers."""
    capacities = [station.capacity for station in network.stations]
    if network.is_closed:
        bounds = tuple(min(capacity or network.jobs, network.jobs) for capacity in capacities)
        return QueueVectors(bounds, network.jobs, exactly=True)
    if None in capacities:
        return None
    bounds = tuple(capacity or 0 for capacity in capacities)
    return QueueVectors(bounds, sum(bounds))


def _apply_cuts(
    network: Network, cuts: _Cuts, allowed: float, spare: int, head_start: int
) -> Truncation:
    """Share out allowed / 2 equally among the cuts, and raise each bound by two numbers of jobs.

    The `spare` ones lower the loss. Those of the `head_start` may be there from the outset.
    """
    share = allowed / 2 / (len(cuts.queues) + 1)  # the other half is left to the solver
    bounds, neglected = [station.capacity or 0 for station in network.stations], 0.0
    for index, cut in cuts.queues.items():
        level, lost = cut(share, spare)
        bounds[index] = level + head_start
        neglected += lost
    total = sum(bounds)
    if cuts.total is not None:
        level, lost = cuts.total(share, spare)
        if level + head_start < total:
            total = level + head_start
            neglected += lost
    return Truncation(QueueVectors(tuple(min(bound, total) for bound in bounds), total), neglected)


def coarse_cut_warning(neglected_mass: float, tolerance: float) -> Iterator[str]:
    if neglected_mass > tolerance:
        yield (
            f"to keep the chain affordable, the unbounded queues are cut where they neglect a mass "
            f"of {neglected_mass:.1e}, which is above the tolerance"
        )


def _tail_cut(
    distribution: np.ndarray, weight: Callable[[np.ndarray], np.ndarray], negligible: float
) -> Cut:
    """Cut at the first level k from which P(jobs >= k) weight(k) stays small enough."""
    tail = np.append(distribution[::-1].cumsum()[::-1], 0.0) + negligible
    risks = tail * weight(np.arange(len(tail)))

    def cut(allowed: float, spare: int) -> tuple[int, float]:
        level = min(int(np.flatnonzero(risks > allowed).max(initial=0)) + 1, len(risks) - 1)
        return level + spare, float(risks[level : level + spare + 1].min())

    return cut


def _equilibrium_cuts(network: Network, timed: int | None, negligible: float) -> _Cuts:
    """Return cuts that hold at equilibrium.

    A loss at level k happens at rate inflow * P(k), and spoils at most as many timings as there
    are jobs. Timings begin at the rate of the timed station's traffic.
    """
    inflow, proved = stable_traffic(network)
    queues = {
        index: queue_distribution(station, inflow[index], negligible)
        for index, station in enumerate(network.stations)
        if station.capacity is None
    }
    jobs = 1 + sum(station.capacity or 0 for station in network.stations)
    jobs += sum(queue @ np.arange(len(queue)) for queue in queues.values())

    def cut(distribution: np.ndarray, rate: float) -> Cut:
        losses = (1.0 if timed is None else rate / inflow[timed]) * (1 if proved else 100)
        return _tail_cut(distribution, lambda level: 1 + losses * (level + jobs), negligible)

    total = None
    short = sum(map(len, queues.values())) <= _LONGEST_CONVOLUTION
    if has_product_form(network) and len(queues) > 1 and short:
        arrivals = sum(station.arrivals for station in network.stations)
        total = cut(functools.reduce(np.convolve, queues.values()), arrivals)
    return _Cuts({at: cut(queue, inflow[at]) for at, queue in queues.items()}, total, proved)


def _transient_cuts(network: Network, horizon: float, negligible: float) -> _Cuts:
    """Return cuts that hold from empty queues until the horizon; initial jobs come on top.

    No queue outgrows the arrivals upstream. One that keeps up with its traffic also stays below
    its stationary length, which meets level k at rate inflow * P(k - 1) at most.
    """
    arrivals = np.array([station.arrivals for station in network.stations])
    inflow, fed = traffic_bounds(network), downstream(network, arrivals > 0)
    monotone = all(map(never_slows, network.stations))

    def cut(index: int, station: Station) -> Cut:
        feeding = upstream(network, np.arange(len(arrivals)) == index)
        by_arrivals = _poisson_cut(float(arrivals @ feeding) * horizon)
        if not (monotone and fed[index]) or is_overloaded(station, inflow[index] * 1.0001):
            return by_arrivals
        if inflow[index] / station.rates[-1] > LONGEST_QUEUE / 4:
            return by_arrivals
        by_equilibrium = _tail_cut(
            queue_distribution(station, inflow[index], negligible),
            lambda level: np.full(len(level), 1 + inflow[index] * horizon),
            negligible,
        )
        return lambda allowed, spare: min(
            by_arrivals(allowed, spare), by_equilibrium(allowed, spare)
        )

    cuts = {at: cut(at, s) for at, s in enumerate(network.stations) if s.capacity is None}
    return _Cuts(cuts, _poisson_cut(float(arrivals.sum()) * horizon))


def _poisson_cut(mean: float) -> Cut:
    """Cut a Poisson count by Chernoff's bound."""

    def cut(allowed: float, spare: int) -> tuple[int, float]:
        if mean == 0 or mean > 1e12:
            return (spare, 0.0) if mean == 0 else (10**12, 1.0)
        level, lost = poisson.chernoff_cut(mean, allowed)
        if spare:
            lost = min(lost, max(poisson.tail_bound(mean, level + spare + 1), _TIGHTEST))
        return level + spare, lost

    return cut
