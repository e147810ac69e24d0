"""The result of a transient question."""

import os
from typing import Any

import numpy as np

from sojourn.distributions.budget import Source
from sojourn.engine.questions.measures import Measured
from sojourn.results.base import chain_facts, error_text, thinned, work_done
from sojourn.results.by_state import state_facts, state_rows, state_summary
from sojourn.results.files import Rows
from sojourn.results.measures import MeasuresResult


class TransientResult(MeasuresResult):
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
        """Return `t`, then `mean(NAME)` and `variance(NAME)` for each measure."""
        columns = self.measures.items()
        return {"t": self.times} | {
            f"{k}({name})": v for name, m in columns for k, v in m.items() if np.ndim(v)
        }

    def plot(self, path: str | os.PathLike[str] | None = None, log: bool = False) -> Any:
        """Return a matplotlib figure of the means and variances, or else of the likeliest states.

        If `path` is given, rank 0 also saves it there, as .png, .pdf, .svg, .jpg or .eps. With
        `log` the means get logarithmic axes.
        """
        from sojourn.results import plots

        if self.by_state and not self.measures:
            return plots.finish(plots.states_figure(self, self.by_state, log), path, self.comm)
        return plots.finish(plots.transient_figure({self.method: self}, log), path, self.comm)

    def _mean_errors(self, name: str) -> np.ndarray:
        return np.zeros(len(self.times)) + self._budgets[name].total

    def _headline(self) -> dict[str, float | None]:
        last = int(np.argmax(self.times))
        at = f"at {self.times[last]:g}"
        return {f"mean({name}) {at}": found["mean"][last] for name, found in self.measures.items()}

    def _values(self) -> dict[str, Any]:
        values = {"method": self.method, "times": self.times, **super()._values()}
        marginals = {"marginals": self.marginals} if self.marginals else {}
        return values | marginals | {"error_bound": self.error_bound}

    def _table(self) -> Rows:
        return state_rows(self.by_state, self.times) if self.by_state else self._measure_rows()

    def _state_table(self) -> Rows:
        return state_summary(self.by_state, self.times) if self.by_state else []

    def _measure_rows(self) -> Rows:
        arrays = self.to_arrays()
        return [list(arrays), *np.column_stack(list(arrays.values())).tolist()]

    def _summary_table(self) -> Rows:
        return thinned(self._measure_rows()) if self.measures else []

    def _facts(self) -> list[tuple[str, str]]:
        if self._is_sampled:
            accuracy = f"see the half-widths, from {', '.join(work_done(self.details))}"
        else:
            named = {"the state distribution": self._vector_error, **self._budgets}
            texts = (error_text(b.worst(), name) for name, b in named.items() if b and b.parts)
            accuracy = "; ".join(texts) or "none: this method is an approximation"
        dag = [("DAG", str(self.details["dag"]))] if self.marginals else []
        return [
            *chain_facts(self._record),
            ("method", self.method),
            *dag,
            ("error bound", accuracy),
            *state_facts(self.by_state),
        ]
