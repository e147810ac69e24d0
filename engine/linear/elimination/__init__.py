"""Sparse elimination without subtraction, on one rank. Start reading at `factors.py`."""
