"""Several methods' answers to one question."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.results.base import Result
from sojourn.results.files import Rows
from sojourn.results.passage import PassageResult
from sojourn.results.transient import TransientResult


class Comparison(Result):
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

    def plot(self, path: str | os.PathLike[str] | None = None, log: bool = False) -> Any:
        """Return a matplotlib figure of all methods.

        If `path` is given, rank 0 also saves it there, as .png, .pdf, .svg, .jpg or .eps. With
        `log` it has logarithmic axes.
        """
        from sojourn.results import plots

        best = self.results[self.best]
        if isinstance(best, PassageResult) and log:
            times = best._tails().times
            tails = {name: result._tails(times) for name, result in self.results.items()}
            figure = plots.tails_figure(best, tails)
        elif isinstance(best, PassageResult):
            figure = plots.passage_figure(self.results)
        elif isinstance(best, TransientResult):
            figure = plots.transient_figure(self.results, log)
        else:
            figure = plots.means_figure(self.results, log)
        return plots.finish(figure, path, self.comm)

    def _respell(self, spelled: Callable[[str], str]) -> None:
        super()._respell(spelled)
        self.skipped = {name: spelled(why) for name, why in self.skipped.items()}

    def _values(self) -> dict[str, Any]:
        methods = {
            name: result._values() | {"error": self.errors[name], "seconds": self._spent[name]}
            for name, result in self.results.items()
        }
        return {"best": self.best, "methods": methods, "skipped": self.skipped}

    def _table(self) -> Rows:
        columns = list(self.results[self.best]._headline())
        rows: Rows = [("method", *columns, "error", "seconds")]
        for name, result in self.results.items():
            figures = map(result._headline().get, columns)
            rows.append((name, *figures, self.errors[name], self._spent[name]))
        return rows

    def _summary_table(self) -> Rows:
        header, *rows = self._table()
        shown: Rows = [header]
        for name, *figures, error, seconds in rows:
            rounded = (value if value is None else float(f"{value:.6g}") for value in figures)
            gap = (
                "best" if name == self.best else f"{error:.2%}" if error >= 1e-4 else f"{error:.0e}"
            )
            shown.append((name, *rounded, gap, f"{seconds:.2f}"))
        return shown

    def _all_facts(self) -> list[tuple[str, str]]:
        reasons = [("skipped", f"{name}: {why}") for name, why in self.skipped.items()]
        return [*self._start_facts(), ("best", self.best), *reasons]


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
