"""Finding the wells of a chain: the regions that it takes very many jumps to leave.

Let one unit of flow enter every state, and let each jump lose a little of it. That system is well
conditioned, and its flow piles up in the wells. A state's depth is its flow over the capacity of
the widest path from it to a hub or out of the chain. The deepest state becomes a hub, and so on.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.iterative import Goal, Iteration
from sojourn.engine.operators.classes import class_peaks
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import Arcs

MOST_HUBS = 24
_DISCOUNT = 1e-7
"""What a jump loses."""
_DEEP = 1e4


def find_hubs(
    operator: Operator, equations: Equations, new_iteration: Callable[[Equations], Iteration]
) -> list[int]:
    """Return the global index of a state in each well; none if there are too many. Collective."""
    arcs, comm, halo, exit_rates = operator.arcs, operator.comm, operator.halo, equations.exit_rates
    times, leak = 1 / exit_rates, operator.leak.dense(arcs.rows)
    discounted = replace(equations, exit_rates=exit_rates * (1 + _DISCOUNT), is_singular=False)
    new_iteration(discounted).improve(times, np.ones(arcs.rows), Goal(0.5, np.ones(arcs.rows)))
    np.maximum(times, 1 / exit_rates, out=times)
    flows, everywhere = times * exit_rates, halo.extended(times)
    widths = halo.extended(np.maximum(times * leak, 1e-300))
    pending = widths > 1e-300
    hubs: list[int] = []
    while len(hubs) <= MOST_HUBS:
        _widen(arcs, everywhere, widths, pending)
        depths = np.log(flows) - np.log(widths[: arcs.rows])
        if comm.max(depths.max(initial=0.0)) < np.log(_DEEP):
            return hubs
        hub = class_peaks(comm, np.broadcast_to(np.int64(0), arcs.rows), depths)
        widths[hub], pending[hub] = np.inf, True
        hubs += comm.gather_arrays(hub + halo.first).tolist()
    return []


def _widen(arcs: Arcs, times: np.ndarray, widths: np.ndarray, pending: np.ndarray) -> None:
    """Raise each state's width to that of its widest path to a `pending` state."""
    halo, down = arcs.halo, True
    while arcs.comm.any(pending[: arcs.rows].any()):
        _sweep(arcs.starts, arcs.sources, arcs.codes, arcs.rates, times, widths, pending, down)
        before, down = widths[halo.shared], not down
        halo.reverse(widths, np.maximum)
        pending[halo.shared[widths[halo.shared] > before]] = True


@kernel
def _sweep(
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    rates: np.ndarray,
    times: np.ndarray,
    widths: np.ndarray,
    pending: np.ndarray,
    down: bool,
) -> None:
    """Set width[i] = min(flow from i to j, width[j]) for pending j, where that doubles it."""
    rows = len(starts) - 1
    for step in range(rows):
        row = rows - 1 - step if down else step
        if pending[row]:
            pending[row] = False
            for arc in range(starts[row], starts[row + 1]):
                source = sources[arc]
                width = min(times[source] * rates[codes[arc]], widths[row])
                if width > 2 * widths[source]:
                    widths[source], pending[source] = width, True
