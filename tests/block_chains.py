"""Chains of blocks, at any cut, and the same chains as stored arcs."""

import numpy as np

from sojourn.core.progress import Progress
from sojourn.statespace.blocks.generate import BlockGenerator
from sojourn.statespace.generator.assembly import compiled
from sojourn.statespace.layout import Overflow

_BEGIN = BlockGenerator.__init__


def block_chain(comm, model, upper=None, stop=None):
    """Generate by blocks, with these `upper` variables or else those of the chosen cut."""
    overflows, cut = [], None if upper is None else frozenset(upper)
    while True:
        try:
            code = compiled(comm, model, overflows, stop, None)
            generator = BlockGenerator(comm, code, Progress(), cut)
            while not generator.search.is_complete:
                generator.do_round()
            return generator.chain()
        except Overflow as overflow:
            overflows.append(overflow)


def choose_cuts(monkeypatch, choose):
    """Have every search for blocks that is given no cut take the variables `choose(code)`."""

    def begin_there(generator, comm, code, progress, cut=None, in_order=False):
        cut = frozenset(choose(code)) if cut is None else cut
        _BEGIN(generator, comm, code, progress, cut, in_order)

    monkeypatch.setattr(BlockGenerator, "__init__", begin_there)


def link_entries(links):
    """Return the global source, end and rate of each arc on all ranks, by a plain loop."""
    graph, (starts, runs) = links.graph, links.matrices
    firsts = np.cumsum([0, *links.comm.gather_arrays(links.sizes[: graph.rows])])
    entries = []
    for block in range(graph.rows):
        for link in range(graph.starts[block], graph.starts[block + 1]):
            code, source = graph.codes[link], graph.halo.to_global(graph.sources[[link]])[0]
            origin, top = firsts[source], firsts[graph.halo.first + block]
            for run in runs[starts[graph.delays[code]] : starts[graph.delays[code] + 1]]:
                rate = graph.rates[code] * run["rate"]
                corner = origin + run["source"], top + run["end"]
                entries += [(corner[0] + k, corner[1] + k, rate) for k in range(run["length"])]
    sources, ends, rates = links.comm.gather_arrays(np.reshape(entries, (-1, 3)).astype(float)).T
    return sources.astype(int), ends.astype(int), rates
