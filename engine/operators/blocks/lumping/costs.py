"""What trying to lump a chain of blocks takes."""

import numpy as np

from sojourn.cluster.gathering import Columns, merged_table
from sojourn.engine.costs import COSTS
from sojourn.engine.operators.blocks.lumping.codes import distinct_rates
from sojourn.engine.operators.operator import LumpingCosts
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.rowset import numbered

_BYTES_PER_STATE = 16
"""A signature, two digits and a group."""
_MOST_LUMPS = 0.33
"""By state. On stored arcs, a lump takes the time and the memory of at least 3 states in blocks."""
_MOST_RATES = 0.25
"""By state. More would take much memory, and leave little hope of alike states."""
_FEW_RATES = 1 << 17


def lumping_costs(links: Links) -> LumpingCosts:
    """Collective."""
    graph, most = links.graph, _FEW_RATES + _MOST_RATES * links.halo.total
    pairs = np.column_stack([graph.rates.view(np.int64), graph.delays])
    matrices = merged_table(links.comm, _distinct, pairs)[0][:, 1]
    is_hopeless = (
        np.diff(links.matrices.starts)[matrices].sum() > most
        and np.diff(distinct_rates(links.matrices).starts)[matrices].sum() > most
    )
    size = _BYTES_PER_STATE * int(links.firsts[-1])
    return LumpingCosts(COSTS.block_lumping_round, size, 0.0 if is_hopeless else _MOST_LUMPS)


def _distinct(rows: np.ndarray) -> Columns:
    return [rows[numbered(rows)[1]]]
