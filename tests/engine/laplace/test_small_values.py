"""Small probabilities and extreme times keep their digits in the Laplace methods, or say so."""

import math

import numpy as np
import pytest
from dense import from_arcs, prism
from flint import arb, arb_mat, ctx
from scipy import special, stats
from semi_markov import with_delays

import sojourn
from sojourn.core.errors import ConvergenceError, LimitError, SojournWarning

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
both_methods = pytest.mark.parametrize("method", ["euler", "laguerre"])


def assert_digits(result, name, expected, digits=6):
    """The error figures cover the true errors, and are small beside the values."""
    found, expected = result.to_dict(), np.asarray(expected)
    errors = np.array(found[f"{name}_errors"])
    assert (np.abs(found[name] - expected) <= errors + 1e-13 * expected).all()
    assert (errors <= 10.0**-digits * expected + 1e-300).all()


def exact_curves(rates, target, times):
    """Return the CDF and the survival function from state 0, by a matrix exponential."""
    with ctx.workprec(1200):
        generator = arb_mat(rates.tolist())
        for state, row in enumerate(rates.tolist()):
            generator[state, state] = -sum(map(arb, row))
        arrived = [(generator * arb(time)).exp()[0, target] for time in times]
        return [float(cdf) for cdf in arrived], [float(1 - cdf) for cdf in arrived]


def walk(top, up, down, start=0, floor=0):
    moves = f"[] n>={floor} & n<{top} -> {up}:(n'=n+1); [] n>0 -> {down}:(n'=n-1);"
    return prism(f"module m n:[0..{top}] init {start}; {moves} endmodule")


@pytest.mark.parametrize("seed", range(8))
def test_random_stiff_chains_in_both_forms(seed):
    random = np.random.default_rng(seed)
    goal = int(random.integers(2, 8))
    rates = 10 ** random.uniform(-8, 0, (goal + 2, goal + 2))
    rates *= (random.random(rates.shape) < 0.3) | np.eye(goal + 2, k=1, dtype=bool)
    rates[:, -1] *= 1e-18 * (seed % 2)
    rates[goal:] = 0
    np.fill_diagonal(rates, 0)
    exits, arcs = rates.sum(axis=1).tolist(), np.argwhere(rates).tolist()
    mean = np.linalg.inv((np.diag(exits) - rates)[:goal, :goal]).sum(axis=1).max()
    times = (abs(mean) * np.array([1e-13, 1e-4, 30, 70])).tolist()
    cdf, survival = exact_curves(rates, goal, times)
    markov = from_arcs(*((i, float(rates[i, j]), j) for i, j in arcs))
    general = with_delays(*((i, rates[i, j], f"1 / (1 + s / {exits[i]})", j) for i, j in arcs))
    for model, target in ((markov, f"x={goal}"), (general, f"x=={goal}")):
        result = sojourn.passage(model, target=target, times=times, method="euler")
        assert_digits(result, "cdf", cdf)
        assert_digits(result, "sf", survival)


@pytest.mark.long
@pytest.mark.mpi
@pytest.mark.parametrize(("method", "split"), [("laguerre", False), ("euler", True)])
def test_both_tails_and_their_quantiles(comm, method, split):
    rates = np.diag(np.ones(12), 1) + np.diag([*[0.25] * 11, 0], -1)
    times, group_size = [1e-3, 0.5, 15, 100, 300], comm.size if split else None
    result = sojourn.passage(
        walk(12, 1, 0.25),
        target="n=12",
        times=times,
        quantiles=[1e-15, 1 - 2.0**-43],
        method=method,
        group_size=group_size,
    )
    cdf, survival = exact_curves(rates, 12, [*times, *result.quantiles.values()])
    assert_digits(result, "cdf", cdf[:5])
    assert_digits(result, "sf", survival[:5])
    np.testing.assert_allclose([cdf[5], survival[6]], [1e-15, 2.0**-43], rtol=1e-6)


@both_methods
def test_data_loss_in_an_erasure_code(method):
    moves = "[] d<4 -> (17-d)/1e6:(d'=d+1); [] d>0 & d<4 -> 1/8:(d'=d-1);"
    model = prism(f"module g d:[0..4]; {moves} endmodule")
    result = sojourn.passage(model, target="d=4", times=[43800], quantiles=0.5, method=method)
    assert result.cdf(43800) == pytest.approx(1.2799308996e-12, rel=1e-9, abs=0)
    assert result.to_dict()["cdf_errors"][0] < 1e-20
    assert result.quantiles[0.5] == pytest.approx(2.370691339e16, rel=1e-9)


@pytest.mark.parametrize(
    ("delay", "times", "survival"),
    [
        ("erlangLT(1.0, 3, s)", [40, 600], stats.gamma(3).sf),
        ("pow(1 + s, -2.5) * detLT(2.0, s)", [40, 100], stats.gamma(2.5, loc=2).sf),
        ("uniformLT(0.0, 1.0, s) / (1 + s)", [30, 100], lambda t: np.exp(-t) * (math.e - 1)),
        ("1 / (1 + 2 * s + s * s)", [40], stats.gamma(2).sf),
        ("exp(-sqrt(s))", [1e26], lambda t: special.erf(0.5 / np.sqrt(t))),
        ("expLT(1e-200, s)", [3e201], stats.expon(scale=1e200).sf),
        ("expLT(1e200, s)", [3e-199], stats.expon(scale=1e-200).sf),
    ],
)
def test_a_tilt_stops_where_the_last_delay_diverges(delay, times, survival):
    result = sojourn.passage(with_delays((0, 1, delay, 1)), target="x==1", times=times)
    assert_digits(result, "sf", survival(np.array(times, float)))


def test_the_ends_of_a_long_curve():
    times, model = np.arange(50.0) + 1e-4, with_delays((0, 1, "erlangLT(1.0, 3, s)", 1))
    result = sojourn.passage(model, target="x==1", times=times)
    assert_digits(result, "cdf", stats.gamma(3).cdf(times))
    assert_digits(result, "sf", stats.gamma(3).sf(times))


@pytest.mark.mpi
def test_the_tail_of_a_staircase():
    model = with_delays((0, 1, "detLT(1.0, s)", 0), (0, 1, "detLT(1.0, s)", 1))
    assert_digits(sojourn.passage(model, target="x==1", times=[43.5]), "sf", [0.5**43])


@pytest.mark.mpi
def test_a_rare_loss_is_the_floor_of_the_survival_function():
    model = with_delays((0, 1, "expLT(1.0, s)", 1), (0, 1e-14, "expLT(1.0, s)", 2))
    result = sojourn.passage(model, target="x==1", times=[30, 60])
    assert_digits(result, "sf", 1e-14 + np.exp([-30, -60]))
    assert result.isf(0.9e-14) == math.inf


def test_a_rare_loss_that_sweeps_cannot_find_gets_a_warning():
    model = from_arcs((0, 1, 1), (1, 1, 0), (1, 1e-5, 2), (0, 1e-18, 3))
    result = sojourn.passage(
        model, target="x=2", times=[2e7], method="euler", linear_solver="krylov"
    )
    assert abs(result.sf(2e7) - 1e-13) <= result.to_dict()["sf_errors"][0]
    assert any("few digits" in text or "limits the CDF" in text for text in result.warnings)


@pytest.mark.mpi
def test_a_rare_arrival():
    model = with_delays((0, 1e-87, "erlangLT(1.0, 3, s)", 1), (0, 1, "expLT(1.0, s)", 2))
    result = sojourn.passage(model, target="x==1", times=[1e-3, 3], quantiles=5e-88)
    assert_digits(result, "cdf", 1e-87 * stats.gamma(3).cdf([1e-3, 3]))
    assert result.quantiles[5e-88] == pytest.approx(stats.gamma(3).median(), rel=1e-8)
    assert abs(result.arrival_probability / 1e-87 - 1) <= result.arrival_probability_error < 1e-10


def test_the_gamblers_rare_win():
    model = walk(4000, 1, 1.05, start=1, floor=1)
    result = sojourn.passage(model, target="n=4000", times=[1e6], method="euler")
    assert result.cdf(1e6) == pytest.approx(8.74528011321e-87, rel=1e-9, abs=0)


@pytest.mark.mpi
@pytest.mark.parametrize("stages", [40, 41])
def test_one_slow_path_in_1e13_gets_its_digits_or_a_warning(stages):
    """Only up to 40 states are solved in ball arithmetic."""
    model = with_delays(
        (f"x < {stages}", 1, "expLT(40.0, s)", "x + 1"), (0, 1e-13, "expLT(1e-3, s)", stages)
    )
    result = sojourn.passage(model, target=f"x=={stages}", times=[1000])
    assert_digits(result, "sf", [1e-13 / math.e], digits=9 if stages == 40 else 0)
    assert any("few digits" in text for text in result.warnings) == (stages == 41)
    if stages == 41 and result.comm.size == 1:
        with pytest.warns(SojournWarning, match="at t = 2000 has few digits"):
            result.sf(2000)


@pytest.mark.parametrize("rate", [1e-300, 1e295])
def test_times_at_the_ends_of_the_doubles(rate):
    result = sojourn.passage(from_arcs((0, rate, 1)), target="x=1", quantiles=0.5, method="euler")
    found = [result.quantiles[0.5], result.mean(), result.std()]
    np.testing.assert_allclose(found, np.array([math.log(2), 1, 1]) / rate, rtol=1e-9)


def test_times_beyond_them_are_refused():
    last = sojourn.passage(from_arcs((0, 1e-307, 1)), target="x=1", method="euler")
    assert last.median() == pytest.approx(math.log(2) * 1e307, rel=1e-9)
    with pytest.raises(LimitError, match="largest floating-point number"):
        last.isf(1e-12)
    with pytest.raises(LimitError, match="largest floating-point number"):
        sojourn.passage(walk(1100, 1, 2), target="n=1100", quantiles=0.5, method="euler")
    with pytest.raises(LimitError, match="smaller unit of time"):
        sojourn.passage(from_arcs((0, 1, 1)), target="x=1", times=[1e-305], method="euler")


def test_a_time_far_beyond_the_mean_costs_little():
    result = sojourn.passage(with_delays((0, 1, "expLT(1.0, s)", 1)), target="x==1", times=[1e300])
    assert result.quantiles[0.5] == pytest.approx(math.log(2), rel=1e-9)
    assert result.details["s_points"] < 2000


@pytest.mark.mpi
def test_moments_of_a_cycle_taken_1e12_times_are_within_their_bounds():
    model = with_delays(
        (0, 1, "detLT(1.0, s)", 1), (1, 1, "expLT(1.0, s)", 0), (1, 2.0**-40, "expLT(1.0, s)", 2)
    )
    result, laps = sojourn.passage(model, target="x==2", times=[0], moments=2), 2**40 + 1
    exact = np.array([2 * laps, laps + 4 * laps * (laps - 1) + 4 * laps**2], float)
    assert (np.abs(result.moments / exact - 1) <= result.moment_errors).all()
    assert max(result.moment_errors) < 1e-10


@pytest.mark.mpi
def test_a_small_spread_after_a_long_delay():
    model = with_delays((0, 1, "detLT(1e9, s)", 1), (1, 1, "uniformLT(5.0, 6.0, s)", 2))
    result = sojourn.passage(model, target="x==2", times=[0], moments=2)
    assert result.var() == pytest.approx(1 / 12, rel=1e-10) and not result.warnings


def test_a_spread_that_is_lost_in_rounding_says_so():
    model = with_delays((0, 1, "gammaLT(1e13, 1e13, s)", 1))
    result = sojourn.passage(model, target="x==1", times=[0], moments=2)
    with pytest.warns(SojournWarning, match="standard deviation has few digits"):
        assert result.std() == pytest.approx(1e-13**0.5, rel=0.1)


def test_the_spread_of_a_time_that_may_be_0():
    generator = np.array([[-1e-200, 1e-200], [0, 0]])
    model = sojourn.from_generator(generator, initial=[0.6, 0.4], target=[1])
    result = sojourn.passage(model, times=[1e200], method="euler")
    assert result.std() == pytest.approx(math.sqrt(0.6 * 2 - 0.6**2) * 1e200, rel=1e-10)
    with pytest.raises(LimitError, match="variance passes"):
        result.var()


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"linear_solver": "krylov"}, "leave `linear_solver` out"),
        ({}, "cannot be eliminated, so set `max_iterations` above 1, or make the model"),
    ],
)
def test_a_failure_advises_only_what_is_untried(monkeypatch, options, advice):
    monkeypatch.setattr("sojourn.engine.laplace.solver.MOST_ITERATIONS", 1)
    monkeypatch.setattr("sojourn.engine.laplace.solver.MOST_FACTOR_ENTRIES", 0)
    with pytest.raises(ConvergenceError, match=advice):
        sojourn.passage(walk(300, 1, 1), target="n=300", times=[4e4], method="euler", **options)
