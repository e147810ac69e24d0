"""Each true error of a linear solve lies within its bound, on chains that hide their difficulty."""

from fractions import Fraction

import flint
import numpy as np
import pytest
from dense import from_rates, prism, rate_matrices
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import Walk, beside_rings, exactly, gap

import sojourn
from sojourn.cluster.comm import world
from sojourn.engine.linear import direct
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.generator.generate import generate

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]

# The walk's length and the rings beside it: on both sides of 3,000, 20,000 and 100,000 states.
SHAPES = [(60, [7, 7]), (60, [8, 7]), (4000, []), (21000, [])]
SHAPES += [pytest.param((40, [8, 8, ring]), marks=pytest.mark.long) for ring in (7, 8)]
LARGE = (30, [5, 5, 5, 5, 6])
SEEDS = st.integers(0, 2**32)


def check_all_questions(shape, seed):
    (size, rings), random = shape, np.random.default_rng(seed)
    walk = Walk.with_wells(random, size, random.integers(1, 4), random.uniform(8, 25))
    start = int(random.integers(1, size - 1))
    model, level = beside_rings(walk, rings, start)
    levels = np.arange(size)
    masks = [levels < size // 2, levels == np.argmin([float(w.log()) for w in walk.weights])]
    found = sojourn.steady(model, [mask[level] for mask in masks]).measures.values()
    for mask, measure in zip(masks, found, strict=True):
        assert gap(measure["mean"], walk.share(mask)) <= measure["error_bound"]
        assert measure["error_bound"] <= 1e-8 * measure["mean"]

    result = sojourn.passage(model, target=level == size - 1, times=[0], moments=1)
    error = gap(result.mean(), walk.mean_time_to_top(start)) / result.mean()
    assert error <= result.moment_errors[0] <= 1e-8

    result = sojourn.passage(model, target=level == size - 1, avoid=level == 0, times=[0])
    chance, exact = result.arrival_probability, walk.chance_of_top_before_bottom(start)
    assert gap(chance, exact) / chance <= result.arrival_probability_error <= 1e-8
    assert result.sf(np.inf) == pytest.approx(float(1 - exact), rel=1e-8, abs=0)


@pytest.mark.mpi(max_size=2)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@settings(max_examples=2)
@given(SEEDS)
def test_hidden_wells_and_rare_exits(shape, seed):
    check_all_questions(shape, seed)


@settings(max_examples=4)
@given(SEEDS)
def test_the_same_where_the_chain_is_too_large_to_eliminate(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct, "MOST_TRANSITIONS", 0)
        check_all_questions((40, [5, 4, 3]), seed)


@pytest.mark.long
@pytest.mark.mpi(max_size=2)
def test_the_same_above_all_thresholds():
    check_all_questions(LARGE, 1)


@given(rate_matrices(irreducible=True, spread=16), st.sampled_from(["direct", "krylov"]))
def test_any_stiff_chain_is_right_within_its_bounds_or_refused(rates, solver):
    size, system = len(rates), exactly(rates).transpose()
    for state in range(size):
        system[0, state] = 1
    exact = system.solve(flint.arb_mat(np.eye(size)[:, :1].tolist())).entries()
    try:
        found = sojourn.steady(
            from_rates(rates),
            [f"x={state}" for state in range(size)],
            linear_solver=solver,
            max_iterations=2000,
        )
    except sojourn.ConvergenceError:
        assert solver == "krylov"
        return
    for measure, share in zip(found.measures.values(), exact, strict=True):
        assert gap(measure["mean"], share) <= measure["error_bound"] <= 1e-6 * float(share)


@given(rate_matrices(spread=12))
def test_a_residual_is_right_to_its_own_last_digits(rates):
    chain = operator_of(generate(world(), from_rates(rates)))
    mine, x = slice(chain.halo.first, chain.halo.first + chain.rows), np.cos(np.arange(len(rates)))
    exact = (flint.arb_mat([x.tolist()]) * exactly(rates)).entries()
    inflow = -np.array([float(flow) for flow in exact])
    found, error = chain.residual(x[mine], chain.diagonal(), inflow[mine], np.ones(chain.rows))
    for value, flow, given_ in zip(found, exact[mine], inflow[mine].tolist(), strict=True):
        assert gap(value, flow + given_) <= error < 1e-15 * np.abs(inflow).max()


@pytest.mark.parametrize("solver", ["auto", "krylov"])
def test_higher_moments_inherit_the_errors_of_lower_ones(solver):
    """A race of 30 stages, one of them slow, has the moments of a sum of exponentials."""
    model = prism("""module m x : [0..30]; y : [0..200];
        [] x<30 -> (x=7 ? 1/1024 : 2) : (x'=x+1); [] true -> 1 : (y'=mod(y+1, 201)); endmodule""")
    result = sojourn.passage(
        model, target="x=30", times=[0], moments=2, linear_solver=solver, lump="never"
    )
    mean = 1024 + Fraction(29, 2)
    exact = [mean, mean**2 + 1024**2 + Fraction(29, 4)]
    for moment, error, right in zip(result.moments, result.moment_errors, exact, strict=True):
        assert abs(Fraction(moment) / right - 1) <= error <= 2e-10


@pytest.mark.parametrize("solver", ["auto", "krylov"])
def test_a_class_that_is_rarely_reached_keeps_its_digits(solver):
    model = prism("""module m n : [0..61] init 1;
        [] n>0 & n<60 -> 1 : (n'=n+1) + 2 : (n'=n-1);
        [] n=60 -> 1 : (n'=61); [] n=61 -> 3 : (n'=60); endmodule""")
    (found,) = sojourn.steady(model, "n=61", linear_solver=solver).measures.values()
    exact = Fraction(1, 4 * (2**60 - 1))
    assert abs(Fraction(found["mean"]) - exact) <= found["error_bound"] <= 1e-9 * exact


def test_rare_sources_near_the_target_decide_a_small_cdf():
    model = prism("""module m n : [0..40]; y : [0..99];
        [] n<40 -> 1 : (n'=n+1); [] n>0 -> 2 : (n'=n-1); [] true -> 1 : (y'=mod(y+1, 100));
        endmodule""")
    result = sojourn.passage(model, source="n<40", target="n=40", times=[1e-9], lump="never")
    assert result.cdf(1e-9) == pytest.approx(1e-9 / (2**40 - 1), rel=1e-7, abs=0)
    assert result.error_bound < 1e-6 * result.cdf(1e-9)
    assert not result.error_is_estimate
