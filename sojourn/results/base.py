"""What all results can do: become a summary, a table, JSON or a file."""

import html
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.version import __version__
from sojourn.distributions.budget import ErrorBudget
from sojourn.engine.job import Record
from sojourn.results.files import Rows, write_result

FORMAT_VERSION = 1
_WORK = {"steps": "steps", "solves": "solves", "s_points": "s-points", "samples": "samples"}


class Result:
    """`seconds` is the time per stage, and `details` holds further facts about the run."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.warnings: list[str] = []
        self.details: dict[str, Any] = {}
        self.provenance: dict[str, Any] = {}
        self.status = 0
        """The command's exit status: not 0 if a part of the question has no answer."""
        self.comm = Comm()
        self._record = Record()
        self._spelled: Callable[[str], str] = str

    def _values(self) -> dict[str, Any]:
        """Return the result's own keys."""
        raise NotImplementedError

    def _table(self) -> Rows:
        """Return the rows of the CSV form, the header first."""
        raise NotImplementedError

    def _facts(self) -> list[tuple[str, str]]:
        """Return the labelled lines of the summary."""
        raise NotImplementedError

    def _summary_table(self) -> Rows:
        return []

    def _state_table(self) -> Rows:
        """Return the summary's second table, of the distribution by state."""
        return []

    def _headline(self) -> dict[str, Any]:
        """Return, by name, the few numbers that stand for the result in a row among others."""
        return {}

    def _panels(self) -> dict[str, dict[str, Any]]:
        """Return a sweep's columns, grouped by the axes that they share in its plot."""
        return {name: {name: value} for name, value in self._headline().items()}

    def _respell(self, spelled: Callable[[str], str]) -> None:
        """Rewrite the result's messages with `spelled`, as the command line does to name flags."""
        self.warnings, self._spelled = list(map(spelled, self.warnings)), spelled

    def _start_facts(self) -> list[tuple[str, str]]:
        text = "in the target, so this is a return time; with `start_counts=True` it has arrived"
        return [("start", self._spelled(text))] if self._record.return_time else []

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints. Numbers that are not finite become None."""
        record = {"seconds": self.seconds, "warnings": self.warnings, **self.provenance}
        version = {"version": __version__, "format": FORMAT_VERSION}
        own = self._values()
        details = {key: value for key, value in self.details.items() if key not in own}
        return plain(own | details | record | version)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file. Every rank may call it; rank 0 writes.

        The extension of `path` chooses the format: .csv for the table, and .json or .h5 for all of
        `to_dict`.
        """
        if self.comm.rank == 0:
            write_result(path, self.to_dict(), self._table())

    def _all_facts(self) -> list[tuple[str, str]]:
        stages = [f"{name} {spent:.2f}" for name, spent in self.seconds.items() if spent >= 0.005]
        ranks = self.comm.size
        total = f"{sum(self.seconds.values()):.2f} s" + (f" on {ranks} ranks" if ranks > 1 else "")
        facts = [*self._start_facts(), *self._facts()]
        if mass := self._record.neglected_mass:
            note = " (an estimate)" if self._record.neglected_is_estimate else ""
            facts.append(("truncation", f"neglects probability {mass:.1e}{note}"))
        if self._record.fit:
            facts.append(("fitted phases", self._record.fit))
        return [*facts, ("time", total + (f" ({', '.join(stages)})" if stages else ""))]

    def __repr__(self) -> str:
        blocks = [aligned(list(self._all_facts()), numeric=False), aligned(self._summary_table())]
        blocks.append(aligned(self._state_table()))
        return "\n\n".join(block for block in blocks if block)

    def _repr_html_(self) -> str:
        def table(rows: Rows, heads_columns: bool) -> str:
            def cell(value: Any, is_head: bool) -> str:
                tag = "th" if is_head else "td"
                return f'<{tag} style="text-align:left">{html.escape(shown(value))}</{tag}>'

            lines = (
                "".join(cell(v, (i if heads_columns else j) == 0) for j, v in enumerate(row))
                for i, row in enumerate(rows)
            )
            return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>" if rows else ""

        facts = [*self._all_facts(), *(("warning", text) for text in self.warnings)]
        tables = (table(rows, True) for rows in (self._summary_table(), self._state_table()))
        return table(list(facts), False) + "".join(tables)


def plain(value: Any) -> Any:
    """Convert to what strict JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float | np.floating):
        return "infinite" if value == math.inf else f"{value:.10g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def aligned(rows: Rows, numeric: bool = True) -> str:
    """Lay rows out in columns: the first to the left, and numeric ones to the right."""
    cells = [[shown(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if numeric and position else cell.ljust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def thinned(rows: Rows, most: int = 12) -> Rows:
    """Keep the header, and evenly spaced rows from the first to the last."""
    if len(rows) <= most + 1:
        return rows
    stride = math.ceil((len(rows) - 2) / (most - 2))
    return [rows[0], *rows[1:-1:stride], rows[-1]]


def chain_facts(record: Record) -> list[tuple[str, str]]:
    """Describe the chain and its sources, as far as a run had them."""
    facts = []
    if record.states is not None:
        text = f"{record.states:,}" + (" explored" if record.whole_chain is False else "")
        solved = record.states if record.states_solved is None else record.states_solved
        if solved != record.states:
            text += f" ({solved:,} on the way to the target)"
        if record.lumped_states not in (None, solved):
            text += f", lumped to {record.lumped_states:,}"
        facts.append(("states", text))
    if record.reduction:
        facts.append(("reduction", record.reduction))
    if record.escaped_mass is not None:
        facts.append(("left out", f"states with a chance of at most {record.escaped_mass:.1e}"))
    if record.sources is not None:
        weighted = f"{record.sources:,} states, weighted by {record.weights}"
        facts.append(("source", weighted if record.sources > 1 else "1 state"))
    return facts


def work_done(details: Mapping[str, Any]) -> list[str]:
    """List the counts of work among a method's details, each with its unit."""
    return [f"{details[key]:,} {unit}" for key, unit in _WORK.items() if key in details]


def error_text(budget: ErrorBudget, subject: str, why: str = "") -> str:
    """Say how large the error of one value is, and whether that is proven."""
    return f"{budget.total:.1e} in {subject}" + (
        f" (an estimate{why})" if budget.is_estimate else ""
    )
