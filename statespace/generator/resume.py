"""Saving a search for states, and taking it up again on any number of ranks."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from sojourn.statespace.layout import Layout, Overflow
from sojourn.statespace.rowset import EMPTY, KeySet

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile
    from sojourn.cluster.checkpoint import Checkpoint

PIECE = "exploration"
_MAY_TURN = "may_turn_to_blocks"
"""Marks a search that goes on as an unbroken one would, which may be by blocks."""
_WORTH_SAVING_SECONDS = 2.0
_BATCH = 1 << 18


class SavedSearch:
    """The states found so far, and those still to be expanded. All methods are collective."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.comm = checkpoint, checkpoint.comm
        saved = checkpoint.restore(PIECE, lambda file: file.facts["overflows"]) or []
        self.overflows = [Overflow(*pair) for pair in saved]
        """They decide how states are packed. The generator adds to them."""
        self._saved_at = time.monotonic()

    def restore(
        self, layout: Layout, by_owner: Callable[[np.ndarray], list[np.ndarray]]
    ) -> tuple[KeySet, deque[np.ndarray]]:
        """Return this rank's known states and its queue: empty, if nothing usable was saved."""
        comm = self.comm

        def read(file: CheckedFile) -> tuple[KeySet, deque[np.ndarray]] | None:
            if file.facts["ranges"] != _ranges(layout):
                return None
            # Keys come in order of slot, which would pile them up in a table that is still small.
            known = KeySet(layout.words, 2 * file.rows("known") // comm.size + (1 << 14))
            queue: deque[np.ndarray] = deque()
            for name in ("known", "waiting"):
                stripe = file.stripe(name, comm)
                for turn in range(file.rows(name) // comm.size // _BATCH + 1):
                    first = min(stripe.start + turn * _BATCH, stripe.stop)
                    with comm.together():
                        keys = file.read(name, slice(first, min(first + _BATCH, stripe.stop)))
                    keys, _ = comm.exchange(by_owner(keys))
                    known.add(keys)
                    if name == "waiting" and len(keys):
                        queue.append(keys)
            self.checkpoint.resumed(f"the exploration, at {comm.sum(known.count):,} states")
            return known, queue

        return self.checkpoint.restore(PIECE, read) or (KeySet(layout.words), deque())

    def offer(
        self, layout: Layout, known: KeySet, waiting: Iterable[np.ndarray], finished: bool = False
    ) -> None:
        """Save if it is time to, or if a long search has just finished."""
        from sojourn.cluster.checked_files import Share, spans

        slow = finished and self.comm.any(time.monotonic() > self._saved_at + _WORTH_SAVING_SECONDS)
        if not (slow or self.checkpoint.due()):
            return
        blocks = (known.table[span] for span in spans(0, len(known.table)))
        found = (block[block[:, 0] != EMPTY] for block in blocks)
        waiting = list(waiting)
        arrays = {
            "known": Share((known.count, layout.words), np.int64, found),
            "waiting": Share((sum(map(len, waiting)), layout.words), np.int64, waiting),
        }
        overflows = [(overflow.name, int(overflow.value)) for overflow in self.overflows]
        facts = {"overflows": overflows, "ranges": _ranges(layout), _MAY_TURN: True}
        self.checkpoint.save(PIECE, facts, arrays)
        self._saved_at = time.monotonic()


def is_bound_to_arcs(checkpoint: Checkpoint) -> bool:
    """Whether a search was saved by a release that had no blocks. Collective."""
    return bool(checkpoint.restore(PIECE, lambda file: _MAY_TURN not in file.facts))


def _ranges(layout: Layout) -> dict[str, list[int]]:
    return {name: list(pair) for name, pair in layout.ranges.items()}
