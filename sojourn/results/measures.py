"""The results that are a handful of numbers."""

import math
from operator import itemgetter
from typing import Any

from sojourn.distributions.budget import ErrorBudget
from sojourn.engine.questions.measures import Measured
from sojourn.results.base import Facts, Result, chain_facts, error_fact, error_name
from sojourn.results.by_state import ByState, state_facts, state_rows, state_summary
from sojourn.results.files import Rows
from sojourn.results.rounding import Reported, probability, variance_beside


class ExploreResult(Result):
    """`transitions` counts distinct ordered pairs of states."""

    def __init__(self, states: int, transitions: int, deadlocks: int) -> None:
        super().__init__()
        self.states, self.transitions, self.deadlocks = states, transitions, deadlocks

    def _values(self) -> dict[str, Any]:
        return {"states": self.states, "transitions": self.transitions, "deadlocks": self.deadlocks}

    def _table(self) -> Rows:
        return [list(self._values()), list(self._values().values())]

    def _facts(self) -> Facts:
        return [(name, f"{count:,}") for name, count in self._values().items()]


class MeasuresResult(Result):
    """What the results of `steady` and `transient` share: measures, and their error budgets."""

    def __init__(self, answer: Measured) -> None:
        super().__init__()
        errors, self._vector_error = answer.found.errors, answer.found.vector_error
        self.measures: dict[str, dict[str, Any]] = {}
        self.by_state: ByState | None = answer.table and answer.table._asdict()
        self.error_is_estimate = errors.is_estimate
        self.details = dict(answer.found.details)
        self._budgets = {
            name: errors.mapped(itemgetter(at)) for at, name in enumerate(answer.names)
        }

    def _values(self) -> dict[str, Any]:
        measures = {
            name: found | {"error_budget": self._budgets[name].worst().as_json()}
            for name, found in self.measures.items()
        }
        return {
            "measures": measures,
            **({"by_state": self.by_state} if self.by_state else {}),
            "error_is_estimate": self.error_is_estimate,
            "error_budget": self._vector_error.as_json() if self._vector_error else [],
        }


class SteadyResult(MeasuresResult):
    """`measures[name]` has a "mean", its "error_bound", and a "variance" (None for a firing rate).

    `error_estimate` is the error of the long-run distribution, in the 1-norm. All these are proven
    unless `error_is_estimate`.
    `by_state`, if it was asked for, has the "states" (an array for each variable), and their
    "probabilities" and "error_bounds".
    """

    def __init__(self, answer: Measured) -> None:
        super().__init__(answer)
        assert answer.found.vector_error is not None
        self._vector_error: ErrorBudget = answer.found.vector_error
        self.residual, self.error_estimate = answer.residual, self._vector_error.total
        rows = zip(
            answer.names, answer.found.means.tolist(), answer.found.variances.tolist(), strict=True
        )
        for name, (mean,), (variance,) in rows:
            spread = {"variance": variance, "stddev": math.sqrt(variance)}
            self.measures[name] = {
                "mean": mean,
                **({"variance": None} if math.isnan(variance) else spread),
                "error_bound": self._budgets[name].worst().total,
                **({"distribution": answer.histograms[name]} if name in answer.histograms else {}),
            }

    def _mean(self, name: str) -> Reported:
        return Reported(self.measures[name]["mean"], self.measures[name]["error_bound"])

    def _panels(self) -> dict[str, dict[str, Reported]]:
        return {name: {f"mean({name})": self._mean(name)} for name in self.measures}

    def _values(self) -> dict[str, Any]:
        return super()._values() | {
            "residual": self.residual,
            "error_estimate": self.error_estimate,
        }

    def _table(self) -> Rows:
        if self.by_state:
            return state_rows(self.by_state, self.error_is_estimate)
        rows: Rows = [("measure", "mean", "variance")]
        for name, found in self.measures.items():
            rows.append((name, found["mean"], found["variance"]))
            rows += [(event, p, p * (1 - p)) for event, p in self._histogram(name).items()]
        return rows

    def _histogram(self, name: str) -> dict[str, float]:
        """Return the probability of each value of a measure, if its file asks for those."""
        listed = self.measures[name].get("distribution", {"values": (), "probabilities": ()})
        pairs = zip(listed["values"], listed["probabilities"], strict=True)
        return {f"P({name} = {value:.12g})": p for value, p in pairs}

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        rows: Rows = [("measure", "mean", "variance", error_name(self.error_is_estimate))]
        for name, found in self.measures.items():
            mean = self._mean(name)
            variance = variance_beside(mean, found["variance"])
            rows.append((name, mean.rounded(), variance.rounded(), f"{mean.error:.1e}"))
            for event, p in self._histogram(name).items():
                rows.append((event, probability(p, self.error_estimate).rounded(), "", ""))
        return [rows] * bool(self.measures) + state_summary(self.by_state, self.error_is_estimate)

    def _facts(self) -> Facts:
        error = error_fact(f"{self.error_estimate:.1e} in the distribution", self.error_is_estimate)
        return [*chain_facts(self._record), error, *state_facts(self.by_state)]

    def _solver_facts(self) -> Facts:
        count = self._record.iterations
        work = f", {count:,} iterations" if count else ""
        return [("solver", f"{self._record.linear_solver}{work}")]
