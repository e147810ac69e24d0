"""What the cycles of a chain are like. All functions are collective in the system's group."""

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.operators.transforms.matrix import inner_arcs
from sojourn.engine.operators.transforms.system import TransformSystem


def delays_on_cycles(system: TransformSystem) -> np.ndarray:
    """Mask the delays that may lie on a cycle."""
    matrix, kinds = system.matrix, system.kinds
    codes = np.zeros(len(matrix.kinds), np.bool_)
    found = np.zeros(len(kinds.delays or ()), np.int32)
    is_split = system.comm.size > 1  # cycles may then cross between the parts
    codes[matrix.codes if is_split else matrix.codes[inner_arcs(matrix)[0]]] = True
    found[kinds.numbers[matrix.kinds[codes]]] = 1
    return np.asarray(system.comm.max(found) > 0)


def longest_cycle(system: TransformSystem) -> int:
    """Estimate the longest cycle by distances to three states of a part's largest component."""
    matrix, length = system.matrix, 0
    if len(sizes := np.diff(matrix.bounds)):
        first, last = matrix.bounds[sizes.argmax() :][:2]
        goals = (first, (first + last) // 2, last - 1)
        length = max(_levels(matrix.starts, matrix.sources, first, last, goal) for goal in goals)
    return int(system.comm.sum(length))


@kernel
def _levels(starts: np.ndarray, sources: np.ndarray, first: int, last: int, goal: int) -> int:
    """Count the levels of a breadth-first search from `goal`, against a component's arcs.

    The component has the rows `first:last`. The arrays are those of an `OrderedMatrix`, which
    SciPy's search could read only as a copy.
    """
    levels, queue = np.zeros(last - first, np.int32), np.empty(last - first, np.int64)
    levels[goal - first], queue[0], length = 1, goal, 1
    for row in queue:  # every state is reached before its turn comes
        for source in sources[starts[2 * row + 1] : starts[2 * row + 2]]:
            if not levels[source - first]:
                levels[source - first], queue[length] = levels[row - first] + 1, source
                length += 1
    return int(levels.max())
