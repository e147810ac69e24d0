"""The DAG of a quasi product form: read from the user, or chosen from routing and load."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.core.errors import InputError
from sojourn.statespace.networks.network import Network

Stations = tuple[int, ...]
"""Station numbers, in rising order."""
Group = str | Sequence[str]
DagSpec = str | Sequence[Group] | Mapping[Any, Sequence[Group]]


@dataclass(frozen=True)
class Dag:
    """Each node's stations I(v), with its predecessors. A node comes after its predecessors."""

    predecessors: Mapping[Stations, tuple[Stations, ...]]

    def given(self, node: Stations) -> Stations:
        """Return P(v), the stations on which the node depends."""
        return tuple(sorted(i for before in self.predecessors[node] for i in before))

    def family(self, node: Stations) -> Stations:
        """Return D(v), the node's stations and those on which it depends."""
        return tuple(sorted(node + self.given(node)))

    @cached_property
    def node_of(self) -> dict[int, Stations]:
        return {i: node for node in self.predecessors for i in node}

    @cached_property
    def marginals(self) -> list[Stations]:
        """The families that lie inside no other: their distributions are the unknowns."""
        families = [self.family(node) for node in self.predecessors]
        return [one for one in families if not any(set(one) < set(other) for other in families)]

    def holder(self, stations: Iterable[int]) -> Stations | None:
        """Return the first marginal that has all these stations."""
        wanted = set(stations)
        return next((marginal for marginal in self.marginals if wanted <= set(marginal)), None)

    def home(self, node: Stations) -> Stations:
        """Return the marginal from which a node's distribution is read."""
        return self.holder(self.family(node)) or ()

    @cached_property
    def is_decomposable(self) -> bool:
        """Whether each P(v) lies in an earlier family, so that the marginals fit together."""
        earlier: list[set[int]] = [set()]
        for node in self.predecessors:
            if not any(set(self.given(node)) <= family for family in earlier):
                return False
            earlier.append(set(self.family(node)))
        return True

    def ancestors(self, stations: Iterable[int]) -> list[Stations]:
        """Return the nodes of these stations, and all from which a path leads to them."""
        found = {self.node_of[i] for i in stations}
        for node in reversed(list(self.predecessors)):
            if node in found:
                found.update(self.predecessors[node])
        return [node for node in self.predecessors if node in found]

    def text(self, names: Sequence[str]) -> str:
        """Write the DAG as `read_dag` reads it."""
        label = {node: "+".join(names[i] for i in node) for node in self.predecessors}
        parents = {before for all_before in self.predecessors.values() for before in all_before}
        parts = []
        for node, all_before in self.predecessors.items():
            parts += [f"{label[before]}>{label[node]}" for before in all_before]
            if not all_before and node not in parents:
                parts.append(label[node])
        return ",".join(parts)


def read_dag(network: Network, dag: DagSpec) -> Dag:
    """Read "product", text such as "a>b,a>c+d", a list of groups, or {node: its predecessors}.

    A station that is not named is a node of its own, without edges.
    """
    paths: list[Sequence[Group]]
    if isinstance(dag, str):
        parts = [] if dag == "product" else dag.split(",")
        paths = [
            [[name.strip() for name in group.split("+")] for group in part.split(">")]
            for part in parts
        ]
    elif isinstance(dag, Mapping):
        paths = [[node] for node in dag]
        for node, all_before in dag.items():
            listed = [all_before] if isinstance(all_before, str) else all_before
            paths += [[before, node] for before in listed]
    elif isinstance(dag, Iterable):
        paths = [[group] for group in dag]
    else:
        raise InputError(f"the DAG must be text, groups or a mapping, not {dag!r}")
    edges: dict[Stations, set[Stations]] = {}
    for path in paths:
        nodes = [_node(network, group) for group in path]
        for place, node in enumerate(nodes):
            edges.setdefault(node, set()).update(nodes[max(place - 1, 0) : place])
    for i, name in enumerate(network.names):
        holders = [node for node in edges if i in node]
        if len(holders) > 1:
            shown = " and ".join("+".join(network.names[j] for j in node) for node in holders[:2])
            raise InputError(f"the DAG has '{name}' in two nodes, {shown}; it may be in only one")
        if not holders:
            edges[i,] = set()
    predecessors = {node: tuple(sorted(edges[node])) for node in sorted(edges)}
    try:
        order = list(graphlib.TopologicalSorter(predecessors).static_order())
    except graphlib.CycleError as error:
        cycle = ">".join("+".join(network.names[i] for i in node) for node in error.args[1])
        raise InputError(f"the DAG has a cycle, {cycle}; leave out one of its edges") from None
    return Dag({node: predecessors[node] for node in order})


def _node(network: Network, group: Group) -> Stations:
    names = list(group) if isinstance(group, Iterable) and not isinstance(group, str) else [group]
    if not names or not all(name and isinstance(name, str) for name in names):
        raise InputError(
            "a station's name is missing in the DAG; write auto, product, edges as in a>b,a>c, "
            "or groups as in a+b,c"
        )
    return tuple(sorted({network.index(str(name)) for name in names}))


def choose_dag(network: Network, dimension: int) -> Dag:
    """Keep the strongest dependencies that marginals of `dimension` stations can hold (4.2).

    Stations join one at a time, each depending on part of one marginal: in two dimensions, this
    is Prim's maximum spanning tree.
    """
    if dimension == 1:
        return read_dag(network, "product")
    strength = _strengths(network)
    strength += strength.T
    left = sorted(range(len(strength)), key=lambda i: -network.stations[i].arrivals)
    offers: dict[int, tuple[float, list[int]]] = dict.fromkeys(left, (0.0, []))
    predecessors: dict[Stations, tuple[Stations, ...]] = {}
    while offers:
        chosen = max(offers, key=lambda i: offers[i][0])
        _, given = offers.pop(chosen)
        predecessors[chosen,] = tuple((i,) for i in sorted(given))
        for i, (best, held) in offers.items():
            closest = sorted([chosen, *given], key=(-strength[i]).__getitem__)[: dimension - 1]
            total = float(strength[i, closest].sum())
            if total and (total, len(closest)) > (best, len(held)):
                offers[i] = (total, closest)
    return Dag(predecessors)


def _strengths(network: Network) -> np.ndarray:
    """Weigh each route by its probability and the load of its source.

    A lightly loaded station's output is nearly a Poisson process, so little depends on its state.
    A queue at the start adds to the load, most for a station of like speed: a far faster one
    passes the burst on, and a far slower one stays busy whatever its pattern.
    """
    stations, routing = network.stations, network.routing_matrix()
    arrivals = np.array([s.arrivals for s in stations])
    fastest = np.array([min(max(s.rates) * s.servers, 1e300) for s in stations])
    flows = arrivals
    for _ in range(200):  # the traffic equations, but no station passes on more than it can serve
        flows = np.minimum(arrivals + flows @ routing, fastest)
    loads = flows / fastest + 1e-6  # routes from idle stations still count
    waiting = np.array([max(s.initial - s.servers, 0) for s in stations])
    likeness = np.minimum.outer(fastest, fastest) / np.maximum.outer(fastest, fastest)
    return routing * (loads[:, None] + (waiting / (waiting + 1))[:, None] * likeness)
