"""What doubles can hold. Every allowance for rounding is a multiple of `ROUNDING`."""

ROUNDING = 2.0**-53
"""The unit roundoff: the largest relative error of one operation."""
SUMMING = 128 * ROUNDING
"""The relative error of a pairwise sum of positive products, and of a few operations on it."""
UNDERFLOW = 1e-323
"""The absolute error of an operation whose result is subnormal."""
