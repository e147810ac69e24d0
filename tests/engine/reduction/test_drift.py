"""Passages in infinite chains that drift away from their target."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import sojourn
from sojourn.core.progress import Progress
from sojourn.engine.reduction.drift import hopeless_states
from sojourn.statespace.load import read_source
from sojourn.statespace.model import Source
from support import ROOT

RATES = st.floats(0.1, 3)


def prism(text):
    return read_source(Source("prism", "m.sm", f"ctmc module m {text} endmodule", {}))


def passage(model, **options):
    return sojourn.passage(model, progress=Progress(), **options)


@pytest.mark.mpi
def test_a_colony_dies_out_early_or_never():
    times = np.array([0.01, 1, 50])
    growth = np.exp(0.4 * times)
    exact = (0.6 * (growth - 1) / (growth - 0.6)) ** 2  # Kendall's formula
    result = passage(ROOT / "tests/cases/branching.sm", target="cells=0", times=times)
    assert result.cdf(times) == pytest.approx(exact, rel=1e-9, abs=0)
    assert np.abs(result.cdf(times) - exact).max() <= result.error_bound < 1e-10
    assert not result.error_is_estimate
    assert result.arrival_probability == pytest.approx(0.36, rel=1e-12)
    assert [part["source"] for part in result.to_dict()["error_budget"]] == ["method", "escape"]
    checked = sojourn.check(ROOT / "tests/cases/branching.sm", "P=? [ F cells=0 ]")
    assert checked[0] == pytest.approx(0.36, rel=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("limit", [None, 1_000_000])
def test_every_command_cuts_a_colony_with_or_without_a_limit(limit):
    kind, room = (f"[0..{limit}]", f"x<{limit}") if limit else ("int", "true")
    model = prism(f"x : {kind} init 2; [] {room} -> x : (x'=x+1); [] x>0 -> 0.6*x : (x'=x-1);")
    exact = (0.6 * math.expm1(20) / (math.exp(20) - 0.6)) ** 2
    result = passage(model, target="x=0", times=[50])
    assert abs(result.cdf(50) - exact) <= result.error_bound < 1e-10
    # With a limit, the colony does die out in the end.
    assert result.arrival_probability == (None if limit else pytest.approx(0.36))
    assert result.moments == ([] if limit else [math.inf])
    alive = sojourn.transient(model, "x>0", [50]).measures["x>0"]
    assert abs(1 - alive["mean"][0] - exact) <= alive["error_bound"] < 1e-10
    texts = ["P=? [ F[10,50] x=0 ]", "P=? [ F=50 x=0 ]", "1 - P=? [ G[1,50] x>0 ]"]
    for found in sojourn.check(model, texts).properties:
        assert abs(found["value"] - exact) <= found["error_bound"] < 1e-9


@pytest.mark.mpi
def test_two_types_that_beget_each_other():
    model = prism(
        """a : int init 1; b : int init 1;
        [] a>0 -> 2*a : (b'=b+1) + 0.5*a : (a'=a-1);
        [] b>0 -> 1.5*b : (a'=a+1) + 0.7*b : (b'=b-1);"""
    )

    def slopes(_, s):
        return [
            2 * s[0] * (s[1] - 1) + 0.5 * (1 - s[0]),
            1.5 * s[1] * (s[0] - 1) + 0.7 * (1 - s[1]),
        ]

    exact = solve_ivp(slopes, (0, 40), [0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1].prod()
    result = passage(model, target="a+b=0", times=[40])
    assert result.cdf(40) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    "way_back",
    ["x>300 -> 1 : (x'=0)", "x>300 -> 5*x : (x'=x-1)", "x>0 -> 0.001*x*x : (x'=x-1)"],
)
def test_no_cut_where_large_colonies_come_back(way_back):
    model = prism(f"x : int init 2; [] x>0 -> x : (x'=x+1) + 0.6*x : (x'=x-1); [] {way_back};")
    found = hopeless_states(model, model.parse("x=0", ""))
    assert found is None


@given(RATES, RATES, RATES, RATES, RATES, st.integers(1, 3), st.integers(1, 40), st.integers(1, 6))
def test_the_bound_covers_the_chance_from_the_cut(
    birth, death, arrival, service, faster, batch, servers, start
):
    model = prism(
        f"""x : int init {start}; fast : bool;
        [] true -> {birth!r}*x + {arrival!r} : (x'=x+1) + 1 : (fast'=!fast);
        [] x>={batch} -> (fast ? {faster!r} : {death!r})*x : (x'=x-{batch});
        [] x>0 -> {service!r}*min(x, {servers}) : (x'=x-1);"""
    )
    found = hopeless_states(model, model.parse("x=0", ""))
    if found is None:
        assert birth < 1.3 * (batch * max(death, faster) + service)
        return
    cut = math.ceil(found.level / found.weights["x"])
    x, fast = np.divmod(np.arange(4 * cut), 2)
    down = np.where(fast, faster, death) * x * (x >= batch)
    ups, served = birth * x + arrival, service * np.minimum(x, servers)
    moves = sparse.diags_array(
        [ups[:-2], served[2:], (1.0 - fast)[:-1], 1.0 * fast[1:]], offsets=[2, -2, 1, -1]
    ) + sparse.diags_array(down[2 * batch :], offsets=-2 * batch)
    jumps = sparse.diags_array((x > 0) / (ups + down + served + 1)) @ moves
    # Divided by V, the chances of arriving do not underflow.
    rows, columns = (jumps := jumps.tocoo()).coords
    jumps.data *= np.exp(found.weights["x"] * (x[rows] - x[columns]))
    scaled = sparse.linalg.spsolve((sparse.eye_array(len(x)) - jumps).tocsc(), 1.0 * (x == 0))
    assert scaled[x >= cut].max() <= math.exp(min(found.level + math.log(found.chance), 700))


def test_a_queue_with_too_much_work_agrees_with_a_long_finite_one():
    model = prism("n : int init 3; [] true -> 2.5 : (n'=n+1); [] n>0 -> min(n, 2) : (n'=n-1);")
    n = np.arange(400.0)
    rates = sparse.diags_array([2.5 * (n > 0)[:-1], np.minimum(n, 2)[1:]], offsets=[1, -1])
    generator = rates - sparse.diags_array(rates.sum(axis=1))
    exact = expm_multiply(60 * generator.tocsr(), 1.0 * (n == 0))[3]
    assert passage(model, target="n=0", times=[60]).cdf(60) == pytest.approx(exact, rel=1e-10)
