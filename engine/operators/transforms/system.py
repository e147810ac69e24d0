"""The linear system y = a + y U(s) of a chain's transforms, at 8 s-points at a time.

U(s) holds each transition's probability times the transform of its delay, and a is the start. So y
is the transform of the entries into each state. In a CTMC it is that of being in the state.
"""

from functools import cached_property

import numpy as np

from sojourn.cluster.farm import Poll
from sojourn.cluster.halo import Halo
from sojourn.core.simd import LANES
from sojourn.engine.operators.transforms import lanes, sweeps
from sojourn.engine.operators.transforms.labels import Kinds, mirrored
from sojourn.engine.operators.transforms.matrix import OrderedMatrix
from sojourn.engine.operators.transforms.sweeps import FLOOR, FLOW, RESIDUAL, SETTLED, Workspace

_ARCS_PER_POLL = 1 << 19
_SWEEPS_PER_EXCHANGE = 32
"""The most sweeps between two exchanges of ghosts, on the way to an absolute tolerance."""
_SETTLING_PER_EXCHANGE = 8
"""The most sweeps between two exchanges of ghosts, on the way to a relative tolerance."""


class TransformSystem:
    """One part of the system, with its vector y. Collective in the group that holds the others.

    `load` sets the s-points, `sweep` or `settle` finds y, and the rest read sums off it.
    """

    def __init__(self, matrix: OrderedMatrix, halo: Halo, kinds: Kinds) -> None:
        self.matrix, self.halo, self.comm, self.kinds = matrix, halo, halo.comm, kinds
        self.size = max(1, self.comm.sum(halo.owned + len(matrix.sources)))
        """The states and arcs of all parts: the work of one pass."""
        self.fastest_rate = float(self.comm.max(matrix.exits.max(initial=1e-300)))
        """The largest exit rate of a CTMC."""
        self.largest_component = int(np.diff(matrix.bounds).max(initial=0))
        self.allowed = np.zeros(LANES)
        """By lane: the 1-norm of the residual that sweeps may leave."""
        self.visited = 0
        """The states and arcs that this rank has visited since `take_passes`."""

    @cached_property
    def work(self) -> Workspace:
        """This rank's own arrays, which are made when the first s-point is solved."""
        with self.comm.together():
            nonzero = np.zeros(self.halo.extent, np.uint8)
            nonzero[self.halo.owned :] = 1
            rows = self.halo.extent, self.largest_component, len(self.kinds.numbers), 1
            y, inflow, table, s = map(lanes.new_rows, rows)
        return Workspace(y, nonzero, inflow, table, s, np.zeros(LANES), np.zeros((3, LANES)))

    @property
    def y(self) -> np.ndarray:
        """The owned rows of the solution, packed as in `lanes`."""
        return self.work.y[: self.halo.owned]

    def load(self, points: np.ndarray, table: np.ndarray, allowed: np.ndarray | float = 0) -> None:
        """Set 8 s-points, the transform of each kind of arc at them, and the `allowed` residual."""
        work = self.work
        work.table[:], work.s[0] = lanes.packed(table), lanes.packed(mirrored(points))
        self.allowed[:] = allowed
        work.allowed[:] = self.allowed / max(2 * self.halo.total, 1)

    def take_passes(self) -> float:
        """Return the work since the last call, in passes over the matrix."""
        visited, self.visited = self.visited, 0
        return float(self.comm.sum(visited) / self.size)

    # Solving

    def has_converged(self, floor: float = 2 * FLOOR) -> bool:
        """Whether residual <= allowed + floor * flow, at every s-point."""
        sums = self.work.sums
        return bool((sums[RESIDUAL] <= self.allowed + floor * sums[FLOW]).all())

    def sweep(self, poll: Poll, cold: bool, passes: float, most: int = 1 << 40) -> bool:
        """Sweep for about so many passes, from y = 0 if `cold`. Say if it `has_converged`.

        A component is swept at `most` so many times before the next one is taken.
        """
        left = passes * self.size
        if self.comm.size > 1:
            most = min(most, _SWEEPS_PER_EXCHANGE, max(1, int(passes)))
        if cold:
            self.work.y[self.halo.owned :] = 0
        else:
            self.halo.forward(self.work.y)
        while True:
            visited, finished = self._sweep_components(poll, cold, most, left)
            if not finished:
                return False
            if self.comm.size > 1:
                # A ghost's change adds to the residual, times the weight of its arcs.
                change = self._exchange_ghosts()
                weighted = np.abs(change.real) + np.abs(change.imag)
                self.work.sums[RESIDUAL] += self._ghost_weights @ weighted
                self.work.sums[:] = self.comm.sum(self.work.sums)
                visited = max(self.comm.sum(visited), self.size)
            cold, left = False, left - visited
            if self.has_converged() or left <= 0:
                return self.has_converged()

    def settle(self, poll: Poll, most: int) -> tuple[np.ndarray, int]:
        """Sweep from y = 0 until each row is still beside its own value, or `most` times.

        Return which lanes have settled, and the sweeps that it took.
        """
        ghosts, is_split = self.work.y[self.halo.owned :], self.comm.size > 1
        ghosts[:], done = 0, 0
        while True:
            settled, count = np.ones(LANES), _SETTLING_PER_EXCHANGE if is_split else most
            taken, visited = sweeps.settle(self.matrix, self.work, not done, count, settled)
            self.visited += visited
            poll()
            if not is_split:
                return settled > 0, taken
            change, done = np.abs(self._exchange_ghosts()), done + count
            moving = (change > SETTLED * np.abs(lanes.unpacked(ghosts)) + 1e-307).any(axis=0)
            settled = self.comm.sum((moving | (settled == 0)).astype(np.int64)) == 0
            if settled.all() or done >= most:
                return settled, done

    def sweep_both_ways(self, x: np.ndarray, with_start: bool) -> None:
        """Apply a symmetric sweep to any vector x, in place. Without the start, it is linear."""
        self.halo.forward(x)
        sweeps.sweep_both_ways(self.matrix, self.work._replace(y=x), with_start)

    def _sweep_components(
        self, poll: Poll, cold: bool, most: int, most_arcs: float
    ) -> tuple[int, bool]:
        """Take each component once. Return the arcs visited, and whether the last was reached."""
        work, bounds = self.work, self.matrix.bounds
        work.sums[:] = 0
        component, begun, visited = 0, False, 0
        last, one_pass = len(bounds) - 1, self.comm.size > 1 or most == 1
        while component < last and (one_pass or visited < most_arcs):
            # A component that was begun is finished on its own, from its present y.
            matrix = self.matrix._replace(bounds=bounds[: component + 2] if begun else bounds)
            budget = 1 << 62 if one_pass else int(min(_ARCS_PER_POLL, most_arcs - visited + 1))
            component, more, begun = sweeps.gauss_seidel(
                matrix, work, component, cold and not begun, most, budget
            )
            visited += more
            poll()
        self.visited += visited
        if cold and component < last:  # the rest of y still belongs to the previous s-points
            self.y[bounds[component + begun] :] = 0
        return visited, component >= last

    def _exchange_ghosts(self) -> np.ndarray:
        """Refresh the ghosts of y, and return their changes."""
        ghosts = self.work.y[self.halo.owned :]
        before = ghosts.copy()
        self.halo.forward(self.work.y)
        return lanes.unpacked(ghosts - before)

    @cached_property
    def _ghost_weights(self) -> np.ndarray:
        matrix, halo = self.matrix, self.halo
        with self.comm.together():
            foreign = np.flatnonzero(matrix.sources >= halo.owned)
            weights = matrix.weights[matrix.codes[foreign]]
            return np.bincount(matrix.sources[foreign] - halo.owned, weights, len(halo.ghosts))

    # Sums over the solution. Each is this rank's share, by lane; none is collective.

    def arrived(self) -> np.ndarray:
        """Return the flow into the targets, which is the transform L(s) of the passage time."""
        return lanes.unpacked(sweeps.arrivals(self.matrix, self.work))

    def lost(self, values: np.ndarray | None = None) -> np.ndarray:
        """Return the flow that is lost, or that times each column of `values` by row."""
        rows, weights = self.matrix.loss_rows, self.matrix.loss_weights
        weights = weights if values is None else values[rows].T * weights
        return lanes.unpacked(weights @ self.y[rows])

    def on_moves(self, table: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """Sum y[source] * weight * table[kind] over the moves between states and into targets.

        The `table` is packed, and `y` is the solution unless another is given.
        """
        work = self.work._replace(table=table, y=self.work.y if y is None else y)
        total = sweeps.on_arcs(self.matrix, work) + sweeps.arrivals(self.matrix, work)
        return lanes.unpacked(total)

    def on_start(self, table: np.ndarray) -> np.ndarray:
        """Sum weight * table[kind] over the start, for a packed `table`."""
        return lanes.unpacked(self.matrix.start_weights @ table[self.matrix.start_kinds])
