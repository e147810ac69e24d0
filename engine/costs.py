"""The cost model: how long a machine takes for each kind of work.

Choices between methods rest on these modelled seconds and never on a clock, so all ranks and all
runs choose alike. Only their ratios matter much. They were fitted on one core of the machine in
docs/performance.md, to runs of the models in `benchmarks/`.
"""

from typing import NamedTuple


class Cost(NamedTuple):
    """The seconds for a piece of work, as a linear function of its size."""

    fixed: float = 0.0
    each: float = 0.0

    def of(self, size: float) -> float:
        return self.fixed + self.each * size


class CostModel(NamedTuple):
    """Each field names a piece of work, and says what its size counts."""

    product: Cost = Cost(4e-8, 4e-10)
    """One product of a vector with the generator; by states and transitions."""
    block_link: Cost = Cost(each=3e-8)
    """What a product with a chain of blocks takes beside that; by links."""
    series_term: Cost = Cost(2e-6)
    """What a term of a Faber series takes beside its product."""
    backward_term: Cost = Cost(4e-5)
    """What a step takes beside its product, if its whole vector is read between calls."""
    squaring: Cost = Cost(each=6e-10)
    """A dense product in pairs of doubles; by multiplications."""
    krylov_vector: Cost = Cost(3e-4, 2e-9)
    """Orthogonalising a new Krylov vector; by entries of the basis."""
    krylov_check: Cost = Cost(8e-3, 3e-7)
    """Estimating the error of a Krylov space; by the cube of its dimension."""
    iteration: Cost = Cost(3e-5, 3e-9)
    """One iteration of a linear solve; by states and transitions."""
    multigrid_step: Cost = Cost(each=3e-8)
    """One iteration with PETSc's multigrid; by states and transitions."""
    lumping_round: Cost = Cost(2e-4, 1.6e-9)
    """One round of refining a partition; by states and transitions."""
    block_lumping_round: Cost = Cost(3e-4, 5e-10)
    """The same for a chain of blocks, of which a third need no work."""
    region_state: Cost = Cost(2.5e-6, 4e-9)
    """One state of a region, over all its rounds and the answer; by steps."""
    block_state: Cost = Cost(2e-8, 1.5e-9)
    """One state of a whole chain of blocks, up to the answer; by steps."""
    analysis: Cost = Cost(each=1.5e-6)
    """Gathering a chain and finding the pattern of its factors; by transitions."""
    level_order: Cost = Cost(1e-3, 3e-7)
    """Nested dissection by breadth-first levels; by neighbours of states."""
    metis_order: Cost = Cost(0.1, 3e-6)
    """Nested dissection by METIS; by neighbours of states."""
    pivot: Cost = Cost(each=2e-7)
    """Elimination's bookkeeping; by states."""
    fill: Cost = Cost(each=1.2e-7)
    """Elimination's memory traffic; by entries of the factors."""
    update: Cost = Cost(each=3.7e-10)
    """Elimination's arithmetic; by multiplications."""
    substitution: Cost = Cost(3e-4, 3e-9)
    """One solve with finished factors; by their entries."""
    parallel_product: Cost = Cost(each=6e-10)
    """A rank's share of a product, with the states in order; by its states and transitions."""
    near_exchange: Cost = Cost(each=4e-9)
    """Refreshing ghosts within a node; by ghosts."""
    far_exchange: Cost = Cost(each=1.2e-8)
    """Refreshing ghosts between nodes; by ghosts."""
    migration: Cost = Cost(0.02, 4e-8)
    """Moving states to other ranks; by a rank's states and transitions."""
    metis_partition: Cost = Cost(2.0, 3e-7)
    """A multilevel partition with METIS; by a rank's states and transitions."""


COSTS = CostModel()

STATIONARY_PRODUCTS = 600
"""What a linear solve usually costs, in products with the generator."""
