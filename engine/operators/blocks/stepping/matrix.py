"""Q/q of a chain of blocks, laid out for the steps of a team. `inflow` says how it is read."""

from functools import partial

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.cluster.team import Team
from sojourn.cluster.vectors import PAD, Ghosts, Layout
from sojourn.core.jit import kernel
from sojourn.core.simd import LANES
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.engine.operators.blocks.products import largest_degree
from sojourn.engine.operators.blocks.stepping.diagonal import BlockVector, uniform_links
from sojourn.engine.operators.blocks.stepping.inflow import (
    BAND,
    BLOCK,
    GROUP,
    LINK,
    NARROW,
    RUN,
    SCRATCH,
    STRIDE,
    TILE,
    WIDE,
    Bands,
    rows_within,
)
from sojourn.engine.operators.blocks.stepping.segments import Banded, banded, largest_by
from sojourn.engine.operators.stepper import MARGIN
from sojourn.engine.operators.stepping.tiles import (
    Form,
    Leaders,
    before,
    new_leaders,
    note_read,
    open_tile,
)
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links

_SLICE_COST = 8
"""The work of a slice beside its links, in narrow segments. A uniform link adds 1."""
_WIDE_COST = 4
"""The work of a wide segment."""
_LINK_COST = 40
"""The work of starting on a link."""
_DEEP = 128
"""If a block's links have more segments in a quad, in all, they are summed in runs."""
_SHALLOW = 4
"""A link with no more segments in a quad is never summed in runs."""
_OF_SCALE = 2
"""The roundings that a chance has from its scale, beyond those of a stored arc's."""


def laid_out(links: Links, exit_rates: BlockVector) -> Form:
    """Lay out the links of a chain without self-loops for steps. Collective."""
    comm, graph = links.comm, links.graph
    origins = graph.halo.extended(links.halo.first + links.firsts[: graph.rows])[graph.rows :]
    ghosts = Ghosts(origins, links.sizes[graph.rows :], partial(BlockExchange, links))
    layout = Layout(links.halo, Team.of_node(comm), TILE, ghosts)
    tops = np.append(PAD + layout.first + links.firsts[: graph.rows], layout.places)
    rate = MARGIN * comm.max(exit_rates.largest()) or 1.0
    matrices, parts, additions = _linked(links, tops, rate)

    blocks, team = parts["blocks"], layout.team
    edges = np.append(np.arange(layout.first, layout.last, TILE), layout.last) - layout.first
    firsts = links.firsts[: graph.rows + 1]
    lowest = np.searchsorted(firsts[1:], edges[:-1], "right")
    parts["overlaps"] = overlaps = np.column_stack([lowest, firsts[:-1].searchsorted(edges[1:])])
    leaders, costs = new_leaders(layout, TILE), np.zeros(len(overlaps), np.int64)
    work = np.diff(_WIDE_COST * matrices.starts[:, WIDE] + matrices.starts[:, NARROW])
    _survey((overlaps, blocks, parts["links"], work, matrices.reads), leaders, costs)

    parts["profiles"] = np.append(exit_rates.profiles / -rate, np.zeros(STRIDE))
    blocks["constant"] = exit_rates.constants / -rate
    blocks["profile"] = exit_rates.starts[exit_rates.kinds]
    blocks["profile"] += before(team.comm, len(parts["profiles"]))
    overlaps += before(team.comm, len(blocks))
    for name in ("first", "middle", "last"):
        blocks[name] += before(team.comm, len(parts["links"]))
    bands = Bands(
        **team.joined(parts),
        starts=matrices.starts,
        segments=matrices.segments,
        column_bits=matrices.column_bits,
        patterns=matrices.patterns,
        scratch=mapped_zeros(SCRATCH, np.float64),
    )
    in_row = min(additions, largest_degree(links)) + _OF_SCALE
    return Form(bands, layout, rate, leaders, costs, in_row, largest_degree(links.reversed))


def _linked(
    links: Links, tops: np.ndarray, rate: float
) -> tuple[Banded, dict[str, np.ndarray], int]:
    """Describe the matrices, and this rank's blocks and links, given where each block starts.

    With them comes a bound on the additions that a term of an inflow goes through. Collective.
    """
    graph, ends, (uniform, runs) = links.graph, links.ends, uniform_links(links)
    others = np.delete(np.arange(len(ends)), uniform)
    numbers, other_ends = graph.delays[graph.codes[others]], ends[others]
    heights = largest_by(numbers, links.sizes[other_ends], len(links.matrices.starts) - 1)
    heights = links.comm.max(heights)  # all ranks number the bands alike
    with links.comm.together():
        matrices = banded(links.matrices, heights)

    listed, scales = np.zeros(len(ends), LINK), graph.rates[graph.codes]
    scales[uniform] *= runs["rate"]
    scales[others] = np.ldexp(scales[others], matrices.exponents[numbers])
    listed["origin"], listed["scale"] = tops[graph.sources], scales / rate
    listed["origin"][uniform] += runs["source"]
    listed["bands"][others] = matrices.firsts[numbers]

    by_block = partial(np.bincount, minlength=graph.rows)
    layers, uniforms = matrices.layers[numbers], by_block(ends[uniform])
    is_deep = (by_block(other_ends, layers) > _DEEP)[other_ends] & (layers > _SHALLOW)
    listed["is_deep"][others] = is_deep
    additions = by_block(other_ends, np.where(is_deep, matrices.widths[numbers] // RUN + 1, layers))
    additions = np.maximum(additions + 2 * RUN * (by_block(other_ends, is_deep) > 0), GROUP)
    additions += uniforms // GROUP + 1

    blocks = np.zeros(graph.rows, BLOCK)
    blocks["top"], blocks["size"] = tops[: graph.rows], links.sizes[: graph.rows]
    blocks["first"], blocks["last"] = graph.starts[:-1], graph.starts[1:]
    blocks["middle"] = blocks["last"] - uniforms
    order = np.append(others, uniform)
    listed = listed[order[np.argsort(ends[order], kind="stable")]]
    return matrices, {"blocks": blocks, "links": listed}, int(additions.max(initial=0))


@kernel
def _survey(matrix: Arrays, leaders: Leaders, costs: np.ndarray) -> None:
    """List what each of this rank's tiles reads, and add up its work."""
    overlaps, blocks, links, work, reads = matrix
    for tile in range(len(overlaps)):
        open_tile(leaders, tile)
        for number in range(overlaps[tile, 0], overlaps[tile, 1]):
            block = blocks[number]
            low, high = rows_within(block, leaders.first + tile)
            slices = (high - low) // LANES + 1
            costs[tile] += slices * (_SLICE_COST + block.last - block.middle)
            costs[tile] += _LINK_COST * (block.last - block.first)
            for at in range(block.first, block.last):
                origin, bands = links[at].origin - PAD, links[at].bands
                if at >= block.middle:
                    note_read(leaders, tile, origin + low, origin + high - 1)
                    continue
                for band in range(bands + low // BAND, bands + (high + BAND - 1) // BAND):
                    if reads[band, 0] <= reads[band, 1]:
                        note_read(leaders, tile, origin + reads[band, 0], origin + reads[band, 1])
                        costs[tile] += work[band]
