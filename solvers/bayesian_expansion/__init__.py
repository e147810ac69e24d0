"""Passage times in closed networks, from the chains of pairs of queues. Start at `passage.py`."""
