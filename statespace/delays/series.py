"""Truncated Laurent series in s, for many sets of parameters at once.

They give a transform's value and moments at s = 0, also where its formula reads 0 / 0 there. A
coefficient that does not exist, or that truncation has lost, is NaN.
"""

from typing import NamedTuple

import numpy as np

_CANCELLED = 1e-14
"""A sum below this share of one of its terms is rounding, and counts as 0."""


class Series(NamedTuple):
    """One series in each row: row r is the sum of `terms[r, k] s^(lowest + k)`."""

    terms: np.ndarray
    lowest: int = 0

    @classmethod
    def line(cls, intercept: np.ndarray, slope: np.ndarray | float, length: int) -> Series:
        """Return intercept + slope s, with room for `length` terms."""
        terms = np.zeros((len(intercept), length))
        terms[:, 0], terms[:, 1] = intercept, slope
        return cls(terms)

    def starting_at(self, lowest: int) -> np.ndarray:
        """Return the terms from the power `lowest` on. A row that has lower ones becomes NaN."""
        rows, length = self.terms.shape
        step = min(abs(lowest - self.lowest), length)
        if lowest <= self.lowest:
            return np.hstack([np.zeros((rows, step)), self.terms[:, : length - step]])
        terms = np.hstack([self.terms[:, step:], np.full((rows, step), np.nan)])
        terms[self.terms[:, :step].any(axis=1)] = np.nan
        return terms

    def stripped(self) -> Series:
        """Drop the leading terms that are 0 in all rows."""
        lowest = self.lowest + int(np.argmax(self.terms.any(axis=0)))
        return Series(self.starting_at(lowest), lowest)

    def negated(self) -> Series:
        """Return minus the series."""
        return Series(-self.terms, self.lowest)

    def plus(self, other: Series) -> Series:
        """Return the sum, in which terms that cancel to rounding are 0."""
        lowest = min(self.lowest, other.lowest)
        a, b = self.starting_at(lowest), other.starting_at(lowest)
        return Series(np.where(np.abs(a + b) < _CANCELLED * np.abs(a), 0, a + b), lowest)

    def times(self, other: Series) -> Series:
        """Return the Cauchy product."""
        terms = np.empty(self.terms.shape)
        for k in range(len(terms.T)):
            terms[:, k] = _dot(self.terms[:, : k + 1], other.terms[:, k::-1])
        return Series(terms, self.lowest + other.lowest)

    def power(self, exponent: np.ndarray | float) -> Series:
        """Return a real power of each row, by J. C. P. Miller's recurrence."""
        base, exponent = self.stripped(), np.broadcast_to(exponent, len(self.terms))
        lowest = base.lowest * exponent
        if (lowest != round(lowest[0])).any():  # a branch point: a limit, but no derivatives
            terms = np.full(self.terms.shape, np.nan)
            terms[lowest > 0, 0] = 0
            return Series(terms)
        a, terms = base.terms, np.empty(self.terms.shape)
        terms[:, 0] = a[:, 0] ** exponent
        for k in range(1, len(terms.T)):
            factors = (exponent[:, None] + 1) * np.arange(1, k + 1) - k
            terms[:, k] = _dot(factors * a[:, 1 : k + 1], terms[:, k - 1 :: -1]) / (k * a[:, 0])
        return Series(terms, round(lowest[0]))

    def exp(self) -> Series:
        """Return g = exp(f), from g' = f' g."""
        a, terms = self.starting_at(0), np.empty(self.terms.shape)
        terms[:, 0] = np.exp(a[:, 0])
        for k in range(1, len(terms.T)):
            terms[:, k] = _dot(np.arange(1, k + 1) * a[:, 1 : k + 1], terms[:, k - 1 :: -1]) / k
        return Series(terms)

    def log(self) -> Series:
        """Return g = log(f), from f g' = f'."""
        a, terms = self.starting_at(0), np.empty(self.terms.shape)
        terms[:, 0] = np.log(a[:, 0])
        for k in range(1, len(terms.T)):
            earlier = _dot(np.arange(1, k) * terms[:, 1:k], a[:, k - 1 : 0 : -1]) / k
            terms[:, k] = (a[:, k] - earlier) / a[:, 0]
        return Series(terms)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("rk,rk->r", a, b)
