"""A CTMC over time, from its whole chain or from a region. All functions are collective."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from sojourn.cluster.background import expect_kernels
from sojourn.distributions.distribution import Distribution
from sojourn.engine.evolution.problem import Evolution, Problem
from sojourn.engine.job import Job
from sojourn.engine.planning.reduced import chain_to_transient
from sojourn.engine.quantities import OverTime, Passage, Transient, Wanted
from sojourn.engine.questions.passage.answer import PassageMethod, chain_for, passage_time
from sojourn.engine.questions.transient import measures_over_time
from sojourn.engine.reduction.projection.race import may_project, whole_or_region
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.rounds import Demand


def passage_in_model(
    job: Job, model: Model, passage: Passage, wanted: Wanted, method: PassageMethod
) -> Distribution:
    """`method` follows the distribution over time."""
    expect_kernels(job.comm.rank, "step")
    whole, times = partial(chain_for, job, model, passage), wanted.times
    if times is None or wanted.moments or passage.source is not None or not may_project(model):
        return passage_time(job, whole(), passage, wanted, method)

    def demand() -> Demand:
        from sojourn.engine.reduction.projection.passage import PassageDemand

        return PassageDemand(passage, times, [(p, 1 - p) for p in wanted.quantiles])

    if isinstance(found := whole_or_region(job, whole, demand, True), Chain):
        return passage_time(job, found, passage, wanted, method)
    from sojourn.engine.reduction.projection.passage import ProjectedPassage

    return ProjectedPassage(found, model, wanted, method).distribution


def measures_in_model(
    job: Job, model: Model, question: Transient, method: Callable[[Job, Problem], Evolution]
) -> OverTime:
    expect_kernels(job.comm.rank, "step")
    whole = partial(chain_to_transient, job, model, question)
    if question.source is not None or not may_project(model):
        return measures_over_time(job, whole(), question, method)

    def demand() -> Demand:
        from sojourn.engine.reduction.projection.transient import TransientDemand

        return TransientDemand(model, question)

    if isinstance(found := whole_or_region(job, whole, demand), Chain):
        return measures_over_time(job, found, question, method)
    from sojourn.engine.reduction.projection.transient import projected_measures

    return projected_measures(found, method)
