"""The memory model: what a chain of a given size takes, by storage form and by kind of work.

It serves dry runs, batch scripts and refusals alike. The figures were fitted to the `peak_bytes` of
runs on the models of `benchmarks/`.
"""

import enum
from typing import NamedTuple

RANK_BYTES = 175_000_000
"""What a rank takes without a chain: Python, its libraries and the kernels."""
_HELD_BYTES, _WRITTEN_BYTES = 40, 96
"""For a number in a table of states: on every rank, and on the one that writes it out."""


class Work(enum.Enum):
    """A stage of a job that may set its peak of memory."""

    LISTING = enum.auto()
    """Finding the states one by one, in a hash table."""
    PARSING = enum.auto()
    """Sorting the transitions of a text file."""
    BUILDING = enum.auto()
    GROWING = enum.auto()
    """Growing a region, and following the probability to its rim."""
    STEPS = enum.auto()
    """Following a distribution over time."""
    SOLVE = enum.auto()
    """A linear solve, with its proof."""
    LAPLACE = enum.auto()
    """Solving for transforms, if all ranks work on one matrix."""
    LANES = enum.auto()
    """What each further group of ranks adds to that, for s-points of its own."""
    LUMPING = enum.auto()
    SPREADING = enum.auto()
    """Giving each state its share of the long run of its lump, and measuring that."""


class ChainSize(NamedTuple):
    """What the memory of a chain depends on."""

    states: int
    transitions: float
    words: int = 1
    """The length of a key."""
    origin: Work = Work.BUILDING
    """The work that gives it its arcs."""
    storage: str = "arcs"

    def scaled_to(self, states: int) -> ChainSize:
        """Return the size of a like chain with so many states."""
        return self._replace(states=states, transitions=self.transitions / self.states * states)


class _Bytes(NamedTuple):
    """The peak of one kind of work, with the chain itself."""

    state: float
    arc: float = 0.0
    word: float = 0.0
    """For each word of a state's key."""


_OF_ARCS = {
    Work.LISTING: _Bytes(0, 0, 40),
    Work.PARSING: _Bytes(36, 56, 8),
    Work.BUILDING: _Bytes(8, 7.5, 8),
    Work.GROWING: _Bytes(120, 20, 24),
    Work.STEPS: _Bytes(36, 6, 8),
    Work.SOLVE: _Bytes(105, 8, 8),
    Work.LAPLACE: _Bytes(290, 10, 8),
    Work.LANES: _Bytes(257),
    Work.LUMPING: _Bytes(45, 9.5, 8),
    Work.SPREADING: _Bytes(48, 6, 8),
}
_OF_BLOCKS = _OF_ARCS | {
    Work.BUILDING: _Bytes(0.2),
    Work.STEPS: _Bytes(17),
    Work.SOLVE: _Bytes(72),
    Work.LUMPING: _Bytes(17),
    Work.SPREADING: _Bytes(36),
}
"""The Laplace methods list the arcs of blocks."""


def bytes_for(size: ChainSize, *works: Work) -> float:
    """Return the peak of these works, done one after another: over all ranks, beside their own."""
    table = _OF_BLOCKS if size.storage == "blocks" else _OF_ARCS
    return max(
        (each.state + each.word * size.words) * size.states + each.arc * size.transitions
        for each in map(table.__getitem__, works)
    )


def table_bytes(numbers: float, ranks: int) -> float:
    """Return what a table of states takes on so many ranks together, each of which holds it all."""
    return numbers * (_HELD_BYTES * ranks + _WRITTEN_BYTES)


def states_text(states: int, is_estimate: bool) -> str:
    """Write a number of states for a message. An estimate gets two digits."""
    if not is_estimate:
        return f"{states:,}"
    rounded = float(f"{states:.1e}")
    return f"about {rounded:,.0f}" if states < 1e15 else f"about {rounded:.1e}"
