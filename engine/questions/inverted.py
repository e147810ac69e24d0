"""The Laplace methods, as methods for measures over time."""

from functools import partial

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.laplace.transient import inverted_measures
from sojourn.engine.operators.storage import changeable_operator
from sojourn.engine.planning.reduced import chain_to_transient
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.questions.sources import start_of
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import Model


def measures_by_inversion(series: str, job: Job, chain: Chain, question: Transient) -> OverTime:
    """Answer a transient on a chain by the "euler" or the "laguerre" series. Collective."""
    values = [1.0 * chain.values(expr, name) for name, expr in question.measures.items()]
    start = start_of(job, chain, question.source, question.weights, lambda: [*map(np.abs, values)])
    absorbing = chain.where(question.absorbing, "the excluded condition")
    operator = changeable_operator(chain)
    if question.absorbing is not None:
        operator.make_absorbing(absorbing)
    found = inverted_measures(series, job, operator, chain.delays, start, values, question.times)
    # The neglected paths may lie anywhere, so as far from the first mean as a measure can stray.
    centres = job.comm.sum([start.weights.values @ f[start.weights.indices] for f in values])
    strays = [np.abs(f - first).max(initial=0.0) for f, first in zip(values, centres, strict=True)]
    neglected = 2 * chain.model.neglected_mass * job.comm.max(np.array(strays))
    return found._replace(errors=found.errors + neglected[:, None])


def _on_model(series: str, job: Job, model: Model, question: Transient) -> OverTime:
    return measures_by_inversion(series, job, chain_to_transient(job, model, question), question)


EULER, LAGUERRE = partial(_on_model, "euler"), partial(_on_model, "laguerre")
