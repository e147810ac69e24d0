"""Where to cut the unbounded queues of a network whose general service keeps its true law.

The tails are measured at ever longer cuts. A heavy tail may never be small enough, and then the
last cut that can be afforded is kept, with what it neglects. All is collective.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.distributions import poisson
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import dot
from sojourn.engine.regenerative.longrun import equilibrium
from sojourn.engine.regenerative.process import NeedsPhases, Process
from sojourn.statespace.generator.generate import generate
from sojourn.statespace.model import Role
from sojourn.statespace.networks.chain.cuts import (
    Cut,
    Lengths,
    cuts_for,
    guessed_lengths,
    queue_vectors,
    risk,
)
from sojourn.statespace.networks.chain.question import NetworkQuestion
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, Cuts
from sojourn.statespace.networks.chain.steps import Offer
from sojourn.statespace.networks.conditions import stopping_levels
from sojourn.statespace.networks.lowering import NetworkChain
from sojourn.statespace.networks.traffic import Unstable
from sojourn.statespace.networks.truncation import COARSEST, require_equilibrium

_USUAL_WORK = 1.5e7
"""The states and transitions, times terms, of one round at the longest cut."""
_MOST_WORK = 1e8
"""The same, while the cut still neglects more than `COARSEST`."""
_CURVE_COST = 20
"""A curve solves for hundreds of s-points, so its cut gets so many times less work."""
_MOST_STATES = 200_000
"""Without `max_states`, a network with more states is fitted."""
_GROWTHS = 4, 2, 1.4
"""The factors by which a cut may grow, the first that can be afforded."""
_MINOR = 0.01
"""A cut with a smaller share of all that is neglected waits for the others to grow."""
_UPPER_HALVES = 8
"""The most that lies beyond a cut, over what lies in its upper half, if the tail is a power."""
_WORST = 1e-2
"""A cut that neglects more is left to a fit."""


class _Measured(NamedTuple):
    """What a long run at one cut has shown."""

    lengths: Lengths
    refused_share: float | None
    work: float
    """The states and transitions, times terms, of one round."""


MeasuredCuts = dict[tuple[int, ...], _Measured]
"""By the lengths of some cuts, what they have shown. A finer cut need not measure those again."""


class ClockedSizing:
    """The search for a cut of a network with a clock."""

    has_bounds = False

    def __init__(self, job: Job, question: NetworkQuestion, known: MeasuredCuts) -> None:
        self.job, self.question, self.known = job, question, known
        self.refused_share: float | None = None

    def chosen(self, tolerance: float, horizon: float | None) -> Cut:
        """Return a cut that neglects about `tolerance`, or the nearest that is affordable."""
        question, network = self.question, self.question.network
        lengths = [s.name for s in network.stations if s.capacity is None and s.by_class]
        targets = [expr for expr, role in question.asked if role == Role.TARGET]
        if question.from_start and (targets or horizon is not None):
            levels = stopping_levels(network, targets[0]) if targets else {}
            if not network.open_classes or levels.keys() >= set(lengths):
                return Cut({})
            if horizon is not None:
                return self._until(horizon, tolerance / 2, lengths)
        require_equilibrium(question)
        is_curve = bool(question.timing or targets or horizon is not None)
        return self._at_equilibrium(tolerance / 2, _CURVE_COST if is_curve else 1)

    def _until(self, horizon: float, allowed: float, names: list[str]) -> Cut:
        """Cut above the jobs that may arrive by the horizon, or at equilibrium if that is less."""
        stations = self.question.network.stations
        arrivals = max(sum(station.arrivals for station in stations) * horizon, allowed)
        longest, neglected = poisson.chernoff_cut(arrivals, allowed)
        longest += self._spare_jobs() + 1
        cut = Cut({(name, ALL_LEVELS): longest for name in names}, neglected)
        if queue_vectors(cut.cuts) ** 2 * _CURVE_COST <= _USUAL_WORK / 10:
            return cut
        try:
            require_equilibrium(self.question)
            settled = self._at_equilibrium(allowed, _CURVE_COST)
        except Unstable, NeedsPhases:
            return cut
        return min(cut, settled, key=lambda each: queue_vectors(each.cuts))

    def _spare_jobs(self) -> int:
        """Return what measured lengths know nothing of: initial jobs, and lengths asked about."""
        question, whole = self.question, self.question.whole
        initial = 0 if question.timing else sum(station.initial for station in whole.stations)
        return initial + question.longest_asked(whole.names)

    def _at_equilibrium(self, allowed: float, cost: float) -> Cut:
        spare = self._spare_jobs()
        guessed = cuts_for(guessed_lengths(self.question.network), COARSEST)
        cuts = {key: cut + spare for key, cut in guessed.items()}
        cuts = dict(zip(cuts, max(self.known, default=cuts.values()), strict=True))
        while True:
            if (name := tuple(cuts.values())) not in self.known:
                self.known[name] = self._measured(cuts)
            lengths, self.refused_share, work = self.known[name]
            risks = {key: _risk(lengths[key]) for key in cuts}
            neglected = sum(risks.values())
            wanted = cuts_for(lengths, allowed)
            enough = max(allowed / max(len(cuts), 1), _MINOR * neglected)
            short = {key: wanted[key] for key in cuts if risks[key] > enough}
            growth = (_MOST_WORK if neglected > COARSEST else _USUAL_WORK) / cost / work
            if not short or (longer := next(_grown(cuts, short, growth), None)) is None:
                break
            cuts = longer
        if neglected > _WORST:
            raise NeedsPhases("no cut of its queues is affordable")
        return Cut(cuts, neglected, lengths)

    def _measured(self, cuts: Cuts) -> _Measured:
        """Solve the network without a tagged job, unless nothing is to be learnt from that."""
        job, comm, network = self.job, self.job.comm, NetworkChain(self.question, cuts)
        offers = [
            [network.offered(offer, by_clock) for by_clock in (False, True)] for offer in Offer
        ]
        is_open = bool(self.question.network.open_classes)
        can_refuse = is_open and not all(rate.is_constant for rate in offers[1])
        if not (cuts or can_refuse):
            return _Measured({}, None, 1.0)
        chain = generate(comm, network.without_tag(), max_states=job.max_states or _MOST_STATES)
        found = equilibrium(job, Process.of(chain))
        shares, fired = found.shares.values, found.fired.values
        admitted, refused = (
            dot(comm, chain.values(by_move, "an arrival"), shares)
            + dot(comm, chain.values(by_clock, "an arrival"), fired)
            for by_move, by_clock in offers
        )
        lengths = {}
        for key, cut in cuts.items():
            jobs = np.minimum(chain.values(network.stations.cut_length(key), "a queue"), cut)
            lengths[key] = comm.sum(np.bincount(jobs.astype(int), shares, cut + 1).astype(float))
        refused_share = refused / (refused + admitted) if can_refuse and refused else None
        return _Measured(lengths, refused_share, found.rounds.work)


def _risk(lengths: np.ndarray) -> float:
    """Estimate what a cut at the last of these lengths changes: the lesser of two ways."""
    cut = len(lengths) - 1
    return min(risk(lengths, cut), _UPPER_HALVES * float(lengths[cut // 2 :].sum()))


def _grown(cuts: Cuts, wanted: Cuts, most_growth: float) -> Iterator[dict[tuple[str, int], int]]:
    """Yield longer cuts whose work grows no more than so: as their states, times their length."""
    for factor in _GROWTHS:
        longer = dict(cuts)
        for key, length in wanted.items():
            longer[key] = math.ceil(np.clip(length, _GROWTHS[-1] * cuts[key], factor * cuts[key]))
        states = queue_vectors(longer) / queue_vectors(cuts)
        if states * max(longer.values()) / max(cuts.values()) <= most_growth:
            yield longer
