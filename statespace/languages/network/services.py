"""Reading a `service` or `interarrival` table into its law."""

import json
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, suggestion
from sojourn.distributions import laws
from sojourn.distributions.laws import Law
from sojourn.statespace.languages.network.advice import advice
from sojourn.statespace.languages.network.toml_text import KeyPath
from sojourn.statespace.languages.network.values import SLACK, Values, unknown
from sojourn.statespace.languages.spreadsheet import Sheet, read_sheet
from sojourn.statespace.languages.text import read_text
from sojourn.statespace.networks.network import reachable

_LEAST_CV, _LARGEST_CV = 1e-4, 1e4
"""The range of a coefficient of variation that is not 0."""
_MOST_PHASES = 1000
"""The most phases that a table may list."""
_MARK = "#\u00a0samples "
"""`read_text` leaves no such space in a user's file."""


class SampleFiles:
    """The measured times that one network names. `added_text` holds those newly read.

    They are kept in comments at the end of the network's text. So a stored chain needs no other
    file, and a checkpoint is not resumed with other samples.
    """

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
    width = max(count for row in sheet.rows for count, cell in enumerate(row, 1) if cell)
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
            cause = f"a time must be a number from 0 up, not {cells[at]!r:.40}"
            raise sheet.place(row).error(cause)
        times.append(time)
    if not times:
        raise InputError(f"{sheet.name} has no times in that column")
    return np.array(times)


def read_service(values: Values, files: SampleFiles, table: Any, path: KeyPath) -> Law:
    """Check the table at `path`, and return its law. Equal laws are equal under any type."""
    if not isinstance(table, dict):
        raise values.misshapen(table, path, "a table")
    if not isinstance(kind := table.get("type"), str):
        cause = f"the {path[2]} of '{path[1]}' needs a type: one of {', '.join(_TYPES)}"
        raise values.error((*path, "type"), cause + advice(path))
    if kind.lower() not in _TYPES:
        raise values.error((*path, "type"), unknown("type of service", kind, _TYPES))
    needed, optional, read = _TYPES[kind.lower()]
    known = (*needed, *optional)
    for key in (key for key in table if key not in ("type", *known)):
        cause = f"unknown key '{key}': {kind} {path[2]} takes {' and '.join(known)}"
        hint = "; its mean is 1 over its rate" if key == "rate" else suggestion(key, known)
        raise values.error((*path, key), cause + hint)
    if missing := [key for key in needed if key not in table]:
        raise values.error(path, f"{kind} {path[2]} of '{path[1]}' needs {' and '.join(missing)}")
    return read(_Table(values, files, table, path))


class _Table:
    """One law's table, with what it takes to read its values and to name them in an error."""

    def __init__(self, values: Values, files: SampleFiles, table: dict, path: KeyPath) -> None:
        self.values, self.files, self.table, self.path = values, files, table, path

    def item(self, key: str) -> tuple[Any, KeyPath]:
        """Return a key's value and its path."""
        return self.table[key], (*self.path, key)

    def error(self, key: str, cause: str) -> InputError:
        subject = f"the {self.path[2]} of '{self.path[1]}'"
        return self.values.error((*self.path, key), f"{subject}: {cause}")

    @property
    def mean(self) -> float:
        return self.values.number(*self.item("mean"), positive=True)

    def chances(self, key: str) -> np.ndarray:
        """Read probabilities that must add up to 1."""
        chances = self.values.numbers(*self.item(key))
        if abs((total := math.fsum(chances)) - 1) > SLACK:
            raise self.error(key, f"{key} must add up to 1, not {total:.12g}")
        if len(chances) > _MOST_PHASES:
            raise self.error(key, f"it may have at most {_MOST_PHASES:,} phases")
        return np.array(chances) / total


def _by_cv(law: Callable[[float, float], Law], table: _Table) -> Law:
    """Read a law that is given by its mean and coefficient of variation."""
    cv = table.values.number(*table.item("cv"))
    if cv and not _LEAST_CV <= cv <= _LARGEST_CV:
        raise table.values.wrong(*table.item("cv"), f"0, or from {_LEAST_CV} to {_LARGEST_CV:g}")
    return law(table.mean, cv) if cv else laws.Deterministic(table.mean)


def _gamma(mean: float, cv: float) -> Law:
    shape = 1 / (cv * cv)
    shape = float(round(shape)) if abs(shape - round(shape)) < 1e-12 * shape else shape
    return laws.Gamma(shape, shape / mean)


def _weibull(mean: float, cv: float) -> Law:
    return laws.exponential(1 / mean) if cv == 1 else laws.Weibull.of(mean, cv)


def _erlang(table: _Table) -> Law:
    phases = table.values.count(*table.item("phases"), 1)
    return laws.Gamma(float(phases), phases / table.mean)


def _uniform(table: _Table) -> Law:
    low = table.values.number(*table.item("low"))
    high = table.values.number(*table.item("high"), positive=True)
    if high < low:
        raise table.values.wrong(*table.item("high"), f"at least its low of {low:g}")
    return laws.Uniform(low, high) if low < high else laws.Deterministic(low)


def _hyperexponential(table: _Table) -> Law:
    chances = table.chances("probabilities")
    rates = table.values.numbers(*table.item("rates"), positive=True)
    if len(rates) != len(chances):
        raise table.error("rates", f"it has {len(chances)} probabilities, but {len(rates)} rates")
    return _of_phases(chances, np.zeros((len(rates),) * 2), np.array(rates))


def _phase_type(table: _Table) -> Law:
    initial, (rows, path) = table.chances("initial"), table.item("generator")
    count = len(initial)
    has_rows = isinstance(rows, list) and all(isinstance(row, list) for row in rows)
    if not has_rows or [*map(len, rows)] != [count] * count:
        raise table.values.misshapen(rows, path, f"{count} lists of {count} numbers")
    generator = np.array([[table.values.signed(rate, path) for rate in row] for row in rows])
    moves = generator - np.diag(generator.diagonal())
    if (moves < 0).any():
        raise table.error("generator", "only the diagonal of generator may be negative")
    exits = -np.array([math.fsum(row) for row in generator])
    exits[np.abs(exits) <= 4e-16 * np.abs(generator).sum(axis=1)] = 0.0
    if (exits < 0).any():
        raise table.error("generator", f"row {exits.argmin() + 1} of generator adds up to over 0")
    if (stuck := reachable(moves, initial > 0) & ~reachable(moves.T, exits > 0)).any():
        cause = f"from phase {stuck.argmax() + 1} it never ends; let a row add up to less than 0"
        raise table.error("generator", cause)
    return _of_phases(initial, moves, exits)


def _of_phases(initial: np.ndarray, moves: np.ndarray, exits: np.ndarray) -> Law:
    """Return the law of the phases that can be reached."""
    used = reachable(moves, initial > 0)
    if len(set(exits[used])) == 1:  # the phase then makes no difference
        return laws.exponential(float(exits[used][0]))
    rows = tuple(map(tuple, moves[np.ix_(used, used)].tolist()))
    return laws.PhaseType(tuple(initial[used].tolist()), rows, tuple(exits[used].tolist()))


def _samples(table: _Table) -> Law:
    name, column = table.table.get("file"), table.table.get("column")
    if (name is None) == ("values" not in table.table):
        raise table.error("file", "give either a file or a list of values")
    if name is None:
        times = np.array(table.values.numbers(*table.item("values")))
    elif not isinstance(name, str):
        raise table.values.wrong(*table.item("file"), "a file's name in quotes")
    elif isinstance(column, bool) or not isinstance(column, str | int | None):
        raise table.values.wrong(*table.item("column"), "a heading in quotes, or a number from 1")
    else:
        try:
            times = table.files.times(name, column)
        except InputError as error:
            raise table.error("file", str(error)) from None
    if not times.max() > 1e-100:
        raise table.error("file", "all its times are 0")
    return laws.Samples.of(times) if np.ptp(times) else laws.Deterministic(float(times[0]))


_TYPES: dict[str, tuple[tuple[str, ...], tuple[str, ...], Callable[[_Table], Law]]] = {
    "exponential": (("mean",), (), lambda table: laws.exponential(1 / table.mean)),
    "deterministic": (("mean",), (), lambda table: laws.Deterministic(table.mean)),
    "erlang": (("phases", "mean"), (), _erlang),
    "hyperexponential": (("probabilities", "rates"), (), _hyperexponential),
    "phase-type": (("initial", "generator"), (), _phase_type),
    "uniform": (("low", "high"), (), _uniform),
    "gamma": (("mean", "cv"), (), partial(_by_cv, _gamma)),
    "lognormal": (("mean", "cv"), (), partial(_by_cv, laws.Lognormal.of)),
    "weibull": (("mean", "cv"), (), partial(_by_cv, _weibull)),
    "samples": ((), ("file", "column", "values"), _samples),
}
"""By type: the keys that it needs, those that it may have, and its reader."""
