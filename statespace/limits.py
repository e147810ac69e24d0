"""The limits on model text, all well above real use, and on the size of a chain."""

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import LimitError, OutOfMemory, Place, TooManyStates
from sojourn.statespace.sizes import ChainSize, Work, bytes_for

FILE_BYTES = 16 << 20
"""The size of a model file."""
EXPRESSION_DEPTH = 1_000
"""Brackets or macros open at once. Flat sums and chains of `?:` may have any length."""
BLOCK_DEPTH = 50
"""Levels of process composition, or of C statements and function calls together."""
EXPANSION = 500_000
"""Terms that formulas, renamed modules, macros, functions and arrays add to the file's own."""
EXPANSION_PER_CHARACTER = 4
"""What each character of the file adds to `EXPANSION`."""
ARRAY_LENGTH = 10_000
"""Elements of an array, or variables of a listed state."""
INT_RANGE = -(1 << 31), (1 << 31) - 1
"""The range of an integer variable that declares none."""
WIDEST_RANGE = -(1 << 62), (1 << 62) - 1
"""The range of a variable that fills a word of a key."""
INITIAL_STATES = 100_000
"""States that satisfy `init ... endinit`."""
STRIPE_STATES = (1 << 31) - (1 << 28)
"""States on one rank, which leaves 32-bit indices room for ghosts."""


def past_limit(place: Place, what: str, limit: int) -> LimitError:
    """Return the error for text that is beyond one of these limits."""
    return LimitError(str(place.error(f"{what}; the limit is {limit:,}")))


def check_depth(depth: int, place: Place, what: str) -> None:
    """Refuse blocks of any kind that are nested beyond `BLOCK_DEPTH`."""
    if depth > BLOCK_DEPTH:
        raise past_limit(place, f"{what} are nested too deeply", BLOCK_DEPTH)


def check_states(states: int, max_states: int | None) -> None:
    """Refuse a chain of more states than the user allows."""
    if max_states is not None and states > max_states:
        raise TooManyStates(
            f"the chain has {states:,} states, more than {max_states:,}", "raise `max_states`"
        )


def check_share(guard: MemoryGuard, states: int, words: int, arcs: int) -> None:
    """Refuse the listed states of one rank as soon as it is clear that they cannot be solved."""
    _check_stripe(states)
    needed = bytes_for(ChainSize(states, arcs, words), Work.LISTING, Work.STEPS)
    if needed > guard.share:
        guard.require(needed, f"a chain that has grown past {states:,} states a rank")


def check_chain_size(
    comm: Comm, states: int, arcs: int, words: int, work: Work = Work.BUILDING
) -> None:
    """Refuse a chain of known size before the `work` that gives it its arcs. Collective."""
    guard = MemoryGuard(comm)
    with comm.together():
        needed = bytes_for(ChainSize(states, arcs, words), work) / comm.size
        guard.require(needed, f"a chain of {states:,} states and {arcs:,} arcs")
        _check_stripe(states / comm.size)


def _check_stripe(states: float) -> None:
    if states > STRIPE_STATES:
        raise OutOfMemory(f"one rank cannot hold over {STRIPE_STATES:,} states", "use more ranks")
