"""The table of a delay that has no recipe, by numerical inversion."""

import math
from collections.abc import Callable

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError, NotApplicable
from sojourn.distributions.roots import bracket
from sojourn.statespace.chain import DelayTable
from sojourn.statespace.expressions import TRANSFORMS

POINTS = 2304
"""The length of every table."""
_SMOOTH_POINTS = 1024
"""The points in each of two grids. The other points are for atoms."""
_TAIL = 1e-7
"""The probability that the grids may leave out at each end."""
_TOLERANCE = 1e-4
"""The largest error in the CDF with which a table is used."""
_WIDEST = 4.0**25
"""The table spans at most this ratio on each side of a typical time."""


def distribution_table(one: DelayTable) -> np.ndarray:
    """Return probabilities that rise from 0 to 1, and their times. Raise if it is no delay."""
    try:
        table, error = _inverted(one)
    except ConvergenceError, LimitError:
        error = math.inf
    if not error <= _TOLERANCE:
        command = one.model.commands[one.commands[0]]
        raise NotApplicable(
            f"{command.place}: simulation cannot draw this delay in the state "
            f"({one.layout.describe(one.keys[0])}): inverting its transform gives no distribution "
            f"to within {_TOLERANCE:g}; use `method='euler'`, or write it with sums and "
            f"products of {', '.join(TRANSFORMS)}"
        )
    return np.pad(table, [(0, 0), (0, POINTS - table.shape[1])], "edge")


def _inverted(one: DelayTable) -> tuple[np.ndarray, float]:
    """Return the table and its error: the inversion's own, or that of the table's transform."""
    from sojourn.distributions.inversion import KnownParts, invert
    from sojourn.statespace.delays.laws import DelayLaws

    delays = DelayLaws(one)
    least, (_, atoms, masses) = delays.least[0], delays.atoms()
    atoms, masses = np.maximum(np.sort(atoms) - least, 0.0), masses[np.argsort(atoms)]
    if 2 * len(atoms) > POINTS - 2 * _SMOOTH_POINTS - 1:
        raise LimitError("too many atoms")
    rates = 2.0 ** np.arange(-80, 81)
    complement = delays.complement(rates.astype(complex))[0].real
    scale = 1 / rates[np.argmax(complement >= (1 - masses[atoms == 0].sum()) / 2)]
    known = KnownParts(atom_times=atoms, atom_masses=masses)
    delay = invert(
        lambda s: delays.shifted(s)[0], scale, known, tolerance=_TAIL / 10, most_points=1 << 13
    )
    first = scale / _power_of_4(lambda k: delay.cdf(scale / k) - delay.cdf(0) <= _TAIL)
    last = scale * _power_of_4(lambda k: delay.sf(scale * k) <= _TAIL)
    # One grid steps evenly through the times' logarithms, and one through the probability.
    geometric = np.geomspace(first, last, _SMOOTH_POINTS)
    rough = np.maximum.accumulate(delay.cdf(geometric))
    even = np.interp(np.linspace(0, 1, _SMOOTH_POINTS + 1)[1:-1], rough, geometric)
    times = np.sort(np.r_[0.0, geometric, even, atoms, atoms * (1 - 2e-12)])
    cdf = np.r_[0.0, np.maximum.accumulate(delay.cdf(times[1:-1])), 1.0]
    s = 4.0 ** np.arange(-3, 4) / scale
    implied = np.exp(-np.outer(s, times[1:] + times[:-1]) / 2) @ np.diff(cdf)
    mismatch = np.abs(implied - delays.shifted(s.astype(complex))[0]).max()
    return np.array([cdf, least + times]), max(delay.error_bound or 0.0, mismatch)


def _power_of_4(suffices: Callable[[float], bool]) -> float:
    """Return the least power of 4 that suffices, up to `_WIDEST`."""
    return min(bracket(suffices, 1.0, _WIDEST, lambda k: 4 * k)[1], _WIDEST)
