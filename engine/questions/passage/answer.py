"""From a chain to a passage time, by any numerical method. All functions are collective."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.lumping import affordable_rounds, products_to_reach
from sojourn.engine.planning.chains import (
    new_owners,
    repartition,
    replicates,
    sharing_steps,
    steps_to_balance,
)
from sojourn.engine.quantities import Passage, Wanted
from sojourn.engine.questions.passage.figures import Figures
from sojourn.engine.questions.passage.time_zero import after_time_zero, later_part
from sojourn.engine.questions.passage.vanishing import check_source, passage_chain
from sojourn.engine.questions.sources import start_of
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import Model

_TYPICAL_STEPS, _CURVE_PRODUCTS = 1000, 2000
_CHEAP_WORK, _CHEAP_ARCS = 1e9, 50_000
"""Entries times steps, or else the arcs, of a curve that is given without being asked for."""


class PassageMethod(NamedTuple):
    solve: Callable[[Job, AbsorbingChain, Wanted], Distribution]
    name: str
    farmed: bool = False
    """Whether it gives ranks whole tasks, in place of a share of the states."""
    takes_steps: bool = False
    """Whether its cost grows with q*t, however small the chain."""


def chain_for(job: Job, model: Model, passage: Passage) -> Chain:
    """Return as much of a model's chain as this one passage needs."""
    chain = passage_chain(job, model, passage)
    if passage.source is not None:
        check_source(job, chain, passage.source)
        repartition(job, chain, STATIONARY_PRODUCTS)
    return chain


def on_the_way(job: Job, chain: Chain, passage: Passage) -> AbsorbingChain:
    """Return the part of a chain that the passage runs through."""
    target, avoid = chain.where(passage.target, "`target`"), chain.where(passage.avoid, "`avoid`")
    start = start_of(
        job, chain, passage.source, passage.weights, lambda: [chain.arcs.outflow(target)]
    )
    absorbing = after_time_zero(job, chain, passage, start, target, avoid)
    job.record.states_solved = absorbing.states
    return absorbing


def passage_time(
    job: Job, whole: Chain, passage: Passage, wanted: Wanted, method: PassageMethod
) -> Distribution:
    """Answer by `method`, and add up the errors."""
    chain, neglected = on_the_way(job, whole, passage), whole.model.neglected_mass
    return chain.atom.added_to(
        _solved(job, chain, later_part(wanted, chain.atom), method, neglected)
    )


def _solved(
    job: Job, chain: AbsorbingChain, wanted: Wanted, method: PassageMethod, neglected: float
) -> Distribution:
    if not chain.comm.any(len(chain.final.sources)):
        return _never(method.name, neglected)
    if chain.delays is None:
        _lump(job, chain, wanted)
    if job.record.reduction:
        job.record.lumped_states = chain.states
    if not method.farmed:
        _share_out(job, chain, wanted)
    figures = Figures(job, chain, wanted, neglected)
    if wanted.of_arrivals and figures.arrives is not None and not chain.always_arrives():
        atom = chain.atom
        levels = np.multiply(wanted.of_arrivals, atom.mass + atom.rest * float(figures.arrives))
        more = later_part(Wanted(quantiles=levels.tolist()), atom).quantiles
        wanted = replace(wanted, quantiles=[*wanted.quantiles, *more])
    if not wanted.has_curve:
        return figures.added_to(_deferred(job, chain, wanted, method))
    moments_alone = wanted.moments and wanted.times is None and not wanted.quantiles
    if moments_alone and not _curve_is_cheap(chain, method):
        job.progress.note("the curve would take longer; give `times` or `quantiles` for it")
        return figures.added_to(_deferred(job, chain, wanted, method))
    with sharing_steps(job, chain.arcs):
        solved = method.solve(job, chain, wanted)
    return figures.added_to(solved)


def _lump(job: Job, chain: AbsorbingChain, wanted: Wanted) -> None:
    if job.lump == "never":
        return
    needs_curve = wanted.has_curve and (wanted.quantiles or not wanted.moments)
    products: float = _CURVE_PRODUCTS if needs_curve else STATIONARY_PRODUCTS
    if wanted.times is not None:
        products = products_to_reach(chain.operator(), wanted.times.max())
        products += STATIONARY_PRODUCTS * (wanted.moments + (not chain.always_arrives()))
    if rounds := affordable_rounds(job.lump, ArcOperator(chain.arcs), products):
        with job.progress.stage("lump"):
            job.record.lumped_states = chain.lump(rounds, job.progress)


def _share_out(job: Job, chain: AbsorbingChain, wanted: Wanted) -> None:
    if replicates(job, chain.arcs):
        chain.replicate()
        return
    steps: float = _TYPICAL_STEPS
    if wanted.times is not None and chain.comm.size > 1:
        steps = products_to_reach(chain.operator(), wanted.times.max())
    solves = wanted.moments + (not chain.always_arrives())
    products = steps_to_balance(job, steps) + STATIONARY_PRODUCTS * solves
    if (owners := new_owners(job, chain.arcs, products)) is not None:
        with job.progress.stage("partition"):
            chain.migrate(owners)


def _curve_is_cheap(chain: AbsorbingChain, method: PassageMethod) -> bool:
    arcs, lifetime = chain.comm.sum(len(chain.arcs.sources)), float(chain.lifetime or math.inf)
    if not method.takes_steps and arcs <= _CHEAP_ARCS and lifetime < 1e300:
        return True
    steps = 7 * lifetime * chain.comm.max(chain.operator().exit_rates().max(initial=0.0))
    return not method.farmed and steps * (arcs + 100) <= _CHEAP_WORK


def _deferred(
    job: Job, chain: AbsorbingChain, wanted: Wanted, method: PassageMethod
) -> Distribution:
    """Return a distribution that, on one rank, finds its curve when it is first asked about it."""
    solved: list[Distribution] = []

    def inner() -> Distribution:
        if chain.comm.size > 1:
            raise LimitError("this result holds only moments; ask for `times` or `quantiles` too")
        if not solved:
            solved.append(method.solve(job, chain, replace(wanted, times=np.zeros(1))))
        return solved[0]

    def noted[T](found: T) -> T:
        result.error_bound, result.method = inner().error_bound, inner().method
        result.error_is_estimate = inner().error_is_estimate
        return found

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return noted(inner().curves(times)) if len(times) else (times, times, times)

    def quantile(below: float, above: float) -> float:
        return noted(float(inner().ppf(below) if below <= 0.5 else inner().isf(above)))

    result = Distribution(method.name, curves, 0.0, find_quantile=quantile, has_curve=False)
    return result


def _never(method: str, neglected: float) -> Distribution:
    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(len(times)), np.zeros(len(times)), np.ones(len(times))

    return Distribution(
        method,
        curves,
        neglected,
        arrival_probability=0.0,
        arrival_probability_error=0.0,
        moments=[math.inf],
        moment_errors=[0.0],
        find_moments=lambda count: [math.inf] * count,
    )
