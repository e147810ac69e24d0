"""The semi-Markov side of stored arcs: all that the Laplace methods read from single transitions.

A `TimedChain` is a chain with its delays. `paths` follows its fixed delays, `shift` takes out its
least time, and `placement` turns it into the `TransformSystem` that is solved at each s-point.
"""
