"""Where a costly test turns from failing to passing, when some trials cannot tell.

The test is taken to turn at most once, in either direction.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

_PRECISION = 1e-7
"""The relative precision to which a real value is found."""
_NEAR_ZERO = 1e-6
"""A value below this share of the range is found only as closely as that one is."""
_VAGUE = 0.25
"""A gap below this share of a bracket that holds undecided values is not split."""
_OUT_OF_REACH = 0.02
"""The least width of such a bracket, over the range, at an end whose trials give no number."""


class Outcome(NamedTuple):
    """The result of trying the test at one value."""

    passes: bool | None
    """None if the trial cannot tell."""
    score: float = math.nan
    """Rises smoothly through 0 where the test begins to pass. NaN if the trial gave no number."""


class Boundary:
    """The value between `low` and `high` at which a test turns, found on creation.

    `outcomes` holds all trials, in the order in which they were made.
    """

    def __init__(self, test: Callable[[float], Outcome], low: float, high: float, is_whole: bool):
        self.low, self.high, self.is_whole = low, high, is_whole
        self.outcomes: dict[float, Outcome] = {}
        self._widths: list[float] = []
        for value in self._outwards():
            self.outcomes[value] = outcome = test(value)
            is_out_of_reach = outcome.passes is None and math.isnan(outcome.score)
            if self._turn() or (is_out_of_reach and self._decided()):
                break
        while (inner := self._inwards()) is not None:
            self.outcomes[inner] = test(inner)

    @property
    def value(self) -> float | None:
        """The value nearest to the boundary that is sure to pass."""
        span = self._span()
        passing = [value for value in span if self.outcomes[value].passes]
        if len(passing) < len(span):
            others = [value for value in span if value not in passing]
            return min(passing, key=lambda v: min(abs(v - o) for o in others), default=None)
        return min(span[0], span[-1], key=lambda value: self.outcomes[value].score)

    @property
    def failing(self) -> float | None:
        """The value on the other side that is sure to fail, if both kinds were found."""
        return next((v for v in self._turn() or () if not self.outcomes[v].passes), None)

    @property
    def undecided(self) -> list[float]:
        """The values that might change the answer, had their trials been able to tell."""
        turn = self._turn()
        if turn and not self.is_whole and math.isclose(*turn, rel_tol=10 * _PRECISION):
            return []  # a trial may well land on the boundary itself
        return [value for value in self._span() if self.outcomes[value].passes is None]

    def _outwards(self) -> Iterator[float]:
        """A chain grows with most whole constants, so large ones are tried only if need be."""
        value, step = self.low, 1
        while value < self.high:
            yield value
            value, step = (value + step, 2 * step) if self.is_whole else (self.high, 0)
        yield self.high

    def _decided(self) -> list[float]:
        return sorted(v for v, outcome in self.outcomes.items() if outcome.passes is not None)

    def _turn(self) -> tuple[float, float] | None:
        pairs = itertools.pairwise(self._decided())
        return next(
            ((a, b) for a, b in pairs if self.outcomes[a].passes != self.outcomes[b].passes), None
        )

    def _span(self) -> list[float]:
        """Return the values tried, in order, between which the boundary may lie."""
        first, last = self._turn() or (self.low, self.high)
        return sorted(value for value in self.outcomes if first <= value <= last)

    def _inwards(self) -> float | None:
        """Return the next value to try, in a gap between different outcomes."""
        span = self._span()
        for a, b in itertools.pairwise(span):
            if self.outcomes[a].passes == self.outcomes[b].passes:
                continue
            if self.is_whole:
                if b - a > 1:
                    return (a + b) // 2
                continue
            finest = _PRECISION * max(abs(a), abs(b), _NEAR_ZERO * (self.high - self.low))
            if b - a > max(finest, _VAGUE * self._doubtful_width()):
                return self._between(a, b, finest)
        return None

    def _doubtful_width(self) -> float:
        """Return the width of the undecided values, with the gaps on both sides of them."""
        if not (undecided := self.undecided):
            return 0.0
        before = max((v for v in self.outcomes if v < undecided[0]), default=undecided[0])
        after = min((v for v in self.outcomes if v > undecided[-1]), default=undecided[-1])
        # An end that gave a number is near the boundary, so its one gap is split to the finest.
        # One that gave none says nothing of the boundary, and trials near it tend to be costly.
        has_score = any(not math.isnan(self.outcomes[value].score) for value in undecided)
        least = 0.0 if has_score or self._turn() else _OUT_OF_REACH * (self.high - self.low)
        return max(after - before, least)

    def _between(self, a: float, b: float, finest: float) -> float:
        """Bisect, or while that is quicker, step just past the root of the scores' secant."""
        middle = math.sqrt(a) * math.sqrt(b) if 0 < 10 * a < b else a / 2 + b / 2
        first, last = self.outcomes[a].score, self.outcomes[b].score
        self._widths.append(width := b - a)
        is_gaining = len(self._widths) < 3 or width <= self._widths[-3] / 2
        if is_gaining and -math.inf < first * last < 0 and not (self.undecided or 0 < 10 * a < b):
            root = a + width * first / (first - last)
            push = max(0.2 * width * min(width / max(abs(a), abs(b)), 1.0), 0.4 * finest)
            middle = min(max(middle, root - push), root + push)
        # Few digits read better.
        return round(middle, 1 - math.floor(math.log10(min(middle - a, b - middle) / 100)))
