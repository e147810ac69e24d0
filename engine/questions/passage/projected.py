"""A passage time up to a horizon, from a region of the chain. All methods are collective.

A region says nothing of later times, so nothing of the mean or of the chance of ever arriving.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sojourn.core.errors import InputError
from sojourn.distributions.budget import Source
from sojourn.distributions.distribution import Distribution, FurtherError
from sojourn.engine.evolution.problem import DIGITS
from sojourn.engine.job import Job
from sojourn.engine.planning.chains import note_chain
from sojourn.engine.quantities import Wanted
from sojourn.engine.reduction.projection.demands import PassageDemand, Shares, is_never_reached
from sojourn.engine.reduction.projection.growth import Projection
from sojourn.statespace.chain import Chain


class ProjectedPassage:
    """A region's `distribution`. On one rank, the region grows when that is asked about more."""

    def __init__(
        self,
        projection: Projection,
        wanted: Wanted,
        solve: Callable[[Job, Chain, Wanted], Distribution],
        solve_whole: Callable[[Wanted], Distribution],
    ) -> None:
        """`solve` answers on a region's chain, and `solve_whole` on that of the whole model."""
        assert isinstance(projection.demand, PassageDemand)
        self.projection, self.demand, self.wanted = projection, projection.demand, wanted
        self.solve, self.solve_whole = solve, solve_whole
        self.may_go_on = projection.job.comm.size == 1
        self._solve()
        self.distribution = Distribution(
            self.inner.method,
            self.curves,
            0.0,
            horizon=math.inf if self.may_go_on else self.demand.horizon,
            arrival_probability=None,
            find_moments=self.moments,
            find_quantile=self.quantile,
            errors=self.errors,
            further_errors=[
                *self.inner.further_errors,
                FurtherError(Source.ESCAPE, lambda times, _: self.outlook.escaped(times)),
            ],
        )

    def _solve(self) -> None:
        """Answer on the region, and let it grow until it bears the answer out."""
        projection, demand, job = self.projection, self.demand, self.projection.job
        while True:
            outlook, times = projection.outlook, np.append(demand.times, demand.horizon)
            quantiles = [q for q in demand.quantiles if not is_never_reached(outlook, q[1])]
            levels = [below for below, _ in quantiles]
            wanted = replace(self.wanted, times=times, quantiles=levels, is_partial=True)
            note_chain(job, projection.chain)
            inner = self.solve(projection.own_job(), projection.chain, wanted)
            _, cdf, survival = inner.curves(times)
            if late := [pair for pair in quantiles if not _holds(inner, demand.horizon, *pair)]:
                demand.extend(1.5, late[0][0], cdf[-1])
                projection.meet(demand)
            elif projection.confirms(np.minimum(cdf, survival)[:-1], cdf[:-1]):
                break
        self.inner, self.outlook = inner, outlook
        job.record.whole_chain, job.record.escaped_mass = False, float(outlook.escaped(times)[-1])
        if projection.lacks_digits:
            last = demand.times.max(keepdims=True)
            job.progress.warn(
                f"the CDF at t = {last[0]:g} is too small to be worth more states, so it may be "
                f"too low by {outlook.escaped(last)[0]:.1e}; lower `tolerance` for its digits"
            )

    def _go_on(self, times: np.ndarray, quantiles: Sequence[Shares] = ()) -> None:
        """Answer again for these times and quantiles too. If that fails, nothing changes."""
        demand, old = self.demand, self.projection
        self.demand = demand.with_more(times, quantiles)
        try:
            old.meet(self.demand)
            self._solve()
        except BaseException:  # the region may have been halfway through its growth
            self.demand = demand
            self.projection = Projection(old.job, old.region.code, demand, old.scout)
            raise

    def curves(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if times.max(initial=0.0) > self.demand.horizon:
            self._go_on(times)
        found = self.inner.curves(times)
        self.distribution.follow(self.inner)
        return found

    def errors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.inner.errors:
            return self.inner.errors(times)
        return (np.full(len(times), self.inner.error_bound),) * 2

    def quantile(self, below: float, above: float) -> float:
        if is_never_reached(self.outlook, above):
            return math.inf
        if _holds(self.inner, self.demand.horizon, below, above):
            time = self.inner.quantile(below, above)
            self.distribution.follow(self.inner)
            has_digits = self.outlook.escaped(np.array([time]))[0] <= 10 * DIGITS * min(
                below, above
            )
            if has_digits or (below, above) in self.demand.quantiles:
                return time
            if not self.may_go_on:
                raise InputError(f"the {below:g} quantile needs more states; put it in `quantiles`")
        elif not self.may_go_on:
            raise self.distribution.beyond_horizon(f"the {below:g} quantile")
        self._go_on(self.demand.times, [(below, above)])
        return self.quantile(below, above)

    def moments(self, count: int) -> list[float]:
        if not self.may_go_on:
            raise InputError(
                f"this result comes from a part of the chain; ask for `moments={count}`, which "
                "takes the whole"
            )
        whole = self.solve_whole(Wanted(np.zeros(1), moments=count))
        self.distribution.moment_errors = whole.moment_errors
        return whole.moments


def _holds(found: Distribution, horizon: float, below: float, above: float) -> bool:
    """Whether the quantile with these shares below and above it lies within the horizon."""
    _, (cdf,), (survival,) = found.curves(np.array([horizon]))
    return bool(cdf >= below if below <= 0.5 else survival <= above)
