"""Where service times are fitted by phases, each stated error covers the true one."""

import math

import numpy as np
import pytest
from fitted_queues import NARROW, ROUGH, SMOOTH, crowded_by, random_trial
from hypothesis import given, settings, strategies
from scipy import stats

import sojourn
from sojourn.distributions.laws import Lognormal
from sojourn.statespace.networks import fitting

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")


def lone(cv=1, **keys):
    return sojourn.network({"q": {"service": {"type": "lognormal", "mean": 1, "cv": cv}} | keys})


@pytest.fixture
def fit_forced(monkeypatch):
    monkeypatch.setattr(fitting, "needs_one_clock", lambda _: False)


@settings(max_examples=max(settings().max_examples // 500 * 500, 5))
@given(strategies.integers(0, 10**6))
def test_random_queues_with_heavy_and_light_tails(seed):
    trial = random_trial(seed, SMOOTH + ROUGH + NARROW)
    assert abs(trial.value - trial.truth) <= trial.error, trial.what
    if abs(trial.value / trial.truth - 1) > 0.25:
        assert "no right digit in 'p'" in trial.warnings[-1], trial.what


@pytest.mark.mpi
def test_a_rare_loss(fit_forced):
    found = sojourn.steady(lone(arrivals=0.5, capacity=70), "q=70")
    loss = found.measures["q=70"]
    assert abs(loss["mean"] - 1.99435516e-9) <= loss["error_bound"] < 2e-11
    assert found.error_is_estimate and "bound" not in "".join(found.warnings)


def test_a_rare_backlog_and_its_mean(fit_forced):
    found = sojourn.passage(lone(1.5, arrivals=0.3), target="q>=60", times=[10000], moments=1)
    assert abs(found.cdf(10000) - 1.2849654e-4) <= found.error_bound < 1.3e-6
    assert abs(found.mean() / 7.64177788e7 - 1) <= found.moment_errors[0] < 1e-2


@pytest.mark.mpi
def test_both_tails_of_a_time_at_two_servers():
    """A call that gets a line stays for its service time."""
    law, times, level = stats.lognorm(math.log(2) ** 0.5, scale=0.5**0.5), [0.1, 60], 1 - 1e-6
    found = sojourn.passage(
        lone(arrivals=1, servers=2, capacity=2),
        response="q",
        times=times,
        quantiles=[level],
        method="uniformization",
    )
    values, (low, high) = found.to_dict(), found.quantile_intervals[level]
    assert abs(values["cdf"][0] - law.cdf(0.1)) <= values["cdf_errors"][0] < 0.01 * law.cdf(0.1)
    assert abs(values["sf"][1] - law.sf(60)) <= values["sf_errors"][1] < 0.01 * law.sf(60)
    assert low <= law.ppf(level) <= high < 1.02 * low


def test_a_figure_that_has_not_settled_is_named():
    network = lone(1.5, arrivals=1e-30, servers=2, capacity=2, initial=1)
    found = sojourn.transient(network, {"late": "q>=1"}, [1, 500], max_states=60)
    truths = [crowded_by(Lognormal.of(1, 1.5), time, 1e-30, 1) for time in (1, 500)]
    assert (np.abs(found.measures["late"]["mean"] - truths) <= found.mean_errors["late"]).all()
    assert any("no right digit" in text and "'late' at t = 500" in text for text in found.warnings)


def test_all_fits_agree_at_a_jump_but_the_error_covers_it(fit_forced):
    fixed = {"service": {"type": "deterministic", "mean": 1}}
    found = sojourn.transient(lone(arrivals=0.1, capacity=2, initial=1, **fixed), "q=0", [1])
    assert abs(found.measures["q=0"]["mean"][0] - math.exp(-0.1)) <= found.mean_errors["q=0"][0]
