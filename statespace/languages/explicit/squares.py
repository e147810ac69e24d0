"""A table that is a matrix, with the names of its states above it, beside it, or neither."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from sojourn.core.errors import InputError
from sojourn.statespace.languages.explicit.by_state import whole_numbers
from sojourn.statespace.languages.explicit.grids import Grid, Matrix, is_total
from sojourn.statespace.languages.syntax.tokens import quote, similar

_TITLE_ROWS = 20
_INITIAL = ("initial", "alpha", "\u03b1")
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    # R makes "X1" of "1" and "a.b" of "a b" in a heading.
    lambda name: re.sub(r"^(from|to)[\W_]|^x(?=[\d.])|[\W_]", "", name.casefold()),
)


def read_square(grid: Grid) -> Matrix:
    is_filled = grid.cells != ""
    rows, columns = (np.flatnonzero(is_filled.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        raise InputError(f"{grid.name} is empty")
    if found := _both_named(grid, rows, columns):
        return found
    for top in rows[:_TITLE_ROWS]:  # below any title, which has one cell
        if is_filled[top].sum() > 1 or not grid.is_text(top, slice(None)).any():
            break
    rows = rows[rows >= top]
    columns = np.flatnonzero(is_filled[rows].any(axis=0))
    above, beside = grid.texts(top, columns), grid.texts(rows, columns[0])
    has_above = grid.is_text(top, columns[1:]).any()
    has_beside = grid.is_text(rows[1:], columns[0]).any()
    # Where zeros are left out, an empty row or column may be a state's.
    has_gaps = len(columns) == 1 or not is_filled[np.ix_(rows, columns)].all()
    height, width = len(is_filled) - top, is_filled.shape[1] - columns[0]
    is_tall = len(rows) == len(columns) + 1 or (has_gaps and height == len(columns) + 1)
    is_wide = len(columns) == len(rows) + 1 or (has_gaps and width == len(rows) + 1)
    if has_above or (is_tall and _counts(above) and columns[0] == 0 and not has_beside):
        _check_names(grid, above, [top] * len(above))
        rows = _fitted(rows[1:], top + 1, len(is_filled), len(columns))
        return _matrix(grid, rows, columns, above)
    if has_beside or (is_wide and _counts(beside) and not (has_gaps and top)):
        _check_names(grid, beside, rows)
        columns = _fitted(columns[1:], columns[0] + 1, is_filled.shape[1], len(rows))
        return _matrix(grid, rows, columns, beside)
    if has_gaps:
        start = top if grid.is_text(slice(top), slice(None)).any() else 0
        size = max(rows[-1] + 1 - start, columns[-1] + 1)
        if start + size <= len(is_filled) and size <= is_filled.shape[1]:
            rows, columns = start + np.arange(size), np.arange(size)
    size = max(len(rows), len(columns))
    rows = _fitted(rows, 0, len(is_filled), size)
    return _matrix(grid, rows, _fitted(columns, 0, is_filled.shape[1], size), [])


def _fitted(filled: np.ndarray, start: int, stop: int, count: int) -> np.ndarray:
    """Take in empty rows or columns from `start` on, if too few are filled."""
    fits = len(filled) < count <= stop - start and filled.max(initial=0) < start + count
    return start + np.arange(count) if fits else filled


def _counts(names: Sequence[str]) -> bool:
    """Whether these are what a program writes for want of names: 0, 1, .. or V1, V2, .."""
    numbers = whole_numbers([re.sub(r"^(V|X|Var|Column ?)", "", name) for name in names])
    return bool(numbers) and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()


def _both_named(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> Matrix | None:
    """Look for a row of headings that name the same states as a column below it does."""
    for at, top in enumerate(rows[: min(_TITLE_ROWS, len(rows) - 1)]):
        below = rows[at + 1 :]
        used = columns[(grid.cells[np.ix_(rows[at:], columns)] != "").any(axis=0)]
        texts = used[grid.is_text(*np.ix_(below, used)).all(axis=0)]
        for side in dict.fromkeys([used[0], *texts[:1], *texts[-1:]]):
            if found := _paired(grid, top, side, below, used):
                return found
        if not np.isnan(grid.numbers[top]).all() and (grid.cells[top] != "").sum() > 2:
            break
    return None


def _paired(grid: Grid, top: int, side: int, rows: np.ndarray, used: np.ndarray) -> Matrix | None:
    """Read the matrix whose names stand in the row `top` and the column `side`, if they do."""
    columns = used[used != side]
    above, beside = grid.texts(top, columns), grid.texts(rows, side)
    corner = grid.texts(top, [side])[0]
    if side == used[0] and above[-1:] == [""] and corner and corner in (*beside, "V1"):
        above = [corner, *above[:-1]]  # R's write.table leaves the corner out
    are_words = grid.is_text(top, columns).any() or grid.is_text(rows, side).any()
    has_corner = np.isnan(grid.numbers[top, side])
    if not has_corner or not columns.size:
        return None
    if not are_words and not grid.is_text(top, [side])[0]:
        return _numbered(grid, rows, columns, above, beside)
    keys = max(
        ([[*map(spell, names)] for names in (above, beside)] for spell in _SPELLINGS),
        key=lambda keys: len(set(keys[0]) & set(keys[1]) - {""}),
    )
    shared = set(keys[0]) & set(keys[1]) - {""}
    is_square = len(above) == len(beside) and all(above) and all(beside)
    is_close = columns[-1] == side + len(columns)  # an empty column would be a state's
    if is_square and not shared and is_close and _counts(above):
        _check_names(grid, beside, rows)
        return _matrix(grid, rows, columns, beside)
    if is_square and not shared and _counts(beside) and grid.is_text(top, columns).all():
        _check_names(grid, above, [top] * len(above))
        return _matrix(grid, rows, columns, above)
    if 2 * len(shared) < min(len(above), len(beside)) or not shared:
        if is_square and grid.is_text(top, columns).all() and grid.is_text(rows, side).all():
            cause = f"the columns, such as {quote(above[0])}, must be named as the rows are"
            raise grid.place(top).error(f"{cause}, such as {quote(beside[0])}")
        return None
    return _aligned(grid, top, rows, columns, (above, beside), keys)


def _numbered(
    grid: Grid, rows: np.ndarray, columns: np.ndarray, above: list[str], beside: list[str]
) -> Matrix | None:
    """Tell names that are numbers from the first row and column of a matrix with no diagonal."""
    if len(above) != len(beside) or len(set(above) - {""}) < max(2, len(above)):
        return None
    if set(above) == set(beside):
        columns = columns[np.argsort(above)[np.argsort(np.argsort(beside))]]
    elif not (_counts(above) and _counts(beside)):
        return None
    if (grid.cells[rows, columns] != "").any():
        return _matrix(grid, rows, columns, beside)
    if not _counts(beside):
        return None
    doubt = f"{grid.name}: the first row and column are taken as names; if they are rates, write 0"
    return _matrix(grid, rows, columns, beside)._replace(warnings=[f"{doubt} on the diagonal"])


def _aligned(
    grid: Grid,
    top: int,
    rows: np.ndarray,
    columns: np.ndarray,
    names: tuple[list[str], list[str]],
    keys: list[list[str]],
) -> Matrix:
    """Put the columns in the order of the rows, and deal with those that have no partner."""
    (above, beside), initial, warnings = names, None, []
    has_numbers = ~np.isnan(grid.numbers[np.ix_(rows, columns)])
    column_of, row_keys = dict(zip(keys[0], columns, strict=True)), set(keys[1])
    _check_names(grid, [key for key in keys[0] if key], [top] * len(above))
    states, initial_row, absorbing = [], None, []
    for at, (name, key) in enumerate(zip(beside, keys[1], strict=True)):
        if key and key in column_of:
            states.append(at)
        elif name.lower() in _INITIAL:
            initial_row = rows[at]
        elif has_numbers[at].any() and not is_total(name):
            cause = f"{quote(name)} has a row but no column{similar(name, above)}"
            raise grid.place(rows[at]).error(cause if name else "this row has no name")
    rows = rows[states]
    _check_names(grid, [keys[1][at] for at in states], rows)
    for at, (name, key) in enumerate(zip(above, keys[0], strict=True)):
        if key and key in row_keys:
            continue
        if name.lower() in _INITIAL:
            initial = np.nan_to_num(grid.rates(rows, columns[at]))
        elif has_numbers[states, at].any() and not is_total(name):
            is_index = at == 0 and not name and _counts(grid.texts(rows, columns[at]))
            absorbing += [at] * (not is_index)
    columns = np.array([*(column_of[keys[1][at]] for at in states), *columns[absorbing]])
    if absorbing:
        # Only a diagonal can show that these columns hold rates.
        name = above[absorbing[0]]
        if not name or not (grid.numbers[rows, columns[: len(rows)]] < 0).any():
            cause = f"the column {quote(name)} has no row; remove it, or add an empty row for it"
            raise grid.place(top).error(cause if name else "a column of numbers has no heading")
        listed = ", ".join(quote(above[at]) for at in absorbing[:5])
        warnings.append(f"{grid.name}: states that have no row are taken as absorbing: {listed}")
    if initial_row is not None:
        initial = np.nan_to_num(grid.rates(initial_row, columns))
    elif initial is not None:
        initial = np.pad(initial, (0, len(absorbing)))
    named = [*(beside[at] for at in states), *(above[at] for at in absorbing)]
    return Matrix(_entries(grid, rows, columns), named, initial, warnings)


def _check_names(grid: Grid, names: Sequence[str], rows: Sequence[int] | np.ndarray) -> None:
    counts = Counter(names)
    for name, row in reversed([*zip(names, rows, strict=False)]):
        if not name or counts[name] > 1:
            cause = f"two states are named {quote(name)}" if name else "a state has no name"
            raise grid.place(row).error(cause)


def _matrix(grid: Grid, rows: np.ndarray, columns: np.ndarray, names: list[str]) -> Matrix:
    if len(rows) != len(columns):
        grid.rates(rows[:, None], columns, np.True_)
        raise InputError(
            f"{grid.name} has {len(rows):,} rows of {len(columns):,} rates; a matrix must be "
            "square, and a list of transitions needs the headings from, to and rate"
        )
    return Matrix(_entries(grid, rows, columns), names)


def _entries(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Any columns beyond the rows are those of absorbing states."""
    values = grid.rates(rows[:, None], columns, np.eye(len(rows), len(columns), dtype=bool))
    missing = np.flatnonzero(np.isnan(values.diagonal()))
    entries = np.pad(np.nan_to_num(values), ((0, len(columns) - len(rows)), (0, 0)))
    if (entries.diagonal() < 0).any():
        with np.errstate(over="ignore"):
            entries[missing, missing] = -entries[missing].sum(axis=1)
    return entries
