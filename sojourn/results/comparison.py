"""Several methods' answers to one question."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.results.base import Facts
from sojourn.results.events import column_title
from sojourn.results.files import Rows
from sojourn.results.passage import PassageResult
from sojourn.results.plotted import PlottedResult
from sojourn.results.rounding import FEW_DIGITS, Reported, shown
from sojourn.results.transient import TransientResult


class Comparison(PlottedResult):
    """`results` holds each method's own result, and `skipped` why the others gave none.

    `errors` are against the `best` method: the largest relative difference in a quantile or a mean
    value, or in a transient mean over its largest size.
    """

    def __init__(
        self, results: dict[str, Any], seconds: dict[str, float], skipped: dict[str, str]
    ) -> None:
        super().__init__()
        self.results, self.skipped, self._spent = results, skipped, seconds
        self.best = next(iter(results))
        self.errors = {name: _error(result, results[self.best]) for name, result in results.items()}

    def _picture(self, log: bool) -> Any:
        from sojourn.results import passage_plots, plots

        best = self.results[self.best]
        if isinstance(best, PassageResult):
            times = best._drawn(log).times
            curves = {name: result._tails(times) for name, result in self.results.items()}
            # The slope of an inequality's curve is no density to compare with the others.
            bounds = [name for name, result in self.results.items() if result._is_inequality]
            return passage_plots.passage_figure(best, curves, log, without_density=bounds)
        if isinstance(best, TransientResult):
            return plots.transient_figure(self.results, log)
        return plots.means_figure(self.results, log)

    def _respell(self, spelled: Callable[[str], str]) -> None:
        super()._respell(spelled)
        self.skipped = {name: spelled(why) for name, why in self.skipped.items()}

    def _values(self) -> dict[str, Any]:
        methods = {
            name: result._values() | {"error": self.errors[name], "seconds": self._spent[name]}
            for name, result in self.results.items()
        }
        return {"best": self.best, "methods": methods, "skipped": self.skipped}

    def _figures(self) -> dict[str, dict[str, Reported]]:
        """Return, by method, its figures in the columns that the best one has."""
        columns = self.results[self.best]._headline()
        rows = {name: result._headline() for name, result in self.results.items()}
        return {
            name: {column: row.get(column, Reported(None)) for column in columns}
            for name, row in rows.items()
        }

    def _table(self) -> Rows:
        figures = self._figures()
        rows: Rows = [("method", *figures[self.best], "error", "seconds")]
        for name, row in figures.items():
            values = (figure.value for figure in row.values())
            rows.append((name, *values, self.errors[name], self._spent[name]))
        return rows

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        figures = self._figures()
        rows: Rows = [("method", *map(column_title, figures[self.best]), "difference", "seconds")]
        for name, row in figures.items():
            cells = (figure.cell(FEW_DIGITS) for figure in row.values())
            gap = "best" if name == self.best else _difference(self.errors[name])
            rows.append((name, *cells, gap, f"{self._spent[name]:.2f}"))
        return [rows]

    def _facts(self) -> Facts:
        best = self.results[self.best]
        event = [("timed", best._event)] if isinstance(best, PassageResult) else []
        reasons = [("skipped", f"{name}: {why}") for name, why in self.skipped.items()]
        return [*event, ("best", self.best), *reasons]


def _difference(share: float) -> str:
    if share in (0, math.inf):
        return shown(share)
    return f"{share:.2%}" if share >= 1e-4 else f"{share:.0e}"


def _error(result: Any, best: Any) -> float:
    if isinstance(result, PassageResult):
        return max(
            _gap([time], [best.quantiles[level]]) for level, time in result.quantiles.items()
        )
    if isinstance(result, TransientResult):
        return max(
            _gap(m["mean"], best.measures[name]["mean"]) for name, m in result.measures.items()
        )
    rows = [(result.throughput, best.throughput)]
    rows += [(row, best.queue_length[station]) for station, row in result.queue_length.items()]
    return max(_gap([row[name]], [exact[name]]) for row, exact in rows for name in row)


def _gap(values: Any, exact: Any) -> float:
    if np.array_equal(values, exact):
        return 0.0
    size = np.abs(exact).max()
    return (
        float(np.abs(np.subtract(values, exact)).max() / size) if 0 < size < math.inf else math.inf
    )
