"""The transposed rates of a chain of blocks, perhaps with a twin for each state."""

from dataclasses import replace

import numpy as np

from sojourn.statespace.blocks.links import RUN, LinkList, Links, Matrices, linked


def transposed(links: Links, twin_rate: float = 0.0) -> Links:
    """Return the links reversed. Collective.

    With a `twin_rate`, a rank's blocks are followed by a twin each, which enters it at that rate.
    """
    if not twin_rate:
        return replace(links.reversed, numbers=links.numbers)
    comm, halo, (starts, runs) = links.comm, links.graph.halo, links.reversed.matrices
    sizes, blocks = links.sizes[: halo.owned], 2 * halo.first + np.arange(halo.owned)
    lengths = np.unique(comm.gather_arrays(np.unique(sizes)))
    identities = np.zeros(len(lengths), RUN)
    identities["length"], identities["rate"] = lengths, 1.0
    from_twins = LinkList(
        blocks + halo.owned,
        blocks,
        np.full(halo.owned, float(twin_rate)),
        len(starts) - 1 + np.searchsorted(lengths, sizes),
    )
    moves = links.reversed.listed()
    moves = moves._replace(
        sources=moves.sources + halo.offsets[halo.owners(moves.sources)],
        ends=moves.ends + halo.first,
    )
    starts = np.append(starts, len(runs) + 1 + np.arange(len(lengths)))
    matrices = Matrices(starts, np.append(runs, identities))
    return linked(comm, np.tile(sizes, 2), LinkList(*map(np.append, moves, from_twins)), matrices)
