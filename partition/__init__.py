"""Which rank owns which rows."""

METHODS = ("auto", "stripes", "metis", "hypergraph", "random")
"""The values of the option `partition`."""
