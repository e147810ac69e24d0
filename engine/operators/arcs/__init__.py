"""The storage form that lists every transition, and the kernels that read it."""
