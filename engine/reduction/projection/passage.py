"""A passage time up to a horizon, from a region of the chain if that is the cheaper way.

What escapes counts as lost, so the CDF is too low by at most that. A region says nothing of later
times, so nothing of the mean or of the chance of ever arriving. All functions are collective.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.core.errors import InputError
from sojourn.distributions.distribution import Distribution
from sojourn.engine.evolution.problem import DIGITS
from sojourn.engine.planning.chains import noted
from sojourn.engine.quantities import Passage, Wanted
from sojourn.engine.questions.passage.answer import PassageMethod, chain_for, passage_time
from sojourn.engine.reduction.projection.rounds import Projection, Stuck
from sojourn.engine.reduction.projection.scout import ARRIVED, LOST, UNDER_WAY, Outlook
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import Model

_MARGIN = 1e-3
_FLAT, _FLAT_EXTENSIONS, _CHEAP_STATES = 0.01, 8, 20_000
"""A CDF with less slope on logarithmic axes is flat. It gets so many tries while they are cheap."""
_MOST_EXTENSIONS = 60
Shares = tuple[float, float]
"""Of a quantile: the share that has arrived by then, and the share that has not."""


class PassageDemand:
    """A `Demand`. Its horizon moves on until it holds the quantiles that exist."""

    def __init__(self, passage: Passage, times: np.ndarray, quantiles: Sequence[Shares]) -> None:
        self.passage, self.times, self.horizon = passage, times, float(times.max())
        self.quantiles = [shares for shares in quantiles if min(shares) > 0]
        self.ceiling = DIGITS * min(map(min, self.quantiles), default=math.inf)
        self._flat = self._extensions = 0

    def with_more(self, times: np.ndarray, quantiles: Sequence[Shares]) -> PassageDemand:
        times = np.union1d(self.times, times)
        more = PassageDemand(self.passage, times, [*self.quantiles, *quantiles])
        more.horizon = max(more.horizon, self.horizon)
        return more

    def ends(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        target = chain.where(self.passage.target, "`target`")
        return target, chain.where(self.passage.avoid, "`avoid`") & ~target

    def measures(self, chain: Chain) -> Sequence[np.ndarray]:
        return ()

    def values(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(columns[ARRIVED], columns[UNDER_WAY] + columns[LOST]), columns[ARRIVED]

    def extends(self, outlook: Outlook, states: int) -> bool:
        columns = outlook.columns(self.horizon * np.array([0.75, 1.0]))
        cdf, survival = columns[ARRIVED], columns[UNDER_WAY] + columns[LOST]
        for below, above in self.quantiles:
            wanted = _hazard(below, above) * (1 + _MARGIN)
            earlier, now = map(_hazard, cdf, survival)
            if now < wanted and not _is_never(outlook, above):
                # As if the time were Weibull's: the cumulative hazard is a power of it.
                power = math.log(now / earlier) / -math.log(0.75) if earlier else math.nan
                self._flat = self._flat + 1 if power < _FLAT else 0
                factor = 1.1 * (wanted / now) ** min(1 / power, 1.0) if power > 0.3 else 4.0
                is_flat = self._flat >= (2 if states > _CHEAP_STATES else _FLAT_EXTENSIONS)
                self.extend(min(factor, 16.0) if earlier else 2.0, below, cdf[1], is_flat)
                return True
        return False

    def extend(self, factor: float, level: float, cdf: float, is_flat: bool = False) -> None:
        self._extensions += 1
        if is_flat or self._extensions > _MOST_EXTENSIONS:
            raise Stuck(
                f"the CDF is {cdf:.6g} at t = {self.horizon:.3g} and hardly rises, so the "
                f"{level:g} quantile may not exist; leave it out of `quantiles`, or give later "
                "`times`"
            )
        self.horizon = factor * self.horizon or 1e-3


def _hazard(below: float, above: float) -> float:
    """Return -log(above), from the share that has the digits."""
    return -math.log1p(-below) if below <= 0.5 else -math.log(max(above, 1e-300))


def _holds(found: Distribution, horizon: float, below: float, above: float) -> bool:
    """Whether this quantile lies within the horizon."""
    _, (cdf,), (survival,) = found.curves(np.array([horizon]))
    return bool(cdf >= below if below <= 0.5 else survival <= above)


def _is_never(outlook: Outlook, above: float) -> bool:
    return outlook.lost > above * (1 + 1e-6)


class ProjectedPassage:
    """On one rank, the result goes on when it is asked about more. On several it says it cannot."""

    def __init__(
        self, projection: Projection, model: Model, wanted: Wanted, method: PassageMethod
    ) -> None:
        assert isinstance(projection.demand, PassageDemand)
        self.projection, self.demand = projection, projection.demand
        self.model, self.wanted, self.method = model, wanted, method
        self.may_go_on = projection.job.comm.size == 1
        self.distribution = Distribution(
            method.name,
            self.curves,
            0.0,
            arrival_probability=None,
            find_moments=self.moments,
            find_quantile=self.quantile,
            errors=self.errors,
        )
        self._solve()
        job = projection.job  # later questions come after the checkpoint is closed
        projection.job = replace(job, linear=replace(job.linear, checkpoint=None))

    def _solve(self) -> None:
        projection, demand, job = self.projection, self.demand, self.projection.job
        while True:
            outlook, times = projection.outlook, np.append(demand.times, demand.horizon)
            quantiles = [pair for pair in demand.quantiles if not _is_never(outlook, pair[1])]
            levels = [below for below, _ in quantiles]
            wanted = replace(self.wanted, times=times, quantiles=levels, is_partial=True)
            with projection.own_job() as own_job:
                chain = noted(own_job, projection.chain)
                own = passage_time(own_job, chain, demand.passage, wanted, self.method)
            _, cdf, survival = own.curves(times)
            if late := [pair for pair in quantiles if not _holds(own, demand.horizon, *pair)]:
                demand.extend(1.5, late[0][0], cdf[-1])
            elif projection.confirms(np.minimum(cdf, survival)[:-1], cdf[:-1]):
                break
            projection.finish()
        self.own, self.outlook = own, outlook
        job.record.whole_chain, job.record.escaped_mass = False, float(outlook.escaped(times)[-1])
        self.distribution.horizon = math.inf if self.may_go_on else demand.horizon
        if projection.lacks_digits:
            last = demand.times.max(keepdims=True)
            job.progress.warn(
                f"the CDF at t = {last[0]:g} is too small to be worth more states, so it may be "
                f"too low by {outlook.escaped(last)[0]:.1e}; lower `tolerance` for its digits"
            )

    def _go_on(self, times: np.ndarray, quantiles: Sequence[Shares] = ()) -> None:
        """Answer again. If that fails, the result stays as it was."""
        demand, projection = self.demand, self.projection
        self.demand = projection.demand = demand.with_more(times, quantiles)
        try:
            projection.finish()
            self._solve()
        except BaseException:  # the region may have been halfway through its growth
            self.demand = demand
            self.projection = Projection(projection.job, projection.region.code, demand)
            raise

    def _note(self, times: np.ndarray) -> None:
        """Let the result's error figure cover these times."""
        own, result = self.own, self.distribution
        escaped = self.outlook.escaped(times.max(initial=0.0, keepdims=True))[0]
        result.error_bound = max(result.error_bound or 0.0, (own.error_bound or 0.0) + escaped)
        result.method, result.error_is_estimate = own.method, own.error_is_estimate
        result.details |= own.details

    def curves(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if times.max(initial=0.0) > self.demand.horizon:
            self._go_on(times)
        found = self.own.curves(times)
        self._note(times)
        return found

    def errors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        escaped, own = self.outlook.escaped(times), self.own
        of_cdf, of_survival = own.errors(times) if own.errors else (own.error_bound,) * 2
        return of_cdf + escaped, of_survival + escaped

    def quantile(self, below: float, above: float) -> float:
        if _is_never(self.outlook, above):
            return math.inf
        if _holds(self.own, self.demand.horizon, below, above):
            time = self.own.quantile(below, above)
            self._note(times := np.array([time]))
            is_known = (below, above) in self.demand.quantiles
            if is_known or self.outlook.escaped(times)[0] <= 10 * DIGITS * min(below, above):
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
        job, passage = self.projection.job, self.demand.passage
        wanted = Wanted(np.zeros(1), moments=count)
        whole = passage_time(job, chain_for(job, self.model, passage), passage, wanted, self.method)
        self.distribution.moment_errors = whole.moment_errors
        return whole.moments
