"""The Laplace transforms of the means of measures over time, from one solve for each s.

If y is the transform of the entries into each state, and h that of the stay there, then the mean of
f has the transform sum y f (1 - h) / s (Pyke, "Markov Renewal Processes with Finitely Many
States"). In a CTMC, the solver's y is already that of being in a state. The solver takes a state
that is never left as one whose weight is lost.
"""

import numpy as np

from sojourn.engine.laplace import lanes
from sojourn.engine.laplace.solver import TransformSolver
from sojourn.engine.laplace.sweeps import flow_on_arcs


class Occupancy:
    """Reads s times those transforms off a solution, and last the transform of `activity`."""

    def __init__(self, solver: TransformSolver, values: np.ndarray, activity: np.ndarray) -> None:
        """Both go by the states of this rank's part, and `values` by measure too. Collective."""
        self.solver, matrix, halo = solver, solver.matrix, solver.halo
        self.values, self.activity = np.zeros((halo.extent, len(values.T))), np.zeros(halo.owned)
        self.values[matrix.row_of], self.activity[matrix.row_of] = values, activity
        halo.forward(self.values)
        self._weighted = lanes.new_rows(halo.extent if solver.kinds.delays else 1)

    def __call__(self, s: np.ndarray, envelope: np.ndarray) -> np.ndarray:
        """Return this rank's share, with a row for each of the 8 s-points."""
        solver, matrix, work = self.solver, self.solver.matrix, self.solver.workspace()
        y, stopped = work.y[: solver.halo.owned], matrix.loss_rows
        if solver.kinds.delays is None:
            sums = s * lanes.unpacked(self.values[: len(y)].T @ y)
        else:
            staying = lanes.packed(solver.kinds.complements(s, envelope))
            weighted, rows = work._replace(y=self._weighted, table=staying), []
            for column in self.values.T:
                np.multiply(work.y, column[:, None], out=self._weighted)
                rows.append(flow_on_arcs(matrix, weighted))
            sums = lanes.unpacked(np.array(rows))
        sums += lanes.unpacked(self.values[stopped].T @ y[stopped])
        return np.vstack([sums, lanes.unpacked(self.activity @ y)]).T.copy()
