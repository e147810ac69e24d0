import math

import numpy as np
import pytest
from arc_lists import as_arcs, lattice, tangle

from sojourn.engine.linear.elimination import pattern as module
from sojourn.engine.linear.elimination.ordering import (
    level_dissection,
    metis_dissection,
    symmetrised,
)
from sojourn.engine.linear.elimination.pattern import Pattern, analyse, band_work


def joined(size, sources, ends):
    matrix = np.zeros((size, size), bool)
    matrix[sources, ends] = matrix[ends, sources] = True
    return matrix


def scattered(seed, size):
    """Not connected, if the arcs are few."""
    random = np.random.default_rng(seed)
    sources, ends = random.integers(size, size=(2, int(size * random.uniform(0.3, 3))))
    return sources, ends, np.ones(len(ends))


def binary_tree(size):
    children = np.arange(1, size)
    return as_arcs(size, children, (children - 1) // 2, np.ones(size - 1))


@pytest.fixture
def metis_sizes(monkeypatch):
    sizes = []

    def record(graph):
        sizes.append(graph.size)
        return metis_dissection(graph)

    monkeypatch.setattr(module, "metis_dissection", record)
    return sizes


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("ordering", [None, level_dissection, metis_dissection])
def test_the_fill_is_that_of_dense_elimination(seed, ordering):
    size = 1 + seed**2
    sources, ends, rates = scattered(seed, size)
    graph, _ = symmetrised(as_arcs(size, sources, ends, rates))
    pattern = Pattern(graph, ordering(graph) if ordering else np.arange(size))
    assert sorted(pattern.position) == list(range(size))
    filled, counts = joined(size, pattern.position[sources], pattern.position[ends]), []
    for step in range(size):
        later = step + 1 + np.flatnonzero(filled[step, step + 1 :])
        filled[np.ix_(later, later)] = True
        assert np.array_equal(
            pattern.later[pattern.columns[step] : pattern.columns[step + 1]], later
        )
        counts.append(len(later))
    assert (pattern.entries, pattern.work) == (sum(counts), np.square(counts).sum())


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(8))
def test_band_work_is_that_of_the_envelope(comm, seed):
    size = 2 + 9 * seed
    sources, ends, rates = scattered(seed, size)
    cuts = [0, *np.sort(np.random.default_rng(seed).integers(size, size=comm.size - 1)), size]
    envelope = np.tril(np.logical_or.accumulate(joined(size, sources, ends), axis=1), -1)
    work = band_work(as_arcs(size, sources, ends, rates, comm, cuts))
    assert work == np.square(envelope.sum(axis=0)).sum()
    assert (
        work >= Pattern(symmetrised(as_arcs(size, sources, ends, rates))[0], np.arange(size)).work
    )


def test_a_thin_chain_keeps_its_order(metis_sizes):
    pattern = analyse(as_arcs(60_000, *lattice((20_000, 3), (1, 1), (2, 2))), math.inf, math.inf)
    assert np.array_equal(pattern.position, np.arange(60_000))
    assert not metis_sizes


def test_a_grid_is_dissected_without_metis(metis_sizes):
    pattern = analyse(as_arcs(127**2, *lattice((127, 127), (1, 1), (2, 2))), math.inf, math.inf)
    assert pattern.work < 20 * 127**3  # George's order takes 19.7 k^3, a band k^4
    assert not metis_sizes


def test_a_tree_is_left_to_metis_and_hardly_fills():
    assert analyse(binary_tree(20_000), 2e5, 1e5).entries < 40_000


def test_limits_are_kept():
    arcs = as_arcs(100, *tangle(np.random.default_rng(0), 100, 200, 1))
    pattern = analyse(arcs, math.inf, math.inf)
    assert analyse(arcs, pattern.work, pattern.entries).work == pattern.work
    assert analyse(arcs, 0.9 * pattern.work, math.inf) is None
    assert analyse(arcs, math.inf, 0.9 * pattern.entries) is None
    assert analyse(arcs, 0, 0) is None


def test_a_hopeless_chain_is_refused_on_a_part_of_it(metis_sizes):
    assert analyse(as_arcs(4**7, *lattice((4,) * 7, [1] * 7, [2] * 7)), 1e7, math.inf) is None
    assert max(metis_sizes) < 4**7
