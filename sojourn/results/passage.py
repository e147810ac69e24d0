"""The result of a passage question."""

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.core.errors import ConvergenceError, LimitError, SojournWarning
from sojourn.distributions.distribution import FewDigits
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.distributions.quantiles import largest_distance
from sojourn.distributions.table import Tabulation
from sojourn.results.base import Result, chain_facts, error_text, shown, thinned, work_done
from sojourn.results.files import Rows
from sojourn.results.tails import Tails, tail_times

_SMALL = 1e-6


class PassageResult(Result):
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
        self.quantiles, self.moments = table.quantiles, table.moments
        self.quantile_intervals = table.quantile_intervals
        self.quantile_errors = {
            level: largest_distance(self.quantiles[level], interval)
            for level, interval in self.quantile_intervals.items()
        }
        self.moment_errors = table.moment_errors
        self.arrivals_quantiles: dict[float, float] = {}
        self.arrival_probability = found.arrival_probability
        self.arrival_probability_error = found.arrival_probability_error
        self._errors = (
            found.budgets(self.times, self._curves) if found.errors and len(self.times) else None
        )
        self._is_inequality = found.is_bound is not None
        texts = {str(order): text for order, text in found.beyond_doubles.items() if order}
        notes: dict[str, Any] = {"is_bound": found.is_bound, "moment_texts": texts or None}
        notes["arrival_probability_text"] = found.beyond_doubles.get(0)
        self.details = found.details | {key: v for key, v in notes.items() if v is not None}

    def add_arrivals_quantiles(self, levels: Sequence[float]) -> None:
        """If some jobs never arrive, find the quantiles of the rest: `levels`, or the usual."""
        limit, reached = self.arrival_probability, self._curves[1].max(initial=0.0)
        if limit is not None and 0 < limit < 1 and not self._is_inequality:
            levels = levels or [p for p in USUAL_QUANTILES if p * limit < reached]
            self.arrivals_quantiles = {p: float(self._distribution.ppf(p * limit)) for p in levels}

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
        return self._distribution.median()

    def moment(self, order: int) -> float:
        """Return the raw moment E[T^order], for a whole `order` from 0 up."""
        return self._distribution.moment(order)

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

    def plot(self, path: str | os.PathLike[str] | None = None, log: bool = False) -> Any:
        """Return a matplotlib figure of the pdf and the cdf.

        If `path` is given, rank 0 also saves it there, as .png, .pdf, .svg, .jpg or .eps. With
        `log` it shows the cdf and the sf on logarithmic axes, down to 1e-12 unless `times` were
        given.
        """
        from sojourn.results import plots

        if log:
            return plots.finish(
                plots.tails_figure(self, {self.method: self._tails()}), path, self.comm
            )
        return plots.finish(plots.passage_figure({self.method: self}), path, self.comm)

    def _tails(self, times: np.ndarray | None = None) -> Tails:
        """Return the tails at `times`, or as far as they matter; failing that, at its own times."""
        with suppress(LimitError, ConvergenceError):
            if times is None and self._chose_times and len(self.times):
                times = tail_times(self._distribution, self.times)
            if times is not None:
                return Tails.of(self._distribution, times)
        return Tails.of(self._distribution, self.times)

    def _headline(self) -> dict[str, float | None]:
        quantiles = {f"{100 * level:.12g}%": time for level, time in self.quantiles.items()}
        for level, time in self.arrivals_quantiles.items():
            quantiles[f"{100 * level:.12g}% of arrivals"] = time
        return {"mean": self.moments[0] if self.moments else None, **quantiles}

    def _values(self) -> dict[str, Any]:
        arrays = self.to_arrays()
        if self._errors is not None:
            arrays["cdf_errors"], arrays["sf_errors"] = (each.total for each in self._errors)
        of_arrivals = {repr(level): time for level, time in self.arrivals_quantiles.items()}
        return {
            "method": self.method,
            "times": arrays.pop("t"),
            **arrays,
            "quantiles": {repr(level): time for level, time in self.quantiles.items()},
            "quantile_intervals": {repr(p): ends for p, ends in self.quantile_intervals.items()},
            "quantile_errors": {repr(p): error for p, error in self.quantile_errors.items()},
            **({"arrivals_quantiles": of_arrivals} if of_arrivals else {}),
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

    def _summary_table(self) -> Rows:
        return thinned([row[:4] for row in self._table()]) if len(self.times) else []

    def _facts(self) -> list[tuple[str, str]]:
        method = ", ".join([self.method, *work_done(self.details)])
        facts = [*chain_facts(self._record), ("method", method)]
        beyond_doubles, limit = self._distribution.beyond_doubles, self.arrival_probability
        for order, moment in enumerate(self.moments, 1):
            text = beyond_doubles.get(order, shown(moment))
            facts.append(("mean" if order == 1 else f"moment {order}", text))
        for level, time in self.quantiles.items():
            endless = "after 1e308" if limit and level < limit * (1 - 1e-13) else "never"
            facts.append((f"{100 * level:.12g}% by", endless if time == math.inf else shown(time)))
        if limit not in (None, 1):
            facts.append(("ever arrive", beyond_doubles.get(0, shown(limit))))
        return [*facts, *self._facts_of_losses(), ("error bound", self._accuracy())]

    def _facts_of_losses(self) -> list[tuple[str, str]]:
        facts = []
        if self.arrivals_quantiles:
            lost = self._distribution.sf(math.inf)
            facts.append(("abandon or are lost", shown(lost)))
            times = (f"{100 * p:.12g}% by {shown(t)}" for p, t in self.arrivals_quantiles.items())
            facts.append(("of those that arrive", ", ".join(times)))
        if refused := self._record.refused_share:
            facts.append(("turned away", f"{shown(refused)} of all offered, which are not timed"))
        return facts

    def _accuracy(self) -> str:
        found, budget = self._distribution, self._distribution.budget
        if found.is_bound:
            return "none: the CDF is a lower bound, and the quantiles are upper bounds"
        if budget is None:
            return "none: this method is an approximation"
        why = "" if found.band is None else ": the half-width of the confidence band"
        parts = [error_text(budget, "the CDF", why)] if len(self.times) else []
        last = np.argmax(self.times) if len(self.times) else 0
        if self._errors is not None and 0 < self._curves[2, last] < _SMALL:
            parts.append(f"{self._errors[1].total[last]:.1e} in the last sf")
        pairs = zip(self.moments, self.moment_errors, strict=True)
        beyond = any(found.beyond_doubles)
        if errors := [error for moment, error in pairs if error and (moment < math.inf or beyond)]:
            parts.append(f"{max(errors):.1e} of {'each moment' if len(errors) > 1 else 'the mean'}")
        return "; ".join(parts) or "none is needed"
