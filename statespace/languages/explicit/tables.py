"""A matrix or a list of transitions in a CSV file."""

import re
import unicodedata

import numpy as np

from sojourn.core.errors import Place
from sojourn.statespace import limits
from sojourn.statespace.languages.explicit.edge_lists import read_edges
from sojourn.statespace.languages.explicit.grids import Grid
from sojourn.statespace.languages.explicit.matrices import matrix_model
from sojourn.statespace.languages.explicit.squares import read_square
from sojourn.statespace.languages.spreadsheet import Sheet, read_sheet
from sojourn.statespace.languages.text import decode_text, encoding_of, read_bytes
from sojourn.statespace.model import Model

_DASHES = ("-", "--", "\u2013", "\u2014", "\u2212")
_PLAIN = re.compile(r"-?\d++(?:([.,])\d++)?(?:[eE][-+]?\d++)?", re.ASCII)


def read_table(name: str) -> Model:
    text, warnings = _text(name)
    grid = _grid(read_sheet(text, name, keep_blank=True))
    matrix = read_edges(grid) or read_square(grid)
    note = "" if matrix.names else f"{name}: states count from 1, and state 1 is the initial one"
    matrix = matrix._replace(warnings=[*warnings, *matrix.warnings], note=note)
    return matrix_model(name, matrix, first=1)


def _text(name: str) -> tuple[str, list[str]]:
    """Excel's plain CSV is in a code page. Guessing it can spoil a name, but no number."""
    data, warnings = read_bytes(name), []
    if encoding_of(data, name) == "utf-8":
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.decode("cp1252", "backslashreplace").encode()
            warnings.append(f"{name} is not UTF-8, so its names are read as Windows-1252")
    return decode_text(data, name), warnings


def _grid(sheet: Sheet) -> Grid:
    width = max(map(len, sheet.rows))
    if width * len(sheet.rows) > limits.FILE_BYTES:
        raise limits.past_limit(Place(sheet.name), "there are too many cells", limits.FILE_BYTES)
    cells = [cell for row in sheet.rows for cell in row + [""] * (width - len(row))]
    distinct = set(cells)
    mark = sheet.decimal_mark(distinct)
    number = {cell: _number(sheet, cell, mark) for cell in distinct}
    texts = np.array(cells, object).reshape(-1, width)
    for dash in distinct.intersection(_DASHES):
        texts[texts == dash] = ""
    numbers = np.fromiter(map(number.get, cells), float, len(cells)).reshape(-1, width)
    return Grid(sheet.name, texts, numbers, sheet.place)


def _number(sheet: Sheet, cell: str, mark: str) -> float:
    """Also read 5%, 1/3, and an accountant's (2) and 2-. Give NaN for anything else."""
    if (plain := _PLAIN.fullmatch(cell)) and plain[1] in (None, mark):
        return float(cell.replace(",", "."))
    cell = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    cell = re.sub(r"^\((.+)\)$|^(\d.*)-$|^\u2013(.+)", r"-\1\2\3", cell)
    cell, slash, divisor = re.sub(r" ?%$", "/100", cell).partition("/")
    above = sheet.number(cell.rstrip(), mark)
    below = sheet.number(divisor.lstrip(), mark) if slash else 1.0
    return above / below if above is not None and below else np.nan
