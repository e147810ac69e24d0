"""The error of an answer, as a sum of named parts.

Summaries, JSON, files and plots all read their error figures from here, so none can miss a part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np


class Source(StrEnum):
    """Where a part of an error comes from."""

    METHOD = "method"
    """Truncation and rounding in the numerical method."""
    START = "start"
    """The solve that gave several source states their weights."""
    CUT = "cut"
    """The states that were neglected where a network's unbounded queues were cut."""
    ESCAPE = "escape"
    """The paths that leave the generated part of a chain."""
    FIT = "fit"
    """The phase-type laws that stand for general service times."""
    SAMPLING = "sampling"
    """A simulation's finite number of paths."""


class Part(NamedTuple):
    """One absolute error: a number, or an array that broadcasts against the answer's values."""

    source: Source
    size: Any
    is_estimate: bool = False


@dataclass(frozen=True)
class ErrorBudget:
    """The parts of an error. Their sum is a proven bound unless one of them is an estimate."""

    parts: tuple[Part, ...] = ()

    @classmethod
    def of(cls, source: Source, size: Any, is_estimate: bool = False) -> ErrorBudget:
        return cls((Part(source, size, is_estimate),))

    def plus(self, source: Source, size: Any, is_estimate: bool = False) -> ErrorBudget:
        return ErrorBudget((*self.parts, Part(source, size, is_estimate)))

    def mapped(self, change: Callable[[np.ndarray], Any]) -> ErrorBudget:
        """Apply a function to the size of every part, given in the shape of the total."""
        sizes = np.broadcast_arrays(*(part.size for part in self.parts))
        pairs = zip(self.parts, sizes, strict=True)
        return ErrorBudget(tuple(part._replace(size=change(size)) for part, size in pairs))

    def worst(self) -> ErrorBudget:
        """Return the parts of the one value whose total is largest."""
        at = np.argmax(self.total)
        return self.mapped(lambda size: float(size.flat[at]))

    @property
    def total(self) -> Any:
        return sum(part.size for part in self.parts)

    @property
    def is_estimate(self) -> bool:
        return any(part.is_estimate for part in self.parts)

    def as_json(self) -> list[dict[str, Any]]:
        """List the sources that count, for a budget of one value."""
        shares = {s: ErrorBudget(tuple(p for p in self.parts if p.source == s)) for s in Source}
        return [
            {"source": source.value, "size": share.total, "is_estimate": share.is_estimate}
            for source, share in shares.items()
            if share.total or share.is_estimate
        ]
