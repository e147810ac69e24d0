"""Instants, and pairing heaps of the nodes that are due at them.

An instant is the sum of two doubles, held as the parts of a complex number. A duration thus keeps
all its digits however long the run, and fixed service times give exact atoms.
"""

import numpy as np

from sojourn.core.jit import inline
from sojourn.engine.simulation.networks.records import NONE


@inline
def after(instant: complex, delay: float) -> complex:
    """Return instant + delay, with the rounding error of the sum in its small part."""
    total = instant.real + delay
    added = total - instant.real
    error = (instant.real - (total - added)) + (delay - added) + instant.imag
    large = total + error
    return complex(large, error - (large - total))


@inline
def elapsed(start: complex, end: complex) -> float:
    """Return end - start, or 0 if rounding has put them out of order."""
    span = (end.real - start.real) + (end.imag - start.imag)
    return span if span > 0 else 0.0


@inline
def _meld(nodes: np.ndarray, one: int, other: int) -> int:
    """Hang the later of two roots under the earlier, and return that."""
    a, b = nodes[one], nodes[other]
    is_later = a.due.real > b.due.real
    if a.due.real == b.due.real:
        is_later = a.ticket > b.ticket if a.due.imag == b.due.imag else a.due.imag > b.due.imag
    root, child = (other, one) if is_later else (one, other)
    first = nodes[root].child
    nodes[child].sibling, nodes[child].above, nodes[root].child = first, root, child
    if first != NONE:
        nodes[first].above = child
    return root


@inline
def with_node(nodes: np.ndarray, root: int, node: int) -> int:
    """Add a node to a heap, and return the new root."""
    nodes[node].child = NONE
    return node if root == NONE else _meld(nodes, root, node)


@inline
def without_node(nodes: np.ndarray, root: int, node: int) -> int:
    """Take any node out of a heap, and return the new root."""
    if node == root:
        root = NONE
    else:
        above, sibling = nodes[node].above, nodes[node].sibling
        if nodes[above].child == node:
            nodes[above].child = sibling
        else:
            nodes[above].sibling = sibling
        if sibling != NONE:
            nodes[sibling].above = above
    # Its children are melded in pairs from the left, and the pairs from the right.
    pairs, child = NONE, nodes[node].child
    while child != NONE:
        pair, child = child, nodes[child].sibling
        if child != NONE:
            partner, child = child, nodes[child].sibling
            pair = _meld(nodes, pair, partner)
        nodes[pair].sibling, pairs = pairs, pair
    while pairs != NONE:
        pair, pairs = pairs, nodes[pairs].sibling
        root = pair if root == NONE else _meld(nodes, root, pair)
    return root
