"""Pseudo-random numbers from global indices alone, so the number of ranks changes no result."""

import numpy as np


def scrambled(indices: np.ndarray, salt: int = 0) -> np.ndarray:
    """Hash int64 indices to 31 bits."""
    bits = (indices + (salt + 1) * 0x632BE59BD9B) * 0x2545F4914F6CDD1D
    bits = (bits ^ (bits >> 32)) * 0x369DEA0F31A53F85
    return (bits >> 33) & 0x7FFFFFFF


def uniforms(indices: np.ndarray, salt: int = 0) -> np.ndarray:
    """Return a number in [0, 1) for each index."""
    return scrambled(indices, salt) / 2.0**31
