"""One question's answers over a grid of constants."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sojourn.results.base import Result
from sojourn.results.files import Rows
from sojourn.results.runs import Run, label_of, written

_NARROW_TABLE = 5
"""With more columns of figures, the summary gives each 6 digits."""
_NAMED_POINTS, _LONGEST_CAUSE = 3, 60


class Sweep(Result):
    """`runs` has, for each point, what `to_dict` gives for it alone, with its `constants`.

    A point without an answer has only those and `error`.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        super().__init__()
        self._runs, self.runs = runs, [run.values for run in runs]
        self.status = max(run.status for run in runs)
        self.warnings = merged_warnings(runs)
        self.warnings += [f"no answer at {label_of(r.point)}: {r.error}" for r in runs if r.error]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the table's columns: the varied names, then the figures, with NaN for none."""
        points, rows = [run.point for run in self._runs], [run.row for run in self._runs]
        return {name: np.array([point[name] for point in points]) for name in points[0]} | {
            name: np.array([_number(row.get(name)) for row in rows]) for name in self._columns()
        }

    def plot(self, path: str | os.PathLike[str] | None = None, log: bool = False) -> Any:
        """Return a matplotlib figure of the table's figures, and of the points' curves.

        If `path` is given, rank 0 also saves it there, as .png, .pdf, .svg, .jpg or .eps. With
        `log` it has logarithmic axes.
        """
        from sojourn.results import plots, sweep_plots

        return plots.finish(sweep_plots.sweep_figure(self, self._runs, log), path, self.comm)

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
        for run in self._runs:
            rest = *map(run.row.get, columns), _error_bound(run), run.values.get("error")
            for at in range(len(run.series.get("t", [None]))):
                cells = (run.series[name][at] if name in run.series else None for name in series)
                rows.append((*run.point.values(), *cells, *rest))
        return rows

    def _summary_table(self) -> Rows:
        columns = self._columns()
        digits = 10 if len(columns) <= _NARROW_TABLE else 6
        has_bounds = any(_error_bound(run) is not None for run in self._runs)
        has_methods = len(self._methods()) > 1
        has_errors = any(run.error for run in self._runs)

        def ends(bound: Any, method: Any, cause: str) -> list[Any]:
            return [bound] * has_bounds + [method] * has_methods + [cause] * has_errors

        rows: Rows = [(*self._runs[0].point, *columns, *ends("error bound", "method", ""))]
        for run in self._runs:
            figures = (_rounded(run.row.get(name), digits) for name in columns)
            bound = None if (size := _error_bound(run)) is None else f"{size:.1e}"
            more = ends(bound, run.values.get("method"), _cause(run.values.get("error", "")))
            rows.append((*map(written, run.point.values()), *figures, *more))
        return rows

    def _methods(self) -> list[str]:
        return list(dict.fromkeys(run["method"] for run in self.runs if "method" in run))

    def _facts(self) -> list[tuple[str, str]]:
        failed = sum(run.error is not None for run in self._runs)
        facts = [
            ("points", f"{len(self.runs):,}" + f", {failed:,} without an answer" * bool(failed))
        ]
        if states := sorted({run["states"] for run in self.runs if run.get("states")}):
            text = " to ".join(dict.fromkeys(f"{count:,}" for count in (states[0], states[-1])))
            reused = sum("reused_states" in run for run in self.runs)
            facts.append(("states", text + f", reused at {reused:,} of the points" * bool(reused)))
        if methods := self._methods():
            facts.append(("method", ", ".join(methods)))
        if any(run.get("error_is_estimate") for run in self.runs):
            facts.append(("error bounds", "some or all are estimates"))
        return facts


def merged_warnings(runs: Sequence[Run]) -> list[str]:
    """Return each warning once, with the points that it concerns unless that is all of them."""
    answered = [run for run in runs if "warnings" in run.values]
    points: dict[str, list[str]] = {}
    for run in answered:
        for text in run.values["warnings"]:
            points.setdefault(text, []).append(label_of(run.point))
    texts = []
    for text, labels in points.items():
        more = len(labels) - _NAMED_POINTS
        where = "; ".join(labels[:_NAMED_POINTS]) + f" and {more:,} more" * (more > 0)
        texts.append(text if len(labels) == len(answered) else f"at {where}: {text}")
    return texts


def _error_bound(run: Run) -> float | None:
    """Return the largest error of a measure's mean, or else that of the CDF."""
    measures = run.values.get("measures", {}).values()
    bounds = [m.get("error_bound", max(m.get("half_width", [None]))) for m in measures]
    known = [bound for bound in bounds or [run.values.get("error_bound")] if bound is not None]
    return max(known, default=None)


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) else np.nan


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, bool):
        return written(value)
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _cause(message: str) -> str:
    """Shorten an error for its row. The warnings have all of it."""
    line = message.partition("\n")[0].partition(";")[0]
    return line if len(line) <= _LONGEST_CAUSE else f"{line[: _LONGEST_CAUSE - 2]}.."
