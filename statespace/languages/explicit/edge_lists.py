"""A table with a row for each transition: from, to and rate."""

import re
import unicodedata

import numpy as np
from scipy import sparse

from sojourn.cluster.comm import Comm
from sojourn.statespace.languages.explicit.by_state import whole_numbers
from sojourn.statespace.languages.explicit.grids import Grid, Matrix, is_total
from sojourn.statespace.languages.explicit.row_sums import Rates, probability_warnings
from sojourn.statespace.languages.syntax.tokens import quote

_HEADINGS = (
    ("from", "source", "src", "origin", "i", "row"),
    ("to", "target", "destination", "dest", "dst", "j", "column", "col"),
    ("rate", "intensity", "lambda", "q", "weight", "value", "probability", "prob"),
)
"""Of each column, the likeliest first."""
_TITLE_ROWS = 20


def read_edges(grid: Grid) -> Matrix | None:
    """Return None if the table is no such list."""
    if not (layout := _layout(grid)):
        return None
    top, columns = layout
    rows = top + np.flatnonzero((grid.cells[top:, columns] != "").any(axis=1))
    sources, targets = (grid.texts(rows, column) for column in columns[:2])
    if len(rows) and is_total(sources[-1]) and not targets[-1]:
        rows, sources, targets = rows[:-1], sources[:-1], targets[:-1]
    if not len(rows):
        raise grid.place(max(top - 1, 0)).error("no transitions follow these headings")
    for ends in (sources, targets):
        if "" in ends:
            raise grid.place(rows[ends.index("")]).error("a transition needs both of its states")
    names = list(dict.fromkeys(np.array([sources, targets], object).T.ravel()))
    names = [*map(str, sorted(whole_numbers(names)))] or names
    position = {name: at for at, name in enumerate(names)}
    froms, tos = (np.array([*map(position.get, ends)]) for ends in (sources, targets))
    rates = grid.rates(rows, np.array(columns[2]), froms == tos)
    for row in rows[np.isnan(rates) & (froms != tos)][:1]:
        raise grid.place(row).error("this transition has no rate")
    rates, warnings = np.nan_to_num(rates), _near_misses(grid.name, names)
    if (loops := (froms == tos) & (rates > 0)).any():
        by_row, by_column = (lambda v: np.bincount(froms, v)), (lambda: np.bincount(tos, rates))
        warnings += probability_warnings(grid.name, Rates(Comm(), rates, by_row, by_column))
        warnings.append(f"{grid.name}: transitions from a state to itself are left out")
    entries = sparse.coo_array((rates * ~loops, (froms, tos)), (len(names), len(names)))
    return Matrix(entries, names, sources[0], warnings)


def _near_misses(file: str, names: list[str]) -> list[str]:
    """A slip in a name makes a new state, and nothing else in a list would show it."""
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            return [f"{file}: {quote(other)} and {quote(name)} are taken as two states"]
    return []


def _layout(grid: Grid) -> tuple[int, list[int]] | None:
    """Return the first row of transitions, and their three columns."""
    for row in range(min(len(grid.cells), _TITLE_ROWS)):
        if grid.is_text(row, slice(None)).sum() < 3:
            continue
        words = [_words(text) for text in grid.texts(row, slice(None))]
        columns = [_column(words, choices) for choices in _HEADINGS]
        if len(set(columns) - {-1}) == 3:
            beside = grid.texts(slice(row + 1, None), 0)
            if not set(grid.texts(row, columns)) <= set(beside):  # as a matrix's headings are
                return row + 1, columns
    used = np.flatnonzero((grid.cells != "").any(axis=0))
    if len(used) != 3:
        return None
    is_text = grid.is_text(slice(None), used)
    rows = np.flatnonzero((grid.cells != "").any(axis=1))
    top, body = rows[0], is_text[rows[1:]]
    if not body[:, :2].any(axis=0).all() or body[:, 2].any() or not is_text[top, :2].all():
        return None
    if is_text[top, 2] and _column([_words(grid.texts(top, used)[2])], _HEADINGS[2]) < 0:
        raise grid.place(top).error("if these are transitions, head the columns from, to and rate")
    return top + is_text[top, 2], used.tolist()


def _words(heading: str) -> list[str]:
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _column(headings: list[list[str]], choices: tuple[str, ...]) -> int:
    """Find the one column that a word heads, alone or else among others. Return -1 for none."""
    for choice in choices:
        found = [at for at, words in enumerate(headings) if words == [choice]]
        if not found and len(choice) > 1:
            found = [at for at, words in enumerate(headings) if {choice, f"{choice}s"} & {*words}]
        if found:
            return found[0] if len(found) == 1 else -1
    return -1
