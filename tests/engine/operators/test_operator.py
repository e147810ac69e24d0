"""The methods of the `Operator` protocol in each storage form, against dense NumPy."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_operators import random_operator
from scipy.sparse.csgraph import shortest_path

from sojourn.engine.operators.arcs import reachability as by_arcs
from sojourn.engine.operators.blocks import classes, listing
from sojourn.engine.operators.blocks import reachability as by_blocks
from sojourn.engine.operators.operator import TRANSIENT
from sojourn.statespace.chain import Weights

pytestmark = pytest.mark.mpi
CHAINS = st.tuples(st.integers(0, 2**32), st.sampled_from(["arcs", "short blocks", "long blocks"]))


def sample(comm, chain):
    """Return a random chain, and the source of further random numbers."""
    random = np.random.default_rng(chain[0])
    return random_operator(comm, chain[1], random), random


def masks(random, size, count):
    """Return masks that are empty, full, sparse or dense, and at times constant over stretches."""
    draws = random.random((count, size)).repeat(random.choice([1, 7]), axis=1)[:, :size]
    return draws < random.choice([0.0, 0.05, 0.5, 0.9, 1.0], (count, 1))


def rates_of(operator):
    """Return the dense rates, with self-loops, on rank 0. The others get zeros."""
    sources, ends, rates = operator.listed(collect=True).transitions()
    found = np.zeros((operator.states,) * 2)
    np.add.at(found, (sources, ends), rates)
    return found


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=0)


def assert_rates(operator, expected):
    assert_close(rates_of(operator), expected * (operator.comm.rank == 0))


@given(CHAINS, st.booleans())
def test_products_in_both_directions(comm, chain, loops):
    (operator, rates, moves, own), random = sample(comm, chain)
    dense, [mask] = rates if loops else moves, masks(random, len(rates), 1)
    for x in (mask, mask * random.random(len(mask))):
        assert_close(operator.forward(x[own], loops), (x @ dense)[own])
        assert_close(operator.backward(x[own], loops), (dense @ x)[own])
        assert_close(operator.gathered().forward(x, loops), x @ dense)
    assert_close(operator.backward(loops=loops), dense.sum(axis=1)[own])
    assert_close(operator.weighted(np.array([0.3])).forward(x[own], loops), (0.3 * x @ dense)[own])


@given(CHAINS, st.sampled_from([1, 1 << 20]))
def test_every_transition_is_listed_and_counted(comm, chain, batch):
    (operator, rates, _, _), _ = sample(comm, chain)
    with patch.object(listing, "_BATCH_ARCS", batch):
        assert_rates(operator, rates)
    sources, ends, _ = operator.gathered().listed().transitions()
    assert operator.distinct_pairs() == len(set(zip(sources, ends, strict=True)))
    assert comm.sum(operator.entries) == len(sources) + len(rates)
    assert operator.backward_error() == 2**-53 * (2 + np.bincount(sources).max(initial=0))


@given(CHAINS, st.sampled_from([0.0, 4.0]))
def test_the_transpose_flows_backwards_and_keeps_the_exit_rates(comm, chain, twin_rate):
    (operator, _, moves, own), _ = sample(comm, chain)
    v = 1.0 + np.arange(len(moves))
    twins = v[own] ** 2 if twin_rate else np.zeros(0)
    transpose = operator.transposed(twin_rate)
    expected = (moves @ v + twin_rate * v**2)[own]
    assert_close(transpose.forward(np.append(v[own], twins)), np.append(expected, 0 * twins))
    assert_close(transpose.exit_rates(), np.append(moves.sum(axis=1)[own], 0 * twins))


@given(CHAINS, st.booleans())
def test_pruning_leaves_the_masked_rates(comm, chain, loops):
    (operator, rates, moves, own), random = sample(comm, chain)
    keep, other = masks(random, len(rates), 2)
    assert_rates(operator.part(keep[own]), rates[keep][:, keep])
    assert_rates(operator.only_from(keep[own]), moves * keep[:, None])
    changed = operator.copy()
    changed.restrict(keep[own], other[own], loops)
    assert_rates(changed, ((rates if loops else moves) * ~other)[keep][:, keep])
    operator.make_absorbing(other[own])
    operator.drop_loops()
    assert_rates(operator, moves * ~other[:, None])


@given(CHAINS)
def test_exits_are_listed_by_the_owners_of_their_sources(comm, chain):
    (operator, rates, _, own), random = sample(comm, chain)
    origins, ends = masks(random, len(rates), 2)
    found = operator.exits(origins[own], ends[own])
    totals = np.bincount(found.sources, found.rates, operator.rows)
    assert_close(totals, (origins * (rates @ ends))[own])


@given(CHAINS, st.sampled_from([0, 1, 8]), st.sampled_from([100, 1]))
def test_reachability_matches_the_transitive_closure(comm, chain, effort, exchanges):
    (operator, _, _, own), random = sample(comm, chain)
    moving, seeds, through = masks(random, operator.states, 3)
    operator = operator.only_from(moving[own])
    joined = np.zeros((operator.states,) * 2)
    joined[operator.gathered().listed().transitions()[:2]] = 1  # a rate of 0 counts
    paths = np.isfinite(shortest_path(joined, "D"))
    highest = (paths * np.arange(len(paths))).max(axis=1)
    with (
        patch.multiple(by_arcs, WORTH_SWEEPING=0, SWEEPS=effort),
        patch.multiple(by_blocks, SWEEPS=effort, MOST_EXCHANGES=exchanges),
        patch.object(classes, "MOST_TRIALS", effort),
    ):
        expected = np.where((paths <= paths.T).all(axis=1), highest, TRANSIENT)
        np.testing.assert_array_equal(operator.closed_classes(), expected[own])
        for search, steps in ((operator.reaching, joined.T), (operator.reached, joined)):
            expected = shortest_path(steps * through, "D", indices=np.flatnonzero(seeds))
            found = search(seeds[own], through[own])
            np.testing.assert_array_equal(found, np.isfinite(expected).any(axis=0)[own])


@given(CHAINS)
def test_no_transition_leads_to_a_path_twice_as_wide(comm, chain):
    (operator, _, moves, own), _ = sample(comm, chain)
    x, ends = 1.0 + np.arange(len(moves)), np.arange(len(moves)) == 1
    flows, best, before = x[:, None] * moves, np.where(ends, np.inf, 1e-300), 0.0
    found = comm.gather_arrays(operator.widest_paths(x[own], best[own], ends[own]))
    while (best > before).any():
        best, before = np.maximum(best, np.minimum(flows, best).max(axis=1)), best
    assert (found <= best * (1 + 1e-13)).all()
    listed = operator.listed()
    sources, rows, rates = listed.transitions()
    sources = listed.halo.to_global(sources)
    assert (np.minimum(x[sources] * rates, found[own][rows]) <= 2 * found[sources]).all()


@given(CHAINS)
def test_states_keep_their_numbers_and_rates_when_they_are_pruned_and_moved(comm, chain):
    (operator, rates, _, _), random = sample(comm, chain)
    operator.number_states()
    for keep in masks(random, len(rates), 2):
        operator = operator.part(keep[operator.numbers[:]])
        units = operator.rows if chain[1] == "arcs" else operator.links.graph.rows
        move = operator.migration(np.random.default_rng(comm.rank).integers(comm.size, size=units))
        before = operator.numbers[:]
        operator = operator.with_leak(Weights.of(1.0 * before)).migrated(move)
        numbers = operator.numbers[:]
        assert list(move.carry(before)) == list(operator.leak.dense(operator.rows)) == list(numbers)
        assert list(operator.numbers[1:70]) == list(numbers[1:70])
        whole = operator.gathered().numbers[:]
        assert keep[whole].all()
        assert_rates(operator, rates[whole][:, whole])
