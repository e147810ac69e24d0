"""The links between blocks as the `Matrix` that lumping reads."""
