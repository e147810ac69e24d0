"""Discrete-event simulation of models, of stored chains and, in `networks`, of queueing networks.

Start at `passage.py`, `transient.py` or `networks/timing.py`. A run depends on its seed alone, and
not on the number of ranks.
"""
