"""A passage as it was asked, and the engine's ways to answer it. All functions are collective."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, NotApplicable
from sojourn.distributions.atom import Atom
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.table import Tabulation, tabulated
from sojourn.engine.job import Job
from sojourn.engine.linear.absorption import moments_of
from sojourn.engine.planning.fit_errors import Coarser, FitError, neighbours
from sojourn.engine.planning.forecast import Use, end_if_dry
from sojourn.engine.planning.methods import series_for
from sojourn.engine.planning.passage_chains import passage_chain
from sojourn.engine.planning.planner import Plan, Scope, Subject, model_of
from sojourn.engine.planning.shortfalls import Figure, arrival_rate
from sojourn.engine.quantities import Passage, Sampling, Wanted
from sojourn.engine.questions.passage.answer import on_the_way, passage_in_model
from sojourn.engine.questions.texts import condition
from sojourn.statespace.model import Model, Role
from sojourn.statespace.networks.coverage import is_exponential_timing
from sojourn.statespace.networks.network import Network, Timing


@dataclass(frozen=True)
class PassageQuestion:
    """A network's timing, or a passage between sets that are still the user's texts or arrays."""

    wanted: Wanted
    sampling: Sampling
    source: Any = None
    target: Any = None
    avoid: Any = None
    weights: str | None = None
    start_counts: bool = False
    timing: Timing | None = None
    tree: str | Mapping[str, str] | None = None
    """For Bayesian expansion."""

    @property
    def scope(self) -> Scope:
        texts = (self.source, Role.SOURCE), (self.target, Role.TARGET), (self.avoid, Role.AVOID)
        times = () if self.wanted.times is None else self.wanted.times.tolist()
        return Scope(texts, self.timing, times=times, moments=self.wanted.moments)

    @property
    def is_whole_timing(self) -> bool:
        """Whether it times a network's jobs whatever states they pass, as other methods can too."""
        return self.timing is not None and self.avoid is None

    def read(self, model: Model) -> Passage:
        """Read the sets of states. What is left out is taken from the model's file."""
        defaults = model.passage.source, model.passage.target, model.passage.avoid
        pairs = zip(self.scope.texts, defaults, strict=True)
        source, target, avoid = (condition(model, *given, default) for given, default in pairs)
        if target is None:
            raise InputError("no target; give `target` and a condition on the state, or a label")
        return Passage(target, source, avoid, self.weights, self.start_counts)

    def tabulated(self, job: Job, found: Distribution) -> Tabulation:
        """Read the figures that were asked for off a distribution."""
        with job.progress.stage("curves"):
            return tabulated(found, self.wanted.times, self.wanted.quantiles, self.wanted.moments)

    def answer(self, job: Job, model: Model, plan: Plan) -> Tabulation:
        passage, wanted = self.read(model), self.wanted
        if plan.fit is not None and wanted.times is not None:
            wanted = replace(wanted, times=np.unique(neighbours(wanted.times)))
        series_for(job, model)  # a method that does not apply must label no checkpoint
        job.claim_checkpoint()
        return self.tabulated(job, passage_in_model(job, model, passage, wanted))

    def figures(self, answer: Tabulation, network: Network, _: object) -> Iterator[Figure]:
        """Yield what was asked for. A default grid has no small values that matter."""
        # A timing's neglected mass covers its whole length. Other passages risk it at each arrival.
        pace = arrival_rate(network) if self.timing is None else 0.0
        from_start = self.timing is None and self.source is None
        if (limit := answer.distribution.arrival_probability) is not None:
            yield Figure("the arrival probability", limit)
        for time, smaller in zip(answer.times, answer.curves[1:].min(axis=0), strict=True):
            if time > 0 and not answer.has_default_times:
                mass = smaller / (1 + pace * time)
                yield Figure(f"the curve at t = {time:g}", mass, time if from_start else math.inf)
        for level in self.wanted.quantiles:
            if (time := answer.quantiles[level]) < math.inf:
                mass = min(level, 1 - level) / (1 + pace * time)
                yield Figure(f"the {level:.15g} quantile", mass)
        if answer.moments and answer.moments[0] < math.inf:
            yield Figure("the mean", 1 / (1 + pace * answer.moments[0]))

    def with_fit_error(
        self, fine: Tabulation, coarser: Sequence[Coarser[Tabulation]]
    ) -> tuple[Tabulation, FitError]:
        from sojourn.engine.questions.passage.fitted import with_fit_error

        return with_fit_error(fine, coarser, self.wanted)


def by_simulation(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    """Sample paths: of a network's events, or else of its model."""
    from sojourn.engine.questions.simulated import simulated_passage

    timing, wanted, sampling = question.timing, question.wanted, question.sampling
    if timing and isinstance(subject, Network) and not is_exponential_timing(subject, timing):
        return by_event_simulation(job, subject, question)
    job, model = model_of(
        job, subject, question.scope._replace(is_simulated=question.source is None)
    )
    passage = question.read(model)
    if not model.activities:
        job.claim_checkpoint()
    return question.tabulated(job, simulated_passage(job, model, passage, wanted, sampling))


def by_event_simulation(job: Job, network: Network, question: PassageQuestion) -> Tabulation:
    """Time jobs in a discrete-event simulation of a network, which needs no model."""
    from sojourn.engine.simulation.networks.timing import checked_blueprint, simulated_timing

    assert question.timing is not None
    if question.avoid is not None:
        raise NotApplicable("a simulation of this timing takes no `avoid`; use the engine")
    job.claim_checkpoint()
    if job.dry_run:
        checked_blueprint(network, question.timing, question.sampling.samples)
    end_if_dry(job, "simulation")
    found = simulated_timing(job, network, question.timing, question.wanted, question.sampling)
    return question.tabulated(job, found)


def raw_moments(
    job: Job, subject: Subject, question: PassageQuestion, count: int
) -> tuple[Atom, list[float]]:
    """Return what arrives at time 0, and so many moments of the rest, from the chain."""
    job, model = model_of(job, subject, question.scope)
    passage = question.read(model)
    job.claim_checkpoint()
    planned = passage_chain(job, model, passage, Use(solves=True))
    job, chain = on_the_way(planned.job, planned.chain, passage)
    return chain.atom, [*map(float, moments_of(job, chain, count))] if chain.atom.rest else [
        0.0
    ] * count
