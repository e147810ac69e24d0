"""The model of a network whose queues have no product form to say where they may be cut.

The chain without a tagged job is solved at a coarse cut. Its tails tell how far to go, and its size
how far one can afford to. All functions are collective.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import LimitError, TooManyStates
from sojourn.engine.job import Job
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.solution import dot
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.statespace.generator.discovery import discover
from sojourn.statespace.generator.generate import compiled, generate
from sojourn.statespace.model import Model, Role
from sojourn.statespace.networks.chain.cuts import (
    LONGEST,
    Lengths,
    cuts_for,
    guessed_lengths,
    queue_vectors,
    risk,
)
from sojourn.statespace.networks.chain.lowering import NetworkChain, NetworkQuestion
from sojourn.statespace.networks.chain.relevance import entrances
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, NETWORK, Cuts
from sojourn.statespace.networks.chain.steps import UNBOUNDED, NoChain, Offer
from sojourn.statespace.networks.conditions import highest_level, parse_condition
from sojourn.statespace.networks.coverage import has_product_form, is_plain, is_plain_timing
from sojourn.statespace.networks.lowering import network_model
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.stability import stable_traffic
from sojourn.statespace.networks.traffic import Unstable, check_loads, open_flows
from sojourn.statespace.networks.truncation import coarse_cut_warning, truncate

_COARSEST = 1e-4
_AFFORDABLE_STATES = 20_000_000
_TAGGED_STATES = 4
"""For each state without the tag, at the least."""
_MOST_DOUBLINGS = 6


class _Sized(NamedTuple):
    cuts: Cuts
    neglected: float = 0.0
    lengths: Lengths | None = None
    """None if `neglected` is a bound, and not an estimate."""


class CutModel(NamedTuple):
    """The model of a network whose unbounded queues are cut, and what is known of that cut."""

    model: Model
    """Its `neglected_mass` is the probability of the states beyond the cut."""
    queue_bounds: dict[str, int]
    """By station, the longest queue that the model has."""
    is_estimate: bool = False
    """Whether the neglected mass is an estimate, and not a bound."""
    refused_share: float | None = None
    """Of the arrivals that would start a timing, those that find their station full."""


def cut_model(
    job: Job,
    network: Network,
    timing: Timing | None,
    tolerance: float,
    expressions: Sequence[tuple[str, str]] = (),
    horizon: float | None = None,
    most_states: int | None = None,
    simulated: bool = False,
) -> CutModel:
    """Return the model for a timing, or for the (text, option) pairs of another question.

    It neglects about `tolerance`. `NoChain` is raised if even the coarsest cut gives more than
    `most_states`. One that is `simulated` from its own start may have any number of states.
    """
    if is_plain_timing(network, timing) if timing else is_plain(network):
        unbuilt = simulated and (timing is None or has_product_form(network))
        with job.progress.stage("read"):
            model = network_model(
                network,
                timing,
                tolerance=tolerance,
                horizon=horizon,
                expressions=expressions,
                **({"affordable_states": float("inf")} if unbuilt else {}),
            )
        return CutModel(model, {v.name: v.high for v in model.variables if v.name in network.names})
    with job.progress.stage("cut"):
        return _with_cuts(job, network, timing, tolerance, expressions, horizon, most_states)


def _with_cuts(
    job: Job,
    network: Network,
    timing: Timing | None,
    tolerance: float,
    expressions: Sequence[tuple[str, str]],
    horizon: float | None,
    most_states: int | None,
) -> CutModel:
    question = NetworkQuestion(network, timing, keeps_all=bool(expressions))
    from_start = timing is None and Role.SOURCE not in (option for _, option in expressions)
    try:
        check_loads(network)
        is_cut = not (from_start and horizon is not None)
    except Unstable:
        if not (from_start and (horizon is not None or Role.TARGET in dict(expressions).values())):
            raise
        is_cut = False  # the engine then finds the states that matter
    sizing = _Sizing(job, question, most_states)
    sized = sizing.finest(tolerance / 2) if is_cut else _Sized({})
    asked = [parse_condition(network.names, (), *pair) for pair in expressions]
    spare = highest_level(asked, set(network.names)) + sum(s.initial for s in network.stations) * (
        timing is None
    )
    cuts = {key: cut + spare for key, cut in sized.cuts.items()}
    chain = NetworkChain(question, cuts)
    model = chain.with_tag() if timing else chain.without_tag(from_start)
    bounds = {
        s.name: cuts.get((s.name, ALL_LEVELS), s.capacity or network.jobs or UNBOUNDED)
        for s in network.stations
    }
    warnings = tuple(coarse_cut_warning(sized.neglected, tolerance))
    model = replace(model, neglected_mass=sized.neglected, warnings=warnings)
    return CutModel(model, bounds, bool(sized.lengths), sizing.refused_share)


class _Sizing:
    def __init__(self, job: Job, question: NetworkQuestion, most_states: int | None) -> None:
        self.refused_share: float | None = None
        self.job, self.question, self.must_fit = job, question, most_states is not None
        self.most = most_states or job.max_states or _AFFORDABLE_STATES
        self.most_untagged = self.most // (
            _TAGGED_STATES if question.timing and self.must_fit else 1
        )

    def finest(self, allowed: float) -> _Sized:
        """Return the cut that neglects what is allowed, or the nearest that is affordable."""
        coarsest = allowed if allowed > _COARSEST / 30 else _COARSEST
        coarse = self._sized(coarsest, guessed_lengths(self.question.network))
        if not (self.must_fit or (coarse.cuts and allowed < coarsest)):
            return coarse
        try:
            states = self._count(coarse.cuts)
        except NoChain:
            if self.must_fit:
                raise
            return coarse
        while coarse.cuts and allowed < coarsest:
            cuts = (
                cuts_for(coarse.lengths, allowed) if coarse.lengths else self._proven(allowed).cuts
            )
            places = max(cuts.values()) / max(coarse.cuts.values()) if self.question.timing else 1
            foreseen = states * places * queue_vectors(cuts) / queue_vectors(coarse.cuts)
            if foreseen <= self.most:
                with suppress(NoChain):
                    finer = self._sized(allowed, coarse.lengths or {})
                    self._count(finer.cuts, is_small=foreseen < self.most / 10)
                    return finer
            allowed *= 10 if allowed > 1e-22 else 1e4
        return coarse

    def _sized(self, allowed: float, lengths: Lengths) -> _Sized:
        if is_plain(self.question.whole):
            sized = self._proven(allowed)
            self._check(sized.cuts)
            self._solve(sized.cuts, for_lengths=False)
            return sized
        cuts, doublings = cuts_for(lengths, allowed), 0
        while True:
            self._check(cuts)
            lengths = self._solve(cuts, for_lengths=bool(cuts))
            wanted = cuts_for(lengths, allowed)
            short = [key for key in cuts if risk(lengths[key], cuts[key]) > allowed / len(cuts)]
            if not short:
                cuts = {key: min(cuts[key], wanted[key]) for key in cuts}
                return _Sized(cuts, sum(risk(lengths[key], cuts[key]) for key in cuts), lengths)
            growing = [key for key in short if lengths[key][cuts[key] * 3 // 4 :].sum() > 0.15]
            if growing and (doublings := doublings + 1) > _MOST_DOUBLINGS:
                name, cut = growing[0][0], cuts[growing[0]]
                raise Unstable(
                    f"the network seems unstable: {f'{name!r}' if name else 'it'} is as likely to "
                    f"hold {cut:,} jobs as few; give it more servers or a capacity, or follow its "
                    "growth with `sojourn transient`"
                )
            cuts |= {key: min(wanted[key], 4 * cuts[key] + 4) for key in short}

    def _proven(self, allowed: float) -> _Sized:
        """Cut a plain network, whose queues have known bounds."""
        network, timing = self.question.network, self.question.timing
        assert timing is not None
        if network.is_closed:
            return _Sized({})
        flow, at = 0.0, 0
        for name in self.question.timed:
            for at in map(network.index, entrances(network, timing, name)):
                arrivals = network.stations[at].by_class[name].arrivals
                flow += arrivals if timing.kind == "end_to_end" else open_flows(network, name)[at]
        inflows, is_proved = stable_traffic(network)
        share = flow / inflows[at]
        cut = truncate(network, 2 * allowed * min(share, 1), affordable=math.inf, timed=at)
        pairs = zip(network.stations, cut.region.bounds, strict=True)
        cuts = {(s.name, ALL_LEVELS): bound for s, bound in pairs if s.capacity is None}
        if not is_proved:
            self.job.progress.warn(cut.warnings[-1])
        cuts |= {NETWORK: cut.region.total} if cut.region.total < sum(cut.region.bounds) else {}
        return _Sized(cuts, cut.neglected_mass / min(share, 1))

    def _check(self, cuts: Cuts) -> None:
        whole_queues = {key: cut for key, cut in cuts.items() if key[1] == ALL_LEVELS}
        if max(cuts.values(), default=0) > LONGEST:
            raise NoChain("its queues may hold millions of jobs")
        has_fork = any(station.fork for station in self.question.network.stations)
        if not has_fork and (states := queue_vectors(whole_queues)) > self.most_untagged:
            raise NoChain(f"it has at least {states:.2g} states, however coarsely it is cut")

    def _solve(self, cuts: Cuts, for_lengths: bool) -> Lengths:
        """Return the distribution of what each cut limits, and note the share turned away."""
        job, comm, network = self.job, self.job.comm, NetworkChain(self.question, cuts)
        tagged, refused = network.offered(Offer.TAGGED), network.offered(Offer.REFUSED)
        can_refuse = bool(self.question.network.open_classes) and not refused.is_constant
        if not (for_lengths or can_refuse):
            return {}
        with self._within(self.most_untagged):
            chain = generate(comm, network.without_tag(), max_states=self.most_untagged)
        lengths = {key: chain.values(network.stations.cut_length(key), "a queue") for key in cuts}
        rates = [chain.values(rate, "an arrival") for rate in (refused, tagged) if can_refuse]
        sums = [lengths[key] >= cut for key, cut in cuts.items()] + rates
        options = replace(job.linear, checkpoint=None, tolerance=1e-10 if can_refuse else 1e-5)
        found = long_run(
            LongRun(ArcOperator(chain.arcs), chain.initial, True, None, sums), options, job.progress
        )
        shares = shares_of(comm, found).values
        if can_refuse:
            turned_away, admitted = (dot(comm, rate, shares) for rate in rates)
            self.refused_share = turned_away / (turned_away + admitted) if turned_away else None
        return {
            key: comm.sum(
                np.bincount(np.minimum(lengths[key], cut).astype(int), shares, cut + 1).astype(
                    float
                )
            )
            for key, cut in cuts.items()
        }

    def _count(self, cuts: Cuts, is_small: bool = False) -> int:
        """Count the states, unless they are sure to be few: no order in a line multiplies them."""
        chain, comm = NetworkChain(self.question, cuts), self.job.comm
        if is_small and not chain.keeps_order:
            return 0
        model = chain.with_tag() if self.question.timing else chain.without_tag()
        with self._within(self.most):
            code = compiled(comm, model, [], None, self.most)
            keys = discover(
                comm,
                code.expander,
                [code.seeds],
                self.most,
                self.job.progress,
                None,
                lambda *_: math.inf,
            )
        return comm.sum(len(keys))

    @contextmanager
    def _within(self, states: int) -> Iterator[None]:
        try:
            yield
        except LimitError as error:
            if not isinstance(error, TooManyStates):
                raise NoChain("it outgrows the memory") from None
            without = " even without a tagged job" * (states < self.most)
            raise NoChain(f"it has more than {states:,} states{without}") from None
