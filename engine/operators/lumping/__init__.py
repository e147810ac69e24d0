"""Lumping: a smaller chain, whose states are lumps of states that a question cannot tell apart."""
