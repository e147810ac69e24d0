"""From a Laplace transform to a distribution, with an error estimate.

Series converge slowly near a jump or a kink, so what is known of those is taken out first: the
least time, and the atoms. `bands.py` inverts the rest to an absolute tolerance. Where that leaves a
small CDF or survival function too few digits, `tails.py` inverts it anew.
"""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.precision import ROUNDING
from sojourn.distributions.accuracy import ROUGH, Accuracy
from sojourn.distributions.bands import BAND_RATIO, SHORTEST, Bands, Oscillations
from sojourn.distributions.digits import Digits
from sojourn.distributions.distribution import Distribution, beyond_doubles
from sojourn.distributions.euler import NO_POINTS, Estimate, Sampler
from sojourn.distributions.roots import bracket, first_crossing
from sojourn.distributions.steps import MOST_STEPS, SAME_TIME, Steps, snapped, sums_around
from sojourn.distributions.tails import Tail, TailTransforms, tail_quantile

FAR_POINTS = np.array([1e20, 1e40, 1e60]) * (1 + 1j)
"""The s-points at which a transform shows the density at 0."""
FAR_SCALES = 1e4
"""A search for a quantile starts no later than so many typical times."""
_FINEST = 1e-12
"""The smallest tolerance that an inversion works to."""
_SUBTRACTION_ROUNDING = 2 * ROUNDING
"""The relative error of taking the atoms out of a transform, or a probability from 1."""
_TAIL_SHARE = 2e-5
"""A quantile that leaves less on one side is sought in that tail."""


@dataclass(frozen=True)
class KnownParts:
    """What is known of a time T beside its transform."""

    mass: float = 1.0
    """The probability that T is finite."""
    shift: float = 0.0
    """The transform is that of T - shift, which is never negative."""
    least: float = 0.0
    """T is never less than this either."""
    atom_times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The values that T takes with positive probability, in rising order."""
    atom_masses: np.ndarray = field(default_factory=lambda: np.zeros(0))
    initial_density: float | None = None
    """The density just after `shift`. If None, it comes from the transform at `FAR_POINTS`."""
    loss: float | None = None
    """1 - `mass`, where it was found without subtraction."""
    beside_atoms: float | None = None
    """The mass that is in no atom, where it was found without subtraction."""


def invert(
    transform: Callable[[np.ndarray], np.ndarray],
    scale: float,
    known: KnownParts | None = None,
    *,
    method: str = "euler",
    tolerance: float = 1e-10,
    times: ArrayLike = (),
    accuracy: float = 1e-15,
    most_points: int = 1 << 14,
) -> Distribution:
    """Invert E[exp(-s (T - known.shift))], a function of 1-d complex arrays with Re s > 0.

    `scale` is a typical value of T - shift, and `accuracy` the transform's relative error. The
    result computes what it is asked for, with up to `most_points` in a band. Its `error_bound` and
    `warnings` cover `times`, shift + scale, and whatever it has been asked since.
    """

    def sample(s: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(transform(s), complex)
        return values, accuracy * np.abs(values)

    known = known or KnownParts()
    result = Inversion(sample, scale, known, method, tolerance, most_points).distribution
    result.cdf(np.append(times, known.shift + scale))
    return result


def attainable(tolerance: float) -> float:
    """Return the nearest tolerance that an inversion in doubles can work to."""
    return min(max(tolerance, _FINEST), ROUGH)


class Inversion:
    """The bands of one transform, and the `distribution` that they give."""

    def __init__(
        self,
        sample: Sampler,
        scale: float,
        known: KnownParts,
        method: str,
        tolerance: float,
        most_points: int,
        oscillations: Oscillations | None = None,
        tails: TailTransforms | None = None,
        spare_points: float = 2048,
    ) -> None:
        """`spare_points` may be spent on the small values at each end of a whole curve."""
        self.sample, self.scale, self.tolerance = sample, scale, attainable(tolerance)
        self.frozen = False
        atoms = Steps(known.atom_times, known.atom_masses)
        if (rest := known.beside_atoms) is None:
            rest = known.mass - atoms.heights.sum()
        self._all_atoms = rest <= 0.1 * self.tolerance * known.mass
        if not self._all_atoms and len(atoms.times) > MOST_STEPS:
            atoms = atoms.largest(atoms.heights)
            rest = known.mass - atoms.heights.sum()
        self.known, self._atoms, self._smooth_mass = known, atoms, rest
        elapsed, masses = atoms.times - known.shift, atoms.heights
        self._shifted_atoms = Steps(np.where(elapsed < SAME_TIME * known.shift, 0, elapsed), masses)
        self._atom_cdf, later = sums_around(masses)
        loss = 1 - known.mass if known.loss is None else known.loss
        self._atom_survival = loss + later
        self.bands = Bands(
            self._without_atoms, rest, method, self.tolerance, most_points, oscillations
        )
        self._ends: dict[bool, Digits] = {}
        """The small values of the CDF under False, and of the survival function under True."""
        for is_late, tilted in ((False, tails.early), (True, tails.late)) if tails else ():
            if tilted is not None:
                tail = Tail(tilted, is_late, self._shifted_atoms, most_points, oscillations)
                extended = tails.extended if tails and is_late else None
                self._ends[is_late] = Digits(tail, extended, self.tolerance, spare_points)
        self._tail_quantiles: dict[tuple[float, bool], float] = {}
        self._initial_density = 0.0 if self._all_atoms else known.initial_density
        self.distribution = Distribution(
            method,
            self.curves,
            0.0,
            error_is_estimate=True,
            scale=known.shift + scale,
            arrival_probability=known.mass,
            loss_probability=known.loss,
            find_quantile=self.quantile,
            errors=self.errors,
        )
        self._accuracy = Accuracy(self.distribution, self.bands, known.shift)

    def freeze(self) -> None:
        """Let go of the transform. Later answers come from the s-points that are known."""
        self.initial_density()
        self.frozen, self.bands.oscillations = True, None
        del self.sample
        for end in self._ends.values():
            end.freeze()
        if not self._all_atoms:
            self.distribution.horizon = max(self.known.shift + self.bands.horizon, self.known.least)

    def initial_density(self) -> float:
        """Return f(0), the density just after the shift.

        For large s, L(s) = atom + f(0) / s. At s = x (1 + i), that gives f(0) = -2 x Im L(s).
        """
        if self._initial_density is None:
            with np.errstate(all="ignore"):
                values = np.nan_to_num(self.sample(FAR_POINTS, NO_POINTS)[0])
            near, middle, far = -2 * FAR_POINTS.real * values.imag
            first, second = middle - near, far - middle
            if abs(second) > 1e-9 * abs(far) and first != second:  # a power of t, by Aitken's rule
                far = math.inf if second > abs(first) else far - second**2 / (second - first)
            self._initial_density = float(far) if far > 1e-14 * abs(near) else 0.0
        return self._initial_density

    def curves(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the density, the CDF and the survival function, solving for them if need be."""
        early, late = self._both_ends(times, may_solve=True)
        self._record(times, early, late)
        shift = self.known.shift
        at_start = np.abs(times - shift) <= SAME_TIME * shift
        if at_start.any() and shift >= self.known.least:
            early.pdf[at_start] = self.initial_density()
        return early.pdf, early.cdf, late.cdf

    def errors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of the CDF and of the survival function."""
        early, late = self._both_ends(times, may_solve=False)
        return early.error.clip(0, 1), late.error.clip(0, 1)

    def prepare(self, times: np.ndarray) -> None:
        """Refine the bands for these times, without counting them in the error estimate."""
        self._evaluate(times, self.tolerance)

    def quantile(self, below: float, above: float) -> float:
        """Return the time by which a share `below` has arrived, and a share `above` has not."""
        is_late = above < _TAIL_SHARE
        share = above if is_late else below
        time = None
        if is_late in self._ends and share < _TAIL_SHARE * self.known.mass:
            time = self._in_tail(share, is_late)
        if (time := self.locate(below) if time is None else time) < math.inf:
            self._record(np.array([time]), *self._both_ends(np.array([time]), may_solve=True))
        return time

    def _in_tail(self, share: float, is_late: bool) -> float | None:
        """Return a quantile, or None if the ordinary bands have to do."""
        shift = self.known.shift

        def at(elapsed: float) -> tuple[float, float, float]:
            found = self._both_ends(np.array([shift + elapsed]), may_solve=True)[is_late]
            return found.pdf.item(), found.cdf.item(), found.error.item()

        if (share, is_late) not in self._tail_quantiles:
            if self.frozen and share < 1e3 * self.tolerance * self.known.mass:
                raise LimitError(
                    f"this result holds too few s-points for the quantile that leaves {share:g}; "
                    "ask for it in `quantiles`"
                )
            if self.frozen:
                return None
            has_reached = at(0.0)[1] <= share if is_late else at(0.0)[1] >= share
            elapsed = 0.0 if has_reached else tail_quantile(at, share, self.scale, is_late)
            self._tail_quantiles[share, is_late] = snapped(shift + elapsed, self._atoms.times)
        return self._tail_quantiles[share, is_late]

    def locate(self, share: float) -> float:
        """Find a quantile, without counting it in the error estimate."""
        mass, shift = self.known.mass, self.known.shift
        if mass - share < self.tolerance * mass and not self._all_atoms:
            if mass < 1:
                return math.inf
            raise ConvergenceError(
                f"the quantile that leaves {1 - share:.1e} lies beyond the accuracy of the "
                f"inversion, {self.tolerance:.0e}"
            )
        time = self._crossing(share)
        pdf, _, truncation, noise = self._evaluate(np.array([time]), None)
        if pdf[0] * (time - shift) <= 1e-5 * min(share, mass - share):
            # On a plateau, the quantile is where it begins.
            time = self._crossing(max(share - noise[0] - truncation[0] - 1e-14 * mass, share / 2))
        return snapped(time, self._atoms.times)

    def _crossing(self, share: float) -> float:
        """Bracket the time, search the bands as they are, refine them there, and repeat."""
        shift = self.known.shift
        if self._evaluate(np.array([shift]), None).cdf[0] >= share:
            return shift
        span = min(max(self.scale, self.bands.horizon), FAR_SCALES * self.scale)
        known_span = self.distribution.horizon - shift

        def longer(span: float) -> float:
            return span * (2 if span < 2 * self.scale else BAND_RATIO)

        def cdf(times: np.ndarray) -> np.ndarray:
            return self._evaluate(times, None).cdf

        has_reached = functools.partial(self._has_reached, share)
        while True:
            _, span = bracket(has_reached, span, min(known_span, sys.float_info.max), longer)
            if span == math.inf:
                if known_span == math.inf:
                    raise beyond_doubles(f"the {share:g} quantile")
                raise LimitError(
                    f"the {share:g} quantile lies beyond t = {shift + known_span:g}, where this "
                    "result ends; ask for it in `quantiles`"
                )
            while has_reached(span / BAND_RATIO):
                span /= BAND_RATIO
            time = first_crossing(cdf, share, shift + span / BAND_RATIO, shift + span, secant=True)
            if not self._refine(self._elapsed(np.array([time])), self.tolerance):
                return time

    def _has_reached(self, share: float, elapsed: float) -> bool:
        """Whether CDF(shift + elapsed) >= share, refined only as far as it takes to decide."""
        time = np.array([self.known.shift + elapsed])
        for tolerance in (None, ROUGH, self.tolerance):
            _, cdf, truncation, _ = self._evaluate(time, tolerance)
            if abs(cdf[0] - share) > truncation[0]:
                break
        return bool(cdf[0] >= share)

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        """Return the times since the shift, and 0 for those up to the least time."""
        start = max(self.known.shift, self.known.least) * (1 + SAME_TIME)
        elapsed = np.where(times > start, times - self.known.shift, 0.0)
        if len(too_short := times[(elapsed > 0) & (elapsed < SHORTEST)]):
            raise LimitError(
                f"t = {too_short[0]:g} is below {SHORTEST:g}, the shortest time that can be "
                "inverted; use a smaller unit of time"
            )
        return elapsed

    def _refine(self, elapsed: np.ndarray, tolerance: float) -> bool:
        if self.frozen or self._all_atoms:
            return False
        return self.bands.refine(elapsed[elapsed > 0], tolerance, self.known.mass)

    def _evaluate(self, times: np.ndarray, tolerance: float | None) -> Estimate:
        """Refine the bands to a tolerance, if one is given, and add the atoms to their values."""
        elapsed, mass = self._elapsed(times), self.known.mass
        if tolerance is not None:
            self._refine(elapsed, tolerance)
        values, inside = np.zeros((4, len(times))), elapsed > 0
        if not self._all_atoms:
            values[:, inside] = self.bands.estimate(elapsed[inside])
        pdf, cdf, truncation, noise = values
        cdf = np.clip(cdf, 0, max(self._smooth_mass, 0)) + self._atom_cdf[self._atoms.passed(times)]
        is_subtracted = inside & (self.known.beside_atoms is None or not self._all_atoms)
        rounding = 4 * _SUBTRACTION_ROUNDING * mass
        noise += np.minimum(rounding, np.where(is_subtracted, 1.0, 1e-11 * cdf))
        noise += inside * self._all_atoms * abs(self._smooth_mass)
        return Estimate(np.maximum(pdf, 0), np.minimum(cdf, mass), truncation, noise)

    def _both_ends(self, times: np.ndarray, may_solve: bool) -> tuple[Estimate, Estimate]:
        """Return the estimates of the CDF and of the survival function: both under `cdf`."""
        early = self._evaluate(times, self.tolerance if may_solve else None)
        elapsed, passed = self._elapsed(times), self._atoms.passed(times)
        exact = self._atom_cdf[passed], self._atom_survival[passed]
        noise = np.maximum(early.noise, _SUBTRACTION_ROUNDING)
        late = early._replace(cdf=1 - early.cdf, noise=noise)
        if self.known.beside_atoms is not None:
            is_counted, rest = self._all_atoms | (elapsed == 0), self._smooth_mass
            late.cdf[is_counted] = np.minimum(exact[1] + rest * (elapsed == 0), 1)[is_counted]
            error = np.minimum(1e-11 * late.cdf, late.noise) + rest * (elapsed > 0)
            late.noise[is_counted] = error[is_counted]
        ends = [early, late]
        for is_late, end in self._ends.items():
            known = ends[is_late]
            found = end.improved(elapsed, known, exact[is_late], may_solve and not self.frozen)
            changed = found.noise != known.noise
            found.pdf.clip(min=0, out=found.pdf)
            other = found._replace(cdf=1 - found.cdf, noise=found.noise + _SUBTRACTION_ROUNDING)
            ends[is_late] = found
            ends[not is_late] = Estimate(*np.where(changed, other, ends[not is_late]))
        return ends[0], ends[1]

    def _without_atoms(self, s: np.ndarray, likely: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, errors = self.sample(s, likely)
        if not np.isfinite(values).all():
            point = s[np.argmin(np.isfinite(values))]
            raise ConvergenceError(f"the Laplace transform has no finite value at s = {point:.6g}")
        errors = errors + _SUBTRACTION_ROUNDING * np.abs(values)
        return values - self._shifted_atoms.transform(s), errors

    def _record(self, times: np.ndarray, early: Estimate, late: Estimate) -> None:
        self._accuracy.note_errors(times, early, self.frozen)
        for is_late, end in self._ends.items():
            found, name = (late, "survival function") if is_late else (early, "CDF")
            poor = end.poor(self._elapsed(times), found)
            self._accuracy.note_digits(name, times, found, poor, self.frozen)
