"""A density from a sample: a local quadratic, with its own window at each time.

The window grows while the confidence intervals of all the narrower ones still meet (Goldenshluger
and Nemirovski's rule). It is wide where the density is smooth, and stops short of a jump.
"""

import numpy as np

from sojourn.engine.simulation.empirical import Empirical

_CELLS = 16
"""The equal parts of a window, in which samples are counted."""
_FEWEST = 16
"""The narrowest window reaches this many samples, or the square root of their number."""
_WINDOWS = 48
_WIDENING = 1.4
"""The ratio of each window to the one before."""
_DEVIATIONS = 3.5
"""The half-width of an estimate's confidence interval, in standard errors."""
_STEPS_BACK = 3
"""Windows to step back from the last that agrees, which is already biased."""
_BATCH = 256
"""The times that are estimated at once."""

_CENTRES = (2 * np.arange(_CELLS) + 1) / _CELLS - 1
_ROOT_WEIGHTS = np.sqrt(1 - _CENTRES**2)
_FIT = np.linalg.pinv(np.vander(_CENTRES, 3) * _ROOT_WEIGHTS[:, None]) * _ROOT_WEIGHTS
"""From the cells' densities to a parabola's coefficients, with Epanechnikov's weights."""


class Density:
    """The density of a sample's times that are no atoms, up to its horizon."""

    def __init__(self, sample: Empirical, from_zero: bool, at_zero: float | None = None) -> None:
        """The support begins at the least time, unless `from_zero`. `at_zero` is a known value."""
        self._at_zero, horizon = at_zero, sample.horizon
        inside = sample.knots <= horizon
        counts = (np.where(sample.at == 1, 1, 0) + sample.between)[inside]
        self._knots, self._samples = sample.knots[inside][counts > 0], sample.samples
        self._counts = counts[counts > 0].cumsum().astype(float)
        if len(self._knots) > 1:
            self._first = 0.0 if from_zero else self._knots[0]
            self._last = horizon if horizon < np.inf else self._knots[-1]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = np.zeros(len(times))
        if len(self._knots) > 1:
            inside = np.flatnonzero((times >= self._first) & (times <= self._last))
            for batch in np.split(inside, range(_BATCH, len(inside), _BATCH)):
                values[batch] = self._estimate(times[batch])
        if self._at_zero is not None:
            values[times == 0] = self._at_zero
        return values

    def _count(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self._knots, self._counts, left=0.0)

    def _estimate(self, times: np.ndarray) -> np.ndarray:
        """Arrays here are by time, window and cell."""
        span, here = self._last - self._first, self._count(times)
        near = max(_FEWEST, self._counts[-1] ** 0.5)
        before = np.interp(here - near, self._counts, self._knots, left=-np.inf)
        after = np.interp(here + near, self._counts, self._knots, right=np.inf)
        narrowest = np.clip(np.minimum(times - before, after - times), 1e-13 * span, span)
        reach = narrowest[:, None] * _WIDENING ** np.arange(_WINDOWS)
        low = np.maximum(times[:, None] - reach, self._first)
        width = np.minimum(times[:, None] + reach, self._last) - low
        edges = low[..., None] + width[..., None] * np.linspace(0, 1, _CELLS + 1)
        counts = np.diff(self._count(edges))
        place = 2 * (times[:, None] - low) / width - 1
        weights = np.stack([place**2, place, np.ones_like(place)], -1) @ _FIT
        weights *= _CELLS / (width[..., None] * self._samples)
        estimates = (weights * counts).sum(-1)
        margins = _DEVIATIONS * np.sqrt((weights**2 * (counts + 0.25)).sum(-1))
        lower = np.maximum.accumulate(estimates - margins, axis=1)
        upper = np.minimum.accumulate(estimates + margins, axis=1)
        chosen = np.maximum((lower <= upper).sum(1) - 1 - _STEPS_BACK, 0)
        return np.maximum(estimates[np.arange(len(times)), chosen], 0.0)
