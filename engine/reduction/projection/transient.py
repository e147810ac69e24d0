"""Measures over time, from a region of the chain. All functions are collective.

What escapes stays on the rim, so a mean is off by at most that times the spread of its measure. For
a measure that has no bound, its spread within the region stands in, which makes an estimate.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sojourn.engine.evolution.problem import Evolution, Problem
from sojourn.engine.job import Job
from sojourn.engine.planning.chains import noted
from sojourn.engine.quantities import OverTime, Transient
from sojourn.engine.questions.transient import measures_over_time
from sojourn.engine.reduction.projection.intervals import value_range
from sojourn.engine.reduction.projection.rounds import Projection
from sojourn.engine.reduction.projection.scout import MEASURES, Outlook
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import Model

_FURTHER_OUT = 2.0
"""How much larger than in the region a measure without a bound is taken to get."""


class TransientDemand:
    """A `Demand`. Each measure f is watched as (f / its size)^2, which serves the variance too."""

    def __init__(self, model: Model, question: Transient) -> None:
        self.question, self.times = question, question.times
        self.horizon, self.ceiling = float(question.times.max()), 1.0
        self._ranges = [value_range(f, model.variables) for f in question.measures.values()]
        self.is_bounded = [math.isfinite(high - low) for low, high in self._ranges]
        self.sizes, self.spreads = np.ones((2, len(self._ranges)))

    def ends(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        absorbing = chain.where(self.question.absorbing, "the excluded condition")
        return np.zeros_like(absorbing), absorbing

    def measures(self, chain: Chain) -> Sequence[np.ndarray]:
        squares = []
        for row, (name, measure) in enumerate(self.question.measures.items()):
            values, (low, high) = chain.values(measure, name), self._ranges[row]
            if not self.is_bounded[row]:
                largest = _FURTHER_OUT * chain.comm.max(float(np.abs(values).max(initial=0))) or 1.0
                low, high = max(low, -largest), min(high, largest)
            self.sizes[row], self.spreads[row] = max(-low, high) or 1.0, high - low
            squares.append((values / self.sizes[row]) ** 2)
        return squares

    def values(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _least(columns[MEASURES:])

    def extends(self, outlook: Outlook, states: int) -> bool:
        return False


def _least(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A measure that has been 0 in every state so far is not sought below what is negligible."""
    return squares.min(axis=0), np.where(squares > 0, squares, 1.0).min(axis=0)


def projected_measures(
    projection: Projection, method: Callable[[Job, Problem], Evolution]
) -> OverTime:
    job, demand = projection.job, projection.demand
    assert isinstance(demand, TransientDemand)
    while True:
        with projection.own_job() as own_job:
            chain = noted(own_job, projection.chain)
            found = measures_over_time(own_job, chain, demand.question, method)
        sizes = demand.sizes[:, None]
        if projection.confirms(
            *_least(found.variances / sizes / sizes + (found.means / sizes) ** 2)
        ):
            break
        projection.finish()
    escaped = projection.outlook.escaped(demand.times)
    job.record.whole_chain, job.record.escaped_mass = False, float(escaped.max())
    return found._replace(
        errors=found.errors + np.outer(demand.spreads, escaped),
        vector_error=found.vector_error + 2 * float(escaped.max()),
        is_estimate=found.is_estimate or bool(escaped.any() and not all(demand.is_bounded)),
    )
