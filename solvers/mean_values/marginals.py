"""The distribution of one queue's length in a closed model, by convolution in logarithms."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.solvers.mean_values.model import Centre, ClosedModel
from sojourn.statespace.networks.birth_death import log_weights


def length_weights(model: ClosedModel, centre: Centre, most_work: float) -> np.ndarray:
    """Return log(G p(n)) for n jobs at a station without copies, with a column for each n.

    Row r is for the model with one job fewer of class r, and the last row for the whole.
    """
    rest = replace(model, centres=tuple(other for other in model.centres if other is not centre))
    size = model.points * len(model.classes) + 1000
    if size * model.jobs * (len(rest.queues) + 1) > most_work:
        raise LimitError(
            f"the classes have too many jobs to find the queue lengths at '{centre.name}'; use "
            "`method='simulation'` for a passage, or fewer jobs"
        )
    in_delay = [
        log_weights(float(time) / np.arange(1.0, jobs + 1))
        for time, jobs in zip(rest.delay, model.population, strict=True)
    ]
    constants = functools.reduce(np.add.outer, in_delay)
    for queue in rest.queues:
        constants = functools.reduce(np.logaddexp, _by_length(constants, queue, model.jobs))
    count = len(model.classes)
    corners = tuple((model.population - np.eye(count + 1, count, dtype=int)).T)
    return np.transpose([terms[corners] for terms in _by_length(constants, centre, model.jobs)])


def _by_length(constants: np.ndarray, centre: Centre, jobs: int) -> Iterator[np.ndarray]:
    """Yield, by population, the log weight of the states with 0, 1, .. `jobs` jobs at a station."""
    speeds = centre.speeds(jobs)
    yield constants
    for length in range(jobs):
        speed, longer = speeds[min(length, len(speeds) - 1)], np.full(constants.shape, -np.inf)
        for axis, demand in enumerate(centre.demands):
            if demand:
                into, before = (np.moveaxis(table, axis, 0) for table in (longer, constants))
                np.logaddexp(into[1:], before[:-1] + math.log(demand / speed), out=into[1:])
        yield (constants := longer)
