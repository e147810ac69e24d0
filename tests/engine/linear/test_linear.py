import math
from fractions import Fraction

import numpy as np
import pytest
from dense import (
    among,
    from_arcs,
    from_rates,
    generator,
    passage_curves,
    phase_type,
    prism,
    rate_matrices,
    stationary,
)
from hypothesis import given
from hypothesis import strategies as st
from random_operators import FORMS, random_operator
from scipy.linalg import expm

import sojourn
from sojourn.cluster.vectors import Vector
from sojourn.engine.linear.bicgstab import Bicgstab
from sojourn.engine.linear.equations import Equations
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.chain import Weights
from sojourn.statespace.generator.generate import generate

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]
SOLVERS = ["direct", "krylov"]
QUEUE = "module m x : [0..{}]; [] x<{} -> {} : (x'=x+1); [] x>0 -> 1 : (x'=x-1); endmodule"


def long_run(model, size, **options):
    found = sojourn.steady(model, [f"x={state}" for state in range(size)], **options)
    return np.array([measure["mean"] for measure in found.measures.values()])


@given(rate_matrices(), st.sampled_from(SOLVERS), st.sampled_from(["stripes", "random"]))
def test_the_long_run_of_any_chain(rates, solver, partition):
    limit = expm(generator(rates))
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    found = long_run(from_rates(rates), len(rates), linear_solver=solver, partition=partition)
    np.testing.assert_allclose(found, limit[0], rtol=0, atol=1e-9)


@given(
    rate_matrices(irreducible=True),
    st.sampled_from(["time", "jump", "entry"]),
    st.sampled_from(SOLVERS),
)
def test_source_weights_and_moments(rates, kind, solver):
    size = len(rates)
    inside = np.arange(size) % 3 != 1
    moves = rates - np.diag(np.diag(rates))
    time = stationary(rates)
    start = {"time": time, "jump": time * moves.sum(axis=1), "entry": (time * ~inside) @ rates}[
        kind
    ]
    start = start * inside / (start @ inside)
    result = sojourn.passage(
        from_rates(rates),
        source=among(np.flatnonzero(inside)),
        target=f"x={size - 1}",
        weights=kind,
        times=[0.5, 3],
        moments=3,
        linear_solver=solver,
        partition="stripes",
    )
    _, cdf = passage_curves(rates, start, [size - 1], [], [0.5, 3])
    np.testing.assert_allclose(result.cdf([0.5, 3]), cdf, rtol=0, atol=1e-9)
    weights, subgenerator, _ = phase_type(rates, start, [size - 1])
    for order, moment in enumerate(result.moments, 1):
        weights = np.linalg.solve(-subgenerator.T, weights)
        assert moment == pytest.approx(math.factorial(order) * weights.sum(), rel=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_periodic_and_reducible_chains(solver):
    ring = from_arcs((0, 1, 1), (1, 2, 2), (2, 3, 0))
    np.testing.assert_allclose(long_run(ring, 3, linear_solver=solver), np.array([6, 3, 2]) / 11)
    fork = from_arcs((0, 1, 1), (0, 3, 2))
    np.testing.assert_allclose(long_run(fork, 3, linear_solver=solver), [0, 0.25, 0.75])


def weakly_coupled(coupling):
    arcs = [(0, 1, 1), (1, 2, 0), (1, coupling, 2), (2, 3 * coupling, 1), (2, 5, 3), (3, 1, 2)]
    return from_arcs(*arcs), np.array([6, 3, 1, 5]) / 15


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nearly_decomposable_chain_is_solved_to_all_digits(solver):
    model, exact = weakly_coupled(1e-20)
    np.testing.assert_allclose(long_run(model, 4, linear_solver=solver), exact, rtol=1e-13)


def test_a_solver_out_of_iterations_gives_no_result():
    with pytest.raises(sojourn.ConvergenceError, match=r"3 iterations \(residual \d"):
        sojourn.steady(prism(QUEUE.format(200, 200, 0.99)), "x", max_iterations=3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_rare_sources_get_their_true_weights(solver):
    model = prism(QUEUE.format(60, 60, 0.2))
    result = sojourn.passage(model, source="x>=59", target="x=58", times=[0], linear_solver=solver)
    assert result.pdf(0) == pytest.approx(1 / 1.2, rel=1e-9)
    found = sojourn.steady(model, "x=25", linear_solver=solver).measures["x=25"]["mean"]
    assert found == pytest.approx(0.8 * 0.2**25, rel=1e-8, abs=0)


def test_probabilities_that_span_more_than_doubles():
    found = sojourn.steady(prism(QUEUE.format(20000, 20000, 2)), "20000-x", linear_solver="direct")
    assert found.measures["20000-x"]["mean"] == pytest.approx(1, rel=1e-10)


def test_a_mean_time_to_a_very_rare_failure():
    up, exact, stage = Fraction(1, 100), 0, 0
    for _ in range(12):
        stage = (1 + stage) / up
        exact += stage
    result = sojourn.passage(prism(QUEUE.format(12, 12, 0.01)), target="x=12", times=[1], moments=1)
    assert result.mean() == pytest.approx(float(exact), rel=1e-12)


def test_strong_drift_does_not_defeat_the_iteration():
    model = prism("""module m a : [0..150]; b : [0..150];
        [] a<150 -> 400 : (a'=a+1); [] a>0 -> 2 : (a'=a-1);
        [] b<150 -> 1 : (b'=b+1); [] b>0 -> 2 : (b'=b-1); endmodule""")
    found = sojourn.steady(model, ["150-a", "b"], linear_solver="krylov").measures
    assert found["150-a"]["mean"] == pytest.approx(1 / 199, rel=1e-8)
    assert found["b"]["mean"] == pytest.approx(1, rel=1e-8)


def test_sources_that_the_chain_leaves_for_good_are_refused():
    with pytest.raises(sojourn.InputError, match="never in a source state"):
        sojourn.passage(from_arcs((0, 1, 1), (1, 1, 2)), source="x<2", target="x=2")


@given(st.integers(0, 2**32), FORMS, st.sampled_from([np.float64, np.float32]))
def test_the_preconditioned_operator_is_that_of_its_formula(comm, seed, form, precision):
    operator, _, moves, own = random_operator(comm, form, np.random.default_rng(seed))
    states = np.arange(len(moves))
    leak, identity = 1.0 + states % 3, np.eye(len(moves))
    operator = operator.with_leak(Weights.of(leak[own]))
    scaled, owners = moves.T / (moves.sum(axis=1) + leak)[:, None], operator.halo.owners(states)
    local, v = scaled * (owners[:, None] == owners), np.cos(states)
    upper, lower = (np.linalg.inv(identity - part(local)) for part in (np.triu, np.tril))
    expected = lower @ (identity - scaled) @ upper @ v
    error = 1e3 * np.finfo(precision).eps * (lower @ (identity + scaled) @ upper).sum(axis=1).max()

    sweeps = operator.sweeps(operator.diagonal(), precision)
    given, out, scratch = Vector.zeros(operator.halo, 3, precision)
    given.owned[:] = v[own]
    products = comm.sum(sweeps.apply(given, out, scratch, np.ones(8), np.ones(16, precision)))
    found = comm.gather_arrays(out.owned)
    np.testing.assert_allclose(found, expected, rtol=0, atol=error)
    factors = np.array([v.astype(precision), found, v**0]).T
    np.testing.assert_allclose(products, found @ factors, rtol=1e-12, atol=1e-9)
    sweeps.solve_lower(given, given)
    np.testing.assert_allclose(comm.gather_arrays(given.owned), lower @ v, rtol=0, atol=error)


def test_a_solve_that_would_not_fit_is_refused(comm, monkeypatch):
    equations = Equations.of(operator_of(generate(comm, prism(QUEUE.format(50000, 50000, 0.5)))))
    monkeypatch.setenv("SOJOURN_MEMORY", "1M")
    with pytest.raises(sojourn.LimitError, match="not enough memory: the linear solve"):
        Bicgstab(equations).load(np.ones(equations.operator.rows), None, may_round=False)
