"""A matrix or a list of transitions in a pandas frame, read without importing pandas."""

from contextlib import suppress
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, Place
from sojourn.statespace.languages.explicit.by_state import state_name
from sojourn.statespace.languages.explicit.edge_lists import read_edges
from sojourn.statespace.languages.explicit.grids import Grid, Matrix
from sojourn.statespace.languages.explicit.squares import read_square


def is_frame(given: Any) -> bool:
    return all(hasattr(given, part) for part in ("index", "columns", "isna", "to_numpy"))


def read_frame(frame: Any, name: str) -> Matrix:
    """Lay the frame out as a spreadsheet would show it. A missing value is an empty cell."""
    if 0 in frame.shape:
        raise InputError(f"{name} has the shape {frame.shape}; it must be square and not empty")
    beside, above = ([*map(state_name, labels)] for labels in (frame.index, frame.columns))
    is_missing = frame.isna().to_numpy(bool)
    cells = np.full(np.add(frame.shape, 1), "", object)
    cells[0, 1:], cells[1:, 0] = above, beside
    cells[1:, 1:] = np.where(is_missing, "", frame.to_numpy(object))
    numbers = np.full(cells.shape, np.nan)
    for column in range(1, cells.shape[1]):
        rows = 1 + np.flatnonzero(~is_missing[:, column - 1])
        try:
            numbers[rows, column] = cells[rows, column]
        except TypeError, ValueError, OverflowError:
            cells[rows, column] = [
                "" if cell == "-" else cell for cell in map(str, cells[rows, column])
            ]
            numbers[rows, column] = [*map(_number, cells[rows, column])]

    def place(row: int) -> Place:
        return Place(f"{name}, row {beside[row - 1]}" if row else name)

    grid = Grid(name, cells, numbers, place)
    if edges := read_edges(grid):
        return edges
    only_counts = beside == [*map(str, range(len(beside)))]
    if only_counts and not set(beside) <= set(above):
        grid = grid._replace(cells=cells[:, 1:], numbers=numbers[:, 1:])
    matrix = read_square(grid)
    if only_counts and list(matrix.names) == beside:
        matrix = matrix._replace(names=())
    if is_missing.any() and (is_missing.sum(axis=1) != 1).any():  # more than the diagonal
        warning = f"{name}: missing values are taken as 0"
        matrix = matrix._replace(warnings=[*matrix.warnings, warning])
    return matrix


def _number(cell: str) -> float:
    with suppress(ValueError):
        return float(cell)
    return np.nan
