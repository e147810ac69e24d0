"""The distribution of a `Sum`, with the errors of its pieces added up."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.distributions.atom import Atom
from sojourn.distributions.distribution import Distribution, FewDigits
from sojourn.distributions.steps import snapped
from sojourn.distributions.tails import tail_quantile
from sojourn.solvers.closed_forms.parts import Case, RawMoments, Sum
from sojourn.solvers.closed_forms.pieces import atoms_of_case, pieces_of
from sojourn.solvers.closed_forms.waiting_line import no_wait

_SMALL = 1e-4
"""A probability below this is in a tail, where its relative error counts."""
_DIGITS = 1e-6
"""The relative error in a tail that calls for a warning."""
_FEW_TIMES = 8
"""Lost digits are warned of for up to this many times: a curve has small values at its ends."""


def distribution_of(time: Sum, lost: float = 0.0, rounding: float = 0.0) -> Distribution:
    """Return the distribution of `time`, for a job that never arrives with the chance `lost`.

    `rounding` is what the errors in its parameters can do to the CDF.
    """
    later = [case for case in time.cases if case.parts and case.probability]
    if not later:
        return no_wait()
    at_once = math.fsum(share for share, parts in time.cases if not parts)
    rest = math.fsum(case.probability for case in later) if at_once else 1.0

    def moments(count: int) -> list[float]:
        return [moment / rest for moment in time.moments(count)]

    mixture = _Mixture([Case(p / rest, parts) for p, parts in later], moments, lost, rounding)
    return Atom(at_once, rest, rounding).added_to(mixture.distribution)


class _Mixture:
    """A mixture of cases, whose `distribution` has the error bound of what it has been asked."""

    def __init__(
        self, cases: Sequence[Case], moments: RawMoments, lost: float, rounding: float
    ) -> None:
        self.lost, self.rounding, mean = lost, rounding, moments(1)[0]
        self.pieces = [(share * (1 - lost), piece) for share, piece in pieces_of(cases, mean)]
        self.tolerance = max(piece.tolerance for _, piece in self.pieces)
        steps = [atoms_of_case(case)[0] for case in cases if all(p.atoms for p in case.parts)]
        self.jumps = np.concatenate([np.zeros(0), *steps])
        self._warnings: dict[str, str] = {}
        # A search passes through times that nobody has asked about, so it must leave no trace.
        self._unrecorded = Distribution(
            "exact", self.values, 0.0, scale=mean, arrival_probability=1 - lost
        )
        self.distribution = Distribution(
            "exact",
            self.curves,
            0.0,
            error_is_estimate=self.tolerance > 0,
            scale=mean,
            arrival_probability=1 - lost,
            loss_probability=lost,
            find_moments=(lambda count: [math.inf] * count) if lost else moments,
            find_quantile=self.quantile,
            errors=self.errors if self.tolerance else None,
        )
        self.curves(np.array([mean]), checks_digits=False)

    def values(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the density, CDF and survival function, without noting their errors."""
        terms = [share * np.array(piece.curves(times)) for share, piece in self.pieces]
        pdf, cdf, survival = np.sum(terms, axis=0)
        return pdf, np.minimum(cdf, 1 - self.lost), np.minimum(survival + self.lost, 1)

    def errors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of CDF and survival function. A formula's shrink with its values."""
        total = np.zeros((2, len(times)))
        for share, piece in self.pieces:
            bound = self.rounding + piece.bound
            values = np.array(piece.curves(times)[1:])
            total += share * bound * values * (1 - np.log(np.clip(values, 1e-320, 1)))
            total += share * np.array(piece.errors(times)) if piece.errors else 0.0
        return total[0], total[1]

    def quantile(self, below: float, above: float) -> float:
        """Return the time with these shares before and after it, and note the error there."""
        is_late, start = above < below, self.distribution.scale

        def at(time: float) -> tuple[float, float, float]:
            values, errors = self.values(np.array([time])), self.errors(np.array([time]))
            return float(values[0][0]), float(values[1 + is_late][0]), float(errors[is_late][0])

        if self.tolerance and min(below, above) < max(_SMALL, 100 * self.tolerance):
            time = tail_quantile(at, min(below, above), start, is_late)
        else:  # a share on a plateau is reached where that begins, however it was rounded
            nudge = 1e-13 * (len(self.jumps) > 0)
            time = self._unrecorded.quantile(below * (1 - nudge), above * (1 + nudge))
        time = snapped(time, self.jumps)
        if time < math.inf:
            self.curves(np.array([time]), checks_digits=False)
        return time

    def curves(
        self, times: np.ndarray, checks_digits: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `values`, and bring the error bound and the warnings up to date."""
        result, values = self.distribution, self.values(times)
        if not len(times):
            return values
        errors = self.errors(times)
        worst, before = float(errors[0].max()), result.error_bound or 0.0
        result.error_bound = max(before, worst)
        if self.tolerance and worst > max(2 * self.tolerance + self.rounding, before):
            self._warnings["accuracy"] = (
                f"a corner in the distribution, or a load near 1, limits the CDF's accuracy to "
                f"about {worst:.0e} near t = {times[errors[0].argmax()]:.6g}"
            )
        names = "CDF", "survival function"
        for name, found, error in zip(names, values[1:], errors, strict=True):
            poor = (found < _SMALL) & (error > _DIGITS * found) & (found + error > 1e-30)
            if checks_digits and len(times) <= _FEW_TIMES and poor.any():
                at = np.flatnonzero(poor)[found[poor].argmax()]
                self._warnings[name] = FewDigits.about(
                    f"the {name} at t = {times[at]:.6g}",
                    f"its relative error may be {error[at] / max(found[at], error[at]):.0e}",
                )
        result.warnings[:] = self._warnings.values()
        return values
