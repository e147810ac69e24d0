"""The memory of an iterative solve, beside that of the chain's transitions."""

import numpy as np

SINGLE_STATES = 200_000
"""From so many states on, rounds of iteration are tried in single precision."""
_ROUND_VECTORS = 7.5
"""Those of BiCGSTAB, with its scratch and weights, and half a vector of ghosts."""
_PROOF_VECTORS = 5
"""In doubles: x, the scale, the supersolution, a correction and the residual that it answers."""


def solve_bytes(states: int) -> float:
    """Return the bytes for each state that a proven solve takes at its peak, as a rule.

    A large chain that is stiff, or whose rare states matter, needs as many as a small one.
    """
    return 8 * _PROOF_VECTORS + round_bytes(np.float32 if states >= SINGLE_STATES else np.float64)


def round_bytes(precision: type) -> float:
    """Return the bytes for each state that a round of iteration holds while it runs."""
    return _ROUND_VECTORS * np.dtype(precision).itemsize
