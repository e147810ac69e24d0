"""Simulation as a method: of the model itself where it has commands, else of its stored chain."""

import math

import numpy as np

from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.operators.storage import changeable_operator, operator_of
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.planning.forecast import Use, end_if_dry
from sojourn.engine.planning.forms import saving_on
from sojourn.engine.planning.passage_chains import check_source, passage_chain
from sojourn.engine.quantities import Passage, Sampling, Transient, Wanted
from sojourn.engine.questions.passage.answer import on_the_way
from sojourn.engine.questions.sources import start_of
from sojourn.engine.reduction.intervals import value_range
from sojourn.engine.reduction.vanishing import ending_model, watching
from sojourn.engine.simulation.passage import simulate_chain_passage, simulate_passage
from sojourn.engine.simulation.pinning import pinned_state
from sojourn.engine.simulation.rounds import Patience
from sojourn.engine.simulation.starts import Weighted
from sojourn.engine.simulation.transient import (
    Estimates,
    simulate_chain_transient,
    simulate_transient,
)
from sojourn.statespace.expressions import Expr
from sojourn.statespace.model import Model


def simulated_passage(
    job: Job, model: Model, passage: Passage, wanted: Wanted, sampling: Sampling
) -> Distribution:
    """Estimate a passage time. Paths end at the last time if only a curve is wanted. Collective."""
    whole_paths = wanted.times is None or wanted.quantiles or wanted.moments
    latest = 0.0 if wanted.times is None else float(np.max(wanted.times))
    patience = Patience(latest, math.inf if whole_paths else latest)
    if not model.activities:
        job, chain = on_the_way(job, passage_chain(job, model, passage).chain, passage)
        return simulate_chain_passage(job, chain, sampling, patience)
    starts = _starts(job, model, passage.source, passage.weights)
    end_if_dry(job, "simulation")
    return simulate_passage(job, ending_model(model, passage), passage, starts, sampling, patience)


def simulated_transient(
    job: Job, model: Model, question: Transient, sampling: Sampling
) -> Estimates:
    """Return means, variances and the means' half-widths, by measure and time. Collective."""
    if model.activities:
        starts = _starts(job, model, question.source, question.weights)
        end_if_dry(job, "simulation")
        ranges = [value_range(measure, model.variables) for measure in question.measures.values()]
        found = simulate_transient(job, model, question, starts, sampling, ranges)
    else:
        found = _chain_transient(job, model, question, sampling)
    for name, half_widths in zip(question.measures, found.half_widths, strict=True):
        if np.isinf(half_widths).any():
            job.progress.warn(
                f"the mean of '{name}' may be far off: too few paths differ in it to show how "
                "large it can be; raise `samples`, or use a method that does not simulate"
            )
    return found


def _chain_transient(job: Job, model: Model, question: Transient, sampling: Sampling) -> Estimates:
    chain = chain_of(job, model)
    start = start_of(job, chain, question.source, question.weights).weights
    values = [chain.values(expr, name) for name, expr in question.measures.items()]
    if question.absorbing is None:
        moves = operator_of(chain)
    else:
        absorbing = chain.where(question.absorbing, "the excluded condition")
        moves = changeable_operator(chain)
        moves.make_absorbing(absorbing)
    times = question.times
    return simulate_chain_transient(job, moves, chain.delays, start, values, times, sampling)


def _starts(job: Job, model: Model, source: Expr | None, weights: str | None) -> Weighted | None:
    """Return this rank's share of the source states, as values and weights."""
    if source is None:
        return None
    pinned = pinned_state(model, source)
    if pinned is not None:
        count = int(job.comm.rank == 0)
        return np.reshape(pinned, (1, -1))[:count], np.ones(count)
    chain = chain_of(job, watching(model, [source]), use=Use(may_solve=True))
    check_source(job, chain, source)
    start = start_of(saving_on(job, chain), chain, source, weights).weights
    return chain.variables_of(start.indices), start.values
