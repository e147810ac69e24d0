"""The elimination tree of a graph in some order, and its supernodes.

States are numbered by their step of elimination. One more, the sink, stands for the leak: it comes
last, and is the parent of every root.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import inline, kernel
from sojourn.engine.linear.elimination.ordering import Adjacency


class Tree(NamedTuple):
    """An elimination tree, with its steps in postorder."""

    order: np.ndarray
    """By step: its state."""
    position: np.ndarray
    """By state: its step."""
    parents: np.ndarray
    counts: np.ndarray
    """By step: how many later states it is joined to when its turn comes."""


class Supernodes(NamedTuple):
    """Runs of steps that are treated as joined to each other, and to the same later ones."""

    firsts: np.ndarray
    """Supernode s has the steps `firsts[s]:firsts[s + 1]`."""
    owners: np.ndarray
    """By step: its supernode."""
    offsets: np.ndarray
    members: np.ndarray
    """Rising in `offsets[s]:offsets[s + 1]`: the steps of s, those they are joined to, the sink."""
    starts: np.ndarray
    """Step k has the entries `starts[k]:starts[k + 1]`, one for each member that follows it."""


def elimination_tree(graph: Adjacency, order: np.ndarray) -> Tree:
    """Return the tree of an order with the same fill, in nearly linear time."""
    size = graph.size
    position, parents, sizes, renamed, ancestors = np.ones((5, size + 1), np.int64)
    position[order] = np.arange(size)
    _find_parents(graph, order, position, (parents, sizes, renamed, ancestors))
    position = renamed[position[:size]]
    old = np.empty(size, np.int64)
    old[renamed[:size]] = np.arange(size)
    tree = Tree(order[old], position, renamed[parents[old]], np.zeros(size + 1, np.int64))
    _count(graph, tree, sizes[old], np.full(size, -1), np.arange(size + 1))
    return tree._replace(counts=tree.counts[:size] - 1)


@kernel
def _find_parents(
    graph: Adjacency, order: np.ndarray, position: np.ndarray, arrays: tuple[np.ndarray, ...]
) -> None:
    """Liu's algorithm. Then each subtree takes the last free places before its parent."""
    starts, neighbours = graph
    parents, sizes, postorder, ancestors = arrays
    sink = len(order)
    for step in range(sink):
        parents[step] = ancestors[step] = sink
        for edge in range(starts[order[step]], starts[order[step] + 1]):
            below = position[neighbours[edge]]
            while below < step:
                above, ancestors[below] = ancestors[below], step
                if above == sink:
                    parents[below] = step
                    sizes[step] += sizes[below]
                below = above
    free = ancestors
    postorder[sink] = free[sink] = sink
    for step in range(sink - 1, -1, -1):
        postorder[step] = free[step] = free[parents[step]] - 1
        free[parents[step]] -= sizes[step]


@kernel
def _count(
    graph: Adjacency, tree: Tree, sizes: np.ndarray, last_leaves: np.ndarray, ancestors: np.ndarray
) -> None:
    """Gilbert, Ng and Peyton's column counts, the diagonal included.

    A row's subtree adds 1 at each of its leaves, and takes 1 where two of them meet and above its
    root. A count is the sum over all descendants.
    """
    starts, neighbours = graph
    order, position, parents, counts = tree
    for step in range(len(order)):
        counts[step] += sizes[step] == 1
        for edge in range(starts[order[step]], starts[order[step] + 1]):
            row = position[neighbours[edge]]
            if row > step:
                meeting, last_leaves[row] = last_leaves[row], step
                if meeting <= step - sizes[step]:
                    counts[step] += 1
                    if meeting >= 0:
                        while ancestors[meeting] != meeting:
                            ancestors[meeting] = ancestors[ancestors[meeting]]
                            meeting = ancestors[meeting]
                        counts[meeting] -= 1
        ancestors[step] = parents[step]
        counts[parents[step]] += counts[step] - 1


def group(tree: Tree, widest: int) -> np.ndarray:
    """Return the `firsts` of supernodes that store few zeros."""
    begins = np.ones(len(tree.order) + 1, np.bool_)
    _group(tree.parents, tree.counts, widest, begins)
    return np.flatnonzero(begins)


@kernel
def _group(parents: np.ndarray, counts: np.ndarray, widest: int, begins: np.ndarray) -> None:
    """Join a step to the next supernode if its row, padded to that, grows by at most a quarter."""
    last = len(parents) - 1
    for step in range(len(parents) - 2, -1, -1):
        stored = last - step + counts[last]
        if parents[step] <= last < step + widest and stored <= 1.25 * counts[step] + 2:
            begins[step + 1] = False
        else:
            last = step


def supernodes(graph: Adjacency, tree: Tree, firsts: np.ndarray) -> Supernodes:
    """List the members and entries of the supernodes that begin at the steps `firsts`."""
    widths, lasts = np.diff(firsts), firsts[1:] - 1
    owners = np.repeat(np.arange(len(widths) + 1), np.append(widths, 1))
    offsets = offsets_of(widths + tree.counts[lasts] + 1)
    members = np.full(offsets[-1], graph.size, np.int32)
    lengths = np.repeat(tree.counts[lasts] + lasts + 1, widths) - np.arange(firsts[-1])
    nodes = Supernodes(firsts, owners, offsets, members, offsets_of(lengths))
    _list_members(graph, tree, nodes, owners[tree.parents[lasts]], offsets.copy())
    return nodes


@kernel
def _list_members(
    graph: Adjacency, tree: Tree, nodes: Supernodes, above: np.ndarray, cursors: np.ndarray
) -> None:
    """A step is a member of each supernode on the way up from an earlier neighbour to its own."""
    starts, neighbours = graph
    order, position, owners, members = tree.order, tree.position, nodes.owners, nodes.members
    for step in range(len(order)):
        own = owners[step]
        members[cursors[own]] = step
        cursors[own] += 1
        for edge in range(starts[order[step]], starts[order[step] + 1]):
            node = owners[position[neighbours[edge]]]
            while node < own and members[cursors[node] - 1] != step:
                members[cursors[node]] = step
                cursors[node] += 1
                node = above[node]


@inline
def find_member(members: np.ndarray, begin: int, end: int, step: int) -> int:
    """Return the place of a step that is in `members[begin:end]`: at once, if it is the first."""
    while members[np.uint64(begin)] != step:
        middle = (begin + 1 + end) >> 1
        if members[np.uint64(middle)] <= step:
            begin = middle
        else:
            begin, end = begin + 1, middle
    return begin
