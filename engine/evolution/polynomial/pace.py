"""The choice of each window's ellipse and length, from how the windows before it went.

An ellipse that is too flat lets the terms grow, and one that is too round takes more terms.

A march cannot stall. A window on the disc (beta = 1) is uniformization, which is never given up,
and the disc is taken after `_MOST_SETBACKS` windows in a row have grown. The only other window that
is given up is one in which too much mass leaves, and the next is then shorter by a fixed factor,
down to a length that is always kept.
"""

import math
from dataclasses import dataclass

import numpy as np

from sojourn.engine.evolution.polynomial.series import FaberSeries

_MOST_TERMS = 1e5
"""The most terms that a window is planned to have."""
_FEWEST_TERMS = 64.0
"""The terms of the first window on an ellipse that is not flat."""
_EARLY = 100
"""Growth within so many terms comes from modes that are present, and may yet die away.
Later growth comes from rounding errors, and will always come again."""
_MOST_SETBACKS = 16
"""The windows from one time that may grow, before the disc is taken."""


@dataclass
class Pace:
    """What a march has learnt about the ellipses that suit its chain."""

    beta: float = 0.0
    """The width of the ellipse that is expected to hold."""
    terms: float = _FEWEST_TERMS
    """The terms of the next window."""
    tries_flat: bool = True
    """Whether to try Chebyshev's series first, for all that remains."""
    is_cut_short: bool = False
    """Whether the terms grow, and each window ends before that matters."""
    failures: int = 0
    setbacks: int = 0
    """The windows that have grown since one last held."""
    rest: int = 0
    """Windows until something bolder is tried."""

    @property
    def next_beta(self) -> float:
        """The width of the next window's ellipse."""
        return 0.0 if self.tries_flat else self.beta

    def series(self, remaining: float) -> FaberSeries:
        """Return the next window, with a z of `remaining` still to go."""
        beta, terms = self.next_beta, _MOST_TERMS if self.tries_flat else self.terms
        length = FaberSeries.of_terms(beta, min(terms, _MOST_TERMS)).length
        if self.is_cut_short:
            length = remaining / math.ceil(remaining / length)
        return FaberSeries(beta, remaining if remaining <= 1.5 * length else length)

    def succeeded(self) -> None:
        """Note that a window has held, and grow bolder."""
        self.tries_flat, self.rest = not self.failures, self.rest - 1
        self.setbacks = 0
        if self.rest < 0 or not self.is_cut_short:
            self.terms *= 3 if not self.failures else 1.6
        if self.rest < 0:
            self.beta *= 0.8

    def grew(self, sizes: np.ndarray, length: float) -> None:
        """Note that a window of this `length` has failed, with terms of these sizes.

        Growth by e^g a step needs a beta larger by about g.
        """
        count, span = len(sizes), max(len(sizes) // 4, 2)
        with np.errstate(all="ignore"):
            growth = np.nan_to_num(np.log(sizes[-1] / sizes[-1 - span]) / span, nan=1.0)
        failed = self.next_beta
        rounder = min(1.15 * (failed + float(np.clip(growth, 0.5 / count, 1.0))), 1.0)
        self.tries_flat = self.is_cut_short = False
        self.setbacks += 1
        if self.setbacks >= _MOST_SETBACKS:
            self.beta = 1.0
            return
        if count < _EARLY:
            self.beta = max(rounder, self.beta)
            return
        self.rest, self.failures = 2**self.failures, self.failures + 1
        shorter = FaberSeries.of_terms(failed, 0.85 * count)
        longer = FaberSeries.of_terms(rounder, 3 * count)
        # Growth may show only in a window's last terms. Then `shorter` would be that window again.
        self.is_cut_short = longer.length / 3 < shorter.length / 0.85 and shorter.length < length
        chosen = shorter if self.is_cut_short else longer
        self.beta, self.terms = chosen.beta, chosen.usual_terms
