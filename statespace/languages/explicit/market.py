"""Generators and rate matrices in Matrix Market files. States count from 1, as rows do there."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.core.errors import InputError, Place
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.languages.explicit import row_sums
from sojourn.statespace.languages.explicit.assembly import Loader, assemble
from sojourn.statespace.languages.explicit.description import ready_model
from sojourn.statespace.languages.explicit.scanning import Body, NumberFile, Words
from sojourn.statespace.model import Model

_BANNER = "%%MatrixMarket matrix coordinate real general"
_CHOICES = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer"),
    ("general", "symmetric"),
)


class _Matrix(NamedTuple):
    """What the first lines of a Matrix Market file say."""

    body: Body
    states: int
    entries: int
    is_dense: bool
    is_symmetric: bool


def read_market(name: str) -> Model:
    """Read the banner and the sizes of a square matrix, in coordinate or array form."""
    body = NumberFile(name, "%").body()
    file, header, sizes = body.file, body.header, body.sizes
    banner = body.comments[0].lower().split() if body.comments else []
    if len(banner) != 5 or banner[0] not in ("%%matrixmarket", "%matrixmarket"):
        raise Place(name, 1).error(f"a Matrix Market file begins with a line like '{_BANNER}'")
    for word, choices in zip(banner[1:], _CHOICES, strict=True):
        if word not in choices:
            cause = f"a '{word[:20]}' file holds no rates; it must be {' or '.join(choices)}"
            raise Place(name, 1).error(cause)
    is_dense, is_symmetric = banner[2] == "array", banner[4] == "symmetric"
    if len(sizes) != 3 - is_dense:
        raise header.error("this line must be ROWS COLUMNS" + " ENTRIES" * (not is_dense))
    states = sizes[0]
    if states != sizes[1] or not states:
        raise header.error(f"the matrix is {states} by {sizes[1]}; it must be square and not empty")
    all_entries = states * (states + 1) // 2 if is_symmetric else states**2
    entries = all_entries if is_dense else sizes[2]
    if entries > file.lines:
        raise _miscounted(header, entries, f"only {file.lines:,} lines")
    matrix = _Matrix(body, states, entries, is_dense, is_symmetric)
    load, arcs = partial(_load, matrix), 0 if is_dense else entries * (1 + is_symmetric)
    return ready_model(name, load, states=states, transitions=arcs, first=1, digests=[file.digest])


def _miscounted(header: Place, entries: int, found: str) -> InputError:
    return header.error(f"this announces {entries:,} entries, but the file has {found}")


def _load(matrix: _Matrix, model: Model, comm: Comm, progress: Progress) -> Chain:
    body, _, entries, is_dense, is_symmetric = matrix
    name = body.file.name
    progress.note(f"{name}: states count from 1, and state 1 is the initial one")
    loader = Loader(model, comm, progress, 0 if is_dense else entries * (1 + is_symmetric))
    diagonal, seen = np.zeros(len(loader.own)), 0
    largest, lowest = 0.0, (0.0, 0, 0)
    for *places, rates in loader.read(body, partial(_parse, matrix)):
        counts = offsets_of(comm.gather_counts(len(rates)))
        first, seen = seen + counts[comm.rank], seen + counts[-1]
        if seen > entries:
            continue
        rows, columns = places or _dense_places(matrix, first + np.arange(len(rates)))
        largest = max(largest, np.abs(rates).max(initial=0.0))
        if (negative := np.minimum(rates, 0.0) * (rows != columns)).any():
            at = negative.argmin()
            lowest = min(lowest, (rates[at], rows[at] + 1, columns[at] + 1))
        np.add.at(diagonal, *loader.deliver(rows[rows == columns], rates[rows == columns]))
        kept = (rows != columns) & (rates > 0)
        loader.add_arcs(rows[kept], columns[kept], rates[kept])
        if is_symmetric:
            loader.add_arcs(columns[kept], rows[kept], rates[kept])
    if seen != entries:
        raise _miscounted(body.header, entries, f"{seen:,}")
    largest, (rate, row, column) = comm.max(largest), min(comm.gather_objects(lowest))
    if not row_sums.is_noise(rate, largest):
        raise InputError(f"{name}: the rate in row {row}, column {column} is negative")
    noise = row_sums.noise_level(rate, largest)
    arcs, own = loader.arcs(noise), range(1 + loader.own.start, 1 + loader.own.stop)
    warnings = row_sums.check_generator(name, row_sums.Rates.of(arcs), diagonal, own, noise)
    return assemble(model, arcs, np.arange(own.start, own.stop) == 1, {}, {}, warnings)


def _parse(matrix: _Matrix, words: Words) -> list[np.ndarray]:
    if matrix.is_dense:
        words.expect_counts(1, 1, "one number")
        return [words.reals(words.firsts)]
    words.expect_counts(3, 3, "ROW COLUMN RATE")
    rows, columns = (words.states(words.firsts + at, 1, matrix.states) for at in (0, 1))
    rates = words.reals(words.firsts + 2)
    negative = words.firsts[(rates < -row_sums.LARGEST_NOISE) & (rows != columns)] + 2
    words.refuse(negative, "the rate {word} is negative, and not on the diagonal")
    if matrix.is_symmetric:
        cause = "a symmetric file lists nothing above the diagonal"
        words.refuse(words.firsts[rows < columns], cause)
    return [rows, columns, rates]


def _dense_places(matrix: _Matrix, positions: np.ndarray) -> list[np.ndarray]:
    """Entries come column by column; those of a symmetric matrix, from the diagonal down."""
    skipped = np.arange(matrix.states) * matrix.is_symmetric
    starts = offsets_of(matrix.states - skipped)
    columns = np.searchsorted(starts, positions, "right") - 1
    return [positions - starts[columns] + skipped[columns], columns]
