"""Values of all states without a time bound, against solves in hundreds of digits."""

import flint
import numpy as np
import pytest
from arc_lists import as_arcs, tangle
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import Walk, exactly, gap

from sojourn.engine.job import Job
from sojourn.engine.linear.unbounded import long_run_means, until_leaving
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.options import LinearOptions

SOLVERS = pytest.mark.parametrize("solver", ["auto", "krylov"])


def job_with(comm, solver):
    return Job(comm, linear=LinearOptions(solver))


def spread_out(comm, random, size, chain):
    cuts = np.sort([0, *random.integers(size, size=comm.size - 1), size])
    return as_arcs(size, *chain, comm, cuts), slice(*cuts[comm.rank : comm.rank + 2])


def exact_gains(size, chain, inside, gains):
    """Solve with parallel arcs added exactly."""
    matrix = exactly(np.zeros((size, size)))
    for source, end, rate in zip(*(part.tolist() for part in chain), strict=True):
        if inside[source] and source != end:
            matrix[source, end] -= rate
            matrix[source, source] += rate
    for state in np.flatnonzero(~inside).tolist():
        matrix[state, state] = 1
    return matrix.solve(flint.arb_mat([[gain] for gain in gains])).entries()


def assert_proven(comm, found, exact, digits=1e-7):
    values, errors = comm.gather_arrays(found.values), comm.gather_arrays(found.errors)
    assert ([gap(*pair) for pair in zip(values, exact, strict=True)] <= errors + 1e-300).all()
    assert errors.max() <= 1e-10 * values.max() and (errors <= digits * values).all()


@pytest.mark.mpi
@SOLVERS
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_gains_until_leaving_are_within_their_bound(comm, solver, seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 25))
    chain = tangle(random, size, 1, 2)
    chain = tuple(part[chain[2] > 0] for part in chain)
    inside = (random.random(size) < 0.85) & (np.arange(size) > 0)
    gains = 10 ** random.uniform(-30, 3, size) * (random.random(size) < 0.3)
    arcs, own = spread_out(comm, random, size, chain)
    found = until_leaving(job_with(comm, solver), ArcOperator(arcs), inside[own], gains[own])
    assert_proven(comm, found, exact_gains(size, chain, inside, (gains * inside).tolist()))


@pytest.mark.mpi
@SOLVERS
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 8))
def test_long_run_means_are_within_their_bound(comm, solver, seed, classes, transient):
    random = np.random.default_rng(seed)
    firsts = np.cumsum([0, *random.integers(1, 6, classes)])
    size, parts = firsts[-1] + transient, []
    for first, count in zip(firsts, np.diff(firsts), strict=False):
        sources, ends, rates = tangle(random, count, 1, 2)
        parts.append((sources + first, ends + first, rates))
    for state in range(firsts[-1], size):
        ends = [random.integers(state), *random.integers(size, size=2)]
        parts.append(([state] * 3, ends, 10 ** random.uniform(-2, 2, 3)))
    chain = tuple(map(np.concatenate, zip(*parts, strict=True)))
    chain = tuple(part[chain[2] > 0] for part in chain)
    values = random.integers(3, size=size) * 0.7
    arcs, own = spread_out(comm, random, size, chain)
    found = long_run_means(job_with(comm, solver), ArcOperator(arcs), values[own])
    # The long run is the mean at an exponential time, if that is long enough.
    stopped = np.arange(size), np.full(size, size), np.full(size, 2.0**-200)
    chain = tuple(map(np.append, chain, stopped))
    exact = exact_gains(size + 1, chain, np.arange(size + 1) < size, [*values * 2.0**-200, 0])
    exact = [value if value > 1e-40 else flint.arb(0) for value in exact[:-1]]
    assert_proven(comm, found._replace(errors=found.errors + 1e-45 * found.values), exact)


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(3))
def test_values_beyond_deep_wells_are_found_over_hubs(comm, seed):
    random, size, notes = np.random.default_rng(seed), 60, []
    walk = Walk.with_wells(random, size, 2, 20).matrix().tocoo()
    chain = *walk.coords, walk.data
    inside = np.arange(size) < size - 1
    arcs, own = spread_out(comm, random, size, chain)
    job = job_with(comm, "krylov")
    job.progress.note = notes.append
    found = until_leaving(job, ArcOperator(arcs), inside[own], 1.0 * inside[own])
    assert_proven(comm, found, exact_gains(size, chain, inside, (1.0 * inside).tolist()))
    assert any("well" in note for note in notes)
