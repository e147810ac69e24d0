"""Finding the wells of a chain: the regions that it takes very many jumps to leave.

Let one unit of flow enter every state, and let each jump lose a little of it. That system is well
conditioned, and its flow piles up in the wells. A state's depth is its flow over the capacity of
the widest path from it to a hub or out of the chain. The deepest state becomes a hub, and so on.
"""

from collections.abc import Callable

import numpy as np

from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.iteration import Goal, Iteration
from sojourn.engine.operators.classes import class_peaks

MOST_HUBS = 24
_DISCOUNT = 1e-7
"""What a jump loses."""
_DEEP = 1e4
"""The depth from which a state needs a hub."""
_NO_PATH = 1e-300
"""The width of a state that has no path yet."""


def find_hubs(equations: Equations, new_iteration: Callable[[Equations], Iteration]) -> list[int]:
    """Return the global index of a state in each well; none if there are too many. Collective."""
    operator, exit_rates = equations.operator, equations.exit_rates
    comm, times, ones = operator.comm, 1 / exit_rates, np.ones(operator.rows)
    new_iteration(equations.discounted(_DISCOUNT)).improve(times, ones, Goal(0.5, ones))
    np.maximum(times, 1 / exit_rates, out=times)
    widths = np.maximum(times * operator.leak.dense(operator.rows), _NO_PATH)
    ends = widths > _NO_PATH
    hubs: list[int] = []
    while len(hubs) <= MOST_HUBS:
        widths = operator.widest_paths(times, widths, ends)
        depths = np.log(times * exit_rates) - np.log(widths)
        if comm.max(depths.max(initial=0.0)) < np.log(_DEEP):
            return hubs
        hub = class_peaks(comm, np.broadcast_to(np.int64(0), operator.rows), depths)
        widths[hub] = np.inf
        ends = widths == np.inf
        hubs += comm.gather_arrays(hub + operator.halo.first).tolist()
    return []
