"""A passage time in a CTMC, from any method that follows its distribution over time."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import COVERED, covering_grid
from sojourn.distributions.roots import first_crossing
from sojourn.engine.evolution.problem import (
    CDF,
    SMALLEST,
    SURVIVAL,
    Evolution,
    PassageProblem,
)
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.absorption import mean_lifetime
from sojourn.engine.planning.stepping import evolution_of
from sojourn.engine.quantities import Wanted

_USELESS = 1e-6
"""A result that cannot go on gives no value with a larger error."""
_SEARCHES = 100
"""The most roots that are tried for one quantile."""
_BESIDE = 1e-6
"""How far on each side of a root the curve is covered, as a share of the root."""
_VAGUE = 1e-3
"""No quantile is given where the curve's error is a larger share of its level."""


def evolved_passage(job: Job, chain: AbsorbingChain, wanted: Wanted) -> Distribution:
    """Do the work that these times and quantiles need. Collective.

    On one rank, the result goes on when it is asked about other times. On several, a question from
    one rank would leave it waiting for the others.
    """
    limit = None if chain.arrives is None else min(float(chain.arrives), 1.0)
    limit = 1.0 if chain.always_arrives() else limit
    problem = PassageProblem(
        chain.operator(),
        chain.start,
        chain.arrival,
        chain.loss,
        chain.lost_at_start,
        max(limit, SMALLEST) if limit is not None else 1.0,
        _Lifetime(job, chain),
    )
    with job.progress.stage("solve"):
        curves = _Curves(evolution_of(job, problem), limit)
        curves.prepare(wanted, problem)
    if chain.comm.size > 1:
        curves.freeze()
    return curves.distribution


class _Lifetime:
    """The mean time until a path ends, which is solved for once if a method asks for that."""

    def __init__(self, job: Job, chain: AbsorbingChain) -> None:
        self.job, self.chain, self.has_tried = job, chain, False

    def __call__(self, may_solve: bool) -> float:
        chain = self.chain
        if may_solve and not self.has_tried:
            self.has_tried = True
            with suppress(ConvergenceError, LimitError):
                mean_lifetime(self.job, chain)
        return math.nan if chain.lifetime is None else float(chain.lifetime)


class _Curves:
    """A `Distribution` on top of an evolution, which covers each time when it is asked for."""

    def __init__(self, evolution: Evolution, limit: float | None) -> None:
        self.evolution, self.is_frozen = evolution, False
        self._quantiles: dict[tuple[float, float], float] = {}
        self.distribution = Distribution(
            evolution.name,
            self.curves,
            0.0,
            arrival_probability=limit,
            find_quantile=self.quantile,
            errors=self.errors,
        )

    def prepare(self, wanted: Wanted, problem: PassageProblem) -> None:
        """Cover the times and the quantiles that are wanted; by default the whole curve."""
        result, times, limit = self.distribution, wanted.times, problem.limit
        if times is None:
            if result.arrival_probability is None:
                raise ConvergenceError("the chance of arriving is not known, so give `times`")
            last = result.ppf(COVERED * limit) if limit > SMALLEST else problem.lifetime(True)
            result.scale = last if 0 < last < math.inf else sys.float_info.max / 4
            times = covering_grid(result.scale)
        self.evolution.cover(times)
        reached = self.evolution.observe(times).values[CDF].max()
        roots = result.ppf(wanted.quantiles or [p for p in wanted.usual_quantiles if p < reached])
        self.curves(np.append(times, roots[roots < math.inf]))
        self.evolution.save()

    def freeze(self) -> None:
        """Answer from now on without further work, and so without other ranks."""
        self.is_frozen, self.distribution.horizon = True, self.evolution.horizon

    def curves(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if len(times) and not self.is_frozen:
            self.evolution.cover(times)
        pdf, cdf, survival = self._recorded(times)
        return pdf, cdf, survival

    def errors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors = self.evolution.observe(times).errors
        return errors[CDF], errors[SURVIVAL]

    def _recorded(self, times: np.ndarray) -> np.ndarray:
        """Return the columns, and let the result's error figure cover them."""
        evolution, result = self.evolution, self.distribution
        values, errors, _ = evolution.observe(times)
        worst, is_estimate = float(errors[CDF].max(initial=0.0)), evolution.estimates(times)
        if self.is_frozen and is_estimate and not worst <= max(_USELESS, result.error_bound or 0):
            raise LimitError(
                f"this result does not cover t = {times[errors[CDF].argmax()]:g}; ask for it in "
                "`times` or `quantiles`"
            )
        result.error_bound = max(result.error_bound or 0.0, worst)
        result.error_is_estimate |= is_estimate
        result.method = evolution.name
        result.details |= evolution.details()
        return values

    def quantile(self, below: float, above: float) -> float:
        if (below, above) not in self._quantiles:
            time = self._quantiles[below, above] = self._search(below, above)
            if time < math.inf:
                self._recorded(np.array([time]))
        return self._quantiles[below, above]

    def _search(self, below: float, above: float) -> float:
        evolution, floor = self.evolution, min(below, above)

        def excess(times: np.ndarray) -> np.ndarray:
            values = evolution.observe(times).values
            return values[CDF] - below if below <= 0.5 else above - values[SURVIVAL]

        def is_reached(time: float) -> bool:
            if not self.is_frozen:
                evolution.cover(np.array([time]), floor)
            values, errors, _ = evolution.observe(np.array([time]))
            column, level = (CDF, below) if below <= 0.5 else (SURVIVAL, above)
            is_vague = errors[column, 0] > max(abs(values[column, 0] - level), _VAGUE * level)
            if is_vague and evolution.lacks_digits(np.array([time]), floor)[0]:
                raise ConvergenceError(
                    f"the {below:.12g} quantile cannot be located, as the curve is known only to "
                    f"{errors[column, 0]:.1e} at t = {time:.6g}; try another `method`"
                )
            return bool(excess(np.array([time]))[0] >= 0)

        low, high = 0.0, min(evolution.horizon, sys.float_info.max)
        while not (high and is_reached(high)):
            if high >= sys.float_info.max:
                return math.inf
            if self.is_frozen:
                raise self.distribution.beyond_horizon(f"the {below:.12g} quantile")
            low, high = high, min(evolution.next_time(high, below), sys.float_info.max)
        # Between the times that it has covered, a method may know nothing, and the edge of such a
        # gap looks like a root. So a root counts only once the times on both sides bear it out.
        for _ in range(_SEARCHES):
            while low == 0 and high > 1e-290 and self._is_known_to_reach(excess, high / 1e4):
                high /= 1e4
            root = first_crossing(excess, 0.0, low or high / 1e4, high, secant=True)
            before, after = root * (1 - _BESIDE), root * (1 + _BESIDE)
            if self.is_frozen:
                self._recorded(np.array([before, root]))
                is_reached(root)
                return root
            if not is_reached(after) and after < high:
                low = after
            elif is_reached(before) and before > low:
                high = before
            else:
                return first_crossing(excess, 0.0, before, after, secant=True)
        raise ConvergenceError(f"the {below:g} quantile cannot be located")

    def _is_known_to_reach(self, excess: Callable[[np.ndarray], np.ndarray], time: float) -> bool:
        times = np.array([time])
        return bool(excess(times)[0] > min(self.errors(times))[0])
