"""The methods of the `Operator` protocol, against a few lines of dense NumPy."""

import numpy as np
import pytest
from arc_lists import as_arcs, tangle
from hypothesis import given
from hypothesis import strategies as st

from sojourn.engine.operators.arcs.operator import ArcOperator

pytestmark = pytest.mark.mpi
SEEDS = st.integers(0, 2**32)


def random_chain(comm, seed):
    """Return an operator that is cut at random, its R without self-loops, and the owned states."""
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 30))
    sources, ends, rates = tangle(random, size, 2, 3)
    cuts = np.sort([0, *random.integers(size, size=comm.size - 1), size])
    dense = np.zeros((size, size))
    np.add.at(dense, (sources, ends), rates * (sources != ends))
    operator = ArcOperator(as_arcs(size, sources, ends, rates, comm, cuts))
    return operator, dense, slice(*cuts[comm.rank : comm.rank + 2])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=0)


@given(SEEDS, st.sampled_from([0.0, 4.0]))
def test_the_transpose_flows_backwards_and_keeps_the_exit_rates(comm, seed, twin_rate):
    operator, dense, own = random_chain(comm, seed)
    v = 1.0 + np.arange(len(dense))
    twins = v[own] ** 2 if twin_rate else np.zeros(0)
    transpose = operator.transposed(twin_rate)
    expected = (dense @ v + twin_rate * v**2)[own]
    assert_close(transpose.forward(np.append(v[own], twins)), np.append(expected, 0 * twins))
    assert_close(transpose.exit_rates(), np.append(dense.sum(axis=1)[own], 0 * twins))


@given(SEEDS)
def test_the_first_rank_collects_every_transition(comm, seed):
    operator, dense, _ = random_chain(comm, seed)
    sources, ends, rates = operator.listed(collect=True).transitions()
    found = np.zeros_like(dense)
    np.add.at(found, (sources, ends), rates * (sources != ends))
    assert_close(found, dense * (comm.rank == 0))


@given(SEEDS)
def test_only_the_masked_states_move(comm, seed):
    operator, dense, own = random_chain(comm, seed)
    x = 1.0 + np.arange(len(dense))
    moving = x % 3 > 0
    found = operator.only_from(moving[own]).forward(x[own], loops=True)
    assert_close(found, (x * moving @ dense)[own])


@given(SEEDS)
def test_no_transition_leads_to_a_path_twice_as_wide(comm, seed):
    operator, dense, own = random_chain(comm, seed)
    x, ends = 1.0 + np.arange(len(dense)), np.arange(len(dense)) == 1
    flows, best = x[:, None] * dense, np.where(ends, np.inf, 1e-300)
    found = comm.gather_arrays(operator.widest_paths(x[own], best[own], ends[own]))
    for _ in x:
        best = np.maximum(best, np.minimum(flows, best).max(axis=1))
    assert (found <= best * (1 + 1e-13)).all()
    listed = operator.listed()
    sources, rows, rates = listed.transitions()
    sources = listed.halo.to_global(sources)
    assert (np.minimum(x[sources] * rates, found[own][rows]) <= 2 * found[sources]).all()
