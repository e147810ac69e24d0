"""What a phase-type fit costs an answer: an estimate, from how far each figure has moved.

Two fits can agree by chance, so a figure is compared with the two before. Fits also agree where all
of them miss the part of the law that matters, so each one reaches further into the tails, and
beyond the smallest figure.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.distributions.distribution import FewDigits
from sojourn.distributions.laws.fitting import Focus
from sojourn.engine.planning.shortfalls import Figure

FIT_GOAL = 1e-3
"""What a fit may cost: in a CDF, or relative to the size of a measure."""
RELATIVE_GOAL = 1e-2
"""What it may cost any figure, relative to that figure."""
_FIRST_NEGLECT = 1e-5
"""The share of the service times, and the mass of the queues, that the first fit leaves out."""
_FIGURE_SHARE = 1e-3
"""Later ones leave out no more than this share of the smallest figure."""
_SMALLEST_FIGURE = 1e-20
"""A figure below this is fitted for as if it were this large."""
_NO_DIGIT = 0.25
"""From this relative error on, not even the first digit can be trusted."""
_NEIGHBOURS = np.array([0.94, 0.97, 0.985, 1, 1.015, 1.03, 1.06])
"""At a jump of the true curve all fits agree, so they are compared on both sides of each time."""
_MOST_NAMED = 3
"""The most figures that one warning names."""


class Coarser[Answer](NamedTuple):
    """What an earlier fit gave."""

    answer: Answer
    caution: float
    """The error that is left, as a multiple of the move from this answer."""


class FitError(NamedTuple):
    """What a fit is estimated to cost an answer."""

    headline: float
    """The error of the CDF, or the largest of a mean."""
    text: str
    """That error in words."""
    coarseness: float
    """The errors as a multiple of `FIT_GOAL`, on the scale on which a simulation has its own."""
    relative: dict[str, float]
    """By name, the relative error of each figure that was asked for."""

    @property
    def is_settled(self) -> bool:
        """Whether all goals are met."""
        return self.coarseness <= 1 and not self.warnings

    @property
    def is_usable(self) -> bool:
        """Whether the absolute goal is met, and each figure has a right digit."""
        return self.coarseness <= 1 and all(error < _NO_DIGIT for error in self.relative.values())

    @property
    def warnings(self) -> list[str]:
        """Name the figures that miss their goal."""
        lost = [name for name, error in self.relative.items() if not error < _NO_DIGIT]
        poor = {n: error for n, error in self.relative.items() if RELATIVE_GOAL < error < _NO_DIGIT}
        cause = "the fit of the service times has not settled, so"
        texts = [f"{cause} there is no right digit in {_listed(lost)}"] if lost else []
        if poor:
            worst = max(poor.values())
            texts.append(f"{cause} {_listed([*poor])} may be off by an estimated {worst:.0%}")
        return [*map(FewDigits, texts)]


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    *others, last = [*names[:_MOST_NAMED], f"{more} more"] if more > 1 else names
    return f"{', '.join(others)} and {last}" if others else last


def reach_of(
    order: int, figures: Sequence[Figure], times: Sequence[float], moments: int
) -> tuple[Focus, int]:
    """Return the focus of a fit, and the power of ten that the cut of its queues may neglect.

    Both go beyond the smallest of the last fit's `figures`, and further with the `order`, so that
    what they leave out shows in how the answer moves.
    """
    smallest = min((figure.ruinous_mass for figure in figures if figure.ruinous_mass), default=1.0)
    neglect = min(_FIRST_NEGLECT, _FIGURE_SHARE * max(smallest, _SMALLEST_FIGURE))
    power = math.floor(math.log10(neglect)) - 2 * max(moments - 1, 0)  # moments weigh the tails
    earliest = min((time for time in times if time > 0), default=math.inf)
    latest = max((figure.time for figure in figures), default=math.inf)
    return Focus(10.0 ** (power - order // 2), earliest, latest), power - order // 5


def fit_cost(fine: Any, coarser: Iterable[Coarser], ceiling: Any) -> np.ndarray:
    """Estimate the absolute errors of the `fine` values, from those that coarser fits gave.

    A value that has grown by a factor may do so again, until that adds as much as its `ceiling`.
    """
    errors = np.zeros(np.shape(fine))
    for values, caution in coarser:
        with np.errstate(all="ignore"):
            moved = np.where(fine == values, 0.0, caution * np.abs(fine - values))
            growth = np.abs(fine) * (np.abs(np.divide(fine, values)) ** caution - 1)
        errors = np.fmax(errors, np.fmax(moved, np.minimum(growth, ceiling)))
    return errors


def relative_errors(errors: Any, values: Any, noise: Any = 0.0) -> np.ndarray:
    """Divide errors by their values. One within the solver's `noise` is not the fault of a fit."""
    with np.errstate(all="ignore"):
        return np.where(errors > noise, errors / np.abs(values), 0.0)


def neighbours(times: np.ndarray) -> np.ndarray:
    """Return a row for each time, with that time in the middle of some that are near it."""
    return np.outer(times, _NEIGHBOURS)


def worst_nearby(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Reduce errors at `neighbours` to one for each time. Those of larger values are scaled."""
    sizes = np.abs(values)
    with np.errstate(all="ignore"):
        scales = np.fmin(sizes[..., [len(_NEIGHBOURS) // 2]] / sizes, 1)
    return (errors * scales).max(axis=-1)
