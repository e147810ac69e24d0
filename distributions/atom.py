"""A time that is 0 with some probability, and otherwise has a given distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.distributions.distribution import Distribution

_SUM_ERROR = 8 * ROUNDING
"""The relative error of the atom's mass, which is a quotient of sums."""
_SAME_REST = 1e-9
"""The share above a quantile level p is 1 - p, which may have lost digits."""


@dataclass(frozen=True)
class Atom:
    """P(T = 0) and P(T > 0). Each is a sum of its own, so that a small one has its digits."""

    mass: float = 0.0
    rest: float = 1.0
    error: float = 0.0
    """Of `mass`, absolute, beside its rounding."""

    def covers(self, below: float, above: float) -> bool:
        """Whether the quantile with these shares below and above it is 0."""
        return below <= self.mass * (1 + _SUM_ERROR) and above >= self.rest * (1 - _SAME_REST)

    def later_shares(self, below: float, above: float) -> tuple[float, float]:
        """Turn the shares around a quantile that is not 0 into those given T > 0."""
        beyond = below - self.mass if below <= 0.5 else self.rest - above
        return max(beyond, 0.0) / self.rest, min(above / self.rest, 1.0)

    def added_to(self, later: Distribution) -> Distribution:
        """Return the distribution of T, given that of T when it is above 0."""
        return _WithAtom(self, later) if self.mass else later


class _WithAtom(Distribution):
    """An atom at 0 and a later part. That part may learn more with each question put to it."""

    def __init__(self, atom: Atom, later: Distribution) -> None:
        self._atom, self._later = atom, later
        self._atom_error = atom.error + _SUM_ERROR * atom.mass
        self._read_fields()

    def _read_fields(self) -> None:
        later, rest = self._later, self._atom.rest
        # A caller notes the share that is refused on the whole time, not on its later part.
        for name in Distribution.__dataclass_fields__.keys() - {"refused_share"}:
            setattr(self, name, getattr(later, name))
        self.curves, self.find_quantile = self._curves, self._quantile
        self.find_moments = self._moments
        self.errors = later.errors and self._errors
        self.reaches = later.reaches and self._reaches
        self.band = later.band and self._band
        if later.error_bound is not None:
            self.error_bound = rest * later.error_bound + self._atom_error
        self.moments = [rest * moment if rest else 0.0 for moment in later.moments]
        self.moment_errors = [error + _SUM_ERROR if rest else 0.0 for error in later.moment_errors]
        if later.loss_probability is not None:
            self.loss_probability = rest * later.loss_probability
        if not rest:
            self.arrival_probability, self.loss_probability, self.warnings = 1.0, 0.0, []
        elif (limit := later.arrival_probability) is not None and limit < 1:
            self.arrival_probability = total = float(self._with_atom(np.array(limit)))
            if later.loss_probability is None:
                self.loss_probability = rest * (1 - limit)
            if (error := later.arrival_probability_error) is not None:
                self.arrival_probability_error = (rest * limit * error + self._atom_error) / total

    def _with_atom(self, cdf: np.ndarray) -> np.ndarray:
        return np.minimum(self._atom.mass + self._atom.rest * cdf, 1.0)

    def _curves(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pdf, cdf, survival = self._later.curves(times)
        self._read_fields()
        return self._atom.rest * pdf, self._with_atom(cdf), self._atom.rest * survival

    def _errors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._later.errors is not None
        of_cdf, of_survival = self._later.errors(times)
        return self._atom.rest * of_cdf + self._atom_error, self._atom.rest * of_survival

    def _band(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._later.band is not None
        lower, upper = self._later.band(times)
        return self._with_atom(lower), self._with_atom(upper)

    def _reaches(self, share: float) -> bool:
        assert self._later.reaches is not None
        shares = share, 1 - share
        return self._atom.covers(*shares) or self._later.reaches(
            self._atom.later_shares(*shares)[0]
        )

    def _quantile(self, below: float, above: float) -> float:
        if not (below >= 0 and above >= 0):
            return math.nan
        if self._atom.covers(below, above):
            return 0.0
        time = self._later.quantile(*self._atom.later_shares(below, above))
        self._read_fields()
        return time

    def _moments(self, count: int) -> list[float]:
        self._later.moment(count)
        self._read_fields()
        return self.moments

    def widen(self, of_moments: Sequence[float], of_limit: float) -> None:
        self._later.widen(of_moments, of_limit / (self._atom.rest or 1.0))
        self._read_fields()

    def std_and_error(self) -> tuple[float, float]:
        """Add the variance within the later arrivals to that between them and the atom."""
        if not self._atom.rest:
            return 0.0, 0.0
        (spread, error), share = self._later.std_and_error(), math.sqrt(self._atom.rest)
        between = math.sqrt(self._atom.mass) * self._later.mean()
        total = math.hypot(spread, between)
        return share * total, share * error * min((spread + error) / total, 1) if error else 0.0

    def covering_time(self, share: float) -> float:
        """Cover the arrivals after time 0, however few they are beside the atom."""
        time = self._later.covering_time(share)
        self._read_fields()
        return time
