"""Curves of stiff chains, against the matrix exponential in hundreds of digits."""

import math

import numpy as np
import pytest
from dense import awkward_chains, from_arcs, from_rates, prism, rate_matrices
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import distributions, gap
from scipy import stats

import sojourn
from sojourn.engine.linear import direct

pytestmark = [pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]

METHODS = st.sampled_from(["auto", "rational"])
PARTITIONS = st.sampled_from(["auto", "random"])
DECADES = st.integers(-3, 9)
STAGES = """module m x : [0..{0}]; flip : bool;
    [] x<{0} -> 1 : (x'=x+1); [] true -> 1e9 : (flip'=!flip); endmodule"""


@pytest.mark.long
@pytest.mark.mpi
@given(rate_matrices(spread=12, most=16), METHODS, PARTITIONS, DECADES)
def test_a_stiff_passage_is_within_its_errors_and_keeps_its_digits(
    rates, method, partition, decade
):
    target, times = len(rates) - 1, 10.0**decade * np.array([0.02, 0.3, 1])
    options = {"method": method, "partition": partition, "times": times}
    found = sojourn.passage(from_rates(rates), target=f"x={target}", **options).to_dict()
    rates[target] = 0
    for at, exact in enumerate(distributions(rates, times)):
        for key, value in (("cdf", exact[target]), ("sf", sum(exact[:target]))):
            assert gap(found[key][at], value) <= found[f"{key}_errors"][at]
            assert found[f"{key}_errors"][at] <= 1e-6 * max(float(value), 1e-14)
        assert found["cdf_errors"][at] <= found["error_bound"]


@pytest.mark.mpi
@given(rate_matrices(spread=12, most=16), METHODS, PARTITIONS, DECADES)
def test_each_measure_of_a_stiff_transient_has_its_own_bound(rates, method, partition, decade):
    time, states = 10.0**decade, range(len(rates))
    measures = {"x=1": [x == 1 for x in states], "1000000*x-7": [10**6 * x - 7 for x in states]}
    found = sojourn.transient(
        from_rates(rates), list(measures), time, method=method, partition=partition
    )
    (shares,) = distributions(rates, [time])
    for name, values in measures.items():
        exact, measure = (
            sum(p * v for p, v in zip(shares, values, strict=True)),
            found.measures[name],
        )
        assert gap(measure["mean"][0], exact) <= measure["error_bound"] <= 1e-7 * max(values)
    assert found.measures["x=1"]["error_bound"] <= 1e-6 * max(float(shares[1]), 1e-14)


@settings(max_examples=12)
@given(awkward_chains(), st.sampled_from([0.1, 10, 1e4]))
def test_the_estimate_holds_on_fast_cycles_and_one_way_paths(rates, time):
    target, times = len(rates) - 1, time * np.array([0.02, 0.3, 1])
    model = sojourn.from_generator(rates - np.diag(np.diag(rates)), initial=0)
    result = sojourn.passage(model, target=[target], times=times, method="rational")
    rates[target] = 0
    for value, exact in zip(result.cdf(times), distributions(rates, times), strict=True):
        assert gap(value, exact[target]) <= result.error_bound < 1e-8


@pytest.mark.parametrize("stages", [5, 150])
def test_both_tails_of_a_long_stiff_path(stages):
    exact = stats.gamma(stages)
    times = np.array([exact.ppf(1e-12), stages, exact.isf(1e-13)])
    model = prism(STAGES.format(stages))
    result = sojourn.passage(model, target=f"x={stages}", times=times, lump="never")
    assert result.method == "rational" and result.error_is_estimate
    np.testing.assert_allclose(result.cdf(times), exact.cdf(times), rtol=1e-6, atol=0)
    np.testing.assert_allclose(result.sf(times), exact.sf(times), rtol=1e-6, atol=0)
    assert np.abs(result.cdf(times) - exact.cdf(times)).max() <= result.error_bound < 1e-9
    assert result.pdf(stages) == pytest.approx(exact.pdf(stages), rel=1e-8)


def test_far_quantiles_of_a_stiff_path():
    result, exact = (
        sojourn.passage(prism(STAGES.format(6)), target="x=6", times=[1e-7], lump="never"),
        stats.gamma(6),
    )
    assert result.method == "uniformization"
    assert result.ppf(1e-12) == pytest.approx(exact.ppf(1e-12), rel=1e-7)
    assert result.isf(1e-13) == pytest.approx(exact.isf(1e-13), rel=1e-7)
    assert result.method == "rational"


@pytest.mark.mpi
def test_a_fast_cycle_that_keeps_its_phase():
    ring = prism("module m x : [0..39]; [] true -> 40 : (x'=mod(x+1, 40)); endmodule")
    times = np.linspace(0, 12, 25)
    (found,) = sojourn.transient(ring, "x=0", times, method="rational").measures.values()
    exact = stats.poisson.pmf(40 * np.arange(40)[:, None], 40 * times).sum(axis=0)
    assert np.abs(found["mean"] - exact).max() <= found["error_bound"] < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("time", [1e3, 1e16])
def test_a_rare_event_where_the_chain_is_too_large_to_eliminate(monkeypatch, time):
    monkeypatch.setattr(direct, "MOST_TRANSITIONS", 0)
    model = prism("""module m d : [0..3]; y : [0..20];
        [] d<3 -> 1/65536 : (d'=d+1); [] d>0 & d<3 -> 1 : (d'=d-1);
        [] true -> 1 : (y'=mod(y+1, 21)); endmodule""")
    result = sojourn.passage(
        model, target="d=3", times=time, method="rational", partition="stripes", lump="never"
    )
    rates = np.eye(4, k=1) / 65536 + np.diag([1, 1, 0], k=-1)
    ((*under_way, arrived),) = distributions(rates, [time])
    assert gap(result.cdf(time), arrived) <= result.error_bound <= 1e-7 * float(arrived)
    assert result.sf(time) == pytest.approx(float(sum(under_way)), rel=1e-7, abs=0)


@pytest.mark.parametrize("method", ["auto", "uniformization"])
def test_a_cdf_far_below_what_is_usually_negligible(method):
    model = prism("module m x : [0..600]; [] x<600 -> 1 : (x'=x+1); endmodule")
    result = sojourn.passage(model, target="x=600", times=[250], method=method)
    exact = stats.gamma(600).cdf(250)
    assert abs(result.cdf(250) - exact) <= result.error_bound <= 1e-6 * exact < 1e-80


@pytest.mark.parametrize("rate", [1e-300, 1e300])
def test_times_at_the_ends_of_the_range_of_doubles(rate):
    model = from_arcs((0, rate, 1), (1, rate, 2))
    for method in ("auto", "rational"):
        result = sojourn.passage(model, target="x=2", quantiles=0.5, method=method)
        assert result.median() * rate == pytest.approx(stats.gamma(2).median(), rel=1e-9)
        assert result.mean() * rate == pytest.approx(2, rel=1e-12)


def test_what_lies_beyond_doubles_is_said():
    walk = """module m n : [0..1100] init 1;
        [] n<1100 -> 1 : (n'=n+1); [] n>0 -> 2 : (n'=n-1); endmodule"""
    late = sojourn.passage(prism(walk), target="n=1100", quantiles=0.5, times=[1])
    assert (late.mean(), late.median()) == (math.inf, math.inf)
    assert "2.716597e331" in str(late) and "after 1e308" in str(late)
    rare = sojourn.passage(prism(walk), target="n=1100", avoid="n=0", times=[1])
    assert "7.362152e-332" in rare.warnings[0] and "never reached" not in str(rare.warnings)


def test_moments_alone_leave_an_expensive_curve_for_later():
    model = prism("""module m x : [0..3]; y : [0..9999];
        [] x<3 -> 1 : (x'=x+1); [] true -> 1e5 : (y'=mod(y+1, 10000));
        [] y>0 -> 1 : (y'=0); endmodule""")
    result = sojourn.passage(model, target="x=3", moments=1, lump="never")
    assert result.mean() == pytest.approx(3, rel=1e-9)
    assert (result.to_dict()["cdf"], "solve" in result.seconds) == ([], False)
    assert result.cdf(1e-3) == pytest.approx(stats.gamma(3).cdf(1e-3), rel=1e-7)
