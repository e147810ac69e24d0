"""Transients of a small chain over a huge q*t, by squaring its matrix of transition probabilities.

Nothing is subtracted, so each squaring at most doubles an entry's relative error and adds one
rounding for each state. The work grows with the logarithm of q*t.
"""

import numpy as np

from sojourn.statespace.arcs import Arcs

MOST_STATES = 1024
_TERMS = 25
"""Of the Poisson series for at most one step on average; the rest is below 1e-25."""


def squared_distributions(
    arcs: Arcs, start: np.ndarray, rate: float, times: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the distribution at each time, and a bound on its error in the 1-norm. One rank."""
    step = arcs.to_scipy().toarray().T / rate
    step += np.diag(1 - step.sum(axis=1))
    fractions, whole = np.modf(times * rate)
    states = _short_run(np.tile(start, (len(times), 1)), step, fractions[:, None])
    power = _short_run(np.eye(arcs.rows), step, 1.0)
    while whole.any():
        whole, odd = np.divmod(whole, 2)
        states[odd > 0] = states[odd > 0] @ power
        power = power @ power
        power[power < 1e-150] = 0.0  # subnormal products take a hundred times as long
        power /= power.sum(axis=1, keepdims=True)
    return states, min(2.0, 4 * (arcs.rows + _TERMS) * 2.0**-53 * (rate * times.max() + 1))


def _short_run(states: np.ndarray, step: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    total = states.copy()
    for count in range(1, _TERMS):
        states = states @ step * (mean / count)
        total += states
    return total * np.exp(-mean)
