"""Shift-and-invert Krylov, whose cost does not depend on q*t."""
