"""The phases of a phase-type law: a Markov chain, whose time to absorption is the delay."""

from typing import NamedTuple

import numpy as np


class Phases(NamedTuple):
    """A sparse absorbing chain, which goes from phase `origins[k]` to `ends[k]` at `rates[k]`."""

    initial: np.ndarray
    origins: np.ndarray
    ends: np.ndarray
    rates: np.ndarray
    exits: np.ndarray
    """By phase, the rate at which the delay ends."""

    @classmethod
    def in_line(cls, initial: np.ndarray, rates: np.ndarray) -> Phases:
        """Return phases of which each leads to the next, and the last one out."""
        origins, exits = np.arange(len(rates) - 1), np.zeros(len(rates))
        exits[-1] = rates[-1]
        return cls(initial, origins, origins + 1, rates[:-1], exits)

    def generator(self) -> np.ndarray:
        """Return the dense subgenerator, whose rows add up to minus the `exits`."""
        matrix = np.zeros((len(self.exits),) * 2)
        matrix[self.origins, self.ends] = self.rates
        return matrix - np.diag(matrix.sum(axis=1) + self.exits)
