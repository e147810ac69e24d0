"""Warm-up, stopping, bands, and the networks that have no equilibrium to show."""

import json
from functools import partial

import numpy as np
import pytest
from scipy import stats
from simulated_networks import assert_cdf, assert_mean, simulate

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.engine.simulation.networks import ensemble
from sojourn.statespace.networks.traffic import Unstable

BUSY = {"q": {"arrivals": 0.8, "rate": 1}}
simulate_briefly = partial(simulate, max_steps=1_100_000)


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same_answer(comm):
    together, alone = (simulate(BUSY, "waiting", "q", comm=c) for c in (comm, Comm()))
    times = np.linspace(0, 40, 41)
    assert np.array_equal(together.curves(times), alone.curves(times))
    assert np.array_equal(together.band(times), alone.band(times))
    assert (together.details, together.moments) == (alone.details, alone.moments)


def test_what_a_result_offers():
    found = simulate(BUSY, "response", "q")
    assert_mean(found, 5)
    assert found.std() == pytest.approx(5, rel=0.05) and not found.warnings
    assert found.moment(3) == pytest.approx(750, rel=0.2)
    for share, (low, high) in json.loads(json.dumps(found.details))["quantile_intervals"].items():
        assert low < -5 * np.log1p(-float(share)) < high < 1.3 * low
    assert np.diff(found.band(np.linspace(0, 100, 5000))).min() >= 0
    assert found.mean() != simulate(BUSY, "response", "q", seed=-1).mean()


def test_bands_hold_far_into_the_tail_of_correlated_timings():
    times, held = np.linspace(0, 150, 600), 0
    for seed in range(10):
        found = simulate_briefly({"q": {"arrivals": 0.9, "rate": 1}}, "response", "q", seed=seed)
        (lower, upper), cdf = found.band(times), -np.expm1(-times / 10)
        held += ((lower <= cdf) & (cdf <= upper)).all()
    assert held >= 9
    assert len(found.warnings) == 1 and "limit of work" in found.warnings[0]


def test_the_warm_up_outlasts_a_transient_in_which_the_timing_is_steady():
    """Until the jobs have moved to 'c', which takes 20,000 services, 'b' has a load of 0.5."""
    stations = {
        "a": {"rate": 1, "routing": {"b": 1}},
        "b": {"rate": 2, "routing": {"c": 1}},
        "c": {"rate": 0.8, "routing": {"a": 1}},
    }
    found = simulate(stations, "response", "b", population=4000)
    assert found.details["warm_up_time"] > 20_000
    assert_cdf(found, [0.5, 1, 3], stats.expon.cdf([0.5, 1, 3], scale=1 / 1.2))


def test_long_timings_are_not_cut_off():
    law = {"type": "hyperexponential", "probabilities": [0.98, 0.02], "rates": [1, 0.01]}
    stations = {"q": {"arrivals": 20, "service": law, "servers": "infinite"}}
    times = np.array([50, 200])
    assert_cdf(simulate(stations, "response", "q"), times, 1 - 0.02 * np.exp(-times / 100))


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"arrivals": 0.999, "rate": 1}, "the queue at 'q'"),
        ({"arrivals": 2, "rate": 1, "abandonment": 1e-6}, "still changing"),
        ({"arrivals": {"x": 0.5, "y": 1e-9}, "rate": {"x": 1, "y": 1e-7}}, "too long or too rare"),
    ],
)
def test_a_run_that_is_too_short_says_so(keys, doubt):
    warning = simulate_briefly({"q": keys}, "response", "q").warnings[0]
    assert "may not have reached equilibrium" in warning and doubt in warning


def test_a_load_of_one_is_refused():
    with pytest.raises(Unstable, match="load of 1"):
        simulate({"q": {"arrivals": 1, "rate": 1}}, "response", "q")


def test_a_queue_behind_losses_is_seen_to_grow():
    stations = {"a": {"arrivals": 2, "rate": 3, "capacity": 5, "routing": {"b": 1}}}
    with pytest.raises(Unstable, match="'b' grows steadily"):
        simulate(stations | {"b": {"rate": 1.2}}, "response", "a")


def test_tasks_that_nobody_waits_for_can_pile_up():
    stations = {
        "f": {"fork": ["a", "b"], "quorum": 1, "routing": {"f": 1}},
        "a": {"rate": 2},
        "b": {"rate": 1},
    }
    with pytest.raises(Unstable, match="'b' grows steadily"):
        simulate(stations, "response", "f", population=2)


def test_a_class_that_never_shows_up_ends_the_run():
    stations = {"q": {"arrivals": {"usual": 0.5, "rare": 1e-12}, "rate": 1}}
    with pytest.raises(LimitError, match="no timing ended"):
        simulate_briefly(stations, "response", "q", job_class="rare")


def test_a_deadlock_ends_the_run():
    stations = {
        "a": {"rate": 1, "capacity": 1, "routing": {"x": {"b": 1}, "y": {"c": 1}}},
        "b": {"rate": 1, "capacity": 1, "routing": {"a": 1}},
        "c": {"rate": 1, "routing": {"y": {"b": 1}}},
    }
    with pytest.raises(LimitError, match="block each other"):
        simulate_briefly(stations, "response", "a", population={"x": 1, "y": 1})


def test_timings_that_never_end_do_not_exhaust_memory(monkeypatch):
    monkeypatch.setattr(ensemble, "MOST_NODES", 50_000)
    stations = {
        "a": {"rate": 1, "routing": {"a": 1 - 1e-9, "b": 1e-9}},
        "b": {"rate": 1, "routing": {"a": 1}},
    }
    with pytest.raises(LimitError, match="too many timings are under way"):
        simulate(stations, "between", "a", "b", population=2)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(InputError, match="at least 1"):
        simulate(BUSY, "response", "q", samples=0)
    with pytest.raises(NotApplicable, match="only demands"):
        simulate({"q": {"demand": 1}}, "response", "q", population=2)
    with pytest.raises(NotApplicable, match="give it arrivals"):
        simulate({"q": {"rate": 1, "initial": 3}}, "end_to_end")
    with pytest.raises(LimitError, match="has room for"):
        simulate({"q": {"rate": 1, "routing": {"q": 1}}}, "cycle", "q", population=10**9)
    law = {"type": "phase-type", "initial": [1, 0], "generator": [[-1e9, 1e9], [1e9, -1e9 - 1]]}
    with pytest.raises(NotApplicable, match="changes its phase"):
        simulate({"q": {"arrivals": 0.1, "service": law}}, "response", "q")


def test_the_band_allows_for_bursts_that_were_never_seen():
    """One job in 3,500 waits, in bursts of dozens, so a short run often sees none."""
    lost = stats.poisson.pmf(400, 335) / stats.poisson.cdf(400, 335)
    waits = lost / (1 - 335 / 400 * (1 - lost))
    for seed in range(3):
        stations = {"q": {"arrivals": 335, "rate": 1, "servers": 400}}
        lower, upper = simulate_briefly(stations, "waiting", "q", seed=seed).band(0.0)
        assert lower < 1 - waits < upper


def test_patient_jobs_among_many_that_will_give_up_are_not_called_unstable():
    keys = {"arrivals": {"patient": 0.8, "hasty": 3}, "rate": 1, "abandonment": {"hasty": 1e-5}}
    assert "still changing" in simulate_briefly({"q": keys}, "response", "q").warnings[0]


def test_priorities_can_make_a_queue_swing_ever_wider_at_loads_below_one():
    def crossing(rate):
        a = {"arrivals": {"x": 1}, "rate": {"x": 10, "y": rate}, "routing": {"x": {"b": 1}}}
        b = {"arrivals": {"y": 1}, "rate": {"x": rate, "y": 10}, "routing": {"y": {"a": 1}}}
        stations = {"a": a | {"discipline": "preemptive"}, "b": b}
        return simulate_briefly(stations, "end_to_end", classes={"y": {"priority": 1}})

    with pytest.raises(Unstable, match="grows steadily"):
        crossing(1.15)
    assert "may not have reached equilibrium" in crossing(1.45).warnings[0]
