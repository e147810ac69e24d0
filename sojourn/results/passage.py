"""The result of a passage question."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.core.errors import ConvergenceError, LimitError, SojournWarning
from sojourn.distributions.distribution import FewDigits
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.distributions.quantiles import Interval, largest_distance
from sojourn.distributions.table import Tabulation, tabulated
from sojourn.results.base import (
    Facts,
    approximation_fact,
    chain_facts,
    error_fact,
    evenly_spaced,
    sampling_fact,
    work_done,
)
from sojourn.results.events import timed_event
from sojourn.results.files import Rows
from sojourn.results.plotted import PlottedResult
from sojourn.results.rounding import (
    FEW_DIGITS,
    Reported,
    density_beside,
    percent,
    probability,
    quantile,
)
from sojourn.results.tails import Tails, smooth_times, tail_times


class PassageResult(PlottedResult):
    """A passage time, with the methods of a frozen `scipy.stats` distribution.

    `times`, `quantiles` and `moments` are those of the question. If some paths never arrive, `cdf`
    tends to `arrival_probability`, and the moments and the quantiles above it are infinite.
    `quantile_intervals` has the (low, high) that holds each true quantile, and `quantile_errors`
    the larger distance to those ends. Both are empty for a method with no error figure.
    """

    def __init__(self, table: Tabulation) -> None:
        super().__init__()
        found = self._distribution = table.distribution
        self.times, self._curves = table.times, table.curves
        self._chose_times = table.has_default_times
        self._take_quantiles(table)
        self.moments = table.moments
        self.moment_errors = table.moment_errors
        self.arrivals_quantiles: dict[float, float] = {}
        self._arrivals_intervals: dict[float, Interval | None] = {}
        self.arrival_probability = found.arrival_probability
        self.arrival_probability_error = found.arrival_probability_error
        self._errors = found.budgets(self.times, self._curves) if len(self.times) else ()
        self._is_inequality = found.is_bound is not None
        texts = {str(order): text for order, text in found.beyond_doubles.items() if order}
        notes: dict[str, Any] = {"is_bound": found.is_bound, "moment_texts": texts or None}
        notes["arrival_probability_text"] = found.beyond_doubles.get(0)
        self.details = found.details | {key: v for key, v in notes.items() if v is not None}

    def _take_quantiles(self, table: Tabulation) -> None:
        self.quantiles, self.quantile_intervals = table.quantiles, table.quantile_intervals
        self.quantile_errors = {
            level: largest_distance(self.quantiles[level], interval)
            for level, interval in self.quantile_intervals.items()
        }

    def _ask_quantiles(self, levels: Sequence[float]) -> None:
        """Replace the quantiles by those at these levels, and keep the warnings that they draw."""
        known = len(self._distribution.warnings)
        self._take_quantiles(tabulated(self._distribution, self.times, levels))
        self.warnings += self._distribution.warnings[known:]

    def add_arrivals_quantiles(self, levels: Sequence[float]) -> None:
        """If some jobs never arrive, find the quantiles of the rest: `levels`, or the usual."""
        limit, reached = self.arrival_probability, self._curves[1].max(initial=0.0)
        if limit is not None and 0 < limit < 1 and not self._is_inequality:
            levels = levels or [p for p in USUAL_QUANTILES if p * limit < reached]
            for level in levels:
                time, interval = self._distribution.arrivals_quantile(level)
                self.arrivals_quantiles[level] = float(time)
                self._arrivals_intervals[level] = interval

    @property
    def method(self) -> str:
        return self._distribution.method

    @property
    def error_is_estimate(self) -> bool:
        budget = self._distribution.budget
        return budget.is_estimate if budget else self._record.fit is not None

    @property
    def error_bound(self) -> float | None:
        """The error of the CDF at all times asked about so far; None if a method has no figure."""
        budget = self._distribution.budget
        return budget.total if budget else None

    def pdf(self, t: ArrayLike) -> Any:
        """Return the probability density at `t`, a time or an array of times."""
        return self._distribution.pdf(t)

    def cdf(self, t: ArrayLike) -> Any:
        """Return the probability of having arrived by `t`, a time or an array of times."""
        return self._heeding(self._distribution.cdf(t))

    def sf(self, t: ArrayLike) -> Any:
        """Return the probability of not having arrived by `t`, a time or an array of times."""
        return self._heeding(self._distribution.sf(t))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the time by which a share `p` has arrived; `p` may be an array."""
        return self._heeding(self._distribution.ppf(p))

    def isf(self, p: ArrayLike) -> Any:
        """Return the time at which a share `p` has yet to arrive; `p` may be an array."""
        return self._heeding(self._distribution.isf(p))

    def logpdf(self, t: ArrayLike) -> Any:
        """Return the logarithm of `pdf` at `t`, a time or an array of times."""
        return self._distribution.logpdf(t)

    def logcdf(self, t: ArrayLike) -> Any:
        """Return the logarithm of `cdf` at `t`, a time or an array of times."""
        return self._heeding(self._distribution.logcdf(t))

    def logsf(self, t: ArrayLike) -> Any:
        """Return the logarithm of `sf` at `t`, a time or an array of times."""
        return self._heeding(self._distribution.logsf(t))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """Return the times between which the middle share `confidence` arrives; may be arrays."""
        return self._heeding(self._distribution.interval(confidence))

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Any = None) -> Any:
        """Draw random times. A path that never arrives gives infinity.

        `size` is a count or a shape; without it, one number is returned. `random_state` is a seed,
        a NumPy `Generator` or a `RandomState`; by default NumPy's global one.
        """
        return self._distribution.rvs(size, random_state)

    def median(self) -> float:
        """Return the time by which half have arrived."""
        return self._heeding(self._distribution.median())

    def moment(self, order: int) -> float:
        """Return the raw moment E[T^order], for a whole `order` from 0 up."""
        return self._heeding(self._distribution.moment(order))

    def mean(self) -> float:
        """Return E[T]."""
        return self._distribution.mean()

    def var(self) -> float:
        """Return the variance, E[T^2] - E[T]^2."""
        return self._heeding(self._distribution.var())

    def std(self) -> float:
        """Return the standard deviation."""
        return self._heeding(self._distribution.std())

    def _heeding[T](self, answer: T) -> T:
        """Pass on the warnings of lost digits that a later question has led to."""
        for text in self._distribution.warnings:
            if isinstance(text, FewDigits) and text not in self.warnings:
                self.warnings.append(text)
                warnings.warn(text, SojournWarning, stacklevel=3)
        return answer

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return `t`, `pdf`, `cdf` and `sf`; for a simulation, the band around the CDF too."""
        arrays = dict(zip(("t", "pdf", "cdf", "sf"), (self.times, *self._curves), strict=True))
        if self._distribution.band is not None:
            arrays["cdf_lower"], arrays["cdf_upper"] = self._distribution.band(self.times)
        return arrays

    def _picture(self, log: bool) -> Any:
        from sojourn.results import passage_plots

        return passage_plots.passage_figure(self, {"": self._drawn(log)}, log)

    @property
    def _event(self) -> str:
        return timed_event(self.provenance.get("options", {}))

    def _tails(self, times: np.ndarray | None = None) -> Tails:
        """Return the tails at `times`, or as far as they matter; failing that, at its own times."""
        with suppress(LimitError, ConvergenceError):
            if times is None and self._chose_times and len(self.times):
                times = tail_times(self._distribution, self.times)
            if times is not None:
                return Tails.of(self._distribution, times)
        return Tails.of(self._distribution, self.times)

    def _drawn(self, log: bool) -> Tails:
        """Return the curves of a plot, which pass through the quantiles where they can."""
        marks = [time.value for time in self._quantiles().values() if time.has_digit]
        with suppress(LimitError, ConvergenceError):
            times = self.times if len(self.times) else tabulated(self._distribution).times
            if log and self._chose_times:
                times = tail_times(self._distribution, times)
            return Tails.of(self._distribution, smooth_times(times, marks, log))
        return self._tails(np.append(self.times, marks))

    def _headline(self) -> dict[str, Reported]:
        figures = {"mean": self._moment(1) if self.moments else Reported(None)}
        figures |= {percent(level): time for level, time in self._quantiles().items()}
        return figures | {f"{percent(p)} of arrivals": t for p, t in self._of_arrivals().items()}

    def _quantiles(self) -> dict[float, Reported]:
        ends = self.quantile_intervals
        return {p: self._quantile(time, ends.get(p)) for p, time in self.quantiles.items()}

    def _of_arrivals(self) -> dict[float, Reported]:
        ends = self._arrivals_intervals
        return {p: self._quantile(time, ends[p]) for p, time in self.arrivals_quantiles.items()}

    def _quantile(self, time: float, interval: Interval | None) -> Reported:
        return quantile(time, interval, is_sampled=self._distribution.band is not None)

    def _moment(self, order: int) -> Reported:
        figure = self._scaled(self.moments[order - 1], self.moment_errors[order - 1])
        if order == 1 and not figure.has_digit:
            return figure._replace(interval=self.details.get("mean_interval"))
        return figure

    def _ever_arriving(self) -> Reported:
        value, error, _ = self._scaled(self.arrival_probability, self.arrival_probability_error)
        return probability(value, error)

    def _scaled(self, value: Any, relative_error: float | None) -> Reported:
        """Give a figure its absolute error. One that has none is a formula's, or approximate."""
        if relative_error is not None:
            return Reported(value, relative_error * value)
        is_formula = self.error_bound is not None and self._distribution.band is None
        return Reported(value, 0.0 if is_formula and not self._record.fit else None)

    def _shares(self, at: int) -> tuple[Reported, Reported]:
        """Return the CDF and the survival function at one of the `times`."""
        cdf, survival = self._curves[1:, at]
        if self.error_bound is None:
            return probability(cdf, None), probability(survival, None)
        if self.times[at] == 0 == cdf:  # sure, whatever the error figure of the whole curve
            return Reported(0.0), Reported(1.0)
        of_cdf, of_survival = (float(budget.total[at]) for budget in self._errors)
        return probability(cdf, of_cdf), probability(survival, of_survival)

    def _values(self) -> dict[str, Any]:
        arrays = self.to_arrays()
        if (self._distribution.errors or self._distribution.band) and len(self.times):
            arrays["cdf_errors"], arrays["sf_errors"] = (each.total for each in self._errors)
        of_arrivals = {repr(level): time for level, time in self.arrivals_quantiles.items()}
        intervals = {repr(level): ends for level, ends in self._arrivals_intervals.items()}
        return {
            "method": self.method,
            "times": arrays.pop("t"),
            **arrays,
            "quantiles": {repr(level): time for level, time in self.quantiles.items()},
            "quantile_intervals": {repr(p): ends for p, ends in self.quantile_intervals.items()},
            "quantile_errors": {repr(p): error for p, error in self.quantile_errors.items()},
            **({"arrivals_quantiles": of_arrivals} if of_arrivals else {}),
            **({"arrivals_quantile_intervals": intervals} if of_arrivals else {}),
            "moments": self.moments,
            "moment_errors": self.moment_errors,
            "arrival_probability": self.arrival_probability,
            "arrival_probability_error": self.arrival_probability_error,
            "lumped_states": self._record.lumped_states,
            "error_bound": self.error_bound,
            "error_is_estimate": self.error_is_estimate,
            "error_budget": budget.as_json() if (budget := self._distribution.budget) else [],
        }

    def _table(self) -> Rows:
        arrays = self.to_arrays()
        return [list(arrays), *np.column_stack(list(arrays.values())).tolist()]

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        rows: Rows = [("t", "pdf", "cdf", "sf")]
        for at in evenly_spaced(len(self.times)):
            time, shares = self.times[at], self._shares(at)
            density = density_beside(shares, time, self._curves[0, at], self.error_bound)
            rows.append((time, density.rounded(FEW_DIGITS), *(s.rounded() for s in shares)))
        return [rows] if len(self.times) else []

    def _solver_facts(self) -> Facts:
        return [("method", ", ".join([self.method, *work_done(self.details)]))]

    def _facts(self) -> Facts:
        facts = [("timed", self._event)] if self.provenance else []
        facts += chain_facts(self._record)
        if self._distribution.band is not None:
            facts.append(sampling_fact(self.details))
        beyond_doubles, limit = self._distribution.beyond_doubles, self.arrival_probability
        for order in range(1, len(self.moments) + 1):
            text = beyond_doubles.get(order) or self._moment(order).stated()
            facts.append(("mean" if order == 1 else f"moment {order}", text))
        for level, time in self._quantiles().items():
            facts.append((f"{percent(level)} by", self._endless(level) or time.stated()))
        if limit not in (None, 1) and not self.arrivals_quantiles:
            facts.append(("ever finish", beyond_doubles.get(0) or self._ever_arriving().stated()))
        return [*facts, *self._facts_of_losses(), *self._error_facts()]

    def _endless(self, level: float) -> str:
        """Say why a quantile is infinite, if it is sure to be."""
        time, limit = self.quantiles[level], self.arrival_probability
        if time == math.inf and limit and level < limit * (1 - 1e-13):
            return "after 1e308" if self._distribution.band is None else ""
        return "never" if self.quantile_intervals.get(level, [time])[0] == math.inf else ""

    def _facts_of_losses(self) -> Facts:
        facts, found = [], self._distribution
        if self.arrivals_quantiles:
            error = found.loss_probability_error or self._ever_arriving().error
            facts.append(("abandon or are lost", probability(found.sf(math.inf), error).stated()))
            times = (f"{percent(p)} by {t.stated()}" for p, t in self._of_arrivals().items())
            facts += [("of those that finish", next(times)), *(("", text) for text in times)]
        if refused := self._record.refused_share:
            # It comes from the same solve or sample as the CDF, so it is about as accurate.
            error = None if self._record.fit else self.error_bound and self.error_bound * refused
            share = Reported(refused, error).rounded()
            facts.append(("turned away", f"{share} of all offered, which are not timed"))
        return facts

    def _error_facts(self) -> Facts:
        found, budget = self._distribution, self._distribution.budget
        if found.is_bound:
            return [("error", "the CDF is a lower bound, and the quantiles are upper bounds")]
        if budget is None:
            return [approximation_fact(self.method)]
        text = f"{budget.total:.1e} in the CDF" if len(self.times) else "beside each figure"
        return [error_fact(text, budget.is_estimate)]
