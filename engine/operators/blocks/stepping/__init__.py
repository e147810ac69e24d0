"""A chain of blocks as the step kernels read it."""
