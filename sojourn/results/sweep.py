"""One question's answers over a grid of constants."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sojourn.results.base import Facts, error_fact, flagging_estimates
from sojourn.results.events import column_title, timed_event
from sojourn.results.files import Rows
from sojourn.results.plotted import PlottedResult
from sojourn.results.remarks import said_once
from sojourn.results.rounding import FEW_DIGITS, MOST_DIGITS
from sojourn.results.runs import ARRIVED, Run, label_of, written

_NARROW_TABLE = 3
"""With more columns of figures, the summary gives each fewer digits."""


class Sweep(PlottedResult):
    """`runs` has, for each point, what `to_dict` gives for it alone, with its `constants`.

    A point without an answer has only those and `error`.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        super().__init__()
        self._runs, self.runs = runs, [run.values for run in runs]
        self.status = max(run.status for run in runs)
        self.warnings = merged_warnings(runs)
        self.warnings += merged_failures(runs)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the table's columns: the varied names, then the figures, with NaN for none."""
        points, rows = [run.point for run in self._runs], [run.row for run in self._runs]
        return {name: np.array([point[name] for point in points]) for name in points[0]} | {
            name: np.array([_number(row.get(name)) for row in rows]) for name in self._columns()
        }

    def _picture(self, log: bool) -> Any:
        from sojourn.results import sweep_plots

        return sweep_plots.sweep_figure(self, self._runs, event_of(self._runs), log)

    def _respell(self, spelled: Callable[[str], str]) -> None:
        super()._respell(spelled)
        for values in self.runs:
            if "error" in values:
                values["error"] = spelled(values["error"])
            else:
                values["warnings"] = list(map(spelled, values["warnings"]))

    def _values(self) -> dict[str, Any]:
        return {"runs": self.runs}

    def _columns(self) -> list[str]:
        named = (name for run in self._runs for name, value in run.row.items() if value is not None)
        return list(dict.fromkeys(named))

    def _table(self) -> Rows:
        """A row for each point, or for each point and time if times were asked for."""
        series = list(dict.fromkeys(name for run in self._runs for name in run.series))
        timeless = {name for run in self._runs for name in run.figures.get("time", ())}
        columns = [name for name in self._columns() if not series or name in timeless]
        rows: Rows = [(*self._runs[0].point, *series, *columns, "error_bound", "error")]
        are_estimates = []
        for run in self._runs:
            rest = *map(run.row.get, columns), _error_bound(run), run.values.get("error")
            for at in range(len(run.series.get("t", [None]))):
                cells = (run.series[name][at] if name in run.series else None for name in series)
                rows.append((*run.point.values(), *cells, *rest))
                are_estimates.append(run.is_estimate)
        return flagging_estimates(rows, are_estimates)

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        runs, columns = self._runs, self._columns()
        digits = MOST_DIGITS if len(columns) <= _NARROW_TABLE else FEW_DIGITS
        title = column_title if event_of(runs) else str
        listed = [(name, [written(run.point[name]) for run in runs]) for name in runs[0].point]
        listed += [(title(c), [run.reported(c).cell(digits) for run in runs]) for c in columns]
        if verbose and len(self._methods()) > 1:
            listed.append(("method", [run.values.get("method", "-") for run in runs]))
        if any(run.error for run in runs):
            listed.append(("", ["no answer" if run.error else "" for run in runs]))
        return [list(zip(*((head, *column) for head, column in listed), strict=True))]

    def _methods(self) -> list[str]:
        return list(dict.fromkeys(run["method"] for run in self.runs if "method" in run))

    def _facts(self) -> Facts:
        failed = sum(run.error is not None for run in self._runs)
        points = f"{len(self.runs):,}" + f", {failed:,} without an answer" * bool(failed)
        facts = [("timed", event)] if (event := event_of(self._runs)) else []
        facts.append(("points", points))
        if states := sorted({run["states"] for run in self.runs if run.get("states")}):
            ends = dict.fromkeys(f"{count:,}" for count in (states[0], states[-1]))
            facts.append(("states", " to ".join(ends)))
        return facts + accuracy_facts(self._runs)

    def _solver_facts(self) -> Facts:
        facts = [("method", ", ".join(self._methods()))] if self._methods() else []
        reused = sum("reused_states" in run for run in self.runs)
        return facts + [("reused", f"the states, at {reused:,} of the points")] * bool(reused)


def accuracy_facts(runs: Sequence[Run]) -> Facts:
    """Say how to read the errors in a table that has a row for each run."""
    answered, facts = [run for run in runs if not run.error], []
    if simulated := sum("samples" in run.values for run in answered):
        facts.append(("simulated", f"{simulated:,} of the rows; errors hold with 95% confidence"))
    figures = (run.reported(name) for run in answered for name in run.row)
    if any(figure.has_digit and figure.error is None for figure in figures):
        return [*facts, ("error", "not known for an approximation")]
    is_estimate = any(run.is_estimate for run in answered)
    return [*facts, error_fact("beside each figure, or else below its last digit", is_estimate)]


def event_of(runs: Sequence[Run]) -> str:
    """Name what some runs have timed. If they are no passages, that is nothing."""
    return next((timed_event(run.options) for run in runs if ARRIVED in run.curves), "")


def merged_warnings(runs: Sequence[Run]) -> list[str]:
    """Return each warning once, with the points that it concerns unless that is all of them."""
    said = {label_of(run.point): run.values["warnings"] for run in runs if not run.error}
    return said_once(said, "at ")


def merged_failures(runs: Sequence[Run]) -> list[str]:
    """Return each cause of a missing answer once, with the points that it concerns."""
    said = {label_of(run.point): [str(run.error)] for run in runs if run.error}
    return said_once(said, "no answer at ", names_all=True)


def _error_bound(run: Run) -> float | None:
    """Return the largest error of a measure's mean, or else that of the CDF."""
    measures = run.values.get("measures", {}).values()
    bounds = [m.get("error_bound", max(m.get("half_width", [None]))) for m in measures]
    known = [bound for bound in bounds or [run.values.get("error_bound")] if bound is not None]
    return max(known, default=None)


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) else np.nan
