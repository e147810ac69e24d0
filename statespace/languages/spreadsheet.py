"""A table as a spreadsheet saved it: any separator, quotes, and decimal points or commas."""

import csv
import io
import re
from collections.abc import Iterable
from typing import NamedTuple

from sojourn.core.errors import Place

_SEPARATORS = "\t;,|"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_EXCHANGED = str.maketrans(".,", ",.")


class Sheet(NamedTuple):
    name: str
    separator: str
    lines: list[int]
    rows: list[list[str]]
    """Without empty rows, comments and the spaces around cells."""

    def place(self, row: int) -> Place:
        return Place(self.name, self.lines[row])

    def number(self, cell: str, mark: str = "") -> float | None:
        """Return None if the cell holds no number, or one such as "1,250" that may be two.

        `mark` is the table's `decimal_mark`, if it is known.
        """
        cell = cell.replace("\u2212", "-")
        if _SPACED.fullmatch(cell):
            return float(re.sub(r"[ '\u2019]", "", cell).replace(",", "."))
        if mark == ",":
            cell = cell.translate(_EXCHANGED)
        if mark == "?" and "," in cell and _EITHER.fullmatch(cell):
            return None
        if _GROUPED.fullmatch(cell) and (mark or self.separator == "," or "." in cell):
            return float(cell.replace(",", "")) if mark or "." in cell else None
        return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None

    def decimal_mark(self, cells: Iterable[str]) -> str:
        """Return "." or "," as the numbers show, or else the separator; "?" if in doubt."""
        text = "\n".join(cells)
        marks = [mark for mark in ".," if mark in text and _shows_decimal(text, mark)]
        marks = marks or [other for mark, other in (".,", ",.") if _shows_groups(text, mark)]
        if not marks and self.separator == ";" and re.search(r"^\W?\d+,\d{3}\W*$", text, re.M):
            return ","
        return marks[0] if len(marks) == 1 else "?"


def _shows_decimal(lines: str, mark: str) -> bool:
    """Whether a line is a number that has this mark where it cannot group digits."""
    other = mark.translate(_EXCHANGED)
    number = rf"(?![1-9]\d{{0,2}}[.,]\d{{3}}\W*$)[\d{other} ']*[{mark}]\d+([eE][-+]?\d+)?"
    return bool(re.search(rf"^[-+\u2212(]?+{number}[-)% ]*$", lines, re.MULTILINE))


def _shows_groups(lines: str, mark: str) -> bool:
    return bool(re.search(rf"^\W?\d{{1,3}}([{mark}]\d{{3}}){{2,}}\W?$", lines, re.MULTILINE))


def read_sheet(text: str, name: str, keep_blank: bool = False) -> Sheet:
    """Split what `read_text` gave. A first line such as "sep=;" names the separator.

    With `keep_blank`, a line of bare separators is a row.
    """
    lines = ["" if line.lstrip().startswith(("#", "```")) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        lines[0] = ""
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines[:200] if line.strip()]
    separator = declared[1] if declared else _separator(bare)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    sheet = Sheet(name, separator, [], [])
    try:
        for row in reader:
            cells = [cell.strip() for cell in row if separator != " " or cell]
            if any(cells) or (keep_blank and len(cells) > 1):
                sheet.lines.append(reader.line_num)
                sheet.rows.append(cells)
    except csv.Error as error:
        raise Place(name, reader.line_num).error(f"not a table: {error}") from None
    if not any(map(any, sheet.rows)):
        raise Place(name).error("the table is empty")
    return sheet


def _separator(lines: list[str]) -> str:
    """Prefer one that every line has. A comma that the heading lacks is a decimal one."""
    for separator in _SEPARATORS:
        if all(separator in line for line in lines):
            return separator
    has_decimal_commas = any(re.search(r",\d+ +-?\d+,", line) for line in lines)
    for separator in _SEPARATORS.replace(",", "," * (not has_decimal_commas)):
        if 2 * sum(line.count(separator) > 1 for line in lines) > len(lines):  # below a title
            return separator
    spaced = all(len(line.split()) > 1 for line in lines)
    return next((s for s in _SEPARATORS if s in lines[0]), " " if spaced else "\t")
