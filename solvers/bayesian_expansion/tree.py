"""The Bayesian tree: the user's own, or chosen by Casale's algorithm 2.

A tree is a list that gives each station's parent. The root is its own parent.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from sojourn.core.errors import ConvergenceError, InputError, suggestion
from sojourn.solvers.bayesian_expansion.equilibrium import Equilibrium
from sojourn.statespace.networks.network import Network

WEIGHTINGS = ("chow-liu", "entropy", "child-entropy")


def edge_costs(equilibrium: Equilibrium, weighting: str, *, neglect: float = 1e-14) -> np.ndarray:
    """Return the cost of giving station i the parent j, at [i, j].

    `entropy` is H(parent | child), as algorithm 2 has it; `child-entropy` is H(child | parent),
    as in eq. 31; `chow-liu` is minus the mutual information of eq. 22. A root costs nothing.
    """
    longest = equilibrium.longest_queues(neglect)
    alone = np.array([_entropy(equilibrium.single(i)) for i in range(len(longest))])
    joint = np.zeros((len(longest), len(longest)))
    for i, j in itertools.combinations(range(len(longest)), 2):
        joint[i, j] = joint[j, i] = _entropy(equilibrium.pair(i, j, (longest[i], longest[j])))
    known = {"entropy": alone[:, None], "child-entropy": alone, "chow-liu": alone[:, None] + alone}
    costs = joint - known[weighting]
    np.fill_diagonal(costs, 0.0)
    return costs


def cheapest_tree(costs: np.ndarray, needed: np.ndarray | None = None) -> list[int]:
    """Solve the binary program of eqs. 18 to 20.

    `needed[j, k]` says whether a process that holds station k needs the departure rate of j. By
    default all do. Every station must then be next to one end of every edge, which leaves only
    stars, rooted at the centre or at a leaf: few enough to try them all.
    """
    if needed is not None:
        return _branch_and_bound(costs, needed)
    # [root, centre]: all stations hang from the centre, and then the root's edge is turned round.
    totals = costs.sum(axis=0) - costs + costs.T
    tied = totals <= totals.min() + 1e-9
    centred = np.flatnonzero(tied.diagonal())
    root, centre = (centred[0], centred[0]) if len(centred) else np.argwhere(tied)[0]
    return [int(root if i in (root, centre) else centre) for i in range(len(costs))]


def _branch_and_bound(costs: np.ndarray, needed: np.ndarray, *, seconds: float = 60.0) -> list[int]:
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import coo_array

    size = len(costs)
    edge = np.arange(size * size).reshape(size, size)
    depth = size * size + np.arange(size)

    def rows(columns: np.ndarray, factors: Sequence[float], low: float, high: float) -> object:
        count, width = columns.shape
        entries = np.tile(factors, count), (np.repeat(np.arange(count), width), columns.ravel())
        return LinearConstraint(coo_array(entries, shape=(count, size * (size + 1))), low, high)

    i, w, j = np.indices((size,) * 3).reshape(3, -1)
    binding = (i != w) & (j != i) & (j != w) & (needed[j, i] | needed[j, w])
    next_to_edge = np.stack([edge[i, w], edge[j, i], edge[j, w], edge[w, j]], axis=1)[binding]
    child, parent = np.nonzero(~np.eye(size, dtype=bool))
    deeper = np.stack([edge[child, parent], depth[parent], depth[child]], axis=1)
    result = milp(
        np.append(costs, np.zeros(size)),
        integrality=np.arange(size * (size + 1)) < size * size,
        bounds=Bounds(0, np.append(np.ones(size * size), np.full(size, size - 1))),
        constraints=[
            rows(edge.diagonal()[None], [1] * size, 1, 1),  # eq. 18
            rows(edge, [1] * size, 1, 1),  # eq. 19
            rows(next_to_edge, [1, -1, -1, -1], -np.inf, 0),  # eq. 20
            rows(deeper, [size, 1, -1], -np.inf, size - 1),  # those three allow cycles
        ],
        options={"time_limit": seconds, "mip_rel_gap": 0.0},
    )
    if not result.success:
        raise ConvergenceError(
            f"no best tree was found in {seconds:g} s; search the stars alone, or give a tree"
        )
    return [int(parent) for parent in result.x[edge].argmax(axis=1)]


def users_tree(network: Network, tree: str | Mapping[str, str]) -> list[int]:
    """Read "PARENT>CHILD,..", with chains such as "a>b>c" and "a>*", or a {child: parent} table."""
    edges = _edges(network, tree) if isinstance(tree, str) else tree
    if not isinstance(edges, Mapping):
        raise InputError(f"tree must be text or a table from child to parent, not {tree!r}")
    parents = list(range(len(network.stations)))
    for child, parent in edges.items():
        parents[network.index(str(child))] = network.index(str(parent))
    roots = [name for i, name in enumerate(network.names) if parents[i] == i]
    if len(roots) > 1:
        raise InputError(
            f"the tree gives no parent to {', '.join(roots)}; only one may be its root"
        )
    for station in range(len(parents)):
        for _ in parents:
            station = parents[station]
        if parents[station] != station:
            raise InputError(f"the tree has a cycle through '{network.names[station]}'")
    return parents


def tree_text(network: Network, parents: Sequence[int]) -> str:
    """Write a tree in the form that `users_tree` reads."""
    names = network.names
    edges = [f"{names[parent]}>{names[i]}" for i, parent in enumerate(parents) if parent != i]
    return ",".join(edges) or f"{names[0]}>*"


def _edges(network: Network, text: str) -> dict[str, str]:
    edges: dict[str, str] = {}
    for chain in text.split(","):
        names = [name.strip() for name in chain.split(">")]
        if len(names) < 2 or not all(names):
            hint = suggestion(text, WEIGHTINGS) or (
                f"; use {', '.join(WEIGHTINGS)}, or edges PARENT>CHILD as in 'a>b,a>c'"
            )
            raise InputError(f"cannot read the tree '{text}'{hint}")
        for parent, child in itertools.pairwise(names):
            if parent == child:
                raise InputError(f"the tree has a cycle through '{child}'")
            if edges.setdefault(child, parent) != parent:
                raise InputError(f"the tree gives '{child}' two parents; it may have one")
    if "*" in edges and "*" not in network.names:
        centre = edges.pop("*")
        network.index(centre)
        named = {centre, *edges, *edges.values()}
        edges |= {name: centre for name in network.names if name not in named}
    return edges


def _entropy(probabilities: np.ndarray) -> float:
    positive = probabilities[probabilities > 0]
    return float(-positive @ np.log(positive))
