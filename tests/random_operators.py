"""Random chains in either storage form, shared out at random, with their dense rate matrices."""

from typing import NamedTuple

import numpy as np
from arc_lists import as_arcs, tangle
from block_chains import link_entries
from hypothesis import strategies as st

from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.blocks.operator import BlockOperator
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.blocks.links import RUN, LinkList, Matrices, linked

FORMS = st.sampled_from(["arcs", "short blocks", "long blocks"])


class Sample(NamedTuple):
    operator: Operator
    rates: np.ndarray
    """By source and end, with self-loops."""
    moves: np.ndarray
    """R, which has none."""
    own: slice


def random_operator(comm, form, random):
    """Return a `Sample` of "arcs", "short blocks", or "long blocks", which span a few words."""
    if form == "arcs":
        size = int(random.integers(2, 30))
        entries = tangle(random, size, 2, 3)
        operator = ArcOperator(as_arcs(size, *entries, comm, random_cuts(comm, random, size)))
    else:
        operator = BlockOperator(random_links(comm, random, 5 if form == "short blocks" else 140))
        size, entries = operator.states, link_entries(operator.links)
    rates, first = np.zeros((size, size)), operator.halo.first
    np.add.at(rates, entries[:2], entries[2])
    return Sample(
        operator, rates, rates - np.diag(rates.diagonal()), slice(first, first + operator.rows)
    )


def random_cuts(comm, random, size):
    return np.sort([0, *random.integers(size + 1, size=comm.size - 1), size])


def random_links(comm, random, longest):
    """Link blocks of two sizes by a few matrices, with parallel arcs and self-loops."""
    lengths = random.integers(1, longest + 1, 2)
    kinds = random.integers(2, size=random.integers(1, 9 if longest < 10 else 4))
    shapes = [(rows, columns) for rows in lengths for columns in lengths for _ in range(2)]
    matrices = [[], *(random_runs(random, *shape) for shape in shapes)]
    starts, runs = np.cumsum([0, *map(len, matrices)]), [run for m in matrices for run in m]
    count = random.integers(4 * len(kinds))
    sources, ends = random.integers(len(kinds), size=(2, count))
    numbers = 1 + 4 * kinds[sources] + 2 * kinds[ends] + random.integers(2, size=count)
    links = sources, ends, random.choice([0.3, 1.0, 70.0], count), numbers
    links = LinkList(*(column[comm.rank :: comm.size] for column in links))
    own = slice(*random_cuts(comm, random, len(kinds))[comm.rank : comm.rank + 2])
    return linked(comm, lengths[kinds][own], links, Matrices(starts, np.array(runs, RUN)))


def random_runs(random, rows, columns):
    if random.random() < 0.3:
        return [(0, 0, min(rows, columns), 1.0)]
    runs = []
    for _ in range(random.integers(1, 5)):
        source, end = random.integers(rows), random.integers(columns)
        length = 1 + random.integers(min(rows - source, columns - end))
        runs.append((source, end, length, random.choice([1.0, 0.01, 1 / 3])))
    return sorted(runs)
