"""L(s) by sweeps, elimination and BiCGSTAB, against dense solves."""

import numpy as np
import pytest
from dense import prism, rate_matrices
from hypothesis import given
from scipy.sparse import csgraph, csr_array
from semi_markov import absorbing, solver_of, with_delays

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.engine.operators.transforms.matrix import components

POINTS = 0.05 + 0.3j * np.arange(11)
DELAYS = {
    "expLT(2.0, s)": lambda s: 2 / (2 + s),
    "detLT(0.5, s)": lambda s: np.exp(-0.5 * s),
    "uniformLT(0.25, 1.0, s)": lambda s: (np.exp(-0.25 * s) - np.exp(-s)) / (0.75 * s),
    "detLT(0.1, s) * erlangLT(3.0, 2, s)": lambda s: np.exp(-0.1 * s) * (3 / (3 + s)) ** 2,
}


def random_chain(seed, size=25):
    """Return a model with loops, parallel arcs and a deadlock, its target, and U(s) by point."""
    random, moves = np.random.default_rng(seed), []
    matrices, totals = np.zeros((len(POINTS), size + 2, size + 2), complex), np.zeros(size + 2)
    for origin in range(size):
        for end in (origin + 1, *random.integers(max(origin - 4, 0), size + 2, random.integers(3))):
            text, weight = random.choice(list(DELAYS)), int(random.integers(1, 5))
            moves.append((origin, weight, text, end))
            matrices[:, origin, end] += weight * DELAYS[text](POINTS)
            totals[origin] += weight
    return with_delays(*moves), size, matrices / np.maximum(totals, 1)[:, None]


def papers_iteration(matrix, target, tolerance):
    """Equation 15, stopped when the mass under way bounds the remainder."""
    vector, total = matrix[0].copy(), 0
    while np.abs(vector).sum() > tolerance:
        total, vector[target] = total + vector[target], 0
        vector = vector @ matrix
    return total


@given(rate_matrices())
def test_components_come_in_topological_order(rates):
    into = csr_array(rates.T)
    found = components(into.indptr.astype(np.int64), into.indices.astype(np.uint32))
    _, expected = csgraph.connected_components(into, connection="strong")
    assert ((found[:, None] == found) == (expected[:, None] == expected)).all()
    origins, ends = np.nonzero(rates)
    assert (found[origins] <= found[ends]).all()


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("seed", range(4))
def test_semi_markov_chains_against_the_papers_iteration(seed, solver):
    model, target, matrices = random_chain(seed)
    with solver_of(absorbing(model, f"x == {target}"), solver=solver) as (ours, shift):
        values = ours.solve(POINTS).values * np.exp(-POINTS * shift)
    expected = [papers_iteration(matrix, target, 1e-16) for matrix in matrices]
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-13])
def test_the_bound_holds_on_a_split_matrix(comm, tolerance):
    model, target, matrices = random_chain(7)
    chain = absorbing(model, f"x == {target}", comm)
    with solver_of(chain, tolerance, comm.size) as (solver, shift):
        values, errors, _ = solver.solve(POINTS)
    expected = np.exp(POINTS * shift) * [papers_iteration(m, target, 1e-17) for m in matrices]
    assert (np.abs(values - expected) <= errors + 1e-15).all()
    assert errors.max() <= tolerance + 1e-13


def walk(comm=None):
    """A random walk on a square, on which sweeps crawl."""
    moves = ("x<19 -> 1:(x'=x+1)", "x>0 -> 1:(x'=x-1)", "y<19 -> 2:(y'=y+1)", "y>0 -> 2:(y'=y-1)")
    text = "module m x:[0..19]; y:[0..19];" + "".join(f"[] {m};" for m in moves) + "endmodule"
    line = np.eye(20, k=1) + np.eye(20, k=-1)
    rates = np.kron(line, np.eye(20)) + 2 * np.kron(np.eye(20), line)
    system, s = (np.diag(rates.sum(axis=1)) - rates)[:-1, :-1], POINTS[:8] / 100
    expected = [np.linalg.solve(system + z * np.eye(399), rates[:-1, -1])[0] for z in s]
    return absorbing(prism(text), "x=19 & y=19", comm), s, expected


@pytest.mark.mpi
def test_bicgstab_takes_over_when_sweeps_crawl(comm):
    chain, s, expected = walk(comm)
    with solver_of(chain, group_size=comm.size, solver="krylov") as (solver, _):
        values, errors, effort = solver.solve(s)
    assert effort["bicgstab"] == len(s)
    assert (np.abs(values - expected) <= errors).all() and errors.max() < 1e-9


def test_elimination_takes_over_where_it_is_cheap():
    chain, s, expected = walk()
    with solver_of(chain) as (solver, _):
        values, _, effort = solver.solve(s)
    assert effort["direct"] == len(s)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-12)


def test_running_out_of_iterations_is_an_error():
    chain, s, _ = walk()
    with (
        solver_of(chain, max_iterations=3) as (solver, _),
        pytest.raises(ConvergenceError, match="residual"),
    ):
        solver.solve(s)


@pytest.mark.mpi
def test_a_split_matrix_is_not_eliminated(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    chain, s, _ = walk(comm)
    with (
        pytest.raises(LimitError, match="split over a group"),
        solver_of(chain, group_size=comm.size, solver="direct") as (solver, _),
    ):
        solver.solve(s)


def test_negligible_components_are_skipped():
    model = prism("module m x:[0..5000]; [] x<5000 -> 1:(x'=x+1); endmodule")
    with solver_of(absorbing(model, "x=5000")) as (solver, _):
        near, far = solver.solve(np.array([1e-3 + 0j])), solver.solve(np.array([1 + 0j]))
    assert near.values[0] == pytest.approx(1.001**-5000, rel=1e-11)
    assert far.values[0] == 0 and 0 < far.errors[0] < 1e-13
    assert far.effort["sweeps"] < near.effort["sweeps"]
