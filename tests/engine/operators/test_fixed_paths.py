"""The walk along fixed delays, against a recursion over whole ticks of time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.cluster.comm import Comm
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.operator import Exits
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.engine.operators.transforms.paths import measure_jumps, passage_atoms
from sojourn.statespace.arcs import ArcsBuilder
from sojourn.statespace.chain import Weights

STATES, TICKS = 5, 25
FIXED = np.array([[0, 1, 0], [0, 0, 1], [0, 0.25, 0.5], [0, 0, 0]])
"""By delay, the chance of taking 0, 1 and 2 ticks. The rest of it has a density."""


class Delays:
    of_row = np.arange(len(FIXED))

    def __len__(self):
        return len(FIXED)

    def atoms(self):
        delays, ticks = np.nonzero(FIXED)
        return delays, 0.1 * ticks, FIXED[delays, ticks]


def random_chain(comm, seed, has_target):
    """Return the chain, and by tick the mass that enters and leaves each state, the target last."""
    random = np.random.default_rng(seed)
    sources = np.repeat(np.arange(STATES), 2)
    ends = random.integers(STATES + has_target, size=len(sources))
    chances = random.dirichlet([1, 1], STATES).ravel()
    delays = random.integers(random.integers(2, len(FIXED) + 1), size=len(sources))
    entered, left = np.zeros((2, TICKS + 2, STATES + 1))
    entered[0, 0] = 1
    for tick in range(TICKS):
        for source, end, chance, delay in zip(sources, ends, chances, delays, strict=True):
            masses = entered[tick, source] * chance * FIXED[delay]
            entered[tick : tick + 3, end] += masses
            left[tick : tick + 3, source] += masses

    owned = np.array_split(np.arange(STATES), comm.size)[comm.rank]
    into = np.concatenate([np.flatnonzero(ends == state) for state in owned])
    arcs = ArcsBuilder(comm, np.bincount(ends, minlength=STATES)[owned])
    arcs.put(0, sources[into], chances[into], delays[into])
    last = (ends == STATES) & np.isin(sources, owned)
    final = Exits(sources[last] - owned[0], chances[last], delays[last])
    start, loss = Weights.of(1.0 * (owned == 0)), Weights.of(np.zeros(0))
    return TimedChain(ArcOperator(arcs.finish()), start, final, loss, Delays()), entered, left


def up_to_each_tick(steps):
    sums = np.concatenate([np.zeros((1, *steps.heights.shape[1:])), steps.heights.cumsum(axis=0)])
    return sums[steps.passed(np.arange(TICKS) / 10)]


def check_both_walks(comm, seed):
    chain, entered, _ = random_chain(comm, seed, has_target=True)
    atoms, unfollowed = passage_atoms(chain, 1e-20, most_steps=TICKS)
    expected = entered[:TICKS, -1].cumsum()
    np.testing.assert_allclose(up_to_each_tick(atoms), expected, rtol=1e-13, atol=1e-18)
    assert unfollowed is None or atoms.heights.sum() + unfollowed <= 1 + 1e-13

    chain, entered, left = random_chain(comm, seed, has_target=False)
    values = np.random.default_rng(seed).normal(size=(STATES, 2))
    own = np.array_split(values, comm.size)[comm.rank]
    jumps, _ = measure_jumps(chain, own, TICKS / 10, 1e-20)
    expected = (entered - left)[:TICKS, :-1].cumsum(axis=0) @ values
    np.testing.assert_allclose(up_to_each_tick(jumps), expected, rtol=0, atol=1e-13)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 2**32))
def test_atoms_and_jumps_are_those_of_the_recursion(seed):
    check_both_walks(Comm(), seed)


@pytest.mark.mpi
@pytest.mark.parametrize("small_chain", [0, 100])
def test_paths_cross_between_ranks(comm, monkeypatch, small_chain):
    monkeypatch.setattr("sojourn.engine.operators.operator.SMALL_STATES", small_chain)
    for seed in range(8):
        check_both_walks(comm, seed)
