"""Chains from matrices and pandas frames in memory. A frame is read without importing pandas."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, Place
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.explicit import row_sums
from sojourn.statespace.languages.explicit.assembly import assemble, build_arcs
from sojourn.statespace.languages.explicit.by_state import (
    States,
    as_array,
    digest_of,
    kind_of,
    state_name,
    whole_numbers,
)
from sojourn.statespace.languages.explicit.description import label_field, ready_model
from sojourn.statespace.languages.explicit.edge_lists import read_edges
from sojourn.statespace.languages.explicit.grids import Grid, Matrix
from sojourn.statespace.languages.explicit.squares import read_square
from sojourn.statespace.languages.syntax.options import checked_name, label_name
from sojourn.statespace.limits import check_chain_size
from sojourn.statespace.model import Model

_ABSORBED = "absorbed"


def from_generator(
    matrix: Any,
    *,
    initial: Any = None,
    source: Any = None,
    target: Any = None,
    avoid: Any = None,
    labels: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    name: str = "matrix",
) -> Model:
    """Make a model of a matrix of rates. On several ranks, all give the same arguments.

    States count from 0, and `state` is their number in an expression. A set of states is given as
    indices, as a Boolean mask, or by the names that a frame gives them.

    Args:
        matrix: A square SciPy or NumPy matrix or pandas frame, whose entry (i, j) is the rate from
            i to j; or a frame with the columns from, to and rate. Either its rows sum to 0, or its
            diagonal is empty, or it is a subgenerator and `initial` is a vector.
        initial: The initial state, by default the first; or a probability for each state. With a
            subgenerator these make a phase-type law: what they and the rows lack leads to an added
            last state, "absorbed", which is the default target.
        source: Where `passage` starts unless it is told otherwise: a set, or an expression.
        target: Where it ends, likewise.
        avoid: The states that it may not enter, likewise.
        labels: Sets of states by name, for use in expressions.
        variables: Arrays with a value for each state, by name, for use in expressions.
        name: What messages and results call the model.
    """
    if isinstance(matrix, str):
        raise InputError("from_generator takes a matrix; sojourn.load reads a file")
    is_frame = all(hasattr(matrix, part) for part in ("index", "columns", "isna", "to_numpy"))
    given = _read_frame(matrix, name) if is_frame else Matrix(matrix)
    if initial is not None:
        given = given._replace(initial=initial)
    roles = {"source": source, "target": target, "avoid": avoid}
    return matrix_model(name, given, 0, roles, labels or {}, variables or {})


def matrix_model(
    name: str,
    matrix: Matrix,
    first: int,
    roles: Mapping[str, Any] = {},
    labels: Mapping[str, Any] = {},
    variables: Mapping[str, Any] = {},
) -> Model:
    """Make a model of a matrix whose states count from `first`, unless numbers name them."""
    names, numbers = list(matrix.names), whole_numbers(matrix.names)
    if numbers and (np.diff(numbers) == 1).all():
        first = numbers[0]
    elif numbers:
        variables = {"state": numbers, **variables}
    rates, diagonal, noise = _rates(matrix.entries, name, names, first)
    given = States(len(diagonal), first, matrix.names)
    start, is_vector = _start(matrix.initial, given)
    exits = row_sums.exit_rates(_entries(rates), diagonal, noise) if is_vector else None
    start = _completed(start, is_phase_type=exits is not None)
    warnings = list(matrix.warnings)
    states, added = len(start), {}
    if exits is not None:
        rates = sparse.hstack([rates, sparse.csc_array(exits[:, None])], format="csc")
        rates.resize((states, states))
        diagonal, added = np.append(diagonal, 0.0), {_ABSORBED: np.arange(states) == given.count}
        if _ABSORBED in (*names, *labels):
            raise InputError(f"{name}: '{_ABSORBED}' names the state that a subgenerator leads to")
        names += [_ABSORBED] * bool(names)
        if roles.get("target") is None:
            roles = {**roles, "target": label_field(_ABSORBED)}
        else:
            warnings.append(f"{name} is a subgenerator: what its rows lack leads to '{_ABSORBED}'")
    rows = names or range(first, first + states)
    warnings += row_sums.check_generator(name, _entries(rates), diagonal, rows, noise)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, states - given.count))

    columns = {
        checked_name(key, "a variable"): padded(given.values(values, f"the variable '{key}'"))
        for key, values in variables.items()
    }
    masks = added | {
        label_name(key): padded(given.mask(members, f"the label '{key}'"))
        for key, members in labels.items()
    }
    for key in sorted(set(map(label_name, labels)) & set(names))[:1]:
        raise InputError(f"the label '{key}' is the name of a state; choose another")
    question = {}
    for role, members in roles.items():
        if isinstance(members, str):
            question[role] = members
        elif members is not None:
            masks[f"({role})"] = padded(given.mask(members, role))
            question[role] = label_field(f"({role})")

    def load(model: Model, comm: Comm, progress: Progress) -> Chain:
        if len(set(comm.gather_objects(model.source.text))) > 1:
            raise InputError(f"{name}: the ranks gave from_generator different arguments")
        if matrix.note:
            progress.note(matrix.note)
        check_chain_size(comm, states, rates.nnz, 1 + len(columns))
        own = slice(states * comm.rank // comm.size, states * (comm.rank + 1) // comm.size)
        ends = rates.indptr[own.start : own.stop + 1]
        into = slice(ends[0], ends[-1])
        arcs = build_arcs(comm, np.diff(ends), rates.indices[into], rates.data[into])
        values, sets = ({key: a[own] for key, a in named.items()} for named in (columns, masks))
        return assemble(model, arcs, start[own], values, sets, warnings)

    structure = (part.astype(np.int64) for part in (rates.indptr, rates.indices))
    arrays = (*structure, rates.data, start, *columns.values(), *masks.values())
    model = ready_model(
        name,
        load,
        states=states,
        transitions=rates.nnz,
        first=first,
        digests=[*map(digest_of, arrays)],
        variables={key: kind_of(values) for key, values in columns.items()},
        labels=list(masks),
        question=question,
        state_names=names,
    )
    for role in question:
        if getattr(model.passage, role).kind != Kind.BOOL:
            raise InputError(f"{role}: '{question[role]}' is a number; give a condition")
    return model


def _rates(
    matrix: Any, name: str, names: Sequence[str], first: int
) -> tuple[Any, np.ndarray, float]:
    """Return a copy of the rates off the diagonal, by column; the diagonal; and their noise."""
    if getattr(matrix, "dtype", None) == np.complex128:
        largest = abs(matrix).max() if matrix.size else 0.0
        if np.isfinite(largest) and largest and row_sums.is_noise(abs(matrix.imag).max(), largest):
            matrix = matrix.real
        else:
            raise InputError(f"{name} must hold real numbers, not complex ones")
    given = matrix if sparse.issparse(matrix) else as_array(matrix, name)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise InputError(f"{name} has the shape {given.shape}; it must be square and not empty")
    if given.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {given.dtype}")
    rates = sparse.csc_array(given.astype(float, copy=False), copy=True)
    rates.sum_duplicates()
    diagonal, values = rates.diagonal(), rates.data
    columns = np.repeat(np.arange(len(diagonal), dtype=rates.indices.dtype), np.diff(rates.indptr))
    is_diagonal, is_finite = rates.indices == columns, np.isfinite(values)
    largest = np.abs(values[is_finite]).max(initial=0.0)
    is_negative, is_tiny = (values < 0) & ~is_diagonal, row_sums.is_noise(values, largest)
    for at in np.flatnonzero(~is_finite | (is_negative & ~is_tiny))[:1]:
        row, column = (names[k] if names else first + k for k in (rates.indices[at], columns[at]))
        entry = f"the entry ({row}, {column}) is {values[at]:g}"
        raise InputError(f"{name}: {entry}; a rate must be finite and not negative")
    noise = row_sums.noise_level(values[is_negative].min(initial=0.0), largest)
    values[is_diagonal | (values <= noise)] = 0.0
    rates.eliminate_zeros()
    return rates, diagonal, noise


def _entries(rates: Any) -> row_sums.Rates:
    by_row = partial(np.bincount, rates.indices, minlength=rates.shape[0])
    return row_sums.Rates(Comm(), rates.data, by_row, partial(rates.sum, axis=0))


def _start(initial: Any, states: States) -> tuple[np.ndarray, bool]:
    """Return the initial weights, and whether they were given as a vector."""
    if initial is None:
        return np.eye(1, states.count)[0], False
    if np.isscalar(initial) or getattr(initial, "ndim", 1) == 0:
        return states.mask(initial, "initial").astype(float), False
    start = states.values(initial, "initial")
    return (start if start.dtype == bool else start.astype(float)), True


def _completed(start: np.ndarray, is_phase_type: bool) -> np.ndarray:
    """Check the initial weights. What those of a phase-type law lack is its mass at time 0."""
    total = start.sum()
    is_whole = total > 0 if start.dtype == bool else abs(total - 1) <= 1e-6
    if start.min() < 0 or not (is_whole or (is_phase_type and 0 < total < 1)):
        raise InputError(
            f"initial must be a state, or probabilities that sum to 1; these run from "
            f"{start.min():g} and sum to {total:g}"
        )
    return np.append(start, [0.0 if is_whole else 1 - total] * is_phase_type).astype(float)


def _read_frame(frame: Any, name: str) -> Matrix:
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
            numbers[rows, column] = np.nan
            for row, text in zip(rows, map(str, cells[rows, column]), strict=True):
                cells[row, column] = "" if text == "-" else text
                with suppress(ValueError):
                    numbers[row, column] = float(text)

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
