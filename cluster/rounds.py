"""Rounds of work in chunks, which the kernels of a team share out with no message.

A rank claims its own chunks first, which its cache holds, and then any that others have not begun.
So a round waits for unfinished work, but never for a rank that is late or has no core. Whoever
finishes the last chunk opens the next round.
"""

import numpy as np

from sojourn.core import atomics
from sojourn.core.jit import inline

LINE = 16
"""Words between counters, which must not share a cache line or its prefetched neighbour."""
CLOCK, _DONE, _CLAIMS = 0, LINE, 2 * LINE
"""A board holds the open round, its count of finished chunks, and each chunk's next round."""
_REACH = 64
"""How many chunks of others a rank looks at."""
_SPINS = 4000


def board_size(chunks: int) -> int:
    return _CLAIMS + LINE * chunks


def set_board(board: np.ndarray, now: int) -> None:
    """Open the round `now`. No kernel may be using the board."""
    board[:] = now
    board[_DONE] = 0


@inline
def turns(own: tuple[int, int], chunks: int) -> int:
    """Return how many chunks a rank tries to claim, if its own are the range `own`."""
    return min(own[1] - own[0] + _REACH, chunks)


@inline
def claim(board: np.ndarray, now: int, own: tuple[int, int], chunks: int, turn: int) -> int:
    """Return the chunk of this turn, or -1 if it is taken. Others' go from their far end."""
    chunk = own[0] + turn if turn < own[1] - own[0] else own[1] - 1 - turn
    chunk += chunks if chunk < 0 else 0
    at = _CLAIMS + LINE * chunk
    is_won = atomics.load(board, at) == now and atomics.replace(board, at, now, now + 1)
    return chunk if is_won else -1


@inline
def report(board: np.ndarray, finished: int, chunks: int) -> bool:
    """Count finished chunks, and return whether they were the round's last."""
    if finished == chunks:
        return True
    return finished > 0 and atomics.add(board, _DONE, finished) + finished == chunks


@inline
def open_round(board: np.ndarray, now: int) -> None:
    """Let all ranks go on to the round `now`."""
    board[_DONE] = 0
    atomics.store(board, CLOCK, now)


@inline
def ends_soon(board: np.ndarray, now: int) -> bool:
    """Spin for some microseconds, and return whether the round `now` has ended."""
    for _ in range(_SPINS):
        if atomics.load(board, CLOCK) != now:
            return True
        atomics.pause()
    return False
