"""The `Operator` of a chain whose transitions are all stored, as `Arcs`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.gathering import collected
from sojourn.cluster.halo import Halo
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS
from sojourn.engine.operators.arcs import reachability, residuals
from sojourn.engine.operators.arcs.transposition import transposed
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.operator import (
    EquallyLikely,
    Exits,
    Lumped,
    LumpingCosts,
    Operator,
    SparseRows,
    Transpose,
)
from sojourn.engine.operators.owners import new_owners
from sojourn.partition.migration import Migration
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

if TYPE_CHECKING:
    from sojourn.cluster.team import Team
    from sojourn.engine.operators.lumping.matrix import Matrix
    from sojourn.engine.operators.stepper import StepMatrix, Values
    from sojourn.engine.operators.sweeps import Sweeps

_LUMPING_BYTES = 48
"""For each state, beside a transposed copy of the arcs."""
_MOST_LUMPS = 0.8
"""The ratio of lumps to states at which lumping no longer pays."""


class Lumpable(Operator):
    """The lumping of any storage form. Its result has stored arcs."""

    def rate_matrix(self, outgoing: bool) -> Matrix:
        """Return the `outgoing` rates R for ordinary lumping, or their transpose for exact."""
        raise NotImplementedError

    def lumped(
        self, leaks: list[Weights], values: list[np.ndarray], rounds: float, progress: Progress
    ) -> Lumped | None:
        from sojourn.engine.operators.lumping.ordinary import lumped

        if not (found := lumped(self, self.rate_matrix(True), leaks, values, rounds, progress)):
            return None
        operator = ArcOperator(found.arcs) if found.arcs else self._without_leak()
        return Lumped(found.lumps, operator, found.leaks, found.values)

    def equally_likely(self, rounds: float, progress: Progress) -> EquallyLikely | None:
        from sojourn.engine.operators.lumping.exact import equally_likely

        found = equally_likely(self._without_leak(), self.rate_matrix(False), rounds, progress)
        return found and EquallyLikely(found[0], ArcOperator(found[1]), found[2])

    def _without_leak(self) -> Operator:
        return self.with_leak(Weights.of(np.zeros(0)))


@dataclass(frozen=True, eq=False)
class ArcOperator(Lumpable):
    """A generator on stored arcs. `Operator` says what each method does."""

    arcs: Arcs
    leak: Weights = field(default_factory=lambda: Weights.of(np.zeros(0)))

    @property
    def halo(self) -> Halo:
        return self.arcs.halo

    @property
    def entries(self) -> int:
        return len(self.arcs.sources) + self.arcs.rows

    @property
    def rate_error(self) -> float:
        return self.arcs.rate_error

    def forward(self, x: np.ndarray, loops: bool = False) -> np.ndarray:
        return self.arcs.inflow(x, loops)

    def backward(self, v: np.ndarray | None = None, loops: bool = False) -> np.ndarray:
        return self.arcs.outflow(v, loops)

    def backward_error(self) -> float:
        most = self.comm.max(int(self.arcs.degrees().max(initial=0)))
        return ROUNDING * (most + 2) + self.rate_error

    def weighted(self, factors: np.ndarray) -> ArcOperator:
        arcs = self.arcs
        return ArcOperator(replace(arcs, rates=arcs.rates * factors[arcs.delays]))

    def diagonal(self) -> Diagonal:
        return residuals.diagonal(self.arcs, self.leak)

    def residual(
        self, x: np.ndarray, diagonal: Diagonal, inflow: np.ndarray | None, scale: np.ndarray | None
    ) -> tuple[np.ndarray, float]:
        return residuals.residual(self.arcs, diagonal, x, inflow, scale)

    def sweeps(self, diagonal: Diagonal, precision: type) -> Sweeps:
        from sojourn.engine.operators.arcs.sweeps import ArcSweeps

        return ArcSweeps(self.arcs, diagonal.high)

    def step_matrix(
        self, observables: Iterable[Values] = (), copies: Team | None = None
    ) -> StepMatrix:
        from sojourn.engine.operators.arcs.stepping import sliced
        from sojourn.engine.operators.stepping.stepper import TiledMatrix

        return TiledMatrix(self, partial(sliced, self.arcs, self.exit_rates), observables, copies)

    def reaching(self, goals: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        return reachability.reaching(self.arcs, goals, through)

    def reached(self, origins: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        return reachability.reached(self.arcs, origins, through)

    def closed_classes(self) -> np.ndarray:
        return reachability.closed_classes(self.arcs)

    def widest_paths(self, x: np.ndarray, widths: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return reachability.widest_paths(self.arcs, x, widths, ends)

    def exits(self, origins: np.ndarray, ends: np.ndarray) -> Exits:
        arcs, halo = self.arcs, self.halo
        positions, _ = arcs.of_rows(np.flatnonzero(ends))
        positions = positions[halo.extended(origins)[arcs.sources[positions]]]
        sources, codes = halo.to_global(arcs.sources[positions]), arcs.codes[positions]
        sources, rates, delays = self.comm.route(
            halo.owners(sources), sources, arcs.rates[codes], arcs.delays[codes]
        )
        return Exits(sources - halo.first, rates, delays)

    def distinct_pairs(self) -> int:
        return self.arcs.distinct_pairs()

    def listed(self, collect: bool = False) -> SparseRows:
        arcs = self.arcs.gathered(partial(collected, self.comm)) if collect else self.arcs
        return SparseRows(arcs.starts, arcs.sources, arcs.codes, arcs.rates, arcs.delays, arcs.halo)

    def copy(self) -> ArcOperator:
        return replace(self, arcs=self.arcs.copy())

    def restrict(self, keep: np.ndarray, closed: np.ndarray, loops: bool = True) -> None:
        self.arcs.restrict(keep, closed, loops)

    def make_absorbing(self, states: np.ndarray) -> None:
        arcs, zero_rate = self.arcs, len(self.arcs.rates)
        arcs.rates, arcs.delays = np.append(arcs.rates, 0.0), np.append(arcs.delays, np.int32(0))
        if zero_rate > np.iinfo(arcs.codes.dtype).max:
            arcs.codes = arcs.codes.astype(np.uint32)
        arcs.codes[self.halo.extended(states)[arcs.sources]] = zero_rate

    def with_leak(self, leak: Weights) -> ArcOperator:
        return replace(self, leak=leak)

    def part(self, keep: np.ndarray) -> ArcOperator:
        part = self.arcs.copy()
        part.restrict(keep, np.zeros(len(keep), np.bool_))
        return ArcOperator(part)

    def only_from(self, states: np.ndarray) -> ArcOperator:
        part, everywhere = self.arcs.copy(), np.ones(self.rows, np.bool_)
        part.restrict(everywhere, ~everywhere, loops=False, moving=states)
        return ArcOperator(part)

    def transposed(self, twin_rate: float = 0.0) -> ArcOperator:
        return ArcTranspose(transposed(self.arcs, twin_rate), original=self)

    def lumping_costs(self) -> LumpingCosts:
        size = _LUMPING_BYTES * self.rows + self.arcs.sources.nbytes + self.arcs.codes.nbytes
        return LumpingCosts(COSTS.lumping_round, size, _MOST_LUMPS)

    def rate_matrix(self, outgoing: bool) -> Matrix:
        from sojourn.engine.operators.arcs.lumping import ArcMatrix

        return ArcMatrix(self.arcs, outgoing)

    def gathered(self) -> ArcOperator:
        return ArcOperator(self.arcs.gathered(), self.leak.gathered(self.halo))

    def new_owners(self, method: str, products: float, progress: Progress) -> np.ndarray | None:
        return new_owners(self.arcs, method, products, progress)

    def migration(self, owners: np.ndarray) -> Migration:
        return Migration(self.halo, owners)

    def migrated(self, move: Migration) -> ArcOperator:
        return ArcOperator(move.carry_arcs(self.arcs), move.carry_weights(self.leak))

    @property
    def numbers(self) -> np.ndarray | None:
        return self.arcs.numbers

    def number_states(self) -> None:
        self.arcs.numbers = self.halo.first + np.arange(self.rows)


@dataclass(frozen=True, eq=False)
class ArcTranspose(Transpose, ArcOperator):
    original: Operator = field(kw_only=True)

    def diagonal(self) -> Diagonal:
        return self.original.diagonal().spread()  # the original may be of blocks
