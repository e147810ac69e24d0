"""Which small values of a CDF and of a survival function get digits of their own."""

import numpy as np

from sojourn.distributions.euler import Estimate, keep_better
from sojourn.distributions.tails import ExtendedTail, Tail

FEW_TIMES = 8
"""Up to so many times count as asked for one by one. More are a curve."""
_SMALL = 1e-3
"""A value below this may need digits of its own."""
_AIM = 1e2
"""The relative error that a tail's series aims at, in units of the tolerance, as are the next."""
_ENOUGH = 1e3
"""The relative error that needs no new series."""
_WANTING = 5e3
"""The relative error from which an ordinary band is not good enough."""
_POOR = 1e4
"""The relative error from which a warning is due."""
_FADED = 10
"""The value, in units of the tolerance, that a curve must fall below to get its ends."""
_END_OF_CURVE = 1e-20
"""A curve's values below this get no series of their own."""
_NEARBY = 0.25
"""The relative distance within which two times need the same kind of series."""
_ZERO = 1e-30
"""A value of 0 with an error below this needs no warning."""


class Digits:
    """Improves on the ordinary bands at one end of a distribution."""

    def __init__(
        self, tail: Tail, extended: ExtendedTail | None, tolerance: float, spare_points: float
    ) -> None:
        """`spare_points` may be spent on the ends of curves: of more than `FEW_TIMES` times."""
        self.tail, self._extended, self.spare_points = tail, extended, spare_points
        self.tolerance = min(max(tolerance, 1e-11), 1e-6)
        self._tried: set[float] = set()

    def freeze(self) -> None:
        """Let go of the transforms, and keep what has been found."""
        self.tail.freeze()
        self._extended = None

    def improved(
        self, times: np.ndarray, known: Estimate, exact: np.ndarray, may_solve: bool
    ) -> Estimate:
        """Return `known`, or better. Its `cdf` is the value at this end, of which `exact` is sure.

        The times count from the shift, and one that is 0 is left alone.
        """
        is_small = (known.cdf < _SMALL) & (known.error > _WANTING * self.tolerance * known.cdf)
        at = np.flatnonzero(is_small & (times > 0))
        if not len(at):
            return known
        if may_solve:
            is_few, is_all = len(np.unique(times)) <= FEW_TIMES, len(at) == np.count_nonzero(times)
            # An ordinary curve, which ends while its values have some digits, costs no more.
            if is_few or is_all or known.cdf[at].min() < _FADED * self.tolerance:
                self._pursue(times[at], exact[at], is_few, is_all)
        found, best = np.array(self.tail.estimate(times[at])), np.array(known)
        found[1] += exact[at]
        found[3] += 1e-12 * exact[at]
        keep_better(best, at, found)
        return Estimate(*best)

    def poor(self, times: np.ndarray, found: Estimate) -> np.ndarray:
        """Return where a small value that was asked for on its own still lacks its digits."""
        errors = found.error
        lacks = (found.cdf < _SMALL) & (errors > _POOR * self.tolerance * found.cdf)
        lacks &= (errors > _ZERO) | (found.cdf > 1e-280)
        return lacks & (len(np.unique(times)) <= FEW_TIMES or lacks[times > 0].all())

    def _pursue(self, times: np.ndarray, exact: np.ndarray, is_few: bool, is_all: bool) -> None:
        """Go outwards from the largest value. A curve that is small throughout is owed that one."""
        tail, is_owed = self.tail, is_few or is_all
        left = np.argsort(times if tail.is_late else -times)
        while len(left) and (is_owed or self.spare_points > 0):
            found = tail.estimate(times[left])
            values, errors = found.cdf + exact[left], found.error
            wanting = errors > np.maximum(_ENOUGH * self.tolerance * values, 1e-300)
            wanting &= ~np.isin(times[left], list(self._tried))
            if not is_few:
                wanting &= (values + errors > _END_OF_CURVE) | is_owed
            is_owed = is_few or (is_owed and wanting[0])
            if not wanting.any() or not (is_owed or self.spare_points > 0):
                return
            left, before = left[wanting], tail.points
            self._refine(float(times[left[0]]), float(exact[left[0]]))
            self.spare_points -= 0 if is_owed else tail.points - before
            is_owed = is_few

    def _refine(self, time: float, exact: float) -> None:
        self._tried.add(time)
        # A series that fell short at a time nearby would do so again, as in a quantile's search.
        if not any(abs(time / other - 1) < _NEARBY for other in self.tail.found):
            self.tail.refine(time, exact, _AIM * self.tolerance)
        found = self.tail.estimate(np.array([time]))
        allowed = max(_ENOUGH * self.tolerance * (found.cdf[0] + exact), 1e-280)
        if found.error[0] > allowed and self._extended and (whole := self._extended(time)):
            pdf, survival, error = whole
            self.tail.found[time] = pdf, survival - exact, error
