"""The result of a transient question."""

from typing import Any

import numpy as np

from sojourn.distributions.budget import Source
from sojourn.engine.questions.measures import Measured
from sojourn.results.base import (
    Facts,
    approximation_fact,
    chain_facts,
    error_fact,
    evenly_spaced,
    sampling_fact,
    work_done,
)
from sojourn.results.by_state import state_facts, state_rows, state_summary
from sojourn.results.files import Rows
from sojourn.results.measures import MeasuresResult
from sojourn.results.plotted import PlottedResult
from sojourn.results.rounding import Reported, variance_beside


class TransientResult(MeasuresResult, PlottedResult):
    """`measures[name]` has a "mean" and a "variance" at each of `times`, and one "error_bound" that
    holds for the mean at all of them.

    A simulation adds the "half_width" of the mean's confidence interval. `error_bound` is that of
    the state distribution, in the 1-norm; the Laplace methods have none. The quasi product form
    fills `marginals[station][k, n]`, the probability of n jobs at `times[k]`. `by_state`, if it was
    asked for, has the "states" (an array for each variable), their "probabilities" by time and
    state, and their "error_bounds".
    """

    def __init__(self, answer: Measured) -> None:
        super().__init__(answer)
        found = answer.found
        self.method, self.times, self.marginals = found.method, answer.times, dict(answer.marginals)
        self.error_bound = found.vector_error and found.vector_error.total
        self.mean_errors: dict[str, np.ndarray] = {}
        """By measure, the error of its mean at each time, where the method bounds that."""
        self._is_sampled = Source.SAMPLING in (part.source for part in found.errors.parts)
        for row, name in enumerate(answer.names):
            measure = self.measures[name] = {
                "mean": found.means[row],
                "variance": found.variances[row],
            }
            if self._is_sampled:
                measure["half_width"] = self._mean_errors(name)
            elif found.errors.parts:
                self.mean_errors[name] = self._mean_errors(name)
                measure["error_bound"] = self._budgets[name].worst().total

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return `t`, then `mean(NAME)` and `variance(NAME)` for each measure that has them."""
        columns = {f"{k}({name})": v for name, m in self.measures.items() for k, v in m.items()}
        known = {head: v for head, v in columns.items() if np.ndim(v) and not np.isnan(v).all()}
        return {"t": self.times} | known

    def _picture(self, log: bool) -> Any:
        """Draw the means and variances, or else the likeliest states."""
        from sojourn.results import plots

        if self.by_state and not self.measures:
            return plots.states_figure(self, self.by_state, log)
        return plots.transient_figure({"": self}, log)

    def _mean_errors(self, name: str) -> np.ndarray:
        return np.zeros(len(self.times)) + self._budgets[name].total

    def _mean(self, name: str, at: int) -> Reported:
        """Return a measure's mean at one of the `times`. A 0 at time 0 is sure."""
        mean = float(self.measures[name]["mean"][at])
        if not self._budgets[name].parts:
            return Reported(mean, None)
        is_sure = self.times[at] == 0 == mean and not self._is_sampled
        return Reported(mean, 0.0 if is_sure else float(self._mean_errors(name)[at]))

    def _headline(self) -> dict[str, Reported]:
        last = int(np.argmax(self.times))
        at = f"at {self.times[last]:g}"
        return {f"mean({name}) {at}": self._mean(name, last) for name in self.measures}

    def _values(self) -> dict[str, Any]:
        values = {"method": self.method, "times": self.times, **super()._values()}
        marginals = {"marginals": self.marginals} if self.marginals else {}
        return values | marginals | {"error_bound": self.error_bound}

    def _table(self) -> Rows:
        if self.by_state:
            return state_rows(self.by_state, self.error_is_estimate, self.times)
        arrays = self.to_arrays()
        return [list(arrays), *np.column_stack(list(arrays.values())).tolist()]

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        heads = [head for head in self.to_arrays() if head.startswith(("mean(", "variance("))]
        rows: Rows = [("t", *heads)]
        for at in evenly_spaced(len(self.times)):
            cells = []
            for name, found in self.measures.items():
                mean = self._mean(name, at)
                cells.append(mean.cell() if self._is_sampled else mean.rounded())
                if f"variance({name})" in heads:
                    cells.append(variance_beside(mean, float(found["variance"][at])).rounded())
            rows.append((self.times[at], *cells))
        by_state = state_summary(self.by_state, self.error_is_estimate, self.times)
        return [rows] * bool(self.measures) + by_state

    def _facts(self) -> Facts:
        return [*chain_facts(self._record), self._error_fact(), *state_facts(self.by_state)]

    def _error_fact(self) -> tuple[str, str]:
        if self._is_sampled:
            return sampling_fact(self.details)
        named = {f"mean({name})": budget for name, budget in self._budgets.items()}
        if self.by_state and self._vector_error:
            named["the distribution by state"] = self._vector_error
        known = {name: budget for name, budget in named.items() if budget.parts}
        if not known:
            return approximation_fact(self.method)
        texts = (f"{budget.worst().total:.1e} in {name}" for name, budget in known.items())
        return error_fact("; ".join(texts), any(b.is_estimate for b in known.values()))

    def _solver_facts(self) -> Facts:
        method = ", ".join([self.method, *work_done(self.details)])
        dag = [("DAG", str(self.details["dag"]))] if self.marginals else []
        return [("method", method), *dag]
