"""Transient queue lengths of open networks, from marginals along a DAG. Start at `transient.py`."""
