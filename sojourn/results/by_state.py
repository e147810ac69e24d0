"""The distribution by state, as a part of a steady or a transient result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sojourn.results.base import Facts, error_name, evenly_spaced
from sojourn.results.files import Rows
from sojourn.results.rounding import probability

_MOST_SHOWN = 30  # states that the summary lists in full
_LIKELIEST = 12  # states that it lists of a larger chain
_MOST_ACROSS = 6
"""States or times that the summary sets side by side."""

ByState = Mapping[str, Any]
"""Has "states" (an array for each variable), "probabilities" and "error_bounds"."""


def state_rows(table: ByState, is_estimate: bool, times: np.ndarray | None = None) -> Rows:
    """Return a row for each state, the header first."""
    heads = ["probability"] if times is None else [f"probability at {t:.12g}" for t in times]
    columns = [*map(_cells, table["states"].values())]
    columns += [*np.atleast_2d(table["probabilities"]).tolist(), table["error_bounds"].tolist()]
    return [(*table["states"], *heads, error_name(is_estimate)), *zip(*columns, strict=True)]


def state_summary(
    table: ByState | None, is_estimate: bool, times: np.ndarray | None = None
) -> list[Rows]:
    """Return the summary's table, if any: the likeliest states at a few times, or a few by time."""
    if table is None:
        return []
    count = len(table["error_bounds"])
    if times is not None and count <= _MOST_ACROSS:
        kept = evenly_spaced(len(times))
        header = "t", *(f"P({name})" for name in state_labels(table))
        rows = zip(times[kept], _rounded(table, times, kept), strict=True)
        return [[header, *((time, *cells) for time, cells in rows)]]
    table = likeliest(table, count if count <= _MOST_SHOWN else _LIKELIEST)
    last = 0 if times is None else len(times) - 1
    kept = np.linspace(0, last, min(last + 1, _MOST_ACROSS - 1)).round().astype(int).tolist()
    table = {**table, "probabilities": np.array(_rounded(table, times, kept), object)}
    heads, *lines = state_rows(table, is_estimate, None if times is None else times[kept])
    return [[heads, *((*line[:-1], f"{line[-1]:.1e}") for line in lines)]]


def _rounded(table: ByState, times: np.ndarray | None, kept: list[int]) -> list[list[str]]:
    """Write each state's probability at the `kept` times. A 0 at time 0 is sure."""
    rows = []
    for at in kept:
        is_start = times is not None and times[at] == 0
        pairs = zip(np.atleast_2d(table["probabilities"])[at], table["error_bounds"], strict=True)
        rows.append([probability(p, 0 if is_start and p == 0 else e).rounded() for p, e in pairs])
    return rows


def state_facts(table: ByState | None) -> Facts:
    """Return the summary's line that says that it lists only some states, if it does."""
    if table is None or (count := len(table["error_bounds"])) <= _MOST_SHOWN:
        return []
    return [("by state", f"the {_LIKELIEST} likeliest of {count:,}; a saved result has them all")]


def likeliest(table: ByState, count: int) -> ByState:
    """Keep the states that get the most probability at any time, in their order."""
    peaks = np.atleast_2d(table["probabilities"]).max(axis=0)
    kept = np.sort(np.argsort(-peaks, kind="stable")[:count])
    return {
        "states": {name: column[kept] for name, column in table["states"].items()},
        "probabilities": table["probabilities"][..., kept],
        "error_bounds": table["error_bounds"][kept],
    }


def state_labels(table: ByState) -> list[str]:
    """Call each state by its name, or else by its variables' values."""
    states = table["states"]
    if (first := next(iter(states.values()))).dtype.kind == "U":
        return first.tolist()
    rows = zip(*map(_cells, states.values()), strict=True)
    return [", ".join(f"{k}={v}" for k, v in zip(states, row, strict=True)) for row in rows]


def _cells(column: np.ndarray) -> list[Any]:
    return (np.where(column, "true", "false") if column.dtype == bool else column).tolist()
