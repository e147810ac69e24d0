"""The results that are a handful of numbers."""

from typing import Any

from sojourn.results.base import Result, chain_facts
from sojourn.results.by_state import ByState, state_facts, state_rows, state_summary
from sojourn.results.files import Rows


class ExploreResult(Result):
    """`transitions` counts distinct ordered pairs of states."""

    def __init__(self, states: int, transitions: int, deadlocks: int) -> None:
        super().__init__()
        self.states, self.transitions, self.deadlocks = states, transitions, deadlocks

    def _values(self) -> dict[str, Any]:
        return {"states": self.states, "transitions": self.transitions, "deadlocks": self.deadlocks}

    def _table(self) -> Rows:
        return [list(self._values()), list(self._values().values())]

    def _facts(self) -> list[tuple[str, str]]:
        return [(name, f"{count:,}") for name, count in self._values().items()]


class SteadyResult(Result):
    """`measures[name]` has a "mean", its "error_bound", and a "variance" (None for a firing rate).

    `error_estimate` is a true bound too, on the error of the long-run distribution, in the 1-norm.
    `by_state`, if it was asked for, has the "states" (an array for each variable), and their
    "probabilities" and "error_bounds".
    """

    def __init__(self, measures: dict[str, dict[str, Any]], residual: float, error: float) -> None:
        super().__init__()
        self.measures, self.residual, self.error_estimate = measures, residual, error
        self.by_state: ByState | None = None

    def _panels(self) -> dict[str, dict[str, Any]]:
        return {name: {f"mean({name})": found["mean"]} for name, found in self.measures.items()}

    def _values(self) -> dict[str, Any]:
        checks = {"residual": self.residual, "error_estimate": self.error_estimate}
        by_state = {"by_state": self.by_state} if self.by_state else {}
        return {"measures": self.measures} | by_state | checks

    def _table(self) -> Rows:
        return state_rows(self.by_state) if self.by_state else self._measure_rows()

    def _state_table(self) -> Rows:
        return state_summary(self.by_state) if self.by_state else []

    def _measure_rows(self) -> Rows:
        rows: Rows = [("measure", "mean", "variance")]
        for name, found in self.measures.items():
            rows.append((name, found["mean"], found["variance"]))
            if listed := found.get("distribution"):
                pairs = zip(listed["values"], listed["probabilities"], strict=True)
                rows += [(f"P({name} = {value:.12g})", p, p * (1 - p)) for value, p in pairs]
        return rows

    def _summary_table(self) -> Rows:
        bounds = {name: f"{found['error_bound']:.1e}" for name, found in self.measures.items()}
        header, *rows = self._measure_rows()
        if not rows:
            return []
        return [(*header, "error bound"), *((*row, bounds.get(row[0], "")) for row in rows)]

    def _facts(self) -> list[tuple[str, str]]:
        count = self.details.get("iterations")
        solver = f"{self.details.get('linear_solver')}" + (
            f", {count:,} iterations" if count else ""
        )
        error = f"{self.error_estimate:.1e} in the distribution"
        facts = [*chain_facts(self.details), ("solver", solver), ("error bound", error)]
        return facts + state_facts(self.by_state)
