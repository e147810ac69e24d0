"""From a chain to the `Operator` of its storage form. A new form is added here."""

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Chain


def operator_of(chain: Chain) -> Operator:
    """Return a chain's generator. It shares the chain's memory, so it must not be changed."""
    if isinstance(chain.arcs, Arcs):
        return ArcOperator(chain.arcs)
    from sojourn.engine.operators.blocks.operator import BlockOperator

    return BlockOperator(chain.arcs)


def changeable_operator(chain: Chain) -> Operator:
    """Return a generator that the caller may change. A chain that is not `reusable` ends here."""
    if isinstance(chain.arcs, Arcs):
        return ArcOperator(chain.changeable_arcs())
    return operator_of(chain)


def arc_operator(operator: Operator) -> ArcOperator:
    """Return the same generator on stored arcs, unless they cannot fit. Collective."""
    if isinstance(operator, ArcOperator):
        return operator
    from sojourn.engine.operators.blocks.operator import BlockOperator

    assert isinstance(operator, BlockOperator)
    return operator.as_arcs()


def replicates(job: Job, operator: Operator) -> bool:
    """Whether a chain is so small that each rank is quicker with its own copy. Collective."""
    return job.partition == "auto" and operator.is_small()


def ring_operator(states: int) -> Operator:
    """Return a ring whose arrays have a usual chain's types, so that it compiles usual kernels."""
    sources = np.roll(np.arange(states, dtype=np.int32), 1)
    codes, table = np.zeros(states, np.uint8), (np.ones(1), np.zeros(1, np.int32))
    return ArcOperator(Arcs(Halo(Comm(), states), np.arange(states + 1), sources, codes, *table))


def ring_of_blocks(states: int) -> Operator:
    """Do as `ring_operator`, with all states in one block."""
    from sojourn.engine.operators.blocks.operator import BlockOperator
    from sojourn.statespace.blocks.links import RUN, LinkList, Matrices, linked

    runs = np.array([(0, 1, states - 1, 1.0), (states - 1, 0, 1, 1.0)], RUN)
    link = LinkList(np.array([0]), np.array([0]), np.ones(1), np.array([1]))
    return BlockOperator(
        linked(Comm(), np.array([states]), link, Matrices(np.array([0, 0, 2]), runs))
    )
