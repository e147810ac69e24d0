"""The model that answers a question about a network, with its unbounded queues cut or left open.

An exponential network's queues have tails with known bounds. Any other is solved without a tagged
job at a coarse cut: its tails tell how far to go, and its size how far one can afford to. Paths
from the initial jobs need no cut, since a projection finds their states. All is collective.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.core.errors import LimitError, NotApplicable, TooManyStates
from sojourn.engine.job import Job
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.solution import dot
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.generator.discovery import check_count
from sojourn.statespace.generator.generate import Search
from sojourn.statespace.model import Model, Role
from sojourn.statespace.networks.chain.cuts import (
    LONGEST,
    Cut,
    Lengths,
    cuts_for,
    guessed_lengths,
    queue_vectors,
    risk,
)
from sojourn.statespace.networks.chain.question import NetworkQuestion
from sojourn.statespace.networks.chain.relevance import may_be_refused_on_return
from sojourn.statespace.networks.chain.stations import ALL_LEVELS, Cuts
from sojourn.statespace.networks.chain.steps import UNBOUNDED, NoChain, Offer
from sojourn.statespace.networks.coverage import is_exponential, is_exponential_timing
from sojourn.statespace.networks.lowering import NetworkChain
from sojourn.statespace.networks.traffic import TO_STABILISE, Unstable
from sojourn.statespace.networks.truncation import (
    COARSEST,
    needless_cut,
    proven_cut,
    require_equilibrium,
)

if TYPE_CHECKING:
    from sojourn.engine.reduction.clocked_cuts import MeasuredCuts

AFFORDABLE_STATES = 20_000_000
"""The cut is made coarser than was asked for, to keep a chain within so many states."""
_TAGGED_STATES = 4
"""The states with a tagged job for each state without, at the least."""
_USUAL_TAGGED_STATES = 20
"""The usual number of states with a tagged job for each state without, if none are counted."""
_DRY_RUN_STATES = 100_000
"""The most states that a dry run solves to see the tails; fewer as its time runs out."""
_MOST_DOUBLINGS = 6
"""A queue that still fills its cut after so many larger ones is taken to be unstable."""


class CutModel(NamedTuple):
    """The model of a network whose unbounded queues are cut, and what is known of that cut."""

    model: Model
    """Its `neglected_mass` is the probability of the states beyond the cut."""
    queue_bounds: dict[str, int]
    """By station, the longest queue that the model has."""
    refused_share: float | None
    """Of the arrivals that would start a timing, those that find their station full."""
    checkpoint_subfolder: str
    """Where the work on this model must be saved, if the folder itself may hold another chain's."""


def cut_model(
    job: Job,
    question: NetworkQuestion,
    tolerance: float,
    horizon: float | None = None,
    most_states: int | None = None,
    simulated: bool = False,
    clocked: MeasuredCuts | None = None,
) -> CutModel:
    """Return the model that answers a question.

    It neglects about `tolerance`, at equilibrium or from the initial jobs until the `horizon`.
    For a question from the initial jobs, a `tolerance` of 0 leaves the queues unbounded. So they
    are if it has a horizon or a target, and no cut will do, as in an overloaded network.

    `NoChain` is raised if even the coarsest cut gives more than `most_states`. A model that is
    `simulated` from its own start may have any number of states. A network with a clock needs
    `clocked`.
    """
    network = question.whole
    sizing: _Sizing | clocked_cuts.ClockedSizing = _Sizing(job, question, most_states, simulated)
    if clocked is not None:
        from sojourn.engine.reduction import clocked_cuts

        sizing = clocked_cuts.ClockedSizing(job, question, clocked)
    with job.progress.stage("read" if sizing.has_bounds else "cut"):
        cut = sizing.chosen(tolerance, horizon)
        model = NetworkChain(question, cut.cuts).model()
    warnings = cut.warnings
    if cut.neglected > tolerance:
        warnings = (
            "to keep the chain affordable, the unbounded queues are cut where they neglect a mass "
            f"of {cut.neglected:.1e}, which is above the tolerance",
            *warnings,
        )
    model = replace(model, neglected_mass=cut.neglected, warnings=warnings)
    model = replace(model, neglected_is_estimate=bool(cut.lengths))
    if network.source.stored is not None:
        from sojourn.statespace.networks.stored import with_stored_chain

        model = with_stored_chain(model, question, cut.cuts)
    bounds = {
        s.name: cut.cuts.get((s.name, ALL_LEVELS), s.capacity or network.jobs or UNBOUNDED)
        for s in network.stations
    }
    return CutModel(model, bounds, sizing.refused_share, _subfolder(question, model))


def _subfolder(question: NetworkQuestion, model: Model) -> str:
    """Keep a model apart from the checkpoints of releases that gave the question other states."""
    timing, is_cut = question.timing, all(variable.declared for variable in model.variables)
    if timing and (question.is_memoryless or may_be_refused_on_return(question.network, timing)):
        return "tagged"
    if not question.is_memoryless and needless_cut(question):
        return "stopped"
    return "uncut" if question.is_memoryless and not is_cut else ""


class _Sizing:
    """The search for a cut that neglects little, and leaves a chain that can be afforded."""

    def __init__(
        self, job: Job, question: NetworkQuestion, most_states: int | None, simulated: bool
    ) -> None:
        whole, timing = question.whole, question.timing
        self.has_bounds = is_exponential_timing(whole, timing) if timing else is_exponential(whole)
        """Whether the queue lengths tell the chain's size, so that none is generated."""
        needs_no_chain = simulated and (timing is None or question.has_known_starts)
        self.affordable = math.inf if needs_no_chain else AFFORDABLE_STATES
        self.refused_share: float | None = None
        self.job, self.question, self.must_fit = job, question, most_states is not None
        self.most = most_states or job.max_states or AFFORDABLE_STATES
        self.most_untagged = self.most // (_TAGGED_STATES if timing and self.must_fit else 1)

    def chosen(self, tolerance: float, horizon: float | None) -> Cut:
        """Return the cut for the question, which is none at all where a projection does better."""
        question, uncut = self.question, Cut({})
        has_target = Role.TARGET in question.options
        if question.from_start and tolerance == 0:
            return uncut
        if not (question.from_start and (has_target or horizon is not None)):
            return self._at_equilibrium(tolerance)
        if cut := needless_cut(question):
            return cut
        # There is no cut without an equilibrium, or with one whose tails are too long.
        with suppress(NotApplicable, LimitError):
            if horizon is None:
                return self._at_equilibrium(tolerance)
            if self.has_bounds and has_target:
                cut = self._at_equilibrium(tolerance)
                return cut if cut.neglected <= tolerance else uncut
            if self.has_bounds:
                cut = proven_cut(question, tolerance, self.affordable, horizon)
                if cut.neglected > tolerance:  # a coarse cut saves little where queues grow
                    require_equilibrium(question)
                return cut
        return uncut

    def _at_equilibrium(self, tolerance: float) -> Cut:
        question, timing = self.question, self.question.timing
        require_equilibrium(question)
        if self.has_bounds:
            is_tagged = timing and timing.kind != "interdeparture"
            vectors = self.affordable / (_USUAL_TAGGED_STATES if is_tagged else 1)
            most = math.inf if question.is_single_visit else vectors
            return proven_cut(question, tolerance, most)
        cut = self._finest(tolerance / 2)
        if is_exponential(question.whole):
            return cut
        # Measured lengths know nothing of the initial jobs, nor of what is asked about.
        spare = question.longest_asked(question.whole.names)
        spare += 0 if timing else sum(station.initial for station in question.whole.stations)
        return cut._replace(cuts={key: length + spare for key, length in cut.cuts.items()})

    def _finest(self, allowed: float) -> Cut:
        """Return the cut that neglects what is allowed, or the nearest that is affordable."""
        coarsest = allowed if allowed > COARSEST / 30 else COARSEST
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
            lengths = coarse.lengths or {}
            cuts = cuts_for(lengths, allowed) if lengths else self._proven(allowed).cuts
            places = max(cuts.values()) / max(coarse.cuts.values()) if self.question.timing else 1
            foreseen = states * places * queue_vectors(cuts) / queue_vectors(coarse.cuts)
            if foreseen <= self.most:
                with suppress(NoChain):
                    finer = self._sized(allowed, lengths)
                    self._count(finer.cuts, is_small=foreseen < self.most / 10)
                    return finer
            allowed *= 10 if allowed > 1e-22 else 1e4
        return coarse

    def _sized(self, allowed: float, lengths: Lengths) -> Cut:
        """Return a cut that neglects what is allowed, starting from these guessed `lengths`."""
        if is_exponential(self.question.whole):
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
                return Cut(cuts, sum(risk(lengths[key], cuts[key]) for key in cuts), lengths)
            growing = [key for key in short if lengths[key][cuts[key] * 3 // 4 :].sum() > 0.15]
            if growing and (doublings := doublings + 1) > _MOST_DOUBLINGS:
                name, cut = growing[0][0], cuts[growing[0]]
                raise Unstable(
                    f"the network seems unstable: {f'{name!r}' if name else 'it'} is as likely to "
                    f"hold {cut:,} jobs as few",
                    TO_STABILISE,
                )
            cuts |= {key: min(wanted[key], 4 * cuts[key] + 4) for key in short}

    def _proven(self, allowed: float) -> Cut:
        return proven_cut(self.question, 2 * allowed, math.inf)

    def _check(self, cuts: Cuts) -> None:
        """Refuse cuts whose queue lengths alone are too many."""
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
            untagged = network.without_tag()
            if job.dry_run and not self._is_quick(untagged):
                return guessed_lengths(self.question.network)
            chain = Search(comm, untagged, None, self.most_untagged, storage=job.storage).chain()
        lengths = {key: chain.values(network.stations.cut_length(key), "a queue") for key in cuts}
        rates = [chain.values(rate, "an arrival") for rate in (refused, tagged) if can_refuse]
        sums = [lengths[key] >= cut for key, cut in cuts.items()] + rates
        options = replace(job.linear, checkpoint=None, tolerance=1e-10 if can_refuse else 1e-5)
        problem = LongRun(operator_of(chain), chain.initial, True, None, sums)
        shares = shares_of(comm, long_run(problem, options, job.progress)).values
        if can_refuse:
            turned_away, admitted = (dot(comm, rate, shares) for rate in rates)
            self.refused_share = turned_away / (turned_away + admitted) if turned_away else None
        chances = {}
        for key, cut in cuts.items():
            capped = np.minimum(lengths[key], cut).astype(int)
            chances[key] = comm.sum(np.bincount(capped, shares, cut + 1).astype(float))
        return chances

    def _count(self, cuts: Cuts, is_small: bool = False) -> int:
        """Count the states, unless they are sure to be few: no order in a line multiplies them."""
        chain, job = NetworkChain(self.question, cuts), self.job
        if is_small and not chain.keeps_order:
            return 0
        model = chain.model()
        with self._within(self.most):
            if job.dry_run:
                return self._dry_count(model, self.most)
            return Search(
                job.comm, model, None, self.most, job.progress, storage=job.storage
            ).finish()

    def _is_quick(self, model: Model) -> bool:
        """Whether a dry run can afford to solve a model. Otherwise it guesses the queues' tails."""
        assert self.job.dry_run is not None
        states = self._dry_count(model, self.most_untagged)
        return self.job.comm.broadcast(states <= _DRY_RUN_STATES * self.job.dry_run.share_left)

    def _dry_count(self, model: Model, most: int) -> int:
        from sojourn.statespace.generator.census import census

        job = self.job
        assert job.dry_run is not None
        deadline = job.dry_run.after(0.1)
        found = job.comm.on_root(lambda: census(model, None, "auto", most, deadline, job.progress))
        check_count(found.size.states, most)
        return found.size.states

    @contextmanager
    def _within(self, states: int) -> Iterator[None]:
        try:
            yield
        except LimitError as error:
            if not isinstance(error, TooManyStates):
                raise NoChain("it outgrows the memory") from None
            without = " for its queue lengths alone" * (states < self.most)
            raise NoChain(f"it has more than {states:,} states{without}") from None
