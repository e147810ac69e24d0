"""Partitions against sets and dense matrices, on chains that ranks share out unevenly."""

import numpy as np
import pytest
from scipy import sparse

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.operators.owners import new_owners
from sojourn.partition import methods
from sojourn.partition.coarsening import cluster_labels
from sojourn.partition.graph import contract, graph_of
from sojourn.partition.libraries import by_metis
from sojourn.partition.migration import Migration
from sojourn.partition.multilevel import multilevel
from sojourn.partition.refinement import Search, refine
from sojourn.partition.traffic import densities, traffic_of
from sojourn.statespace.arcs import ArcsBuilder


def shared(comm, size, tails, heads, shares=(0.4, 0.0, 0.6)):
    """Of three ranks, the second owns nothing. Of two, the first owns most."""
    shares = np.array(shares[::-2] if comm.size == 2 else np.resize(shares, comm.size))
    cuts = np.rint(np.append(0, shares.cumsum()) * size / shares.sum()).astype(int)
    first, end = cuts[comm.rank : comm.rank + 2]
    mine = np.flatnonzero((heads >= first) & (heads < end))
    mine = mine[np.argsort(heads[mine], kind="stable")]
    builder = ArcsBuilder(comm, np.bincount(heads[mine] - first, minlength=end - first))
    builder.put(0, tails[mine], np.ones(len(mine)))
    return builder.finish()


def tangle(size=150, arcs=600):
    """With self-loops, parallel arcs, deadlocks and a hub."""
    tails, heads = np.random.default_rng(size).integers(size, size=(2, arcs))
    tails[: arcs // 6] = size // 2
    return size, np.append(tails, tails[-20:]), np.append(heads, heads[-20:])


def lattice(side, shuffled=True):
    names = np.random.default_rng(1).permutation(side**2) if shuffled else np.arange(side**2)
    grid = names.reshape(side, side)
    a = np.append(grid[:-1], grid[:, :-1])
    b = np.append(grid[1:], grid[:, 1:])
    return side**2, np.append(a, b), np.append(b, a)


def star(size):
    leaves, hub = np.arange(1, size), np.zeros(size - 1, int)
    return size, np.append(hub, leaves), np.append(leaves, hub)


def pattern(size, tails, heads):
    matrix = np.eye(size, dtype=bool)
    matrix[heads, tails] = True
    return matrix


def halo_of(chain, parts):
    _, tails, heads = chain
    return len({(t, parts[h]) for t, h in zip(tails, heads, strict=True) if parts[t] != parts[h]})


def owned(graph, values):
    return values[graph.halo.first :][: graph.halo.owned]


def as_matrix(graph):
    edges, halo = graph.edges, graph.halo
    rows = halo.first + np.repeat(np.arange(halo.owned), np.diff(edges.starts))
    weights = edges.weights if len(edges.weights) else np.ones(len(rows), np.int32)
    weights, *places = map(graph.comm.gather_arrays, (weights, rows, halo.to_global(edges[1])))
    return sparse.coo_array((weights, tuple(places)), (halo.total,) * 2).toarray()


def drawn_parts(size, count):
    return np.random.default_rng(count).integers(count, size=size, dtype=np.int32)


@pytest.mark.mpi
@pytest.mark.parametrize("count", [1, 5, 400])
def test_traffic_and_picture_are_those_of_the_dense_matrix(comm, count):
    chain, parts = tangle(), drawn_parts(150, count)
    graph, matrix = graph_of(shared(comm, *chain)), pattern(*chain)
    traffic = traffic_of(graph, owned(graph, parts), count)
    members = np.eye(count, dtype=int)[parts]
    blocks = members.T @ matrix @ members
    needs = (members.T @ matrix > 0) @ members
    np.fill_diagonal(needs, 0)
    found = np.zeros_like(needs)
    found[traffic.receivers, traffic.senders] = traffic.volumes
    assert np.array_equal(found, needs)
    assert (traffic.halo_bytes, traffic.messages) == (8 * halo_of(chain, parts), (needs > 0).sum())
    assert np.array_equal(traffic.remote, blocks.sum(axis=1) - blocks.diagonal())
    assert traffic.local_fraction == pytest.approx(blocks.trace() / matrix.sum())
    assert traffic.imbalance == pytest.approx(blocks.sum(axis=1).max() * count / matrix.sum())

    order = np.argsort(parts, kind="stable")
    both = np.array([matrix, matrix[order][:, order]])
    assert np.array_equal(densities(graph, owned(graph, parts), count), both)
    binned = densities(graph, owned(graph, parts), count, bins=10)
    assert np.array_equal(binned, both.reshape(2, 10, 15, 10, 15).sum(axis=(2, 4)))


@pytest.mark.mpi
def test_contraction_sums_the_blocks_of_the_matrix(comm):
    chain = tangle()
    graph, matrix = graph_of(shared(comm, *chain)), pattern(*chain).astype(int)
    loads, expected = matrix.sum(axis=1), matrix + matrix.T
    for stride in (3, 7):
        labels = drawn_parts(len(loads), len(loads) // stride).astype(np.int64) * stride
        graph, clusters = contract(graph, owned(graph, labels))
        index = np.unique(labels, return_inverse=True)[1]
        members = np.eye(index.max() + 1, dtype=int)[index]
        loads, expected = loads @ members, members.T @ expected @ members
        np.fill_diagonal(expected, 0)
        assert np.array_equal(comm.gather_arrays(clusters), index)
        assert np.array_equal(comm.gather_arrays(graph.loads), loads)
        assert np.array_equal(as_matrix(graph), expected)


@pytest.mark.mpi
def test_the_search_knows_what_it_saves_in_halo(comm):
    chain, before = tangle(), drawn_parts(150, 4)
    graph = graph_of(shared(comm, *chain))
    search = Search(graph, owned(graph, before), 4, int(pattern(*chain).sum() * 0.26))
    for _ in range(3):
        search.step(0.3, locked=np.empty(0, int))
        search.rebalance()
    after = comm.gather_arrays(search.moves.parts[: graph.halo.owned])
    assert search.saved == halo_of(chain, before) - halo_of(chain, after) > 20


@pytest.mark.mpi
def test_refinement_spreads_a_partition_that_is_all_in_one_part(comm):
    graph = graph_of(shared(comm, *lattice(12)))
    heaviest = int(1.05 * comm.sum(graph.loads.sum()) / 3)
    parts = refine(graph, np.zeros(graph.halo.owned, np.int32), 3, heaviest, allowed_loss=[0.0])
    assert traffic_of(graph, parts, 3).imbalance <= 1.05


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["metis", "hypergraph"])
def test_a_shuffled_lattice_is_cut_nearly_straight_and_alike_on_any_ranks(comm, method):
    if method == "hypergraph":
        pytest.importorskip("mtkahypar")
    chain = lattice(48)
    graph = graph_of(shared(comm, *chain))
    parts = multilevel(graph, 4, method, Progress(), coarsest=300)
    traffic, parts = traffic_of(graph, parts, 4), comm.gather_arrays(parts)
    assert halo_of(chain, parts) <= 1.15 * 4 * 48  # four squares
    assert traffic.imbalance <= 1.045
    alone = graph_of(shared(Comm(), *chain))
    assert np.array_equal(parts, multilevel(alone, 4, method, Progress(), coarsest=300))


@pytest.mark.parametrize(
    "chain",
    [star(5000), (5000, np.empty(0, int), np.empty(0, int)), tangle(5000, 30000), lattice(70)],
    ids=["star", "no arcs", "no structure", "lattice"],
)
def test_any_graph_shrinks_and_is_balanced(chain):
    graph = graph_of(shared(Comm(), *chain))
    coarse, _ = contract(graph, cluster_labels(graph, 32 * int(graph.loads.mean())))
    assert coarse.halo.total <= 0.6 * chain[0]
    traffic = traffic_of(graph, multilevel(graph, 7, "metis", Progress(), coarsest=500), 7)
    assert traffic.entries.max() <= max(1.045 * traffic.entries.mean(), graph.loads.max())


def test_a_sample_of_the_edges_still_shows_two_communities():
    tails, heads = np.random.default_rng(0).integers(200, size=(2, 20_000))
    heads += (heads + tails + (np.arange(20_000) < 500)) % 2
    parts = by_metis(graph_of(shared(Comm(), 200, tails, heads % 200)), 2, most_edges=5000)
    assert len(set(parts[::2])) == len(set(parts[1::2])) == 1 and parts[0] != parts[1]


@pytest.mark.parametrize("method", ["stripes", "random", "metis", "hypergraph"])
def test_few_states_fit_any_number_of_parts_in_silence(method, capfd):
    if method == "hypergraph":
        pytest.importorskip("mtkahypar")
    for chain in (star(1), star(2), star(41), tangle(40, 90), (40, *np.empty((2, 0), int))):
        graph = graph_of(shared(Comm(), *chain))
        for count in (1, 2, 3, 10, 39, 1000):
            parts = methods.parts_of(graph, count, method, Progress())
            assert len(parts) == chain[0] and 0 <= parts.min() <= parts.max() < count
    assert capfd.readouterr() == ("", "")


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["stripes", "random", "metis"])
def test_the_halo_after_moving_is_the_one_that_was_measured(comm, method):
    arcs = shared(comm, *lattice(20))
    owners = new_owners(arcs, method, 1, Progress())
    if comm.size == 1:
        assert owners is None
        return
    traffic = traffic_of(graph_of(arcs), owners, comm.size)
    moved = Migration(arcs.halo, owners).carry_arcs(arcs)
    assert np.array_equal(comm.gather_counts(len(moved.halo.ghosts)), traffic.received)
    assert traffic.imbalance <= {"stripes": 1.01, "metis": 1.045, "random": 1.25}[method]
    if method == "stripes":
        assert new_owners(moved, method, 1, Progress()) is None


class Notes(Progress):
    said = ""

    def note(self, text):
        self.said = text


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("shuffled", "products", "memory", "choice"),
    [
        (True, 10, "8G", ""),
        (False, 1e9, "8G", "even stripes"),
        (True, np.inf, "8G", "metis"),
        (True, np.inf, "1k", "even stripes"),
    ],
)
def test_auto_pays_only_for_what_the_run_wins_back(
    comm, monkeypatch, shuffled, products, memory, choice
):
    monkeypatch.setenv("SOJOURN_MEMORY", memory)
    notes = Notes()
    owners = new_owners(shared(comm, *lattice(30, shuffled)), "auto", products, notes)
    assert choice in notes.said
    assert (owners is None) == (not choice) == (not notes.said)


@pytest.mark.mpi
def test_all_ranks_hear_of_a_missing_library_or_too_little_memory(comm, monkeypatch):
    arcs = shared(comm, *tangle())
    monkeypatch.setenv("SOJOURN_MEMORY", "1k")
    with pytest.raises(LimitError, match="`partition='metis'` needs"):
        methods.graph_for(arcs, "metis")
    if comm.rank == 0:
        monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install mtkahypar"):
        methods.check_installed(comm, "hypergraph")
