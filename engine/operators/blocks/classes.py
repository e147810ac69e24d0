"""The closed classes of a chain of blocks, found by searches that need no list of its arcs."""

import numpy as np

from sojourn.engine.operators.arcs import reachability as by_arcs
from sojourn.engine.operators.blocks.listing import listed_arcs
from sojourn.engine.operators.blocks.products import degrees
from sojourn.engine.operators.blocks.pruning import pruned
from sojourn.engine.operators.blocks.reachability import reaching
from sojourn.engine.operators.operator import TRANSIENT
from sojourn.statespace.blocks.links import Links

MOST_TRIALS = 16
"""After so many states have been tried, the arcs of what is left are listed."""


def closed_classes(links: Links) -> np.ndarray:
    """Label each state with the highest global index in its class, or TRANSIENT. Collective.

    A state is recurrent if all that it reaches leads back to it. Whether it is or not, any other
    state that leads to it is transient. So each trial settles all that leads to one state.
    """
    comm, first = links.comm, links.halo.first
    labels = np.full(links.halo.owned, TRANSIENT)
    is_absorbing = degrees(pruned(links.reversed, loops=False)) == 0
    labels[is_absorbing] = first + np.flatnonzero(is_absorbing)
    unsettled = ahead = ~reaching(links, is_absorbing)
    for _ in range(MOST_TRIALS):
        if not comm.any(unsettled.any()):
            return labels
        highest = comm.max(first + len(ahead) - 1 - ahead[::-1].argmax() if ahead.any() else -1)
        trial = np.zeros_like(ahead)
        if 0 <= highest - first < len(trial):
            trial[highest - first] = True
        reached, behind = reaching(links.reversed, trial), reaching(links, trial, unsettled)
        unsettled, ahead = unsettled & ~behind, reached & ~behind
        if not comm.any(ahead.any()):
            labels[reached], ahead = highest, unsettled
    arcs, states = listed_arcs(pruned(links, unsettled)), np.flatnonzero(unsettled)
    found = by_arcs.closed_classes(arcs)
    is_recurrent = found != TRANSIENT
    names, which = np.unique(found[is_recurrent], return_inverse=True)
    labels[states[is_recurrent]] = arcs.halo.fetched(first + states, names)[which]
    return labels
