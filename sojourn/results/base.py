"""What all results can do: become a summary, a table, JSON or a file."""

import html
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.version import __version__
from sojourn.engine.job import Record
from sojourn.results.files import Rows, write_result
from sojourn.results.rounding import NO_DIGIT, Below, Reported, shown

FORMAT_VERSION = 1
_WORK = {"steps": "steps", "solves": "solves", "s_points": "s-points", "samples": "samples"}

Facts = list[tuple[str, str]]
"""Labelled lines of a summary."""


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

    def _facts(self) -> Facts:
        """Return the labelled lines of the summary."""
        raise NotImplementedError

    def _solver_facts(self) -> Facts:
        """Return the lines on how it was solved, which only a verbose summary has."""
        return []

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        """Return the tables that follow the summary's lines, each with its header first."""
        return []

    def _headline(self) -> dict[str, Reported]:
        """Return, by name, the few figures that stand for the result in a row among others."""
        return {}

    def _panels(self) -> dict[str, dict[str, Reported]]:
        """Return a sweep's columns, grouped by the axes that they share in its plot."""
        return {name: {name: figure} for name, figure in self._headline().items()}

    def _respell(self, spelled: Callable[[str], str]) -> None:
        """Rewrite the result's messages with `spelled`, as the command line does to name flags."""
        self.warnings, self._spelled = list(map(spelled, self.warnings)), spelled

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

    def summary(self, verbose: bool = False) -> str:
        """Return what the command prints: each figure to the digits that its error leaves.

        `verbose` adds the solver's details and the time of each stage.
        """
        facts, tables = self._summary_parts(verbose)
        blocks = [aligned(list(facts), numeric=False), *map(aligned, tables)]
        return "\n\n".join(block for block in blocks if block)

    def _summary_parts(self, verbose: bool) -> tuple[Facts, list[Rows]]:
        facts, tables = self._facts(), self._summary_tables(verbose)
        if self._record.return_time:
            text = "in the target, so this is a return time; with `start_counts=True` it is 0"
            facts.insert(0, ("start", self._spelled(text)))
        if any(isinstance(cell, Below) for rows in tables for row in rows for cell in row):
            facts.append(("<", f"marks a figure with {NO_DIGIT}, whose size is below that"))
        if verbose:
            facts += [*self._solver_facts(), *_record_facts(self._record), self._time_fact()]
        return facts, tables

    def _time_fact(self) -> tuple[str, str]:
        stages = [f"{name} {spent:.2f}" for name, spent in self.seconds.items() if spent >= 0.005]
        ranks = self.comm.size
        total = f"{sum(self.seconds.values()):.2f} s" + (f" on {ranks} ranks" if ranks > 1 else "")
        return "time", total + (f" ({', '.join(stages)})" if stages else "")

    def __repr__(self) -> str:
        return self.summary()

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

        facts, tables = self._summary_parts(verbose=False)
        facts += [("warning", text) for text in self.warnings]
        return table(list(facts), False) + "".join(table(rows, True) for rows in tables)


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


def evenly_spaced(count: int, most: int = 12) -> list[int]:
    """Pick at `most` so many of a table's rows, from the first to the last."""
    if count <= most:
        return list(range(count))
    return [*range(0, count - 1, math.ceil((count - 1) / (most - 2))), count - 1]


def chain_facts(record: Record) -> Facts:
    """Describe the chain, as far as a run had one."""
    facts = []
    if record.states is not None:
        facts.append(("states", f"{record.states:,}" + " explored" * (record.whole_chain is False)))
    if record.reduction:
        facts.append(("reduction", record.reduction))
    return facts


def _record_facts(record: Record) -> Facts:
    """Describe what was done to the chain on the way to the answer."""
    facts, sizes = [], []
    if record.states_solved not in (None, record.states):
        sizes.append(f"{record.states_solved:,} states on the way to the target")
    if record.lumped_states not in (None, record.states_solved or record.states):
        sizes.append(f"lumped to {record.lumped_states:,} states")
    if sizes:
        facts.append(("solved", ", ".join(sizes)))
    if record.sources is not None:
        weighted = f"{record.sources:,} states, weighted by {record.weights}"
        facts.append(("source", weighted if record.sources > 1 else "1 state"))
    if record.escaped_mass is not None:
        facts.append(("left out", f"states with a chance of at most {record.escaped_mass:.1e}"))
    if mass := record.neglected_mass:
        note = " (an estimate)" if record.neglected_is_estimate else ""
        facts.append(("truncation", f"neglects probability {mass:.1e}{note}"))
    if record.fit:
        facts.append(("fitted phases", record.fit))
    return facts


def work_done(details: Mapping[str, Any]) -> list[str]:
    """List the counts of work among a method's details, each with its unit."""
    return [f"{details[key]:,} {unit}" for key, unit in _WORK.items() if key in details]


def error_name(is_estimate: bool) -> str:
    """Return the head of a column of errors. Only a proven one is called a bound."""
    return "error estimate" if is_estimate else "error bound"


def error_fact(text: str, is_estimate: bool) -> tuple[str, str]:
    """Return the line that says how large an error is, and whether that is proven."""
    return ("error", f"{text} (an estimate)") if is_estimate else ("error bound", text)


def flagging_estimates(rows: Rows, are_estimates: Sequence[bool | None]) -> Rows:
    """If some of a file's `error_bound` are estimates, add the column that says which."""
    if not any(are_estimates):
        return rows
    flags = "error_is_estimate", *("" if flag is None else shown(flag) for flag in are_estimates)
    return [(*row, flag) for row, flag in zip(rows, flags, strict=True)]


def sampling_fact(details: Mapping[str, Any]) -> tuple[str, str]:
    """Return the line that tells a reader that the figures were simulated."""
    return "simulated", f"{details['samples']:,} samples; errors hold with 95% confidence"


def approximation_fact(method: str) -> tuple[str, str]:
    """Return the line that stands for the error figure of a method that has none."""
    return "error", f"not known, as {method} is an approximation"
