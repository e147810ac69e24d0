"""Distributed boundary refinement, after Jet (Gilbert, Madduri, Boman and Rajamanickam).

In each round, boundary vertices propose moves, even slightly losing ones. A move is made if it
loses nothing once all better proposals are supposed made. Parts that grow too heavy then lose the
vertices that cost least, and the best balanced partition seen is kept. On the states themselves the
gains are those of the column-net cut; on coarser graphs the edge cut stands in for it.
"""

from collections.abc import Sequence

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.partition import gains as kernels
from sojourn.partition.graph import Graph
from sojourn.partition.hashing import scrambled

_REBALANCING_ROUNDS = 12
_KEY_BITS = 40
"""The bits of a key by which vertices are ranked: 12 for its cost, and the rest at random."""
_NET_ALLOWED_LOSS = 0.5
"""A state that would lose more than this share of its edges is unlikely to gain in nets."""


def refine(
    graph: Graph, parts: np.ndarray, count: int, heaviest: int, allowed_loss: Sequence[float]
) -> np.ndarray:
    """Improve the owned vertices' parts, of a load up to `heaviest` if possible. Collective.

    There is a round for each item c of `allowed_loss`, in which a vertex may propose a move whose
    gain >= -c * (the weight of its edges within its own part).
    """
    search = Search(graph, parts, count, heaviest)
    best, moved = None, np.empty(0, np.int64)
    for share in (None, *allowed_loss):
        if share is not None:
            moved = search.step(share, locked=moved)
        search.rebalance()
        score = max(search.part_loads.max(), heaviest), -search.saved
        if best is None or score < best:
            best, parts = score, search.moves.parts[: graph.halo.owned].copy()
    return parts


class Search:
    """A partition under refinement. All methods are collective."""

    def __init__(self, graph: Graph, parts: np.ndarray, count: int, heaviest: int) -> None:
        self.graph, self.halo, self.comm = graph, graph.halo, graph.comm
        self.count, self.heaviest = count, heaviest
        extent, order = self.halo.extent, graph.names()
        order *= 0x2545F4914F6CDD1D  # odd, so no two vertices tie
        targets, gains = np.full(extent, -1, np.int32), np.zeros(extent, np.int64)
        self.moves = kernels.VertexMoves(self.halo.extended(parts), targets, gains, order)
        self.part_loads = graph.loads_by(parts, count)
        self.saved = 0
        """What the cut has fallen by."""
        self._gain_bounds = np.zeros(extent, np.int64)
        """By vertex, an upper bound on gain + allowed loss. If negative, no move is tried."""
        self._sequential = np.zeros(extent, np.int64)

    def _nets_of(self, states: np.ndarray) -> np.ndarray:
        marks = np.zeros(self.halo.extent, np.uint8)
        kernels.mark_nets(self.graph.edges, states, marks)
        self.halo.reverse(marks, np.maximum)
        return np.flatnonzero(marks[: self.halo.owned].view(np.bool_))

    def _keep_proposals(self, vertices: np.ndarray, keep: np.ndarray) -> np.ndarray:
        """Withdraw all proposals but the masked ones."""
        self.moves.targets[vertices[~keep]] = -1
        return vertices[keep]

    def _use_net_gains(self, states: np.ndarray) -> None:
        """Replace edge gains by column-net gains. A state is a pin of one net per row entry."""
        graph, moves = self.graph, self.moves
        moves.gains[states] = -graph.loads[states]
        moves.gains[self.halo.owned :] = 0
        self.halo.forward(moves.targets)
        kernels.net_gains(graph.edges, self._nets_of(states), moves, self.count)
        self.halo.reverse(moves.gains)

    def _sequential_gains(self, movers: np.ndarray) -> np.ndarray:
        """Return the gains of the movers if they go in order of priority."""
        graph, moves, gains = self.graph, self.moves, self._sequential
        self.halo.forward(moves.targets)
        self.halo.forward(moves.gains)
        if not graph.of_states:
            kernels.sequential_edge_gains(graph.edges, movers, moves, gains)
        else:
            nets = self._nets_of(movers)
            gains[movers] = gains[self.halo.owned :] = 0
            kernels.sequential_net_gains(graph.edges, nets, moves, self.count, gains)
            self.halo.reverse(gains)
        return gains[movers]

    def _move(self, movers: np.ndarray) -> None:
        moves = self.moves
        self.saved += self.comm.sum(self._sequential_gains(movers).sum())
        self.part_loads += self.graph.loads_by(moves.targets[movers], self.count, movers)
        self.part_loads -= self.graph.loads_by(moves.parts[movers], self.count, movers)
        moves.parts[movers], moves.targets[movers] = moves.targets[movers], -1
        self.halo.forward(moves.parts)
        self._gain_bounds[movers] = self._gain_bounds[self.halo.owned :] = 0
        kernels.raise_gain_bounds(self.graph.edges, movers, moves, self._gain_bounds)
        self.halo.reverse(self._gain_bounds)

    def step(self, allowed_loss: float, locked: np.ndarray) -> np.ndarray:
        """Make one round of moves, and return the vertices that moved."""
        graph, moves = self.graph, self.moves
        candidates = self._gain_bounds[: self.halo.owned] >= 0
        candidates[locked] = False  # those moved last round, or they would oscillate
        vertices = np.flatnonzero(candidates)
        inside = kernels.propose(graph.edges, vertices, moves, np.ones(self.count, np.bool_))
        share = _NET_ALLOWED_LOSS if graph.of_states else allowed_loss
        bounds = moves.gains[vertices] + (share * inside).astype(np.int64)
        self._gain_bounds[vertices] = bounds
        vertices = self._keep_proposals(vertices, (bounds >= 0) & (moves.targets[vertices] >= 0))
        if graph.of_states:
            self._use_net_gains(vertices)
            limits = allowed_loss * graph.loads[vertices]
            vertices = self._keep_proposals(vertices, moves.gains[vertices] >= -limits)
        vertices = self._keep_proposals(vertices, self._sequential_gains(vertices) >= 0)
        self._move(vertices)
        return vertices

    def rebalance(self) -> None:
        """Move the cheapest vertices out of parts that are too heavy, into parts with room."""
        moves, owned, first = self.moves, self.halo.owned, self.halo.first
        for attempt in range(_REBALANCING_ROUNDS):
            room = self.heaviest - self.part_loads
            if room.min() >= 0:
                return
            # First try vertices whose gain bound is >= 0, then the whole boundary, then any.
            overloaded = (room < 0)[moves.parts[:owned]]
            is_tried = (self._gain_bounds[:owned] >= 0) | (attempt >= 2)
            vertices = np.flatnonzero(overloaded & is_tried)
            # Skip parts that are nearly full, which would be overloaded next.
            kernels.propose(self.graph.edges, vertices, moves, room >= max(room.mean() / 4, 1))
            if attempt >= 4:
                without_target = vertices[moves.targets[vertices] < 0]
                lightest = np.flatnonzero(room >= room.mean())
                draws = scrambled(without_target + first, attempt)
                moves.targets[without_target] = lightest[draws % len(lightest)]
            vertices = vertices[moves.targets[vertices] >= 0]
            if self.graph.of_states:
                self._use_net_gains(vertices)
            loads = self.graph.loads[vertices]
            keys = _cost_keys(-moves.gains[vertices] / loads, vertices + first)
            leaving = _cheapest(self.comm, moves.parts[vertices], keys, loads, -room, cover=True)
            vertices = self._keep_proposals(vertices, leaving)
            keys, loads = keys[leaving], loads[leaving]
            fitting = _cheapest(self.comm, moves.targets[vertices], keys, loads, room, cover=False)
            self._move(self._keep_proposals(vertices, fitting))
            if attempt >= 4 and not self.comm.any(fitting.any()):
                return


def _cost_keys(costs: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Return integers that rise with the cost, to two digits, and then at random."""
    levels = np.clip(np.frexp(np.abs(costs))[1] + 32, 0, 63) * 32
    levels += (np.frexp(np.abs(costs))[0] * 64).astype(np.int32) % 32
    levels = 2048 + np.sign(costs).astype(np.int64) * levels
    return levels << (_KEY_BITS - 12) | scrambled(names) >> (31 + 12 - _KEY_BITS)


def _cheapest(
    comm: Comm,
    groups: np.ndarray,
    keys: np.ndarray,
    loads: np.ndarray,
    quotas: np.ndarray,
    cover: bool,
) -> np.ndarray:
    """Mask the items of lowest key that just cover, or just fit in, each group's quota.

    The threshold is found digit by digit, so no items travel. Collective.
    """
    keys = groups.astype(np.int64) << _KEY_BITS | keys
    order = np.argsort(keys)
    rising, sums = keys[order], offsets_of(loads[order])
    bounds = np.arange(len(quotas)) << _KEY_BITS
    before = sums[np.searchsorted(rising, bounds)]
    digit = 8 if len(quotas) <= 16 else 4 if len(quotas) <= 4096 else 1
    for shift in reversed(range(0, _KEY_BITS, digit)):
        trials = bounds + (np.arange(1, 1 << digit)[:, None] << shift)
        below = comm.sum(sums[np.searchsorted(rising, trials)] - before)
        bounds += np.count_nonzero(below < quotas + (not cover), axis=0) << shift
    return keys < bounds[groups] + cover
