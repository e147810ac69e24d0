"""What the operator of blocks promises beyond the protocol, on generated chains."""

from dataclasses import replace

import numpy as np
import pytest
from block_chains import block_chain

from sojourn import load
from sojourn.core.errors import LimitError
from sojourn.core.progress import Progress
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.engine.operators.blocks.operator import BlockOperator
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.blocks.links import RUN, LinkList, Matrices, linked
from sojourn.statespace.generator.generate import generate

pytestmark = pytest.mark.mpi

QUEUES = """ctmc
module queues
  x : [0..11]; y : [0..11]; z : [0..99];
  [] x < 11 -> 1 : (x'=x+1);
  [] x > 0 & y < 11 -> 2 : (x'=x-1) & (y'=y+1);
  [] y > 0 -> 3 : (y'=y-1);
  [] z < 9 * x -> 4 : (z'=z+1);
  [] z > 0 -> z : (z'=z-1);
endmodule
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "queues.sm").write_text(QUEUES)
    return load(tmp_path / "queues.sm")


def ring(comm, blocks, size, order=None):
    """Return a ring of so many blocks on each rank, which the identity joins in this order."""
    order = np.arange(blocks * comm.size) if order is None else order
    links = order, np.roll(order, -1), np.full(len(order), 2.0), np.ones(len(order), np.int64)
    links = LinkList(*(column[comm.rank :: comm.size] for column in links))
    identity = Matrices(np.array([0, 0, 1]), np.array([(0, 0, size, 1.0)], RUN))
    return BlockOperator(linked(comm, np.full(blocks, size), links, identity))


def passage_figures(chain):
    """Return by rising key the exits, rates and inflows of the states on the way to a target."""
    operator, (x, y, z) = operator_of(chain).copy(), chain.variables_of(slice(None)).T
    target, avoided = x + z == 40, (y == 3) & (z % 7 > 0)
    live = operator.reaching(target, ~avoided) & ~target & ~avoided
    live = operator.reached(x + y + z == 0, live)
    exits = operator.exits(live, target)
    operator.restrict(live, z == 5, loops=False)
    figures = [
        chain.keys[live][:, 0],
        np.bincount(exits.sources, exits.rates, len(live))[live],
        operator.exit_rates(),
        operator.forward((1.0 + x * y + z)[live]),
    ]
    figures = chain.comm.gather_arrays(np.column_stack(figures))
    return figures[np.argsort(figures[:, 0])]


def test_a_passage_is_pruned_at_every_cut_as_it_is_on_arcs(comm, model):
    expected = passage_figures(generate(comm, model))
    assert 1000 < len(expected) < 12 * 12 * 40
    for upper in ["", "x", "y", "z", "xy", "xz", "yz", "xyz"]:
        found = passage_figures(block_chain(comm, model, upper))
        np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize("least", [0, 1 << 22])
def test_large_matrices_are_held_once_by_a_node(comm, monkeypatch, least):
    monkeypatch.setattr("sojourn.statespace.blocks.links._SHARED_BYTES", least)
    operator = ring(comm, 2, 5)
    assert (operator.backward() == 2).all()
    if comm.rank == 0:
        operator.links.matrices.runs["rate"] = 7
    comm.barrier()
    assert (operator.links.matrices.runs["rate"] == 7) == (comm.rank == 0 or least == 0)


def test_an_identity_is_one_run_again_after_pruning(comm):
    operator = ring(comm, 3, 200)
    pruned = operator.part(np.arange(operator.rows) % 200 % 3 > 0)
    assert pruned.links.matrices.runs.tolist() == [(0, 0, 133, 1.0)]


@pytest.mark.parametrize("size", [3, 5000])
def test_scattered_ghosts_arrive_packed_or_in_long_runs(comm, size):
    order = np.random.default_rng(0).permutation(8 * comm.size)
    operator = ring(comm, 8, size, order)
    x = np.arange(operator.states, dtype=float)
    expected = np.empty((len(order), size))
    expected[np.roll(order, -1)] = 2 * x.reshape(-1, size)[order]
    own = slice(operator.halo.first, operator.halo.first + operator.rows)
    np.testing.assert_array_equal(operator.forward(x[own]), expected.ravel()[own])


def test_billions_of_states_are_counted_but_not_listed(comm, monkeypatch):
    operator = ring(comm, 1000, 50_000_000)
    assert operator.distinct_pairs() == operator.states == 50_000_000_000 * comm.size
    monkeypatch.setenv("SOJOURN_MEMORY", "8G")
    with pytest.raises(LimitError, match="listing every transition of"):
        operator.listed()


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("method", ["random", "metis", "hypergraph", "auto"])
def test_a_chain_moves_by_whole_blocks(comm, model, method):
    if method == "hypergraph":
        pytest.importorskip("mtkahypar")
    chain = block_chain(comm, model, upper="xy")
    scatter = operator_of(chain).new_owners("random", 1, Progress())
    before = replace(chain)
    operator_of(chain).migration(scatter).move_chain(chain)
    if method != "random":
        scattered = comm.sum(BlockExchange(chain.arcs).ghosts)
        owners = operator_of(chain).new_owners(method, 1e9, Progress())
        operator_of(chain).migration(owners).move_chain(chain)
        entries = comm.gather_counts(operator_of(chain).entries)
        assert comm.sum(BlockExchange(chain.arcs).ghosts) < scattered / 2
        assert entries.max() <= 1.05 * entries.mean()
    np.testing.assert_allclose(flows_by_key(chain), flows_by_key(before), rtol=1e-14)


def flows_by_key(chain):
    keys = chain.keys[:][:, 0]
    x = chain.initial.dense(len(keys)) + keys % 1009
    keys, flows = map(chain.comm.gather_arrays, (keys, operator_of(chain).forward(x)))
    return flows[np.argsort(keys)]
