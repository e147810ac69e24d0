"""The `Operator` of a chain of blocks."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.halo import Halo
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS
from sojourn.engine.operators.arcs.operator import ArcOperator, ArcTranspose, Lumpable
from sojourn.engine.operators.blocks import listing, products, residuals
from sojourn.engine.operators.blocks.classes import closed_classes
from sojourn.engine.operators.blocks.pruning import pruned
from sojourn.engine.operators.blocks.reachability import reaching
from sojourn.engine.operators.blocks.stepping.diagonal import BlockVector, exit_rates_by_block
from sojourn.engine.operators.blocks.transposition import transposed
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.operator import Exits, LumpingCosts, Operator, SparseRows, Transpose
from sojourn.engine.operators.owners import new_owners
from sojourn.engine.operators.sweeps import Sweeps
from sojourn.partition.block_migration import BlockMigration
from sojourn.partition.bulk import Bulk
from sojourn.partition.migration import Migration
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.numbering import Numbering
from sojourn.statespace.chain import Weights

if TYPE_CHECKING:
    from sojourn.cluster.team import Team
    from sojourn.engine.operators.lumping.matrix import Matrix
    from sojourn.engine.operators.stepper import StepMatrix, Values


@dataclass(eq=False)
class BlockOperator(Lumpable):
    """A generator on the links between blocks. `Operator` says what each method does.

    Links never change, so a method that works in place replaces them.
    """

    links: Links
    leak: Weights = field(default_factory=lambda: Weights.of(np.zeros(0)))

    @property
    def halo(self) -> Halo:
        return self.links.halo

    @property
    def entries(self) -> int:
        return int(self.links.arc_counts.sum()) + self.rows

    @property
    def rate_error(self) -> float:
        return 0.0

    def forward(self, x: np.ndarray, loops: bool = False) -> np.ndarray:
        return products.inflow(self.links, x, loops)

    def backward(self, v: np.ndarray | None = None, loops: bool = False) -> np.ndarray:
        return products.inflow(self.links.reversed, v, loops)

    def backward_error(self) -> float:
        return ROUNDING * (products.largest_degree(self.links.reversed) + 2)

    def exit_rates_by_block(self) -> BlockVector:
        """Return D with no entry for each state. Collective."""
        return exit_rates_by_block(self.links, self.leak)

    def fastest_exit(self) -> float:
        return self.comm.max(self.exit_rates_by_block().largest())

    def product_seconds(self) -> float:
        entries, links = self.comm.sum(np.array([self.entries, len(self.links.ends)])).tolist()
        return COSTS.product.of(entries) + COSTS.block_link.of(links)

    def step_matrix(
        self, observables: Iterable[Values] = (), copies: Team | None = None
    ) -> StepMatrix:
        from sojourn.engine.operators.blocks.stepping.matrix import laid_out
        from sojourn.engine.operators.stepping.stepper import TiledMatrix

        return TiledMatrix(
            self, lambda: laid_out(self.links, self.exit_rates_by_block()), observables, copies
        )

    def diagonal(self) -> Diagonal:
        return residuals.diagonal(self.links, self.leak)

    def residual(
        self, x: np.ndarray, diagonal: Diagonal, inflow: np.ndarray | None, scale: np.ndarray | None
    ) -> tuple[np.ndarray, float]:
        return residuals.residual(self.links, diagonal, x, inflow, scale)

    def sweeps(self, diagonal: Diagonal, precision: type) -> Sweeps:
        from sojourn.engine.operators.blocks.sweeps import BlockSweeps

        return BlockSweeps(self.links, diagonal, precision)

    def reaching(self, goals: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        return reaching(self.links, goals, through)

    def reached(self, origins: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        return reaching(self.links.reversed, origins, through)

    def closed_classes(self) -> np.ndarray:
        return closed_classes(self.links)

    def widest_paths(self, x: np.ndarray, widths: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self.as_arcs().widest_paths(x, widths, ends)

    def exits(self, origins: np.ndarray, ends: np.ndarray) -> Exits:
        return listing.exits(self.links, origins, ends)

    def distinct_pairs(self) -> int:
        return listing.distinct_pairs(self.links)

    def listed(self, collect: bool = False) -> SparseRows:
        return self.as_arcs().listed(collect)

    def as_arcs(self) -> ArcOperator:
        """Return the same generator on stored arcs, unless they cannot fit. Collective."""
        return ArcOperator(listing.listed_arcs(self.links), self.leak)

    def copy(self) -> BlockOperator:
        return replace(self)

    def restrict(self, keep: np.ndarray, closed: np.ndarray, loops: bool = True) -> None:
        self.links = pruned(self.links, keep, closed=closed, loops=loops)

    def drop_loops(self) -> None:
        self.links = pruned(self.links, loops=False)

    def make_absorbing(self, states: np.ndarray) -> None:
        self.links = pruned(self.links, moving=~states)

    def with_leak(self, leak: Weights) -> BlockOperator:
        return replace(self, leak=leak)

    def weighted(self, factors: np.ndarray) -> BlockOperator:
        graph = self.links.graph  # of a CTMC, whose only row of delays is 0
        graph = replace(graph, rates=graph.rates * factors[0])
        return BlockOperator(replace(self.links, graph=graph))

    def part(self, keep: np.ndarray) -> BlockOperator:
        return BlockOperator(pruned(self.links, keep))

    def only_from(self, states: np.ndarray) -> BlockOperator:
        return BlockOperator(pruned(self.links, moving=states, loops=False))

    def transposed(self, twin_rate: float = 0.0) -> BlockOperator:
        return _Transpose(transposed(self.links, twin_rate), original=self)

    def lumping_costs(self) -> LumpingCosts:
        from sojourn.engine.operators.blocks.lumping.costs import lumping_costs

        return lumping_costs(self.links)

    def rate_matrix(self, outgoing: bool) -> Matrix:
        from sojourn.engine.operators.blocks.lumping.matrix import BlockMatrix

        return BlockMatrix(self.links.reversed if outgoing else self.links)

    def gathered(self) -> BlockOperator:
        return BlockOperator(self.links.gathered(), self.leak.gathered(self.halo))

    def new_owners(self, method: str, products: float, progress: Progress) -> np.ndarray | None:
        links, sizes = self.links, self.links.sizes[: self.links.graph.rows]
        arcs = np.diff(offsets_of(links.arc_counts)[links.graph.starts])
        return new_owners(links.graph, method, products, progress, Bulk(sizes, sizes + arcs))

    def migration(self, owners: np.ndarray) -> Migration:
        return BlockMigration(self.links, owners)

    def migrated(self, move: Migration) -> BlockOperator:
        assert isinstance(move, BlockMigration)
        return BlockOperator(move.moved_links(), move.carry_weights(self.leak))

    @property
    def numbers(self) -> Numbering | None:
        return self.links.numbers

    def number_states(self) -> None:
        sizes = self.links.sizes[: self.links.graph.rows]
        self.links.numbers = Numbering.consecutive(self.halo.first, sizes)


@dataclass(eq=False)
class _Transpose(Transpose, BlockOperator):
    original: Operator = field(kw_only=True)

    def as_arcs(self) -> ArcOperator:
        return ArcTranspose(listing.listed_arcs(self.links), self.leak, original=self.original)

    def exit_rates_by_block(self) -> BlockVector:
        return BlockVector.of(self.exit_rates(), self.links)
