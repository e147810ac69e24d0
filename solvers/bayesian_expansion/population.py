"""Keeps the mean queue lengths of all processes adding up to the population.

Without this their sum drifts downwards, every process's rates fall, and the passage never ends.
Each child's length n, given its parent's, is weighted by a common exp(tilt n), where tilt changes
at the rate -(d/dt of the sum of the means) / (the sum of the conditional variances).
"""

import numpy as np

from sojourn.core.jit import kernel
from sojourn.solvers.bayesian_expansion.generator import Product, Structure


@kernel
def restoring_rates(structure: Structure, work: Product, top: int, rates: np.ndarray) -> None:
    """Find each state's rate of growth that cancels what `work.out` does to the sum of the means.

    The parent in process `top` is the root.
    """
    pairs, longest = structure.pairs, structure.longest
    state, change = work.known.state, work.out
    drift = variance = 0.0
    for process in range(len(pairs)):
        height, width = longest[pairs[process, 0]] + 1, longest[pairs[process, 1]] + 1
        start = pairs[process, 2]
        stop = pairs[process + 1, 2] if process + 1 < len(pairs) else len(state)
        mass = jobs = mass_change = jobs_change = spread = 0.0
        for row in range(start, stop, width):
            at_root = (row - start) // width % height if process == top else 0
            row_mass = row_jobs = 0.0
            for n in range(width):
                row_mass += state[row + n]
                row_jobs += state[row + n] * n
                mass_change += change[row + n]
                jobs_change += change[row + n] * (n + at_root)
            mean = row_jobs / row_mass if row_mass > 0 else 0.0
            for n in range(width):
                rates[row + n] = n - mean if state[row + n] > 0 else 0.0
                spread += state[row + n] * (n - mean) ** 2
            mass += row_mass
            jobs += row_jobs + row_mass * at_root
        drift += (jobs_change - mass_change * jobs / mass) / mass
        variance += spread / mass
    tilt = -drift / (variance + 1e-6)
    for i in range(len(rates)):
        rates[i] *= tilt
