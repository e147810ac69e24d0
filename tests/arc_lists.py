"""Chains as plain lists of arcs: (sources, ends, rates)."""

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.statespace.arcs import ArcsBuilder
from sojourn.statespace.blocks.links import RUN, LinkList, Matrices, linked


def as_arcs(size, sources, ends, rates, comm=None, cuts=None):
    """With a communicator, rank r owns the states `cuts[r]:cuts[r + 1]`."""
    first, last = (0, size) if comm is None else cuts[comm.rank : comm.rank + 2]
    sources, ends = np.asarray(sources, np.int64), np.asarray(ends, np.int64)
    own = np.flatnonzero((first <= ends) & (ends < last))
    own = own[np.argsort(ends[own], kind="stable")]
    builder = ArcsBuilder(comm or Comm(), np.bincount(ends[own] - first, minlength=last - first))
    builder.put(0, sources[own], np.asarray(rates, float)[own])
    return builder.finish()


def as_links(size, sources, ends, rates, comm, cuts, length):
    """Do the same in blocks of up to `length` states. Each link has a matrix of its own."""
    firsts = np.union1d(np.arange(0, size, length), cuts)
    origins, tops = (np.searchsorted(firsts, states, "right") - 1 for states in (sources, ends))
    pairs, numbers = np.unique(origins * len(firsts) + tops, return_inverse=True)
    order = np.lexsort((sources, sources - ends, numbers))
    steps = np.diff(np.array([numbers, sources, ends, rates])[:, order], prepend=-2).T
    starts = np.flatnonzero((steps != [0, 1, 1, 0]).any(axis=1))
    runs, heads = np.zeros(len(starts), RUN), order[starts]
    runs["source"], runs["end"] = (sources - firsts[origins])[heads], (ends - firsts[tops])[heads]
    runs["length"], runs["rate"] = np.diff(starts, append=len(order)), rates[heads] / 4
    runs = runs[np.lexsort((runs["source"], numbers[heads]))]
    matrices = Matrices(np.searchsorted(numbers[heads], np.arange(-1, len(pairs) + 1)), runs)
    links = *np.divmod(pairs, len(firsts)), np.full(len(pairs), 4.0), 1 + np.arange(len(pairs))
    links = LinkList(*(column[comm.rank :: comm.size] for column in links))
    own = slice(*np.searchsorted(firsts, cuts[comm.rank : comm.rank + 2]))
    return linked(comm, np.diff(firsts)[own], links, matrices)


def dense_rates(arcs):
    """The rate matrix of the whole chain, by source and end."""
    whole = arcs.gathered()
    rates, ends = np.zeros((whole.rows, whole.rows)), np.arange(whole.rows)
    np.add.at(rates, (whole.sources, ends.repeat(np.diff(whole.starts))), whole.rates[whole.codes])
    return rates


def lattice(shape, ups, downs):
    """Independent queues, one for each axis."""
    states, parts = np.arange(np.prod(shape)).reshape(shape), []
    for axis, (up, down) in enumerate(zip(ups, downs, strict=True)):
        low, high = np.delete(states, -1, axis).ravel(), np.delete(states, 0, axis).ravel()
        parts += [(low, high, np.full(len(low), up)), (high, low, np.full(len(low), down))]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def tangle(random, size, degree, decades):
    """An irreducible chain with one-way arcs, parallel arcs, self-loops and rates of 0."""
    cycle, extra = random.permutation(size), int(degree * size)
    sources = np.append(cycle, random.integers(size, size=extra))
    ends = np.append(np.roll(cycle, 1), random.integers(size, size=extra))
    again = random.integers(len(sources), size=size // 3)
    sources, ends = np.append(sources, sources[again]), np.append(ends, ends[again])
    rates = 10 ** random.uniform(-decades, decades, len(sources))
    rates[size:] *= random.random(len(sources) - size) > 0.1
    return sources, ends, rates
