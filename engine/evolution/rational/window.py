"""What one Krylov space knows of a span of time."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.problem import Observed, Problem
from sojourn.engine.evolution.rational.exponential import LATEST, ProjectedExponential, earliest

_BATCH = 4096
"""The most times that are evaluated at once."""
_DRIFT = 32 * ROUNDING
"""What rounding in Arnoldi's matrix adds to a coordinate in each shift, relative to the largest."""
_VAGUE = 1e-2
"""The relative change since smaller spaces above which a value is not trusted."""


@dataclass(frozen=True, eq=False)
class KrylovWindow:
    """The readings of x near a time, from Arnoldi's matrix and those of the basis.

    The error is estimated by the change since two smaller spaces, plus a model of rounding.
    """

    origin: float
    shift: float
    power: int
    hessenberg: np.ndarray
    products: np.ndarray
    """By reading, and vector of the basis."""
    sizes: np.ndarray
    """The products of the absolute values."""
    integrals: np.ndarray
    """The readings' integrals up to the origin, plus the `power` solves before the basis."""
    accuracy: float
    """The relative error of a solve. With 0, the errors leave out all rounding."""
    inherited: float
    """The error of x at the origin, in its norm."""
    is_invariant: bool
    latest: float = LATEST
    """The last theta that it is asked about."""

    def to_json(self) -> dict[str, Any]:
        """Return the fields in JSON values."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in self.__match_args__}

    @classmethod
    def from_json(cls, facts: dict[str, Any]) -> KrylovWindow:
        """Take back what `to_json` gave."""
        known: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in facts.items()
        }
        return cls(**known)

    def thetas(self, times: np.ndarray) -> np.ndarray:
        """Return the times since the origin, in shifts."""
        with np.errstate(over="ignore"):
            return (times - self.origin) / self.shift

    def holds(self, times: np.ndarray) -> np.ndarray:
        """Mask the times that it can be asked about."""
        thetas = self.thetas(times)
        return (earliest(self.power) <= thetas) & (thetas <= self.latest)

    @functools.cached_property
    def _projections(self) -> list[ProjectedExponential]:
        size = len(self.hessenberg)
        sizes = [size] if self.is_invariant else [size, size - 2, size - 4]
        return [ProjectedExponential(self.hessenberg[:k, :k], self.power) for k in sizes]

    def coordinates(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates of x and its integral, and their changes since smaller spaces."""
        with np.errstate(all="ignore"):  # a space that is too small may have modes that grow
            found, *earlier = (np.array(p.at(thetas)) for p in self._projections)
            changes = np.repeat(found[None], len(earlier), axis=0)
            for change, smaller, weight in zip(changes, earlier, (3.0, 0.3), strict=False):
                change[:, : smaller.shape[1]] -= smaller
                change *= weight
        return found, changes

    def truncation(self, thetas: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Estimate the error of x in its norm, from the `changes` of its coordinates."""
        with np.errstate(all="ignore"):
            # Spaces that are all too small agree that x has died away, but not on when it did.
            norms = np.linalg.norm(self.sizes[0, :, None] * changes, axis=2)
            of_vector, of_integral = norms.sum(axis=0)
            return np.asarray(np.maximum(of_vector, of_integral / thetas))

    def raw(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the products and their integrals, their errors, and x's truncation error."""
        found, changes = self.coordinates(thetas)
        with np.errstate(all="ignore"):
            values, errors = self.products @ found, np.abs(self.products @ changes).sum(axis=0)
            # Each coordinate is uncertain in proportion to the largest.
            drift = _DRIFT if self.accuracy else 0.0
            rounding = self.accuracy * (thetas + self.power + 100) + drift * thetas
            largest = np.abs(found).max(axis=1, initial=0.0) * rounding
            at_origin = self.sizes.max(axis=1, initial=0.0)[:, None] * largest[:, None, :]
            # That is an error relative to x at the origin, so it grows as each reading has grown.
            grown = np.abs(values) * np.maximum(largest[0], largest[1] / thetas)
            grown[:, 0] = 0.0  # the first is a norm, which never grows
            errors += np.maximum(at_origin, grown)
            values[1] = self.shift * values[1] + self.integrals[:, None]
            errors[1] = self.shift * errors[1] + np.outer(np.abs(self.integrals), rounding)
        return values, errors, self.truncation(thetas, changes)

    def observe(self, problem: Problem, times: np.ndarray) -> Observed:
        """Return the problem's columns at times that the window `holds`."""
        parts = [self.raw(self.thetas(p)) for p in np.array_split(times, len(times) // _BATCH + 1)]
        values, errors, truncation = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
        vector_errors = truncation + errors[0, 0] + self.inherited
        values = problem.columns(*values) + problem.offsets[:, None]
        errors = problem.columns(*errors) + self.inherited * problem.sizes(times)
        # Spaces that do not agree on a value's first digits say little about its size.
        is_vague = problem.needs_digits[:, None] & (errors > _VAGUE * np.abs(values))
        errors = np.where(is_vague, np.clip(vector_errors, errors, errors / _VAGUE**2), errors)
        errors[:, ~np.isfinite(values + errors).all(axis=0)] = np.inf
        return Observed(np.nan_to_num(values), errors, np.nan_to_num(vector_errors, nan=np.inf))
