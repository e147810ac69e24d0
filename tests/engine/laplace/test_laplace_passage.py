"""Passage times by Euler and Laguerre, against closed forms, dense solves and uniformization."""

import math

import numpy as np
import pytest
from dense import from_arcs, from_rates, passage_curves, prism, rate_matrices
from hypothesis import given, settings
from scipy import stats
from semi_markov import with_delays

import sojourn
from sojourn.core.errors import InputError, LimitError
from support import EXAMPLES, outside

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
both_methods = pytest.mark.parametrize("method", ["euler", "laguerre"])
VOTING = EXAMPLES / "voting.mod"


def assert_cdf(result, times, expected, bound=1e-10):
    assert np.abs(result.cdf(times) - expected).max() <= result.error_bound + 1e-14
    assert result.error_bound <= bound


@settings(max_examples=12)
@given(rate_matrices())
def test_three_methods_agree_on_random_ctmcs(rates):
    model, target, times = from_rates(rates), len(rates) - 1, np.linspace(0, 8, 17)
    pdf, cdf = passage_curves(rates, np.eye(len(rates))[0], [target], [], times)
    for method in ("euler", "laguerre", "uniformization"):
        result = sojourn.passage(model, target=f"x={target}", times=times, method=method)
        assert_cdf(result, times, cdf, 1e-9)
        np.testing.assert_allclose(result.pdf(times), pdf, rtol=0, atol=2e-8)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "split"), [("auto", False), ("laguerre", False), ("euler", True)]
)
def test_voting(comm, method, split):
    times, group_size = [20, 25, 30], comm.size if split else None
    result = sojourn.passage(VOTING, times=times, moments=1, method=method, group_size=group_size)
    np.testing.assert_allclose(
        result.pdf(times), [0.1165094, 0.0687320, 0.0110799], rtol=0, atol=1e-7
    )
    np.testing.assert_allclose(
        result.cdf(times), [0.2700581, 0.8078984, 0.9757949], rtol=0, atol=1e-7
    )
    assert result.mean() == pytest.approx(22.2372310652, abs=1e-9)
    assert result.details["computing_ranks"] == comm.size and not result.warnings


@both_methods
def test_hydras_curves(method):
    times, cdf = np.loadtxt(outside("hydra/test01.CDF_RESULTS")).T
    pdf = np.loadtxt(outside("hydra/test01.PDF_RESULTS"))[:, 1]
    result = sojourn.passage(outside("hydra/test01.mod"), times=times, method=method)
    np.testing.assert_allclose(result.cdf(times), cdf, rtol=5e-6)
    np.testing.assert_allclose(result.pdf(times), pdf, rtol=5e-6, atol=1e-10)


@pytest.mark.mpi
@both_methods
def test_a_fixed_delay_and_then_rate_1(method):
    model = with_delays((0, 1, "detLT(6.0, s)", 1), (1, 1, "expLT(1.0, s)", 2))
    times = [0, 5.999, 6, 6.001, 7]
    result = sojourn.passage(model, target="x==2", times=times, quantiles=0.95, method=method)
    assert result.cdf(times[:3]).tolist() == [0, 0, 0]
    assert_cdf(result, times, stats.expon(6).cdf(times))
    np.testing.assert_allclose(result.pdf(times), stats.expon(6).pdf(times), rtol=0, atol=1e-7)
    assert f"{result.cdf(7):.10f} {result.quantiles[0.95]:.10f}" == "0.6321205588 8.9957322736"
    assert not result.warnings


@both_methods
@pytest.mark.parametrize("model", [from_arcs((0, 6, 1)), with_delays((0, 1, "6 / (6 + s)", 1))])
def test_the_start_of_the_curve(model, method):
    target = "x=1" if model.source.language == "prism" else "x==1"
    result = sojourn.passage(model, target=target, times=[0], method=method)
    assert (result.cdf(0), result.pdf(0)) == (0, pytest.approx(6, rel=1e-13))
    later = [40, 1e300] if method == "euler" else [40]
    assert_cdf(result, later, 1)  # one rank goes on to solve for more
    np.testing.assert_allclose(result.pdf([1e-300, 1e-14]), 6, rtol=1e-4)


@pytest.mark.mpi
@both_methods
def test_without_times_the_grid_covers_a_defective_distribution(method):
    result = sojourn.passage(from_arcs((0, 2, 1), (0, 4, 2)), target="x=1", method=method)
    assert_cdf(result, result.times, -np.expm1(-6 * result.times) / 3)
    assert result.cdf(result.times[-1]) > 0.999 / 3
    assert result.arrival_probability == pytest.approx(1 / 3)
    assert result.median() == result.mean() == math.inf


@pytest.mark.mpi
def test_fixed_delays_give_a_staircase():
    model = with_delays((0, 3, "detLT(0.1, s)", 0), (0, 1, "detLT(0.2, s)", 1))
    times = np.arange(60) / 20
    result = sojourn.passage(model, target="x==1", times=times, quantiles=[0.25, 0.5], moments=2)
    retries = stats.geom(0.25, loc=-1)
    assert_cdf(result, times, retries.cdf(np.arange(60) // 2 - 2))
    assert list(result.quantiles.values()) == pytest.approx([0.2, 0.4], abs=1e-14)
    assert [result.mean(), result.var()] == pytest.approx([0.5, 0.12], rel=1e-12)
    assert result.details["s_points"] == 0 and not result.warnings


@pytest.mark.mpi
def test_a_timeout_is_a_jump_in_a_smooth_curve(monkeypatch):
    monkeypatch.setattr("sojourn.engine.operators.operator.SMALL_STATES", 0)
    model = with_delays(
        ("x < 6", 9, "detLT(0.5, s)", "x + 1"),
        (0, 1, "expLT(1.0, s)", 6),
    )
    times = np.array([0, 2.999, 3, 4])
    result = sojourn.passage(model, target="x==6", times=times, quantiles=0.5)
    assert_cdf(result, times, 0.1 * -np.expm1(-times) + 0.9 * (times >= 3))
    assert result.quantiles[0.5] == 3 and not result.warnings


def test_the_least_time_holds_when_it_cannot_be_taken_out(monkeypatch):
    monkeypatch.setattr("sojourn.engine.operators.transforms.labels.MOST_NEW_KINDS", -100)
    model, times = with_delays((0, 1, "detLT(6.0, s) * expLT(1.0, s)", 1)), [5.99, 7]
    result = sojourn.passage(model, target="x==1", times=times)
    assert result.cdf(5.99) == 0
    assert_cdf(result, times, stats.expon(6).cdf(times))


def test_a_kink_limits_the_accuracy_only_near_it():
    model = with_delays((0, 1, "uniformLT(1.0, 2.0, s)", 1))
    away = sojourn.passage(model, target="x==1", times=[1, 1.5, 1.9, 3], quantiles=0.5)
    assert_cdf(away, [1, 1.5, 1.9, 3], [0, 0.5, 0.9, 1])
    near = sojourn.passage(model, target="x==1", times=[1.9999, 2])
    assert_cdf(near, [1.9999, 2], [0.9999, 1], 1e-3)
    assert "kink" in near.warnings[0] and not away.warnings


@pytest.mark.parametrize("retries", [100, 100_000])
def test_fine_steps_are_resolved_or_reported(retries):
    model = with_delays((0, retries, "detLT(1.0, s)", 0), (0, 1, "expLT(50.0, s)", 1))
    times = retries + np.array([0.3, 0.5])
    result = sojourn.passage(model, target="x==1", times=times, quantiles=0.6)
    tries = stats.geom(1 / (retries + 1), loc=-1)
    exact = tries.cdf(times) - tries.pmf(retries) * np.exp(-50 * (times - retries))
    assert_cdf(result, times, exact, 1e-3)
    assert bool(result.warnings) == (result.error_bound > 2e-10)


@both_methods
def test_a_long_ring_makes_oscillations_in_a_ctmc(method):
    moves = "[] x<499 -> 1:(x'=x+1); [] x=499 -> 0.98:(x'=0) + 0.02:(x'=500);"
    model, times = prism(f"module m x:[0..500]; {moves} endmodule"), np.array([25_000, 25_125])
    laps = np.arange(1, 100)[:, None]
    exact = (stats.geom(0.02).pmf(laps) * stats.gamma(500 * laps).cdf(times)).sum(axis=0)
    result = sojourn.passage(model, target="x=500", times=times, method=method)
    assert_cdf(result, times, exact)


@both_methods
def test_a_thousand_stages(method):
    model = prism("module m x:[0..1000]; [] x<1000 -> 1:(x'=x+1); endmodule")
    result = sojourn.passage(model, target="x=1000", times=[900, 1000], method=method)
    assert_cdf(result, [900, 1000], [stats.gamma(1000).cdf(900), 0.5042052441802155])


@pytest.mark.parametrize("method", ["euler", "laguerre", "auto"])
def test_a_stiff_line(method):
    model = from_arcs((0, 1e8, 1), (1, 1e-4, 2))
    result = sojourn.passage(model, target="x=2", times=[1e4], method=method)
    assert_cdf(result, [1e4], 1 - math.exp(-1) / (1 - 1e-12))
    assert result.method == method.replace("auto", "rational")


@pytest.mark.parametrize("language", ["prism", "dnamaca"])
def test_a_cycle_that_is_taken_1e12_times(language):
    """Two stages, and the time to leave a pair of states at the mean of their leaks."""
    if language == "prism":
        model = from_arcs((0, 1e8, 1), (1, 1e8, 0), (1, 2e-4, 2), (2, 1e-4, 3))
    else:
        fast, slow = "expLT(1e8, s)", "expLT(1e-4, s)"
        model = with_delays((0, 1, fast, 1), (1, 1, fast, 0), (1, 2e-12, fast, 2), (2, 1, slow, 3))
    times = np.array([1e3, 1e4, 1e5])
    result = sojourn.passage(model, target="x>2", times=times, method="euler")
    np.testing.assert_allclose(
        result.cdf(times), stats.gamma(2).cdf(times / 1e4), rtol=0, atol=1e-10
    )
    assert result.error_bound < 1e-10 and result.details["s_points_by_solver"]["direct"]


@pytest.mark.mpi
def test_moments_of_a_random_sum():
    model = with_delays((0, 3, "uniformLT(0.0, 2.0, s)", 1), (1, 1, "1", 0), (0, 1, "exp(-s)", 2))
    result = sojourn.passage(model, target="x==2", times=[0.5], moments=3)
    count = stats.geom(0.25, loc=-1)
    mean, variance, skew = count.stats("mvs")
    third = skew * variance**1.5 + 3 * variance / 3  # cumulants: those of a term are 1, 1/3 and 0
    mean, variance = mean + 1, variance + mean / 3
    raw = [mean, variance + mean**2, third + 3 * mean * variance + mean**3]
    np.testing.assert_allclose(result.moments, raw, rtol=1e-12)


@pytest.mark.mpi
def test_the_long_run_weighs_states_by_their_mean_stay():
    model = with_delays(
        (0, 1, "uniformLT(1.0, 3.0, s)", 1),
        (0, 1, "detLT(4.0, s)", 1),
        (1, 1, "erlangLT(2.0, 2, s)", 0),
    )
    assert sojourn.steady(model, "x").to_dict()["measures"]["x"]["mean"] == pytest.approx(0.25)


@pytest.mark.mpi
def test_a_result_on_several_ranks_never_communicates(comm):
    result = sojourn.passage(from_arcs((0, 1, 1)), target="x=1", times=[1, 2], method="euler")
    if comm.rank == comm.size - 1:
        assert result.cdf(1.5) == pytest.approx(-math.expm1(-1.5), abs=1e-10)
    if comm.size > 1:
        with pytest.raises(LimitError, match="ask for it in `times`"):
            result.cdf(100)


@pytest.mark.mpi
def test_group_sizes(comm):
    with pytest.raises(InputError, match="`group_size=5` does not divide"):
        sojourn.passage(VOTING, group_size=5)
