"""The result of a transient question."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from sojourn.results.base import Result, chain_facts, thinned
from sojourn.results.by_state import ByState, state_facts, state_rows, state_summary
from sojourn.results.files import Rows


class TransientResult(Result):
    """`measures[name]` has a "mean" and a "variance" at each of `times`, and one "error_bound" that
    holds for the mean at all of them.

    A simulation adds the "half_width" of the mean's confidence interval. `error_bound` is that of
    the state distribution, in the 1-norm; the Laplace methods have none. The quasi product form
    fills `marginals[station][k, n]`, the probability of n jobs at `times[k]`. `by_state`, if it was
    asked for, has the "states" (an array for each variable), their "probabilities" by time and
    state, and their "error_bounds".
    """

    def __init__(
        self,
        method: str,
        times: np.ndarray,
        measures: dict[str, dict[str, Any]],
        error_bound: float | None,
    ) -> None:
        super().__init__()
        self.method, self.times, self.measures = method, times, measures
        self.error_bound, self.error_is_estimate = error_bound, False
        self.marginals: dict[str, np.ndarray] = {}
        self.by_state: ByState | None = None
        self.mean_errors: dict[str, np.ndarray] = {}
        """By measure and time, where a method knows more than the one "error_bound"."""

    @classmethod
    def of(
        cls,
        method: str,
        times: np.ndarray,
        names: Iterable[str],
        means: Iterable[np.ndarray],
        variances: Iterable[np.ndarray],
        error_bound: float | None,
    ) -> TransientResult:
        """Make a result from one array of `means` and of `variances` for each of `names`.

        Each array has a value for each of `times`. `method` and `error_bound` become the attributes
        of those names.
        """
        rows = zip(names, means, variances, strict=True)
        measures = {name: {"mean": mean, "variance": variance} for name, mean, variance in rows}
        return cls(method, times, measures, error_bound)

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
        found = self.measures[name]
        by_time = {} if "fit_error" in self.details else self.mean_errors  # a fit adds to the bound
        errors = found.get("half_width", by_time.get(name, found.get("error_bound")))
        return np.zeros(len(self.times)) + (0.0 if errors is None else errors)

    def _headline(self) -> dict[str, float | None]:
        last = int(np.argmax(self.times))
        at = f"at {self.times[last]:g}"
        return {f"mean({name}) {at}": found["mean"][last] for name, found in self.measures.items()}

    def _values(self) -> dict[str, Any]:
        values = {"method": self.method, "times": self.times, "measures": self.measures}
        marginals = {"marginals": self.marginals} if self.marginals else {}
        return (
            values
            | marginals
            | ({"by_state": self.by_state} if self.by_state else {})
            | {"error_bound": self.error_bound, "error_is_estimate": self.error_is_estimate}
        )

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
        if self.error_bound is not None:
            accuracy = f"{self.error_bound:.1e} in the state distribution"
            accuracy += " (an estimate)" * self.error_is_estimate
            accuracy += "".join(
                f"; {m['error_bound']:.1e} in {n}" for n, m in self.measures.items()
            )
        elif all("error_bound" in found for found in self.measures.values()):
            errors = (f"{m['error_bound']:.1e} in {n}" for n, m in self.measures.items())
            accuracy = "; ".join(errors) + " (an estimate)"
        elif any("half_width" in found for found in self.measures.values()):
            accuracy = f"see the half-widths, from {self.details['samples']:,} samples"
        else:
            accuracy = "none: this method is an approximation"
        dag = [("DAG", str(self.details["dag"]))] if "dag" in self.details else []
        return [
            *chain_facts(self.details),
            ("method", self.method),
            *dag,
            ("error bound", accuracy),
            *state_facts(self.by_state),
        ]
