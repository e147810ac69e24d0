"""Lumping: a smaller chain, whose states are lumps of states that a question cannot tell apart.

`refinement` guesses the lumps, and `rows` checks them. Both see a storage form only as a `Matrix`.
"""
