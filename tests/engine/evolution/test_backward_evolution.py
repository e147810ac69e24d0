"""Values of all states at later times, against the matrix exponential in hundreds of digits."""

import flint
import numpy as np
import pytest
from arc_lists import as_arcs, tangle
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import exactly, gap

from sojourn.engine.evolution.squaring.method import SQUARING
from sojourn.engine.evolution.uniformization.method import UNIFORMIZATION
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.planning.backward import accumulated, expected_later
from sojourn.engine.planning.stepping import EVOLUTIONS

WAYS = EVOLUTIONS | {"uniformization": (UNIFORMIZATION,), "squaring": (SQUARING,)}


def exact_values(size, chain, moving, start, rates, time):
    """Parallel arcs are added exactly, and the rates are a last column."""
    generator = exactly(np.zeros((size + 1, size + 1)))
    for source, end, rate in zip(*(part.tolist() for part in chain), strict=True):
        if moving[source] and source != end:
            generator[source, end] += rate
            generator[source, source] -= rate
    for state, rate in enumerate(rates.tolist()):
        generator[state, size] = rate
    column = flint.arb_mat([[value] for value in [*start.tolist(), 1]])
    return ((generator * flint.arb(float(time))).exp() * column).entries()[:-1]


def assert_within(found, exact):
    gaps = [gap(*pair) for pair in zip(found.values, exact, strict=True)]
    assert (gaps <= found.errors + 1e-300).all()


def whole(comm, found):
    return ByState(comm.gather_arrays(found.values), comm.gather_arrays(found.errors))


def exact(values):
    return ByState(1.0 * values, np.zeros(len(values)))


@pytest.mark.mpi
@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 0.3, 5]))
def test_each_way_is_within_its_bound(comm, way, seed, time):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 12))
    chain, moving = tangle(random, size, 1, 1.5), random.random(size) < 0.8
    values = 10 ** random.uniform(-9, 3, size) * (random.random(size) < 0.5)
    cuts = np.sort([0, *random.integers(size, size=comm.size - 1), size])
    arcs, own = as_arcs(size, *chain, comm, cuts), slice(*cuts[comm.rank : comm.rank + 2])
    job, times = Job(comm, partition="stripes", method=way), [time, 0, time / 7]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(EVOLUTIONS, way, WAYS[way])
        means = expected_later(job, arcs, moving[own], exact(values[own]), times)
        integrals = accumulated(job, arcs, values[own], times)
    for at, mean, integral in zip(times, means, integrals, strict=True):
        mean, integral = whole(comm, mean), whole(comm, integral)
        assert_within(mean, exact_values(size, chain, moving, values, 0 * values, at))
        assert_within(integral, exact_values(size, chain, [True] * size, 0 * values, values, at))
        assert mean.errors.max() <= job.tolerance * values.max()
        assert integral.errors.max() <= job.tolerance * integral.values.max()
