"""Which small values of a CDF and of a survival function get digits of their own."""

import numpy as np

from sojourn.distributions.bands import Oscillations
from sojourn.distributions.euler import Estimate
from sojourn.distributions.tails import Tail, TailTransforms

FEW_TIMES = 8
_SMALL = 1e-3
_AIM, _ENOUGH, _WANTING, _POOR = 1e2, 1e3, 5e3, 1e4
"""Relative errors, in units of the tolerance: what a tail's series aims at, what needs no new
series, from where an ordinary band is not good enough, and from where a warning is due."""
_FADED = 10
"""In the same units, the value that a curve of many times must fall below to get its ends."""
_END_OF_CURVE, _ZERO = 1e-20, 1e-30


class Digits:
    """Improves on the ordinary bands at one end of a distribution."""

    def __init__(
        self,
        transforms: TailTransforms,
        is_late: bool,
        atoms: tuple[np.ndarray, np.ndarray],
        tolerance: float,
        most_points: int,
        oscillations: Oscillations | None,
    ) -> None:
        sample = transforms.late if is_late else transforms.early
        assert sample is not None
        self.tail = Tail(sample, is_late, atoms, most_points, oscillations)
        self._extended = transforms.extended if is_late else None
        self.tolerance = min(max(tolerance, 1e-11), 1e-6)
        self.spare_points = 0.0
        """What may be spent on the ends of curves: of more than `FEW_TIMES` times."""
        self._tried: set[float] = set()

    def freeze(self) -> None:
        self.tail.freeze()
        self._extended = None

    def improved(
        self, times: np.ndarray, known: Estimate, exact: np.ndarray, may_solve: bool
    ) -> Estimate:
        """Return `known`, or better. Its `cdf` is the value at this end, of which `exact` is sure.

        The times count from the shift, and one that is 0 is left alone.
        """
        errors = known.error
        is_small = (known.cdf < _SMALL) & (errors > _WANTING * self.tolerance * known.cdf)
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
        better = found[2] + found[3] < errors[at]
        best[:, at[better]] = found[:, better]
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
        self.tail.refine(time, exact, _AIM * self.tolerance)
        found = self.tail.estimate(np.array([time]))
        allowed = max(_ENOUGH * self.tolerance * (found.cdf[0] + exact), 1e-280)
        if found.error[0] > allowed and self._extended and (whole := self._extended(time)):
            pdf, survival, error = whole
            self.tail.found[time] = pdf, survival - exact, error
