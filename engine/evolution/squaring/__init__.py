"""Repeated squaring of a small chain's dense matrix, whose cost grows with log(q t)."""
