"""One run of a network, which can be continued at any time."""

from collections.abc import Mapping

import numpy as np

from sojourn.engine.simulation.networks.events import run_events
from sojourn.engine.simulation.networks.records import NODE, Floor

_FEWEST_NEW_NODES = 64
_DURATIONS = 1 << 14
"""The timings that may end in one call of the kernel."""
_CHANGING = ("counters", "nodes", "stations", "stream")
"""The fields of a `Floor` that a checkpoint restores whole."""
_TALLIES = ["updated", "area", "square_area", "jobs"]
"""The fields of a handling that change. The others come from the blueprint, never from a file."""


class Replication:
    """Drives the kernel on one `Floor`, and gives it more room whenever it stops for that."""

    def __init__(self, floor: Floor) -> None:
        self._floor, self._read_at = floor, 0.0

    def state(self) -> dict[str, np.ndarray]:
        """Return all that changes as the replication runs."""
        return {name: getattr(self._floor, name) for name in _CHANGING} | {
            "handlings": self._floor.handlings,
            "read_at": np.array(self._read_at),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from a `state`."""
        floor, self._read_at = self._floor, float(state["read_at"])
        floor.handlings[_TALLIES] = state["handlings"][_TALLIES]
        self._floor = floor._replace(
            **{name: state[name].view(getattr(floor, name).dtype) for name in _CHANGING}
        )

    def count(self, name: str) -> int:
        """Return one of the `COUNTERS`."""
        return int(self._floor.counters[name][0])

    @property
    def now(self) -> float:
        """The simulated time."""
        return float(self._floor.counters["now"][0].real)

    @property
    def nodes_in_use(self) -> int:
        """The number of nodes that are not spare."""
        return len(self._floor.nodes) - self.count("spare")

    @property
    def jobs(self) -> np.ndarray:
        """The number of jobs present, by handling."""
        return self._floor.handlings["jobs"]

    def advance(self, last_step: int, kept_share: float) -> np.ndarray:
        """Go on to a step, and return a share of the durations of the timings that end."""
        self._floor.counters["kept_share"] = kept_share
        found = [np.empty(0)]
        while self.count("steps") < last_step:
            if self.count("spare") < self.count("headroom"):
                self._add_nodes()
            durations = np.empty(len(self._floor.nodes) + _DURATIONS)
            run_events(self._floor._replace(durations=durations), last_step)
            found.append(durations[: self.count("ended")].copy())
            self._floor.counters["ended"] = 0
        return np.concatenate(found)

    def _add_nodes(self) -> None:
        counters, old = self._floor.counters[0], self._floor.nodes
        added = len(old) // 4 + _FEWEST_NEW_NODES + self.count("headroom")
        nodes = np.zeros(len(old) + added, NODE)
        nodes.view(np.uint8)[: old.nbytes] = old.view(np.uint8)  # far faster than field by field
        nodes["next"][len(old) :] = np.r_[len(old) + 1 : len(nodes), counters["free"]]
        counters["free"], counters["spare"] = len(old), counters["spare"] + added
        self._floor = self._floor._replace(nodes=nodes)

    def take_occupancy(self) -> tuple[float, np.ndarray, np.ndarray]:
        """Return a `Tally`'s span, area and square area since the last call."""
        handlings, now = self._floor.handlings, self._floor.counters["now"][0]
        waited = now - handlings["updated"]
        open_area = self.jobs * (waited.real + waited.imag)
        found = (
            self.now - self._read_at,
            handlings["area"] + open_area,
            handlings["square_area"] + open_area * self.jobs,
        )
        handlings["area"], handlings["square_area"], handlings["updated"] = 0.0, 0.0, now
        self._read_at = self.now
        return found

    def older_than(self, age: float) -> int:
        """Count the timings that have been under way for longer."""
        nodes = self._floor.nodes
        return int(((nodes["is_timed"] > 0) & (nodes["since"].real < self.now - age)).sum())
