"""From a model to a passage time, by any method on a chain. All functions are collective."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.budget import Source
from sojourn.distributions.distribution import Distribution, FurtherError
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.chains import is_generated_ctmc
from sojourn.engine.planning.forecast import BY_SIMULATION, BY_TIME_BOUND, Use
from sojourn.engine.planning.methods import is_curve_cheap, series_for
from sojourn.engine.planning.passage_chains import hopeless_for, passage_chain
from sojourn.engine.planning.placement import place_passage, sharing_steps
from sojourn.engine.planning.stepping import expect_steps
from sojourn.engine.quantities import Passage, Wanted
from sojourn.engine.questions.passage.evolved import evolved_passage
from sojourn.engine.questions.passage.moments import MomentsAndLimit
from sojourn.engine.questions.passage.time_zero import after_time_zero, later_part
from sojourn.engine.questions.sources import start_of
from sojourn.engine.reduction.drift import Hopeless
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import apply
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.demands import Demand


def passage_in_model(job: Job, model: Model, passage: Passage, wanted: Wanted) -> Distribution:
    """Find a passage time on as little of a model's chain as will do."""
    solve_whole = partial(passage_in_model, job, model, passage)
    horizon, hopeless, demand = math.inf, None, None
    if series_for(job, model) is None:
        expect_steps(job)
        if wanted.times is not None and not wanted.moments and passage.source is None:
            horizon = float(wanted.times.max())
    if passage.source is None:
        job, hopeless = hopeless_for(job, model, passage.target, horizon)
    if hopeless:
        passage = replace(passage, avoid=apply("or", passage.avoid or False, hopeless.condition()))
        wanted = replace(wanted, is_partial=wanted.is_partial or hopeless.leak > 0)
    if horizon < math.inf:
        demand = partial(_demand, passage, wanted)

    def solve(job: Job, chain: Chain, wanted: Wanted) -> Distribution:
        return passage_on_chain(job, chain, passage, wanted, hopeless)

    def moments_of_whole(count: int) -> list[float]:
        return solve_whole(Wanted(np.zeros(1), moments=count)).moments

    planned = passage_chain(job, model, passage, _use(model, passage, wanted), demand)
    if not isinstance(planned.found, Chain):
        from sojourn.engine.questions.passage.projected import ProjectedPassage

        return ProjectedPassage(planned.found, wanted, solve, solve_whole).distribution
    found = solve(planned.job, planned.found, wanted)
    if hopeless and hopeless.leak and job.comm.size == 1:
        found.find_moments = moments_of_whole
    return found


def passage_on_chain(
    job: Job, whole: Chain, passage: Passage, wanted: Wanted, hopeless: Hopeless | None = None
) -> Distribution:
    """Find a passage time, and add up its errors.

    The passage avoids the `hopeless` states, though the question did not.
    """
    if whole.model.clocks:
        from sojourn.engine.regenerative.passage import clocked_passage

        return clocked_passage(job, whole, passage, wanted)
    model, series = whole.model, series_for(job, whole.model)
    job, chain = on_the_way(job, whole, passage)
    later = _solved(job, chain, later_part(wanted, chain.atom), series)
    errors, start_error = later.further_errors, chain.start_error
    if start_error is not None and start_error.total:
        errors.append(FurtherError(Source.START, lambda _, p: start_error.of(p, chain.atom.rest)))
    if model.neglected_mass:
        mass, is_estimate = model.neglected_mass, model.neglected_is_estimate
        errors.append(FurtherError(Source.CUT, lambda *_: mass, is_estimate))
    if hopeless and not chain.always_arrives():
        job.record.escaped_mass = hopeless.chance
        _add_escape(later, hopeless)
    return chain.atom.added_to(later)


def on_the_way(job: Job, chain: Chain, passage: Passage) -> tuple[Job, AbsorbingChain]:
    """Return the part of a chain that a passage runs through, and the job for work on it."""
    target, avoid = chain.where(passage.target, "`target`"), chain.where(passage.avoid, "`avoid`")

    def arrivals() -> list[np.ndarray]:
        return [operator_of(chain).backward(target, loops=True)]

    start = start_of(job, chain, passage.source, passage.weights, arrivals)
    job, absorbing = after_time_zero(job, chain, passage, start, target, avoid)
    job.record.states_solved = absorbing.states
    return job, absorbing


def _solved(job: Job, chain: AbsorbingChain, wanted: Wanted, series: str | None) -> Distribution:
    """Invert the transform by a `series`, or without one follow the distribution over time."""
    name = series or ("uniformization" if job.method == "auto" else job.method)
    if not chain.comm.any(len(chain.final.sources)):
        return _never(name)
    place_passage(job, chain, wanted, is_farmed=series is not None)
    figures = MomentsAndLimit(job, chain, wanted)
    if wanted.of_arrivals and figures.arrives is not None and not chain.always_arrives():
        atom = chain.atom
        levels = np.multiply(wanted.of_arrivals, atom.mass + atom.rest * float(figures.arrives))
        more = later_part(Wanted(quantiles=levels.tolist()), atom).quantiles
        wanted = replace(wanted, quantiles=[*wanted.quantiles, *more])
    solve = evolved_passage if series is None else partial(_inverted, series)
    only_moments = wanted.moments and wanted.times is None and not wanted.quantiles
    if wanted.has_curve and (not only_moments or is_curve_cheap(job, chain, series)):
        with sharing_steps(job, chain.moves) as sharing:
            found = solve(sharing, chain, wanted)
        return figures.added_to(found)
    if wanted.has_curve:
        job.progress.note("the curve would take longer; give `times` or `quantiles` for it")
    at_zero = replace(wanted, times=np.zeros(1))
    return figures.added_to(_deferred(name, chain, partial(solve, job, chain, at_zero)))


def _inverted(series: str, job: Job, chain: AbsorbingChain, wanted: Wanted) -> Distribution:
    from sojourn.engine.laplace.passage import laplace_passage

    with job.progress.stage("solve"):
        return laplace_passage(job, chain, series, wanted)


def _deferred(name: str, chain: AbsorbingChain, solve: Callable[[], Distribution]) -> Distribution:
    """Return a distribution that, on one rank, finds its curve when it is first asked about it."""

    @cache
    def solved() -> Distribution:
        if chain.comm.size > 1:
            raise LimitError("this result holds only moments; ask for `times` or `quantiles` too")
        return solve()

    def noted[T](found: T) -> T:
        result.follow(solved())
        return found

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return noted(solved().curves(times)) if len(times) else (times, times, times)

    def quantile(below: float, above: float) -> float:
        return noted(solved().quantile(below, above))

    result = Distribution(name, curves, 0.0, find_quantile=quantile, has_curve=False)
    return result


def _never(name: str) -> Distribution:
    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(len(times)), np.zeros(len(times)), np.ones(len(times))

    return Distribution(
        name,
        curves,
        0.0,
        arrival_probability=0.0,
        arrival_probability_error=0.0,
        moments=[math.inf],
        moment_errors=[0.0],
        find_moments=lambda count: [math.inf] * count,
    )


def _add_escape(found: Distribution, hopeless: Hopeless) -> None:
    """Allow for the paths that were given up, and might have arrived."""
    found.further_errors.append(FurtherError(Source.ESCAPE, lambda t, _: hopeless.chance_by(t)))
    if hopeless.leak or not found.arrival_probability:  # the limit and the moments are not known
        found.arrival_probability = found.arrival_probability_error = found.find_moments = None
        found.moments, found.moment_errors = [], []
        return
    found.arrival_probability_error = found.arrival_probability_error or 0.0
    found.arrival_probability_error += hopeless.chance / found.arrival_probability
    found.loss_probability_error = (found.loss_probability_error or 0.0) + hopeless.chance


def _use(model: Model, passage: Passage, wanted: Wanted) -> Use:
    last = math.inf if wanted.times is None else float(wanted.times.max())
    is_bounded = last < math.inf and not wanted.moments
    may_bound = not is_bounded and passage.source is None and is_generated_ctmc(model)
    instead = [BY_TIME_BOUND] * may_bound + [BY_SIMULATION] * bool(model.activities)
    may_solve = last == math.inf or passage.avoid is not None  # for the mean, or the limit
    return Use(last if wanted.has_curve else None, wanted.moments > 0, may_solve, instead=instead)


def _demand(passage: Passage, wanted: Wanted) -> Demand:
    from sojourn.engine.reduction.projection.demands import PassageDemand

    assert wanted.times is not None
    return PassageDemand(passage, wanted.times, [(p, 1 - p) for p in wanted.quantiles])
