"""The general phase-type law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sojourn.distributions.laws.law import Law, Pair
from sojourn.distributions.laws.phases import Phases

_MOST_ENTRIES = 1 << 20
"""The size of the linear systems that are solved at once, all together."""


@dataclass(frozen=True)
class PhaseType(Law):
    """The time to absorption of a chain in which every phase can be reached and left."""

    name = "phase-type"
    initial: tuple[float, ...]
    moves: tuple[tuple[float, ...], ...]
    """The rates between phases, with 0 on the diagonal."""
    exits: tuple[float, ...]

    @property
    def phase_count(self) -> int:
        return len(self.initial)

    @cached_property
    def phases(self) -> Phases:
        moves = np.array(self.moves, float)
        origins, ends = np.nonzero(moves)
        rates = moves[origins, ends]
        return Phases(np.array(self.initial), origins, ends, rates, np.array(self.exits))

    def sf(self, times: np.ndarray) -> np.ndarray:
        from scipy.linalg import expm

        exponentials = expm(np.multiply.outer(times, self.phases.generator()))
        return exponentials.sum(axis=-1) @ self.phases.initial

    def moment(self, order: int) -> float:
        generator, moments = self.phases.generator(), np.ones(self.phase_count)
        for k in range(1, order + 1):
            moments = k * np.linalg.solve(-generator, moments)
        return float(self.phases.initial @ moments)

    @cached_property
    def abscissa(self) -> float:
        # Nearer to the pole, the systems are too ill-conditioned.
        return 0.999 * np.linalg.eigvals(self.phases.generator()).real.max()

    def transforms(self, s: np.ndarray) -> Pair:
        generator, count = self.phases.generator(), self.phase_count
        ends = np.column_stack([self.exits, np.ones(count)])
        found = np.full((len(s), 2), complex(np.nan))
        inside = np.flatnonzero(s.real > self.abscissa)
        for at in np.array_split(inside, len(inside) * count**2 // _MOST_ENTRIES + 1):
            systems = s[at, None, None] * np.eye(count) - generator
            found[at] = self.phases.initial @ np.linalg.solve(systems, ends[None])
        return found[:, 0], s * found[:, 1]
