"""Simulation as a method: of the model itself where it has commands, else of its chain."""

from typing import Any

import numpy as np

from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.quantities import Passage, Sampling, Transient, Wanted
from sojourn.engine.questions.passage.answer import chain_for, on_the_way
from sojourn.engine.questions.passage.vanishing import check_source, watching
from sojourn.engine.questions.sources import start_of
from sojourn.engine.simulation.passage import pinned_state, simulate_chain_passage, simulate_passage
from sojourn.engine.simulation.transient import simulate_chain_transient, simulate_transient
from sojourn.statespace.expressions import Expr
from sojourn.statespace.model import Model


def simulated_passage(
    job: Job, model: Model, passage: Passage, wanted: Wanted, sampling: Sampling
) -> Distribution:
    """Collective."""
    whole_paths = wanted.times is None or wanted.quantiles or wanted.moments
    latest = 0.0 if wanted.times is None else float(np.max(wanted.times))
    common: dict[str, Any] = {"last_time": None if whole_paths else latest, "least_time": latest}
    common |= sampling._asdict() | {"progress": job.progress}
    if not model.activities:
        chain = on_the_way(job, chain_for(job, model, passage), passage)
        with job.progress.stage("simulate"):
            return simulate_chain_passage(chain, **common)
    starts = _starts(job, model, passage.source, passage.weights)
    common["start_counts"] = passage.start_counts
    with job.progress.stage("simulate"):
        return simulate_passage(
            job.comm, model, starts=starts, target=passage.target, avoid=passage.avoid, **common
        )


def simulated_transient(
    job: Job, model: Model, question: Transient, sampling: Sampling
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return means, variances and the means' half-widths, by measure and time. Collective."""
    common: dict[str, Any] = {"times": question.times, "progress": job.progress}
    common |= sampling._asdict()
    if model.activities:
        common["starts"] = _starts(job, model, question.source, question.weights)
        measures = list(question.measures.values())
        with job.progress.stage("simulate"):
            return simulate_transient(
                job.comm, model, measures=measures, absorbing=question.absorbing, **common
            )
    chain = chain_of(job, model)
    start = start_of(job, chain, question.source, question.weights).weights
    values = [chain.values(expr, name) for name, expr in question.measures.items()]
    if question.absorbing is not None:
        chain.arcs.make_absorbing(chain.where(question.absorbing, "the excluded condition"))
    with job.progress.stage("simulate"):
        return simulate_chain_transient(chain, start, values, **common)


def _starts(
    job: Job, model: Model, source: Expr | None, weights: str | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return this rank's share of the source states, as values and weights."""
    if source is None:
        return None
    pinned = pinned_state(model, source)
    if pinned is not None:
        count = int(job.comm.rank == 0)
        return np.reshape(pinned, (1, -1))[:count], np.ones(count)
    chain = chain_of(job, watching(model, [source]))
    check_source(job, chain, source)
    start = start_of(job, chain, source, weights).weights
    return chain.variables_of(start.indices), start.values
