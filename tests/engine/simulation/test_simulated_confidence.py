"""Whether the intervals of simulated figures hold as often as they claim, or are named as open."""

import math

import numpy as np
import pytest
from scipy import stats
from simulated import chain_model, prism

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.errors import SojournWarning
from sojourn.engine.simulation.confidence import mean_margin, quantile_ranks
from sojourn.engine.simulation.empirical import ArrivalCounter
from sojourn.engine.simulation.independent import IndependentLimits
from sojourn.engine.simulation.transient import reaches

ONE_STEP = chain_model([(0, 1.0, 1)])
SIZE, RUNS = 1000, 200
# How to draw a law, and its moment of order k.
LAWS = {
    "exponential": (lambda rng, shape: rng.exponential(size=shape), math.factorial),
    "lognormal": (lambda rng, shape: rng.lognormal(0, 2, shape), lambda k: math.exp(2 * k * k)),
    "pareto": (lambda rng, shape: 1 + rng.pareto(2.5, shape), lambda k: 2.5 / (2.5 - k)),
    **{
        f"{seen} waits": (
            lambda rng, shape, p=seen / SIZE: rng.exponential(size=shape) * (rng.random(shape) < p),
            lambda k, p=seen / SIZE: p * math.factorial(k),
        )
        for seen in (0.5, 5, 30)
    },
}


def simulated(model=ONE_STEP, target="x=1", **keywords):
    return sojourn.passage(model, target=target, method="simulation", samples=SIZE, **keywords)


@pytest.mark.parametrize("law", LAWS)
def test_the_intervals_of_moments_hold_for_skewed_laws(law):
    draw, moment = LAWS[law]
    held = np.zeros(2)
    for times in draw(np.random.default_rng(1), (RUNS, SIZE)):
        counter = ArrivalCounter(Comm())
        counter.add(times)
        intervals = map(IndependentLimits(counter.finish(SIZE)).moment, (1, 2))
        held += [low <= moment(k) <= high for k, (low, high) in enumerate(intervals, 1)]
    assert (held >= 0.95 * RUNS).all()


@pytest.mark.parametrize("law", LAWS)
def test_the_half_widths_of_transient_means_hold_for_skewed_laws(law):
    draw, moment = LAWS[law]
    values = draw(np.random.default_rng(2), (RUNS, 1, SIZE))
    means, squares = values.mean(axis=-1), SIZE * values.var(axis=-1)
    sums = np.array([means, squares, values.min(axis=-1), values.max(axis=-1)])
    half_widths = mean_margin(SIZE, squares, reaches(sums, SIZE, [(0, math.inf)]))
    assert (np.abs(means - moment(1)) <= half_widths).mean() >= 0.95


def test_the_margin_of_a_count_is_poissons_and_then_students():
    assert mean_margin(SIZE, 0.0, 1.0) == pytest.approx(math.log(40) / SIZE)
    assert stats.poisson.cdf(49, 49 + SIZE * mean_margin(SIZE, 49.0, 1.0)) == pytest.approx(0.025)
    students = stats.t.ppf(0.975, SIZE - 1) * math.sqrt(50 / (SIZE - 1) / SIZE)
    assert mean_margin(SIZE, 50.0, 1.0) == pytest.approx(students)


@pytest.mark.parametrize("samples", [1, 10, 1000, 10**8])
@pytest.mark.parametrize("level", [1e-12, 0.003, 0.004, 0.5, 0.996, 0.997, 1 - 1e-12])
def test_the_ranks_around_a_quantile_are_the_nearest_that_hold(samples, level):
    first, last = quantile_ranks(samples, level)
    below = stats.binom(samples, level)
    assert below.cdf(first - 1) <= 0.025 < below.cdf(first)
    assert below.sf(last - 1) <= 0.025 < below.sf(last - 2)


def test_quantiles_beyond_the_samples_are_named_and_open():
    with pytest.warns(SojournWarning, match="beyond the reach"):
        found = simulated(quantiles=[1e-6, 0.5, 0.99999])
    assert [text.split()[1] for text in found.warnings] == ["1e-06", "0.99999"]
    for level, (low, high) in found.quantile_intervals.items():
        assert low < -math.log1p(-level) < high
        assert (low == 0, high == math.inf) == (level < 0.5, level > 0.5)
    with pytest.warns(SojournWarning, match="the 1 - 1e-20 quantile"):
        found.isf(1e-20)
    with pytest.warns(SojournWarning, match="quantiles at 1e-05, 0.9999 are"):
        found.ppf([0.9999, 0.3, 1e-5])


def test_draws_grids_and_tails_ask_for_no_quantile():
    found = simulated()
    found.rvs(5000, 1), found._drawn(log=True), found.ppf([0, 0.5, 1])
    assert not found.warnings


@pytest.mark.filterwarnings("ignore::sojourn.core.errors.SojournWarning")
def test_a_quantile_near_the_share_that_arrives_may_never_be_reached():
    found = simulated(chain_model([(0, 1.0, 1), (0, 1.0, 2)]), quantiles=[0.499, 0.9])
    assert found.quantile_intervals[0.499][0] < math.log(500) / 2
    assert found.quantile_intervals[0.499][1] == math.inf == found.quantile_intervals[0.9][0]
    assert sum("beyond the reach" in text for text in found.warnings) == 1
    assert abs(0.5 / found.arrival_probability - 1) < found.arrival_probability_error < 0.1


def test_a_moment_that_rests_on_the_longest_times_is_named():
    with pytest.warns(SojournWarning, match="like any higher one"):
        found = simulated(moments=12)
    for order, (moment, error) in enumerate(zip(found.moments, found.moment_errors, strict=True)):
        assert abs(moment - math.factorial(order + 1)) <= error * moment
    assert found.moment_errors[0] < 0.1


def test_a_survival_of_zero_has_an_error_that_covers_the_truth():
    found = simulated(times=[12]).to_dict()
    assert found["sf"] == [0] and found["sf_errors"][0] > math.exp(-12)


def test_a_measure_that_no_path_has_changed_is_bounded_by_its_range():
    model = prism("module m x:[0..50]; [] x=0 -> 1e-6:(x'=50); endmodule")
    found = sojourn.transient(model, "x", times=[0, 1], method="simulation", samples=SIZE)
    assert found.measures["x"]["half_width"] == pytest.approx([0, 50 * math.log(40) / SIZE])


def test_a_measure_that_no_path_has_changed_and_that_has_no_range_is_named():
    model = prism("module m x:int; [] true -> 1e-6:(x'=x+50); endmodule")
    with pytest.warns(SojournWarning, match="the mean of 'x' may be far off"):
        found = sojourn.transient(model, "x", times=[1], method="simulation", samples=SIZE)
    assert found.measures["x"]["half_width"][0] == math.inf
