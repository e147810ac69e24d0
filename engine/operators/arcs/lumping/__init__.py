"""Lumping: a smaller chain, whose states are blocks of states that a question cannot tell apart."""
