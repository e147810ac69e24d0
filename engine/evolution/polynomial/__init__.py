"""Chebyshev and Faber series, which need about the square root of uniformization's steps."""
