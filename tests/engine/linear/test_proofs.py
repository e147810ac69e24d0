"""Each true error of a linear solve lies within its bound, on chains that hide their difficulty."""

from fractions import Fraction
from unittest.mock import patch

import flint
import numpy as np
import pytest
from dense import among, from_rates, prism, rate_matrices
from hypothesis import example, given, settings
from hypothesis import strategies as st
from precise import Walk, beside_rings, exactly, gap
from random_operators import FORMS, random_operator

import sojourn
from sojourn.core.progress import Progress
from sojourn.engine.linear import direct, iteration
from sojourn.engine.linear.balance import Balance
from sojourn.engine.options import LinearOptions
from sojourn.statespace.chain import Weights

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]

# The walk's length and the rings beside it: on both sides of 3,000, 20,000 and 100,000 states.
SHAPES = [(60, [7, 7]), (60, [8, 7]), (4000, []), (21000, [])]
SHAPES += [pytest.param((40, [8, 8, ring]), marks=pytest.mark.long) for ring in (7, 8)]
LARGE = (30, [5, 5, 5, 5, 6])
SEEDS = st.integers(0, 2**32)


def written(walk, rings, start):
    """Return the model of `beside_rings` in PRISM's language."""
    moves = [(k, rate, k + 1) for k, rate in enumerate(walk.up.tolist())]
    moves += [(k + 1, rate, k) for k, rate in enumerate(walk.down.tolist())]
    text = f"module walk x : [0..{walk.size - 1}] init {start};"
    text += "".join(f"[] x={k} -> {rate!r} : (x'={end});" for k, rate, end in moves) + "endmodule"
    for n, length in enumerate(rings):
        text += f" module ring{n} r{n} : [0..{length - 1}];"
        text += f"[] true -> {0.7 + n} : (r{n}'=mod(r{n}+1, {length})); endmodule"
    return prism(text)


def check_all_questions(shape, seed, **options):
    (size, rings), random = shape, np.random.default_rng(seed)
    walk = Walk.with_wells(random, size, random.integers(1, 4), random.uniform(8, 25))
    start, levels = int(random.integers(1, size - 1)), np.arange(size)
    model, level = (
        (written(walk, rings, start), None) if options else beside_rings(walk, rings, start)
    )

    def where(mask):
        return among(np.flatnonzero(mask)) if level is None else mask[level]

    masks = [levels < size // 2, levels == np.argmin([float(w.log()) for w in walk.weights])]
    found = sojourn.steady(model, [*map(where, masks)], **options).measures.values()
    for mask, measure in zip(masks, found, strict=True):
        assert gap(measure["mean"], walk.share(mask)) <= measure["error_bound"]
        assert measure["error_bound"] <= 1e-8 * measure["mean"]

    top, bottom = where(levels == size - 1), where(levels == 0)
    result = sojourn.passage(model, target=top, times=[0], moments=1, **options)
    error = gap(result.mean(), walk.mean_time_to_top(start)) / result.mean()
    assert error <= result.moment_errors[0] <= 1e-8

    result = sojourn.passage(model, target=top, avoid=bottom, times=[0], **options)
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
    with patch.object(direct, "MOST_TRANSITIONS", 0):
        check_all_questions((40, [5, 4, 3]), seed)


@settings(max_examples=2)
@given(SEEDS)
def test_the_same_on_blocks_that_begin_in_single_precision(seed):
    with patch.object(direct, "MOST_TRANSITIONS", 0), patch.object(iteration, "SINGLE_STATES", 0):
        check_all_questions((40, [5, 4, 3]), seed, storage="blocks", lump="never")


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


def leaking(comm, form, random):
    """Return a random operator in which all states lead to a leak, its exact D - R, and its own."""
    operator, _, moves, own = random_operator(comm, form, random)
    size, flint.ctx.prec = len(moves), 200
    leak = random.choice([0.0, 0.1, 10 ** random.uniform(-9, 0)], size)
    leak[~np.triu(moves).any(axis=1) & (leak == 0)] = 10 ** random.uniform(-9, 0)
    listed, system = operator.listed(), flint.arb_mat(np.diag(leak).tolist())
    sources, ends, rates = listed.transitions()
    entries = map(comm.gather_arrays, (listed.halo.to_global(sources), own.start + ends, rates))
    for source, end, rate in zip(*(column.tolist() for column in entries), strict=True):
        system[source, source] += rate
        system[source, end] -= rate
    return operator.with_leak(Weights.of(leak[own])), system, own


@given(SEEDS, FORMS)
def test_a_residual_is_right_to_its_own_last_digits(comm, seed, form):
    chain, system, own = leaking(comm, form, np.random.default_rng(seed))
    x = np.cos(np.arange(chain.states))
    exact = (flint.arb_mat([x.tolist()]) * system).entries()
    inflow = np.array([float(flow) for flow in exact])
    found, error = chain.residual(x[own], chain.diagonal(), inflow[own], np.ones(chain.rows))
    for value, flow, given_ in zip(found, exact[own], inflow[own].tolist(), strict=True):
        assert gap(value, given_ - flow) <= error < 1e-15 * np.abs(inflow).max()


@example(seed=12558, form="short blocks", threshold=0)  # singles lose its leak
@given(SEEDS, st.sampled_from(["arcs", "short blocks"]), st.sampled_from([0, 100]))
def test_solves_in_either_precision_and_direction_keep_their_bounds(comm, seed, form, threshold):
    random = np.random.default_rng(seed)
    chain, system, own = leaking(comm, form, random)
    given_ = 10 ** random.uniform(-3, 3, chain.states)
    column = flint.arb_mat(given_[:, None].tolist())
    balance = Balance(chain, LinearOptions("krylov"), Progress())
    with patch.object(iteration, "SINGLE_STATES", threshold):
        times, values = balance.solve(given_[own]), balance.values(given_[own])
    unit = 2.0**times.powers
    answers = (unit * times.values, unit * times.errors), values[:2]
    for (found, errors), matrix in zip(answers, (system.transpose(), system), strict=True):
        exact = matrix.solve(column).entries()
        for value, error, right in zip(found, errors, exact[own], strict=True):
            assert gap(value, right) <= error <= 1e-8 * float(sum(exact))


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
