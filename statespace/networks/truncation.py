"""Where to cut the unbounded queues of an exponential network, with a bound on what that costs.

A cut queue loses arrivals as a full buffer does. The whole and the cut network agree until a job
is first lost that way, so the chance of such a loss bounds the error of any probability.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.distributions import poisson
from sojourn.statespace.model import Role
from sojourn.statespace.networks.birth_death import (
    LONGEST_QUEUE,
    NEGLIGIBLE,
    queue_distribution,
    too_many_jobs,
)
from sojourn.statespace.networks.chain.cuts import Cut, queue_lengths
from sojourn.statespace.networks.chain.question import NetworkQuestion
from sojourn.statespace.networks.chain.relevance import entrances
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, NETWORK
from sojourn.statespace.networks.conditions import stopping_levels
from sojourn.statespace.networks.coverage import has_product_form, is_exponential_timing
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import downstream, upstream
from sojourn.statespace.networks.stability import (
    is_overloaded,
    never_slows,
    stable_traffic,
    traffic_bounds,
)
from sojourn.statespace.networks.traffic import check_loads, open_flows

COARSEST = 1e-4
"""The most that is neglected to keep a chain affordable."""
_TIGHTEST = 1e-250
"""The least that is ever neglected."""
_FINE = 1e-22
"""Less than this is neglected only within `_SMALL_REGION` vectors of queue lengths."""
_SMALL_REGION = 20_000
_UNREACHED = 1e-25
"""A length that is so unlikely by the horizon need not be in the chain, even if asked about."""
_LONGEST_CONVOLUTION = 100_000
"""Queues that are longer together get no cut on their sum."""

Tail = Callable[[float, int], tuple[int, float]]
"""Maps the probability that may be lost, and a number of jobs to add, to a cut and its loss."""


class _Tails(NamedTuple):
    """The tails of an open network's queue lengths."""

    queues: dict[int, Tail]
    """By index, for each unbounded station."""
    total: Tail | None
    """For the number of jobs in the network, if its distribution is known."""
    proved: bool = True
    """False if the probabilities are estimates rather than bounds."""


def require_equilibrium(question: NetworkQuestion) -> None:
    """Refuse a network that is known to be unstable, even at stations that the question ignores."""
    whole, timing = question.whole, question.timing
    if not (question.is_memoryless and (timing is None or is_exponential_timing(whole, timing))):
        check_loads(whole)
    elif not whole.is_closed:
        stable_traffic(whole)


def needless_cut(question: NetworkQuestion) -> Cut | None:
    """Return cuts that lose nothing, since the passage ends before any is met, if there are any."""
    network, targets = question.network, [e for e, role in question.asked if role == Role.TARGET]
    if not (question.from_start and targets) or network.is_closed:
        return None
    if len(network.classes) > 1 or any(station.fork for station in network.stations):
        return None
    levels = stopping_levels(network, targets[0])
    unbounded = [station.name for station in network.stations if station.capacity is None]
    if all(name in levels for name in unbounded):
        return Cut({(name, ALL_LEVELS): levels[name] for name in unbounded})
    return None


def proven_cut(
    question: NetworkQuestion, tolerance: float, affordable: float, horizon: float | None = None
) -> Cut:
    """Cut every unbounded queue: up to a `horizon` from the initial state, or else at equilibrium.

    Less than half the `tolerance` is neglected, unless that takes more than `affordable` vectors
    of queue lengths. The cuts lie beyond the initial jobs and the lengths that are asked about.
    """
    network = question.network
    unbounded = [station.name for station in network.stations if station.capacity is None]
    if network.is_closed or not unbounded:
        return Cut({})
    if question.is_single_visit and network.stations[0].is_delay:
        return Cut({(unbounded[0], ALL_LEVELS): 1})  # the tagged job is alone
    allowed, asked = max(tolerance, _TIGHTEST), question.longest_asked(unbounded)
    negligible = min(NEGLIGIBLE, 1e-20 * allowed)
    if horizon is None:
        tails = _equilibrium_tails(question, negligible)
    else:
        tails = _transient_tails(network, horizon, negligible)
        assert tails.total is not None
        asked = min(asked, tails.total(min(allowed, _UNREACHED), 0)[0])
    head_start = sum(station.initial for station in network.stations)
    if Role.SOURCE in question.options:  # a path may start at the length that is asked about
        asked, head_start = 0, head_start + asked

    def cut_at(allowed: float) -> tuple[Cut, float]:
        cut = _cut(network, tails, allowed, asked, head_start)
        return cut, queue_lengths(network, cut.cuts).size()

    cut, size = cut_at(allowed)
    while allowed < _FINE and size > _SMALL_REGION:
        cut, size = cut_at(allowed := min(1e3 * allowed, _FINE))
    while allowed < COARSEST and size > affordable and cut.neglected:
        cut, size = cut_at(allowed := min(10 * allowed, COARSEST))
    unproved = ("the chance of long queues behind finite buffers is only estimated",)
    return cut if tails.proved else cut._replace(warnings=unproved)


def _cut(network: Network, tails: _Tails, allowed: float, spare: int, head_start: int) -> Cut:
    """Share out allowed / 2 equally among the cuts, and raise each by two numbers of jobs.

    The `spare` ones lower the loss. Those of the `head_start` may be there from the outset.
    """
    share = allowed / 2 / (len(tails.queues) + 1)  # the other half is left to the solver
    bounds, neglected = [station.capacity or 0 for station in network.stations], 0.0
    for index, tail in tails.queues.items():
        level, lost = tail(share, spare)
        bounds[index] = level + head_start
        neglected += lost
    total = sum(bounds)
    if tails.total is not None:
        level, lost = tails.total(share, spare)
        if level + head_start < total:
            total = level + head_start
            neglected += lost
    if total > LONGEST_QUEUE and allowed >= _FINE:
        raise too_many_jobs("the network")
    bounds = [min(bound, total) for bound in bounds]
    pairs = zip(network.stations, bounds, strict=True)
    cuts = {(s.name, ALL_LEVELS): bound for s, bound in pairs if bound != s.capacity}
    return Cut(cuts | ({NETWORK: total} if total < sum(bounds) else {}), neglected)


def _tabulated_tail(
    distribution: np.ndarray, weight: Callable[[np.ndarray], np.ndarray], negligible: float
) -> Tail:
    """Cut at the first level k from which P(jobs >= k) weight(k) stays small enough."""
    tail = np.append(distribution[::-1].cumsum()[::-1], 0.0) + negligible
    risks = tail * weight(np.arange(len(tail)))

    def cut(allowed: float, spare: int) -> tuple[int, float]:
        level = min(int(np.flatnonzero(risks > allowed).max(initial=0)) + 1, len(risks) - 1)
        return level + spare, float(risks[level : level + spare + 1].min())

    return cut


def _equilibrium_tails(question: NetworkQuestion, negligible: float) -> _Tails:
    """Return tails that hold at equilibrium.

    A loss at level k happens at rate inflow * P(k), and spoils at most as many timings as there
    are jobs. Timings begin at a share of their station's traffic.
    """
    network = question.network
    inflow, proved = stable_traffic(network)
    timed_inflow, share = _timed_traffic(question, inflow)
    queues = {
        index: queue_distribution(station, inflow[index], negligible)
        for index, station in enumerate(network.stations)
        if station.capacity is None
    }
    jobs = 1 + sum(station.capacity or 0 for station in network.stations)
    jobs += sum(queue @ np.arange(len(queue)) for queue in queues.values())

    def cut(distribution: np.ndarray, rate: float) -> Tail:
        losses = (1.0 if question.timing is None else rate / timed_inflow) * (1 if proved else 100)
        return _tabulated_tail(
            distribution, lambda level: (1 + losses * (level + jobs)) / share, negligible
        )

    total = None
    short = sum(map(len, queues.values())) <= _LONGEST_CONVOLUTION
    if has_product_form(network) and len(queues) > 1 and short:
        arrivals = sum(station.arrivals for station in network.stations)
        total = cut(functools.reduce(np.convolve, queues.values()), arrivals)
    return _Tails({at: cut(queue, inflow[at]) for at, queue in queues.items()}, total, proved)


def _timed_traffic(question: NetworkQuestion, inflow: np.ndarray) -> tuple[float, float]:
    """Return the `inflow` of a station where timings begin, and their rate as a share of it."""
    network, timing = question.network, question.timing
    if timing is None:
        return 1.0, 1.0
    rate, at = 0.0, 0
    for name in question.timed:
        for at in map(network.index, entrances(network, timing, name)):
            from_outside = network.stations[at].by_class[name].arrivals
            rate += from_outside if timing.kind == "end_to_end" else open_flows(network, name)[at]
    return inflow[at], min(rate / inflow[at], 1.0)


def _transient_tails(network: Network, horizon: float, negligible: float) -> _Tails:
    """Return tails that hold from empty queues until the horizon; initial jobs come on top.

    No queue outgrows the arrivals upstream. One that keeps up with its traffic also stays below
    its stationary length, which meets level k at rate inflow * P(k - 1) at most.
    """
    arrivals = np.array([station.arrivals for station in network.stations])
    inflow, fed = traffic_bounds(network), downstream(network, arrivals > 0)
    monotone = all(map(never_slows, network.stations))

    def cut(index: int, station: Station) -> Tail:
        feeding = upstream(network, np.arange(len(arrivals)) == index)
        by_arrivals = _poisson_tail(float(arrivals @ feeding) * horizon)
        if not (monotone and fed[index]) or is_overloaded(station, inflow[index] * 1.0001):
            return by_arrivals
        if inflow[index] / station.rates[-1] > LONGEST_QUEUE / 4:
            return by_arrivals
        lengths = queue_distribution(station, inflow[index], negligible)
        by_equilibrium = _tabulated_tail(lengths, lambda _: 1 + inflow[index] * horizon, negligible)
        return lambda *limits: min(by_arrivals(*limits), by_equilibrium(*limits))

    cuts = {at: cut(at, s) for at, s in enumerate(network.stations) if s.capacity is None}
    return _Tails(cuts, _poisson_tail(float(arrivals.sum()) * horizon))


def _poisson_tail(mean: float) -> Tail:
    """Cut a Poisson count by Chernoff's bound."""

    def cut(allowed: float, spare: int) -> tuple[int, float]:
        if mean == 0 or mean > 1e12:
            return (spare, 0.0) if mean == 0 else (10**12, 1.0)
        level, lost = poisson.chernoff_cut(mean, allowed)
        if spare:
            lost = min(lost, max(poisson.tail_bound(mean, level + spare + 1), _TIGHTEST))
        return level + spare, lost

    return cut
