"""The Laplace transforms of the means of measures over time, from one solve for each s.

If y is the transform of the entries into each state, and h that of the stay there, then the mean of
f has the transform sum y f (1 - h) / s (Pyke, "Markov Renewal Processes with Finitely Many
States"). In a CTMC, the solver's y is already that of being in a state. The solver takes a state
that is never left as one whose weight is lost.
"""

import numpy as np

from sojourn.engine.operators.transforms import lanes
from sojourn.engine.operators.transforms.labels import mirrored
from sojourn.engine.operators.transforms.system import TransformSystem


class Occupancy:
    """Reads s times those transforms off a solution, and last the transform of the activity."""

    def __init__(self, system: TransformSystem, columns: np.ndarray) -> None:
        """`columns` go by row of the system: one for each measure, and last the activity."""
        self.system, self.values = system, np.ascontiguousarray(columns[:, :-1])
        self.activity = columns[: system.halo.owned, -1].copy()
        self._weighted = lanes.new_rows(1 if system.kinds.delays is None else len(columns))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return this rank's share, with a row for each of the 8 s-points."""
        system, y = self.system, self.system.y
        if system.kinds.delays is None:
            sums = mirrored(points) * lanes.unpacked(self.values[: len(y)].T @ y)
        else:
            staying = lanes.packed(system.kinds.complements(points))
            flows = (np.multiply(system.work.y, f[:, None], self._weighted) for f in self.values.T)
            sums = np.array([system.on_moves(staying, flow) for flow in flows])
        sums += system.lost(self.values)
        return np.vstack([sums, lanes.unpacked(self.activity @ y)]).T.copy()
