"""What the row sums of a matrix say: that it is a generator, or leaks, or holds probabilities.

The diagonal is never used, so what a row lacks is dropped. That is harmless if it is rounding, and
changes every long-run answer if it is a rate of leaving. All functions are collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.core.precision import ROUNDING
from sojourn.statespace.arcs import Arcs

_DOUBLE = 2 * ROUNDING
"""The gap between doubles near 1."""
_SINGLE = 2.0**-23
"""The gap between single-precision numbers near 1."""
_QUIET = 1e-13
"""What a row may lack without a warning, relative to its diagonal."""
_HARMLESS = 1e-9
"""The surplus that needs no warning, relative to the diagonal."""
PRINTING = 2e-5
"""The relative error of a row's sum that printing six digits explains."""
_MOST_DIGITS = 13
_NEARLY_ONE = 0.015
"""Probabilities may be printed as 0.33."""
_COARSE = 0.1
"""The most of a diagonal that rounding may explain."""
_TWO_DIGITS = 0.02
"""The most of a diagonal that rounding may explain if no entry has more than two digits."""
LARGEST_NOISE = 1e-6
"""The largest negative rate that can be the noise of a matrix logarithm."""


class Rates(NamedTuple):
    """The entries of a matrix that lie off its diagonal."""

    comm: Comm
    values: np.ndarray
    by_row: Callable[[np.ndarray], np.ndarray]
    """Sums over each owned row, given a number in place of each of `values`."""
    column_sums: Callable[[], np.ndarray]

    @classmethod
    def of(cls, arcs: Arcs) -> Rates:
        """View the arcs of a distributed chain as a matrix."""
        return cls(
            arcs.comm,
            arcs.rates,
            lambda numbers: replace(arcs, rates=numbers).outflow(),
            lambda: arcs.inflow(np.ones(arcs.rows)),
        )


def probability_warnings(name: str, rates: Rates) -> list[str]:
    """Warn of what looks like the matrix of a discrete-time chain, or its transpose."""
    if not rates.comm.any((rates.values != 1).any()):
        return []
    for lines, sums in (("rows", rates.by_row(rates.values)), ("columns", rates.column_sums())):
        if not rates.comm.any((np.abs(sums[sums > 0] - 1) > _NEARLY_ONE).any()):
            return [f"{name}: all {lines} sum to 1, as a DTMC's do; they are taken as rates"]
    return []


def is_noise(entries: np.ndarray | float, largest: float) -> np.ndarray:
    """Whether entries that should be 0 are as small as a matrix logarithm leaves them."""
    return np.abs(entries) <= min(_HARMLESS * largest, LARGEST_NOISE)


def noise_level(negative: float, largest: float) -> float:
    """Return the size up to which entries mean nothing, given the worst of a wrong sign."""
    # The probabilities that the logarithm was taken of are near 1, however small the rates.
    floor = min(4 * _DOUBLE * max(largest, 1.0), _HARMLESS * largest)
    return max(10 * abs(negative), floor) if negative else 0.0


def exit_rates(rates: Rates, diagonal: np.ndarray, noise: float) -> np.ndarray | None:
    """Return what each row lacks, if some row lacks more than rounding explains."""
    if not rates.comm.any((diagonal < 0).any()):
        return None
    sums = _RowSums(rates, diagonal, noise)
    is_subgenerator = rates.comm.any(sums.short.any()) and not rates.comm.any(sums.over.any())
    return np.maximum(-sums.values, 0.0) if is_subgenerator else None


def check_generator(
    name: str, rates: Rates, diagonal: np.ndarray, rows: Sequence[int | str], noise: float = 0.0
) -> list[str]:
    """Check a diagonal, if there is one, against the sums off it. Return warnings.

    `rows` has the numbers or names of this rank's rows. Entries up to `noise` have been dropped.
    """
    comm = rates.comm
    wrong_signs = f"{name}: some entries have the wrong sign, as a logarithm's do"
    warnings = [f"{wrong_signs}; all within {noise:.0e} of 0 are taken as 0"] if noise else []
    if not comm.any((np.abs(diagonal) > noise).any()):
        return warnings + probability_warnings(name, rates)
    sums = _RowSums(rates, diagonal, noise)
    if comm.any((wrong := sums.short | sums.over).any()):
        advice = _advice(rates, diagonal, comm.any(sums.over.any()))
        with comm.together():
            for at in np.flatnonzero(wrong)[:1]:
                cause = f"row {rows[at]!r:.60} sums to {sums.values[at]:.6g}, not to 0"
                raise InputError(f"{name}: {cause}; {advice}")
    is_doubtful = comm.any((-sums.values > min(10 * sums.surplus, _QUIET) * sums.size).any())
    if not is_doubtful and sums.surplus <= _HARMLESS:
        return warnings
    worst = comm.max((np.abs(sums.values) / sums.size).max(initial=0.0))
    cause = f"{name}: rows sum to 0 only within {worst:.0e} of their diagonal, which is ignored"
    if is_doubtful:
        cause += "; if what they lack is a rate of leaving, not rounding, add an absorbing state"
    return [*warnings, cause]


class _RowSums:
    """A matrix's row sums, and which are `short` of 0 or `over` it by more than rounding."""

    def __init__(self, rates: Rates, diagonal: np.ndarray, noise: float) -> None:
        comm, size = rates.comm, np.maximum(np.abs(diagonal), 1e-300)
        sums = rates.by_row(rates.values) + diagonal
        terms = 1 + rates.by_row(np.ones(len(rates.values)))
        dropped = noise * np.sqrt(comm.sum(len(diagonal)))
        sums[np.abs(sums) <= 2 * terms * _DOUBLE * size + dropped] = 0.0
        self.values, self.size = sums, size
        # A surplus is no rate, so it shows how much noise the matrix has.
        self.surplus = comm.max((np.minimum(sums, size) / size).max(initial=0.0))
        fine = coarse = np.zeros(len(sums))
        if comm.any(sums.any()):
            # In P - I, or in a logarithm, the noise is that of the largest entries.
            largest = comm.max(size.max(initial=1.0))
            floor = np.maximum(10 * comm.max(sums.max(initial=0.0)), terms * _DOUBLE * largest)
            fine = np.maximum(10 * self.surplus * size, np.minimum(floor, _HARMLESS * size))
            lost, coarse = _lost_digits(rates, size, terms, is_rounded=self.surplus > 0)
            fine = np.minimum(np.maximum(fine, lost), PRINTING * size)
        self.short = -sums > np.maximum(fine, coarse)
        self.over = ~(sums <= np.maximum(PRINTING * size, coarse))


def _advice(rates: Rates, diagonal: np.ndarray, has_surplus: bool) -> str:
    def sum_to(total: float, flow: np.ndarray) -> bool:
        misfits = np.abs(flow + diagonal - total) > _NEARLY_ONE * (total or np.abs(diagonal))
        return not rates.comm.any((misfits & ((flow != 0) | (diagonal != 0))).any())

    rows, columns = rates.by_row(rates.values), rates.column_sums()
    for lines, flow in (("rows", rows), ("columns", columns)):
        if sum_to(1, flow) or sum_to(100, flow):
            return (
                f"its {lines} hold probabilities, as a discrete-time chain's do, but rates are "
                "needed: those of P - I take its steps at rate 1, and logm(P) / t matches it at t"
            )
    if not has_surplus:
        return (
            "that is more than rounding explains. If it is a rate of leaving, as in a "
            "subgenerator, add an absorbing state for it to lead to, or give the vector of initial "
            "probabilities that makes it a phase-type law; otherwise leave the diagonal empty"
        )
    if sum_to(0, columns) and not sum_to(0, rows):
        return "its columns do, so transpose it: entry (i, j) is the rate from i to j"
    return "mend the diagonal or leave it empty, and give rates of leaving an absorbing state"


def _lost_digits(
    rates: Rates, size: np.ndarray, terms: np.ndarray, is_rounded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return what each row's sum may have lost by printing, or in single precision; and the same
    on the stronger evidence that a large loss needs.

    The matrix is taken to be printed with as many digits, and as many decimals, as any entry shows.
    Unless it `is_rounded` for sure, a rate that stops well short of those, as 0.5 does, is exact.
    For a large loss some rate of the row must use the last digit, and whole numbers are exact.
    """
    comm, count = rates.comm, len(rates.values)
    entries = np.concatenate([rates.values, size])
    shown = entries > 1e-290
    leading = 10.0 ** np.floor(np.log10(np.where(shown, entries, 1.0)))
    digits = _significant_digits(entries / leading)
    most = comm.max(digits[shown].max(initial=1))
    last = leading * 10.0 ** (1 - digits)
    finest = -comm.max(-last[shown].min(initial=np.inf))
    unit = np.maximum(leading * 10.0 ** (1 - most), finest)
    halves = np.where(is_rounded | (last / 500 < unit), 0.499 * unit, 0.0)
    printing = rates.by_row(halves[:count])
    with np.errstate(over="ignore"):
        are_single = np.abs(entries.astype(np.float32) - entries) <= 1e-14 * entries
    is_single = (not comm.any(not are_single[shown].all())) | ((printing > 0) & (6 <= most <= 9))
    lost = printing + 0.5001 * unit[count:] + is_single * terms * _SINGLE * size
    is_full = rates.by_row(1.0 * (is_rounded | (last / 5 < unit))[:count]) > 0
    vanished = is_rounded * 0.5 * finest  # a rate that was printed as 0
    coarse = np.minimum(lost + vanished, (_COARSE if most > 2 else _TWO_DIGITS) * size)
    return lost, np.where(is_full & (finest < 0.5), coarse, 0.0)


def _significant_digits(mantissas: np.ndarray) -> np.ndarray:
    """Count the decimal digits of numbers from 1 to 10, up to `_MOST_DIGITS`."""
    digits = np.full(len(mantissas), _MOST_DIGITS)
    for count in range(_MOST_DIGITS - 1, 0, -1):
        scaled = mantissas * 10.0 ** (count - 1)
        digits[np.abs(scaled - np.rint(scaled)) <= 4 * _DOUBLE * scaled] = count
    return digits
