"""The transitions of a distributed chain of blocks, stored with the block that they enter.

States are numbered block after block, and a rank owns whole blocks. A link adds a scale times a
matrix to the rates from one block into another, or into itself. The rate of one of its arcs is that
product, rounded to a double. Parallel links, parallel arcs and self-loops stay as they are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.cluster.team import Team
from sojourn.statespace.arcs import Arcs, ArcsBuilder, Arrays
from sojourn.statespace.blocks.numbering import Numbering
from sojourn.statespace.blocks.pool import Pool, united

RUN = np.dtype([("source", "i4"), ("end", "i4"), ("length", "i8"), ("rate", "f8")])
"""The arcs from the positions source + k in one block to end + k in another, for k < length."""
RUN_WORDS = RUN.itemsize // 8
_SHARED_BYTES = 1 << 22


class Matrices(NamedTuple):
    """Matrix m is `runs[starts[m]:starts[m + 1]]`, by rising source. Matrix 0 has none."""

    starts: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, pool: Pool) -> Matrices:
        starts, words = pool.members()
        return cls(starts // RUN_WORDS, words.copy().view(RUN))

    @property
    def arc_counts(self) -> np.ndarray:
        """The number of arcs in each matrix."""
        return np.diff(offsets_of(self.runs["length"])[self.starts])

    def shared(self, comm: Comm) -> Matrices:
        """Return the matrices, held once by each node if they are large. Collective."""
        if self.runs.nbytes < _SHARED_BYTES:
            return self
        team = Team.of_node(comm)
        own = np.array_split(self.runs, team.comm.size)[team.comm.rank]
        return self._replace(**team.joined({"runs": own}))

    def transposed(self) -> Matrices:
        """Return each matrix transposed, under its number."""
        numbers = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        runs = self.runs.take(np.argsort(numbers << 32 | self.runs["end"], kind="stable"))
        runs["source"], runs["end"] = runs["end"].copy(), runs["source"].copy()
        return Matrices(self.starts, runs)


@dataclass(eq=False)
class Links:
    """The links into this rank's blocks, which never change. Making them is collective."""

    graph: Arcs
    """Its states are the blocks, its rates the scales, and its delays the numbers of matrices."""
    sizes: np.ndarray
    """int64: the states of each owned block, then of each ghost of the graph. None is 0."""
    matrices: Matrices
    """The same on all ranks."""
    numbers: Numbering | None = None
    """With a checkpoint only: each owned state's global index before any was moved or pruned."""

    def __post_init__(self) -> None:
        self.halo = Halo(self.comm, int(self.firsts[self.graph.rows]))
        """Which states each rank owns. It has no ghosts, as those go by whole blocks."""

    @property
    def comm(self) -> Comm:
        return self.graph.comm

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each block starts, and the last one ends, in a vector with the ghosts behind it."""
        return offsets_of(self.sizes)

    @cached_property
    def ends(self) -> np.ndarray:
        """The block that each link enters."""
        return np.repeat(np.arange(self.graph.rows, dtype=np.int32), np.diff(self.graph.starts))

    @property
    def arc_counts(self) -> np.ndarray:
        """The number of arcs of each link."""
        return self.matrices.arc_counts[self.graph.delays][self.graph.codes]

    @cached_property
    def arrays(self) -> Arrays:
        """The graph's starts, sources, codes, scales and matrices; then the `Matrices`.

        The codes always have 32 bits, so that a kernel is compiled only once.
        """
        starts, sources, codes, scales = self.graph.arrays
        return starts, sources, codes.astype(np.uint32), scales, self.graph.delays, *self.matrices

    @property
    def bytes(self) -> int:
        """The memory that this rank's links and the matrices take."""
        return sum(a.nbytes for a in (*self.graph.arrays, self.sizes, *self.matrices))

    @cached_property
    def reversed(self) -> Links:
        """The links of the transposed rate matrix. Collective on first use."""
        links = self.listed()
        links = links._replace(sources=links.ends, ends=links.sources)
        return linked(self.comm, self.sizes[: self.graph.rows], links, self.matrices.transposed())

    def listed(self) -> LinkList:
        """List the links into the owned blocks."""
        graph = self.graph
        sources, ends = map(graph.halo.to_global, (graph.sources, self.ends))
        return LinkList(sources, ends, graph.rates[graph.codes], graph.delays[graph.codes])

    def gathered(self) -> Links:
        """Return all links as a chain of this rank's own. Collective."""
        if self.comm.size == 1:
            return self
        gather, numbers = self.comm.gather_arrays, self.numbers
        if numbers is not None:
            numbers = Numbering(gather(numbers.bases), gather(numbers.words))
        sizes = gather(self.sizes[: self.graph.rows])
        return Links(self.graph.gathered(), sizes, self.matrices, numbers)


class LinkList(NamedTuple):
    """Links in any order. Blocks have their global numbers."""

    sources: np.ndarray
    ends: np.ndarray
    scales: np.ndarray
    matrices: np.ndarray


def assembled(comm: Comm, sizes: np.ndarray, links: LinkList, pool: Pool) -> Links:
    """Do as `linked`, for links whose matrices are members of this rank's own pool."""
    pool, renamed = united(comm, pool)
    return linked(comm, sizes, links._replace(matrices=renamed[links.matrices]), Matrices.of(pool))


def linked(comm: Comm, sizes: np.ndarray, links: LinkList, matrices: Matrices) -> Links:
    """Send links to the ranks that own their ends, given the owned blocks' sizes. Collective."""
    blocks = Halo(comm, len(sizes))
    sources, ends, scales, numbers = comm.route(blocks.owners(links.ends), *links)
    builder = ArcsBuilder(comm, np.bincount(ends - blocks.first, minlength=len(sizes)))
    order = np.argsort(ends, kind="stable")
    builder.put(0, sources[order], scales[order], numbers[order])
    graph = builder.finish()
    return Links(graph, graph.halo.extended(sizes), matrices.shared(comm))
