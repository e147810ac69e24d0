"""What is added to any method's curves: moments, the chance of arriving, and the start's errors."""

import math
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.absorption import arrival_probability, moments_of
from sojourn.engine.linear.solution import LOOSEST, Bounded
from sojourn.engine.quantities import Wanted

_CHEAP_STATES, _CHEAP_SECONDS = 100_000, 0.6
"""Within these, the mean is found without being asked for."""


class Figures:
    """They are found before the curves, when less memory is in use. All methods are collective."""

    def __init__(self, job: Job, chain: AbsorbingChain, wanted: Wanted, neglected: float) -> None:
        self.job, self.chain, self.neglected = job, chain, neglected
        self.arrives: Bounded | None = None
        self.moments = self._moments(wanted.moments) if wanted.moments else []
        if wanted.is_partial:
            return
        try:
            self.arrives = arrival_probability(chain, job.linear, job.progress)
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

    def added_to(self, own: Distribution) -> Distribution:
        """Return the whole result. `own` may go on changing as it is asked about other times."""
        chain, start_error, highest = self.chain, self.chain.start_error, 0.0

        def added(probabilities: np.ndarray) -> np.ndarray:
            of_start = 0 * probabilities if start_error is None else start_error.of(probabilities)
            return self.neglected + of_start

        def note(cdf: float) -> None:
            nonlocal highest
            highest = max(highest, cdf)
            result.method, result.error_is_estimate = own.method, own.error_is_estimate
            result.details |= own.details
            if own.error_bound is not None:
                result.error_bound = own.error_bound + float(added(np.array(highest)))

        def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = own.curves(times)
            note(found[1].max(initial=0.0))
            return found

        def quantile(below: float, above: float) -> float:
            time = own.quantile(below, above)
            note(below)
            return time

        def errors(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert own.errors is not None
            (_, cdf, survival), (of_cdf, of_survival) = own.curves(times), own.errors(times)
            return of_cdf + added(cdf), of_survival + added(survival)

        def find_moments(count: int) -> list[float]:
            self._give(result, self._moments(count))
            return result.moments

        result = replace(own, curves=curves, find_quantile=quantile, details=dict(own.details))
        result.errors = errors if own.errors else None
        if chain.comm.size == 1 or chain.arrives is not None:
            result.find_moments = find_moments
        note(0.0)
        self._give(result, self.moments)
        result.arrival_probability = None
        if self.arrives is not None:
            result.arrival_probability = min(float(self.arrives), 1.0)
            result.arrival_probability_error = self.arrives.error
            result.loss_probability = 0.0 if chain.is_lost is None else float(chain.is_lost)
            if chain.is_lost is not None:
                result.loss_probability_error = result.loss_probability * chain.is_lost.error
            if result.arrival_probability < sys.float_info.min:
                result.arrival_probability_error = 1.0
                result.details["arrival_probability_text"] = self._beyond_doubles(self.arrives)
        return result

    def _give(self, result: Distribution, moments: list[Bounded]) -> None:
        result.moments = [float(moment) for moment in moments]
        result.moment_errors = [moment.error for moment in moments]
        for order, moment in enumerate(moments, 1):
            if 0 < moment.value < math.inf and not sys.float_info.min <= float(moment) < math.inf:
                result.details.setdefault("moment_texts", {})[str(order)] = moment.text()
                name = "the mean" if order == 1 else f"moment {order}"
                self.job.progress.warn(
                    f"{name} is {moment.text()}, which lies beyond the range of doubles "
                    "(1e-308 to 1e308)"
                )

    def _beyond_doubles(self, arrives: Bounded) -> str:
        text = arrives.text() if arrives.value else "under 1e-280"
        self.job.progress.warn(f"the chance of arriving is {text}, below the range of doubles")
        return text
