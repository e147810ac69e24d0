"""Measured service times, from a column of a file.

They are then kept in comments at the end of the network's text. So a stored chain needs no other
file, and a checkpoint is not resumed with other samples.
"""

import json
import os
import re
from contextlib import suppress

import numpy as np

from sojourn.core.errors import InputError, suggestion
from sojourn.statespace.languages.spreadsheet import Sheet, read_sheet
from sojourn.statespace.languages.text import read_text

_MARK = "#\u00a0samples "
"""`read_text` leaves no such space in a user's file."""


class SampleFiles:
    """The measured times that one network names. `added_text` holds those newly read."""

    def __init__(self, text: str, folder: str) -> None:
        """Files are named relative to `folder`, unless `text` has kept them."""
        self._folder = folder
        self._kept: dict[str, np.ndarray] = {}
        self.added_text = ""
        for key, times in re.findall(rf"^{_MARK}(\[.*\]) (.*)$", text, re.MULTILINE):
            with suppress(ValueError):
                self._kept[key] = np.array(times.split(), float)

    def times(self, name: str, column: str | int | None) -> np.ndarray:
        """Return the times in a file's column, given by its heading or its number from 1."""
        key = json.dumps([name, column])
        if key not in self._kept:
            path = os.path.join(self._folder, os.path.expanduser(name))
            self._kept[key] = times = _column(read_sheet(read_text(path), path), column)
            self.added_text += f"\n{_MARK}{key} {' '.join(map(repr, times.tolist()))}\n"
        return self._kept[key]


def _column(sheet: Sheet, column: str | int | None) -> np.ndarray:
    width = max(len(row) - _empty_at_end(row) for row in sheet.rows)
    if isinstance(column, str):
        if column not in (headings := sheet.rows[0]):
            hint = suggestion(column, headings) or f"; its first line has {', '.join(headings)}"
            raise InputError(f"{sheet.name} has no column '{column}'{hint}")
        at = headings.index(column)
    elif column is None and width > 1:
        raise InputError(
            f"{sheet.name} has {width} columns; choose one by its heading or its number, as in "
            "column = 1. If its commas are decimal ones, give it a heading"
        )
    elif not 0 <= (at := 0 if column is None else column - 1) < width:
        raise InputError(f"{sheet.name} has no column {column}: they go from 1 to {width}")
    times = []
    for row, cells in enumerate(sheet.rows):
        if at >= len(cells) or not cells[at] or (row == 0 and isinstance(column, str)):
            continue
        time = sheet.number(cells[at])
        if time is None and row == 0 and not re.match(r"[-+.]?\d", cells[at]):
            continue
        if time is None or not 0 <= time <= 1e100:
            raise sheet.place(row).error(
                f"a time must be a number from 0 up, not {cells[at]!r:.40}"
            )
        times.append(time)
    if not times:
        raise InputError(f"{sheet.name} has no times in that column")
    return np.array(times)


def _empty_at_end(row: list[str]) -> int:
    return next(count for count, cell in enumerate(reversed(row)) if cell)
