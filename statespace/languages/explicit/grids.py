"""The cells of a spreadsheet or a frame, and the matrix that they hold."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import Place
from sojourn.statespace.languages.explicit.by_state import state_name
from sojourn.statespace.languages.syntax.tokens import quote

_NOT_GIVEN = ("na", "nan", "n/a", "x", "*", ".")
"""What may stand on a diagonal."""


class Matrix(NamedTuple):
    entries: Any
    names: Sequence[str] = ()
    initial: Any = None
    warnings: Sequence[str] = ()
    note: str = ""


class Grid(NamedTuple):
    name: str
    cells: np.ndarray
    """Objects. An empty cell is the empty text."""
    numbers: np.ndarray
    """NaN where a cell holds none."""
    place: Callable[[int], Place]
    """Of a row."""

    def texts(self, rows: Any, columns: Any) -> list[str]:
        cells = self.cells[rows, columns].tolist()
        spelt = {cell: state_name(cell) for cell in set(cells)}
        return [spelt[cell] for cell in cells]

    def is_text(self, rows: Any, columns: Any) -> np.ndarray:
        """Whether cells hold words, rather than a number or nothing."""
        cells, found = self.cells[rows, columns], np.isnan(self.numbers[rows, columns])
        found &= cells != ""
        found[found] = [str(cell).lower() not in _NOT_GIVEN for cell in cells[found]]
        return found

    def rates(self, rows: np.ndarray, columns: np.ndarray, is_diagonal: Any = False) -> np.ndarray:
        """Read these cells. One that is empty, or a diagonal's placeholder, gives NaN."""
        rows, columns = np.broadcast_arrays(rows, columns)
        values = self.numbers[rows, columns]
        wrong = ~np.isfinite(values) & (self.cells[rows, columns] != "")
        wrong &= ~(is_diagonal & np.isnan(values)) | self.is_text(rows, columns)
        for row, column in zip(rows[wrong][:1], columns[wrong][:1], strict=True):
            cell = str(self.cells[row, column])
            cause = f"{quote(cell)} in column {column + 1} is not a finite number"
            if re.fullmatch(r"\D?\d{1,3},\d{3}\D?", cell):
                cause += ", or may be two; write it with a decimal point, or without the comma"
            raise self.place(row).error(cause)
        return values


def is_total(name: str) -> bool:
    return bool(
        re.fullmatch(r"((row|column|grand)[ _]?)?(totals?|sums?):?|\u03c3|\u2211", name.lower())
    )
