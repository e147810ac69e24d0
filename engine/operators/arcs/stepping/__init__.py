"""The matrix and the kernels behind `stepper`."""
