"""Saving a network's simulation, and taking it up again on any number of ranks."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.engine.simulation.networks.ensemble import Arrays, Window
from sojourn.engine.simulation.networks.equilibrium import GrowthWatch

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile
    from sojourn.cluster.checkpoint import Checkpoint

_PIECE = "simulation"
_LAYOUT = 1
"""The version of the saved records and of what they mean. A file that names none has the first."""


class SavedSimulation:
    """The latest window, its replications, and the watch on their growth. All collective."""

    def __init__(self, checkpoint: Checkpoint | None, watch: GrowthWatch, *asked: Any) -> None:
        """Only a run with the same `asked` (JSON values) is taken up."""
        self.checkpoint, self.watch, self._asked = checkpoint, watch, list(asked)

    def restore(self, window: Window) -> None:
        """Make a window of a new ensemble the saved one, if there is one."""
        checkpoint, ensemble = self.checkpoint, window.ensemble
        if checkpoint is None:
            return

        def read(file: CheckedFile) -> None:
            if (file.facts["asked"], file.facts.get("layout", 1)) != (self._asked, _LAYOUT):
                return
            with checkpoint.comm.together():
                cuts = np.append(0, file.read("lengths").cumsum()).tolist()
                spans = (slice(*cuts[number : number + 2]) for number in ensemble.numbers)
                own = [_unpacked(file.read("replications", span)) for span in spans]
                shared = _unpacked(file.read("window"))
            window.restore(shared, own)
            self.watch.restore(shared)
            checkpoint.resumed(f"the simulation, after {ensemble.count('events'):,} events")

        checkpoint.restore(_PIECE, read)

    def offer(self, window: Window) -> None:
        """Save the window if a checkpoint is due."""
        if self.checkpoint and self.checkpoint.due():
            self.save(window)

    def save(self, window: Window) -> None:
        """Save the window, if there is a checkpoint."""
        if self.checkpoint is None:
            return
        from sojourn.cluster.checked_files import Share

        shared, own = window.state()
        packed, common = list(map(_packed, own)), _packed({**shared, **self.watch.state()})
        lengths = np.array(list(map(len, packed)), np.int64)
        arrays: dict[str, np.ndarray | Share] = {
            "lengths": lengths,
            "replications": Share((int(lengths.sum()),), np.uint8, packed),
            "window": common[:0] if self.checkpoint.comm.rank else common,
        }
        self.checkpoint.save(_PIECE, {"asked": self._asked, "layout": _LAYOUT}, arrays)


def _packed(arrays: Arrays) -> np.ndarray:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return np.frombuffer(buffer.getbuffer(), np.uint8)


def _unpacked(data: np.ndarray) -> Arrays:
    with np.load(io.BytesIO(data.tobytes()), allow_pickle=False) as arrays:
        return dict(arrays)
