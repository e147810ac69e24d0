"""Whole vectors in both directions, against the matrix exponential in hundreds of digits."""

from unittest import mock

import flint
import numpy as np
import pytest
from arc_lists import as_arcs, tangle
from hypothesis import example, given, settings
from hypothesis import strategies as st
from precise import exactly, gap

from sojourn.cluster.comm import Comm
from sojourn.core.errors import LimitError
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import ByState
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.options import EVOLUTIONS, LinearOptions
from sojourn.engine.planning.backward import accumulated, expected_later
from sojourn.engine.planning.stepping import distributions
from sojourn.statespace.chain import Weights

pytestmark = pytest.mark.mpi

WAYS = EVOLUTIONS | {"uniformization": ("uniformization",), "squaring": ("squaring",)}
SEEDS = st.integers(0, 10**6)
STIFF_WAYS = [("auto", "auto"), ("rational", "auto"), ("rational", "krylov")]


@pytest.fixture(autouse=True, scope="module")
def each_way_has_a_name():
    with mock.patch.dict(EVOLUTIONS, WAYS):
        yield


class Case:
    """A chain that is cut at random among the ranks, with values for its states."""

    def __init__(self, comm, size, chain, random):
        cuts = np.sort([0, *random.integers(size, size=comm.size - 1), size])
        self.comm, self.size, self.chain = comm, size, chain
        self.own = slice(*cuts[comm.rank : comm.rank + 2])
        self.operator = ArcOperator(as_arcs(size, *chain, comm, cuts))
        self.moving = random.random(size) < 0.8
        self.values = 10 ** random.uniform(-9, 3, size) * (random.random(size) < 0.5)

    @classmethod
    def drawn(cls, comm, seed, decades):
        random = np.random.default_rng(seed)
        size = int(random.integers(2, 12))
        return cls(comm, size, tangle(random, size, 1, decades), random)

    def exponential(self, moving, rates, time):
        """Parallel arcs are added exactly, and the rates are a last column."""
        generator = exactly(np.zeros((self.size + 1, self.size + 1)))
        for source, end, rate in zip(*(part.tolist() for part in self.chain), strict=True):
            if moving[source] and source != end:
                generator[source, end] += rate
                generator[source, source] -= rate
        for state, rate in enumerate(rates.tolist()):
            generator[state, self.size] = rate
        return (generator * flint.arb(float(time))).exp()

    def within(self, found, exact):
        """Check the errors of all ranks' values, and return those."""
        values, errors = map(self.comm.gather_arrays, found[:2])
        assert ([gap(*pair) for pair in zip(values, exact, strict=True)] <= errors + 1e-300).all()
        return ByState(values, errors)

    def check_backwards(self, job, times, tolerance, floor):
        """Values above `floor`, relative to the largest given one, must have six digits."""
        values, own, top, everywhere = self.values, self.own, self.values.max(), [True] * self.size
        given, times = ByState(values[own], 0 * values[own]), np.array(times)
        means = expected_later(job, self.operator, self.moving[own], given, times)
        integrals = accumulated(job, self.operator, values[own], times)
        column = flint.arb_mat([[value] for value in [*values.tolist(), 1]])
        for time, mean, integral in zip(times, means, integrals, strict=True):
            moves = self.exponential(self.moving, 0 * values, time)
            if job.method != "auto" and time and top:
                assert integral.is_estimate == (job.method == "rational")
            mean = self.within(mean, (moves * column).entries()[:-1])
            sums = self.exponential(everywhere, values, time).tolist()
            integral = self.within(integral, [row[-1] for row in sums[:-1]])
            assert mean.errors.max() <= tolerance * top
            assert (mean.errors <= 1e-6 * np.maximum(mean.values, floor * top)).all()
            assert (integral.errors <= 1e-6 * np.maximum(integral.values, floor * top * time)).all()
            yield integral

    def check_forwards(self, job, times, tolerance):
        operator = self.operator.only_from(self.moving[self.own])
        start = Weights.of(np.eye(self.size)[0, self.own])
        found = distributions(job, operator, start, np.array(times), lambda: None)
        for time, *row, bound in zip(times, *found[:3], strict=True):
            exact = self.exponential(self.moving, 0 * self.values, time).tolist()[0][:-1]
            values = self.within(row, exact).values
            assert sum(map(gap, values, exact)) <= bound + 1e-300 <= tolerance
        return found


@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=8)
@given(SEEDS, st.sampled_from([1e-6, 0.3, 5]))
def test_each_way_is_within_its_bound(comm, way, seed, time):
    case, job = Case.drawn(comm, seed, 1.5), Job(comm, partition="stripes", method=way)
    floor = 1.0 if way == "polynomial" else 1e-14  # its promise is an absolute error
    for integral in case.check_backwards(job, [time, 0, time / 7], job.tolerance, floor):
        assert integral.errors.max() <= job.tolerance * integral.values.max()
    found = case.check_forwards(job, [time, 0, time / 7, time], job.tolerance)
    assert found.is_estimate == (way == "rational")


@pytest.mark.parametrize(("way", "solver"), STIFF_WAYS)
@settings(max_examples=6)
@example(56, -2)
@example(97, -1)
@given(SEEDS, st.integers(-2, 5))
def test_the_errors_of_a_stiff_chain_cover_the_true_ones(comm, way, solver, seed, decade):
    job = Job(comm, partition="stripes", method=way, linear=LinearOptions(solver))
    case = Case.drawn(comm, seed, 5 if solver == "auto" else 3)
    times = 10.0**decade * np.array([0.02, 1])
    list(case.check_backwards(job, times, 1e-8, 1e-14))
    case.check_forwards(job, times, 1e-8)


def line(size, up, down):
    steps = np.arange(size - 1)
    chain = (
        np.append(steps, steps + 1),
        np.append(steps + 1, steps),
        np.repeat([up, down], size - 1),
    )
    return size, chain, np.random.default_rng(0)


@pytest.mark.parametrize("size", [5, 8])
def test_a_series_keeps_the_digits_of_small_values_by_levels_of_errors(comm, size):
    """The least chance of reaching the top is 3e-9 or 3e-18, which take one level or two."""
    case = Case(comm, *line(size, 1.0, 1000.0))
    top, job = np.eye(size)[-1], Job(comm, partition="stripes", method="polynomial")
    given = ByState(top[case.own], 0 * top[case.own])
    (found,) = expected_later(job, case.operator, top[case.own] == 0, given, np.array([3.0]))
    found = case.within(
        found, [row[-2] for row in case.exponential(top == 0, 0 * top, 3).tolist()[:-1]]
    )
    assert found.errors[0] <= 1e-7 * found.values[0]


@pytest.mark.parametrize("way", ["uniformization", "polynomial"])
def test_the_limit_answers_a_time_beyond_any_steps(comm, way):
    size, times = 12, [1.0, 1e15]
    case, job = Case(comm, *line(size, 1.0, 8.0)), Job(comm, partition="stripes", method=way)
    case.values, case.moving = np.eye(size)[-1], np.ones(size, np.bool_)
    list(case.check_backwards(job, times, 1e-10, 1e-8 if way == "polynomial" else 1e-14))
    shares = (0.125 ** np.arange(size) * 0.875 / (1 - 0.125**size))[case.own]
    start = Weights.of(np.eye(size)[0, case.own])
    found = distributions(
        job, case.operator, start, np.array(times), lambda: (shares, shares / 1e15)
    )
    assert (np.abs(found.values[1] - shares) <= found.errors[1]).all()
    assert found.vector_errors.max() < 1e-10 and found.details["steps"] < 5000


def test_no_step_is_taken_in_vain_for_ever():
    case = Case(Comm(), *line(3, 1.0, 1.0))
    start, times = Weights.of(np.eye(3)[0]), np.array([1e15])
    with pytest.raises(LimitError, match="leave `method` out"):
        distributions(
            Job(Comm(), method="uniformization"), case.operator, start, times, lambda: None
        )
