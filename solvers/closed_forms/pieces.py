"""The curves of the cases of a `Sum`: in closed form where they have one, and else by inversion."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.distribution import Curves
from sojourn.distributions.inversion import Inversion, KnownParts
from sojourn.distributions.laws import Pair
from sojourn.distributions.steps import SAME_TIME, sums_around
from sojourn.distributions.tails import TailTransforms
from sojourn.solvers.closed_forms.parts import Case, Part
from sojourn.solvers.closed_forms.paths import Term, path_distribution

_ACCURACY = 4e-15
"""The relative error of a queue's transform, before a load near 1 magnifies it."""
_TOLERANCE = 1e-10
"""The error in the CDF that an inversion aims at."""
_FEW_CORNERS = 8
"""A series cannot tell more corners apart, so a law that has more gets a rough tolerance."""
_ROUGH_TOLERANCES = 1e-5, 1e-7
"""Where such corners are in the CDF, and where they are only in the density."""
_MOST_POINTS = 1 << 14
"""The s-points that one band of an inversion may take."""
_MOST_CORNER_POINTS = 1 << 12
"""The s-points that one band may take if the curve has corners, where more gain little."""
_MOST_ATOMS = 4_000_000
"""The most values that a sum of discrete parts may have."""
_MOST_COPIES = 20_000
"""Up to so many atoms, a known curve is shifted to each of them instead of being inverted."""
_MOST_INVERSIONS = 32
"""The most cases of different least times, each of which needs an inversion of its own."""
_MOST_ENTRIES = 1 << 20
"""How many shifted times are held at once."""


class Piece(NamedTuple):
    """Some cases' curves: a formula with an error `bound`, or an inversion to a `tolerance`."""

    curves: Curves
    bound: float = 0.0
    tolerance: float = 0.0
    errors: Callable[[np.ndarray], Pair] | None = None
    """An inversion's errors of the CDF and of the survival function."""


def pieces_of(cases: Sequence[Case], scale: float) -> Iterator[tuple[float, Piece]]:
    """Yield the pieces of a mixture, with their probabilities. `scale` is a typical time."""
    stages: dict[float, list[Case]] = defaultdict(list)
    inverted: dict[float, list[Case]] = defaultdict(list)
    for case in cases:
        smooth = [part for part in case.parts if part.atoms is None]
        least, copies = math.fsum(part.least for part in case.parts), _atom_count(case)
        if not smooth:
            yield case.probability, _steps(*atoms_of_case(case))
        elif len(smooth) == 1 and smooth[0].curves and copies <= _MOST_COPIES:
            copied = partial(_copies, smooth[0].curves, *atoms_of_case(case))
            yield case.probability, Piece(copied, 1e-14 + 1e-16 * copies)
        elif copies == 1 and all(part.rate for part in smooth):
            stages[least].append(case)
        else:
            inverted[least].append(case)
    if len(inverted) > _MOST_INVERSIONS:
        raise LimitError("the closed form has too many cases with fixed delays of their own")
    for build, groups in ((_of_stages, stages), (partial(_inverted, scale), inverted)):
        for least, group in groups.items():
            total = math.fsum(case.probability for case in group)
            yield total, build(least, [Case(p / total, parts) for p, parts in group])


def _atom_count(case: Case) -> int:
    return math.prod(len(part.atoms[0]) for part in case.parts if part.atoms)


def atoms_of_case(case: Case) -> Pair:
    """Return the values, in rising order, and the masses of the sum of its discrete parts."""
    if _atom_count(case) > _MOST_ATOMS:
        raise LimitError(f"the sum of the measured times has more than {_MOST_ATOMS:,} values")
    values: np.ndarray = np.zeros(1)
    masses: np.ndarray = np.ones(1)
    for more, shares in (part.atoms for part in case.parts if part.atoms):
        values, which = np.unique(np.add.outer(values, more), return_inverse=True)
        masses = np.bincount(which.ravel(), np.outer(masses, shares).ravel())
    return values, masses


def _steps(values: np.ndarray, masses: np.ndarray) -> Piece:
    """Return the distribution that takes these rising values with these probabilities."""
    below, above = sums_around(masses)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        passed = np.searchsorted(values, times * (1 + SAME_TIME), "right")
        return np.zeros(len(times)), below[passed], above[passed]

    return Piece(curves, 2e-16 * len(values))


def _copies(
    curves: Curves, delays: np.ndarray, masses: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mix copies of a law without atoms that start after these delays."""
    found = []
    for some in np.array_split(times, len(times) * len(delays) // _MOST_ENTRIES + 1):
        elapsed = np.subtract.outer(some, delays)
        values = np.reshape(curves(elapsed.clip(min=0).ravel()), (3, *elapsed.shape))
        values[0][elapsed < 0] = 0
        found.append(values @ masses)
    pdf, cdf, survival = np.hstack(found)
    return pdf, cdf, survival


def _of_stages(least: float, cases: Sequence[Case]) -> Piece:
    """Return the mixture of cases that are exponential stages after one fixed delay."""
    terms = [Term.of_delays(share, *(p.rate for p in parts if p.rate)) for share, parts in cases]
    found = path_distribution(terms)
    curves = partial(_copies, found.curves, np.array([least]), np.ones(1))
    return Piece(curves, found.error_bound or 0.0)


def _inverted(scale: float, least: float, cases: Sequence[Case]) -> Piece:
    """Return the mixture of cases that have one least time, by inverting its transform."""
    parts = list(dict.fromkeys(part for case in cases for part in case.parts))
    slack, width = min(p.slack for p in parts), min(w for p in parts for w in p.widths)
    is_difference = any(part.is_difference for part in parts)

    def transform(s: np.ndarray) -> np.ndarray:
        values = {part: part.transform(s) for part in parts}
        return np.sum([p * np.prod([values[x] for x in xs], axis=0) for p, xs in cases], axis=0)

    def sample(s: np.ndarray, _: np.ndarray, is_late: bool = False) -> Pair:
        """Return values and their errors: a share of L(Re s), and near a pole a larger one."""
        reals, which = np.unique(s.real, return_inverse=True)
        with np.errstate(all="ignore"):
            values, sizes = transform(s), np.abs(transform(reals + 0j))[which]
            sizes = np.maximum(sizes, 1.0 if is_late or is_difference else 1e-300)
            growth = np.where(s.real > 0, 1 + 1 / np.abs(s * width), np.inf).clip(max=1 / slack)
            errors = _ACCURACY * sizes * (1 / slack if is_difference else growth)
            errors *= 1 + np.abs(np.log(sizes)) + np.minimum(sizes - 1, 1e3).clip(min=0)
        fails = ~(np.isfinite(values) & np.isfinite(errors))
        values = np.where(fails & (s.real < 0), 0, 1 - values if is_late else values)
        return values, np.where(fails, np.inf, errors)

    known = KnownParts(shift=least, initial_density=0.0 if least else None, loss=0.0)
    rough = [case for case in cases if any(part.corners > _FEW_CORNERS for part in case.parts)]
    most_points = _MOST_CORNER_POINTS if any(part.corners for part in parts) else _MOST_POINTS
    tolerance = _TOLERANCE
    tails: TailTransforms | None = TailTransforms(sample, partial(sample, is_late=True))
    if rough:
        is_smoother = all(len(_widths(case.parts)) > 1 for case in rough)
        tolerance, tails = _ROUGH_TOLERANCES[is_smoother], None
    lattices = _Lattices(cases)
    inversion = Inversion(sample, scale, known, "euler", tolerance, most_points, lattices, tails, 0)
    return Piece(inversion.curves, tolerance=tolerance, errors=inversion.errors)


def _widths(parts: Sequence[Part]) -> list[float]:
    return [width for part in parts for width in part.widths]


class _Lattices:
    """The `Oscillations` from evenly spaced values, which a short series does not see at all."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self.cases = cases

    def least_frequency(self, horizon: float) -> float:
        """Return 0: no frequency has to be reached, as those beyond count in the error."""
        return 0.0

    def unresolved_error(self, frequency: float, damping: float, relative: bool = False) -> float:
        """Take the discrete laws to return in full at the first frequency that is not seen."""
        return sum(
            2 * share / frequency / math.prod(max(frequency * w, 1) for w in _widths(parts))
            for share, parts in self.cases
            if frequency * min(part.gap for part in parts) < 4 * math.pi
        )
