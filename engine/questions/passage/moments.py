"""What linear solves add to any method's curves: the moments, and the chance of arriving."""

import math
import sys
from contextlib import suppress
from dataclasses import replace

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.absorption import arrival_probability, moments_of
from sojourn.engine.linear.solution import LOOSEST, Bounded
from sojourn.engine.quantities import Wanted

_CHEAP_STATES, _CHEAP_SECONDS = 100_000, 0.6
"""Within so many states and modelled seconds, the mean is found without being asked for."""


class MomentsAndLimit:
    """A passage's moments and its chance of arriving. All methods are collective.

    They are found before the curves, when less memory is in use.
    """

    def __init__(self, job: Job, chain: AbsorbingChain, wanted: Wanted) -> None:
        self.job, self.chain = job, chain
        self.arrives: Bounded | None = None
        self.moments = self._moments(wanted.moments) if wanted.moments else []
        if wanted.is_partial:
            return
        try:
            self.arrives = arrival_probability(job, chain)
        except (ConvergenceError, LimitError) as error:
            job.progress.warn(f"some paths never arrive, but it is not known how many: {error}")
        if self.moments or not wanted.has_curve:
            return
        if wanted.times is None or not chain.always_arrives():
            with suppress(ConvergenceError, LimitError):
                self.moments = self._moments(1)
        elif chain.states <= _CHEAP_STATES:
            brief = replace(job, linear=replace(job.linear, most_seconds=_CHEAP_SECONDS))
            with suppress(ConvergenceError, LimitError):
                self.moments = self._moments(1, brief)

    def _moments(self, count: int, job: Job | None = None) -> list[Bounded]:
        moments = moments_of(job or self.job, self.chain, count)
        for order, moment in enumerate(moments, 1):
            if not moment.error <= 100 * max(LOOSEST, self.job.tolerance):
                raise ConvergenceError(
                    f"moment {order} depends on states whose probability is too small to be "
                    "found; ask for fewer `moments`, or narrow `source` to one state"
                )
        return moments

    def added_to(self, result: Distribution) -> Distribution:
        """Give a method's distribution these figures, in place of its own."""
        chain, arrives = self.chain, self.arrives

        def find_moments(count: int) -> list[float]:
            self._give(result, self._moments(count))
            return result.moments

        if chain.comm.size == 1 or chain.arrives is not None:
            result.find_moments = find_moments
        self._give(result, self.moments)
        result.arrival_probability = None if arrives is None else min(float(arrives), 1.0)
        if arrives is None:
            return result
        result.arrival_probability_error = arrives.error
        result.loss_probability = 0.0 if chain.is_lost is None else float(chain.is_lost)
        if chain.is_lost is not None:
            result.loss_probability_error = result.loss_probability * chain.is_lost.error
        if float(arrives) < sys.float_info.min:
            text = arrives.text() if arrives.value else "under 1e-280"
            result.arrival_probability_error, result.beyond_doubles[0] = 1.0, text
            self.job.progress.warn(f"the chance of arriving is {text}, below the range of doubles")
        return result

    def _give(self, result: Distribution, moments: list[Bounded]) -> None:
        result.moments = [float(moment) for moment in moments]
        result.moment_errors = [moment.error for moment in moments]
        for order, moment in enumerate(moments, 1):
            if 0 < moment.value < math.inf and not sys.float_info.min <= float(moment) < math.inf:
                result.beyond_doubles[order] = moment.text()
                name = "the mean" if order == 1 else f"moment {order}"
                self.job.progress.warn(
                    f"{name} is {moment.text()}, which lies beyond the range of doubles "
                    "(1e-308 to 1e308)"
                )
